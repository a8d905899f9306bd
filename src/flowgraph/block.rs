//! What a block does, and how it is described to flowgraphs.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{Frame, Param, Setup};
use crate::{Error, Result};

/// A step of a flowgraph. An error or a panic in any method ends the run with its message.
pub trait Block: Send {
    /// Opens the block's outputs. Building a block must have no side effect, since `fullframe check`
    /// builds it too.
    fn start(&mut self) -> Result<()> {
        Ok(())
    }

    /// For a source: pushes its next frames, and returns whether there may be more.
    /// A source that waits must return a few times a second, so that the run can be stopped.
    fn produce(&mut self, _out: &mut Vec<Frame>) -> Result<bool> {
        Ok(false)
    }

    /// Takes one frame, and pushes any number of frames to `out`, in order.
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        out.push(frame);
        Ok(())
    }

    /// Is called after every few frames or milliseconds, and always before the block waits for more.
    /// A block that gathers its output writes it here.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    /// Pushes the frames that the block still holds, and closes its files. It is also called when the run is stopped
    /// or another block has failed.
    fn finish(&mut self, _out: &mut Vec<Frame>) -> Result<()> {
        Ok(())
    }

    /// How the engine may schedule the block.
    fn scheduling(&self) -> Scheduling {
        Scheduling::InOrder
    }
}

/// A block that calls `step` on each frame in order, and then passes the frame on.
///
/// [`Registry::add_with`](super::Registry::add_with) has an example.
pub fn from_fn(step: impl FnMut(&mut Frame) -> Result<()> + Send + 'static) -> Box<dyn Block> {
    struct FromFn<F>(F);

    impl<F: FnMut(&mut Frame) -> Result<()> + Send> Block for FromFn<F> {
        fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
            (self.0)(&mut frame)?;
            out.push(frame);
            Ok(())
        }
    }

    Box::new(FromFn(step))
}

/// Turns a panic into an error, so that the other blocks can still finish.
pub(super) fn guarded<T>(action: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(action)).unwrap_or_else(|panic| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        Err(Error::failed(format!("it panicked: {}", text.unwrap_or("no message"))))
    })
}

/// How the engine may schedule a [`Block`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduling {
    /// One instance sees every frame, in order.
    InOrder,
    /// Its output depends on the one frame alone, so copies of it share the frames between cores.
    AnyCore,
    /// The block waits for input or output, and so gets a thread of its own.
    OwnThread,
}

type Build = fn(&mut Setup<'_>) -> Result<Box<dyn Block>>;

/// A kind of block: its name in flowgraphs, its ports, its parameters and how to build it.
///
/// Ports are typed by the parts of a [`Frame`], which are named after its fields, or by a name of your
/// own for an attachment. docs/flowgraphs.md lists them. Parts pass through a block unless it uses them up.
#[derive(Debug, Clone, Copy)]
pub struct BlockType {
    pub(crate) name: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) needs: &'static [&'static str],
    pub(crate) reads: &'static [&'static str],
    pub(crate) changes: &'static [&'static str],
    pub(crate) before: &'static [&'static str],
    pub(crate) gives: &'static [&'static str],
    pub(crate) uses_up: &'static [&'static str],
    pub(crate) params: &'static [Param],
    pub(crate) sink: bool,
    pub(crate) feedback: bool,
    /// Whether it is known to touch only the parts that it declares, as a built-in block does.
    pub(crate) is_declared: bool,
    /// Whether it may read samples, grids or the map, even if it does not declare them.
    pub(crate) reads_signal: bool,
    /// It must be fed in real time, so the blocks before it do not queue behind other work.
    pub(crate) has_deadline: bool,
    /// It is about as costly as the rest of a chain, so it runs beside that, and ahead as a radio does.
    pub(crate) runs_ahead: bool,
    /// `None` if the registry holds a closure that builds it.
    pub(super) build: Option<Build>,
}

impl BlockType {
    /// A type with no ports or parameters yet. `summary` is a sentence for `fullframe blocks`.
    pub const fn new(name: &'static str, summary: &'static str, build: Build) -> Self {
        Self { build: Some(build), ..Self::declare(name, summary) }
    }

    /// As [`new`](Self::new), for a type that a closure builds. Add it with
    /// [`Registry::add_with`](super::Registry::add_with).
    pub const fn declare(name: &'static str, summary: &'static str) -> Self {
        Self {
            name,
            summary,
            needs: &[],
            reads: &[],
            changes: &[],
            before: &[],
            is_declared: false,
            gives: &[],
            uses_up: &[],
            params: &[],
            sink: false,
            feedback: false,
            reads_signal: true,
            has_deadline: false,
            runs_ahead: false,
            build: None,
        }
    }

    /// The parts that its input must have. A block that needs none is a source.
    /// `frame` stands for any input.
    pub const fn needs(self, needs: &'static [&'static str]) -> Self {
        Self { needs, ..self }
    }

    /// The parts that it uses if its input has them.
    pub const fn reads(self, reads: &'static [&'static str]) -> Self {
        Self { reads, ..self }
    }

    /// The parts of its input that it alters. A flowgraph is refused if a later block would get something
    /// that was made from them before.
    pub const fn changes(self, changes: &'static [&'static str]) -> Self {
        Self { changes, ..self }
    }

    /// The parts that its input must not have yet.
    pub const fn before(self, before: &'static [&'static str]) -> Self {
        Self { before, ..self }
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.needs.iter().chain(self.reads).copied()
    }

    pub(crate) fn outputs(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.changes.iter().chain(self.gives).copied()
    }

    pub(crate) const fn with_deadline(self) -> Self {
        Self { has_deadline: true, ..self }
    }

    pub(crate) const fn running_ahead(self) -> Self {
        Self { runs_ahead: true, ..self }
    }

    /// The parts that it adds.
    pub const fn gives(self, gives: &'static [&'static str]) -> Self {
        Self { gives, ..self }
    }

    /// The parts that it removes.
    pub const fn uses_up(self, uses_up: &'static [&'static str]) -> Self {
        Self { uses_up, ..self }
    }

    /// The parameters that a flowgraph may set.
    pub const fn params(self, params: &'static [Param]) -> Self {
        Self { params, ..self }
    }

    /// Marks a block with an effect of its own, whose output may be left unconnected.
    pub const fn sink(self) -> Self {
        Self { sink: true, ..self }
    }

    /// Adds an optional second input, `feedback`, which fills [`Frame::feedback`].
    pub const fn with_feedback(self) -> Self {
        Self { feedback: true, ..self }
    }

    /// Marks a block that reads no samples, grid or map, so that those can be freed before it.
    pub(crate) const fn results_only(self) -> Self {
        Self { reads_signal: false, ..self }
    }

    pub(crate) fn is_source(&self) -> bool {
        self.needs.is_empty()
    }

    pub(crate) fn param(&self, name: &str) -> Option<&'static Param> {
        self.params.iter().find(|param| crate::text::same_name(param.name, name))
    }
}

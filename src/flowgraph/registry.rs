//! The block types that flowgraphs can name.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use super::{Block, BlockType, Flowgraph, Setup};
use crate::error::require;
use crate::{Error, Result, text};

type Migration = fn(&mut Flowgraph, &Registry) -> Result<()>;
type Builder = dyn Fn(&mut Setup<'_>) -> Result<Box<dyn Block>> + Send + Sync;

/// Block types by name. The default holds the built-in ones.
#[derive(Clone)]
pub struct Registry {
    types: Vec<BlockType>,
    migrate: Migration,
    /// The closures of the types that have one. The wrapper keeps a registry unwind-safe.
    builders: Vec<(&'static str, Arc<AssertUnwindSafe<Box<Builder>>>)>,
}

impl fmt::Debug for Registry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Registry").field("types", &self.types).finish_non_exhaustive()
    }
}

impl Registry {
    pub(crate) fn of(types: &[BlockType], migrate: Migration) -> Self {
        let types = types.iter().map(|kind| BlockType { is_declared: true, ..*kind });
        Self { types: types.collect(), builders: Vec::new(), migrate }
    }

    /// `flowgraph` with today's blocks in the place of those that were removed.
    pub(crate) fn migrated(&self, flowgraph: &Flowgraph) -> Result<Flowgraph> {
        let mut flowgraph = flowgraph.clone();
        (self.migrate)(&mut flowgraph, self).map(|()| flowgraph)
    }

    /// Adds a type. One with the name of a built-in type replaces it, so that a later release's
    /// new blocks cannot break your program.
    pub fn add(&mut self, kind: BlockType) -> Result<()> {
        require!(
            kind.build.is_some(),
            "`{}` has no function that builds it; add it with `Registry::add_with`",
            kind.name
        );
        self.insert(kind)
    }

    /// As [`add`](Self::add), with a closure that builds the blocks and may capture your data.
    /// It may be called more than once, such as for each thread of a stateless block.
    ///
    /// ```
    /// use std::sync::mpsc;
    ///
    /// use fullframe::flowgraph::{BlockType, Flowgraph, Registry, from_fn};
    ///
    /// let (sender, receiver) = mpsc::channel();
    /// let mut registry = Registry::default();
    /// let report = BlockType::declare("report", "Sends the detections to the program.");
    /// registry.add_with(report.needs(&["detections"]).sink(), move |_| {
    ///     let sender = sender.clone();
    ///     Ok(from_fn(move |frame| {
    ///         let _ = sender.send(frame.detections.clone());
    ///         Ok(())
    ///     }))
    /// })?;
    ///
    /// let mut flowgraph = Flowgraph::open("paper".as_ref())?;
    /// flowgraph.set("payload.frames", "3")?;
    /// flowgraph.build(&registry)?.run()?;
    /// assert_eq!(receiver.try_iter().count(), 3);
    /// # Ok::<(), fullframe::Error>(())
    /// ```
    pub fn add_with(
        &mut self,
        kind: BlockType,
        build: impl Fn(&mut Setup<'_>) -> Result<Box<dyn Block>> + Send + Sync + 'static,
    ) -> Result<()> {
        // The type may be a built-in one from `find`, but the closure may read any part of a frame.
        self.insert(BlockType { build: None, reads_signal: true, is_declared: false, ..kind })?;
        self.builders.push((kind.name, Arc::new(AssertUnwindSafe(Box::new(build)))));
        Ok(())
    }

    /// The type of this name. Give it to [`add_with`](Self::add_with) to replace a block and keep
    /// its ports and parameters.
    pub fn find(&self, name: &str) -> Option<&BlockType> {
        self.types.iter().find(|kind| text::same_name(kind.name, name))
    }

    fn insert(&mut self, kind: BlockType) -> Result<()> {
        for param in kind.params {
            require!(
                param.name != "type",
                "`{}` has a parameter called `type`; rename it",
                kind.name
            );
            param
                .default_setting()
                .map(|default| param.check(&default))
                .transpose()
                .map_err(|error| error.at(kind.name))?;
        }
        self.types.retain(|known| !text::same_name(known.name, kind.name));
        self.builders.retain(|(name, _)| !text::same_name(name, kind.name));
        self.types.push(kind);
        Ok(())
    }

    pub(crate) fn types(&self) -> &[BlockType] {
        &self.types
    }

    /// Builds one block of this `kind`.
    pub(super) fn build(&self, kind: &BlockType, setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
        let closure = self.builders.iter().find(|(name, _)| *name == kind.name);
        match (kind.build, closure) {
            (Some(build), _) => build(setup),
            (None, Some((_, build))) => (build.0)(setup),
            (None, None) => Err(Error::failed("its type is not in the registry")),
        }
    }
}

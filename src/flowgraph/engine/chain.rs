//! The blocks of one stage. A frame goes through them all before the next one starts.

use std::sync::Arc;
use std::time::Instant;

use super::feedback::Loop;
use crate::Result;
use crate::flowgraph::block::guarded;
use crate::flowgraph::board::Board;
use crate::flowgraph::lock::lock;
use crate::flowgraph::plan::{Plan, Replacement};
use crate::flowgraph::{Block, Frame};

pub(super) struct Member {
    pub(super) node: usize,
    pub(super) block: Box<dyn Block>,
    pub(super) replacement: Replacement,
    pub(super) receives: Option<Arc<Loop>>,
    pub(super) sends: Option<Arc<Loop>>,
}

pub(super) struct Chain {
    members: Vec<Member>,
    states: Vec<State>,
    plan: Arc<Plan>,
    /// Frames that the source has made, if the chain starts with one.
    produced: u64,
    /// Whether the source has made frames with sent samples. Frames without them are then its tail.
    transmits: bool,
    /// The same for received samples.
    receives: bool,
    /// No later stage reads the signal, so its memory is freed for the next frame while it is in cache.
    ends_signal: bool,
    /// When the block that runs next began.
    clock: Instant,
}

#[derive(Default)]
struct State {
    started: bool,
    failed: bool,
    /// The block aligns frames, so the summary counts its output.
    aligns: bool,
    nanoseconds: u64,
    out: Vec<Frame>,
}

impl Chain {
    pub(super) fn new(members: Vec<Member>, plan: Arc<Plan>) -> Self {
        let last = members.last().map(|member| member.node);
        let follows = |node: usize| {
            let input = |node: &usize| plan.nodes[*node].input;
            std::iter::successors(input(&node), input).any(|earlier| Some(earlier) == last)
        };
        let reads = |node: usize| plan.nodes[node].kind.reads_signal && follows(node);
        let state = |member: &Member| State {
            aligns: plan.nodes[member.node].aligns(),
            ..State::default()
        };
        Self {
            ends_signal: !(0..plan.nodes.len()).any(reads),
            states: members.iter().map(state).collect(),
            members,
            plan,
            produced: 0,
            transmits: false,
            receives: false,
            clock: Instant::now(),
        }
    }

    /// The loop that this chain waits for: one whose sender is in a later stage.
    pub(super) fn awaited(&self) -> Option<&Loop> {
        let received = self.members.iter().find_map(|member| member.receives.as_deref());
        received.filter(|_| self.members.iter().all(|member| member.sends.is_none()))
    }

    pub(super) fn start(&mut self) -> Result<()> {
        for (member, state) in self.members.iter_mut().zip(&mut self.states).rev() {
            guarded(|| member.block.start())
                .map_err(|error| error.at(&self.plan.ids[member.node]))?;
            state.started = true;
        }
        Ok(())
    }

    /// Asks the source for frames, and returns whether there may be more.
    pub(super) fn produce(&mut self, done: &mut Vec<Frame>) -> bool {
        let mut more = false;
        if !self.plan.context.is_stopping() {
            self.clock = Instant::now();
            self.call(0, done, |block, out| block.produce(out).map(|going| more = going));
        }
        more
    }

    pub(super) fn process(&mut self, frames: &mut Vec<Frame>, done: &mut Vec<Frame>) {
        self.clock = Instant::now();
        self.pass_on(0, frames, done);
    }

    /// Sends `frames` through the blocks from `position` on.
    fn pass_on(&mut self, position: usize, frames: &mut Vec<Frame>, done: &mut Vec<Frame>) {
        let Some(member) = self.members.get(position) else {
            if self.ends_signal {
                frames.iter_mut().for_each(Frame::release_signal);
            }
            return done.append(frames);
        };
        // A frame is large, so it stays where it is until its block takes it.
        let (receives, mut frames) = (member.receives.clone(), frames.drain(..));
        while frames.len() > 0 && !self.states[position].failed {
            self.call(position, done, |block, out| {
                let Some(mut frame) = frames.next() else { return Ok(()) };
                if let Some(feedback) = &receives {
                    feedback.receive(&mut frame);
                }
                block.process(frame, out)
            });
        }
    }

    pub(super) fn finish(&mut self, done: &mut Vec<Frame>) {
        self.clock = Instant::now();
        for position in 0..self.members.len() {
            if self.states[position].started {
                self.call(position, done, |block, out| block.finish(out));
            }
        }
        self.states.iter_mut().for_each(|state| state.started = false);
        self.end_batch(Some(u64::MAX));
    }

    /// Does the bookkeeping that is too costly to do for every frame.
    pub(super) fn end_batch(&mut self, through: Option<u64>) {
        let loads = self.plan.context.board().loads.get();
        for (member, state) in self.members.iter_mut().zip(&mut self.states) {
            if state.started
                && !state.failed
                && let Err(error) = guarded(|| member.block.flush())
            {
                state.failed = true;
                self.plan.context.fail(error.at(&self.plan.ids[member.node]));
            }
            if let Some(loads) = loads {
                Board::count(
                    &loads[member.node].nanoseconds,
                    std::mem::take(&mut state.nanoseconds),
                );
            }
            if let Some(feedback) = &member.sends {
                feedback.advance(through);
            }
            if let Some(block) = lock(&member.replacement).take() {
                member.block = block;
            }
        }
    }

    /// Calls one block, and passes what it gives down the chain. A failed block discards its input,
    /// so that the rest of the graph drains.
    fn call(
        &mut self,
        position: usize,
        done: &mut Vec<Frame>,
        action: impl FnOnce(&mut dyn Block, &mut Vec<Frame>) -> Result<()>,
    ) {
        let (member, state) = (&mut self.members[position], &mut self.states[position]);
        if state.failed {
            return;
        }
        let mut out = std::mem::take(&mut state.out);
        let kind = &self.plan.nodes[member.node].kind;
        let outcome = guarded(|| action(&mut *member.block, &mut out)).and_then(|()| {
            let mut parts = kind.outputs().filter(|_| !kind.is_declared);
            parts
                .try_for_each(|part| out.iter().try_for_each(|frame| frame.check_part(part)))
                .inspect_err(|_| out.clear())
        });
        let began = std::mem::replace(&mut self.clock, Instant::now());
        state.nanoseconds += (self.clock - began).as_nanos() as u64;
        if let Err(error) = outcome {
            state.failed = true;
            self.plan.context.fail(error.at(&self.plan.ids[member.node]));
        }
        if state.aligns {
            Board::count(&self.plan.context.board().aligned_frames, out.len() as u64);
        }
        if self.plan.nodes[member.node].input.is_none() {
            self.count_produced(&out);
        }
        if let Some(feedback) = &self.members[position].sends {
            out.iter().for_each(|frame| feedback.send(frame));
        }
        self.pass_on(position + 1, &mut out, done);
        self.states[position].out = out;
    }

    fn count_produced(&mut self, frames: &[Frame]) {
        if let Some(last) = frames.last() {
            self.transmits |= !last.tx.is_empty();
            self.receives |= !last.rx.is_empty();
            self.produced += frames
                .iter()
                .filter(|frame| {
                    !(self.transmits && frame.tx.is_empty() || self.receives && frame.rx.is_empty())
                })
                .count() as u64;
            let signal_s = self.produced as f64 * last.numerology.duration_s();
            let produced = &mut *lock(&self.plan.context.board().produced);
            *produced = (produced.0.max(self.produced), produced.1.max(signal_s));
        }
    }
}

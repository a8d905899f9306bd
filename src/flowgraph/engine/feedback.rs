//! Carries results back to an earlier block with a fixed lag, so that results never depend on timing.

use std::collections::VecDeque;
use std::sync::Mutex;

use futuresdr::runtime::dev::prelude::BlockNotifier;

use super::port::Batch;
use crate::flowgraph::frame::{Feedback, Frame};
use crate::flowgraph::lock::lock;

pub(super) struct Loop {
    lag: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    messages: VecDeque<Message>,
    /// The sender has seen every frame up to this one.
    through: Option<u64>,
    waiting: Vec<BlockNotifier>,
}

/// The newest frame from which frame `index` gets anything.
///
/// A block with no feedback must search, which costs several times as much. So the first frames get
/// theirs sooner.
/// Meanwhile fewer of them run side by side.
pub(super) fn source(index: u64, lag: u64) -> Option<u64> {
    index.checked_sub(lag.min(1 + index / 4))
}

/// What one frame produced.
struct Message {
    index: u64,
    feedback: Feedback,
}

impl Loop {
    pub(super) fn new(lag: u64) -> Self {
        Self { lag, state: Mutex::default() }
    }

    pub(super) fn send(&self, frame: &Frame) {
        let messages = &mut lock(&self.state).messages;
        let index = frame.last_index();
        messages.push_back(Message { index, feedback: frame.to_feedback() });
        while messages.get(1).is_some_and(|next| next.index + self.lag <= index) {
            messages.pop_front();
        }
    }

    /// Gives `frame` the newest feedback that is old enough.
    pub(super) fn receive(&self, frame: &mut Frame) {
        let (messages, last) = (&lock(&self.state).messages, source(frame.last_index(), self.lag));
        frame.feedback =
            messages.iter().rfind(|own| Some(own.index) <= last).map(|own| own.feedback.clone());
    }

    pub(super) fn advance(&self, through: Option<u64>) {
        let mut state = lock(&self.state);
        state.through = state.through.max(through);
        state.waiting.drain(..).for_each(|stage| stage.notify());
    }

    /// Whether all that `batch` will receive has been sent. If not, `stage` is woken when it may be.
    pub(super) fn is_ready(&self, batch: &Batch, stage: BlockNotifier) -> bool {
        let needed = batch.last.and_then(|last| source(last, self.lag)).min(batch.previous);
        let mut state = lock(&self.state);
        let ready = state.through >= needed;
        if !ready {
            state.waiting.push(stage);
        }
        ready
    }
}

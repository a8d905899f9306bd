//! Carries tracks back to an earlier block with a fixed lag, so that results never depend on timing.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use futuresdr::runtime::dev::prelude::BlockNotifier;

use super::port::Batch;
use crate::flowgraph::context::lock;
use crate::flowgraph::{EarlierStarts, Frame, WarmStarts};
use crate::sensing::Track;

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
/// A fit with no warm start costs several times as much, so the first frames get theirs sooner.
/// Meanwhile fewer of them run side by side.
pub(super) fn source(index: u64, lag: u64) -> Option<u64> {
    index.checked_sub(lag.min(1 + index / 4))
}

/// What one frame produced.
struct Message {
    index: u64,
    tracks: Arc<[Track]>,
    starts: Option<WarmStarts>,
}

impl Loop {
    pub(super) fn new(lag: u64) -> Self {
        Self { lag, state: Mutex::default() }
    }

    pub(super) fn send(&self, frame: &Frame) {
        let messages = &mut lock(&self.state).messages;
        let (index, tracks) = (frame.last_index(), frame.tracks.as_slice().into());
        messages.push_back(Message { index, tracks, starts: frame.attached().cloned() });
        while messages.get(1).is_some_and(|next| next.index + self.lag <= index) {
            messages.pop_front();
        }
    }

    /// Gives `frame` the newest tracks that are at least the lag older, and its warm start.
    pub(super) fn receive(&self, frame: &mut Frame) {
        let (messages, index) = (&lock(&self.state).messages, frame.last_index());
        let newest = |last: Option<u64>| messages.iter().rfind(|own| Some(own.index) <= last);
        frame.feedback = newest(index.checked_sub(self.lag)).map(|own| Arc::clone(&own.tracks));
        if let Some(Message { tracks, starts: Some(starts), .. }) = newest(source(index, self.lag))
        {
            frame.attach(EarlierStarts(starts.clone(), Arc::clone(tracks)));
        }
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

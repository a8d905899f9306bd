//! FutureSDR stream ports that carry owned batches of frames.
//!
//! FutureSDR's own circular buffer copies items, needs a temporary folder and cannot hold a `Vec`.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use futuresdr::runtime::buffer::PortCore;
use futuresdr::runtime::dev::prelude::*;

use crate::flowgraph::Frame;
use crate::flowgraph::lock::lock;

/// Frames that cross between two stages at once.
#[derive(Clone, Default)]
pub(super) struct Batch {
    pub(super) frames: Vec<Frame>,
    /// The last frame index of the batch before this one, and of this one, when it was made.
    pub(super) previous: Option<u64>,
    pub(super) last: Option<u64>,
    /// Inside a feedback loop: every frame up to this index has now passed.
    pub(super) through: Option<u64>,
}

impl Batch {
    /// Its size in frames. A dwell counts as all the frames in it.
    fn weight(&self) -> usize {
        self.frames.iter().map(|frame| frame.frames).sum::<usize>().max(1)
    }
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Batch>,
    weight: usize,
    /// The writer has found no room, and is to be woken at this weight.
    resume_at: Option<usize>,
    closed: bool,
}

/// The queue, and how to wake the stage at its other end.
type Peer = Option<(Arc<Mutex<Queue>>, BlockNotifier)>;

pub(super) struct Output {
    core: PortCore,
    peer: Peer,
}

pub(super) struct Input {
    core: PortCore,
    peer: Peer,
}

pub(super) enum Next {
    Batch(Batch),
    NotYet,
    Closed,
}

impl Output {
    pub(super) fn new() -> Self {
        Self { core: PortCore::new_disconnected(), peer: None }
    }

    /// If there is no room, the stage is woken once the queue is half empty. Waking a thread for
    /// every frame would cost as much as modulating it.
    pub(super) fn has_room(&self, capacity: usize) -> bool {
        let Some((queue, _)) = &self.peer else { return true };
        let mut queue = lock(queue);
        queue.resume_at = (queue.weight >= capacity).then_some(capacity / 2);
        queue.resume_at.is_none()
    }

    pub(super) fn push(&self, batch: Batch) {
        self.change(|queue| {
            queue.weight += batch.weight();
            queue.batches.push_back(batch);
        });
    }

    fn change(&self, change: impl FnOnce(&mut Queue)) {
        if let Some((queue, reader)) = &self.peer {
            change(&mut lock(queue));
            reader.notify();
        }
    }
}

impl Input {
    pub(super) fn new() -> Self {
        Self { core: PortCore::new_disconnected(), peer: None }
    }

    pub(super) fn pop(&self) -> Next {
        let Some((queue, writer)) = &self.peer else { return Next::Closed };
        let mut queue = lock(queue);
        let Some(batch) = queue.batches.pop_front() else {
            return if queue.closed { Next::Closed } else { Next::NotYet };
        };
        queue.weight -= batch.weight();
        let weight = queue.weight;
        let resumes = queue.resume_at.take_if(|resume_at| weight <= *resume_at).is_some();
        drop(queue);
        if resumes {
            writer.notify();
        }
        Next::Batch(batch)
    }

    /// Wakes the stage that this port belongs to.
    pub(super) fn notifier(&self) -> BlockNotifier {
        self.core.notifier()
    }
}

impl BufferWriter for Output {
    type Reader = Input;

    fn init(&mut self, block: BlockId, port: PortId, inbox: BlockInbox) {
        self.core.init(block, port, inbox);
    }

    fn validate(&self) -> Result<(), Error> {
        self.peer.as_ref().map(drop).ok_or_else(|| self.core.not_connected_error())
    }

    fn connect(&mut self, reader: &mut Input) {
        let queue = Arc::<Mutex<Queue>>::default();
        self.peer = Some((Arc::clone(&queue), reader.core.notifier()));
        reader.peer = Some((queue, self.core.notifier()));
    }

    async fn notify_finished(&mut self) {
        self.change(|queue| queue.closed = true);
    }

    fn block_id(&self) -> BlockId {
        self.core.block_id()
    }

    fn port_id(&self) -> PortId {
        self.core.port_id()
    }
}

#[async_trait]
impl BufferReader for Input {
    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn init(&mut self, block: BlockId, port: PortId, inbox: BlockInbox) {
        self.core.init(block, port, inbox);
    }

    fn validate(&self) -> Result<(), Error> {
        self.peer.as_ref().map(drop).ok_or_else(|| self.core.not_connected_error())
    }

    // A stage ends only after its writers have, so no writer needs to be told.
    async fn notify_finished(&mut self) {}

    // The queue itself says when it is closed.
    fn finish(&mut self) {}

    fn finished(&self) -> bool {
        self.peer.as_ref().is_none_or(|(queue, _)| {
            let queue = lock(queue);
            queue.closed && queue.batches.is_empty()
        })
    }

    fn block_id(&self) -> BlockId {
        self.core.block_id()
    }

    fn port_id(&self) -> PortId {
        self.core.port_id()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_writer_that_found_no_room_is_woken_once_at_half_the_capacity() {
        for capacity in 1..10 {
            let (mut output, mut input) = (Output::new(), Input::new());
            output.init(BlockId(0), PortId::new("0"), BlockInbox::disconnected());
            input.init(BlockId(1), PortId::new("0"), BlockInbox::disconnected());
            output.connect(&mut input);
            while output.has_room(capacity) {
                output.push(Batch::default());
            }
            for left in (0..capacity).rev() {
                assert!(matches!(input.pop(), Next::Batch(_)));
                assert_eq!(output.core.notifier().take_pending(), left == capacity / 2);
            }
        }
    }
}

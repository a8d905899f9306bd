//! A stage: one lane of a chain, which takes batches of frames and hands batches on.
//!
//! Batches are numbered. Batch `s` of a stage with `L` lanes belongs to lane `s % L`, which is how
//! a reader knows where the next one will come from, and so keeps them in order.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::chain::Chain;
use super::feedback::source;
use super::port::{Batch, Input, Next, Output};
use crate::flowgraph::Frame;

/// A source hands on a partial batch after this long, so that batching does not delay a slow source.
const MAX_HOLD: Duration = Duration::from_micros(500);
/// A stage that is the whole flowgraph hands nothing on, and ends a batch only to write its results.
/// A write can wake another process, which then takes the cache.
const WRITE_PERIOD: Duration = Duration::from_millis(10);

pub(super) struct Stage {
    pub(super) chain: Chain,
    lanes: usize,
    writers: usize,
    /// The lanes of each stage that this one feeds.
    readers: Vec<usize>,
    batch_frames: usize,
    feedback_lag: u64,
    next_in: usize,
    next_out: usize,
    /// A batch that waits for its feedback.
    held: Option<Batch>,
    /// Batches that wait for room.
    ready: VecDeque<Batch>,
    last_index: Option<u64>,
    ended: bool,
    /// Its block waits for input or output, so each frame is handed on at once.
    pub(super) waits: bool,
    /// The frames that may wait for each reader.
    pub(super) queue_frames: usize,
}

impl Stage {
    pub(super) fn new(
        chain: Chain,
        (lane, lanes): (usize, usize),
        writers: usize,
        readers: Vec<usize>,
        (batch_frames, feedback_lag): (usize, u64),
    ) -> Self {
        Self {
            chain,
            lanes,
            writers,
            readers,
            batch_frames,
            feedback_lag,
            next_in: lane,
            next_out: lane,
            held: None,
            ready: VecDeque::new(),
            last_index: None,
            ended: false,
            waits: false,
            queue_frames: 2 * batch_frames,
        }
    }

    /// How many input and output ports it needs.
    pub(super) fn ports(&self) -> (usize, usize) {
        (self.writers, self.readers.iter().sum())
    }

    /// Whether its input has ended and all its output has been handed on.
    pub(super) fn is_finished(&self) -> bool {
        self.ended && self.ready.is_empty()
    }

    /// Does one batch's work, and returns whether there may be more to do at once.
    pub(super) fn step(&mut self, inputs: &[Input], outputs: &[Output]) -> bool {
        if !self.flush(outputs) || self.ended {
            return false;
        }
        let mut done = Vec::with_capacity(self.batch_frames);
        let mut batch = Batch::default();
        if inputs.is_empty() {
            self.ended = !self.produce(&mut done);
        } else {
            let input = &inputs[self.next_in % inputs.len()];
            match self.held.take().map_or_else(|| input.pop(), Next::Batch) {
                Next::NotYet => return false,
                Next::Closed => self.ended = true,
                Next::Batch(next) => batch = next,
            }
            if let Some(feedback) = self.chain.awaited() {
                if !feedback.is_ready(&batch, input.notifier()) {
                    self.held = Some(batch);
                    return false;
                }
                batch.through = batch.last;
            } else if self.waits && batch.frames.len() > 1 {
                let first = Batch { frames: vec![batch.frames.remove(0)], ..Batch::default() };
                self.held = Some(std::mem::replace(&mut batch, first));
            }
            if self.held.is_none() {
                self.next_in += self.lanes;
            }
            self.chain.process(&mut batch.frames, &mut done);
        }
        self.chain.end_batch(batch.through);
        if self.ended {
            self.chain.finish(&mut done);
        }
        if self.lanes == 1 {
            self.cut(done, batch.through);
        } else if !self.ended {
            self.ready.push_back(Batch { frames: done, ..batch });
        }
        self.flush(outputs)
    }

    fn produce(&mut self, done: &mut Vec<Frame>) -> bool {
        let began = Instant::now();
        while self.chain.produce(done) {
            let hold = if self.readers.is_empty() {
                done.clear();
                WRITE_PERIOD
            } else {
                MAX_HOLD
            };
            if self.waits || done.len() >= self.batch_frames || began.elapsed() > hold {
                return true;
            }
        }
        false
    }

    /// Cuts frames into batches. A batch spans less than the feedback lag, so none of its frames
    /// needs feedback from another.
    fn cut(&mut self, frames: Vec<Frame>, through: Option<u64>) {
        let span = self.batch_frames as u64;
        for frame in frames {
            let near = |batch: &Batch| {
                batch.frames.first().is_some_and(|first| {
                    frame.last_index().abs_diff(first.index) < span
                        && source(frame.last_index(), self.feedback_lag) < Some(first.index)
                })
            };
            if !self.ready.back().is_some_and(near) {
                self.ready.push_back(Batch { previous: self.last_index, ..Batch::default() });
            }
            self.last_index = self.last_index.max(Some(frame.last_index()));
            if let Some(batch) = self.ready.back_mut() {
                batch.last = self.last_index;
                batch.frames.push(frame);
            }
        }
        match self.ready.back_mut() {
            Some(batch) => batch.through = through,
            None if through.is_some() => {
                self.ready.push_back(Batch { through, ..Batch::default() })
            }
            None => {}
        }
    }

    /// Hands on the batches that are ready, and returns whether all found room.
    fn flush(&mut self, outputs: &[Output]) -> bool {
        while !self.ready.is_empty() {
            let number = self.next_out;
            let ports = self.readers.iter().scan(0, |first, lanes| {
                *first += lanes;
                Some(&outputs[*first - lanes + number % lanes])
            });
            if !ports.clone().all(|port| port.has_room(self.queue_frames)) {
                return false;
            }
            let batch = self.ready.pop_front().unwrap_or_default();
            ports
                .zip(std::iter::repeat_n(batch, self.readers.len()))
                .for_each(|(port, batch)| port.push(batch));
            self.next_out += self.lanes;
        }
        true
    }
}

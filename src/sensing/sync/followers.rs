//! The receive channels after the first. They share its clocks, so they are cut where it is.

use super::aligner::{Aligner, Held};
use super::correlate::finite;
use super::gaps;
use super::history::History;
use crate::{Buffer, Complex32};

impl<T: Held> Aligner<T> {
    pub(crate) fn has_followers(&self) -> bool {
        !self.followers.is_empty()
    }

    /// Takes the other channels' samples for the next [`push`](Self::push), which has this `index`.
    pub(crate) fn push_followers(
        &mut self,
        index: u64,
        chunks: impl ExactSizeIterator<Item = Buffer>,
    ) {
        let start = self.next_start.unwrap_or(self.start_of(index));
        self.followers.resize_with(chunks.len(), History::default);
        for (history, chunk) in self.followers.iter_mut().zip(chunks) {
            history.forget_before(self.history.start());
            history.push(start, chunk);
        }
    }

    /// Their echoes of the frame that was sent from sample `sent_at` on, unless one is damaged,
    /// which is counted. The first channel's echo started `offset` samples later.
    pub(super) fn follow(
        &mut self,
        sent: &[Complex32],
        sent_at: i64,
        offset: i64,
    ) -> Option<Vec<Buffer>> {
        let mut echoes = Vec::with_capacity(self.followers.len());
        for history in &self.followers {
            let mut echo = history.copy(sent_at + offset, self.frame_samples);
            let (energy, has_gap) =
                gaps::inspect(sent, &mut echo, [self.options.backoff, self.cp], false);
            if energy == 0.0 {
                self.losses.silent += 1;
                return None;
            } else if has_gap || !energy.is_finite() {
                self.losses.damaged += 1;
                return None;
            }
            if let (Some(tracking), Some(_)) = (&self.tracking, &self.lock) {
                let span = tracking.tracker.span(sent_at);
                let mut received = history.copy(span.start, (span.end - span.start) as usize);
                received.iter_mut().for_each(|sample| *sample = finite(*sample));
                echo = tracking.tracker.follow(sent_at, &received);
            }
            echoes.push(echo);
        }
        Some(echoes)
    }
}

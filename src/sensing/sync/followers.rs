//! The receive channels after the first. They share its clocks, so their echoes are cut at the same samples.
//! Each keeps a lock of its own, since one channel can slip against the others.

use super::aligner::{Aligner, Held};
use super::correlate::{Correlator, Path, SIGNIFICANCE};
use super::first_path::first_path;
use super::gaps;
use super::history::History;
use super::lock::Lock;
use super::search::at_baseband;
use crate::dsp::vector;
use crate::{Buffer, Complex32};

/// A channel with no echo of TX is dead if the first channel's is this far above the search threshold: 20 dB.
const DEAD_MARGIN: f64 = 100.0;

#[derive(Default)]
pub(super) struct Follower {
    history: History,
    /// The samples by which this channel has slipped against the first.
    shift: i64,
    /// The delay of this lock is measured from the start of the channel's echo.
    lock: Option<Lock>,
    searches: u64,
}

impl<T: Held> Aligner<T> {
    pub(crate) fn has_followers(&self) -> bool {
        !self.followers.is_empty()
    }

    /// The samples by which the latest channel comes after the first.
    pub(super) fn latest_shift(&self) -> i64 {
        self.followers.iter().map(|own| own.shift).fold(0, i64::max)
    }

    /// Takes the other channels' samples for the next [`push`](Self::push), which has this `index`.
    pub(crate) fn push_followers(
        &mut self,
        index: u64,
        chunks: impl ExactSizeIterator<Item = Buffer>,
    ) {
        let start = self.next_start.unwrap_or(self.start_of(index));
        self.followers.resize_with(chunks.len(), Follower::default);
        for (follower, chunk) in self.followers.iter_mut().zip(chunks) {
            follower.history.forget_before(self.history.start() + follower.shift.min(0));
            follower.history.push(start, chunk);
        }
    }

    /// The other channels' echoes of the frame that was sent from sample `sent_at` on. If one is damaged or
    /// misaligned, counts a loss instead. The first channel's echo started `offset` samples after `sent_at`.
    pub(super) fn follow(
        &mut self,
        (sent, power): (&[Complex32], f64),
        sent_at: i64,
        offset: i64,
    ) -> Option<Vec<Buffer>> {
        let mut echoes = Vec::with_capacity(self.followers.len());
        for index in 0..self.followers.len() {
            let mut echo = self.echo_of(index, sent, [sent_at, offset])?;
            let (cp, follower) = (self.cp, &mut self.followers[index]);
            let holds = |lock: &mut Lock, echo: &[Complex32]| {
                lock.holds(sent, power, echo, lock.whole.max(0) as usize, cp)
            };
            let must_search = follower.lock.as_mut().is_none_or(|lock| !holds(lock, &echo));
            if must_search && self.lock.as_ref().is_some_and(|lock| !lock.is_idle(power)) {
                self.relock(index, sent, sent_at + offset);
                echo = self.echo_of(index, sent, [sent_at, offset])?;
                if self.findings.dead_channel.is_some()
                    || self.followers[index].lock.as_mut().is_some_and(|lock| !holds(lock, &echo))
                {
                    self.losses.unlocked += 1;
                    return None;
                }
            }
            echoes.push(echo);
        }
        Some(echoes)
    }

    fn echo_of(&mut self, index: usize, sent: &[Complex32], cut: [i64; 2]) -> Option<Buffer> {
        let [sent_at, offset] = cut;
        let Follower { history, shift, .. } = &self.followers[index];
        let mut echo = history.copy(sent_at + offset + shift, self.frame_samples);
        let (energy, has_gap) =
            gaps::inspect(sent, &mut echo, [self.options.backoff, self.cp], false);
        if energy == 0.0 {
            (self.losses.silent, self.findings.silent_channel) =
                (self.losses.silent + 1, Some(index + 1));
            return None;
        } else if has_gap || !energy.is_finite() {
            self.losses.damaged += 1;
            return None;
        }
        if let (Some(tracking), Some(_)) = (&self.tracking, &self.lock) {
            let span = tracking.tracker.span(sent_at);
            let received = history.finite(span.start + shift..span.end + shift);
            echo = tracking.tracker.coast(sent_at, &received, false);
        }
        Some(echo)
    }

    /// Searches one frame's length to each side of sample `start`, where the first channel's echo begins.
    fn relock(&mut self, index: usize, sent: &[Complex32], start: i64) {
        let (length, reach, backoff) =
            (self.frame_samples as i64, self.first_path_reach(), self.options.backoff as f64);
        let carrier = self.tracked_clocks().map_or(0.0, |clocks| clocks.carrier);
        let gain = self.lock.as_ref().map_or(0.0, |lock| lock.coherence * length as f64);
        let follower = &mut self.followers[index];
        follower.searches += u64::from(follower.lock.is_none());
        if follower.lock.is_none() && !follower.searches.is_power_of_two() {
            return;
        }
        let first = start + follower.shift - length;
        let held = follower.history.finite(first..first + 3 * length);
        let received =
            at_baseband(&held, &Path { delay: 0.0, coherence: 0.0, carrier }, held.len(), 0);
        let mut correlator = Correlator::new(sent);
        let correlation = correlator.search(&received);
        // Of the copies of a looped frame, the nearest counts.
        let nearest = |path: Path| correlation.first_repeat(path, length as usize, length / 2);
        let Some(path) = correlation.strongest().map(nearest) else {
            let is_dead = gain > DEAD_MARGIN * SIGNIFICANCE && follower.searches > 2;
            self.findings.dead_channel =
                self.findings.dead_channel.or(is_dead.then_some(index + 1));
            return;
        };
        let mut path = first_path(sent, &received, path, reach);
        // The lock is checked on samples that still have their DC offset.
        path.coherence *= vector::energy(&received) / vector::energy(&held);
        let delay = path.delay - length as f64;
        let slip = match &follower.lock {
            Some(lock) => delay - lock.delay(),
            // A small difference is the channel's own delay, which a calibration measures.
            None if (delay - backoff).abs() > reach as f64 => delay - backoff,
            None => 0.0,
        }
        .round();
        follower.shift += slip as i64;
        self.findings.channel_slips += u64::from(slip != 0.0);
        // A path before the echo's start cannot be checked.
        follower.lock =
            (delay - slip > -0.5).then(|| Lock::new(Path { delay: delay - slip, ..path }, sent));
    }
}

//! The latest received samples, by position, with the holes that losses left.

use std::collections::VecDeque;

use crate::{Buffer, Complex32};

pub(super) struct History {
    channels: usize,
    max_samples: usize,
    read_size: usize,
    /// Each holds one read's worth of every channel. Those that are freed are used again while they
    /// are still in the cache, which a ring of the whole length would never be.
    blocks: VecDeque<Vec<Buffer>>,
    /// The number of the first sample in `blocks`, and the count of samples stored so far.
    first: u64,
    stored: u64,
    runs: VecDeque<Run>,
}

/// Samples without a hole between them.
struct Run {
    start: i64,
    end: i64,
    /// The number of its first sample.
    first: u64,
}

impl History {
    /// Keeps up to `max_samples`, and takes up to `read_size` at a time.
    pub fn new(channels: usize, max_samples: usize, read_size: usize) -> Self {
        let (blocks, runs) = (VecDeque::new(), VecDeque::new());
        Self { channels, max_samples, read_size, blocks, first: 0, stored: 0, runs }
    }

    /// The block that holds sample `number`, and the sample's place in it.
    fn locate(&self, number: u64) -> (usize, usize) {
        let offset = (number - self.first) as usize;
        (offset / self.read_size, offset % self.read_size)
    }

    /// Where the next read goes, in each channel.
    pub fn spare(&mut self) -> Vec<&mut [Complex32]> {
        let (block, head) = self.locate(self.stored);
        if block == self.blocks.len() {
            self.blocks
                .push_back((0..self.channels).map(|_| Buffer::dirty(self.read_size)).collect());
        }
        self.blocks[block].iter_mut().map(|samples| &mut samples[head..]).collect()
    }

    /// Keeps the first `count` samples of [`spare`](Self::spare), which start at `position`.
    pub fn commit(&mut self, position: i64, count: usize) {
        let end = position + count as i64;
        match self.runs.back_mut() {
            Some(run) if run.end == position => run.end = end,
            _ => self.runs.push_back(Run { start: position, end, first: self.stored }),
        }
        self.stored += count as u64;
        self.free_before(self.oldest());
    }

    /// Says that nothing before `position` will be asked for.
    pub fn forget_before(&mut self, position: i64) {
        if let Some(run) = self.runs.iter().rfind(|run| run.start <= position) {
            self.free_before(run.first + (position.min(run.end) - run.start).max(0) as u64);
        }
    }

    fn free_before(&mut self, number: u64) {
        while self.first + self.read_size as u64 <= number {
            self.blocks.pop_front();
            self.first += self.read_size as u64;
        }
        while self.runs.get(1).is_some_and(|next| next.first <= number) {
            self.runs.pop_front();
        }
    }

    /// Treats the last `count` samples that were committed as lost.
    pub fn discard_latest(&mut self, count: usize) {
        if let Some(run) = self.runs.back_mut() {
            run.end -= count as i64;
        }
    }

    /// The number of the first sample that is still kept.
    fn oldest(&self) -> u64 {
        self.stored.saturating_sub(self.max_samples as u64).max(self.first)
    }

    /// Each channel's `count` samples from `start` on, unless any of them is missing.
    pub fn get(&self, start: i64, count: usize) -> Option<Vec<Buffer>> {
        let run = self.runs.iter().rfind(|run| run.start <= start)?;
        let first = run.first + (start - run.start) as u64;
        if start + count as i64 > run.end || first < self.oldest() {
            return None;
        }
        let copy = |channel: usize| {
            let (mut samples, mut done) = (Buffer::dirty(count), 0);
            while done < count {
                let (block, head) = self.locate(first + done as u64);
                let length = (self.read_size - head).min(count - done);
                samples[done..][..length]
                    .copy_from_slice(&self.blocks[block][channel][head..][..length]);
                done += length;
            }
            samples
        };
        Some((0..self.channels).map(copy).collect())
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_gives_exactly_the_unbroken_stretches_among_the_latest_samples() {
        let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
        let (mut history, mut all, mut position) = (History::new(2, 100, 17), Vec::new(), 0);
        let mut found = 0;
        for _ in 0..3000 {
            position += if random.random_bool(0.1) { random.random_range(1..40) } else { 0 };
            let spare = history.spare().remove(1);
            let count = random.random_range(1..=spare.len());
            for (sample, at) in spare.iter_mut().zip(position..) {
                *sample = Complex32::from(at as f32);
            }
            history.commit(position, count);
            history.spare()[1].fill(Complex32::from(-1.0));
            all.extend(position..position + count as i64);
            position += count as i64;

            let start = position - random.random_range(0..160);
            let kept = &all[all.len().saturating_sub(100)..];
            let want = (start..start + 20).all(|at| kept.contains(&at));
            let want = want.then(|| (start..start + 20).map(|at| (at as f32).into()).collect());
            found += usize::from(want.is_some());
            assert_eq!(history.get(start, 20).map(|samples| samples[1].to_vec()), want);
        }
        assert!(found > 500);
    }

    #[test]
    fn what_is_forgotten_is_freed_and_what_follows_it_is_kept() {
        let (mut history, mut position) = (History::new(1, 10_000, 16), 0);
        for read in 0..200 {
            position += if read % 7 == 0 { 5 } else { 0 };
            let spare = history.spare().remove(0);
            let count = spare.len().min(11);
            spare.iter_mut().zip(position..).for_each(|(out, at)| *out = (at as f32).into());
            history.commit(position, count);
            history.forget_before(position);
            let want: Vec<Complex32> =
                (position..).take(count).map(|at| (at as f32).into()).collect();
            assert_eq!(history.get(position, count).unwrap()[0][..], want);
            assert_eq!(history.blocks.len(), 1);
            position += count as i64;
        }
    }
}

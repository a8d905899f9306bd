//! A run's counters and figures, which any thread may read during the run.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use serde_json::{Map, Value};

use super::lock::lock;

/// Latencies are counted in bins this many to the octave, from one microsecond.
const BINS_PER_OCTAVE: f64 = 16.0;
const BINS: usize = 512;

#[derive(Default)]
pub(crate) struct Board {
    /// Frames that have been aligned with what was sent.
    pub(super) aligned_frames: AtomicU64,
    /// Frames that were lost, shed, damaged or out of lock.
    pub(crate) dropped_frames: AtomicU64,
    pub(crate) detections: AtomicU64,
    pub(super) figures: Mutex<Map<String, Value>>,
    /// Values for the live page that are too long for the summary.
    shown: Mutex<Map<String, Value>>,
    pub(super) started: OnceLock<Instant>,
    pub(super) loads: OnceLock<Vec<Load>>,
    /// Frames from the busiest source, and the seconds of signal up to its last one.
    pub(super) produced: Mutex<(u64, f64)>,
    /// Whether any block aligns frames.
    pub(super) aligns: OnceLock<bool>,
    latencies: Mutex<Vec<u64>>,
}

/// The time that one block has taken.
pub(super) struct Load {
    pub(super) id: String,
    pub(super) kind: &'static str,
    /// Whether it mostly waits, in which case its time says nothing about its cost.
    pub(super) waits: bool,
    pub(super) nanoseconds: AtomicU64,
}

impl Board {
    pub(crate) fn count(counter: &AtomicU64, more: u64) {
        counter.fetch_add(more, Relaxed);
    }

    /// Sets a value that only the live page shows.
    pub(crate) fn show(&self, key: &str, value: Value) {
        lock(&self.shown).insert(key.to_owned(), value);
    }

    /// The last value given to [`show`](Self::show) under this key.
    pub(crate) fn shown(&self, key: &str) -> Option<Value> {
        lock(&self.shown).get(key).cloned()
    }

    /// Counts as dropped a frame that was already counted as aligned.
    pub(crate) fn drop_aligned_frame(&self) {
        let _ = self.aligned_frames.fetch_update(Relaxed, Relaxed, |frames| frames.checked_sub(1));
        Self::count(&self.dropped_frames, 1);
    }

    pub(crate) fn record_latency(&self, latency: Duration) {
        let bin = (BINS_PER_OCTAVE * (latency.as_secs_f64() * 1e6).log2()).ceil() as usize;
        let mut counts = lock(&self.latencies);
        counts.resize(BINS, 0);
        counts[bin.min(BINS - 1)] += 1;
    }

    /// The latency in seconds that this share of the frames did not exceed, rounded up by at most 4.5 %.
    pub(super) fn latency_s(&self, share: f64) -> Option<f64> {
        let counts = lock(&self.latencies);
        let (wanted, mut seen) = (share * counts.iter().sum::<u64>() as f64, 0);
        let bin = counts.iter().position(|count| {
            seen += count;
            seen as f64 >= wanted
        })?;
        Some((bin as f64 / BINS_PER_OCTAVE).exp2() * 1e-6)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_of_a_uniform_spread() {
        let board = Board::default();
        assert_eq!(board.latency_s(0.5), None);
        (1..=1000).for_each(|step| board.record_latency(Duration::from_micros(10 * step)));
        for (share, want) in [(0.5, 5e-3), (0.99, 9.9e-3)] {
            assert!((1.0..1.045).contains(&(board.latency_s(share).unwrap() / want)));
        }
    }
}

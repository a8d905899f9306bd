//! What the pipeline and the server share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use tokio::sync::watch;

use super::picture::Picture;
use crate::Complex32;
use crate::flowgraph::lock;

/// More than the longest dwell. Without a `view` block nothing takes the samples away.
const MOST_SAMPLES: usize = 1 << 15;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    #[default]
    Running,
    /// The last picture is still served.
    Ended,
    Closing,
}

/// One for each run, from `Context::shared`.
#[derive(Default)]
pub(crate) struct Hub {
    pub(super) picture: watch::Sender<Option<Arc<Picture>>>,
    /// It is also touched when a setting changes, so that every browser hears at once.
    pub(super) phase: watch::Sender<Phase>,
    pub(super) browsers: AtomicUsize,
    pub(super) whole_map: AtomicBool,
    /// The waterfall's range in metres, if the user chose one.
    pub(super) pinned_m: Mutex<Option<f64>>,
    /// The range cell that the waterfall listens at.
    pub(super) aim: Mutex<f64>,
    /// That cell's value in each frame. They come from several cores, and so out of order.
    pub(super) samples: Mutex<BTreeMap<u64, Complex32>>,
    /// Some symbols that were really sent, for a recording, whose constellation is not declared.
    pub(super) sent: Mutex<Vec<Complex32>>,
    pub(super) server: Mutex<Option<JoinHandle<()>>>,
    outlives_run: AtomicBool,
}

impl Hub {
    pub(crate) fn aim(&self) -> f64 {
        *lock(&self.aim)
    }

    pub(crate) fn add_sample(&self, frame: u64, sample: Complex32) {
        let mut samples = lock(&self.samples);
        samples.insert(frame, sample);
        if samples.len() > MOST_SAMPLES {
            samples.pop_first();
        }
    }

    pub(crate) fn show_sent(&self, symbols: Vec<Complex32>) {
        *lock(&self.sent) = symbols;
    }

    /// Keeps the page up after the run, until [`close`](Self::close).
    pub(crate) fn outlive_run(&self) {
        self.outlives_run.store(true, Relaxed);
    }

    pub(crate) fn is_serving(&self) -> bool {
        lock(&self.server).is_some()
    }

    pub(crate) fn end_run(&self) {
        self.phase.send_replace(Phase::Ended);
        if !self.outlives_run.load(Relaxed) {
            self.close();
        }
    }

    /// Stops the server and frees its port.
    pub(crate) fn close(&self) {
        self.phase.send_replace(Phase::Closing);
        let server = lock(&self.server).take();
        if server.is_some_and(|thread| thread.join().is_err()) {
            tracing::warn!("the live page's server had failed");
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        *self.phase.borrow() >= Phase::Ended
    }
}

//! What the pipeline and the server share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;

use tokio::sync::watch;

use super::snapshot::Snapshot;
use crate::error::require;
use crate::flowgraph::lock;
use crate::{Complex32, Result};

/// The waterfall's samples are capped, since without a `view` block nothing consumes them. The cap
/// exceeds the longest dwell.
const MAX_SAMPLES: usize = 1 << 15;

type Samples = Vec<(f64, Complex32)>;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    #[default]
    Running,
    /// The last snapshot is still served.
    Ended,
    Closing,
}

/// The ids of the declared regions, in their order. None is used twice, so a stale click deletes no other region.
#[derive(Default)]
pub(super) struct RegionIds {
    ids: Vec<u64>,
    last: u64,
}

impl RegionIds {
    /// The ids of a list that has grown to `count` regions.
    pub(super) fn of(&mut self, count: usize) -> &mut Vec<u64> {
        while self.ids.len() < count {
            self.last += 1;
            self.ids.push(self.last);
        }
        &mut self.ids
    }
}

/// One for each run, from `Context::shared`.
#[derive(Default)]
pub(crate) struct Hub {
    pub(super) snapshot: watch::Sender<Option<Arc<Snapshot>>>,
    /// It is also marked as changed when a setting changes, so that every browser is updated at once.
    pub(super) phase: watch::Sender<Phase>,
    pub(super) browsers: AtomicUsize,
    pub(super) whole_map: AtomicBool,
    /// The range and the range rate of the cuts and the waterfall, if the user chose them.
    pub(super) pinned: Mutex<Option<[f64; 2]>>,
    pub(super) region_ids: Mutex<RegionIds>,
    /// The range cell that the waterfall shows, and the one that it is about to.
    pub(super) aims: Mutex<[Option<f64>; 2]>,
    /// Those cells with their values in each frame. They come from several cores, and so out of order.
    pub(super) samples: Mutex<BTreeMap<u64, Samples>>,
    /// Some symbols that were really sent, for a recording, whose constellation is not declared.
    pub(super) sent: Mutex<Vec<Complex32>>,
    pub(super) server: Mutex<Option<JoinHandle<()>>>,
    outlives_run: AtomicBool,
    /// The ids of the block that serves the page, and of the one that feeds its waterfall.
    view: OnceLock<String>,
    waterfall: OnceLock<String>,
}

/// Gives a role to the block `id`, unless another block has it.
fn claim(role: &OnceLock<String>, id: &str) -> Result<()> {
    require!(
        role.get_or_init(|| id.to_owned()) == id,
        "a flowgraph can have one `view` and one `waterfall`; remove the others"
    );
    Ok(())
}

impl Hub {
    /// Says that the block `id` serves the page.
    pub(crate) fn claim_view(&self, id: &str) -> Result<()> {
        claim(&self.view, id)
    }

    /// Says that the block `id` feeds the waterfall.
    pub(crate) fn claim_waterfall(&self, id: &str) -> Result<()> {
        claim(&self.waterfall, id)
    }

    pub(super) fn has_waterfall(&self) -> bool {
        self.waterfall.get().is_some()
    }

    pub(crate) fn aims(&self) -> [Option<f64>; 2] {
        *lock(&self.aims)
    }

    pub(crate) fn add_samples(&self, frame: u64, values: Samples) {
        let mut samples = lock(&self.samples);
        samples.insert(frame, values);
        if samples.len() > MAX_SAMPLES {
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

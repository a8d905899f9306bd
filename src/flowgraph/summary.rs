//! The counts and timings of a run.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Map, Value, json};

use super::Context;
use super::lock::lock;

/// The counts and timings of a run, during it or at its end.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Summary {
    /// Frames processed.
    pub frames: u64,
    /// Frames that were lost, shed, damaged or out of lock.
    pub dropped_frames: u64,
    /// Detections reported.
    pub detections: u64,
    /// Seconds from the start of the run.
    pub wall_s: f64,
    /// Seconds of signal for each second of the run.
    pub realtime_factor: f64,
    details: Map<String, Value>,
}

impl Summary {
    /// The run's figures so far.
    pub fn of(context: &Context) -> Self {
        let board = context.board();
        let wall_s = board.started.get().map_or(0.0, |started| started.elapsed().as_secs_f64());
        let (produced, signal_s) = *lock(&board.produced);
        let mut details = Map::new();
        if let (Some(median), Some(p99)) = (board.latency_s(0.5), board.latency_s(0.99)) {
            details.insert("latency_s".into(), json!({ "median": median, "p99": p99 }));
        }
        let loads = board.loads.get().map_or(&[][..], Vec::as_slice);
        let busy = |load: &super::board::Load| {
            (!load.waits).then(|| load.nanoseconds.load(Relaxed) as f64 * 1e-9)
        };
        let total = loads.iter().filter_map(busy).sum::<f64>().max(1e-9);
        let blocks = loads.iter().map(|load| {
            let share = busy(load).map(|busy| busy / total);
            json!({ "id": load.id, "type": load.kind, "busy_s": busy(load), "share": share })
        });
        details.insert("blocks".into(), blocks.collect());
        for (key, value) in lock(&board.figures).iter() {
            details.entry(key).or_insert_with(|| value.clone());
        }
        Self {
            frames: if board.aligns.get() == Some(&true) {
                board.aligned_frames.load(Relaxed)
            } else {
                produced
            },
            dropped_frames: board.dropped_frames.load(Relaxed),
            detections: board.detections.load(Relaxed),
            wall_s,
            realtime_factor: signal_s / wall_s.max(1e-9),
            details,
        }
    }

    /// What `--summary` writes: these fields, the latency, each block's time, and what blocks published.
    pub fn to_json(&self) -> Value {
        let mut all = json!({
            "frames": self.frames,
            "dropped_frames": self.dropped_frames,
            "detections": self.detections,
            "wall_s": self.wall_s,
            "realtime_factor": self.realtime_factor,
        });
        for (key, value) in &self.details {
            if all.get(key).is_none() {
                all[key] = value.clone();
            }
        }
        all
    }
}

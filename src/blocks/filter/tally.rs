//! Says so when the ROI-MMF has nothing to notch, since choosing it then has no effect.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use serde_json::json;

use crate::flowgraph::{Context, Frame};

/// Tracks give the filter its regions, and are confirmed and fed back within this many maps.
const SETTLING_MAPS: u64 = 64;

/// The maps of a run, and those of them that the ROI-MMF has notched.
#[derive(Default)]
pub(super) struct Tally {
    maps: AtomicU64,
    notched: AtomicU64,
    has_canceller: AtomicBool,
    has_said: AtomicBool,
}

impl Tally {
    pub(super) fn count(&self, frame: &Frame, has_notched: bool, context: &Context) {
        self.notched.fetch_add(has_notched.into(), Relaxed);
        self.has_canceller.store(frame.subtracted.is_some(), Relaxed);
        if self.maps.fetch_add(1, Relaxed) + 1 == SETTLING_MAPS {
            self.publish(context);
        }
    }

    pub(super) fn publish(&self, context: &Context) {
        let [maps, notched] = [&self.maps, &self.notched].map(|count| count.load(Relaxed));
        context.publish("filter", json!({ "maps": maps, "notched_maps": notched }));
        if maps > 0 && notched == 0 && !context.is_stopping() && !self.has_said.swap(true, Relaxed)
        {
            tracing::info!(
                "the ROI-MMF has nothing to notch and equals the matched filter, since {}",
                match self.has_canceller.load(Relaxed) {
                    true =>
                        "the canceller leaves no strong echo; to compare the filters, add --no-canceller",
                    false =>
                        "no strong echo and no region meet; to compare the filters, declare a --region beside a strong mover",
                }
            );
        }
    }
}

//! What a run tells about interference.

use serde_json::{Value, json};

use crate::flowgraph::{Context, Frame};
use crate::sensing::InterferenceWeights;

/// The figures and the picture are renewed once in this many frames.
const REPORT_FRAMES: u64 = 256;
/// The times and the frequencies of the picture.
const PICTURE: [usize; 2] = [24, 64];

#[derive(Default)]
pub(super) struct Tally {
    frames: u64,
    published: u64,
    pub(super) dropped: u64,
    /// The sum of the frames' shares.
    share: f64,
    /// The level in decibels and the frequency of the strongest interferer.
    strongest: Option<(f64, f64)>,
    /// The weights of the frame that has lost most since the last report.
    worst: Option<InterferenceWeights>,
}

impl Tally {
    pub(super) fn add(
        &mut self,
        frame: &Frame,
        weights: Option<&InterferenceWeights>,
        is_dropped: bool,
    ) {
        (self.frames, self.dropped) = (self.frames + 1, self.dropped + u64::from(is_dropped));
        let Some((weights, found)) = weights.and_then(|own| Some((own, own.strongest()?))) else {
            return;
        };
        self.share += weights.share();
        if self.strongest.is_none_or(|own| own.0 < found.level_db) {
            let grid = &frame.numerology;
            self.strongest = Some((
                found.level_db,
                grid.center_freq_hz() + found.frequency * grid.sample_rate_hz(),
            ));
        }
        if self.worst.as_ref().is_none_or(|own| own.share() < weights.share()) {
            self.worst = Some(weights.clone());
        }
    }

    pub(super) fn publish(&mut self, context: &Context, is_last: bool) {
        if !is_last && self.published > 0 && self.frames < self.published + REPORT_FRAMES {
            return;
        }
        self.published = self.frames;
        let mut figures = json!({
            "share": self.share / self.frames.max(1) as f64,
            "strongest_db": self.strongest.map(|own| own.0),
            "strongest_hz": self.strongest.map(|own| own.1),
            "dropped_frames": self.dropped,
        });
        // The live page draws it, and the closing summary has no use for it.
        if let Some(worst) = self.worst.take().filter(|_| !is_last) {
            figures["weights_db"] = Value::from(worst.picture_db(PICTURE[0], PICTURE[1]));
        }
        context.publish("interference", figures);
    }
}

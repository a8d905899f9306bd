//! The micro-Doppler waterfall: the choice of its range cell, and its newest spectra.
//!
//! A spectrum of samples from two range cells would show their step as a streak. So a new cell
//! fills a window of its own while the old one is still shown.

use std::collections::VecDeque;
use std::sync::Arc;

use serde_json::{Value, json};

use super::Hub;
use super::snapshot::centi_db;
use crate::flowgraph::{Frame, lock};
use crate::sensing::{Spectrogram, Track};

/// Frames in a spectrum.
const LENGTH: usize = 256;
/// The page shows this many spectra.
const KEPT: usize = 300;
/// Spectra per second of wall time, so that the waterfall scrolls at the same speed at any pace.
const SPECTRA_PER_S: f64 = 40.0;
/// A mover this many cells from the aim has lost 3 dB under the Hann window.
const MAX_OFFSET_CELLS: f64 = 0.75;

/// The spectrogram of one range cell.
struct Lane {
    cell: f64,
    /// The track that it is for, if any.
    track: Option<u64>,
    spectrogram: Spectrogram,
}

pub(super) struct Waterfall {
    shown: Option<Lane>,
    next: Option<Lane>,
    hop: usize,
    pub(super) spectra: (VecDeque<Arc<[i16]>>, u64),
}

impl Waterfall {
    /// For frames that are played at `frames_per_s`.
    pub(super) fn new(frames_per_s: f64) -> Self {
        let hop = (frames_per_s / SPECTRA_PER_S).round().clamp(1.0, 4096.0) as usize;
        Self { shown: None, next: None, hop, spectra: Default::default() }
    }

    /// Takes the samples up to this frame.
    pub(super) fn advance(&mut self, hub: &Hub, frame: &Frame) {
        let due = {
            let mut samples = lock(&hub.samples);
            let later = samples.split_off(&(frame.last_index() + 1));
            std::mem::replace(&mut *samples, later)
        };
        let (spectra, count) = &mut self.spectra;
        for (index, samples) in due {
            let push = |lane: &mut Option<Lane>| {
                let mut made = Vec::new();
                if let Some(Lane { cell, spectrogram, .. }) = lane
                    && let Some(&(_, sample)) = samples.iter().find(|(own, _)| own == cell)
                {
                    let spectra = spectrogram.push(index, sample).into_iter();
                    made.extend(spectra.map(|own| own.1.into_iter().map(centi_db).collect()));
                }
                made
            };
            let mut made = push(&mut self.next);
            if made.is_empty() {
                made = push(&mut self.shown);
            } else {
                self.shown = self.next.take();
            }
            *count += made.len() as u64;
            spectra.extend(made);
            spectra.drain(..spectra.len().saturating_sub(KEPT));
        }
    }

    /// Selects the user's range, or else that of the `followed` mover. Returns the axes.
    pub(super) fn aim(&mut self, hub: &Hub, frame: &Frame, followed: Option<&Track>) -> Value {
        let (numerology, pinned_m) = (frame.numerology, lock(&hub.pinned).map(|place| place[0]));
        let newest = self.next.as_ref().or(self.shown.as_ref());
        let track = followed.filter(|_| pinned_m.is_none());
        // A cell is shown from one window's length on, so the aim leads a mover by as much.
        let frame_s = numerology.duration_s() / frame.frames as f64;
        let ahead_m = track.map(|own| own.range_m + own.velocity_mps * frame_s * LENGTH as f64);
        let (cell, id) = (
            pinned_m.or(ahead_m).map(|own| own / numerology.range_cell_m()),
            track.map(|own| own.id),
        );
        let is_due = |lane: &Lane| match (cell, id) {
            (None, _) => false,
            (Some(cell), None) => cell != lane.cell || lane.track.is_some(),
            (Some(cell), _) => {
                id != lane.track
                    || (self.next.is_none() && (cell - lane.cell).abs() > MAX_OFFSET_CELLS)
            }
        };
        if newest.is_none_or(is_due) {
            let spectrogram = Spectrogram::new(numerology, LENGTH, self.hop);
            self.next = Some(Lane { cell: cell.unwrap_or(0.0), track: id, spectrogram });
        }
        *lock(&hub.aims) = [&self.shown, &self.next].map(|lane| lane.as_ref().map(|own| own.cell));
        let shown = self.shown.as_ref().or(self.next.as_ref());
        let span_mps = numerology.velocity_cell_mps() * frame.frames as f64;
        let step = span_mps / LENGTH as f64;
        json!({
            "range_m": shown.map_or(0.0, |lane| lane.cell) * numerology.range_cell_m(),
            "track": shown.and_then(|lane| lane.track).filter(|own| Some(*own) == id),
            "velocity": { "low": -(span_mps + step) / 2.0, "step": step, "count": LENGTH },
            "step_s": frame_s * self.hop as f64,
            "kept": KEPT,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::Numerology;
    use crate::{Complex32, dsp::testing::noise};

    #[test]
    fn a_change_of_range_draws_no_streak() {
        let (hub, mut waterfall) = (Hub::default(), Waterfall::new(400.0));
        let mut ranges = Vec::new();
        for index in 0..1200 {
            // Each cell holds a wall of its own, 60 dB over the noise.
            let value = |cell: f64| (cell, Complex32::cis(cell as f32) * 1e3 + noise(index, 1)[0]);
            hub.add_samples(index, hub.aims().into_iter().flatten().map(value).collect());
            *lock(&hub.pinned) = Some([if index < 500 { 30.0 } else { 60.0 }, 0.0]);
            let frame = Frame::new(index, Numerology::PAPER);
            waterfall.advance(&hub, &frame);
            ranges.push(waterfall.aim(&hub, &frame, None)["range_m"].as_f64().unwrap().round());
        }
        assert_eq!([ranges[700], ranges[800]], [30.0, 60.0]);
        let (spectra, count) = &waterfall.spectra;
        // The noise lies at 1.5/256 in each bin, which is −22 dB.
        assert!(*count >= 94 && spectra.iter().all(|own| own.iter().all(|&level| level < -1000)));
    }
}

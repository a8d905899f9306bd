//! What the canceller found in one frame, for a later frame to start from.
//!
//! An echo's phase turns steadily, so two earlier frames forecast its amplitude. That saves the pass
//! over the grid which would measure it. A wrong forecast only costs a further step of the fit.

use std::f64::consts::TAU;

use super::Canceller;
use super::passband::Passband;
use super::search::{Survey, detection};
use super::sidelobes::is_static;
use crate::Complex64;
use crate::sensing::detection::Origin;
use crate::sensing::fit::{NOISE_REACH, Point};
use crate::sensing::{Position, Track};
use crate::waveform::Numerology;

/// Two points are taken for one echo within this many resolution cells, where they correlate to 0.9.
const SAME_CELLS: f64 = 0.25;
/// Forecasts are used while their errors are under this share of what one step can correct. The
/// rest is left for the errors of the places.
const FORECAST_SHARE: f64 = 0.5;

/// A point as it was fitted in one frame, or as it is expected in a later one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Echo {
    pub(crate) position: Position,
    /// α at the middle of the grid.
    pub(super) amplitude: Complex64,
    /// The radians by which that turns in a frame.
    turn: f64,
}

/// It belongs to one receive channel, since each has a static scene of its own.
#[derive(Debug, Clone, Default)]
pub(crate) struct WarmStart {
    /// The time of its frame, in frame lengths.
    time: f64,
    statics: Vec<Echo>,
    movers: Vec<Echo>,
    /// The amplitudes that were forecast for its frame were good enough to start from.
    pub(super) is_steady: bool,
    /// The points left much of the static channel unexplained.
    pub(super) has_clutter: bool,
    /// Where the static clutter was no few points.
    pub(super) diffuse: Vec<Position>,
    /// The floor of the residual's map, or zero if it is not known.
    pub(super) floor: f64,
    /// The movers' ICI was seen.
    pub(super) has_ici: bool,
    pub(super) passband: Option<Passband>,
}

impl WarmStart {
    pub(super) fn new(canceller: &Canceller, survey: &Survey) -> Self {
        let Canceller { fit, hints, .. } = canceller;
        // A place stays diffuse until it is doubted, since peaks near the threshold come and go.
        let (mut diffuse, reach) = (hints.earlier.diffuse.clone(), fit.weights.resolution[0]);
        for found in survey.targets.iter().filter(|found| found.origin == Origin::Profile) {
            if diffuse.iter().all(|known| (known.q - found.position.q).abs() > reach / 2.0) {
                diffuse.push(found.position);
            }
        }
        let mut start = Self {
            time: hints.time,
            diffuse,
            is_steady: true,
            has_clutter: fit.is_among_clutter(),
            floor: survey.floor,
            has_ici: canceller.has_ici,
            passband: canceller.passband.clone(),
            ..Self::default()
        };
        let mut errors = 0.0;
        for point in &fit.points {
            let found = detection(fit, point, survey.floor);
            let (echo, error) = canceller.compare(point, found.position);
            // Among clutter, the remainder takes a static point's error.
            if !(start.has_clutter && is_static(&found)) {
                start.is_steady &= NOISE_REACH * error < point.power();
                errors += error;
            }
            if is_static(&found) { &mut start.statics } else { &mut start.movers }.push(echo);
        }
        start.is_steady &= errors * fit.gram_error() < FORECAST_SHARE * survey.floor;
        start
    }

    /// The same without its conclusions about the scene, so that they are tested again.
    pub(crate) fn doubted(&self) -> Self {
        Self { diffuse: Vec::new(), has_ici: false, ..self.clone() }
    }

    /// Its points as they should be at `time`, in frame lengths. A mover needs one of the same
    /// frame's `tracks`.
    pub(crate) fn forecast(
        &self,
        tracks: &[Track],
        numerology: &Numerology,
        time: f64,
    ) -> Vec<Echo> {
        let moved = |echo: &Echo| {
            tracks.iter().filter(|track| track.misses == 0).find_map(|track| {
                let offset = echo.position.offset_from(track.detection.position, numerology);
                (offset.q.abs().max(offset.k.abs()) < 0.5).then(|| {
                    let expected = track.expected_at(numerology, time * numerology.duration_s());
                    let position = Position::new(expected.q + offset.q, expected.k + offset.k);
                    Echo { position, ..*echo }
                })
            })
        };
        let echoes = self.statics.iter().copied().chain(self.movers.iter().filter_map(moved));
        echoes.map(|echo| self.turned(echo, time)).collect()
    }

    /// As [`forecast`](Self::forecast), for movers that keep their places.
    #[cfg(test)]
    pub(super) fn forecast_in_place(&self, time: f64) -> Vec<Echo> {
        self.statics.iter().chain(&self.movers).map(|&echo| self.turned(echo, time)).collect()
    }

    fn turned(&self, echo: Echo, time: f64) -> Echo {
        Echo { amplitude: echo.amplitude * Complex64::cis(echo.turn * (time - self.time)), ..echo }
    }
}

impl Canceller {
    /// A fitted point as an echo at `position`, and the power of the error of its forecast.
    fn compare(&self, point: &Point, position: Position) -> (Echo, f64) {
        let amplitude = point.amplitude * self.fit.weights.turn_to_middle(position);
        let elapsed = self.hints.time - self.hints.earlier.time;
        let is_same = |own: &&Echo| self.fit.is_within(own.position, position, SAME_CELLS);
        let (turn, expected) = match self.hints.forecast.iter().find(is_same) {
            Some(own) if elapsed > 0.0 => {
                (own.turn + (amplitude * own.amplitude.conj()).arg() / elapsed, own.amplitude)
            }
            _ => (-TAU * position.k, Complex64::ZERO),
        };
        (Echo { position, amplitude, turn }, (amplitude - expected).norm_sqr())
    }
}

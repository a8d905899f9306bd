//! What the canceller found in one frame, for a later frame to start from.

use super::Canceller;
use super::search::{Survey, detection};
use super::sidelobes::is_static;
use crate::Complex64;
use crate::sensing::detection::Origin;
use crate::sensing::{Position, Track};
use crate::waveform::Numerology;

/// It belongs to one receive channel, since each has a static scene of its own.
#[derive(Debug, Clone, Default)]
pub(crate) struct WarmStart {
    /// The place and the amplitude of each point.
    statics: Vec<(Position, Complex64)>,
    movers: Vec<(Position, Complex64)>,
    /// The points left much of the static channel unexplained.
    pub(super) has_clutter: bool,
    /// Where the static clutter was no few points.
    pub(super) diffuse: Vec<Position>,
    /// The floor of the residual's map, or zero if it is not known.
    pub(super) floor: f64,
    /// The movers' ICI was seen.
    pub(super) has_ici: bool,
}

impl WarmStart {
    pub(super) fn new(canceller: &Canceller, survey: &Survey) -> Self {
        // A place stays diffuse until it is doubted, since peaks near the threshold come and go.
        let (mut diffuse, reach) =
            (canceller.hints.earlier.diffuse.clone(), canceller.fit.weights.resolution[0]);
        for found in survey.targets.iter().filter(|found| found.origin == Origin::Profile) {
            if diffuse.iter().all(|known| (known.q - found.position.q).abs() > reach / 2.0) {
                diffuse.push(found.position);
            }
        }
        let mut start = Self {
            diffuse,
            has_clutter: canceller.fit.is_among_clutter(),
            floor: survey.floor,
            has_ici: canceller.has_ici,
            ..Self::default()
        };
        for point in &canceller.fit.points {
            let found = detection(&canceller.fit, point, survey.floor);
            if is_static(&found) { &mut start.statics } else { &mut start.movers }
                .push((found.position, point.amplitude));
        }
        start
    }

    /// The same without its conclusions about the scene, so that they are tested again.
    pub(crate) fn doubted(&self) -> Self {
        Self { diffuse: Vec::new(), has_ici: false, ..self.clone() }
    }

    /// Where its points should be at `time_s`, and the amplitudes that they had. A mover needs one
    /// of the same frame's `tracks`.
    pub(crate) fn seeds(
        &self,
        tracks: &[Track],
        numerology: &Numerology,
        time_s: f64,
    ) -> (Vec<Position>, Vec<Complex64>) {
        let moved = |&(place, amplitude): &(Position, Complex64)| {
            tracks.iter().filter(|track| track.misses == 0).find_map(|track| {
                let offset = place.offset_from(track.detection.position, numerology);
                (offset.q.abs().max(offset.k.abs()) < 0.5).then(|| {
                    let expected = track.expected_at(numerology, time_s);
                    (Position::new(expected.q + offset.q, expected.k + offset.k), amplitude)
                })
            })
        };
        self.statics.iter().copied().chain(self.movers.iter().filter_map(moved)).unzip()
    }
}

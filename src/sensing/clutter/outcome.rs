//! What the canceller removed, for the stages after it.

use super::SCATTERER;
use super::lobes::{Lobes, is_static};
use super::profile::Profile;
use super::search::{Survey, detection};
use crate::dsp::{Buffer, sinc};
use crate::sensing::detection::Origin;
use crate::sensing::fit::{Fit, Point};
use crate::sensing::{Detection, Levels, Map, Position, Region};

/// What a [`Canceller`](super::Canceller) removed from one frame.
#[derive(Debug, Clone)]
pub struct Clutter {
    scatterers: Vec<Detection>,
    /// Peaks of the removed static remainder, down to the noise.
    static_peaks: Vec<Detection>,
    levels: Levels,
    lobes: Lobes,
    profile: Profile,
    /// The floor that rounding errors of the removed echoes leave in a map.
    least_floor: f64,
    /// The whole model.
    pub(crate) points: Vec<Point>,
    /// The static remainder, if it was removed.
    pub(crate) statics: Option<Buffer>,
}

impl Clutter {
    pub(super) fn none(lobes: Lobes) -> Self {
        Self {
            scatterers: Vec::new(),
            static_peaks: Vec::new(),
            levels: Levels { scatterers: 0.0, noise: 0.0 },
            lobes,
            profile: Profile::default(),
            least_floor: 0.0,
            points: Vec::new(),
            statics: None,
        }
    }

    pub(super) fn new(fit: &Fit, lobes: Lobes, survey: Survey, statics_removed: bool) -> Self {
        let fitted = fit.points.iter().filter(|point| point.tag == SCATTERER);
        let mut fitted: Vec<Detection> =
            fitted.map(|point| detection(fit, point, survey.floor)).collect();
        fitted.sort_by(|a, b| b.power.total_cmp(&a.power));
        let mut scatterers: Vec<Detection> = Vec::new();
        for found in fitted {
            // Points crowd round a path that is no point, and resolve nothing there.
            let crowds = |source: &Detection| {
                statics_removed
                    && is_static(source)
                    && is_static(&found)
                    && fit.distance(source.position, found.position) < 1.0
            };
            let owns = |source: &Detection| {
                lobes.is_skirt(source, &found, &survey.profile)
                    || crowds(source)
                    || (statics_removed && lobes.is_tail(source, &found))
            };
            if !scatterers.iter().any(owns) {
                scatterers.push(found);
            }
        }
        let is_removed = |found: &Detection| statics_removed && found.origin == Origin::Profile;
        let unowned = survey.peaks.iter().filter(|peak| peak.skirt_of.is_none());
        let left: f64 = survey
            .peaks
            .iter()
            .filter(|peak| !is_removed(&peak.found))
            .map(|peak| peak.found.power)
            .sum();
        let total = fit.weights.total;
        Self {
            scatterers,
            static_peaks: unowned.map(|peak| peak.found).filter(is_removed).collect(),
            levels: Levels {
                scatterers: left * total / fit.weights.used_elements,
                noise: survey.floor * total,
            },
            lobes,
            profile: survey.profile,
            least_floor: fit.least_noise / total,
            points: fit.points.clone(),
            statics: statics_removed.then(|| fit.statics.clone()),
        }
    }

    /// The scatterers that were fitted as points, strongest first. Their estimates are final.
    pub fn scatterers(&self) -> &[Detection] {
        &self.scatterers
    }

    /// The levels of the residual, for [`RoiMmf::apply_at`](crate::sensing::RoiMmf::apply_at).
    pub fn levels(&self) -> Levels {
        self.levels
    }

    /// Whether everything static was removed, which leaves the zero-Doppler row of a map empty.
    pub fn statics_removed(&self) -> bool {
        self.statics.is_some()
    }

    /// Completes the `detections` of the residual's map: adds what was cancelled, and drops what
    /// belongs to it. A removed static peak counts if it is `threshold` times its floor.
    pub(crate) fn merge_into(&self, map: &Map, detections: &mut Vec<Detection>, threshold: f64) {
        let rings = |found: &Detection| {
            let power_at = |q| map.power_around(Position::new(q, found.position.k.round())).into();
            self.scatterers.iter().any(|source| self.lobes.is_ringing(source, found, power_at))
        };
        detections.retain(|found| found.power > threshold * self.least_floor && !rings(found));
        detections
            .extend(self.static_peaks.iter().filter(|peak| peak.power > threshold * peak.floor));
        detections.sort_by(|a, b| b.power.total_cmp(&a.power));
        let mut kept = self.scatterers.clone();
        for found in detections.drain(..) {
            let owns = |source: &Detection| {
                let offset = found.position.offset_from(source.position, &self.lobes.numerology);
                let [range, doppler] = self.lobes.resolution;
                // Removing the statics cuts a slow target in parts: the profile's, and the map's.
                let cut = source.origin != Origin::Fitted && source.origin != found.origin;
                let reach = if cut { [1.0, 1.5] } else { [0.5, 0.5] };
                self.lobes.is_skirt(source, &found, &self.profile)
                    || (self.statics_removed() && self.lobes.is_tail(source, &found))
                    || (offset.q.abs() < reach[0] * range && offset.k.abs() < reach[1] * doppler)
            };
            let cancelled =
                |source: &&Detection| source.origin != Origin::Map || found.origin != Origin::Map;
            if !kept.iter().filter(cancelled).any(owns) {
                kept.push(found);
            }
        }
        kept.sort_by(|a, b| b.power.total_cmp(&a.power));
        *detections = kept;
    }

    /// The power of the residual's `map` with what was cancelled drawn back in: each point's
    /// mainlobe with no sidelobes, and the static profile.
    pub fn restored(&self, map: &Map) -> Vec<f32> {
        let mut power = map.power().to_vec();
        let (numerology, [range, doppler]) = (self.lobes.numerology, self.lobes.resolution);
        if self.statics_removed() {
            let n = numerology.subcarriers() as i64;
            (-n / 2..n - n / 2).for_each(|q| {
                power[numerology.map_index(q, 0)] += self.profile.at(q as f64) as f32
            });
        }
        let mainlobe = |cells: f64| if cells.abs() < 1.0 { sinc(cells).powi(2) } else { 0.0 };
        let reach = |resolution: f64, size: usize| (resolution.ceil() as usize).min((size - 1) / 2);
        for source in &self.scatterers {
            let (Position { q, k }, centre) = (source.position, source.position.cell());
            let around = Region::new(
                centre.0,
                centre.1,
                reach(range, numerology.subcarriers()),
                reach(doppler, numerology.symbols()),
            );
            for cell in around.cells() {
                let gain =
                    mainlobe((cell.0 as f64 - q) / range) * mainlobe((cell.1 as f64 - k) / doppler);
                power[numerology.map_index(cell.0, cell.1)] += (source.power * gain) as f32;
            }
        }
        power
    }
}

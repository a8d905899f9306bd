//! What the canceller removed, for the stages after it.

use std::sync::Arc;

use super::ambiguity::Ambiguity;
use super::profile::Profile;
use super::search::{Survey, detection};
use super::sidelobes::{Sidelobes, is_static};
use crate::dsp::{Buffer, floor_level, sinc};
use crate::order::sort_falling;
use crate::sensing::detection::Origin;
use crate::sensing::fit::{Fit, Point};
use crate::sensing::{Dependence, Detection, Levels, Map, Position, Region};

/// What a [`Canceller`](super::Canceller) removed from one frame.
#[derive(Debug, Clone)]
pub struct Clutter {
    scatterers: Vec<Detection>,
    levels: Levels,
    sidelobes: Sidelobes,
    profile: Profile,
    /// The floor of the residual's map.
    floor: f64,
    /// The floor that rounding errors of the removed echoes leave in a map.
    min_floor: f64,
    /// What the fit's taper takes from the range of a static target.
    static_bias: f64,
    /// The whole model.
    pub(crate) points: Vec<Point>,
    /// The gains that its movers were fitted through.
    pub(crate) passband: Option<Arc<Buffer>>,
    /// The static remainder, if it was removed.
    pub(crate) statics: Option<Buffer>,
    /// Echoes that began, ended or jumped within the frame.
    pub(crate) steps: usize,
    pub(super) ambiguity: Option<Arc<Ambiguity>>,
}

impl Clutter {
    pub(super) fn none(sidelobes: Sidelobes) -> Self {
        Self {
            scatterers: Vec::new(),
            levels: Levels { scatterers: 0.0, noise: 0.0 },
            sidelobes,
            profile: Profile::default(),
            floor: 0.0,
            min_floor: 0.0,
            static_bias: 0.0,
            points: Vec::new(),
            passband: None,
            statics: None,
            steps: 0,
            ambiguity: None,
        }
    }

    pub(super) fn new(
        fit: &Fit,
        sidelobes: Sidelobes,
        survey: Survey,
        statics_removed: bool,
        steps: usize,
    ) -> Self {
        let mut scatterers: Vec<Detection> =
            fit.points.iter().map(|point| detection(fit, point, survey.floor)).collect();
        sort_falling(&mut scatterers, |own| own.power);
        let is_left = |peak: &&Detection| !statics_removed || peak.origin != Origin::Profile;
        let left: f64 = survey.peaks.iter().filter(is_left).map(|peak| peak.power).sum();
        let total = fit.weights.total;
        let min_floor = fit.min_noise / total;
        Self {
            scatterers,
            levels: Levels {
                scatterers: left * total / fit.weights.used_elements,
                noise: survey.floor * total,
            },
            sidelobes,
            profile: survey.profile,
            floor: survey.floor,
            min_floor,
            static_bias: fit.taper_bias(),
            points: fit.points.clone(),
            passband: fit.passband.clone(),
            statics: statics_removed.then(|| fit.statics.clone()),
            steps,
            ambiguity: None,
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

    /// How a grid that is filled only in part relates the noise of the map's cells.
    pub(crate) fn dependence(&self) -> Option<Dependence> {
        self.ambiguity.as_ref().map(|own| own.dependence)
    }

    /// Makes the frame's detections from the peaks of the residual's map and from what was
    /// cancelled. A peak counts if it is `threshold` times its floor, and no response of a stronger one.
    pub(crate) fn merge_into(&self, map: &Map, detections: &mut Vec<Detection>, threshold: f64) {
        let static_peaks = self.profile.peaks.iter().filter(|_| self.statics_removed());
        detections.extend(static_peaks.filter(|peak| peak.power > threshold * peak.floor));
        sort_falling(detections, |own| own.power);
        let mut kept = self.scatterers.clone();
        for found in detections.drain(..) {
            let is_target = self.sidelobes.is_target(&found, &kept, Some(map), &self.profile);
            let is_part = kept.iter().any(|other| self.is_one_target(other, &found, threshold));
            let ambiguity = self.ambiguity.as_deref();
            let is_lobe =
                ambiguity.is_some_and(|own| kept.iter().any(|other| own.is_lobe(other, &found)));
            let floor = self.min_floor.max(ridge(map, &found, self.floor));
            if found.power > threshold * floor && is_target && !is_part && !is_lobe {
                kept.push(found);
            }
        }
        if let Some(ambiguity) = &self.ambiguity {
            let unfitted = &mut kept[self.scatterers.len()..];
            unfitted.iter_mut().for_each(|found| found.position = ambiguity.nearest(found));
        }
        let is_biased = |found: &&mut Detection| found.origin != Origin::Map && is_static(found);
        kept.iter_mut().filter(is_biased).for_each(|found| found.position.q -= self.static_bias);
        sort_falling(&mut kept, |own| own.power);
        *detections = kept;
        self.drop_migration(detections);
    }

    /// Drops what a stronger mover's change of range explains. The strongest come first.
    pub(crate) fn drop_migration(&self, detections: &mut Vec<Detection>) {
        self.sidelobes.drop_migration(detections);
    }

    /// Whether `found` lies in the mainlobe of `other`. Removing the statics cuts the mainlobe of a
    /// slow target that is too weak to be fitted in three: the profile's part, and one on each side.
    fn is_one_target(&self, other: &Detection, found: &Detection, threshold: f64) -> bool {
        let offset = found.position.offset_from(other.position, &self.sidelobes.numerology);
        let [range, doppler] = self.sidelobes.resolution;
        let is_cut = |part: &Detection| match part.origin {
            Origin::Fitted => false,
            Origin::Map => part.position.k.abs() < 1.5 * doppler,
            Origin::Profile => part.power < threshold * threshold * part.floor,
        };
        if self.statics_removed() && is_cut(other) && is_cut(found) {
            return offset.q.abs() < range;
        }
        other.origin == Origin::Fitted
            && offset.q.abs() < 0.5 * range
            && offset.k.abs() < 0.5 * doppler
    }

    /// The power of the residual's `map` with what was cancelled drawn back in: each point's
    /// mainlobe with no sidelobes, and the static profile.
    pub fn restored(&self, map: &Map) -> Vec<f32> {
        let mut power = map.power().to_vec();
        let (numerology, [range, doppler]) = (self.sidelobes.numerology, self.sidelobes.resolution);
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

/// The floor at the range of a peak of `map`, if it is higher than around the peak and than the
/// whole map's `floor`, and otherwise 0.
/// What is left of phase noise and distortion lies at the strong echoes' ranges, at every velocity.
fn ridge(map: &Map, found: &Detection, floor: f64) -> f64 {
    if found.origin != Origin::Map {
        return 0.0;
    }
    let (n, first) =
        (map.numerology.subcarriers(), map.numerology.map_index(found.position.cell().0, 0));
    let column: Vec<f32> = map.power()[first % n..].iter().step_by(n).copied().collect();
    let (level, cells) =
        (f64::from(floor_level(&column)), column.len() as f64 / map.axes[1].resolution);
    // The level of so many cells deviates by their root, and a mainlobe must be a small part of them.
    let is_raised = cells >= 16.0 && level > found.floor.max(floor) * (1.0 + 4.0 / cells.sqrt());
    if is_raised { level } else { 0.0 }
}

//! The search of a residual for more scatterers.

use std::f64::consts::FRAC_PI_2;

use super::profile::Profile;
use super::residual::Residual;
use super::sidelobes::is_static;
use super::{Canceller, CancellerOptions};
use crate::Complex32;
use crate::dsp::{Buffer, from_db, simd, vector};
use crate::order::sort_falling;
use crate::sensing::detection::Origin;
use crate::sensing::fit::{Fit, Point};
use crate::sensing::{Detection, Map, Position, Probe, searched_ranges};

const MAX_PEAKS: usize = 128;
/// A peak waits for a later round unless it is this far over the sidelobes of a stronger one. That
/// one's cell may be (π/2)⁴ under its power, and two sidelobes may add.
const CLEARANCE: f64 = 2.0 * FRAC_PI_2 * FRAC_PI_2 * FRAC_PI_2 * FRAC_PI_2;

/// A ripple of order 4 has sidelobes this much higher than a point's, for the same peak.
const RIPPLE_SIDELOBES: f64 = 25.0;
/// In a correlator, prefixes and pilots give a mover further peaks until its overlap is removed.
/// They are this far down if they hold a fifth of the energy.
const BATCH_AMBIGUITY: f64 = 0.04;

/// What one search found.
pub(super) struct Survey {
    /// The mean power of noise in an unwindowed map.
    pub(super) floor: f64,
    pub(super) profile: Profile,
    /// The peaks of the map and of the profile, strongest first.
    pub(super) peaks: Vec<Detection>,
    /// Those of them that are to be cancelled: over the threshold, and no other's response.
    pub(super) targets: Vec<Detection>,
}

/// A fitted point as a detection over `floor`.
pub(super) fn detection(fit: &Fit, point: &Point, floor: f64) -> Detection {
    Detection {
        origin: Origin::Fitted,
        ..Detection::new(point.position.wrapped(&fit.numerology), point.power(), floor)
    }
}

impl Canceller {
    /// Searches a residual whose static part is all in the fit's remainder.
    pub(super) fn survey(&mut self, residual: &mut Residual<'_>) -> Survey {
        let weights = &self.fit.weights;
        let min_floor = self.fit.min_noise / weights.total;
        if !weights.sees_doppler() {
            let mut channel = Buffer::zeros(weights.columns.len());
            for row in residual.filtered().chunks(channel.len()) {
                vector::add_scaled(&mut channel, weights.matched_gain().recip().into(), row);
            }
            vector::multiply_in_place(&mut channel, &weights.inverse_columns);
            let profile = self.profiler.measure(&channel, weights, 0.0, None, min_floor);
            let peaks = profile.peaks.clone();
            return self.classify(peaks, None, profile, self.fit.noise / weights.total);
        }

        // A remainder of noise goes back in the end, and then this map is the detector's too.
        residual.keep_statics(&self.fit, self.fit.is_remainder_noise());
        let has_statics = residual.statics().is_some();
        let (map, floor) = residual.map(&mut self.transform);
        let floor = floor.max(min_floor);
        // Peaks that a high threshold leaves uncancelled still count in the residual's levels.
        let min_db = self.options.threshold_db.min(CancellerOptions::default().threshold_db);
        let mut peaks = peaks_of(map, floor, floor * from_db(min_db));
        peaks.retain(|peak| peak.position.cell().1 != 0 || !has_statics);
        let profile = self.static_profile(floor);
        peaks.extend(&profile.peaks);
        self.classify(peaks, Some(map), profile, floor)
    }

    pub(super) fn static_profile(&mut self, floor: f64) -> Profile {
        let Fit { statics, weights, .. } = &self.fit;
        let energy = self.fit.energy_of(statics);
        let min_floor = self.fit.min_noise / weights.total;
        self.profiler.measure(statics, weights, energy, Some(floor * weights.total), min_floor)
    }

    fn classify(
        &self,
        mut peaks: Vec<Detection>,
        map: Option<&Map>,
        profile: Profile,
        floor: f64,
    ) -> Survey {
        if let Some(ranges) = self.hints.max_range_cells.map(searched_ranges) {
            peaks.retain(|peak| ranges.contains(&peak.position.q));
        }
        sort_falling(&mut peaks, |own| own.power);
        peaks.truncate(MAX_PEAKS);
        let (sidelobes, threshold) = (self.sidelobes(), from_db(self.options.threshold_db));
        let mut sources: Vec<Detection> =
            self.fit.points.iter().map(|point| detection(&self.fit, point, floor)).collect();
        sort_falling(&mut sources, |own| own.power);
        let fitted = sources.len();
        for peak in peaks.iter().filter(|peak| peak.power > threshold * peak.floor) {
            let is_lobe = self.ambiguity.as_ref().is_some_and(|own| {
                sources
                    .iter()
                    .any(|source| source.origin != Origin::Map && own.is_lobe(source, peak))
            });
            if !is_lobe && sidelobes.is_target(peak, &sources, map, &profile) {
                sources.push(*peak);
            }
        }
        Survey { floor, profile, peaks, targets: sources.split_off(fitted) }
    }

    /// Takes out of the targets what the pilots of a far echo make. Fitted as points, they would no
    /// longer show that they rest on the pilots alone.
    pub(super) fn leave_far_echoes(
        &self,
        survey: &mut Survey,
        sent: &[Complex32],
        residual: &[Complex32],
    ) {
        let numerology = &self.fit.numerology;
        let has_movers = survey.targets.iter().any(|found| found.origin == Origin::Map);
        if let Some(pilots) = self.hints.pilots.as_ref().filter(|_| has_movers) {
            let pilots = Probe::pilots(pilots, numerology, sent, residual);
            survey.targets.retain(|found| {
                found.origin != Origin::Map || !pilots.is_from_pilots(found, numerology)
            });
        }
    }

    /// Adds the targets that are surely no sidelobes to the fit, the static ones only
    /// `with_statics`. Returns whether there were any.
    pub(super) fn add_points(&mut self, survey: &Survey, with_statics: bool) -> bool {
        let (sidelobes, count) = (self.sidelobes(), self.fit.points.len());
        let mut added: Vec<&Detection> = Vec::new();
        for found in &survey.targets {
            // The profile's window has no sidelobes over the floor, but a fit has no window.
            let stronger = survey.peaks.iter().take_while(|peak| peak.power > found.power);
            let mut rivals =
                stronger.filter(|peak| peak.origin == Origin::Map).chain(added.clone());
            let is_static = found.origin == Origin::Profile;
            let waits = rivals.any(|peak| {
                let shape = if survey.targets.contains(peak) { 1.0 } else { RIPPLE_SIDELOBES };
                let is_ambiguous = self.hints.batches.is_some()
                    && peak.origin == Origin::Map
                    && survey.targets.contains(peak)
                    && found.power < BATCH_AMBIGUITY * peak.power;
                let is_lobe = self.ambiguity.as_ref().is_some_and(|own| {
                    found.power < CLEARANCE * own.of_source(peak, found.position)
                });
                is_ambiguous
                    || is_lobe
                    || found.power < CLEARANCE * shape * sidelobes.of(peak, found.position)
            });
            // In a sparse grid, a mover is at rest on every subcarrier that is seldom used, and can
            // be stronger in the profile than in the map.
            let may_be_it = |peak: &Detection| {
                peak.origin == Origin::Map && found.power < CLEARANCE * peak.power
            };
            let waits = waits
                || (is_static && self.ambiguity.is_some() && survey.targets.iter().any(may_be_it));
            let is_diffuse = is_static
                && (!with_statics || self.is_diffuse(survey, found))
                && self.fit.points.iter().any(|point| point.power() > found.power);
            if !waits && !is_diffuse && self.fit.points.len() < self.options.max_scatterers {
                let place =
                    self.ambiguity.as_ref().map_or(found.position, |own| own.nearest(found));
                self.fit.points.push(Point::new(place, 0));
                added.push(found);
            }
        }
        self.fit.points.len() > count
    }

    /// Whether an earlier frame found the clutter around a static peak to be no few points.
    fn is_diffuse(&self, survey: &Survey, found: &Detection) -> bool {
        let reach = survey.profile.mainlobe_cells();
        self.hints.earlier.diffuse.iter().any(|place| (place.q - found.position.q).abs() < reach)
    }

    /// Gives up the static points beside which static targets are left: there the clutter is
    /// diffuse, and its profile describes it better. The strongest path stays. Returns whether any
    /// were given up, which then count among the survey's targets.
    pub(super) fn release_diffuse(&mut self, survey: &mut Survey) -> bool {
        let (fit, reach) = (&self.fit, survey.profile.mainlobe_cells());
        let strongest = fit.points.iter().map(Point::power).fold(0.0, f64::max);
        let left = survey.targets.iter().filter(|found| found.origin == Origin::Profile);
        let (mut places, mut released): (Vec<Position>, Vec<Point>) =
            (left.map(|found| found.position).collect(), Vec::new());
        while let Some(place) = places.pop() {
            for point in fit.points.iter().filter(|point| point.power() < strongest) {
                let own = detection(fit, point, survey.floor);
                let is_near = own.position.offset_from(place, &fit.numerology).q.abs() < reach;
                if is_near && is_static(&own) && !released.contains(point) {
                    released.push(*point);
                    places.push(own.position);
                    survey.targets.push(Detection { origin: Origin::Profile, ..own });
                }
            }
        }
        self.fit.release(|point| released.contains(point));
        !released.is_empty()
    }
}

pub(super) fn peaks_of(map: &Map, floor: f64, threshold: f64) -> Vec<Detection> {
    let mut peaks = Vec::new();
    for (block, cells) in map.power.chunks(256).enumerate() {
        // Powers order as their bits do, and a maximum of integers is vectorised.
        let strongest = simd::vectorised(
            #[inline(always)]
            || cells.iter().map(|power| power.to_bits()).fold(0, u32::max),
        );
        if f64::from(f32::from_bits(strongest)) > threshold {
            let strong = (256 * block..)
                .zip(cells)
                .filter(|&(index, &power)| f64::from(power) > threshold && map.is_peak(index));
            peaks.extend(strong.map(|(index, &power)| {
                Detection::new(map.interpolate(index), power.into(), floor)
            }));
        }
    }
    peaks
}

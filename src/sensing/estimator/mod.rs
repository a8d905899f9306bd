//! Estimates each detection's position to a fraction of a cell. No estimator adds or drops a
//! detection, unless the matrix pencil is asked to split them.

mod max_likelihood;
mod pencil;

pub use max_likelihood::MaxLikelihood;
pub use pencil::MatrixPencil;

use super::array::{snapshot, steer, with_azimuths};
use super::map::{Lobe, LobeKind};
use super::{Detection, Geometry, GridHistory, Map, Position, Region};
use crate::order::sort_falling;
use crate::{Complex32, Complex64};

/// A detection belongs to a lobe within this many resolution cells of it. The strongest cell of a lobe
/// is within half a cell, and a peak of the residual is seldom within a whole one.
const LOBE_CELLS: f64 = 0.75;

/// What an estimator works on. The slices have one entry for each receive channel.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Evidence<'a> {
    /// The sent grid.
    pub sent: &'a [Complex32],
    /// The echo that a canceller left, before the filter.
    pub echoes: &'a [&'a [Complex32]],
    /// The same echo after the filter.
    pub filtered: &'a [&'a [Complex32]],
    /// The maps, which hold the points that were subtracted.
    pub maps: &'a [&'a Map],
    /// The regions that have a floor of their own.
    pub regions: &'a [Region],
    /// Scatterers that are still in the echo, whether or not they were detected.
    pub known: &'a [Position],
    /// Where the antennas are, if their channels are calibrated.
    pub geometry: Option<Geometry>,
    /// What earlier stages know about the grid.
    pub history: GridHistory<'a>,
}

impl Evidence<'_> {
    /// Gives `found` the azimuth and the power of the strongest plane wave in these `amplitudes`.
    fn aim(&self, found: &mut Detection, amplitudes: &[Complex64], noise_gain: f64) {
        let noise = found.floor * noise_gain * amplitudes.len() as f64;
        let array = (self.geometry.as_ref(), self.maps[0]);
        *found = with_azimuths(*found, (amplitudes, noise), None, array)[0];
    }

    /// Sorts `detections` and returns the lobe of each. With several channels, it fills in missing azimuths.
    fn associate(&self, detections: &mut [Detection]) -> Vec<Option<usize>> {
        sort_falling(detections, |own| own.power);
        let lobes = lobes_of(self.maps[0], detections);
        for (found, &lobe) in detections.iter_mut().zip(&lobes) {
            if self.maps.len() > 1 && found.azimuth_deg.is_none() && found.phase_step.is_none() {
                let (amplitudes, noise_gain) = snapshot(self.maps, found.position, lobe);
                self.aim(found, &amplitudes, noise_gain);
            }
        }
        lobes
    }

    /// Gives each detection the phase that the first channel's map has at its position.
    pub fn measure_phases(&self, detections: &mut [Detection]) {
        let Some(map) = self.maps.first() else { return };
        let lobes = lobes_of(map, detections);
        for (found, lobe) in detections.iter_mut().zip(lobes) {
            let amplitude = snapshot(&[map], found.position, lobe).0[0];
            found.phase_deg = Some(amplitude.arg().to_degrees() as f32);
        }
    }

    /// Moves `found` to the position of `lobe`.
    fn place_on(&self, lobe: &Lobe, found: &mut Detection) {
        found.position = lobe.position.wrapped(&self.maps[0].numerology);
        found.power = if self.maps.len() == 1 { lobe.power() } else { found.power };
    }
}

impl MaxLikelihood {
    /// Refines the `detections` of a whole chain. A point that was subtracted, or found in the static
    /// profile, has been fitted already. The other detections are fitted to the echo.
    ///
    /// # Panics
    /// If `evidence` has no map, or does not have an echo for each.
    pub fn estimate(&mut self, evidence: Evidence<'_>, detections: &mut [Detection]) {
        let (lobes, mut places) = (evidence.associate(detections), Vec::new());
        for (found, _) in detections.iter().zip(&lobes).filter(|(_, lobe)| lobe.is_none()) {
            places.extend((!places.contains(&found.position)).then_some(found.position));
        }
        let points =
            self.fit(evidence.sent, evidence.echoes, (&places, evidence.known), evidence.history);
        let before: Vec<Position> = detections.iter().map(|found| found.position).collect();
        for (found, lobe) in detections.iter_mut().zip(lobes) {
            let own = places.iter().position(|place| *place == found.position);
            let is_alone = before.iter().filter(|place| **place == found.position).count() == 1;
            if let Some(lobe) = lobe {
                evidence.place_on(&evidence.maps[0].lobes[lobe], found);
            } else if let Some(point) = own.and_then(|own| points[own].as_ref()) {
                found.position = point.position;
                if point.amplitudes.len() == 1 {
                    found.power = point.power();
                } else if is_alone {
                    evidence.aim(found, &point.amplitudes, point.seen_share.recip());
                }
            }
        }
        sort_falling(detections, |own| own.power);
    }
}

impl MatrixPencil {
    /// Refines the `detections` of a whole chain, each in the beam that points at it. A peak of the
    /// static profile is not in the filtered echo, so its position comes from the profile.
    ///
    /// # Panics
    /// If `evidence` has no map, or does not have a filtered echo for each.
    pub fn estimate(&mut self, evidence: Evidence<'_>, detections: &mut Vec<Detection>) {
        let (lobes, first) = (evidence.associate(detections), evidence.maps[0]);
        let places: Vec<Position> = detections.iter().map(|found| found.position).collect();
        let mut refined = Vec::with_capacity(detections.len());
        for (own, (&(mut found), lobe)) in detections.iter().zip(lobes).enumerate() {
            lobe.inspect(|&lobe| evidence.place_on(&first.lobes[lobe], &mut found));
            if lobe.is_some_and(|lobe| first.lobes[lobe].kind == LobeKind::StaticPeak) {
                refined.push(found);
                continue;
            }
            let step = found.beam_step(&evidence.geometry.unwrap_or_default(), &first.numerology);
            let beam = (evidence.filtered.len() > 1).then(|| steer(evidence.filtered, step));
            let subtracted = lobe.map(|lobe| {
                let each = (0..).zip(snapshot(evidence.maps, found.position, Some(lobe)).0);
                let sum: Complex64 =
                    each.map(|(i, own)| own * Complex64::cis(-step * f64::from(i))).sum();
                (first.lobes[lobe].position, sum / evidence.maps.len() as f64)
            });
            let grid = (
                beam.as_deref().unwrap_or(evidence.filtered[0]),
                first.aperture(),
                evidence.regions,
            );
            refined.extend(self.split(grid, (&places, own), found, subtracted));
        }
        sort_falling(&mut refined, |own| own.power);
        *detections = refined;
    }
}

/// For each detection, the index of the lobe of `map` that it lies on. The strongest detections choose
/// first. Detections share a lobe only if they have the same position and different azimuths.
fn lobes_of(map: &Map, detections: &[Detection]) -> Vec<Option<usize>> {
    let mut order: Vec<usize> = (0..detections.len()).collect();
    sort_falling(&mut order, |&i| detections[i].power);
    let (mut lobes, mut owners) =
        (vec![None; detections.len()], vec![None::<&Detection>; map.lobes.len()]);
    for i in order {
        let found = &detections[i];
        let cost = |(index, lobe): (usize, &Lobe)| {
            let [q, k] = map.apart(found.position, lobe.position).map(f64::abs);
            let is_beside = |own: &Detection| {
                own.position == found.position && own.azimuth_deg != found.azimuth_deg
            };
            let is_free = q.max(k) <= LOBE_CELLS && owners[index].is_none_or(is_beside);
            // A factor of ten in power counts as much as a cell.
            is_free
                .then(|| (q.hypot(k) + (found.power / lobe.power()).log10().abs().min(9.0), index))
        };
        let costs = map.lobes.iter().enumerate().filter_map(cost);
        lobes[i] = costs.min_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1);
        lobes[i].inspect(|&index| owners[index] = Some(found));
    }
    lobes
}

//! The search of a residual for more scatterers.

use super::lobes::is_static;
use super::profile::Profile;
use super::{Canceller, CancellerOptions, FILLER, SCATTERER};
use crate::Complex32;
use crate::dsp::{Buffer, floor_level, from_db, simd, vector};
use crate::sensing::detection::Origin;
use crate::sensing::fit::{Fit, Point};
use crate::sensing::{Detection, Map, Position};

/// Cells of the map from which its floor is measured.
const FLOOR_CELLS: usize = 1024;
const MOST_PEAKS: usize = 128;
/// A peak waits for a later round unless it is this far over the sidelobes of stronger ones.
const CLEARANCE: f64 = 10.0;
/// Where the points that fill out a mover's skirt go, in resolution cells from it.
const FILLER_CELLS: [f64; 6] = [-0.75, 0.75, -1.5, 1.5, -2.25, 2.25];
/// A peak closer than this to a point is that point's misfit, in resolution cells.
const TAKEN: f64 = 0.35;
/// A free point and a filler closer than this inflate each other, which makes a ghost.
const CROWDED: f64 = 0.7;

/// What one search found.
pub(super) struct Survey {
    /// The mean power of noise in an unwindowed map.
    pub(super) floor: f64,
    pub(super) profile: Profile,
    /// Strongest first.
    pub(super) peaks: Vec<Peak>,
}

pub(super) struct Peak {
    /// Its origin says whether it is from the map or the profile.
    pub(super) found: Detection,
    /// The place of the scatterer whose skirt it may be.
    pub(super) skirt_of: Option<Position>,
}

impl Survey {
    pub(super) fn has_static_skirt(&self) -> bool {
        self.static_skirts().any(|skirt| skirt.power > 12.0 * skirt.floor)
    }

    fn static_skirts(&self) -> impl Iterator<Item = &Detection> {
        self.peaks
            .iter()
            .filter(|peak| peak.skirt_of.is_some() && peak.found.origin == Origin::Profile)
            .map(|peak| &peak.found)
    }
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
    pub(super) fn survey(&mut self, sent: &[Complex32], residual: &[Complex32]) -> Survey {
        self.map = None;
        let (weights, lobes) = (&self.fit.weights, self.lobes());
        let least_floor = self.fit.least_noise / weights.total;
        if !weights.sees_doppler() {
            let mut channel = Buffer::zeros(weights.columns.len());
            for (x, y) in sent.chunks(channel.len()).zip(residual.chunks(channel.len())) {
                vector::add_conj_product(&mut channel, x, y);
            }
            vector::multiply_in_place(&mut channel, &weights.inverse_columns);
            let profile = self.profiler.measure(&channel, weights, 0.0, None);
            let floor = self.fit.noise / weights.total;
            let peaks = profile.peaks().into_iter().filter(|peak| peak.power > 10.0 * least_floor);
            let peaks = peaks.map(|peak| Detection { origin: Origin::Profile, ..peak }).collect();
            return self.classify(peaks, None, profile, floor);
        }

        let map = self.transform.matched(sent, residual, weights.total.recip() as f32);
        let before_statics = self.fit.numerology.symbols() / 2 * self.fit.numerology.subcarriers();
        let floor =
            f64::from(floor_level(&map.power[..before_statics.min(FLOOR_CELLS)])).max(least_floor);
        // Peaks that a high threshold leaves uncancelled still count in the residual's levels.
        let least_db = self.options.threshold_db.min(CancellerOptions::default().threshold_db);
        let movers = peaks_of(&map, floor, floor * from_db(least_db));
        let survey = self.with_statics(movers.clone(), &map, floor);

        // Unwindowed, a static point can settle on a sidelobe of the remainder. The profile cannot.
        let (fit, count) = (&self.fit, self.fit.points.len());
        let doubtful = |point: &&Point| {
            let own = detection(fit, point, floor);
            let is_skirt = |other: &Point| {
                lobes.is_skirt(&detection(fit, other, floor), &own, &survey.profile)
            };
            let buried = |skirt: &Detection| {
                own.power < CLEARANCE * lobes.sidelobe(skirt, &own)
                    && fit.distance(skirt.position, own.position) > 2.0
            };
            is_static(&own)
                && (fit.points.iter().any(is_skirt) || survey.static_skirts().any(buried))
        };
        let doubtful: Vec<Point> = fit.points.iter().filter(doubtful).copied().collect();
        self.fit.release(|point| doubtful.contains(point));
        let survey = if self.fit.points.len() == count {
            survey
        } else {
            self.with_statics(movers, &map, floor)
        };
        self.map = Some(map);
        survey
    }

    fn with_statics(&mut self, mut peaks: Vec<Detection>, map: &Map, floor: f64) -> Survey {
        let fit = &self.fit;
        let profile = self.profiler.measure(
            &fit.statics,
            &fit.weights,
            fit.energy_of(&fit.statics),
            Some(floor * fit.weights.total),
        );
        peaks.extend(
            profile.peaks().into_iter().map(|peak| Detection { origin: Origin::Profile, ..peak }),
        );
        self.classify(peaks, Some(map), profile, floor)
    }

    fn classify(
        &self,
        mut peaks: Vec<Detection>,
        map: Option<&Map>,
        profile: Profile,
        floor: f64,
    ) -> Survey {
        peaks.sort_by(|a, b| b.power.total_cmp(&a.power));
        peaks.truncate(MOST_PEAKS);
        let scatterers = self.fit.points.iter().filter(|point| point.tag == SCATTERER);
        let (sources, lobes): (Vec<Detection>, _) =
            (scatterers.map(|point| detection(&self.fit, point, floor)).collect(), self.lobes());
        let classified = |found: Detection| {
            let power_at = |q: f64| match map {
                Some(map) if found.origin == Origin::Map => {
                    map.power_around(Position::new(q, found.position.k.round())).into()
                }
                _ => profile.at(q),
            };
            let owns = |source: &&Detection| {
                lobes.is_skirt(source, &found, &profile)
                    || (found.origin == Origin::Profile
                        && lobes.is_window_edge(source, &found, self.advance))
                    || lobes.is_ringing(source, &found, power_at)
            };
            let owner = sources.iter().filter(owns).max_by(|a, b| a.power.total_cmp(&b.power));
            Peak { found, skirt_of: owner.map(|source| source.position) }
        };
        Survey { floor, peaks: peaks.into_iter().map(classified).collect(), profile }
    }

    /// Adds the peaks that are surely no sidelobes to the fit. Returns whether there were any.
    pub(super) fn add_points(&mut self, survey: &Survey) -> bool {
        let (lobes, threshold, count) =
            (self.lobes(), from_db(self.options.threshold_db), self.fit.points.len());
        let mut stronger: Vec<(&Detection, f64)> = Vec::new();
        for Peak { found, skirt_of } in
            survey.peaks.iter().filter(|peak| peak.found.power > threshold * peak.found.floor)
        {
            let static_skirt = skirt_of.is_some() && found.origin == Origin::Profile;
            if static_skirt {
                // It stays in the remainder, whose sidelobes then bias static points but not movers.
                stronger.push((found, 3.0 * CLEARANCE));
                continue;
            }
            let hides = |&(source, clearance): &(&Detection, f64)| {
                (clearance == CLEARANCE || found.origin == Origin::Profile)
                    && found.power < clearance * lobes.sidelobe(source, found)
            };
            if stronger.iter().any(hides) {
                continue;
            }
            stronger.push((found, CLEARANCE));
            match skirt_of {
                Some(owner) => self.fill_skirt(*owner, found.position),
                None => self.add(Point::new(found.position, SCATTERER)),
            }
        }
        self.fit.points.len() > count
    }

    /// Surrounds a mover with pinned points. It is pinned too, since they could stand in for it.
    fn fill_skirt(&mut self, owner: Position, peak: Position) {
        let numerology = self.fit.numerology;
        let filler =
            |q: f64, k: f64| Point { pinned: true, ..Point::new(Position::new(q, k), FILLER) };
        let same_speed =
            peak.offset_from(owner, &numerology).k.abs() < 0.5 || self.lobes().is_cut(owner, peak);
        let point =
            self.fit.points.iter_mut().find(|point| point.position.wrapped(&numerology) == owner);
        if let Some(point) = point {
            point.pinned = true;
            if same_speed {
                for cells in FILLER_CELLS {
                    self.add(filler(owner.q + cells * self.fit.weights.resolution[0], owner.k));
                }
            }
        }
        self.add(filler(peak.q, if same_speed { owner.k } else { peak.k }));
    }

    fn is_crowded(&self, filler: &Point) -> bool {
        let is_near = |other: &Point| self.fit.distance(other.position, filler.position) < CROWDED;
        filler.tag == FILLER && self.fit.points.iter().any(|other| !other.pinned && is_near(other))
    }

    /// Drops the fillers that a free point has moved up to. Returns whether there were any.
    pub(super) fn make_room(&mut self) -> bool {
        let crowded: Vec<Point> =
            self.fit.points.iter().filter(|point| self.is_crowded(point)).copied().collect();
        self.fit.release(|point| crowded.contains(point));
        !crowded.is_empty()
    }

    fn add(&mut self, point: Point) {
        let points = &self.fit.points;
        let room = points.iter().filter(|other| other.tag == point.tag).count()
            < self.options.max_scatterers;
        if room
            && !self.is_crowded(&point)
            && points.iter().all(|other| self.fit.distance(other.position, point.position) > TAKEN)
        {
            self.fit.points.push(point);
        }
    }
}

fn peaks_of(map: &Map, floor: f64, threshold: f64) -> Vec<Detection> {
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

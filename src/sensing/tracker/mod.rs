//! A group tracker: one track for each object, however many detections it gives.
//!
//! A person is a torso and limbs at one range, with range rates from zero to twice the torso's. Each track
//! takes its likeliest detection first, so that neighbours stay apart, and then every unassigned detection
//! within its extent. Its Kalman filter follows the power-weighted centre of these detections, and their
//! scatter gives the track's spread. With azimuths, a second filter follows x and y.

mod course;
mod plane;
mod target;
#[cfg(test)]
mod tests;

use target::Target;

use super::{Detection, Geometry, Position};
use crate::order::{sort_falling, sort_rising};
use crate::waveform::Numerology;

/// A bound on the time of the association, which compares every track with every detection.
const MAX_TRACKS: usize = 256;
/// The least Doppler shift, in cells, at which an object is resolved from a static one.
pub(crate) const MOVING_CELLS: f64 = 0.5;
/// A prediction uses `Track::slip` only if that changes the range by at least this many cells.
const MIN_SLIP_CELLS: f64 = 0.02;

/// Settings of the [`Tracker`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct TrackerOptions {
    /// The number of updates with a detection that confirm a track. Before that, two misses in a row end it.
    pub confirm: usize,
    /// Updates that a confirmed track survives without a detection.
    pub coast: usize,
    /// The acceleration to expect, in m/s².
    pub acceleration_mps2: f64,
    /// An object that stops is held, and counts as moving, for this many seconds.
    pub hold_s: f64,
    /// Report only the tracks that are [`moving`](Track::moving).
    pub movers_only: bool,
}

impl Default for TrackerOptions {
    fn default() -> Self {
        Self { confirm: 3, coast: 16, acceleration_mps2: 5.0, hold_s: 10.0, movers_only: false }
    }
}

/// A confirmed object.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Track {
    /// The track's number. Numbers start at 1, and are never reused.
    pub id: u64,
    /// The time that the range and the velocity are for.
    pub time_s: f64,
    /// The range in metres.
    pub range_m: f64,
    /// The range rate in metres per second. Positive is receding.
    pub velocity_mps: f64,
    /// The rate of change of `velocity_mps`.
    pub acceleration_mps2: f64,
    /// The power-weighted standard deviation of its detections' ranges about its centre.
    pub range_spread_m: f64,
    /// The power-weighted standard deviation of its detections' range rates.
    pub velocity_spread_mps: f64,
    /// Whether it moves, or has stopped only recently. It is false for a wall, a fan or a tree.
    pub moving: bool,
    /// Updates since it was last detected. Above 0, it is coasting.
    pub misses: usize,
    /// Its x and y in metres, if its detections have azimuths. See [`Geometry`].
    pub place_m: Option<[f64; 2]>,
    /// Its velocity along x and y in metres per second, if its detections have azimuths.
    pub velocity_xy_mps: Option<[f64; 2]>,
    /// The strongest of its last detections.
    pub detection: Detection,
    /// How much faster its detections move in range than its velocity says, in cells a second.
    slip: f64,
}

impl Track {
    /// A track that is where its last `detection` was, for a tracker of your own.
    pub fn new(id: u64, numerology: &Numerology, time_s: f64, detection: Detection) -> Self {
        let (position, moving) = (detection.position, detection.position.k.abs() >= MOVING_CELLS);
        let (range_m, velocity_mps) =
            (position.range_m(numerology), position.velocity_mps(numerology));
        Self { id, time_s, range_m, velocity_mps, moving, detection, ..Self::default() }
    }

    /// Where it will be at `time_s`.
    pub(crate) fn position_at(&self, numerology: &Numerology, time_s: f64) -> Position {
        let range_m = self.range_m + self.velocity_mps * (time_s - self.time_s);
        Position::from_units(numerology, range_m, self.velocity_mps).wrapped(numerology)
    }

    /// Where to look for it at `time_s`, even if its range does not follow its velocity.
    pub(crate) fn expected_at(&self, numerology: &Numerology, time_s: f64) -> Position {
        let (kinematic, elapsed) = (self.position_at(numerology, time_s), time_s - self.time_s);
        if (self.slip * elapsed).abs() < MIN_SLIP_CELLS {
            return kinematic;
        }
        let rate = self.velocity_mps / numerology.range_cell_m() + self.slip;
        Position::new(self.detection.position.q + rate * elapsed, kinematic.k).wrapped(numerology)
    }
}

/// The tracker.
#[derive(Debug, Clone)]
pub struct Tracker {
    options: TrackerOptions,
    geometry: Geometry,
    targets: Vec<Target>,
    time_s: f64,
    ids: u64,
}

impl Tracker {
    /// A tracker with no tracks.
    pub fn new(options: TrackerOptions) -> Self {
        Self { options, geometry: Geometry::default(), targets: Vec::new(), time_s: 0.0, ids: 0 }
    }

    /// Says where the antennas are, for detections that have azimuths.
    pub fn set_geometry(&mut self, geometry: Geometry) {
        self.geometry = geometry;
    }

    /// Takes one map's detections, and returns the confirmed tracks. Each detection that belongs to
    /// one of these tracks is given the track's id.
    pub fn update(
        &mut self,
        numerology: &Numerology,
        time_s: f64,
        detections: &mut [Detection],
    ) -> Vec<Track> {
        let (elapsed, options) =
            (time_s - std::mem::replace(&mut self.time_s, time_s), self.options);
        self.targets.iter_mut().for_each(|target| target.predict(numerology, elapsed, &options));
        let groups = self.associate(numerology, detections);
        detections.iter_mut().for_each(|own| own.track = None);
        for (target, group) in self.targets.iter_mut().zip(groups).filter(|own| !own.1.is_empty()) {
            let members: Vec<&Detection> = group.iter().map(|&index| &detections[index]).collect();
            target.correct(numerology, &self.geometry, elapsed, &members);
            if target.id.is_none() && target.hits >= options.confirm {
                self.ids += 1;
                target.id = Some(self.ids);
            }
            target.detection.track =
                target.id.filter(|_| target.is_moving() || !options.movers_only);
            group.iter().for_each(|&index| detections[index].track = target.detection.track);
        }
        self.targets.retain(|target| match target.id {
            Some(_) => target.misses <= options.coast || target.is_held(),
            None => target.misses <= 1,
        });
        self.merge_restless(numerology, detections);
        self.merge_limbs(numerology, detections);
        let reported = self.targets.iter().filter(|own| own.is_moving() || !options.movers_only);
        let mut tracks: Vec<Track> =
            reported.filter_map(|target| target.track(numerology, time_s)).collect();
        sort_rising(&mut tracks, |track| track.id as f64);
        tracks
    }

    /// The indices of each target's detections. Detections that no target takes start new targets.
    fn associate(&mut self, numerology: &Numerology, detections: &[Detection]) -> Vec<Vec<usize>> {
        let mut pairs = Vec::new();
        for (slot, target) in self.targets.iter().enumerate() {
            let cost = |(index, own)| {
                Some((target.id.is_none(), target.cost(numerology, own)?, slot, index))
            };
            pairs.extend(detections.iter().enumerate().filter_map(cost));
        }
        // Confirmed tracks choose first, so that a false alarm cannot take a target over.
        sort_rising(&mut pairs, |own| own.1);
        sort_rising(&mut pairs, |own| own.0.into());
        let (mut groups, mut is_free) =
            (vec![Vec::new(); self.targets.len()], vec![true; detections.len()]);
        let has_part = |target: &Target, group: &[usize], index: usize| {
            let is_part = |&first: &usize| {
                target.has_part(numerology, &detections[first], &detections[index])
            };
            group.first().is_some_and(is_part)
        };
        for (.., slot, index) in pairs {
            let group = &mut groups[slot];
            if is_free[index] && (group.is_empty() || has_part(&self.targets[slot], group, index)) {
                group.push(index);
                is_free[index] = false;
            }
        }
        let mut left: Vec<usize> = (0..detections.len()).filter(|&index| is_free[index]).collect();
        sort_falling(&mut left, |&index| detections[index].power);
        for index in left {
            let mut owners = self.targets.iter().zip(&groups);
            if let Some(slot) = owners.position(|(target, group)| has_part(target, group, index)) {
                groups[slot].push(index);
                continue;
            }
            let new = Target::new(numerology, &self.geometry, &detections[index]);
            if self.targets.len() < MAX_TRACKS {
                self.targets.push(new);
                groups.push(vec![index]);
            } else if let Some(slot) = self.slot_under(&new) {
                (self.targets[slot], groups[slot]) = (new, vec![index]);
            }
        }
        groups
    }

    /// The slot of the lowest-ranked target, if `new` outranks it. Movers rank first, and then power decides.
    fn slot_under(&self, new: &Target) -> Option<usize> {
        let rank = |own: &Target| (own.is_moving(), own.detection.power.to_bits());
        let least = (0..self.targets.len()).min_by_key(|&slot| rank(&self.targets[slot]));
        least.filter(|&slot| rank(&self.targets[slot]) < rank(new))
    }

    /// Merges tracks at one range that have Doppler shifts but do not move. A fan's blades approach
    /// and recede, and so start two such tracks.
    fn merge_restless(&mut self, numerology: &Numerology, detections: &mut [Detection]) {
        for later in (1..self.targets.len()).rev() {
            if let [others @ .., own] = &mut self.targets[..=later] {
                others.iter_mut().for_each(|other| other.compare(numerology, own));
            }
            let own = &self.targets[later];
            let is_same =
                |other: &Target| other.is_restless() && other.is_one_with(numerology, own);
            let earlier = || self.targets[..later].iter().position(is_same);
            if let Some(earlier) = own.is_restless().then(earlier).flatten() {
                let gone = self.targets.remove(later);
                self.targets[earlier].absorb(numerology, &gone);
                rename(detections, gone.id, self.targets[earlier].id);
            }
        }
    }

    /// Ends each track that follows the limbs of another, and gives its detections to that other track.
    fn merge_limbs(&mut self, numerology: &Numerology, detections: &mut [Detection]) {
        for slot in (0..self.targets.len()).rev() {
            let own = &self.targets[slot];
            let body = self.targets.iter().find(|other| own.accompanies(numerology, other));
            let (body, own) = (body.map(|other| other.id), &mut self.targets[slot]);
            own.accompanied = body.map_or(0, |_| own.accompanied + 1);
            if own.accompanied >= self.options.confirm {
                rename(detections, self.targets.remove(slot).id, body.flatten());
            }
        }
    }
}

fn rename(detections: &mut [Detection], from: Option<u64>, to: Option<u64>) {
    let named = detections.iter_mut().filter(|own| own.track.is_some() && own.track == from);
    named.for_each(|own| own.track = to);
}

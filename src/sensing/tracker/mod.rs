//! A multi-target tracker: one Kalman filter in range and range rate for each target, and
//! assignment to the nearest detections first. With azimuths, a second filter follows x and y.

mod plane;
#[cfg(test)]
mod tests;

use nalgebra::{Matrix2, Vector2};
use plane::{Plane, azimuth_cell_deg};

use super::{Detection, Geometry, Position};
use crate::dsp::from_db;
use crate::order::sort_rising;
use crate::waveform::Numerology;

const MAX_TRACKS: usize = 256;
/// The gate, as a squared distance in deviations. It holds all but 3 in 10⁴ true detections.
const GATE: f64 = 16.0;
/// In cells: the error of a measurement at any SNR, and the error that the gate adds to it.
const MEASUREMENT_FLOOR: f64 = 0.03;
const GATE_FLOOR: f64 = 0.25;
/// Process noise, in cells per update. It keeps a long track from ignoring its measurements.
const DRIFT: f64 = 0.003;
/// The slip is the range rate that the Doppler shift does not explain. It is averaged over this
/// many updates, and counts once it amounts to this many cells.
const SLIP_UPDATES: usize = 64;
const MIN_SLIP_CELLS: f64 = 0.02;
/// A target's usual power is a mean over this many updates. With Rayleigh fading it errs by 2 dB.
const POWER_UPDATES: usize = 8;
/// A foot goes from rest to twice the body's speed, so a limb differs from its body by up to that
/// speed. This is the most that counts, which is a jogger's.
const MAX_LIMB_MPS: f64 = 3.0;
/// A limb's echo is at least this far under its body's, since it has under a quarter of the area.
const MIN_LIMB_DB: f64 = 6.0;
/// A limb is within a stride of its body, and the error of its own range is under a cell.
const STRIDE_M: f64 = 1.0;

/// Settings of the [`Tracker`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct TrackerOptions {
    /// Detections that confirm a track. Until then, two misses in a row end it.
    pub confirm: usize,
    /// Updates that a confirmed track survives without a detection.
    pub coast: usize,
    /// The acceleration to expect, in m/s².
    pub acceleration_mps2: f64,
}

impl Default for TrackerOptions {
    fn default() -> Self {
        Self { confirm: 3, coast: 16, acceleration_mps2: 5.0 }
    }
}

/// A confirmed target.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Track {
    /// Counted from 1, and never used again.
    pub id: u64,
    /// The time that the range and the velocity are for.
    pub time_s: f64,
    /// The range in metres.
    pub range_m: f64,
    /// The range rate in metres per second. Positive is receding.
    pub velocity_mps: f64,
    /// Updates since it was last detected. Above 0, it is coasting.
    pub misses: usize,
    /// Its x and y in metres, if its detections have azimuths. See [`Geometry`].
    pub place_m: Option<[f64; 2]>,
    /// Its velocity along x and y in metres per second, likewise.
    pub velocity_xy_mps: Option<[f64; 2]>,
    /// Its last detection.
    pub detection: Detection,
    /// How much faster its detections move in range than its velocity says, in cells a second.
    slip: f64,
}

impl Track {
    /// A track that is where its last `detection` was, for a tracker of your own.
    pub fn new(id: u64, numerology: &Numerology, time_s: f64, detection: Detection) -> Self {
        Self {
            id,
            time_s,
            range_m: detection.position.range_m(numerology),
            velocity_mps: detection.position.velocity_mps(numerology),
            misses: 0,
            place_m: None,
            velocity_xy_mps: None,
            detection,
            slip: 0.0,
        }
    }

    /// Where it will be at `time_s`.
    pub fn position_at(&self, numerology: &Numerology, time_s: f64) -> Position {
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

/// The state is in cells: (q, k).
#[derive(Debug, Clone)]
struct Target {
    id: Option<u64>,
    state: Vector2<f64>,
    covariance: Matrix2<f64>,
    plane: Option<Plane>,
    hits: usize,
    misses: usize,
    detection: Detection,
    usual_power_db: f64,
    slip: f64,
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

    /// Takes one map's detections, marks those of confirmed tracks, and returns these tracks.
    /// A weak echo that moves as a limb of a stronger one starts no track, and gets that one's id.
    pub fn update(
        &mut self,
        numerology: &Numerology,
        time_s: f64,
        detections: &mut [Detection],
    ) -> Vec<Track> {
        let elapsed = time_s - std::mem::replace(&mut self.time_s, time_s);
        let mut pairs = Vec::new();
        for (slot, target) in self.targets.iter_mut().enumerate() {
            target.predict(numerology, elapsed, self.options.acceleration_mps2);
            for (index, detection) in detections.iter().enumerate() {
                pairs.extend(
                    target
                        .distance(numerology, detection)
                        .map(|cost| (target.id.is_none(), cost, slot, index)),
                );
            }
        }
        // Confirmed tracks choose first, so that a false alarm cannot take a target over.
        sort_rising(&mut pairs, |own| own.1);
        sort_rising(&mut pairs, |own| own.0.into());
        let mut owners = vec![None; detections.len()];
        for (.., slot, index) in pairs {
            if owners[index].is_none() && self.targets[slot].misses > 0 {
                self.targets[slot].correct(numerology, &self.geometry, elapsed, &detections[index]);
                owners[index] = Some(slot);
            }
        }
        for (detection, owner) in detections.iter_mut().zip(owners) {
            let mut bodies = self.targets.iter().filter(|_| owner.is_none());
            if let Some(body) = bodies.find(|own| own.has_limb(numerology, detection)) {
                detection.track = body.id;
                continue;
            }
            let slot = owner.unwrap_or(self.targets.len());
            if owner.is_none() && slot < MAX_TRACKS {
                self.targets.push(Target::new(numerology, &self.geometry, detection));
            }
            let Some(target) = self.targets.get_mut(slot) else { continue };
            if target.id.is_none() && target.hits >= self.options.confirm {
                self.ids += 1;
                target.id = Some(self.ids);
            }
            detection.track = target.id;
            target.detection = *detection;
        }
        self.targets.retain(|target| {
            target.misses <= if target.id.is_some() { self.options.coast } else { 1 }
        });
        let mut tracks: Vec<Track> =
            self.targets.iter().filter_map(|target| target.track(numerology, time_s)).collect();
        sort_rising(&mut tracks, |track| track.id as f64);
        tracks
    }
}

/// About twice the Cramér-Rao bound, on both axes.
fn measurement_variance(detection: &Detection) -> f64 {
    0.3 / from_db(detection.snr_db()).max(1.0) + MEASUREMENT_FLOOR.powi(2)
}

impl Target {
    fn new(numerology: &Numerology, geometry: &Geometry, detection: &Detection) -> Self {
        Self {
            plane: Plane::new(numerology, geometry, detection),
            id: None,
            state: Vector2::new(detection.position.q, detection.position.k),
            covariance: Matrix2::identity() * measurement_variance(detection),
            hits: 1,
            misses: 0,
            detection: *detection,
            usual_power_db: detection.power_db(),
            slip: 0.0,
        }
    }

    fn position(&self) -> Position {
        Position::new(self.state[0], self.state[1])
    }

    fn predict(&mut self, numerology: &Numerology, elapsed: f64, acceleration: f64) {
        let travel = elapsed * numerology.velocity_cell_mps() / numerology.range_cell_m();
        let motion = Matrix2::new(1.0, travel, 0.0, 1.0);
        let push = Vector2::new(travel / 2.0, 1.0) * acceleration * elapsed
            / numerology.velocity_cell_mps();
        // The range is not trusted to follow the velocity: it does not in the paper's model, or
        // when the Doppler is aliased.
        let slack = Matrix2::new((travel * self.state[1]).powi(2), 0.0, 0.0, 0.0);
        self.state = motion * self.state;
        self.covariance = motion * self.covariance * motion.transpose()
            + push * push.transpose()
            + slack
            + Matrix2::identity() * DRIFT.powi(2);
        self.plane.iter_mut().for_each(|plane| plane.predict(elapsed, acceleration));
        self.misses += 1;
    }

    /// Whether `detection` is where a swinging limb of this target would be.
    fn has_limb(&self, numerology: &Numerology, detection: &Detection) -> bool {
        let offset = detection.position.offset_from(self.position(), numerology);
        let cell_mps = numerology.velocity_cell_mps();
        let swing_mps = self.position().velocity_mps(numerology).abs().min(MAX_LIMB_MPS);
        let is_beside =
            |(own, other): (f64, f64)| (own - other).abs() < azimuth_cell_deg(detection);
        // A target that is not resolved from rest may be a wall, and has no limbs.
        self.state[1].abs() >= 1.0
            && offset.q.abs() < 1.0 + STRIDE_M / numerology.range_cell_m()
            && offset.k.abs() * cell_mps < swing_mps + cell_mps.min(MAX_LIMB_MPS)
            && detection.power_db() < self.detection.power_db() - MIN_LIMB_DB
            && self.detection.azimuth_deg.zip(detection.azimuth_deg).is_none_or(is_beside)
    }

    fn innovation(&self, numerology: &Numerology, detection: &Detection) -> Vector2<f64> {
        let offset = detection.position.offset_from(self.position(), numerology);
        Vector2::new(offset.q, offset.k)
    }

    /// The cost of taking `detection`, if it is inside the gate.
    fn distance(&self, numerology: &Numerology, detection: &Detection) -> Option<f64> {
        let innovation = self.innovation(numerology, detection);
        // Most pairs are far apart, and need no inverse.
        if innovation.norm_squared() > GATE * (self.covariance.trace() + 1.0) {
            return None;
        }
        let spread = self.covariance
            + Matrix2::identity() * (measurement_variance(detection) + GATE_FLOOR.powi(2));
        let distance = innovation.dot(&(spread.try_inverse()? * innovation))
            + self.plane.as_ref().map_or(0.0, |plane| plane.distance(detection));
        // Of two targets in one place, each keeps the echo that is about as strong as usual.
        let unlike = ((detection.power_db() - self.usual_power_db) / 10.0).powi(2);
        (distance < GATE).then(|| distance + unlike + spread.determinant().ln())
    }

    fn correct(
        &mut self,
        numerology: &Numerology,
        geometry: &Geometry,
        elapsed: f64,
        detection: &Detection,
    ) {
        if self.misses == 1 && elapsed > 0.0 {
            let moved = detection.position.offset_from(self.detection.position, numerology).q;
            let rate = self.position().velocity_mps(numerology) / numerology.range_cell_m();
            self.slip += (moved / elapsed - rate - self.slip) / self.hits.min(SLIP_UPDATES) as f64;
        }
        // Glint: what is left of an echo in a fade errs in inverse proportion to its amplitude.
        let fade_db = self.usual_power_db - detection.power_db();
        let glint = MEASUREMENT_FLOOR.powi(2) * (from_db(fade_db) - 1.0).max(0.0);
        let variance = measurement_variance(detection) + glint;
        self.usual_power_db -= fade_db / (self.hits + 1).min(POWER_UPDATES) as f64;
        let spread = self.covariance + Matrix2::identity() * variance;
        let gain = self.covariance * spread.try_inverse().unwrap_or_default();
        self.state += gain * self.innovation(numerology, detection);
        self.covariance -= gain * self.covariance;
        // An aliased Doppler shift slips by the whole velocity axis.
        let axis = numerology.symbols() as f64 * numerology.velocity_cell_mps()
            / numerology.range_cell_m();
        let follows_rate = self.slip.abs() < axis / 2.0;
        self.plane
            .iter_mut()
            .for_each(|own| own.correct(numerology, geometry, (detection, variance), follows_rate));
        (self.hits, self.misses) = (self.hits + 1, 0);
    }

    fn track(&self, numerology: &Numerology, time_s: f64) -> Option<Track> {
        let position = self.position().wrapped(numerology);
        Some(Track {
            id: self.id?,
            time_s,
            range_m: position.range_m(numerology),
            velocity_mps: position.velocity_mps(numerology),
            misses: self.misses,
            place_m: self.plane.as_ref().map(Plane::place),
            velocity_xy_mps: self.plane.as_ref().map(Plane::velocity),
            detection: self.detection,
            slip: self.slip,
        })
    }
}

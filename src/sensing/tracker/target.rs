//! One object: a Kalman filter of its centre with Singer's model of acceleration, and its spread.

use nalgebra::{Matrix2, Matrix3, Vector2, Vector3};

use super::course::Course;
use super::plane::{Plane, azimuth_cell_deg};
use super::{MOVING_CELLS, Track, TrackerOptions};
use crate::dsp::{from_db, to_db};
use crate::sensing::{Detection, Geometry, Position};
use crate::waveform::Numerology;

/// The gate, as a squared Mahalanobis distance. It holds all but 3 in 10⁴ true detections.
pub(super) const GATE: f64 = 16.0;
/// In cells: the least rms error of a measurement at any SNR, and the extra error that the gate allows.
pub(super) const MEASUREMENT_FLOOR: f64 = 0.03;
/// The gate adds the largest error of a half-cell test point.
pub(super) const GATE_FLOOR: f64 = 0.25;
/// Process noise, in cells per update. It keeps a long track from ignoring its measurements.
const DRIFT: f64 = 0.003;
/// The acceleration's time constant, which is about as long as a person takes to stop and turn.
const MANOEUVRE_S: f64 = 1.0;
/// The number of updates that average the slip: the range rate that the Doppler shift does not explain.
const SLIP_UPDATES: usize = 64;
/// The number of updates that average the power and the spread. Rayleigh fading leaves a 2 dB power error.
const USUAL_UPDATES: usize = 8;
/// The variance of an object's centre relative to that of its parts, of which there are about four.
const CENTRE_SHARE: f64 = 0.25;
/// The most by which a limb's speed differs from its body's, which is a jogger's speed: a foot goes
/// from rest to twice the body's speed. An object that is faster than this may be a vehicle.
const MAX_LIMB_MPS: f64 = 3.0;
/// The extent of a person, which is one stride, and that of a car.
const STRIDE_M: f64 = 1.0;
const VEHICLE_M: f64 = 5.0;
/// Below this speed a person takes no steps, and counts as stopped.
const STOPPED_MPS: f64 = 0.25;

/// A detection's variance in cells squared on both axes: about twice the Cramér-Rao bound, plus a floor.
pub(super) fn measurement_variance(detection: &Detection) -> f64 {
    0.3 / (detection.power / detection.floor).max(1.0) + MEASUREMENT_FLOOR.powi(2)
}

#[derive(Debug, Clone, Default)]
pub(super) struct Target {
    pub(super) id: Option<u64>,
    /// q, k and the change of k in a second.
    state: Vector3<f64>,
    covariance: Matrix3<f64>,
    /// The variances of its parts in q and in k.
    spread: Vector2<f64>,
    plane: Option<Plane>,
    course: Course,
    pub(super) hits: usize,
    pub(super) misses: usize,
    /// How long it has been at rest after moving.
    rested_s: f64,
    /// The strongest of its last detections, and their centre.
    pub(super) detection: Detection,
    centre: Position,
    usual_power_db: f64,
    slip: f64,
    /// The number of updates in which it moved. `accompanied` counts the consecutive updates in
    /// which it followed, like a limb, a target that has moved for longer.
    moved: usize,
    pub(super) accompanied: usize,
}

impl Target {
    /// A new target, whose state the first call of [`correct`](Self::correct) initialises.
    pub(super) fn new(grid: &Numerology, geometry: &Geometry, detection: &Detection) -> Self {
        let (Position { q, k }, mut course) = (detection.position, Course::default());
        course.add(detection.position, f64::INFINITY, STOPPED_MPS / grid.velocity_cell_mps());
        Self {
            state: Vector3::new(q, k, 0.0),
            plane: Plane::new(grid, geometry, detection),
            course,
            detection: *detection,
            centre: detection.position,
            usual_power_db: detection.power_db(),
            ..Self::default()
        }
    }

    fn position(&self) -> Position {
        Position::new(self.state[0], self.state[1])
    }

    pub(super) fn is_moving(&self) -> bool {
        self.course.is_moving()
    }

    /// Whether it has stopped, and is kept without detections.
    pub(super) fn is_held(&self) -> bool {
        self.rested_s > 0.0
    }

    /// Whether it is known to stay at one range although its parts move, as a fan does.
    pub(super) fn is_restless(&self) -> bool {
        let swing = self.state[1].abs().max(self.spread[1].sqrt());
        self.id.is_some() && !self.is_moving() && swing >= MOVING_CELLS
    }

    /// Whether it is static like a wall, which has no limbs and does not start to move.
    fn is_fixed(&self) -> bool {
        !self.is_moving() && self.state[1].abs() < MOVING_CELLS
    }

    pub(super) fn predict(&mut self, grid: &Numerology, elapsed: f64, options: &TrackerOptions) {
        self.misses += 1;
        if self.is_held() {
            self.rested_s += elapsed;
            if self.rested_s > options.hold_s {
                (self.rested_s, self.course) = (0.0, Course::default());
            } else if self.misses > 1 {
                (self.state[1], self.state[2]) = (0.0, 0.0);
                return;
            }
        }
        let expected = options.acceleration_mps2 / grid.velocity_cell_mps();
        if self.hits == 1 && self.misses == 1 {
            self.covariance[(2, 2)] = expected * expected;
        }
        if self.misses == 2 {
            // A Wiener gain shrinks a coasting target's acceleration, so that noise is not extrapolated.
            let square = self.state[2].powi(2);
            self.state[2] *= square / (square + self.covariance[(2, 2)]).max(f64::MIN_POSITIVE);
        }
        let travel = elapsed * grid.velocity_cell_mps() / grid.range_cell_m();
        let kept = (-elapsed.abs() / MANOEUVRE_S).exp();
        let lasting = MANOEUVRE_S * (1.0 - kept);
        let motion =
            Matrix3::new(1.0, travel, travel * lasting / 2.0, 0.0, 1.0, lasting, 0.0, 0.0, kept);
        let jerk = Vector3::new(travel * elapsed / 2.0, elapsed, 1.0)
            * expected
            * (1.0 - kept * kept).sqrt();
        // The range is not trusted to follow the velocity: it does not in the paper's model, for a
        // fan, or when the Doppler shift is aliased.
        let slack = (travel * self.state[1]).powi(2);
        let drift = Vector3::new(slack + DRIFT * DRIFT, DRIFT * DRIFT, 0.0);
        let before = self.state[0];
        self.state = motion * self.state;
        self.covariance = motion * self.covariance * motion.transpose()
            + jerk * jerk.transpose()
            + Matrix3::from_diagonal(&drift);
        self.course.advance(self.state[0] - before);
        self.plane.iter_mut().for_each(|plane| plane.predict(elapsed, options.acceleration_mps2));
    }

    /// How far its parts can lie from each other, in range cells. This includes half a cell for the
    /// range error of a part that overlaps another.
    fn reach(&self, grid: &Numerology) -> f64 {
        let is_fast = self.position().velocity_mps(grid).abs() > MAX_LIMB_MPS;
        0.5 + if is_fast { VEHICLE_M } else { STRIDE_M } / grid.range_cell_m()
    }

    fn is_beside(&self, detection: &Detection) -> bool {
        let azimuths = self.detection.azimuth_deg.zip(detection.azimuth_deg);
        azimuths.is_none_or(|(own, other)| (own - other).abs() < azimuth_cell_deg(detection))
    }

    /// Whether `detection` can be a further part of this target, given its `first` detection in this update.
    pub(super) fn has_part(
        &self,
        grid: &Numerology,
        first: &Detection,
        detection: &Detection,
    ) -> bool {
        let offset = detection.position.offset_from(first.position, grid);
        let most = MAX_LIMB_MPS / grid.velocity_cell_mps();
        let speeds = [self.state[1], first.position.k, detection.position.k].map(f64::abs);
        // A limb never moves in the opposite direction to its body.
        let is_along =
            detection.position.k * self.state[1] > 0.0 || speeds[2] < 1.0 || speeds[0] < 1.0;
        let limbs = speeds.into_iter().fold(0.0, f64::max).min(most) * f64::from(is_along);
        let swing =
            if self.is_fixed() || self.is_restless() { 4.0 * self.spread[1].sqrt() } else { 0.0 };
        let swing = if self.is_fixed() { swing } else { swing.max(limbs) };
        // A much stronger static echo is a wall that the target passes.
        let is_wall = speeds[2] < MOVING_CELLS && detection.power_db() > self.usual_power_db + 6.0;
        offset.q.abs() < self.reach(grid)
            && offset.k.abs() < swing + most.min(1.0)
            && self.is_beside(detection)
            && !is_wall
    }

    /// Marks both targets as opposed if they appeared within a stride, with opposite Doppler shifts.
    pub(super) fn compare(&mut self, grid: &Numerology, other: &mut Self) {
        let is_new = |own: &Self| (2..=3).contains(&own.hits) && own.state[1].abs() >= MOVING_CELLS;
        let reach = STRIDE_M / grid.range_cell_m() + 3.0 * MEASUREMENT_FLOOR;
        let are_opposed = is_new(self) && is_new(other) && self.state[1] * other.state[1] < 0.0;
        if are_opposed
            && (self.course.mean_range() - other.course.mean_range()).abs() < reach
            && self.is_one_with(grid, other)
        {
            (self.course.is_opposed, other.course.is_opposed) = (true, true);
        }
    }

    /// Whether it and `other` are near enough to be parts of one restless object.
    pub(super) fn is_one_with(&self, grid: &Numerology, other: &Self) -> bool {
        let offset = other.centre.offset_from(self.centre, grid);
        offset.q.abs() < self.reach(grid)
            && offset.k.abs() * grid.velocity_cell_mps() < 2.0 * MAX_LIMB_MPS
            && self.is_beside(&other.detection)
    }

    /// Whether it moves with `other` as a limb would, and `other` has been moving for longer.
    pub(super) fn accompanies(&self, grid: &Numerology, other: &Self) -> bool {
        if other.moved <= self.moved || !other.is_moving() || self.is_held() {
            return false;
        }
        let offset = other.position().offset_from(self.position(), grid);
        let [own, others] = [self.state[1], other.state[1]];
        offset.q.abs() < STRIDE_M / grid.range_cell_m() + GATE_FLOOR
            && offset.k.abs() < others.abs().min(MAX_LIMB_MPS / grid.velocity_cell_mps())
            && own * others.signum() >= MOVING_CELLS
            && self.is_beside(&other.detection)
    }

    pub(super) fn absorb(&mut self, grid: &Numerology, other: &Self) {
        let half = other.position().offset_from(self.position(), grid).k / 2.0;
        (self.state[1], self.state[2]) = (self.state[1] + half, 0.0);
        self.spread[1] = self.spread[1].max(other.spread[1]) + half * half;
    }

    fn innovation(&self, grid: &Numerology, position: Position) -> Vector2<f64> {
        let offset = position.offset_from(self.position(), grid);
        Vector2::new(offset.q, offset.k)
    }

    /// The covariance of q and k, plus `more` variance on each.
    fn uncertainty(&self, more: Vector2<f64>) -> Matrix2<f64> {
        self.covariance.fixed_view::<2, 2>(0, 0) + Matrix2::from_diagonal(&more)
    }

    /// The cost of taking `detection`, if it is inside the gate.
    pub(super) fn cost(&self, grid: &Numerology, detection: &Detection) -> Option<f64> {
        let innovation = self.innovation(grid, detection.position);
        let spread = self.uncertainty(
            self.spread.add_scalar(measurement_variance(detection) + GATE_FLOOR.powi(2)),
        );
        let sets_off = || innovation[1].abs() > 1.0 + 3.0 * self.spread[1].sqrt();
        // Most pairs are far apart, and need no inverse.
        if innovation.norm_squared() > GATE * spread.trace()
            || (self.hits > 1 && self.is_fixed() && sets_off())
        {
            return None;
        }
        let distance = innovation.dot(&(spread.try_inverse()? * innovation))
            + self.plane.as_ref().map_or(0.0, |plane| plane.distance(detection));
        // Of two targets at one position, each keeps the echo that is closer to its usual power.
        let unlike = ((detection.power_db() - self.usual_power_db) / 10.0).powi(2);
        (distance < GATE).then(|| distance + unlike + spread.determinant().ln())
    }

    /// The Kalman update with the target's detections, `parts`, of which there must be at least one.
    pub(super) fn correct(
        &mut self,
        grid: &Numerology,
        geometry: &Geometry,
        elapsed: f64,
        parts: &[&Detection],
    ) {
        let power: f64 = parts.iter().map(|own| own.power.max(f64::MIN_POSITIVE)).sum();
        let weighted = parts.iter().map(|own| {
            (self.innovation(grid, own.position), own.power.max(f64::MIN_POSITIVE) / power)
        });
        let innovation: Vector2<f64> = weighted.clone().map(|(own, share)| own * share).sum();
        let scatter: Vector2<f64> =
            weighted.map(|(own, share)| (own - innovation).map(|x| x * x) * share).sum();
        let centre = Position::new(self.state[0] + innovation[0], self.state[1] + innovation[1]);
        self.detection =
            **parts.iter().max_by(|a, b| a.power.total_cmp(&b.power)).unwrap_or(&parts[0]);
        if self.misses == 1 && elapsed > 0.0 {
            let rate = self.position().velocity_mps(grid) / grid.range_cell_m();
            self.slip += ((centre.q - self.centre.q) / elapsed - rate - self.slip)
                / self.hits.min(SLIP_UPDATES) as f64;
        }
        (self.hits, self.misses, self.centre) = (self.hits + 1, 0, centre);
        let (share, fade_db) =
            (1.0 / self.hits.min(USUAL_UPDATES) as f64, self.usual_power_db - to_db(power));
        self.usual_power_db -= fade_db * share;
        self.spread += (scatter - self.spread) * share;

        // Glint: in a fade, an echo's position error is inversely proportional to its amplitude.
        let (fade, noise) = (from_db(fade_db).max(1.0), measurement_variance(&self.detection));
        let variance = noise + MEASUREMENT_FLOOR.powi(2) * (fade - 1.0);
        let variances = (self.spread * CENTRE_SHARE * fade).add_scalar(variance);
        if self.hits == 1 {
            self.state = Vector3::new(centre.q, centre.k, 0.0);
            self.covariance =
                Matrix3::from_diagonal(&Vector3::new(variances[0], variances[1], 0.0));
            return;
        }
        let gain = self.covariance.fixed_columns::<2>(0)
            * self.uncertainty(variances).try_inverse().unwrap_or_default();
        self.state += gain * innovation;
        self.covariance -= gain * self.covariance.fixed_rows::<2>(0);
        self.course.add(centre, self.reach(grid), STOPPED_MPS / grid.velocity_cell_mps());
        self.note_rest(grid);
        self.moved += usize::from(self.is_moving());

        // An aliased Doppler shift slips by the whole velocity axis.
        let axis = grid.symbols() as f64 * grid.velocity_cell_mps() / grid.range_cell_m();
        let follows_rate = self.slip.abs() < axis / 2.0 && !self.is_restless();
        let measured = Detection { position: centre.wrapped(grid), ..self.detection };
        self.plane
            .iter_mut()
            .for_each(|own| own.correct(grid, geometry, (&measured, variance), follows_rate));
    }

    fn note_rest(&mut self, grid: &Numerology) {
        let (k, slowest) = (self.state[1].abs(), STOPPED_MPS / grid.velocity_cell_mps());
        let is_slow = k < slowest.max(MOVING_CELLS.min(2.0 * self.covariance[(1, 1)].sqrt()));
        // A target that crosses the line of sight has no range rate either, so its speed is checked.
        let crosses = self
            .plane
            .as_ref()
            .is_some_and(|own| Vector2::from(own.velocity()).norm() > MAX_LIMB_MPS);
        let rests = is_slow && !crosses && self.course.has_moved();
        self.rested_s = if rests { self.rested_s.max(f64::MIN_POSITIVE) } else { 0.0 };
    }

    pub(super) fn track(&self, grid: &Numerology, time_s: f64) -> Option<Track> {
        let (position, cell_mps) = (self.position().wrapped(grid), grid.velocity_cell_mps());
        Some(Track {
            id: self.id?,
            time_s,
            range_m: position.range_m(grid),
            velocity_mps: position.velocity_mps(grid),
            acceleration_mps2: self.state[2] * cell_mps,
            range_spread_m: self.spread[0].sqrt() * grid.range_cell_m(),
            velocity_spread_mps: self.spread[1].sqrt() * cell_mps,
            moving: self.is_moving(),
            misses: self.misses,
            place_m: self.plane.as_ref().map(Plane::place),
            velocity_xy_mps: self.plane.as_ref().map(Plane::velocity),
            detection: self.detection,
            slip: self.slip,
        })
    }
}

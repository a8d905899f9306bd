//! A target's x and y: a Kalman filter of constant velocity, on measurements that are converted
//! from range and azimuth, and on the range rate.

use nalgebra::{Matrix2, Matrix2x4, Matrix4, RowVector4, Vector2, Vector4};

use super::target::{GATE, GATE_FLOOR, measurement_variance};
use crate::dsp::from_db;
use crate::sensing::{Detection, Geometry};
use crate::waveform::Numerology;

/// The Cramér-Rao bound of a position on any axis, in cells squared at an SNR of 1: 6/(2π)².
const BOUND: f64 = 0.152;
/// The standard deviation of a new target's unknown speed, in m/s. The range rate is added to it. It is that
/// of a car on a main road.
const INITIAL_SPEED_MPS: f64 = 30.0;
/// The filter restarts if its range is this many cells from a detection's, which is a mainlobe's width.
const MAX_RANGE_CELLS: f64 = 2.0;
/// The step of the numerical derivatives, in metres and degrees.
const STEP: f64 = 1e-4;

/// The state is (x, y, vx, vy), in metres and seconds.
#[derive(Debug, Clone)]
pub(super) struct Plane {
    state: Vector4<f64>,
    covariance: Matrix4<f64>,
}

/// The angular resolution of a detection in degrees: the counterpart in azimuth of one range cell.
pub(super) fn azimuth_cell_deg(detection: &Detection) -> f64 {
    let cell = f64::from(detection.azimuth_deviation_deg)
        * (from_db(detection.snr_db()).max(1.0) / BOUND).sqrt();
    // A detection from a user's own block has no standard deviation.
    if cell > 0.0 { cell.min(180.0) } else { 180.0 / crate::limits::CHANNELS as f64 }
}

/// A detection, and its variance in cells squared.
type Measurement<'a> = (&'a Detection, f64);

/// A detection's Cartesian position, and the covariance of that position.
fn converted(
    grid: &Numerology,
    geometry: &Geometry,
    (detection, variance): Measurement<'_>,
) -> Option<(Vector2<f64>, Matrix2<f64>)> {
    let (range, azimuth) = (detection.position.range_m(grid), detection.azimuth_deg?);
    let at = |range: f64, azimuth: f64| Vector2::from(geometry.place(range, azimuth));
    let place = at(range, azimuth);
    let per_cell = Matrix2::from_columns(&[
        (at(range + STEP, azimuth) - place) / STEP * grid.range_cell_m(),
        (at(range, azimuth + STEP) - place) / STEP * azimuth_cell_deg(detection),
    ]);
    // At range zero all azimuths give the same position, so the covariance needs a floor.
    let floor = Matrix2::identity() * (1e-3 * grid.range_cell_m()).powi(2);
    Some((place, per_cell * per_cell.transpose() * variance + floor))
}

impl Plane {
    pub(super) fn new(
        grid: &Numerology,
        geometry: &Geometry,
        detection: &Detection,
    ) -> Option<Self> {
        let measurement = (detection, measurement_variance(detection));
        let (place, spread) = converted(grid, geometry, measurement)?;
        let speed = INITIAL_SPEED_MPS + detection.position.velocity_mps(grid).abs();
        let mut covariance = Matrix4::identity() * speed * speed;
        covariance.fixed_view_mut::<2, 2>(0, 0).copy_from(&spread);
        let mut plane = Self { state: Vector4::new(place.x, place.y, 0.0, 0.0), covariance };
        plane.correct_rate(grid, geometry, measurement);
        Some(plane)
    }

    pub(super) fn place(&self) -> [f64; 2] {
        [self.state[0], self.state[1]]
    }

    pub(super) fn velocity(&self) -> [f64; 2] {
        [self.state[2], self.state[3]]
    }

    pub(super) fn predict(&mut self, elapsed: f64, acceleration: f64) {
        let mut motion = Matrix4::identity();
        (motion[(0, 2)], motion[(1, 3)]) = (elapsed, elapsed);
        self.state = motion * self.state;
        self.covariance = motion * self.covariance * motion.transpose();
        // The acceleration is white noise that changes the velocity by `acceleration` rms in one
        // second. So the filter's memory does not depend on the frame rate.
        let density = acceleration * acceleration;
        for axis in 0..2 {
            self.covariance[(axis, axis)] += density * elapsed.abs().powi(3) / 3.0;
            self.covariance[(axis, axis + 2)] += density * elapsed * elapsed.abs() / 2.0;
            self.covariance[(axis + 2, axis)] += density * elapsed * elapsed.abs() / 2.0;
            self.covariance[(axis + 2, axis + 2)] += density * elapsed.abs();
        }
    }

    /// The squared Mahalanobis distance of a detection's azimuth from the predicted one. It is
    /// taken between their sines, in which an array's beams are all equally wide.
    pub(super) fn distance(&self, detection: &Detection) -> f64 {
        let Some(azimuth) = detection.azimuth_deg else { return 0.0 };
        let ([x, y], (sin, cos)) = (self.place(), azimuth.to_radians().sin_cos());
        let range = x.hypot(y).max(1e-6);
        let across = RowVector4::new(y, -x, 0.0, 0.0) * (y / range.powi(3));
        let predicted = (across * self.covariance * across.transpose()).x;
        // At endfire a beam's width in degrees counts only to second order.
        let cell = azimuth_cell_deg(detection).to_radians();
        let measured = (cell * cos.max(cell / 2.0).min(1.0)).powi(2)
            * (measurement_variance(detection) + GATE_FLOOR.powi(2));
        (sin - x / range).powi(2) / (predicted + measured)
    }

    /// The Kalman update. It uses the range rate only if `follows_rate` says that the range follows it.
    pub(super) fn correct(
        &mut self,
        grid: &Numerology,
        geometry: &Geometry,
        measurement: Measurement<'_>,
        follows_rate: bool,
    ) {
        let Some((place, spread)) = converted(grid, geometry, measurement) else { return };
        let observed = Matrix2x4::<f64>::identity();
        let (innovation, predicted) =
            (place - observed * self.state, observed * self.covariance * observed.transpose());
        let inverse = |weight: f64| (predicted + spread / weight).try_inverse().unwrap_or_default();
        // A target that passes through zero Doppler can take the azimuth of the clutter at its range. So a
        // measurement's weight falls the further it lies outside the gate of its own variance. This is the
        // tail of the Geman-McClure weight, whose influence falls with the cube of the distance.
        let weight = (GATE / innovation.dot(&(inverse(1.0) * innovation))).min(1.0).powi(2);
        let gain = self.covariance * observed.transpose() * inverse(weight);
        self.state += gain * innovation;
        self.covariance -= gain * observed * self.covariance;
        if follows_rate {
            self.correct_rate(grid, geometry, measurement);
        }
        self.covariance = (self.covariance + self.covariance.transpose()) / 2.0;
        // The filter approximates an arc of equal range by its tangent. The tangents at very different
        // azimuths, as at both ends of the array, cross far from the target, and the filter must restart.
        let [own, measured] =
            [self.place(), place.into()].map(|place| geometry.range_and_azimuth(place).0);
        if (own - measured).abs() > MAX_RANGE_CELLS * grid.range_cell_m()
            && let Some(new) = Self::new(grid, geometry, measurement.0)
        {
            *self = new;
        }
    }

    fn correct_rate(
        &mut self,
        grid: &Numerology,
        geometry: &Geometry,
        (detection, variance): Measurement<'_>,
    ) {
        // The range rate is the velocity along the range's gradient, whose direction depends on position.
        let gradient = |place: [f64; 2]| Vector2::from(geometry.range_gradient(place));
        let ([x, y], velocity) = (self.place(), Vector2::from(self.velocity()));
        let along = gradient([x, y]);
        let turns = [[x + STEP, y], [x, y + STEP]].map(|own| (gradient(own) - along) / STEP);
        let observed =
            RowVector4::new(turns[0].dot(&velocity), turns[1].dot(&velocity), along.x, along.y);
        // The linearisation omits the product of the errors in direction and velocity, so it is added here.
        let turn = Matrix2::from_columns(&turns);
        let (places, speeds) =
            (self.covariance.fixed_view::<2, 2>(0, 0), self.covariance.fixed_view::<2, 2>(2, 2));
        let variance = variance * grid.velocity_cell_mps().powi(2)
            + (turn * places * turn.transpose() * speeds).trace();
        let gain = self.covariance * observed.transpose()
            / ((observed * self.covariance * observed.transpose()).x + variance);
        self.state += gain * (detection.position.velocity_mps(grid) - along.dot(&velocity));
        self.covariance -= gain * observed * self.covariance;
    }
}

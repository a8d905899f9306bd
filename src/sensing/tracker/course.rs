//! Whether an object goes anywhere: its range must follow its range rate.
//!
//! A fan, a tree and a radio's own wander have Doppler shifts, and a range that stays. So the measured
//! ranges are fitted twice, by a constant and by a constant plus the integral of the range rate, and
//! the likelihoods of the two fits are compared.

use super::MOVING_CELLS;
use super::target::MEASUREMENT_FLOOR;
use crate::sensing::Position;

/// Log-likelihood ratios: odds of 100 to 1 prove a movement, and 20 to 1 refute a Doppler shift.
const PROOF: f64 = 4.6;
const REFUTATION: f64 = -3.0;
/// Errors that fading causes last for many updates, so no more than this many count as independent.
const MAX_INDEPENDENT: f64 = 32.0;
/// The first sidelobe of an equal neighbour biases a range by this many cells, for as long as it lasts.
const BIAS_CELLS: f64 = 0.1;

/// A running mean and variance, by Welford's method.
#[derive(Debug, Clone, Copy, Default)]
struct Scatter {
    mean: f64,
    variance: f64,
}

impl Scatter {
    fn add(&mut self, value: f64, count: f64) {
        let change = value - self.mean;
        self.mean += change / count;
        self.variance += (change * (value - self.mean) - self.variance) / count;
    }
}

/// All of it is in cells.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Course {
    count: f64,
    /// The integral of the range rate, and the Doppler shifts.
    travel: f64,
    doppler: Scatter,
    slowest: f64,
    /// The ranges, and the ranges less the travel.
    staying: Scatter,
    following: Scatter,
    has_moved: bool,
    /// Whether another object in its place has had the opposite Doppler shift, as a fan's blades do.
    pub(super) is_opposed: bool,
}

impl Course {
    /// Says how far the range rate has carried the object since the last call.
    pub(super) fn advance(&mut self, cells: f64) {
        self.travel += cells;
    }

    /// Takes a measured range `q`, which does not wrap, and a Doppler shift `k`. The object's parts lie
    /// within `reach` of its centre, and a Doppler shift under `slowest` may be a twig's.
    pub(super) fn add(&mut self, Position { q, k }: Position, reach: f64, slowest: f64) {
        self.slowest = slowest.max(MOVING_CELLS);
        self.count += 1.0;
        self.doppler.add(k, self.count);
        self.staying.add(q, self.count);
        self.following.add(q - self.travel, self.count);
        // An object whose Doppler shift is aliased fits neither, but it leaves its place.
        self.has_moved |=
            self.evidence(MEASUREMENT_FLOOR) > PROOF || self.staying.variance.sqrt() > 2.0 * reach;
    }

    /// The log-likelihood ratio for a range that follows its rate, if ranges err by at least `error`.
    fn evidence(&self, error: f64) -> f64 {
        let [staying, following] =
            [self.staying, self.following].map(|own| own.variance + error * error);
        self.count.min(MAX_INDEPENDENT) / 2.0 * (staying / following).ln()
    }

    pub(super) fn mean_range(&self) -> f64 {
        self.staying.mean
    }

    /// Whether its range has shown that it moves.
    pub(super) fn has_moved(&self) -> bool {
        self.has_moved
    }

    /// Until its range can tell, its Doppler shift decides.
    pub(super) fn is_moving(&self) -> bool {
        let is_steady = self.doppler.mean.abs() > self.slowest.max(self.doppler.variance.sqrt());
        self.has_moved || (is_steady && !self.is_opposed && self.evidence(BIAS_CELLS) > REFUTATION)
    }
}

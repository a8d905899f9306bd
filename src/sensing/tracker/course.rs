//! Tests whether an object really moves: its range must follow its range rate.
//!
//! A fan, a tree and a radio's own phase wander have Doppler shifts, but a constant range. So the
//! measured ranges are fitted twice, by a constant and by a constant plus the integral of the range
//! rate, and the likelihoods of the two fits are compared.

use super::MOVING_CELLS;
use super::target::MEASUREMENT_FLOOR;
use crate::sensing::Position;

/// Log-likelihood ratios: odds of 100 to 1 prove a movement, and 20 to 1 refute a Doppler shift.
const PROOF: f64 = 4.6;
const REFUTATION: f64 = -3.0;
/// The most updates that count as independent, since errors caused by fading last for many updates.
const MAX_INDEPENDENT: f64 = 32.0;
/// The persistent range bias, in cells, that the first sidelobe of an equally strong neighbour causes.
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

/// The statistics of one object's ranges and Doppler shifts, all in cells.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Course {
    count: f64,
    /// The integral of the range rate, and the Doppler shifts.
    travel: f64,
    doppler: Scatter,
    slowest: f64,
    /// The statistics of the ranges, and of the ranges minus `travel`.
    staying: Scatter,
    following: Scatter,
    has_moved: bool,
    /// Whether another object at its range has had the opposite Doppler shift, as a fan's blades do.
    pub(super) is_opposed: bool,
}

impl Course {
    /// Records how far the range rate has carried the object since the last call.
    pub(super) fn advance(&mut self, cells: f64) {
        self.travel += cells;
    }

    /// Adds a measured range `q`, which does not wrap, and a Doppler shift `k`. The object's parts lie
    /// within `reach` of its centre. A Doppler shift below `slowest` may be that of a swaying twig.
    pub(super) fn add(&mut self, Position { q, k }: Position, reach: f64, slowest: f64) {
        self.slowest = slowest.max(MOVING_CELLS);
        self.count += 1.0;
        self.doppler.add(k, self.count);
        self.staying.add(q, self.count);
        self.following.add(q - self.travel, self.count);
        // An object with an aliased Doppler shift fits neither model, but its range still changes.
        self.has_moved |=
            self.evidence(MEASUREMENT_FLOOR) > PROOF || self.staying.variance.sqrt() > 2.0 * reach;
    }

    /// The log-likelihood ratio for a range that follows its rate. `error` is the least rms range error.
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

    /// Whether the object moves. Until its range gives evidence, its Doppler shift decides.
    pub(super) fn is_moving(&self) -> bool {
        let is_steady = self.doppler.mean.abs() > self.slowest.max(self.doppler.variance.sqrt());
        self.has_moved || (is_steady && !self.is_opposed && self.evidence(BIAS_CELLS) > REFUTATION)
    }
}

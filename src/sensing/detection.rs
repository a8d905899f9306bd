//! Positions, regions and detections on the map.

use crate::dsp::{to_db, wrap};
use crate::waveform::Numerology;

/// A position on the map, in cells. It need not be on the grid.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Position {
    /// The range cell.
    pub q: f64,
    /// The Doppler cell. Positive is receding.
    pub k: f64,
}

impl Position {
    /// The position (q, k).
    pub const fn new(q: f64, k: f64) -> Self {
        Self { q, k }
    }

    /// The position of a range in metres and a range rate in metres per second.
    pub fn from_units(grid: &Numerology, range_m: f64, velocity_mps: f64) -> Self {
        Self::new(range_m / grid.range_cell_m(), velocity_mps / grid.velocity_cell_mps())
    }

    /// The range in metres.
    pub fn range_m(&self, numerology: &Numerology) -> f64 {
        self.q * numerology.range_cell_m()
    }

    /// The range rate in metres per second. Positive is receding.
    pub fn velocity_mps(&self, numerology: &Numerology) -> f64 {
        self.k * numerology.velocity_cell_mps()
    }

    /// The shortest offset from `from` to this position, on a map whose axes wrap.
    pub(crate) fn offset_from(&self, from: Self, grid: &Numerology) -> Self {
        Self::new(wrap(self.q - from.q, grid.subcarriers()), wrap(self.k - from.k, grid.symbols()))
    }

    /// The same position, wrapped into the map's axes.
    pub(crate) fn wrapped(&self, numerology: &Numerology) -> Self {
        self.offset_from(Self::default(), numerology)
    }

    /// The nearest cell.
    pub(crate) fn cell(&self) -> (i64, i64) {
        // `round` would be a library call on processors without SSE4.
        ((self.q + 0.5f64.copysign(self.q)) as i64, (self.k + 0.5f64.copysign(self.k)) as i64)
    }
}

/// A region of interest: the cells within `half_q` and `half_k` of cell (q, k).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Region {
    /// The centre's range cell.
    pub q: i64,
    /// The centre's Doppler cell.
    pub k: i64,
    /// Cells on each side in range.
    pub half_q: usize,
    /// Cells on each side in Doppler.
    pub half_k: usize,
}

impl Region {
    /// The box around (q, k).
    pub const fn new(q: i64, k: i64, half_q: usize, half_k: usize) -> Self {
        Self { q, k, half_q, half_k }
    }

    /// The smallest region that holds the cells nearest to two opposite corners.
    pub(crate) fn spanning(a: Position, b: Position) -> Self {
        let axis = |a: i64, b: i64| {
            let centre = a.midpoint(b);
            (centre, a.abs_diff(centre).max(b.abs_diff(centre)) as usize)
        };
        let ((a_q, a_k), (b_q, b_k)) = (a.cell(), b.cell());
        let ((q, half_q), (k, half_k)) = (axis(a_q, b_q), axis(a_k, b_k));
        Self { q, k, half_q, half_k }
    }

    /// The centre.
    pub fn centre(&self) -> Position {
        Position::new(self.q as f64, self.k as f64)
    }

    /// The offset of cell (q, k) from the centre, if the cell is inside the region.
    pub(crate) fn locate(&self, (q, k): (i64, i64), numerology: &Numerology) -> Option<(i64, i64)> {
        let (q, k) =
            Position::new(q as f64, k as f64).offset_from(self.centre(), numerology).cell();
        (q.unsigned_abs() as usize <= self.half_q && k.unsigned_abs() as usize <= self.half_k)
            .then_some((q, k))
    }

    /// The region with its centre on the map, and no wider than it takes to cover the map.
    pub(crate) fn fitted(&self, grid: &Numerology) -> Self {
        let ((q, k), n) = (grid.map_cell(grid.map_index(self.q, self.k)), grid.subcarriers());
        Self::new(q, k, self.half_q.min(n / 2), self.half_k.min(grid.symbols() / 2))
    }

    /// Every cell, unwrapped.
    pub(crate) fn cells(&self) -> impl Iterator<Item = (i64, i64)> + use<> {
        let (q, k, half_q, half_k) = (self.q, self.k, self.half_q as i64, self.half_k as i64);
        (k - half_k..=k + half_k).flat_map(move |k| (q - half_q..=q + half_q).map(move |q| (q, k)))
    }
}

/// One peak of a map.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Detection {
    /// Where it is.
    pub position: Position,
    /// Its power, |α|².
    pub power: f64,
    /// The mean power of the map's floor around it.
    pub floor: f64,
    /// The track that it was assigned to, once that track is confirmed.
    pub track: Option<u64>,
    /// The phase of its echo in the first receive channel, at the carrier and half-way through the
    /// frame. An estimator sets it.
    pub phase_deg: Option<f32>,
    /// The phase, in radians, by which each receive channel leads the previous one, if it is known.
    pub(crate) phase_step: Option<f32>,
    /// Its azimuth from boresight, if there are several receive channels that are calibrated. See
    /// [`Geometry`](super::Geometry).
    pub azimuth_deg: Option<f64>,
    /// The standard deviation that noise gives the azimuth.
    pub(crate) azimuth_deviation_deg: f32,
}

impl Detection {
    /// A peak of `power` over a floor of mean power `floor`.
    pub fn new(position: Position, power: f64, floor: f64) -> Self {
        Self { position, power, floor, ..Self::default() }
    }

    /// The phase step of the beam that points at it, or 0 if there is one receive channel.
    pub(crate) fn beam_step(&self, geometry: &super::Geometry, grid: &Numerology) -> f64 {
        let of_azimuth = self.azimuth_deg.map(|azimuth| geometry.phase_step(azimuth, grid));
        of_azimuth.or(self.phase_step.map(f64::from)).unwrap_or(0.0)
    }

    /// The power in decibels.
    pub fn power_db(&self) -> f64 {
        to_db(self.power.max(1e-60))
    }

    /// The ratio of the peak to the floor in decibels. It includes the frame's processing gain.
    pub fn snr_db(&self) -> f64 {
        // A noiseless input has no floor; 200 dB is beyond single precision.
        to_db((self.power / self.floor.max(1e-60)).clamp(1e-20, 1e20))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_wraps_round_the_map() {
        let region = Region::new(127, -16, 2, 1);
        assert_eq!(region.locate((-127, 15), &Numerology::PAPER), Some((2, -1)));
        assert_eq!(region.locate((-126, 15), &Numerology::PAPER), None);
        assert_eq!(region.cells().count(), 15);
    }

    #[test]
    fn a_spanning_region_holds_both_corners() {
        let region = Region::spanning(Position::new(9.6, -2.2), Position::new(2.1, 1.0));
        assert_eq!(region, Region::new(6, 0, 4, 2));
    }
}

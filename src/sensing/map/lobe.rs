//! The main lobe of a point that is drawn into a map, with no sidelobes.

use std::f64::consts::TAU;

use super::Map;
use crate::dsp::narrow;
use crate::sensing::fit::Point;
use crate::sensing::{Position, Region};
use crate::{Complex32, Complex64};

/// Where a lobe comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LobeKind {
    /// A point that a canceller subtracted from the echo.
    Point,
    /// A point that was fitted to the static profile.
    StaticPath,
    /// A peak of the static profile. The static layer already contains it, so it is not drawn.
    StaticPeak,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Lobe {
    pub(crate) position: Position,
    /// α, as in [`Point`].
    pub(crate) amplitude: Complex64,
    /// The point's mean power over the receive channels. A beam that points elsewhere has less.
    pub(super) mean_power: f64,
    pub(crate) kind: LobeKind,
    /// The noise power of a cell divided by the noise power of `amplitude`.
    pub(crate) seen_share: f64,
}

impl Lobe {
    pub(crate) fn new(position: Position, amplitude: Complex64, kind: LobeKind) -> Self {
        Self { position, amplitude, mean_power: amplitude.norm_sqr(), kind, seen_share: 1.0 }
    }

    /// The lobe of a point in one receive channel.
    pub(super) fn of(point: &Point, channel: usize, kind: LobeKind) -> Self {
        let Point { position, seen_share, .. } = *point;
        Self {
            position,
            amplitude: point.amplitudes[channel],
            mean_power: point.power(),
            kind,
            seen_share,
        }
    }

    /// A point with the mean power of all its channels.
    pub(crate) fn of_mean_power(point: &Point) -> Self {
        Self::new(point.position, point.power().sqrt().into(), LobeKind::Point)
    }

    pub(crate) fn power(&self) -> f64 {
        self.amplitude.norm_sqr()
    }

    /// The lobe's value in one cell. `cell` is not wrapped, so it must be given close to `position`.
    pub(super) fn value_at(&self, map: &Map, cell: (i64, i64)) -> Complex64 {
        let (Position { q, k }, [range, doppler]) = (self.position, map.axes());
        let (n, m) = (map.numerology.subcarriers(), map.numerology.symbols() as f64);
        // A map's phase refers to the lowest subcarrier in the first row.
        let corner = TAU * (q * (n / 2) as f64 / n as f64 + k * (m - 1.0) / 2.0 / m);
        let shape = range.main_lobe(cell.0 as f64 - q) * doppler.main_lobe(cell.1 as f64 - k);
        self.amplitude * Complex64::cis(corner) * shape
    }

    pub(super) fn draw(&self, map: &Map, values: &mut [Complex32]) {
        let (grid, (q, k)) = (&map.numerology, self.position.cell());
        let reach =
            |axis: usize, size: usize| (map.axes()[axis].null.ceil() as usize).min((size - 1) / 2);
        let region = Region::new(q, k, reach(0, grid.subcarriers()), reach(1, grid.symbols()));
        for cell in region.cells().filter(|_| self.kind != LobeKind::StaticPeak) {
            values[grid.map_index(cell.0, cell.1)] += narrow(self.value_at(map, cell));
        }
    }
}

//! The strength of a peak: at its cell, or at the best of the half-bin test points around it.

use crate::Complex32;
use crate::dsp::vector;
use crate::sensing::map::Lobe;
use crate::sensing::{Map, Position};

/// A correlation is measured on `[runs, cells per run]`, and its error is then below `CORRELATION_ERROR`.
const RUN: [usize; 2] = [9, 128];
const CORRELATION_ERROR: f32 = 0.05;

/// How the noise in a map's cells is correlated.
#[derive(Debug, Clone, Copy)]
pub(super) struct Dependence {
    /// The number of cells per independent cell.
    pub(super) cells: f64,
    /// The correlation of neighbours in range, and in Doppler.
    correlations: [f32; 2],
}

impl Dependence {
    /// The dependence that the windows of `map` cause, unless its holes or its measured noise show more.
    pub(super) fn of(map: &Map) -> Self {
        let ([range, doppler], holes) = (map.axes(), map.ambiguity.as_ref());
        let correlations = [0, 1].map(|axis| {
            let (windowed, measured) =
                (map.axes()[axis].correlation, measured_correlation(map, axis));
            let known = holes.map_or(windowed, |own| windowed.max(own.correlations()[axis]));
            if measured > known + CORRELATION_ERROR { measured } else { known }
        });
        let sparsity = holes.map_or(0.0, |own| own.sparsity);
        Self { cells: (range.resolution * doppler.resolution).max(sparsity), correlations }
    }
}

/// The median correlation of neighbours along an `axis`, over a few rows. Weighting against
/// interference narrows the aperture, and so raises the correlation.
fn measured_correlation(map: &Map, axis: usize) -> f32 {
    let (n, cells) = (map.numerology.subcarriers(), &*map.residual);
    let (step, length) = ([1, n][axis], RUN[1]);
    let Some(room) = cells.len().checked_sub(RUN[0] * length + step) else { return 0.0 };
    let mut runs: [f32; RUN[0]] = std::array::from_fn(|run| {
        let start = run * (length + room / RUN[0]);
        let (own, next) = (&cells[start..][..length], &cells[start + step..][..length]);
        let energy = vector::energy(own).midpoint(vector::energy(next)).max(f64::MIN_POSITIVE);
        (f64::from((vector::dot(own, next) * map.axes()[axis].alignment).re) / energy) as f32
    });
    *runs.select_nth_unstable_by(RUN[0] / 2, f32::total_cmp).1
}

/// A candidate for a detection.
pub(super) struct Peak {
    /// What is compared with the threshold.
    pub(super) statistic: f64,
    pub(super) power: f64,
    /// Its test point, and the cell at the centre of its training window.
    pub(super) position: Position,
    pub(super) cell: (i64, i64),
}

impl Peak {
    pub(super) fn of_lobe(map: &Map, lobe: &Lobe, between_cells: bool) -> Self {
        let (own, power) = (lobe.position.wrapped(&map.numerology), lobe.power());
        let steps = if between_cells { 2.0 } else { 1.0 };
        let [q, k] = [own.q, own.k].map(|cells| (cells * steps).round() / steps);
        Self {
            statistic: power * lobe.seen_share,
            power,
            position: Position::new(q, k),
            cell: own.cell(),
        }
    }

    pub(super) fn at(map: &Map, index: usize, noise: Dependence, between_cells: bool) -> Self {
        let (power, cell) = (f64::from(map.residual_power[index]), map.numerology.map_cell(index));
        let point = |q: f64, k: f64| Position::new(cell.0 as f64 + q, cell.1 as f64 + k);
        let mut best = Peak { statistic: power, power, position: point(0.0, 0.0), cell };
        if !between_cells {
            return best;
        }
        // A test point is the coherent sum of the cell and its neighbours on one side. `statistic`
        // is scaled to preserve the noise power, and `power` to preserve that of a point scatterer.
        let values = map.neighbours(index).map(|row| row.map(|cell| map.residual[cell]));
        let steer = |axis: usize, [before, cell, after]: [Complex32; 3]| {
            let turn = map.axes()[axis].alignment;
            [cell + before * turn.conj(), cell, cell + after * turn]
        };
        let gains = |axis: usize, side: usize| match side {
            1 => (1.0, 1.0),
            _ => (
                2.0 + 2.0 * noise.correlations[axis],
                4.0 * map.axes()[axis].half_cell_gain.powi(2),
            ),
        };
        let along_range = values.map(|row| steer(0, row));
        for column in 0..3 {
            for (row, sum) in steer(1, along_range.map(|row| row[column])).into_iter().enumerate() {
                let (range, doppler) = (gains(0, column), gains(1, row));
                let statistic = f64::from(sum.norm_sqr() / (range.0 * doppler.0));
                if statistic > best.statistic {
                    let power = f64::from(sum.norm_sqr() / (range.1 * doppler.1));
                    let position = point((column as f64 - 1.0) / 2.0, (row as f64 - 1.0) / 2.0);
                    best = Peak { statistic, power, position, cell };
                }
            }
        }
        best
    }

    /// The greatest statistic among the first of a 2 × 2 square of `cells`, given row by row, and
    /// the three test points between that cell and the others.
    #[inline]
    pub(super) fn in_square(map: &Map, cells: [usize; 4], noise: Dependence) -> f32 {
        let ([a, b, c, d], [range, doppler]) = (cells.map(|cell| map.residual[cell]), map.axes());
        let [across, along] = noise.correlations.map(|own| (2.0 + 2.0 * own).recip());
        let (upper, lower) = (a + b * range.alignment, c + d * range.alignment);
        let left = (a + c * doppler.alignment).norm_sqr() * along;
        let middle = (upper + lower * doppler.alignment).norm_sqr() * across * along;
        a.norm_sqr().max(upper.norm_sqr() * across).max(left).max(middle)
    }

    /// A lower bound on a test point's noise power, relative to the sum of its cells' noise powers.
    #[inline]
    pub(super) fn least_noise_gain(map: &Map) -> f32 {
        let gain = |axis: usize| (1.0 + map.axes()[axis].correlation).min(1.0);
        gain(0) * gain(1)
    }
}

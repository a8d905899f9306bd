//! The strength of a peak: at its cell, or at the best of the half-bin test points around it.

use crate::Complex32;
use crate::sensing::Map;

/// How the noise of a map's cells is related.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Dependence {
    /// The cells for each independent one.
    pub(crate) cells: f64,
    /// The correlation of neighbours in range, and in Doppler.
    pub(crate) correlations: [f32; 2],
}

impl Dependence {
    /// That of the windows of `map`, or where it is greater, that of a `sparse` grid.
    pub(super) fn of(map: &Map, sparse: Option<Self>) -> Self {
        let (cells, own) = (
            map.axes[0].resolution * map.axes[1].resolution,
            map.axes.map(|axis| axis.correlation),
        );
        sparse.map_or(Self { cells, correlations: own }, |sparse| Self {
            cells: cells.max(sparse.cells),
            correlations: [0, 1].map(|axis| own[axis].max(sparse.correlations[axis])),
        })
    }
}

pub(super) struct Peak {
    /// What is compared with the threshold.
    pub(super) statistic: f64,
    pub(super) power: f64,
}

impl Peak {
    pub(super) fn at(map: &Map, index: usize, noise: Dependence, between_cells: bool) -> Self {
        let power = f64::from(map.power[index]);
        let mut best = Peak { statistic: power, power };
        if !between_cells {
            return best;
        }
        // A test point adds the cell to its neighbours on one side, in phase. It is scaled once to
        // keep the noise's power, and once to keep a point scatterer's.
        let values = map.neighbours(index).map(|row| row.map(|cell| map.values[cell]));
        let steer = |axis: usize, [before, cell, after]: [Complex32; 3]| {
            let turn = map.axes[axis].alignment;
            [cell + before * turn.conj(), cell, cell + after * turn]
        };
        let gains = [0, 1].map(|axis| {
            [
                (1.0, 1.0),
                (2.0 + 2.0 * noise.correlations[axis], 4.0 * map.axes[axis].half_cell_gain.powi(2)),
            ]
        });
        let along_range = values.map(|row| steer(0, row));
        for column in 0..3 {
            for (row, point) in steer(1, along_range.map(|row| row[column])).into_iter().enumerate()
            {
                let (range, doppler) =
                    (gains[0][usize::from(column != 1)], gains[1][usize::from(row != 1)]);
                let statistic = f64::from(point.norm_sqr() / (range.0 * doppler.0));
                if statistic > best.statistic {
                    best = Peak {
                        statistic,
                        power: f64::from(point.norm_sqr() / (range.1 * doppler.1)),
                    };
                }
            }
        }
        best
    }

    /// The greatest statistic of the first cell of a square, which comes row by row, and of the
    /// three test points between it and the others.
    #[inline]
    pub(super) fn in_square(map: &Map, cells: [usize; 4], noise: Dependence) -> f32 {
        let ([a, b, c, d], [range, doppler]) = (cells.map(|cell| map.values[cell]), &map.axes);
        let [across, along] = noise.correlations.map(|own| (2.0 + 2.0 * own).recip());
        let (upper, lower) = (a + b * range.alignment, c + d * range.alignment);
        let left = (a + c * doppler.alignment).norm_sqr() * along;
        let middle = (upper + lower * doppler.alignment).norm_sqr() * across * along;
        a.norm_sqr().max(upper.norm_sqr() * across).max(left).max(middle)
    }

    /// A quick test that passes every peak with a test point over `threshold`. Such a point has
    /// no more than the summed powers of its cells.
    #[inline]
    pub(super) fn may_exceed(map: &Map, index: usize, threshold: f32) -> bool {
        let (power, [above, level, below]) = (map.power(), map.neighbours(index));
        let larger = |a: usize, b: usize| power[a].max(power[b]);
        let corner = larger(above[0], above[2]).max(larger(below[0], below[2]));
        let sum = power[index] + larger(level[0], level[2]) + larger(above[1], below[1]) + corner;
        sum > threshold * Self::least_noise_gain(map)
    }

    /// The least that adding cells to a test point multiplies the noise of each by.
    #[inline]
    pub(super) fn least_noise_gain(map: &Map) -> f32 {
        let gain = |axis: usize| (1.0 + map.axes[axis].correlation).min(1.0);
        gain(0) * gain(1)
    }
}

//! How the sent energy is spread over subcarriers and rows.

use std::f64::consts::TAU;
use std::ops::Range;

use super::point::row_radians;
use crate::Complex32;
use crate::dsp::{Buffer, vector};
use crate::waveform::Numerology;

/// A grid is dense if this fraction is filled. Its holes then change the Gram matrix by less than −13 dB.
pub(crate) const DENSE_SHARE: f64 = 0.82;
/// The least `power_variance` that `gram_error` assumes. A constant envelope makes the Gram matrix
/// exact, but a long step must still be followed by another.
const MIN_POWER_VARIANCE: f64 = 0.25;

/// One marginal of |x|².
#[derive(Default)]
pub(crate) struct Axis {
    /// Each element's phase in radians per cell, relative to the carrier or to the middle of the grid.
    radians: Vec<f32>,
    /// The elements that passes over the grid visit. The buffers below cover only these.
    pub(crate) span: Range<usize>,
    /// The weighted mean of `radians`. Referred to it, the errors of phase and position are uncorrelated.
    pub(super) centroid: f64,
    /// t, which is `radians` minus the centroid.
    pub(super) offsets: Buffer,
    /// Each element's fraction of the energy, times 1, t and t².
    pub(super) moments: [Buffer; 3],
    /// Cells in a resolution cell.
    resolution: f64,
}

impl Axis {
    fn new(radians: impl Iterator<Item = f64>) -> Self {
        Self { radians: radians.map(|own| own as f32).collect(), ..Self::default() }
    }

    /// Whether each element holds signal.
    pub(crate) fn used(&self) -> Vec<bool> {
        let mut used = vec![false; self.radians.len()];
        let shares = used[self.span.clone()].iter_mut().zip(self.moments[0].iter());
        shares.for_each(|(used, share)| *used = share.re > 0.0);
        used
    }

    fn measure(&mut self, energies: &[f32], total: f64, span: Range<usize>) {
        let [mut shares, mut offsets] = [span.len(); 2].map(Buffer::<Complex32>::dirty);
        let (energies, radians) = (&energies[span.clone()], &self.radians[span.clone()]);
        let (scale, centroid) =
            (total.recip() as f32, vector::sum_of(energies, radians, |a, b| a * b) / total);
        shares.iter_mut().zip(energies).for_each(|(out, own)| *out = (own * scale).into());
        offsets.iter_mut().zip(radians).for_each(|(out, t)| *out = (t - centroid as f32).into());
        let first = vector::product(&shares, &offsets);
        let second = vector::product(&first, &offsets);
        // A flat aperture of L elements has a variance of (L² − 1)/12.
        let size = self.radians.len() as f64;
        let variance = f64::from(vector::total(&second).re) * (size / TAU).powi(2);
        self.resolution = (size / (12.0 * variance + 1.0).sqrt()).max(1.0);
        (self.span, self.centroid, self.offsets) = (span, centroid, offsets);
        self.moments = [shares, first, second];
    }
}

/// The marginals of |x|².
#[derive(Default)]
pub(crate) struct Weights {
    /// Range, then Doppler.
    pub(crate) axes: [Axis; 2],
    /// Σ|x|²
    pub(crate) total: f64,
    /// The number of elements that hold signal. `used` counts the subcarriers and the rows that do.
    pub(crate) used_elements: f64,
    pub(crate) used: [f64; 2],
    /// The variance of |x|² divided by its squared mean, in the used rows and subcarriers. It is 0
    /// for QPSK, 0.32 for 16-QAM and 1 for Gaussian symbols.
    pub(crate) power_variance: f64,
    /// Whether whole patches of the grid are weaker than the marginals say.
    pub(crate) is_uneven: bool,
}

impl Weights {
    pub(crate) fn new(grid: &Numerology) -> Self {
        let n = grid.subcarriers();
        let range = Axis::new((0..n).map(|i| TAU * (i as f64 - (n / 2) as f64) / n as f64));
        let doppler = Axis::new((0..grid.symbols()).map(|row| row_radians(grid, row)));
        Self { axes: [range, doppler], ..Self::default() }
    }

    pub(crate) fn measure(&mut self, sent: &[Complex32]) {
        let [n, m] = self.axes.each_ref().map(|axis| axis.radians.len());
        let (mut columns, mut power) = (Buffer::<f32>::zeros(n), Buffer::dirty(sent.len()));
        vector::power(&mut power, sent);
        power.chunks(n).for_each(|row| vector::accumulate(&mut columns, row));
        let rows: Vec<f32> = power.chunks(n).map(|row| vector::sum(row) as f32).collect();
        let squares = vector::sum_of(&power, &power, |own, _| own * own);
        let count =
            |energies: &[f32]| vector::sum_of(energies, energies, |own, _| f32::from(own > 0.0));
        (self.total, self.used_elements) = (vector::sum(&rows), count(&power));
        self.used = [count(&columns), count(&rows)];
        // At an extreme scale the fourth powers leave the range of single precision.
        let kurtosis = squares * self.used[0] * self.used[1] / (self.total * self.total);
        self.power_variance = if (0.99..1e6).contains(&kurtosis) { kurtosis - 1.0 } else { 1.0 };
        let start = columns.iter().position(|&own| own > 0.0).unwrap_or(0);
        let end = columns.iter().rposition(|&own| own > 0.0).map_or(n, |last| last + 1);
        self.axes[0].measure(&columns, self.total, start / 8 * 8..end.next_multiple_of(8).min(n));
        self.axes[1].measure(&rows, self.total, 0..m);
    }

    /// Cells in a resolution cell, in range and Doppler.
    pub(crate) fn resolution(&self) -> [f64; 2] {
        self.axes.each_ref().map(|axis| axis.resolution)
    }

    /// The run of rows with the most sent energy, among runs that hold about `elements` used elements.
    pub(crate) fn busiest_rows(&self, elements: usize) -> Range<usize> {
        let shares = &self.axes[1].moments[0];
        let count =
            elements.div_ceil((self.used_elements / self.used[1]) as usize).min(shares.len());
        let energy =
            |first: &usize| shares[*first..][..count].iter().map(|own| own.re).sum::<f32>();
        let firsts = (0..=shares.len() - count).step_by(count);
        let first = firsts.max_by(|a, b| energy(a).total_cmp(&energy(b))).unwrap_or(0);
        first..first + count
    }

    /// Whether subcarriers are used in enough rows to measure a Doppler shift.
    pub(crate) fn sees_doppler(&self) -> bool {
        self.used_elements > 1.4 * self.used[0]
    }

    /// Whether |x|² is the product of its marginals, apart from the payload's random variation.
    pub(crate) fn is_separable(&self) -> bool {
        self.used_elements >= DENSE_SHARE * self.used[0] * self.used[1]
    }

    /// The fraction of a step's energy that remains as each point's error, because the Gram matrix
    /// approximates |x|² by the product of its marginals. A point has three basis functions.
    pub(super) fn gram_error(&self) -> f64 {
        let error = 3.0 * self.power_variance.max(MIN_POWER_VARIANCE) / self.used_elements;
        if self.is_separable() && !self.is_uneven { error } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::noise;

    #[test]
    fn the_weights_match_their_plain_sums() {
        for n in [5, 16, 37, 64] {
            let mut sent = noise(n as u64, 5 * n);
            sent.iter_mut().step_by(7).for_each(|own| *own = Complex32::ZERO);
            let power: Vec<f64> = sent.iter().map(|own| own.norm_sqr().into()).collect();
            let (total, squares) =
                (power.iter().sum::<f64>(), power.iter().map(|own| own * own).sum::<f64>());
            let is_near =
                |got: f32, want: f64| (f64::from(got) - want / total).abs() <= 1e-5 * want / total;
            with_each_instruction_set(|| {
                let mut weights = Weights::new(&Numerology::new(n, 5, 0, 1e6, 1e9).unwrap());
                weights.measure(&sent);
                let [columns, rows] = weights.axes.each_ref().map(|axis| &axis.moments[0]);
                assert!(is_near(
                    1.0 + weights.power_variance as f32,
                    squares * (5 * n) as f64 / total
                ));
                assert_eq!(weights.used_elements as usize, 5 * n - (5 * n).div_ceil(7));
                assert!((0..5).all(|i| is_near(rows[i].re, power[i * n..][..n].iter().sum())));
                assert!((0..n).all(|i| is_near(columns[i].re, power[i..].iter().step_by(n).sum())));
            });
        }
    }
}

//! How the sent energy is spread over subcarriers and rows.

use std::f64::consts::TAU;
use std::ops::Range;

use pulp::Simd;

use super::point::row_radians;
use crate::Complex32;
use crate::dsp::simd::{arch, joined, powers};
use crate::dsp::{Buffer, vector};
use crate::waveform::Numerology;

/// With this share of its elements filled, the holes of a grid change its Gram matrix by under −13 dB.
const DENSE_SHARE: f64 = 0.82;
/// A constant envelope makes the Gram matrix exact, but a long step is still not trusted to be the last.
const MIN_POWER_VARIANCE: f64 = 0.25;

/// One marginal of |x|².
pub(crate) struct Axis {
    /// The radians by which one cell turns each element, from the carrier or the middle of the grid.
    radians: Vec<f32>,
    /// The elements that passes over the grid visit. The buffers below cover only these.
    pub(crate) span: Range<usize>,
    /// The weighted mean of `radians`. About it, a point's phase and position are uncorrelated.
    pub(super) centroid: f64,
    /// t, which is `radians` less the centroid.
    pub(super) offsets: Buffer,
    /// Each element's share of the energy, times 1, t and t².
    pub(super) moments: [Buffer; 3],
    /// Cells in a resolution cell.
    resolution: f64,
}

impl Axis {
    fn new(radians: impl Iterator<Item = f64>) -> Self {
        Self {
            radians: radians.map(|own| own as f32).collect(),
            span: 0..0,
            centroid: 0.0,
            offsets: Buffer::default(),
            moments: Default::default(),
            resolution: 1.0,
        }
    }

    /// Whether each element holds signal.
    pub(crate) fn used(&self) -> Vec<bool> {
        let mut used = vec![false; self.radians.len()];
        let shares = used[self.span.clone()].iter_mut().zip(self.moments[0].iter());
        shares.for_each(|(used, share)| *used = share.re > 0.0);
        used
    }

    fn measure(&mut self, energies: &[Complex32], total: f64, span: Range<usize>) {
        let [mut shares, mut offsets, mut first, mut second] = [span.len(); 4].map(Buffer::dirty);
        vector::scale(&mut shares, (total.recip() as f32).into(), &energies[span.clone()]);
        offsets.iter_mut().zip(&self.radians[span.clone()]).for_each(|(out, t)| *out = t.into());
        let centroid = vector::dot(&shares, &offsets).re;
        offsets.iter_mut().for_each(|offset| *offset -= centroid);
        vector::multiply(&mut first, &shares, &offsets);
        vector::multiply(&mut second, &first, &offsets);
        // A flat aperture of L elements has a variance of (L² − 1)/12.
        let size = self.radians.len() as f64;
        let variance = f64::from(vector::total(&second).re) * (size / TAU).powi(2);
        self.resolution = (size / (12.0 * variance + 1.0).sqrt()).max(1.0);
        (self.span, self.centroid, self.offsets) = (span, centroid.into(), offsets);
        self.moments = [shares, first, second];
    }
}

/// The marginals of |x|².
pub(crate) struct Weights {
    /// Range, then Doppler.
    pub(crate) axes: [Axis; 2],
    /// Σ|x|²
    pub(crate) total: f64,
    /// The elements, the subcarriers and the rows that hold signal.
    pub(crate) used_elements: f64,
    pub(crate) used: [f64; 2],
    /// The variance of |x|² over its squared mean, in the used rows and subcarriers. It is 0 for
    /// QPSK, 0.32 for 16-QAM and 1 for Gaussian symbols.
    pub(crate) power_variance: f64,
    /// Whether whole patches of the grid are weaker than the marginals say.
    pub(crate) is_uneven: bool,
}

impl Weights {
    pub(crate) fn new(grid: &Numerology) -> Self {
        let n = grid.subcarriers();
        let range = Axis::new((0..n).map(|i| TAU * (i as f64 - (n / 2) as f64) / n as f64));
        let doppler = Axis::new((0..grid.symbols()).map(|row| row_radians(grid, row)));
        Self {
            axes: [range, doppler],
            total: 0.0,
            used_elements: 0.0,
            used: [0.0; 2],
            power_variance: 1.0,
            is_uneven: false,
        }
    }

    pub(crate) fn measure(&mut self, sent: &[Complex32]) {
        let [n, m] = self.axes.each_ref().map(|axis| axis.radians.len());
        let (mut columns, mut rows) = (Buffer::dirty(n), vec![0.0; m]);
        let [squares, used] = weigh(&mut columns, &mut rows, sent);
        (self.total, self.used_elements) = (rows.iter().sum(), used);
        let rows: Vec<Complex32> = rows.iter().map(|&own| (own as f32).into()).collect();
        let is_used = |energy: &Complex32| energy.re > 0.0;
        self.used = [&*columns, &rows].map(|own| own.iter().filter(|x| is_used(x)).count() as f64);
        // At an extreme scale the fourth powers leave the range of single precision.
        let kurtosis = squares * self.used[0] * self.used[1] / (self.total * self.total);
        self.power_variance = if (0.99..1e6).contains(&kurtosis) { kurtosis - 1.0 } else { 1.0 };
        let start = columns.iter().position(is_used).unwrap_or(0);
        let end = columns.iter().rposition(is_used).map_or(n, |last| last + 1);
        self.axes[0].measure(&columns, self.total, start / 8 * 8..end.next_multiple_of(8).min(n));
        self.axes[1].measure(&rows, self.total, 0..m);
    }

    /// Cells in a resolution cell, in range and Doppler.
    pub(crate) fn resolution(&self) -> [f64; 2] {
        self.axes.each_ref().map(|axis| axis.resolution)
    }

    /// Neighbouring rows that hold about so many `elements`, where the most was sent.
    pub(crate) fn busiest_rows(&self, elements: usize) -> Range<usize> {
        let shares = &self.axes[1].moments[0];
        let count =
            elements.div_ceil((self.used_elements / self.used[1]) as usize).min(shares.len());
        let energy =
            |first: &usize| shares[*first..][..count].iter().map(|own| own.re).sum::<f32>();
        let first = (0..=shares.len() - count)
            .step_by(count)
            .max_by(|a, b| energy(a).total_cmp(&energy(b)));
        first.map_or(0..count, |first| first..first + count)
    }

    /// Whether subcarriers are used often enough to tell what changes from what does not.
    pub(crate) fn sees_doppler(&self) -> bool {
        self.used_elements > 1.4 * self.used[0]
    }

    /// Whether |x|² is the product of its marginals, but for the payload's random part.
    pub(crate) fn is_separable(&self) -> bool {
        self.used_elements >= DENSE_SHARE * self.used[0] * self.used[1]
    }

    /// The share of a step's energy that each point is left with, because the Gram matrix takes |x|²
    /// for the product of its marginals. A point has three basis functions.
    pub(super) fn gram_error(&self) -> f64 {
        let error = 3.0 * self.power_variance.max(MIN_POWER_VARIANCE) / self.used_elements;
        if self.is_separable() && !self.is_uneven { error } else { 1.0 }
    }
}

/// Writes Σ|x|² of each column to `columns` and of each row to `rows`. Returns Σ|x|⁴, and how many x
/// are not 0.
#[pulp::with_simd(weigh = arch())]
#[inline(always)]
fn weigh_with<'a, S: Simd>(
    simd: S,
    columns: &'a mut [Complex32],
    rows: &'a mut [f64],
    sent: &'a [Complex32],
) -> [f64; 2] {
    let (n, zero, one) = (columns.len(), simd.splat_f32s(0.0), simd.splat_f32s(1.0));
    let (paired, tail) = columns.split_at_mut(n - n % S::F32_LANES);
    tail.fill(Complex32::ZERO);
    let mut sums = Buffer::<f32>::zeros(paired.len());
    let (sums, mut totals) = (S::as_mut_simd_f32s(&mut sums).0, [0.0; 2]);
    for (row, weight) in sent.chunks_exact(n).zip(rows) {
        let (mut energy, mut squares, mut used) = (zero, zero, zero);
        for (sum, &pair) in sums.iter_mut().zip(S::as_simd_c32s(row).0.as_chunks::<2>().0) {
            let power = powers(simd, pair);
            (*sum, energy) = (simd.add_f32s(*sum, power), simd.add_f32s(energy, power));
            squares = simd.mul_add_e_f32s(power, power, squares);
            let is_used = simd.greater_than_f32s(power, zero);
            used = simd.add_f32s(used, simd.select_f32s(is_used, one, zero));
        }
        let (mut energy, mut squares, mut used) = (
            simd.reduce_sum_f32s(energy),
            simd.reduce_sum_f32s(squares),
            simd.reduce_sum_f32s(used),
        );
        for (sum, power) in tail.iter_mut().zip(row[paired.len()..].iter().map(Complex32::norm_sqr))
        {
            (sum.re, energy) = (sum.re + power, energy + power);
            (squares, used) = (squares + power * power, used + f32::from(power > 0.0));
        }
        *weight = energy.into();
        totals = [totals[0] + f64::from(squares), totals[1] + f64::from(used)];
    }
    for (pair, &sum) in S::as_mut_simd_c32s(paired).0.as_chunks_mut::<2>().0.iter_mut().zip(&*sums)
    {
        *pair = joined(simd, sum, zero);
    }
    totals
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::noise;

    #[test]
    fn the_weights_match_their_plain_sums() {
        for n in [3, 16, 37, 64] {
            let mut sent = noise(n as u64, 5 * n);
            sent.iter_mut().step_by(7).for_each(|own| *own = Complex32::ZERO);
            let power: Vec<f64> = sent.iter().map(|own| own.norm_sqr().into()).collect();
            let is_near = |got: f64, want: f64| (got - want).abs() <= 1e-5 * want;
            with_each_instruction_set(|| {
                let (mut columns, mut rows) = (noise(1, n), [1.0; 5]);
                let [squares, used] = weigh(&mut columns, &mut rows, &sent);
                assert!(is_near(squares, power.iter().map(|own| own * own).sum()));
                assert_eq!(used as usize, 5 * n - (5 * n).div_ceil(7));
                assert!(
                    rows.iter()
                        .zip(power.chunks(n))
                        .all(|(&got, row)| is_near(got, row.iter().sum()))
                );
                for (column, got) in columns.iter().enumerate() {
                    let want = power[column..].iter().step_by(n).sum();
                    assert!(is_near(got.re.into(), want) && got.im == 0.0, "{n} {column}");
                }
            });
        }
    }
}

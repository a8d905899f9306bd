//! The normal equations of one Gauss-Newton step.
//!
//! Each point has three complex basis functions: its response, and the derivatives by q and by k.
//! Their Gram matrix is the same for every channel. The amplitudes are eliminated first, which
//! leaves a real system in the positions alone (the variable projection of Golub and Pereyra).
//!
//! The gradient is exact. The Gram matrix takes |x|² for the product of its marginals, which is wrong
//! by about 1/√D and so only sets how fast the steps converge. A grid with holes gets the exact one.

use super::passes::Factors;
use super::{Fit, MIN_SEPARATION};
use crate::dsp::matrix::{self, Base, Matrix};
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, Symmetric, vector, widen};
use crate::sensing::Position;
use crate::{Complex32, Complex64};

/// Keeps the system definite in spite of single-precision sums.
const DAMPING: f64 = 2e-6;
/// A point on the direct path itself would have no energy left. This leaves it 2 %.
const MAX_ABSORBED: f64 = 0.98;
/// Beyond this many products, about 10 ms, the marginals must do for a grid with holes.
const MAX_PRODUCTS: usize = 1 << 26;
/// Points that share less of their energy than this are not coupled. It is under the matrix's error.
const MIN_COUPLING: f64 = 1e-6;

/// For two points, Σ|x|²·conj(a)·b·sᵒ·tᵖ over Σ|x|², by the orders o in range and p in Doppler.
type Moments = [[Complex64; 3]; 3];

pub(super) struct Normal {
    size: usize,
    /// The upper triangle by rows, and behind each row the gradient of each channel. All responses
    /// come first, and then the two derivatives of each point.
    rows: Vec<Complex64>,
    channels: usize,
    seen_shares: Vec<f64>,
}

/// What a step changes.
pub(super) struct Step {
    /// By channel, then by point.
    pub(super) amplitudes: Vec<Vec<Complex64>>,
    pub(super) moves: Vec<[f64; 2]>,
    pub(super) seen_shares: Vec<f64>,
    /// The energy that it takes from the residuals.
    pub(super) energy: f64,
}

impl Normal {
    pub(super) fn new(
        fit: &Fit,
        factors: &Factors,
        sent: &[Complex32],
        gradients: Vec<Vec<Complex64>>,
    ) -> Self {
        let (count, channels) = (factors.count, gradients.len());
        let bases = if factors.has_slopes { &[[0, 0], [1, 0], [0, 1]][..] } else { &[[0, 0]] };
        let size = count * bases.len();
        let index = |point: usize, basis: usize| {
            if basis == 0 { point } else { count + 2 * point + basis - 1 }
        };
        let (pitch, total) = (size + channels, fit.weights.total);
        let mut rows = vec![Complex64::ZERO; size * pitch];
        let overlaps = absorbed_overlaps(fit, factors);
        let mut products = Products::new(fit, factors, sent);
        for i in 0..count {
            for (j, (moments, dopplers)) in (i..).zip(products.from(i)) {
                for (a, &[range_a, time_a]) in bases.iter().enumerate() {
                    for (b, &[range_b, time_b]) in bases.iter().enumerate() {
                        // A derivative is the response times −jt.
                        let turn = |a: usize, b: usize| {
                            [-Complex64::I, Complex64::ONE, Complex64::I][1 + a - b]
                        };
                        let absorbed: Complex64 = overlaps
                            .iter()
                            .map(|own| own[i][range_a].conj() * own[j][range_b])
                            .sum();
                        let (orders, times) = (range_a + range_b, time_a + time_b);
                        let entry = (moments[orders][times] * turn(range_a, range_b)
                            - absorbed * dopplers[times])
                            * turn(time_a, time_b);
                        let (row, column) = (index(i, a), index(j, b));
                        rows[row.min(column) * pitch + row.max(column)] =
                            if row <= column { entry } else { entry.conj() };
                    }
                }
            }
        }
        for (row, own) in rows.chunks_exact_mut(pitch).enumerate() {
            own[row] *= 1.0 + DAMPING;
            own[size..].iter_mut().zip(&gradients).for_each(|(out, all)| *out = all[row] / total);
        }
        let seen_shares = (0..count).map(|i| rows[i * pitch + i].re).collect();
        Self { size, rows, channels, seen_shares }
    }

    /// The step. `reach` says how many resolution cells a point of a given energy may move. `None`
    /// if the points cannot be told apart.
    pub(super) fn solve(mut self, fit: &Fit, reach: impl Fn(f64) -> f64) -> Option<Step> {
        let (count, size, pitch) = (fit.points.len(), self.size, self.size + self.channels);
        self.eliminate(count)?;
        let mut energy = 0.0;
        for (i, row) in self.rows.chunks_exact(pitch).take(count).enumerate() {
            energy += row[size..].iter().map(Complex64::norm_sqr).sum::<f64>() / row[i].re;
        }
        let still = vec![Complex64::ZERO; size - count];
        let mut amplitudes: Vec<_> =
            (0..self.channels).map(|own| self.substitute(own, &still)).collect();
        let mut moves = vec![[0.0; 2]; count];
        if size > count {
            // The derivatives scale with the amplitudes, so those are corrected first.
            let corrected = |i: usize| {
                let each = fit.points[i].amplitudes.iter().zip(&amplitudes);
                each.map(|(own, change)| own + change[i]).collect::<Vec<_>>()
            };
            let scales: Vec<Vec<Complex64>> = (0..count).map(corrected).collect();
            energy += self.find_moves(fit, &scales, reach, &mut moves);
            for (channel, out) in amplitudes.iter_mut().enumerate() {
                let moved =
                    moves.iter().zip(&scales).flat_map(|(by, own)| by.map(|by| own[channel] * by));
                *out = self.substitute(channel, &moved.collect::<Vec<_>>());
            }
        }
        let (energy, seen_shares) = (energy * fit.weights.total, self.seen_shares);
        energy.is_finite().then_some(Step { amplitudes, moves, seen_shares, energy })
    }

    /// Gaussian elimination of the first `count` unknowns.
    fn eliminate(&mut self, count: usize) -> Option<()> {
        let (pitch, size, rows) = (self.size + self.channels, self.size, &mut self.rows);
        vectorised(
            #[inline(always)]
            move || {
                for pivot in 0..count {
                    let (own, later) = rows[pivot * pitch..].split_at_mut(pitch);
                    let inverse =
                        Some(own[pivot].re.recip()).filter(|own| (0.0..1e12).contains(own))?;
                    for (row, out) in (pivot + 1..size).zip(later.chunks_exact_mut(pitch)) {
                        if own[row].norm_sqr() * inverse > MIN_COUPLING * out[row].re {
                            let factor = own[row].conj() * inverse;
                            out[row..]
                                .iter_mut()
                                .zip(&own[row..])
                                .for_each(|(a, b)| *a -= factor * b);
                        }
                    }
                }
                Some(())
            },
        )
    }

    /// The change of one channel's amplitudes, given the coefficients of the derivatives.
    fn substitute(&self, channel: usize, slopes: &[Complex64]) -> Vec<Complex64> {
        let (count, pitch) = (self.size - slopes.len(), self.size + self.channels);
        let mut values = [&vec![Complex64::ZERO; count], slopes].concat();
        for (i, row) in self.rows.chunks_exact(pitch).enumerate().take(count).rev() {
            let known: Complex64 =
                row[i + 1..].iter().zip(&values[i + 1..]).map(|(a, b)| a * b).sum();
            values[i] = (row[self.size + channel] - known) / row[i].re;
        }
        values.truncate(count);
        values
    }

    /// Writes the `moves` of points with the amplitudes `scales`. Returns the energy that they take.
    fn find_moves(
        &self,
        fit: &Fit,
        scales: &[Vec<Complex64>],
        reach: impl Fn(f64) -> f64,
        moves: &mut [[f64; 2]],
    ) -> f64 {
        let (count, pitch, resolution) =
            (moves.len(), self.size + self.channels, fit.weights.resolution());
        let limit = |unknown: usize| {
            let power: f64 = scales[unknown / 2].iter().map(Complex64::norm_sqr).sum();
            let is_seen = unknown.is_multiple_of(2)
                || (fit.weights.sees_doppler() && !fit.points[unknown / 2].is_pinned);
            reach(power * fit.weights.total) * resolution[unknown % 2] * f64::from(is_seen)
        };
        let free: Vec<usize> = (0..2 * count).filter(|&unknown| limit(unknown) > 0.0).collect();
        let (mut matrix, mut right) = (Symmetric::zeros(free.len()), Vec::new());
        let weighted = |own: &[Complex64], other: &[Complex64]| -> Complex64 {
            own.iter().zip(other).map(|(a, b)| a.conj() * b).sum()
        };
        for (column, &a) in free.iter().enumerate() {
            let (row, own) = (&self.rows[(count + a) * pitch..][..pitch], &scales[a / 2]);
            for (entry, &b) in matrix.column(column).iter_mut().zip(&free[column..]) {
                *entry = (row[count + b] * weighted(own, &scales[b / 2])).re;
            }
            right.push(weighted(own, &row[self.size..]).re);
        }
        let mut values = right.clone();
        if !matrix.solve(&mut values) || values.iter().any(|value| !value.is_finite()) {
            return 0.0;
        }
        for (&unknown, value) in free.iter().zip(&values) {
            moves[unknown / 2][unknown % 2] = value.clamp(-limit(unknown), limit(unknown));
        }
        // A point must not meet its partner at rest.
        for (point, [_, by]) in fit.points.iter().zip(moves) {
            let Position { q, k } = point.position;
            if !point.is_pinned && fit.has_partner(q) {
                *by =
                    (k + *by).abs().max(1.1 * MIN_SEPARATION * resolution[1]).copysign(k + *by) - k;
            }
        }
        values.iter().zip(right).map(|(value, right)| value * right).sum()
    }
}

/// [`Absorbed::overlaps`](super::Absorbed::overlaps) by channel and then by point, scaled so that the
/// sum of their products is a mean over the channels.
fn absorbed_overlaps(fit: &Fit, factors: &Factors) -> Vec<Vec<[Complex64; 2]>> {
    let scale = (MAX_ABSORBED / fit.absorbed.len() as f64).sqrt();
    let of_channel = |absorbed: &super::Absorbed| {
        let own = |i: usize| absorbed.overlaps(factors.of_point(0, i), fit.points[i].position.k);
        (0..factors.count).map(|i| own(i).map(|overlap| overlap * scale)).collect()
    };
    fit.absorbed.iter().flatten().map(of_channel).collect()
}

/// The weighted products of the points' responses with each other.
struct Products<'a> {
    fit: &'a Fit,
    factors: &'a Factors,
    /// |x|² over its sum, in the band of a grid that needs the exact products.
    shares: Option<Buffer>,
    orders: usize,
    scratch: [Buffer; 2],
}

impl<'a> Products<'a> {
    fn new(fit: &'a Fit, factors: &'a Factors, sent: &[Complex32]) -> Self {
        let (weights, n) = (&fit.weights, fit.numerology.subcarriers());
        let (span, orders) = (weights.axes[0].span.clone(), if factors.has_slopes { 3 } else { 1 });
        let is_exact = !weights.is_separable()
            && orders * factors.count.pow(2) * sent.len() / 2 < MAX_PRODUCTS;
        let shares = is_exact.then(|| {
            let mut shares = Buffer::dirty(sent.len() / n * span.len());
            for (out, row) in shares.chunks_exact_mut(span.len()).zip(sent.chunks_exact(n)) {
                let row = &row[span.clone()];
                vector::scaled_conj_multiply(out, weights.total.recip() as f32, row, row);
            }
            shares
        });
        let scratch = weights.axes.each_ref().map(|axis| Buffer::dirty(axis.span.len()));
        Self { fit, factors, shares, orders, scratch }
    }

    /// For point `i` and each point from it on: their moments, and those along Doppler alone.
    fn from(&mut self, i: usize) -> Vec<(Moments, [Complex64; 3])> {
        let later = self.factors.count - i;
        let [ranges, dopplers] = [0, 1].map(|axis| {
            let (own, mut sums) = (self.factors.of_point(axis, i), Buffer::zeros(3 * later));
            let others =
                Matrix { values: &self.factors.axes[axis][i * own.len()..], pitch: own.len() };
            let moments = &self.fit.weights.axes[axis].moments[..self.orders];
            for (weights, sums) in moments.iter().zip(sums.chunks_exact_mut(later)) {
                vector::multiply(&mut self.scratch[axis], own, weights);
                matrix::dots(sums, &self.scratch[axis], others);
            }
            sums
        });
        let pair = |j: usize| {
            let [range, doppler] = [&ranges, &dopplers]
                .map(|sums| [0, 1, 2].map(|order| widen(sums[order * later + j])));
            let exact = self.shares.as_ref().map(|shares| self.exact(shares, [i, i + j]));
            (exact.unwrap_or_else(|| range.map(|own| doppler.map(|other| own * other))), doppler)
        };
        (0..later).map(pair).collect()
    }

    fn exact(&self, shares: &[Complex32], [i, j]: [usize; 2]) -> Moments {
        let [ranges, gains] = [0, 1].map(|axis| {
            let offsets = &self.fit.weights.axes[axis].offsets;
            let mut rows = Buffer::dirty(self.orders * offsets.len());
            // The range products are conjugated again by the dot product below.
            let [a, b] = [[j, i], [i, j]][axis].map(|point| self.factors.of_point(axis, point));
            vector::conj_multiply(&mut rows[..offsets.len()], a, b);
            for order in 1..self.orders {
                let (lower, higher) =
                    rows[(order - 1) * offsets.len()..].split_at_mut(offsets.len());
                vector::multiply(&mut higher[..offsets.len()], lower, offsets);
            }
            rows
        });
        let (width, mut columns) = (ranges.len() / self.orders, Buffer::dirty(ranges.len()));
        matrix::multiply(
            &mut columns,
            width,
            Base::Zero,
            &gains,
            Matrix { values: shares, pitch: width },
        );
        let mut moments = Moments::default();
        for (out, range) in moments.iter_mut().zip(ranges.chunks_exact(width)) {
            let each = out.iter_mut().zip(columns.chunks_exact(width));
            each.for_each(|(out, column)| *out = widen(vector::dot(range, column)));
        }
        moments
    }
}

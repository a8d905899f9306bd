//! The normal equations of one Gauss-Newton step.
//!
//! Each point has three complex basis functions: its response, and the derivatives by q and by k.
//! Their Gram matrix is the same for every channel. The amplitudes are eliminated first, which
//! leaves a real system in the positions alone (the variable projection of Golub and Pereyra).
//!
//! The gradient is exact. The Gram matrix approximates |x|² by the product of its marginals. The error
//! of about 1/√D affects only the speed of convergence. A grid with holes gets the exact Gram matrix.

use super::passes::Factors;
use super::{Fit, MIN_SEPARATION};
use crate::dsp::{Buffer, Symmetric, matrix, narrow, vector, widen};
use crate::sensing::Position;
use crate::{Complex32, Complex64};

/// Relative diagonal loading, which keeps the system positive definite despite single-precision sums. It is
/// about 30 times their rounding error.
const DAMPING: f32 = 2e-6;
/// The largest fraction of a point's energy that counts as absorbed. A point on the direct path keeps 2 %.
const MAX_ABSORBED: f32 = 0.98;
/// The most products (about 10 ms) spent on an exact Gram matrix. Beyond it, the marginals are used.
const MAX_PRODUCTS: usize = 1 << 26;
/// Points that share less than this fraction of their energy are not coupled. The matrix's error is larger.
const MIN_COUPLING: f32 = 1e-6;

/// For two points, Σ|x|²·conj(a)·b·sᵒ·tᵖ / Σ|x|², indexed by the orders o in range and p in Doppler.
type Moments = [[Complex32; 3]; 3];

pub(super) struct Normal<'a> {
    fit: &'a Fit,
    /// The upper triangle by rows, each row followed by its entry of each channel's gradient. All
    /// responses come first, and then the two derivatives of each point.
    rows: Buffer,
    size: usize,
    pitch: usize,
}

/// What a step changes.
pub(super) struct Step {
    /// By channel, then by point.
    pub(super) amplitudes: Vec<Vec<Complex64>>,
    pub(super) moves: Vec<[f64; 2]>,
    pub(super) seen_shares: Vec<f64>,
    /// The energy that the step removes from the residuals.
    pub(super) energy: f64,
}

/// What the entries of the Gram matrix for two points are made of.
struct Pair {
    /// The moments along each axis, by their order, and the exact ones if the grid has holes.
    range: [Complex32; 3],
    doppler: [Complex32; 3],
    exact: Option<Moments>,
    /// The products of the parts of their range factors that were absorbed, by the two orders in range.
    absorbed: [Complex32; 4],
}

impl Pair {
    /// The inner product of two basis functions, each given by the orders of its derivative by q and k.
    #[inline(always)]
    fn entry(&self, [q_a, k_a]: [usize; 2], [q_b, k_b]: [usize; 2]) -> Complex32 {
        // A derivative is the response times −jt, and the first one is conjugated.
        let turned = |z: Complex32, a: usize, b: usize| {
            [Complex32::new(z.im, -z.re), z, Complex32::new(-z.im, z.re)][1 + a - b]
        };
        let (doppler, absorbed) = (self.doppler[k_a + k_b], self.absorbed[2 * q_a + q_b]);
        let seen = match &self.exact {
            Some(moments) => turned(moments[q_a + q_b][k_a + k_b], q_a, q_b) - absorbed * doppler,
            None => (turned(self.range[q_a + q_b], q_a, q_b) - absorbed) * doppler,
        };
        turned(seen, k_a, k_b)
    }
}

impl<'a> Normal<'a> {
    pub(super) fn new(
        factors: &Factors<'a>,
        sent: &[Complex32],
        gradients: &[Vec<Complex32>],
    ) -> Self {
        let (fit, count, bases) =
            (factors.fit, factors.fit.points.len(), if factors.has_slopes { 3 } else { 1 });
        let (size, pitch) = (count * bases, count * bases + gradients.len());
        let (mut rows, shares) = (Buffer::dirty(size * pitch), exact_shares(fit, sent, bases));
        let overlaps = |i: usize| {
            let channels = fit.absorbed.iter().flatten();
            channels.map(move |own| own.overlaps(factors.of_point(0, i), fit.points[i].position.k))
        };
        let (overlaps, absorbing) =
            (Vec::from_iter((0..count).flat_map(overlaps)), fit.absorbed.iter().flatten().count());
        let share = MAX_ABSORBED / gradients.len() as f32;
        for i in 0..count {
            let [ranges, dopplers] = [0, 1].map(|axis| marginal_moments(factors, axis, i, bases));
            for (j, (range, doppler)) in (i..).zip(ranges.into_iter().zip(dopplers)) {
                let (mut absorbed, pairs) =
                    ([Complex32::ZERO; 4], overlaps[i * absorbing..][..absorbing].iter());
                for (a, b) in pairs.zip(&overlaps[j * absorbing..]) {
                    (0..4).for_each(|own| absorbed[own] += a[own / 2].conj() * b[own % 2] * share);
                }
                let exact = shares.as_ref().map(|shares| exact_moments(factors, shares, [i, j]));
                if !factors.has_slopes {
                    let whole = exact.map_or(range[0] * doppler[0], |own| own[0][0]);
                    rows[i * pitch + j] = whole - absorbed[0] * doppler[0];
                    continue;
                }
                let pair = Pair { range, doppler, absorbed, exact };
                let [a, b] = [i, j].map(|own| count + 2 * own);
                // The orders are constants, so that each entry is a few instructions.
                rows[i * pitch + j] = pair.entry([0, 0], [0, 0]);
                rows[i * pitch + b..][..2]
                    .copy_from_slice(&[pair.entry([0, 0], [1, 0]), pair.entry([0, 0], [0, 1])]);
                rows[j * pitch + a..][..2].copy_from_slice(&[
                    pair.entry([1, 0], [0, 0]).conj(),
                    pair.entry([0, 1], [0, 0]).conj(),
                ]);
                rows[a * pitch + b..][..2]
                    .copy_from_slice(&[pair.entry([1, 0], [1, 0]), pair.entry([1, 0], [0, 1])]);
                rows[(a + 1) * pitch + b..][..2]
                    .copy_from_slice(&[pair.entry([0, 1], [1, 0]), pair.entry([0, 1], [0, 1])]);
            }
        }
        let scale = fit.weights.total.recip() as f32;
        for (row, own) in rows.chunks_exact_mut(pitch).enumerate() {
            own[row] *= 1.0 + DAMPING;
            own[size..].iter_mut().zip(gradients).for_each(|(out, all)| *out = all[row] * scale);
        }
        Self { fit, rows, size, pitch }
    }

    /// Solves for the step. `reach` says how many resolution cells a point of a given energy may
    /// move. Returns `None` if the system is singular because the points cannot be resolved.
    pub(super) fn solve(mut self, reach: impl Fn(f64) -> f64) -> Option<Step> {
        let Self { fit, size, pitch, .. } = self;
        let (count, channels, mut energy) = (fit.points.len(), 0..pitch - size, 0.0);
        let seen_shares = (0..count).map(|i| self.rows[i * pitch + i].re.into()).collect();
        // Gaussian elimination of the amplitudes.
        for pivot in 0..count {
            let (own, later) = self.rows[pivot * pitch..].split_at_mut(pitch);
            let inverse = Some(own[pivot].re.recip()).filter(|own| (0.0..1e12).contains(own))?;
            energy += own[size..].iter().map(|&own| widen(own).norm_sqr()).sum::<f64>()
                * f64::from(inverse);
            for (row, out) in (pivot + 1..size).zip(later.chunks_exact_mut(pitch)) {
                if own[row].norm_sqr() * inverse > MIN_COUPLING * out[row].re {
                    vector::add_scaled(&mut out[row..], -own[row].conj() * inverse, &own[row..]);
                }
            }
        }
        let mut amplitudes =
            Vec::from_iter(channels.map(|own| self.substitute(own, [].into_iter())));
        let mut moves = vec![[0.0; 2]; count];
        if size > count {
            // The derivatives scale with the amplitudes, so those are corrected first.
            let corrected = |i: usize| {
                fit.points[i].amplitudes.iter().zip(&amplitudes).map(move |(a, b)| a + b[i])
            };
            let scales = Vec::from_iter((0..count).flat_map(corrected));
            energy += self.find_moves(&scales, reach, &mut moves);
            for (channel, out) in amplitudes.iter_mut().enumerate() {
                let each = moves.iter().zip(scales.chunks(pitch - size));
                *out = self
                    .substitute(channel, each.flat_map(|(by, own)| by.map(|by| own[channel] * by)));
            }
        }
        energy.is_finite().then_some(Step {
            amplitudes,
            moves,
            seen_shares,
            energy: energy * fit.weights.total,
        })
    }

    /// The change of one channel's amplitudes, given the coefficients of the derivatives.
    fn substitute(
        &self,
        channel: usize,
        slopes: impl Iterator<Item = Complex64>,
    ) -> Vec<Complex64> {
        // The unknowns are kept conjugated, since a dot product conjugates them again.
        let (count, mut values) =
            (self.fit.points.len(), vec![Complex32::ZERO; self.fit.points.len()]);
        values.extend(slopes.map(|own| narrow(own).conj()));
        for (i, row) in self.rows.chunks_exact(self.pitch).enumerate().take(count).rev() {
            let known = vector::dot(&values[i + 1..], &row[i + 1..values.len()]);
            values[i] = (row[self.size + channel] - known).conj() / row[i].re;
        }
        values[..count].iter().map(|own| widen(own.conj())).collect()
    }

    /// Writes the `moves` of the points, whose amplitudes in each channel are `scales`. Returns the
    /// energy that the moves remove from the residuals.
    fn find_moves(
        &self,
        scales: &[Complex64],
        reach: impl Fn(f64) -> f64,
        moves: &mut [[f64; 2]],
    ) -> f64 {
        let (fit, count, resolution) = (self.fit, moves.len(), self.fit.weights.resolution());
        let scale = |unknown: usize| {
            &scales[unknown / 2 * (self.pitch - self.size)..][..self.pitch - self.size]
        };
        let limit = |unknown: usize| {
            let energy =
                scale(unknown).iter().map(Complex64::norm_sqr).sum::<f64>() * fit.weights.total;
            let has_doppler = fit.weights.sees_doppler() && !fit.points[unknown / 2].is_pinned;
            reach(energy)
                * resolution[unknown % 2]
                * f64::from(has_doppler || unknown.is_multiple_of(2))
        };
        let free: Vec<usize> = (0..2 * count).filter(|&unknown| limit(unknown) > 0.0).collect();
        let (mut matrix, mut right) = (Symmetric::zeros(free.len()), Vec::new());
        for (column, &a) in free.iter().enumerate() {
            let (row, own) =
                (&self.rows[(count + a) * self.pitch..][..self.pitch], scale(a).iter());
            let entries = matrix.column(column);
            for (channel, own) in own.clone().enumerate() {
                for (entry, &b) in entries.iter_mut().zip(&free[column..]) {
                    let other = scales[b / 2 * (self.pitch - self.size) + channel];
                    *entry += (widen(row[count + b]) * own.conj() * other).re;
                }
            }
            right.push(
                own.zip(&row[self.size..]).map(|(a, &b)| (a.conj() * widen(b)).re).sum::<f64>(),
            );
        }
        let mut values = right.clone();
        if !matrix.solve(&mut values) || values.iter().any(|value| !value.is_finite()) {
            return 0.0;
        }
        for (&unknown, value) in free.iter().zip(&values) {
            moves[unknown / 2][unknown % 2] = value.clamp(-limit(unknown), limit(unknown));
        }
        // A point must stay far enough from its pinned partner not to be merged with it.
        for (point, [_, by]) in fit.points.iter().zip(moves) {
            let (Position { q, k }, least) = (point.position, 1.1 * MIN_SEPARATION * resolution[1]);
            if !point.is_pinned && fit.has_partner(q) {
                *by = (k + *by).abs().max(least).copysign(k + *by) - k;
            }
        }
        values.iter().zip(right).map(|(value, right)| value * right).sum()
    }
}

/// The first `orders` moments along one axis, for point `i` paired with itself and each later point.
fn marginal_moments(
    factors: &Factors<'_>,
    axis: usize,
    i: usize,
    orders: usize,
) -> Vec<[Complex32; 3]> {
    let (own, later) = (factors.of_point(axis, i), factors.fit.points.len() - i);
    let (others, mut sums) =
        (&factors.axes[axis][i * own.len()..], vec![Complex32::ZERO; 3 * later]);
    let (moments, mut weighted) =
        (&factors.fit.weights.axes[axis].moments[..orders], Buffer::dirty(own.len()));
    for (weights, sums) in moments.iter().zip(sums.chunks_mut(later)) {
        vector::multiply(&mut weighted, own, weights);
        matrix::dots(sums, &weighted, others);
    }
    (0..later).map(|j| [sums[j], sums[later + j], sums[2 * later + j]]).collect()
}

/// |x|²/Σ|x|² within the band, if the grid has holes and is small enough for the exact moments.
fn exact_shares(fit: &Fit, sent: &[Complex32], orders: usize) -> Option<Vec<Complex32>> {
    let is_small = orders * fit.points.len().pow(2) * sent.len() / 2 < MAX_PRODUCTS;
    let band = sent
        .chunks(fit.numerology.subcarriers())
        .flat_map(|row| &row[fit.weights.axes[0].span.clone()]);
    let share = |x: &Complex32| Complex32::from(x.norm_sqr() / fit.weights.total as f32);
    (is_small && !fit.weights.is_separable()).then(|| band.map(share).collect())
}

fn exact_moments(factors: &Factors<'_>, shares: &[Complex32], [i, j]: [usize; 2]) -> Moments {
    // The range products are conjugated again by the dot product below.
    let [ranges, gains] = [(0, j, i), (1, i, j)].map(|(axis, a, b)| {
        let offsets = &factors.fit.weights.axes[axis].offsets;
        let mut rows = Buffer::dirty(offsets.len() * if factors.has_slopes { 3 } else { 1 });
        vector::conj_multiply(
            &mut rows[..offsets.len()],
            factors.of_point(axis, a),
            factors.of_point(axis, b),
        );
        (offsets.len()..rows.len())
            .for_each(|i| rows[i] = rows[i - offsets.len()] * offsets[i % offsets.len()].re);
        rows
    });
    let (width, mut columns) = (factors.of_point(0, i).len(), Buffer::dirty(ranges.len()));
    matrix::multiply(&mut columns, &gains, shares, width);
    let mut moments = Moments::default();
    for (out, range) in moments.iter_mut().zip(ranges.chunks_exact(width)) {
        matrix::dots(&mut out[..ranges.len() / width], range, &columns);
    }
    moments
}

//! Phase noise, measured against a strong static echo and removed from the residual.
//!
//! A phase error φ changes the static echo s into s·(1 + jφ), so the error lies in quadrature with s. φ is
//! fitted by least squares as a line between evenly spaced knots, which is a tridiagonal system. Noise and
//! movers have as much power in phase with s as in quadrature. The same fit to the in-phase part therefore
//! measures how much of them would be removed by mistake, and Mallows' Cₚ then chooses the spacing of the
//! knots, or no removal.

use pulp::Simd;

use crate::Complex32;
use crate::dsp::matrix::add_parts;
use crate::dsp::simd::{arch, complex, parts};
use crate::dsp::vector;

/// The knot spacings tried, in samples. The closest takes 1/16 of the echoes' degrees of freedom.
pub(super) const SPACINGS: [usize; 7] = [8, 16, 32, 64, 128, 256, 512];
/// The fit must remove this fraction of the residual to be worth computing: 0.04 dB.
const MIN_GAIN: f64 = 0.01;
/// The ridge regularisation. It holds φ at zero where nothing was sent, and elsewhere biases it by −60 dB.
const RIDGE: f32 = 1e-3;

/// Over the samples between two knots, with t from 0 to 1: Σ z·tⁱ for i of 0, 1 and 2. The real part of z is
/// |s|², and its imaginary part is either the in-phase or the quadrature part of s*r.
type Moments = [Complex32; 3];

/// The spacing of knots that lowers the residual most, if any does.
pub(super) fn best_spacing(static_echo: &[Complex32], residual: &[Complex32]) -> Option<usize> {
    let mut parts =
        [false, true].map(|in_phase| moments(static_echo, residual, SPACINGS[0], in_phase));
    let gains = SPACINGS.map(|spacing| {
        let [quadrature, in_phase] = parts.each_ref().map(|own| solve(own).1);
        parts = parts.each_ref().map(|own| own.chunks(2).map(joined).collect());
        (spacing, quadrature - 2.0 * in_phase)
    });
    let (spacing, gain) = gains.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
    (gain > MIN_GAIN * vector::energy(residual)).then_some(spacing)
}

/// Subtracts the phase noise from `residual`, and returns the energy that was removed.
pub(super) fn remove(spacing: usize, static_echo: &[Complex32], residual: &mut [Complex32]) -> f64 {
    let (knots, energy) = solve(&moments(static_echo, residual, spacing, false));
    subtract(&knots, &ramp(spacing), static_echo, residual);
    energy
}

/// The t of each sample between two knots, in both the real and the imaginary part.
fn ramp(spacing: usize) -> Vec<Complex32> {
    (0..spacing).map(|i| Complex32::new(1.0, 1.0) * ((i as f32 + 0.5) / spacing as f32)).collect()
}

/// The moments of two intervals as one. The second may be missing.
fn joined(halves: &[Moments]) -> Moments {
    let (a, b) = (halves[0], halves.get(1).copied().unwrap_or_default());
    [a[0] + b[0], (a[1] + b[0] + b[1]) * 0.5, (a[2] + b[0] + b[1] * 2.0 + b[2]) * 0.25]
}

/// Runs `$body` with the closest spacings as constants, since their loops are only a few vectors long.
macro_rules! with_spacing {
    ($spacing:ident, $body:expr) => {
        with_spacing!($spacing, $body, 8 16 32)
    };
    ($spacing:ident, $body:expr, $($constant:literal)*) => {
        match $spacing {
            $($constant => {
                let $spacing = $constant;
                $body
            })*
            _ => $body,
        }
    };
}

/// The residual is correlated with the echo itself if `in_phase`, and otherwise with it rotated by 90°.
#[pulp::with_simd(moments = arch())]
#[inline(always)]
fn moments_with<'a, S: Simd>(
    simd: S,
    static_echo: &'a [Complex32],
    residual: &'a [Complex32],
    spacing: usize,
    in_phase: bool,
) -> Vec<Moments> {
    let mut all = vec![Moments::default(); residual.len().div_ceil(spacing)];
    let (ramp, whole) = (ramp(spacing), residual.len() / spacing * spacing);
    with_spacing!(spacing, {
        let intervals = static_echo.chunks_exact(spacing).zip(residual.chunks_exact(spacing));
        for (own, (s, r)) in all.iter_mut().zip(intervals) {
            *own = interval_moments(simd, [s, r, &ramp[..spacing]], in_phase);
        }
    });
    if let Some(last) = all.get_mut(whole / spacing) {
        *last =
            interval_moments(simd, [&static_echo[whole..], &residual[whole..], &ramp], in_phase);
    }
    all
}

#[inline(always)]
fn interval_moments<S: Simd>(simd: S, [s, r, ramp]: [&[Complex32]; 3], in_phase: bool) -> Moments {
    let mut sums = [simd.splat_f32s(0.0); 3];
    // The few samples past the last whole vector hardly move the last knot.
    let [s, r, times] = [S::as_simd_c32s(s).0, S::as_simd_c32s(r).0, S::as_simd_c32s(ramp).0];
    for ((&s, &r), &time) in s.iter().zip(r).zip(times) {
        let reference = if in_phase { s } else { simd.swap_re_im_c32s(simd.conj_c32s(s)) };
        let power = simd.mul_f32s(parts::<S>(s), parts::<S>(s));
        let product = simd.mul_f32s(parts::<S>(reference), parts::<S>(r));
        let z = parts::<S>(add_parts(simd, power, product));
        let tilted = simd.mul_f32s(z, parts::<S>(time));
        let second = simd.mul_add_e_f32s(tilted, parts::<S>(time), sums[2]);
        sums = [simd.add_f32s(sums[0], z), simd.add_f32s(sums[1], tilted), second];
    }
    [
        simd.reduce_sum_c32s(complex::<S>(sums[0])),
        simd.reduce_sum_c32s(complex::<S>(sums[1])),
        simd.reduce_sum_c32s(complex::<S>(sums[2])),
    ]
}

#[pulp::with_simd(subtract = arch())]
#[inline(always)]
fn subtract_with<'a, S: Simd>(
    simd: S,
    knots: &'a [f32],
    ramp: &'a [Complex32],
    static_echo: &'a [Complex32],
    residual: &'a mut [Complex32],
) {
    let spacing = ramp.len();
    with_spacing!(spacing, {
        let intervals = residual.chunks_exact_mut(spacing).zip(static_echo.chunks_exact(spacing));
        for ((r, s), ends) in intervals.zip(knots.windows(2)) {
            let (first, rise) = (simd.splat_f32s(ends[0]), simd.splat_f32s(ends[1] - ends[0]));
            let pairs = S::as_mut_simd_c32s(r).0.iter_mut().zip(S::as_simd_c32s(s).0);
            for ((r, &s), &time) in pairs.zip(S::as_simd_c32s(&ramp[..spacing]).0) {
                let phase = simd.mul_add_e_f32s(rise, parts::<S>(time), first);
                // exp(jφ) − 1 to second order, which errs by −100 dB at 2°.
                let turned = parts::<S>(simd.conj_c32s(simd.swap_re_im_c32s(s)));
                let half = simd.mul_f32s(phase, simd.splat_f32s(0.5));
                let error = simd.mul_add_e_f32s(half, parts::<S>(s), turned);
                *r = complex::<S>(simd.mul_add_e_f32s(phase, error, parts::<S>(*r)));
            }
        }
    });
    let whole = residual.len() / spacing;
    let last = residual.iter_mut().zip(static_echo).skip(whole * spacing);
    for ((r, s), time) in last.zip(ramp) {
        let phase = knots[whole] + (knots[whole + 1] - knots[whole]) * time.re;
        *r -= s * Complex32::new(-0.5 * phase * phase, phase);
    }
}

/// The least-squares value at each knot, by the Thomas algorithm, and the energy that the fit explains.
fn solve(intervals: &[Moments]) -> (Vec<f32>, f64) {
    let mean =
        intervals.iter().map(|own| f64::from(own[0].re)).sum::<f64>() / intervals.len() as f64;
    let scale = mean.max(1e-30).recip() as f32;
    // The equation of the next knot, once those before it are eliminated.
    let (mut diagonal, mut right, mut explained) = (RIDGE, 0.0, 0.0);
    let eliminate = |own: &Moments| {
        let [plain, first, second] = [own[0] * scale, own[1] * scale, own[2] * scale];
        let inverse = (diagonal + (plain.re - 2.0 * first.re + second.re)).recip();
        let (coupling, near) = (first.re - second.re, right + (plain.im - first.im));
        explained += near * near * inverse;
        diagonal = RIDGE + second.re - coupling * coupling * inverse;
        right = first.im - coupling * inverse * near;
        (coupling * inverse, near * inverse)
    };
    let rows: Vec<(f32, f32)> = intervals.iter().map(eliminate).collect();
    let (mut knots, mut next) = (vec![right / diagonal; rows.len() + 1], right / diagonal);
    for (knot, (coupling, value)) in knots.iter_mut().zip(rows).rev() {
        next = value - coupling * next;
        *knot = next;
    }
    (knots, f64::from(explained + right * right / diagonal) * mean)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::noise;

    const LENGTH: usize = 9001;

    /// The spacing chosen, and the power left, when a 50 dB echo is multiplied by 1 + `error`.
    fn left(error: impl Fn(f32) -> Complex32) -> (Option<usize>, f64) {
        let echo: Vec<Complex32> = noise(1, LENGTH).iter().map(|x| x * 316.0).collect();
        let mut residual = noise(2, LENGTH);
        (0..LENGTH).for_each(|t| residual[t] += echo[t] * error(t as f32));
        let spacing = best_spacing(&echo, &residual);
        spacing.map(|spacing| remove(spacing, &echo, &mut residual));
        (spacing, vector::energy(&residual) / LENGTH as f64)
    }

    #[test]
    fn a_phase_that_changes_within_a_symbol_goes_down_to_the_noise() {
        // 0.02 rad at 50 dB is 20 times the noise.
        let (spacing, power) = left(|t| Complex32::cis(0.02 * (t / 40.0).sin()) - 1.0);
        assert!(spacing.is_some() && (power - 1.0).abs() < 0.05, "{spacing:?} {power}");
    }

    #[test]
    fn the_knots_of_a_straight_phase_are_found_for_any_number_of_intervals() {
        for intervals in [1, 2, 3, 8, 9] {
            let (echo, phase) = (noise(1, 16 * intervals), |t: f32| 0.01 - 1e-4 * t);
            let turned = |(t, own): (usize, &Complex32)| own * Complex32::I * phase(t as f32 + 0.5);
            let residual: Vec<Complex32> = echo.iter().enumerate().map(turned).collect();
            let (knots, energy) = solve(&moments(&echo, &residual, 16, false));
            let errors = knots.iter().enumerate().map(|(i, own)| own - phase(16.0 * i as f32));
            assert!(errors.map(f32::abs).fold(0.0, f32::max) < 1e-4, "{knots:?}");
            assert!((energy / vector::energy(&residual) - 1.0).abs() < 0.01, "{intervals}");
        }
    }

    #[test]
    fn neither_noise_nor_a_mover_at_range_zero_is_taken_for_phase_noise() {
        assert_eq!(left(|_| Complex32::ZERO).0, None);
        assert_eq!(left(|t| Complex32::from_polar(0.02, t / 300.0)).0, None);
    }
}

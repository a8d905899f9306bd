//! A frame's own gain and its slope over the modelled echo, fitted and applied in two passes.

use std::ops::Range;

use pulp::Simd;

use crate::dsp::simd::{arch, complex, parts, splat};
use crate::dsp::vector::{add_products, finish_dot};
use crate::dsp::{Buffer, narrow, widen};
use crate::{Complex32, Complex64};

/// A frame's gain is fitted once its static echo has this SNR, which gives it to 3 %.
const MIN_GAIN_SNR: f64 = 1000.0;
/// A gain that turns by more than this in a frame, in radians, is a mover's. A line is then 2 % off.
const MAX_TURN: f64 = 0.5;
/// Samples that are summed in single precision.
const PIECE: usize = 512;

/// The received samples as `dc` + (`gain` + `slope` · t) times the modelled echo.
#[derive(Debug, Clone, Copy)]
pub(super) struct Gain {
    pub(super) gain: Complex32,
    pub(super) slope: Complex32,
    pub(super) dc: Complex32,
}

/// The time t of each sample from the middle of a frame, in frames.
pub(super) struct Times {
    samples: usize,
    /// From the start of a piece, in both parts.
    ramp: Buffer,
}

impl Times {
    pub(super) fn new(samples: usize) -> Self {
        let mut ramp = Buffer::dirty(PIECE);
        for (i, time) in ramp.iter_mut().enumerate() {
            *time = Complex32::new(1.0, 1.0) * (i as f64 / samples as f64) as f32;
        }
        Self { samples, ramp }
    }

    /// `range` in pieces, each with the time of its first sample.
    fn pieces(&self, range: Range<usize>) -> impl Iterator<Item = (Range<usize>, f64)> {
        let time = |at: usize| (at as f64 + 0.5) / self.samples as f64 - 0.5;
        range.clone().step_by(PIECE).map(move |at| (at..range.end.min(at + PIECE), time(at)))
    }
}

impl Gain {
    /// The gain and the slope that best explain the `sure` samples, if they can be told from this
    /// gain with no slope. Also returns the mean power of `echo` there.
    pub(super) fn fitted(
        self,
        echo: &[Complex32],
        received: &[Complex32],
        sure: Range<usize>,
        times: &Times,
    ) -> (Option<Self>, f64) {
        let (mut plain, mut mixed, mut second, mut left) = (0.0, 0.0, 0.0, 0.0);
        let (mut level, mut slope) = (Complex64::ZERO, Complex64::ZERO);
        for (piece, time) in times.pieces(sure.clone()) {
            let (powers, products) =
                correlate(self, &echo[piece.clone()], &received[piece], &times.ramp);
            let ([p0, p1, p2, energy], [c0, c1]) = (powers.map(f64::from), products.map(widen));
            (plain, mixed, left) = (plain + p0, mixed + p1 + time * p0, left + energy);
            second += p2 + time * (2.0 * p1 + time * p0);
            (level, slope) = (level + c0, slope + c1 + c0 * time);
        }
        // A short burst shows no slope, and this keeps it at zero.
        let second = second * (1.0 + 1e-4) + 1e-6 * plain;
        let determinant = plain * second - mixed * mixed;
        let fit = [second * level - mixed * slope, plain * slope - mixed * level]
            .map(|x| x / determinant);
        let noise = (left - (fit[0].conj() * level + fit[1].conj() * slope).re) / sure.len() as f64;
        let is_slow = fit[1].norm() < MAX_TURN * (fit[0] + widen(self.gain)).norm();
        let is_sure = plain > MIN_GAIN_SNR * noise && determinant.is_normal() && is_slow;
        let own = Self { gain: self.gain + narrow(fit[0]), slope: narrow(fit[1]), dc: self.dc };
        (is_sure.then_some(own), plain / sure.len() as f64)
    }

    /// Scales a `range` of `echo`, and writes what it leaves of `received`. Returns the sum and the
    /// energy of that.
    pub(super) fn subtract(
        self,
        range: Range<usize>,
        echo: &mut [Complex32],
        received: &[Complex32],
        residual: &mut [Complex32],
        times: &Times,
    ) -> (Complex64, f64) {
        times.pieces(range).fold((Complex64::ZERO, 0.0), |(sum, energy), (piece, time)| {
            let first = Self { gain: self.gain + self.slope * time as f32, ..self };
            let (echo, residual) = (&mut echo[piece.clone()], &mut residual[piece.clone()]);
            let own = subtract(first, echo, &received[piece], residual, &times.ramp);
            (sum + widen(own.0), energy + f64::from(own.1))
        })
    }
}

/// With r = y − dc − gain·s: Σ|s|²tⁱ for i of 0, 1 and 2, and Σ|r|²; then Σs*r and Σs*rt.
#[pulp::with_simd(correlate = arch())]
#[inline(always)]
fn correlate_with<'a, S: Simd>(
    simd: S,
    own: Gain,
    echo: &'a [Complex32],
    received: &'a [Complex32],
    times: &'a [Complex32],
) -> ([f32; 4], [Complex32; 2]) {
    let ((s, s_tail), (y, y_tail)) = (S::as_simd_c32s(echo), S::as_simd_c32s(received));
    let (gain, dc, zero) = (splat(simd, own.gain), splat(simd, own.dc), simd.splat_f32s(0.0));
    let (mut powers, mut level, mut slope) = ([zero; 4], [zero; 2], [zero; 2]);
    for ((&s, &y), &time) in s.iter().zip(y).zip(S::as_simd_c32s(times).0) {
        let r = simd.sub_c32s(simd.sub_c32s(y, dc), simd.mul_e_c32s(s, gain));
        let (plain, tilted) = (parts::<S>(s), simd.mul_f32s(parts::<S>(s), parts::<S>(time)));
        powers[0] = simd.mul_add_e_f32s(plain, plain, powers[0]);
        powers[1] = simd.mul_add_e_f32s(plain, tilted, powers[1]);
        powers[2] = simd.mul_add_e_f32s(tilted, tilted, powers[2]);
        powers[3] = simd.mul_add_e_f32s(parts::<S>(r), parts::<S>(r), powers[3]);
        add_products(simd, &mut level, s, r);
        add_products(simd, &mut slope, complex::<S>(tilted), r);
    }
    let (mut sums, mut products) = ([0.0; 4], [finish_dot(simd, level), finish_dot(simd, slope)]);
    for (sum, power) in sums.iter_mut().zip(powers) {
        *sum = simd.reduce_sum_f32s(power);
    }
    for ((s, y), time) in s_tail.iter().zip(y_tail).zip(&times[s.len() * S::C32_LANES..]) {
        let (r, t, power) = (y - own.dc - s * own.gain, time.re, s.norm_sqr());
        sums =
            [sums[0] + power, sums[1] + power * t, sums[2] + power * t * t, sums[3] + r.norm_sqr()];
        products = [products[0] + s.conj() * r, products[1] + s.conj() * r * t];
    }
    (sums, products)
}

#[pulp::with_simd(subtract = arch())]
#[inline(always)]
fn subtract_with<'a, S: Simd>(
    simd: S,
    own: Gain,
    echo: &'a mut [Complex32],
    received: &'a [Complex32],
    residual: &'a mut [Complex32],
    times: &'a [Complex32],
) -> (Complex32, f32) {
    let ((s, s_tail), (r, r_tail)) = (S::as_mut_simd_c32s(echo), S::as_mut_simd_c32s(residual));
    let ((y, y_tail), dc) = (S::as_simd_c32s(received), splat(simd, own.dc));
    let (gain, slope) = (parts::<S>(splat(simd, own.gain)), parts::<S>(splat(simd, own.slope)));
    let (mut sum, mut energy) = (simd.splat_c32s(Complex32::ZERO), simd.splat_f32s(0.0));
    for (((s, r), &y), &time) in s.iter_mut().zip(r).zip(y).zip(S::as_simd_c32s(times).0) {
        *s = simd.mul_e_c32s(*s, complex::<S>(simd.mul_add_e_f32s(slope, parts::<S>(time), gain)));
        *r = simd.sub_c32s(simd.sub_c32s(y, dc), *s);
        sum = simd.add_c32s(sum, *r);
        energy = simd.mul_add_e_f32s(parts::<S>(*r), parts::<S>(*r), energy);
    }
    let (mut sum, mut energy) = (simd.reduce_sum_c32s(sum), simd.reduce_sum_f32s(energy));
    for (i, time) in times[y.len() * S::C32_LANES..][..y_tail.len()].iter().enumerate() {
        s_tail[i] *= own.gain + own.slope * time.re;
        r_tail[i] = y_tail[i] - own.dc - s_tail[i];
        (sum, energy) = (sum + r_tail[i], energy + r_tail[i].norm_sqr());
    }
    (sum, energy)
}

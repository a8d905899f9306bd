//! The radio's complex gain in one frame, relative to the modelled echo and fitted as a line in time.

use std::ops::Range;

use pulp::Simd;

use crate::dsp::simd::{arch, parts, splat, vectorised};
use crate::dsp::vector::{add_products, finish_dot};
use crate::dsp::{narrow, widen};
use crate::{Complex32, Complex64};

/// A frame's gain is fitted if its static echo has this integrated SNR, which determines the gain to 3 %.
const MIN_GAIN_SNR: f64 = 1000.0;
/// A gain that rotates by more radians than this in a frame is taken for a mover. A line is then 2 % off.
const MAX_TURN: f64 = 0.5;
/// The fit takes time as constant within each of this many pieces, which loses 0.1 % of the slope's energy.
const PIECES: usize = 32;

/// The received samples are `dc` + (`gain` + `slope` · t) times the modelled echo, where t is the
/// time from the middle of the frame, in frames.
#[derive(Debug, Clone, Copy)]
pub(super) struct Gain {
    pub(super) gain: Complex32,
    pub(super) slope: Complex32,
    pub(super) dc: Complex32,
}

impl Gain {
    /// The gain and the slope that best explain the samples in `range`, if the echo is strong enough
    /// to show them. Also returns the mean power of `echo`.
    pub(super) fn fitted(
        self,
        [echo, received]: [&[Complex32]; 2],
        range: Range<usize>,
    ) -> (Option<Self>, f64) {
        // Every piece is a whole number of SIMD vectors.
        let (count, size) = (range.len() / 8 * 8, (range.len() / PIECES + 1).next_multiple_of(8));
        let (mut plain, mut mixed, mut second, mut left) = (0.0, 0.0, 0.0, 0.0);
        let (mut level, mut slope) = (Complex64::ZERO, Complex64::ZERO);
        for start in (range.start..range.start + count).step_by(size) {
            let piece = start..(start + size).min(range.start + count);
            let time = (piece.start + piece.end) as f64 / 2.0 / echo.len() as f64 - 0.5;
            let ([power, energy], product) =
                correlate(self, &echo[piece.clone()], &received[piece]);
            (plain, mixed, second) =
                (plain + power, mixed + power * time, second + power * time * time);
            (level, slope, left) = (level + product, slope + product * time, left + energy);
        }
        // This loading keeps the slope at zero for a short burst, which cannot show one.
        let second = second * (1.0 + 1e-4) + 1e-6 * plain;
        let determinant = plain * second - mixed * mixed;
        let fit = [second * level - mixed * slope, plain * slope - mixed * level]
            .map(|x| x / determinant);
        let noise = (left - (fit[0].conj() * level + fit[1].conj() * slope).re) / count as f64;
        let is_slow = fit[1].norm() < MAX_TURN * (fit[0] + widen(self.gain)).norm();
        let is_sure = plain > MIN_GAIN_SNR * noise && determinant.is_normal() && is_slow;
        let own = Self { gain: self.gain + narrow(fit[0]), slope: narrow(fit[1]), dc: self.dc };
        (is_sure.then_some(own), plain / count.max(1) as f64)
    }

    /// Multiplies a frame's `echo` by the gain, and subtracts it and the DC offset from `received`.
    pub(super) fn subtract(
        self,
        echo: &mut [Complex32],
        received: &[Complex32],
        residual: &mut [Complex32],
    ) {
        let (step, count) = (self.slope / echo.len() as f32, echo.len());
        let (first, received, residual) =
            (self.gain + (step - self.slope) / 2.0, &received[..count], &mut residual[..count]);
        vectorised(
            #[inline(always)]
            move || {
                for i in 0..count {
                    echo[i] *= first + step * i as i32 as f32;
                    residual[i] = received[i] - self.dc - echo[i];
                }
            },
        );
    }
}

/// With s the `echo` and r = `received` − dc − gain·s: Σ|s|² and Σ|r|², and Σs*r.
#[pulp::with_simd(correlate = arch())]
#[inline(always)]
fn correlate_with<'a, S: Simd>(
    simd: S,
    own: Gain,
    echo: &'a [Complex32],
    received: &'a [Complex32],
) -> ([f64; 2], Complex64) {
    let (gain, dc, zero) = (splat(simd, own.gain), splat(simd, own.dc), simd.splat_f32s(0.0));
    let (mut power, mut energy, mut products) = (zero, zero, [zero; 2]);
    for (&s, &y) in S::as_simd_c32s(echo).0.iter().zip(S::as_simd_c32s(received).0) {
        let r = simd.sub_c32s(simd.sub_c32s(y, dc), simd.mul_e_c32s(gain, s));
        power = simd.mul_add_e_f32s(parts::<S>(s), parts::<S>(s), power);
        energy = simd.mul_add_e_f32s(parts::<S>(r), parts::<S>(r), energy);
        add_products(simd, &mut products, r, s);
    }
    let sums = [simd.reduce_sum_f32s(power).into(), simd.reduce_sum_f32s(energy).into()];
    (sums, widen(finish_dot(simd, products)).conj())
}

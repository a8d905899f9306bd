//! Filters in the time domain: fractional delays, and convolution with a turning gain.

use std::f64::consts::{PI, TAU};

use pulp::Simd;

use crate::dsp::simd::{arch, complex, load, parts, store};
use crate::dsp::{narrow, phasors};
use crate::{Complex32, Complex64};

/// Taps on each side of a fractional delay.
pub(super) const HALF_TAPS: usize = 24;
/// Keeps the error under −70 dB out to 0.44 of the sample rate.
const KAISER_BETA: f64 = 8.0;
/// Vectors summed at a time: enough to hide the latency of a multiply-add.
const UNROLL: usize = 8;
/// Samples in [`UNROLL`] of the widest vectors.
const WIDEST_BLOCK: usize = 8 * UNROLL;

fn bessel_i0(x_squared: f64) -> f64 {
    (1..=20).rev().fold(1.0, |sum, k| 1.0 + sum * x_squared * (0.25 / f64::from(k * k)))
}

/// Real taps, as (lag, weight).
#[derive(Debug, Clone, Default)]
pub(super) struct Taps(pub(super) Vec<(isize, f32)>);

impl Taps {
    /// Becomes a delay of `delay` samples: a Kaiser-windowed sinc, or one tap if it is whole.
    pub(super) fn set_delay(&mut self, delay: f64) {
        self.0.clear();
        if (delay - delay.round()).abs() < 1e-7 {
            return self.0.push((delay.round() as isize, 1.0));
        }
        let (whole, half) = (delay.floor(), HALF_TAPS as isize);
        let scale = (PI * (delay - whole)).sin() / (PI * bessel_i0(KAISER_BETA.powi(2)));
        self.0.extend((1 - half..=half).map(|lag| {
            let offset = delay - whole - lag as f64;
            let window = bessel_i0(KAISER_BETA.powi(2) * (1.0 - (offset / half as f64).powi(2)));
            let sign = if lag % 2 == 0 { 1.0 } else { -1.0 };
            (whole as isize + lag, (sign * scale * window / offset) as f32)
        }));
    }

    /// `out[i] += gain · exp(j2π · turns · i) · Σ weight · input[now + i − lag]`
    pub(super) fn add_to(
        &self,
        out: &mut [Complex32],
        input: &[Complex32],
        now: usize,
        gain: Complex64,
        turns: f64,
    ) {
        if !self.0.is_empty() {
            convolve(out, input, now, &self.0, gain, turns);
        }
    }
}

#[pulp::with_simd(convolve = arch())]
#[inline(always)]
fn convolve_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    input: &'a [Complex32],
    now: usize,
    taps: &'a [(isize, f32)],
    gain: Complex64,
    turns: f64,
) {
    let (lanes, block) = (S::C32_LANES, UNROLL * S::C32_LANES);
    let mut turning = [Complex32::ZERO; WIDEST_BLOCK];
    phasors(&mut turning[..block], Complex64::ONE, turns);
    let (mut gain, mut now, step) = (gain, now, Complex64::cis(TAU * turns * block as f64));
    let mut blocks = out.chunks_exact_mut(block);
    for out in &mut blocks {
        let mut sums = [simd.splat_f32s(0.0); UNROLL];
        for &(lag, weight) in taps {
            let window = &input[now.wrapping_add_signed(lag.wrapping_neg())..][..block];
            let weight = simd.splat_f32s(weight);
            for (i, sum) in sums.iter_mut().enumerate() {
                let samples = parts::<S>(load::<S>(&window[i * lanes..]));
                *sum = simd.mul_add_e_f32s(samples, weight, *sum);
            }
        }
        let start = simd.splat_c32s(narrow(gain));
        for (i, sum) in sums.into_iter().enumerate() {
            let gain = simd.mul_e_c32s(start, load::<S>(&turning[i * lanes..]));
            let out = &mut out[i * lanes..];
            store::<S>(out, simd.mul_add_e_c32s(complex::<S>(sum), gain, load::<S>(out)));
        }
        (gain, now) = (gain * step, now + block);
    }
    for (i, out) in blocks.into_remainder().iter_mut().enumerate() {
        let tap =
            |&(lag, weight): &(isize, f32)| input[(now + i).wrapping_add_signed(-lag)] * weight;
        *out += taps.iter().map(tap).sum::<Complex32>() * turning[i] * narrow(gain);
    }
}

/// Complex taps, kept as their real and imaginary parts so that zeros cost nothing.
#[derive(Debug, Clone, Default)]
pub(super) struct ComplexTaps([Taps; 2]);

impl ComplexTaps {
    pub(super) fn set(&mut self, taps: impl IntoIterator<Item = (isize, Complex32)>) {
        self.0.iter_mut().for_each(|part| part.0.clear());
        for (lag, tap) in taps {
            for (part, weight) in self.0.iter_mut().zip([tap.re, tap.im]) {
                part.0.extend((weight != 0.0).then_some((lag, weight)));
            }
        }
    }

    /// `out[i] += Σ tap · input[now + i − lag]`
    pub(super) fn add_to(&self, out: &mut [Complex32], input: &[Complex32], now: usize) {
        self.0[0].add_to(out, input, now, Complex64::ONE, 0.0);
        self.0[1].add_to(out, input, now, Complex64::I, 0.0);
    }
}

/// A length near `wanted` that leaves [`Taps::add_to`] no slow remainder.
pub(super) fn whole_blocks(wanted: f64) -> usize {
    (wanted.min(1e9) as usize / WIDEST_BLOCK).max(1) * WIDEST_BLOCK
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::seeded;
    use crate::dsp::widen;

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn a_tone_is_delayed_and_turned(
            delay in 0.0..40.0,
            frequency in -0.44..0.44,
            turns in -0.01..0.01,
            length in 1..200usize,
        ) {
            let tone = |time: f64| Complex64::cis(TAU * frequency * time);
            let input: Vec<_> = (0..400).map(|time| narrow(tone(time.into()))).collect();
            let (mut taps, mut out) = (Taps::default(), vec![Complex32::ONE; length]);
            taps.set_delay(delay);
            taps.add_to(&mut out, &input, 100, Complex64::I, turns);
            for (time, &got) in (0..).map(f64::from).zip(&out) {
                let echo = Complex64::I * Complex64::cis(TAU * turns * time) * tone(100.0 + time - delay);
                prop_assert!((widen(got) - 1.0 - echo).norm() < 10f64.powf(-70.0 / 20.0));
            }
        }
    }
}

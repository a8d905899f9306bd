//! Filters in the time domain: fractional delays, and convolution with a frequency shift.

use std::f64::consts::{PI, TAU};

use pulp::Simd;

use crate::dsp::simd::{arch, complex, load, parts, splat, store, vectorised};
use crate::dsp::{narrow, phasors};
use crate::{Complex32, Complex64};

/// How far a delay may drift before it is renewed, in samples.
pub(super) const MAX_DELAY_DRIFT: f64 = 0.002;
/// Taps on each side of a fractional delay.
pub(super) const HALF_TAPS: usize = 24;
/// Keeps the error under −70 dB out to 0.44 of the sample rate.
const KAISER_BETA: f64 = 8.0;
/// Vectors summed at a time: enough to hide the latency of a multiply-add.
const UNROLL: usize = 8;
/// Samples in [`UNROLL`] of the widest vectors.
const MAX_BLOCK: usize = 8 * UNROLL;

/// Repeats `$body` for each of the [`UNROLL`] sums. As a loop it is left rolled at lower
/// optimisation levels, which keeps the sums in memory and is many times slower.
macro_rules! for_each_sum {
    ($i:ident => $body:block) => {
        for_each_sum!($i => $body, 0 1 2 3 4 5 6 7)
    };
    ($i:ident => $body:block, $($index:literal)*) => {
        $({ let $i: usize = $index; $body })*
    };
}

fn bessel_i0(x_squared: f64) -> f64 {
    (1..=20).rev().fold(1.0, |sum, k| 1.0 + sum * x_squared * (0.25 / f64::from(k * k)))
}

/// Real taps, as (lag, weight), in ascending lag.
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
    let mut rotation = [Complex32::ZERO; MAX_BLOCK];
    phasors(&mut rotation[..block], Complex64::ONE, turns);
    let (mut gain, mut now, step) = (gain, now, Complex64::cis(TAU * turns * block as f64));
    let mut blocks = out.chunks_exact_mut(block);
    for out in &mut blocks {
        let mut sums = [simd.splat_f32s(0.0); UNROLL];
        let rest = add_runs::<S, 4>(simd, &mut sums, input, now, taps);
        let rest = add_runs::<S, 2>(simd, &mut sums, input, now, rest);
        for &(lag, weight) in rest {
            add_taps(simd, &mut sums, &input[now.wrapping_add_signed(-lag)..], [weight]);
        }
        let start = splat(simd, narrow(gain));
        for_each_sum!(i => {
            let gain = simd.mul_c32s(start, load::<S>(&rotation[i * lanes..]));
            let out = &mut out[i * lanes..];
            store::<S>(out, simd.mul_add_c32s(complex::<S>(sums[i]), gain, load::<S>(out)));
        });
        (gain, now) = (gain * step, now + block);
    }
    for (i, out) in blocks.into_remainder().iter_mut().enumerate() {
        let tap =
            |&(lag, weight): &(isize, f32)| input[(now + i).wrapping_add_signed(-lag)] * weight;
        *out += taps.iter().map(tap).sum::<Complex32>() * rotation[i] * narrow(gain);
    }
}

/// Adds taps to `sums` for as long as they come in runs of `VECTORS` vectors of consecutive lags,
/// and returns the rest. Taps that are a vector apart share their loads, which limit the speed.
#[inline(always)]
fn add_runs<'a, S: Simd, const VECTORS: usize>(
    simd: S,
    sums: &mut [S::f32s; UNROLL],
    input: &[Complex32],
    now: usize,
    mut taps: &'a [(isize, f32)],
) -> &'a [(isize, f32)] {
    let (lanes, length) = (S::C32_LANES, VECTORS * S::C32_LANES);
    while let Some((run, rest)) = taps.split_at_checked(length)
        && run[length - 1].0 - run[0].0 == length as isize - 1
    {
        for last in length - lanes..length {
            let mut weights = [0.0; VECTORS];
            for i in 0..VECTORS {
                weights[i] = run[last - i * lanes].1;
            }
            add_taps(simd, sums, &input[now.wrapping_add_signed(-run[last].0)..], weights);
        }
        taps = rest;
    }
    taps
}

/// `sums[i] += Σ weights[j] · (vector i + j of window)`
#[inline(always)]
fn add_taps<S: Simd, const TAPS: usize>(
    simd: S,
    sums: &mut [S::f32s; UNROLL],
    window: &[Complex32],
    weights: [f32; TAPS],
) {
    let window = &window[..(UNROLL + TAPS - 1) * S::C32_LANES];
    for_each_sum!(i => {
        for j in 0..TAPS {
            let samples = parts::<S>(load::<S>(&window[(i + j) * S::C32_LANES..]));
            sums[i] = simd.mul_add_e_f32s(samples, simd.splat_f32s(weights[j]), sums[i]);
        }
    });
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

    pub(super) fn real_taps(&self) -> usize {
        self.0.iter().map(|part| part.0.len()).sum()
    }

    /// `out[i] += Σ tap · input[now + i − lag]`
    pub(super) fn add_to(&self, out: &mut [Complex32], input: &[Complex32], now: usize) {
        self.0[0].add_to(out, input, now, Complex64::ONE, 0.0);
        self.0[1].add_to(out, input, now, Complex64::I, 0.0);
    }
}

/// The newest samples of a stream, after as many earlier ones as a filter needs.
pub(super) struct DelayLine {
    samples: Vec<Complex32>,
    memory: usize,
}

impl DelayLine {
    pub(super) fn new(memory: usize) -> Self {
        Self { samples: vec![Complex32::ZERO; memory], memory }
    }

    pub(super) fn memory(&self) -> usize {
        self.memory
    }

    pub(super) fn clear(&mut self) {
        self.samples.fill(Complex32::ZERO);
    }

    /// Moves on, and returns the place of the next `count` samples, which the caller overwrites.
    pub(super) fn advance(&mut self, count: usize) -> &mut [Complex32] {
        let newest = self.samples.len() - self.memory;
        self.samples.copy_within(newest.., 0);
        self.samples.resize(self.memory + count, Complex32::ZERO);
        &mut self.samples[self.memory..]
    }

    /// The earlier samples and the newest.
    pub(super) fn all(&self) -> &[Complex32] {
        &self.samples
    }

    /// The newest samples, delayed by `lag`.
    pub(super) fn delayed(&self, lag: usize) -> &[Complex32] {
        &self.samples[self.memory - lag..self.samples.len() - lag]
    }
}

/// Changes every value, in vectors. `change` must be a `move` closure: what it borrowed could be
/// among `values` for all that the compiler knows.
pub(super) fn map<T: Copy>(values: &mut [T], change: impl Fn(T) -> T) {
    vectorised(
        #[inline(always)]
        move || {
            for value in values {
                *value = change(*value);
            }
        },
    );
}

/// A length near `wanted` that leaves [`Taps::add_to`] no slow remainder.
pub(super) fn whole_blocks(wanted: f64) -> usize {
    (wanted.min(1e9) as usize / MAX_BLOCK).max(1) * MAX_BLOCK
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
        fn a_tone_is_delayed_and_shifted_in_frequency(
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

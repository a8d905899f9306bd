//! Real FIR filters on complex samples, and resampling at a rate close to one.
//!
//! The interpolator is a Kaiser-windowed sinc. Its error is below −70 dB up to 0.46 of the sample rate, so a
//! band-limited signal comes out the same at every fractional delay.

use std::sync::LazyLock;

use pulp::Simd;

use crate::Complex32;
use crate::dsp::simd::{arch, parts};
use crate::dsp::windowed_sinc;

/// Samples that the interpolator needs on each side of a position.
pub(super) const HALF_TAPS: usize = 32;
/// Outputs that share one set of taps. At 20 ppm the delay is off by 0.0002 sample rms within them.
const BLOCK: usize = 32;
/// Fractional delays in the table. Interpolating between them errs by −100 dB.
const PHASES: usize = 256;
/// The window's shape for a ripple of 78 dB (Kaiser's formula).
const BETA: f64 = 7.6;

static TABLE: LazyLock<Vec<[f32; 2 * HALF_TAPS]>> = LazyLock::new(|| {
    let offset = |tap: usize, phase: usize| {
        tap as f64 - (HALF_TAPS - 1) as f64 - phase as f64 / PHASES as f64
    };
    let taps = |phase: usize| {
        std::array::from_fn(|tap| windowed_sinc(offset(tap, phase), HALF_TAPS, BETA) as f32)
    };
    (0..=PHASES).map(taps).collect()
});

/// `out[i] = Σⱼ taps[j] · input[i + j]`
#[pulp::with_simd(filter = arch())]
#[inline(always)]
pub(super) fn filter_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    taps: &'a [f32],
    input: &'a [Complex32],
) {
    let (blocks, tail) = out.as_chunks_mut::<BLOCK>();
    for (block, out) in blocks.iter_mut().enumerate() {
        // The sums stay in registers. The narrowest vector holds two samples.
        let mut sums = [simd.splat_f32s(0.0); BLOCK / 2];
        for (&tap, window) in taps.iter().zip(input[block * BLOCK..].windows(BLOCK)) {
            for (sum, &own) in sums.iter_mut().zip(S::as_simd_c32s(window).0) {
                *sum = simd.mul_add_e_f32s(simd.splat_f32s(tap), parts::<S>(own), *sum);
            }
        }
        out.copy_from_slice(&bytemuck::cast_slice(&sums)[..BLOCK]);
    }
    for (i, out) in (blocks.len() * BLOCK..).zip(tail) {
        *out = taps.iter().zip(&input[i..]).map(|(tap, sample)| sample * tap).sum();
    }
}

/// Writes the values of `input` at the positions `first + i · step`.
///
/// # Panics
/// If a position is within [`HALF_TAPS`] of an end of `input`.
pub(super) fn resample(out: &mut [Complex32], input: &[Complex32], first: f64, step: f64) {
    let table = &*TABLE;
    for (block, out) in out.chunks_mut(BLOCK).enumerate() {
        let middle = (out.len() - 1) as f64 / 2.0;
        let position = first + ((block * BLOCK) as f64 + middle) * step - middle;
        let phase = position.fract() * PHASES as f64;
        let (below, above) = (&table[phase as usize], &table[phase as usize + 1]);
        let (mut taps, share) = (*below, phase.fract() as f32);
        for (tap, above) in taps.iter_mut().zip(above) {
            *tap += share * (above - *tap);
        }
        let input = &input[position as usize + 1 - HALF_TAPS..][..out.len() + taps.len() - 1];
        filter(out, &taps, input);
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use crate::Complex64;
    use crate::dsp::narrow;
    use crate::dsp::testing::largest_error;

    #[test]
    fn tones_are_resampled_to_their_closed_form() {
        for frequency in [0.0, 0.11, -0.39, 0.46] {
            let tone = |time: f64| narrow(Complex64::cis(TAU * frequency * time));
            let input: Vec<Complex32> = (0..1100).map(|i| tone(i.into())).collect();
            for (first, step, limit) in
                [(40.0, 1.0, 3e-4), (40.37, 1.0, 3e-4), (40.99, 1.00002, 1.2e-3)]
            {
                let mut out = vec![Complex32::ZERO; 1003];
                resample(&mut out, &input, first, step);
                let want: Vec<_> = (0..1003).map(|i| tone(first + f64::from(i) * step)).collect();
                let error = largest_error(&out, &want);
                assert!(error < limit, "{error} at {frequency}, {first}, {step}");
            }
        }
    }
}

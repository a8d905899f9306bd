//! Real FIR filters on complex samples, and resampling at a rate close to one.
//!
//! The interpolator is a Kaiser-windowed sinc. Its error is under −70 dB up to 0.46 of the sample
//! rate, so a band-limited signal comes out the same at every fractional delay.

use std::sync::LazyLock;

use pulp::Simd;

use crate::Complex32;
use crate::dsp::simd::{arch, complex, load, parts};
use crate::dsp::tile::{self, Tile};
use crate::dsp::{kaiser, sinc};

/// Samples that the interpolator needs on each side of a position.
pub(super) const HALF_TAPS: usize = 32;
/// Outputs that share one set of taps. At 20 ppm the delay is off by 0.0002 sample rms within them.
const BLOCK: usize = 32;
/// Fractional delays in the table. Interpolating between them errs by −100 dB.
const PHASES: usize = 256;
/// The window's shape for a ripple of 78 dB (Kaiser's formula).
const BETA: f64 = 7.6;

static TABLE: LazyLock<Vec<[f32; 2 * HALF_TAPS]>> = LazyLock::new(|| {
    let taps = |phase: usize| {
        std::array::from_fn(|tap| {
            let offset = tap as f64 - (HALF_TAPS - 1) as f64 - phase as f64 / PHASES as f64;
            (sinc(offset) * kaiser(offset / HALF_TAPS as f64, BETA)) as f32
        })
    };
    (0..=PHASES).map(taps).collect()
});

/// `out[i] = Σⱼ taps[j] · input[i + j]` for at most [`BLOCK`] outputs, summed in registers.
#[inline(always)]
fn filter_block<S: Simd>(simd: S, out: &mut [Complex32], taps: &[f32], input: &[Complex32]) {
    if out.len() < BLOCK {
        for (i, out) in out.iter_mut().enumerate() {
            *out = taps.iter().zip(&input[i..]).map(|(tap, sample)| sample * tap).sum();
        }
        return;
    }
    // Two tiles of sums hide the latency of a multiply-add, where a block holds as many.
    let (lanes, width) = (S::C32_LANES, BLOCK.min(2 * tile::width::<S>()));
    for (part, out) in out.chunks_exact_mut(width).enumerate() {
        let (mut sums, input) =
            ([[simd.splat_c32s(Complex32::ZERO); 4]; 2], &input[part * width..]);
        // Taps that are a vector apart share their loads, which limit the speed.
        let runs = taps.chunks_exact(4 * lanes);
        let rest = taps.len() - runs.remainder().len();
        for (run, taps) in runs.enumerate() {
            for lane in 0..lanes {
                let own = tile::each(|i| taps[lane + i * lanes]);
                add_taps(
                    simd,
                    &mut sums,
                    own,
                    &input[4 * lanes * run + lane..][..width + 3 * lanes],
                );
            }
        }
        for (lag, &tap) in taps.iter().enumerate().skip(rest) {
            add_taps(simd, &mut sums, [tap], &input[lag..][..width]);
        }
        tile::write::<S>(out, 0, sums[0]);
        if width > tile::width::<S>() {
            tile::write::<S>(out, tile::width::<S>(), sums[1]);
        }
    }
}

/// Adds to each vector of `sums` the vectors of `window` from its own on, each times one of `taps`.
#[inline(always)]
fn add_taps<S: Simd, const TAPS: usize>(
    simd: S,
    sums: &mut [Tile<S>; 2],
    taps: [f32; TAPS],
    window: &[Complex32],
) {
    sums[0] = with_taps(simd, sums[0], taps, window);
    if BLOCK > tile::width::<S>() {
        sums[1] = with_taps(simd, sums[1], taps, &window[tile::width::<S>()..]);
    }
}

#[inline(always)]
fn with_taps<S: Simd, const TAPS: usize>(
    simd: S,
    sums: Tile<S>,
    taps: [f32; TAPS],
    window: &[Complex32],
) -> Tile<S> {
    tile::each(
        #[inline(always)]
        |i| {
            let mut sum = parts::<S>(sums[i]);
            for (j, &tap) in taps.iter().enumerate() {
                let samples = parts::<S>(load::<S>(&window[(i + j) * S::C32_LANES..]));
                sum = simd.mul_add_e_f32s(simd.splat_f32s(tap), samples, sum);
            }
            complex::<S>(sum)
        },
    )
}

/// `out[i] = Σⱼ taps[j] · input[i + j]`
#[pulp::with_simd(filter = arch())]
#[inline(always)]
pub(super) fn filter_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    taps: &'a [f32],
    input: &'a [Complex32],
) {
    for (block, out) in out.chunks_mut(BLOCK).enumerate() {
        filter_block(simd, out, taps, &input[block * BLOCK..]);
    }
}

/// Writes the values of `input` at the positions `first + i · step`.
///
/// # Panics
/// If a position is within [`HALF_TAPS`] of an end of `input`.
#[pulp::with_simd(resample = arch())]
#[inline(always)]
pub(crate) fn resample_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    input: &'a [Complex32],
    first: f64,
    step: f64,
) {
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
        filter_block(simd, out, &taps, input);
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

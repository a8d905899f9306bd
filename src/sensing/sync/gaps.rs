//! Finds gaps that a driver or a recorder has filled with zeros.

use pulp::Simd;

use super::correlate::finite;
use crate::Complex32;
use crate::dsp::simd::{arch, powers};
use crate::dsp::vector;

/// Only every this many samples are looked at, until one is zero. No shorter run is significant.
const STRIDE: usize = 4;
/// A run must be less likely than this to occur by chance anywhere in a frame.
const CHANCE: f64 = 1e-9;

/// The energy of `echo` after its first prefix, and whether it [has a gap](has_zero_gap). That
/// prefix is never demodulated, so a loss there belongs to the frame before, and is made zero.
pub(super) fn inspect(
    sent: &[Complex32],
    echo: &mut [Complex32],
    [lead, cp]: [usize; 2],
    continues: bool,
) -> (f64, bool) {
    let (energy, may_have_zeros) = energy_and_zeros(&echo[cp..]);
    let may_have_zeros = may_have_zeros || echo[..cp].contains(&Complex32::ZERO);
    let has_gap = may_have_zeros && has_zero_gap(sent, echo, lead, cp, continues);
    echo[..cp].iter_mut().for_each(|sample| *sample = finite(*sample));
    (energy, has_gap)
}

/// Σ|x|², and whether there may be a run of zeros. One pass clears nearly every frame.
#[pulp::with_simd(energy_and_zeros = arch())]
#[inline(always)]
fn energy_and_zeros_with<S: Simd>(simd: S, samples: &[Complex32]) -> (f64, bool) {
    let (mut total, mut least, mut has_zero) = (0.0, simd.splat_f32s(f32::INFINITY), false);
    for block in samples.chunks(2048) {
        let (fours, mut sums) =
            (S::as_simd_c32s(block).0.as_chunks::<4>().0, [simd.splat_f32s(0.0); 2]);
        for four in fours {
            let [first, second] =
                [powers(simd, [four[0], four[1]]), powers(simd, [four[2], four[3]])];
            sums = [simd.add_f32s(sums[0], first), simd.add_f32s(sums[1], second)];
            least = simd.min_f32s(least, simd.min_f32s(first, second));
        }
        let rest = &block[4 * S::C32_LANES * fours.len()..];
        has_zero |= rest.contains(&Complex32::ZERO);
        let sum = simd.reduce_sum_f32s(simd.add_f32s(sums[0], sums[1]));
        total += f64::from(sum + rest.iter().map(Complex32::norm_sqr).sum::<f32>());
    }
    // A NaN may hide a zero from the minimum.
    (total, has_zero || simd.reduce_min_f32s(least) == 0.0 || total.is_nan())
}

/// Whether `echo` has a run of exact zeros where it should hold the signal `sent`.
///
/// `echo` starts `lead` samples before the direct path. A simulation without noise is exactly zero
/// after a silence for as long as its echoes are late, so zeros count only where something was sent
/// `memory` samples earlier too. `continues` says that the frame before ended in a gap.
pub(super) fn has_zero_gap(
    sent: &[Complex32],
    echo: &[Complex32],
    lead: usize,
    memory: usize,
    continues: bool,
) -> bool {
    let is_zero = |sample: &Complex32| *sample == Complex32::ZERO;
    if !echo.iter().step_by(STRIDE).any(is_zero) {
        return false;
    }
    if echo.iter().all(is_zero) {
        return true;
    }
    let zeros = echo.iter().filter(|sample| is_zero(sample)).count();
    let quiet = 0.1 * vector::energy(sent) / sent.len() as f64;
    let was_sent = |at: usize| f64::from(sent[at].norm_sqr()) > quiet;
    let is_due = |at: usize| {
        at.checked_sub(lead + memory).map_or(continues, |at| was_sent(at) && was_sent(at + memory))
    };
    let mut end = 0;
    echo.chunk_by(|a, b| is_zero(a) == is_zero(b)).any(|run| {
        end += run.len();
        // Coarse quantisation makes zeros too, as often as in the rest of the frame.
        let share =
            (zeros + 1).saturating_sub(run.len()) as f64 / (echo.len() + 1 - run.len()) as f64;
        is_zero(&run[0])
            && run.len() >= STRIDE
            && share.powf(run.len() as f64) * (echo.len() as f64) < CHANCE
            && (end - run.len()..end).any(is_due)
    })
}

//! Finds gaps that a driver or a recorder has filled with zeros.

use super::correlate::finite;
use crate::Complex32;
use crate::dsp::vector;

/// The shortest run of zeros that can count as a gap.
const MIN_RUN: usize = 4;
/// A run of zeros is a gap only if its probability of occurring by chance in a frame is below this.
const CHANCE: f64 = 1e-9;

/// The energy of `echo` after its first prefix, and whether it [has a gap](has_zero_gap). That prefix is
/// never demodulated, so samples lost there belong to the frame before, and are set to zero.
pub(super) fn inspect(
    sent: &[Complex32],
    echo: &mut [Complex32],
    [lead, cp]: [usize; 2],
    continues: bool,
) -> (f64, bool) {
    let has_gap = has_zero_gap(sent, echo, [lead, cp], continues);
    echo[..cp].iter_mut().for_each(|sample| *sample = finite(*sample));
    (vector::energy(&echo[cp..]), has_gap)
}

/// Whether `echo` has a run of exact zeros where it should hold the signal `sent`.
///
/// `echo` starts `lead` samples before the direct path. In a noiseless simulation, the echo stays exactly
/// zero after a silence until the first path arrives. So zeros count only where something was also sent
/// `memory` samples earlier. `continues` says that the frame before ended in a gap.
pub(super) fn has_zero_gap(
    sent: &[Complex32],
    echo: &[Complex32],
    [lead, memory]: [usize; 2],
    continues: bool,
) -> bool {
    let is_zero = |sample: &Complex32| *sample == Complex32::ZERO;
    let zeros = echo.len() - vector::count_nonzero(echo);
    if zeros < MIN_RUN || zeros == echo.len() {
        return zeros == echo.len();
    }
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
            && run.len() >= MIN_RUN
            && share.powf(run.len() as f64) * (echo.len() as f64) < CHANCE
            && (end - run.len()..end).any(is_due)
    })
}

//! Runs the receiver's own self-interference canceller on a capture.

use super::capture::{CP, FRAME, SUBCARRIERS, numerology};
use crate::dsp::vector;
use crate::sensing::{SelfInterference, SelfInterferenceOptions};
use crate::{Buffer, Complex32, Result};

/// The power per sample that the canceller leaves once it has settled. `rx` starts `advance`
/// samples before the leakage. `None` if the canceller leaves this signal to the grid.
pub(super) fn residual_power(
    tx: &[Complex32],
    rx: &[Complex32],
    advance: usize,
) -> Result<Option<f64>> {
    let mut canceller =
        SelfInterference::new(numerology(SUBCARRIERS, CP)?, SelfInterferenceOptions::default());
    canceller.set_advance(advance as f64);
    let frames = (0..).zip(tx.chunks_exact(FRAME).zip(rx.chunks_exact(FRAME)));
    // It is not flushed, since the last frame holds echoes of samples that were not kept.
    let done: Vec<_> =
        frames.flat_map(|(index, (tx, rx))| canceller.push(index, tx, Buffer::from(rx))).collect();
    let settled = done[done.len() / 2..].iter().filter(|frame| frame.profile.is_some());
    let energies: Vec<f64> = settled.map(|frame| vector::energy(&frame.rx)).collect();
    Ok((!energies.is_empty())
        .then(|| energies.iter().sum::<f64>() / (energies.len() * FRAME) as f64))
}

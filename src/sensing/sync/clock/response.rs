//! The static response around the direct path: an FIR filter from sent to received samples.
//!
//! The clocks are measured against the sent signal through this filter. Against the sent signal
//! alone, the radio's own filter and near reflections would act as noise that grows with the
//! direct path.

use std::ops::Range;

use crate::dsp::{RowFft, excerpt, narrow, solve_toeplitz, vector, widen};
use crate::{Buffer, Complex32, Complex64};

/// Taps before the direct path, for the precursors of a band-limited delay.
pub(crate) const EARLY_TAPS: usize = 16;
/// Taps after the direct path.
pub(crate) const LATE_TAPS: usize = 47;
const TAPS: usize = EARLY_TAPS + 1 + LATE_TAPS;
/// Diagonal loading, which leaves the response unchanged where the spectrum is 40 dB below its mean.
const LOADING: f64 = 1e-4;

/// The size of the transforms that apply the taps. The overlap then wastes an eighth.
const BLOCK: usize = 8 * TAPS;

/// The taps, the latest first.
#[derive(Clone)]
pub(crate) struct Response([Complex32; TAPS]);

impl Response {
    pub(crate) const ZERO: Self = Self([Complex32::ZERO; TAPS]);

    /// Writes the `sent` samples through the filter, by overlap-save.
    pub(crate) fn apply(&self, sent: &[Complex32], out: &mut [Complex32]) {
        let ((mut forward, mut inverse), mut spectrum) =
            (RowFft::both(BLOCK), Buffer::dirty(BLOCK));
        let mut response = excerpt(&self.0.map(|tap| tap / BLOCK as f32), 0, BLOCK);
        inverse.in_place(&mut response);
        let starts = (-(LATE_TAPS as i64)..).step_by(BLOCK - TAPS);
        for (start, out) in starts.zip(out.chunks_mut(BLOCK - TAPS)) {
            let mut block = excerpt(sent, start, BLOCK);
            forward.copy(&block, &mut spectrum);
            vector::multiply_in_place(&mut spectrum, &response);
            inverse.copy(&spectrum, &mut block);
            out.copy_from_slice(&block[..out.len()]);
        }
    }

    /// Takes a `share` of a least-squares step towards `received`, over the samples in `range`. The Toeplitz
    /// matrix of the whole frame is no smaller than the exact normal matrix, so repeated steps converge.
    pub(crate) fn learn(
        &mut self,
        sent: &[Complex32],
        received: &[Complex32],
        range: Range<usize>,
        share: f64,
    ) {
        let mut expected = Buffer::dirty(received.len());
        self.apply(sent, &mut expected);
        let error = vector::difference(&received[range.clone()], &expected[range.clone()]);
        let x = excerpt(sent, -(LATE_TAPS as i64), sent.len() + TAPS);
        let at_lag = |lag: usize| widen(vector::dot(&x[lag..], &x[..x.len() - lag]));
        let mut lags: Vec<Complex64> = (0..TAPS).map(at_lag).collect();
        lags[0] = (lags[0].re * (1.0 + LOADING)).into();
        let along = |tap: usize| widen(vector::dot(&x[range.start + tap..][..error.len()], &error));
        let step = solve_toeplitz(&lags, &Vec::from_iter((0..TAPS).map(along))).unwrap_or_default();
        self.0.iter_mut().zip(step).for_each(|(tap, step)| *tap += narrow(step * share));
    }
}

//! The static response around the direct path: an FIR filter from sent to received samples.
//!
//! The clocks are measured against the sent signal through this filter. Against the sent signal
//! alone, the radio's own filter and near reflections would act as noise that grows with the
//! direct path.

use std::cell::RefCell;
use std::ops::Range;

use rustfft::FftDirection;

use crate::dsp::{RowFft, narrow, solve_toeplitz, vector, widen};
use crate::{Buffer, Complex32, Complex64};

/// Taps before the direct path, for the precursors of a band-limited delay.
pub(in crate::sensing::sync) const EARLY_TAPS: usize = 16;
/// Taps after the direct path.
pub(in crate::sensing::sync) const LATE_TAPS: usize = 47;
const TAPS: usize = EARLY_TAPS + 1 + LATE_TAPS;
/// Diagonal loading, which leaves the response alone where the signal is 40 dB under its mean.
const LOADING: f64 = 1e-4;

/// The size of the transforms that apply the taps.
const BLOCK: usize = 8 * TAPS;

/// The taps, the latest first.
#[derive(Clone)]
pub(in crate::sensing::sync) struct Response([Complex32; TAPS]);

/// A frame's sent samples, with silence on both sides for the taps to reach into.
pub(in crate::sensing::sync) struct Padded(Buffer);

impl Padded {
    pub(in crate::sensing::sync) fn new(sent: &[Complex32]) -> Self {
        let mut padded = Buffer::dirty(LATE_TAPS + sent.len() + BLOCK);
        padded[..LATE_TAPS].fill(Complex32::ZERO);
        let (own, after) = padded[LATE_TAPS..].split_at_mut(sent.len());
        own.copy_from_slice(sent);
        after.fill(Complex32::ZERO);
        Self(padded)
    }
}

/// The forward and the inverse transform of a block.
pub(in crate::sensing::sync) struct Transforms(RefCell<[RowFft; 2]>);

impl Transforms {
    pub(in crate::sensing::sync) fn new() -> Self {
        Self(
            [FftDirection::Forward, FftDirection::Inverse]
                .map(|own| RowFft::new(BLOCK, own))
                .into(),
        )
    }
}

impl Response {
    pub(in crate::sensing::sync) const ZERO: Self = Self([Complex32::ZERO; TAPS]);

    /// Writes the sent samples through the filter, by overlap-save.
    pub(in crate::sensing::sync) fn apply(
        &self,
        transforms: &Transforms,
        sent: &Padded,
        out: &mut [Complex32],
    ) {
        let [forward, inverse] = &mut *transforms.0.borrow_mut();
        let (mut block, [mut response, mut spectrum]) =
            (Buffer::zeros(BLOCK), [BLOCK; 2].map(Buffer::dirty));
        vector::scale(&mut block[..TAPS], (1.0 / BLOCK as f32).into(), &self.0);
        inverse.copy(&block, &mut response);
        for (start, out) in (0..).step_by(BLOCK - TAPS).zip(out.chunks_mut(BLOCK - TAPS)) {
            forward.copy(&sent.0[start..][..BLOCK], &mut spectrum);
            vector::multiply_in_place(&mut spectrum, &response);
            inverse.copy(&spectrum, &mut block);
            out.copy_from_slice(&block[..out.len()]);
        }
    }

    /// Takes a least-squares step towards `received`, over the samples in `range`.
    ///
    /// The Toeplitz matrix of the whole frame is no smaller than the exact normal matrix, so
    /// repeated steps converge.
    pub(in crate::sensing::sync) fn learn(
        &mut self,
        transforms: &Transforms,
        sent: &Padded,
        received: &[Complex32],
        range: Range<usize>,
    ) {
        let mut error = Buffer::dirty(received.len());
        self.apply(transforms, sent, &mut error);
        error.iter_mut().zip(received).for_each(|(error, received)| *error = received - *error);
        let (x, error) = (&sent.0[..], &error[range.clone()]);
        let mut lags: Vec<Complex64> =
            (0..TAPS).map(|lag| widen(vector::dot(&x[lag..], &x[..x.len() - lag]))).collect();
        lags[0] = (lags[0].re * (1.0 + LOADING)).into();
        let along = |tap: usize| widen(vector::dot(&x[range.start + tap..][..error.len()], error));
        let step = solve_toeplitz(&lags, &(0..TAPS).map(along).collect::<Vec<_>>());
        self.0
            .iter_mut()
            .zip(step.unwrap_or_default())
            .for_each(|(tap, step)| *tap += narrow(step));
    }
}

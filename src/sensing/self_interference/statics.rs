//! The static paths that were cancelled in samples, and their return to the grid as ideal echoes.
//!
//! Whatever the linear taps took is put back as the sent grid times their spectrum. The grid then
//! is what the paper assumes, and a slow target is whole however closely the taps follow it.

use std::f64::consts::FRAC_PI_2;
use std::sync::Arc;

use rustfft::FftDirection;

use crate::Complex32;
use crate::dsp::{Buffer, RowFft, range_steering, vector};
use crate::waveform::Numerology;

/// Taps fade out over this share of the range axis at each end, so that none wraps round it.
const FADE: f64 = 1.0 / 16.0;

/// Samples over which the loss of an echo outside the prefix sets in.
const CORNER: f64 = 2.0;

/// Each tap with its lag from the start of the received frame.
pub(super) type Taps = Arc<[(i64, Complex32)]>;

/// The static paths that a [`SelfInterference`](super::SelfInterference) took from one frame.
#[derive(Debug, Clone)]
pub struct StaticPaths {
    pub(super) taps: Taps,
    /// The taps' gain in the middle of the frame, and its change over the frame.
    pub(super) gain: Complex32,
    pub(super) slope: Complex32,
    /// It changes when the radio's gain or phase jumps. Frames of one epoch are coherent.
    pub(crate) epoch: u64,
    /// The static echo's samples and the spacing of the knots, if phase noise was removed.
    pub(crate) phase_reference: Option<Arc<(Buffer, usize)>>,
}

/// Adds the echo of [`StaticPaths`] to a grid.
pub struct StaticEcho {
    numerology: Numerology,
    fft: RowFft,
    response: Buffer,
    /// The taps and the advance that `response` is for.
    made_for: Option<(Taps, f64)>,
}

impl StaticEcho {
    /// Plans for grids of one size.
    pub fn new(numerology: Numerology) -> Self {
        let n = numerology.subcarriers();
        let fft = RowFft::new(n, FftDirection::Forward);
        Self { numerology, fft, response: Buffer::zeros(n), made_for: None }
    }

    /// Adds `sent` through `paths` to `echo`, whose samples started `advance` before range zero.
    /// Paths beyond the ends of the range axis are left out.
    ///
    /// # Panics
    /// If `sent` and `echo` are not the same whole rows.
    pub fn add(
        &mut self,
        paths: &StaticPaths,
        advance: f64,
        sent: &[Complex32],
        echo: &mut [Complex32],
    ) {
        let is_made =
            |(taps, own): &(Arc<_>, f64)| Arc::ptr_eq(taps, &paths.taps) && *own == advance;
        if !self.made_for.as_ref().is_some_and(is_made) {
            self.transform(&paths.taps, advance);
            self.made_for = Some((Arc::clone(&paths.taps), advance));
        }
        let n = self.response.len();
        assert!(sent.len() == echo.len() && sent.len().is_multiple_of(n), "not whole rows");
        let length = self.numerology.frame_samples() as f32;
        for (row, (sent, echo)) in sent.chunks_exact(n).zip(echo.chunks_exact_mut(n)).enumerate() {
            let time = self.middle_of(row) / length - 0.5;
            vector::add_scaled_product(echo, paths.gain + paths.slope * time, sent, &self.response);
        }
    }

    /// The middle of a row's FFT window, in samples from the start of the frame.
    fn middle_of(&self, row: usize) -> f32 {
        let numerology = &self.numerology;
        let spacing = numerology.frame_samples() as f64 / numerology.symbols() as f64;
        let first = match numerology.rows_are_symbols() {
            true => numerology.prefix(0) as f64 + numerology.subcarriers() as f64 / 2.0,
            false => spacing / 2.0,
        };
        (first + numerology.row_time(row) * spacing) as f32
    }

    fn transform(&mut self, taps: &[(i64, Complex32)], advance: f64) {
        let (n, cp) = (self.response.len(), self.numerology.cp() as i64);
        let mut folded = Buffer::<Complex32>::zeros(n);
        for &(lag, tap) in taps {
            // An echo outside the prefix fills only part of a demodulator's window. The corners are
            // rounded, since they would turn the ringing of a strong path into peaks.
            let outside = |samples: i64| {
                (samples as f64).max(0.0)
                    + CORNER * (-(samples as f64).abs() / CORNER).exp().ln_1p()
            };
            let lost =
                (outside(-lag) + outside(lag - cp)) * f64::from(self.numerology.rows_are_symbols());
            let share = (1.0 - lost / n as f64).max(0.0);
            let room = (0.5 - (lag as f64 - advance).abs() / n as f64) / FADE;
            let fade = (FRAC_PI_2 * room.clamp(0.0, 1.0)).sin().powi(2);
            folded[lag.rem_euclid(n as i64) as usize] += tap * (share * fade) as f32;
        }
        self.fft.copy(&folded, &mut self.response);
        self.response.rotate_right(n / 2);
        range_steering(&mut folded, -advance);
        vector::multiply_in_place(&mut self.response, &folded);
    }
}

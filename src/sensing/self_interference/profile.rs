//! The static paths that were cancelled in the samples of one frame.

use std::f64::consts::FRAC_PI_2;
use std::sync::{Arc, OnceLock};

use rustfft::FftDirection;

use crate::Complex32;
use crate::dsp::{Buffer, RowFft, range_steering, vector};
use crate::waveform::Numerology;

/// Taps are tapered to zero over this fraction of the range axis at each end, so that none wraps around.
const FADE: f64 = 1.0 / 16.0;
/// The width in samples of the rounded corner at which an echo outside the prefix starts to lose amplitude.
const CORNER: f64 = 2.0;

/// The linear taps. Frames share them until their next step.
#[derive(Debug)]
pub(super) struct Taps {
    /// Each tap with its lag from the start of the received frame, which is `advance` before range zero.
    pub(super) values: Vec<(i64, Complex32)>,
    pub(super) advance: f64,
    /// The taps' spectrum on the first grid that needed it, and whether that grid is a correlator's.
    response: OnceLock<(bool, Buffer)>,
}

impl Taps {
    pub(super) fn new(values: Vec<(i64, Complex32)>, advance: f64) -> Arc<Self> {
        Arc::new(Self { values, advance, response: OnceLock::new() })
    }

    fn transform(&self, grid: &Numerology) -> Buffer {
        let (n, cp, has_prefix) = (grid.subcarriers(), grid.cp() as i64, !grid.is_batched());
        let (mut folded, mut response) = (Buffer::<Complex32>::zeros(n), Buffer::dirty(n));
        for &(lag, tap) in &self.values {
            // An echo outside the prefix fills only part of a demodulator's window. The corners are
            // rounded, since they would turn the ringing of a strong path into peaks.
            let outside = |samples: i64| {
                (samples as f64).max(0.0)
                    + CORNER * (-(samples as f64).abs() / CORNER).exp().ln_1p()
            };
            let lost = (outside(-lag) + outside(lag - cp)) * f64::from(has_prefix);
            let share = (1.0 - lost / n as f64).max(0.0);
            let room = (0.5 - (lag as f64 - self.advance).abs() / n as f64) / FADE;
            let fade = (FRAC_PI_2 * room.clamp(0.0, 1.0)).sin().powi(2);
            folded[lag.rem_euclid(n as i64) as usize] += tap * (share * fade) as f32;
        }
        RowFft::new(n, FftDirection::Forward).copy(&folded, &mut response);
        response.rotate_right(n / 2);
        range_steering(&mut folded, -self.advance);
        vector::multiply_in_place(&mut response, &folded);
        response
    }
}

/// The static paths of one receive channel: the direct path and every echo that is at rest. The profile is a
/// mean over seconds, so a slow target is not in it, and stays in the echo.
#[derive(Debug, Clone)]
pub struct StaticProfile {
    pub(super) taps: Arc<Taps>,
    /// The radio's complex gain in this frame, relative to the taps.
    pub(crate) gain: Complex32,
    /// The factor by which a calibration has multiplied each subcarrier.
    pub(crate) correction: Option<Arc<Buffer>>,
    /// The number of samples that the taps are averaged over.
    pub(crate) samples: f64,
    /// The power of the taps' estimation error in one cell of the map.
    pub(crate) error: f64,
    /// Whether a gain and its slope were fitted to this frame, and the spacing in samples of the knots
    /// of its phase, if phase noise was removed.
    pub(crate) follows_gain: bool,
    pub(crate) phase_spacing: Option<usize>,
    /// A counter that rises when the radio's gain or phase jumps. Frames of one epoch are coherent.
    pub(crate) epoch: u64,
}

impl StaticProfile {
    /// The frequency response on the subcarriers of `grid`, in ascending frequency. The sent grid times
    /// this is the echo that was cancelled. Paths beyond the ends of the range axis are left out.
    pub fn response(&self, grid: &Numerology) -> Buffer {
        let (kind, mut response) = (grid.is_batched(), Buffer::dirty(grid.subcarriers()));
        let (own, known) = self.taps.response.get_or_init(|| (kind, self.taps.transform(grid)));
        let other =
            ((*own, known.len()) != (kind, response.len())).then(|| self.taps.transform(grid));
        vector::scale(&mut response, self.gain, other.as_ref().unwrap_or(known));
        self.correction.iter().for_each(|gains| vector::multiply_in_place(&mut response, gains));
        response
    }

    /// The correction to the channel of a frame from which `own` was subtracted, which makes it as if this
    /// profile had been subtracted instead, or `None` if the taps are the same. Without the correction, each
    /// update of the taps is a discontinuity in the echo.
    pub(crate) fn change_from(&self, own: Option<&Self>, grid: &Numerology) -> Option<Buffer> {
        own.is_none_or(|own| !Arc::ptr_eq(&own.taps, &self.taps)).then(|| {
            let mut change =
                own.map_or(Buffer::zeros(grid.subcarriers()), |own| own.response(grid));
            let gain = own.map_or(self.gain, |own| own.gain) / self.gain;
            vector::add_scaled(&mut change, -gain, &self.response(grid));
            change
        })
    }
}

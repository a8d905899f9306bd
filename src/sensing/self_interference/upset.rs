//! Notices a frame during which the radio or the scene changed, and a jump in gain between frames.

use std::collections::VecDeque;

use crate::Complex32;
use crate::dsp::{sinc, vector};

/// The samples in a segment. On noise, a segment's power has a relative standard deviation of 6 %.
const SEGMENT: usize = 256;
/// A segment with this many times the usual power is disturbed. Noise alone does not rise so far.
const EXCESS: f64 = 2.0;
/// The usual levels are taken from at least this many frames, and at least `HISTORY_SAMPLES` samples.
const HISTORY_FRAMES: usize = 8;
const HISTORY_SAMPLES: usize = 1 << 16;
/// The highest peak power, relative to the usual peak, that can excuse a large residual as distortion. A
/// Gaussian signal reaches it once in 10¹⁰ samples, so a higher peak belongs to a burst.
const MAX_CREST: f64 = 2.0;
/// The most upsets in a row. A gap partly spoils at most two frames, so more are normal for the signal.
const MAX_UPSETS: usize = 3;

/// The power of a frame's residual, segment by segment.
#[derive(Debug, Clone, Copy)]
pub(super) struct Levels {
    pub(super) peak: f64,
    lowest: f64,
    /// The highest segment power of the sent samples. The residual may scale with it.
    sent: f64,
}

impl Levels {
    pub(super) fn of(sent: &[Complex32], residual: &[Complex32]) -> Self {
        let powers = |samples: &[Complex32]| {
            let count = (samples.len() / SEGMENT).max(1);
            let segment = |i| &samples[i * samples.len() / count..(i + 1) * samples.len() / count];
            let powers = (0..count).map(segment).map(|own| vector::energy(own) / own.len() as f64);
            powers.fold((f64::INFINITY, 0.0f64), |(low, high), own| (low.min(own), high.max(own)))
        };
        let (lowest, peak) = powers(residual);
        Self { peak, lowest, sent: powers(sent).1 }
    }

    /// Whether the peak is well above that of the `usual` frames, allowing for any rise in the sent power.
    pub(super) fn exceeds<'a>(&self, usual: impl Iterator<Item = &'a Self>) -> bool {
        let (peak, sent) = usual
            .fold((0.0f64, 0.0f64), |(peak, sent), own| (peak.max(own.peak), sent.max(own.sent)));
        sent > 0.0 && self.peak > EXCESS * peak * (self.sent / sent).max(1.0)
    }

    /// These levels, with the peak lowered by what distortion of the highest crest of `sent` can explain.
    ///
    /// The history's highest crest is about the logarithm of its length times the mean power. The unmodelled
    /// part of an amplifier's distortion grows at least with the fifth power of a crest.
    pub(super) fn without_crest(self, sent: &[Complex32]) -> Self {
        let usual = vector::energy(sent) / sent.len() as f64 * (HISTORY_SAMPLES as f64).ln();
        Self { peak: self.peak / (crest(sent) / usual).clamp(1.0, MAX_CREST).powi(5), ..self }
    }

    pub(super) fn is_uneven(&self) -> bool {
        self.peak > EXCESS * self.lowest
    }
}

/// The highest power on the samples and half-way between them, since an amplifier sees both.
fn crest(sent: &[Complex32]) -> f64 {
    const TAPS: usize = 16;
    let taps: [f32; TAPS] = std::array::from_fn(|tap| {
        let time = tap as f64 - (TAPS - 1) as f64 / 2.0;
        (sinc(time) * sinc(2.0 * time / TAPS as f64)) as f32
    });
    let half_way = |near: &[Complex32]| near.iter().zip(taps).map(|(x, tap)| x * tap).sum();
    let values = sent.windows(TAPS).map(half_way).chain(sent.iter().copied());
    values.map(|value: Complex32| value.norm_sqr()).fold(0.0, f32::max).into()
}

/// How a frame compares with those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Usual,
    /// Something changed during the frame.
    Upset,
    /// The whole frame differs from those before it.
    Changed,
}

pub(super) struct Monitor {
    /// For each recent frame: its levels, and the power of the change that its gain made in the static echo.
    history: VecDeque<(Levels, f64)>,
    capacity: usize,
    /// The number of frames recorded. It takes two to see how the gain drifts.
    recorded: u64,
    upsets_in_a_row: usize,
}

impl Monitor {
    /// Starts from the levels of the frames of the first fit.
    pub(super) fn new(frame_samples: usize, usual: Vec<Levels>) -> Self {
        let capacity = HISTORY_FRAMES.max(HISTORY_SAMPLES / frame_samples).max(usual.len());
        let history = usual.into_iter().map(|levels| (levels, 0.0)).collect();
        Self { history, capacity, recorded: 0, upsets_in_a_row: 0 }
    }

    /// `amplified` holds the sent samples, if the amplifier is known to distort them.
    pub(super) fn judge(&mut self, levels: &Levels, amplified: Option<&[Complex32]>) -> Verdict {
        let exceeds = |own: Levels| own.exceeds(self.history.iter().map(|(levels, _)| levels));
        let exceeds =
            exceeds(*levels) && amplified.is_none_or(|sent| exceeds(levels.without_crest(sent)));
        if exceeds && levels.is_uneven() && self.upsets_in_a_row < MAX_UPSETS {
            self.upsets_in_a_row += 1;
            return Verdict::Upset;
        }
        self.upsets_in_a_row = 0;
        if exceeds { Verdict::Changed } else { Verdict::Usual }
    }

    /// The highest power that a segment of an undisturbed frame may have.
    pub(super) fn limit(&self) -> f64 {
        EXCESS * self.history.iter().map(|own| own.0.peak).fold(0.0, f64::max)
    }

    /// Records a frame that was passed on. Returns whether `step`, the power of its change in gain, is a
    /// jump: more than twice the amplitude that drift and noise have recently caused.
    pub(super) fn record(&mut self, levels: Levels, step: f64) -> bool {
        let usual =
            self.history.iter().map(|(levels, step)| levels.peak.max(*step)).fold(0.0, f64::max);
        let jumped = self.recorded > 1 && step > EXCESS * EXCESS * usual;
        self.recorded += 1;
        if self.history.len() == self.capacity {
            self.history.pop_front();
        }
        self.history.push_back((levels, if jumped { 0.0 } else { step }));
        jumped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crest_is_found_on_a_sample_and_between_two() {
        // The samples beside the second one have only sinc²(0.39) = 0.59 of its power.
        for centre in [50.0, 50.5] {
            let pulse = |at: u32| Complex32::new(0.0, sinc(0.78 * (f64::from(at) - centre)) as f32);
            let found = crest(&(0..100).map(pulse).collect::<Vec<_>>());
            assert!((found - 1.0).abs() < 0.02, "{found}");
        }
    }
}

//! Weights against other people's signals: bursts, tones, hoppers, sweeps, neighbours and clicks.
//!
//! Each cell of a short-time Fourier transform (STFT) of the residual is weighed by the floor over its own
//! power. With the roots of these weights on both the residual and the sent samples, the noise is white
//! again, and every later stage is the matched filter for the noise as it was.
//!
//! A clean frame costs a quick test of 12 short transforms. A frame that fails it costs about 20 transforms
//! of the whole frame.

mod cells;
mod clipping;
mod own_echo;
mod stft;
mod weights;

pub(crate) use cells::Sent;
use cells::{floor_of, smoothed_power};
pub(crate) use clipping::clipped_samples;
use stft::Stft;
pub use weights::{InterferenceWeights, Interferer};

use crate::Complex32;
use crate::dsp::{Buffer, floor_level, vector};
use crate::waveform::Numerology;

/// The spectra in the quick test. Their mean passes three times its own once in a million bins.
const TESTED_SPECTRA: usize = 12;
/// The quick test fails at this many times what clean frames have shown.
const TEST_MARGIN: f64 = 1.5;
/// A limit that a frame with strong movers has raised falls by this factor in each frame.
const TEST_DECAY: f64 = 0.98;
/// A smoothed cell is the mean of about 11 independent ones, and passes this once in 10⁴.
const EXCESS: f32 = 2.5;
/// An unsmoothed one does so at this.
const SURE_EXCESS: f32 = 10.0;
/// A tenth of the movers' echo is not removed, and a cell can have five times that.
const ECHO_EXCESS: f32 = 0.5;
/// Interference under this share of the noise is left alone: 0.2 dB.
const MIN_SHARE: f64 = 0.05;
/// The floor rises by at most this factor from one frame to the next, so that a burst which covers a whole
/// frame is not taken for it.
const MAX_RISE: f64 = 2.0;

/// Finds the interference in one channel's frames.
pub(crate) struct Screen {
    stft: Stft,
    /// The unevenness in time and in frequency that clean frames have.
    limits: [f64; 2],
    /// The floor, and the mean power of the last frame that passed the quick test.
    floor: Option<f64>,
    power: f64,
}

impl Screen {
    pub(crate) fn new(numerology: &Numerology) -> Self {
        // A window is long beside the delay of an echo within the prefix, and short beside the frame.
        let longest = (numerology.frame_samples() / 16 + 1).next_power_of_two().max(16);
        let size = numerology.subcarriers().next_power_of_two().max(256).min(longest);
        Self { stft: Stft::new(size), limits: [0.0; 2], floor: None, power: 0.0 }
    }

    /// Forgets the floor, once the receiver's gain has changed.
    pub(crate) fn restart(&mut self) {
        self.floor = None;
    }

    /// The highest power over the usual one, along time and along frequency.
    fn unevenness(&mut self, residual: &[Complex32]) -> ([f64; 2], f64) {
        let size = self.stft.size;
        let pieces = residual.chunks_exact(size).chain(residual.rchunks_exact(size).take(1));
        let add = |[low, high, sum]: [f64; 3], own: f64| [low.min(own), high.max(own), sum + own];
        let [low, high, sum] = pieces.map(vector::energy).fold([f64::INFINITY, 0.0, 0.0], add);
        let (mut spectrum, mut power) = (Buffer::dirty(size), Buffer::zeros(size));
        for i in 0..TESTED_SPECTRA {
            let start = i * residual.len().saturating_sub(size) / (TESTED_SPECTRA - 1);
            self.stft.transform(residual, start as i64, &mut spectrum);
            vector::add_power(&mut power, 1.0, &spectrum);
        }
        let top = f32::from_bits(power.iter().map(|own| own.to_bits()).fold(0, u32::max));
        let ratio = |high: f64, low: f64| high / low.max(1e-9 * high).max(f64::MIN_POSITIVE);
        ([ratio(high, low), ratio(top.into(), floor_level(&power).into())], sum)
    }

    /// The weights for a `residual`, or `None` if it is clean.
    pub(crate) fn check(
        &mut self,
        residual: &[Complex32],
        sent: &Sent<'_>,
    ) -> Option<InterferenceWeights> {
        let (unevenness, power) = self.unevenness(residual);
        let rise = power / self.power;
        let passes =
            unevenness.iter().zip(self.limits).all(|(own, limit)| *own <= limit) && rise < MAX_RISE;
        if passes {
            self.floor = self.floor.map(|floor| floor * rise);
        } else {
            let (weights, floor) = self.measure(residual, sent);
            self.floor = Some(floor);
            if weights.is_some() {
                return weights;
            }
        }
        for (limit, own) in self.limits.iter_mut().zip(unevenness) {
            let wanted = if passes { limit.min(TEST_MARGIN * own) } else { TEST_MARGIN * own };
            *limit = wanted.max(*limit * TEST_DECAY);
        }
        self.power = power;
        None
    }

    /// As [`check`](Self::check) without the quick test. Also returns the floor.
    pub(crate) fn measure(
        &mut self,
        residual: &[Complex32],
        sent: &Sent<'_>,
    ) -> (Option<InterferenceWeights>, f64) {
        let (size, length) = (self.stft.size, residual.len());
        let mut cells = self.stft.analyse(residual, 0, length);
        let (sent, is_sent) = sent.cells(&mut self.stft, length);

        let mut power = smoothed_power(&cells, size);
        let rough = weights::of(&power, [floor_of(&power, is_sent), 0.0], SURE_EXCESS);
        let count = vector::sum(is_sent).max(1.0);
        let echo = own_echo::remove(&mut self.stft, &mut cells, sent, &rough) / count;
        if echo > 0.0 {
            power = smoothed_power(&cells, size);
        }
        let last = self.floor.filter(|own| own.is_normal()).unwrap_or(f64::INFINITY);
        let floor = f64::from(floor_of(&power, is_sent)).min(MAX_RISE * last + 0.1 * echo);
        let weights = weights::of(&power, [floor as f32, echo as f32], EXCESS);
        let level = floor as f32;
        let excess = vector::sum_of(
            &power,
            &weights,
            |own, weight| if weight < 1.0 { own - level } else { 0.0 },
        );
        let matters = floor > 0.0 && excess > MIN_SHARE * floor * power.len() as f64;
        (matters.then(|| InterferenceWeights::new(weights, size, (&power, floor), is_sent)), floor)
    }

    /// Weights that leave out the times at which `residual` has over this `power` in a sample.
    pub(crate) fn gate(&self, residual: &[Complex32], power: f64) -> InterferenceWeights {
        InterferenceWeights::gate(&self.stft, residual, power)
    }
}

/// The weights for what a receiver hears while nothing is sent, over the central `band` of the sample rate.
#[cfg(feature = "soapy")]
pub(crate) fn listen(samples: &[Complex32], band: f64) -> InterferenceWeights {
    let (mut stft, mean) = (Stft::new(256), vector::total(samples) / samples.len() as f32);
    let centred: Vec<Complex32> = samples.iter().map(|sample| sample - mean).collect();
    let power = smoothed_power(&stft.analyse(&centred, 0, centred.len()), stft.size);
    let frequency = |cell: usize| crate::dsp::wrap(cell as f64, stft.size) / stft.size as f64;
    let in_band =
        Vec::from_iter((0..power.len()).map(|i| f32::from(frequency(i).abs() < band / 2.0)));
    let floor = floor_of(&power, &in_band).max(f32::MIN_POSITIVE);
    let weights = weights::of(&power, [floor, 0.0], EXCESS);
    InterferenceWeights::new(weights, stft.size, (&power, floor.into()), &in_band)
}

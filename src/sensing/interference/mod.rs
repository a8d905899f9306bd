//! Weights that suppress interference: bursts, tones, hoppers, sweeps, neighbouring channels and clicks.
//!
//! Each cell of a short-time Fourier transform (STFT) of the residual is weighted by the noise floor divided
//! by the cell's power. Applying the square roots of these weights to both the residual and the sent samples
//! whitens the noise, so every later stage acts as the matched filter for the coloured noise.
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

/// The spectra averaged in the quick test. On noise, one bin in a million exceeds three times its
/// expectation.
const TESTED_SPECTRA: usize = 12;
/// The quick test fails at this many times the unevenness that clean frames have shown. Failing it wrongly
/// costs only time.
const TEST_MARGIN: f64 = 1.5;
/// A limit of the quick test that strong movers have raised decays by this factor in each frame. It halves in
/// 34 frames.
const TEST_DECAY: f64 = 0.98;
/// A smoothed cell with this many times the floor is suppressed. It is the mean of about 11 independent
/// cells, so noise exceeds this once in 10⁴.
const EXCESS: f32 = 2.5;
/// The threshold before the movers' echo is removed. Even an unsmoothed cell exceeds it only once in 10⁴.
const SURE_EXCESS: f32 = 10.0;
/// This fraction of the movers' echo power is added to the threshold. A tenth of their echo is not removed,
/// and one cell can have five times that.
const ECHO_EXCESS: f32 = 0.5;
/// Interference below this fraction of the noise power is not suppressed: 0.2 dB.
const MIN_SHARE: f64 = 0.05;
/// The floor rises by at most this factor from one frame to the next, so that a burst which covers a whole
/// frame is not taken for it.
const MAX_RISE: f64 = 2.0;

/// Finds the interference in one channel's frames.
pub(crate) struct Screen {
    stft: Stft,
    /// The unevenness in time and in frequency that clean frames have.
    limits: [f64; 2],
    /// The noise floor, and the energy of the last frame that was found clean.
    floor: Option<f64>,
    power: f64,
}

impl Screen {
    pub(crate) fn new(numerology: &Numerology) -> Self {
        // The window is much longer than an echo's delay within the prefix, and much shorter than the frame.
        let longest = (numerology.frame_samples() / 16 + 1).next_power_of_two().max(16);
        let size = numerology.subcarriers().next_power_of_two().max(256).min(longest);
        Self { stft: Stft::new(size), limits: [0.0; 2], floor: None, power: 0.0 }
    }

    /// Forgets the floor, once the receiver's gain has changed.
    pub(crate) fn restart(&mut self) {
        self.floor = None;
    }

    /// The ratio of the highest power to the lowest along time, and to the floor along frequency. Also
    /// returns the energy.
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

    /// The weights for a `residual`, or `None` if it is clean. If it fails the quick test, the weights are
    /// measured on the samples that `instead` gives, if it gives any.
    pub(crate) fn check(
        &mut self,
        residual: &[Complex32],
        sent: &Sent<'_>,
        instead: impl FnOnce() -> Option<Buffer>,
    ) -> Option<InterferenceWeights> {
        let (unevenness, power) = self.unevenness(residual);
        let rise = power / self.power;
        let passes =
            unevenness.iter().zip(self.limits).all(|(own, limit)| *own <= limit) && rise < MAX_RISE;
        if passes {
            self.floor = self.floor.map(|floor| floor * rise);
        } else {
            let (weights, floor) = self.measure(instead().as_deref().unwrap_or(residual), sent);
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

    /// Weights that leave out the times at which the mean power of `residual` exceeds `power`.
    pub(crate) fn gate(&self, residual: &[Complex32], power: f64) -> InterferenceWeights {
        InterferenceWeights::gate(&self.stft, residual, power)
    }
}

/// The weights for `samples` that were received while nothing was sent, in the central fraction `band` of the
/// sample rate.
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

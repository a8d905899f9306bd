//! The transmitter's faults, in order: IQ image, phase noise, amplifier and the radio's filter.

use super::amplifier::Amplifier;
use super::faults::{Faults, image_gain, stream};
use super::fir::{DelayLine, map};
use super::noise::stream_seed;
use super::overlap_save::FixedFilter;
use super::phase_noise::PhaseNoise;
use crate::{Complex32, Result};

/// Samples that pass through the stages before the filter together, so that they stay in the first-level cache.
const CHUNK: usize = 512;

pub(super) struct Transmitter {
    image: Option<Complex32>,
    phase_noise: Option<PhaseNoise>,
    amplifier: Option<Amplifier>,
    filter: Option<(FixedFilter, DelayLine)>,
    precursor: usize,
}

impl Transmitter {
    pub(super) fn new(faults: &Faults, sample_rate_hz: f64, seed: u64) -> Result<Self> {
        let filter = (!faults.filter.taps.is_empty()).then(|| {
            let taps: Vec<_> = (0..).zip(faults.filter.taps.iter().copied()).collect();
            (FixedFilter::new(&taps), DelayLine::new(taps.len()))
        });
        Ok(Self {
            image: faults.tx_image_db.map(|level| image_gain(level, seed, stream::TX_IMAGE)),
            phase_noise: PhaseNoise::synthesiser(
                faults.tx_phase_noise_deg,
                faults,
                sample_rate_hz,
                stream_seed(seed, stream::TX_PHASE),
            )?,
            amplifier: Amplifier::new(faults),
            filter,
            precursor: faults.filter.precursor,
        })
    }

    pub(super) fn set_occupancy(&mut self, share: f64) {
        if let Some(amplifier) = &mut self.amplifier {
            amplifier.set_occupancy(share);
        }
    }

    /// How many samples late the output is, because the filters look ahead.
    pub(super) fn delay(&self) -> usize {
        self.precursor + self.amplifier.as_ref().map_or(0, |_| Amplifier::DELAY)
    }

    /// How long the output goes on after the input, besides the delay.
    pub(super) fn tail_samples(&self) -> usize {
        self.filter.as_ref().map_or(0, |(_, line)| line.memory() - self.precursor)
            + self.amplifier.as_ref().map_or(0, Amplifier::tail_samples)
    }

    /// Forgets what was sent.
    pub(super) fn clear(&mut self) {
        self.amplifier.iter_mut().for_each(Amplifier::clear);
        self.filter.iter_mut().for_each(|(_, line)| line.clear());
    }

    pub(super) fn apply(&mut self, samples: &mut [Complex32]) {
        for chunk in samples.chunks_mut(CHUNK) {
            if let Some(image) = self.image {
                map(chunk, move |x| x + image * x.conj());
            }
            if let Some(phase_noise) = &mut self.phase_noise {
                phase_noise.apply(chunk);
            }
            if let Some(amplifier) = &mut self.amplifier {
                amplifier.apply(chunk);
            }
        }
        if let Some((taps, line)) = &mut self.filter {
            line.advance(samples.len()).copy_from_slice(samples);
            samples.fill(Complex32::ZERO);
            taps.add_to(samples, line.all(), line.memory());
        }
    }
}

//! Other people's signals, and the `[[interferer]]` table.
//!
//! One model gives them all: a tone or a band of noise, which may come in bursts, each of which may have
//! a frequency of its own and may sweep.

use std::f64::consts::TAU;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::fir::Taps;
use super::keys::{SNR_DB, number, only_with};
use super::noise::Noise;
use crate::dsp::{kaiser, sinc};
use crate::settings::Table;
use crate::{Complex32, Complex64, Result};

/// A filter is this many times as long as the inverse of its bandwidth, and at most the second number.
const FILTER_LENGTH: [f64; 2] = [12.0, 512.0];
/// A sweep keeps one frequency for this many samples.
const SWEEP_STEP: u64 = 16;

#[derive(Debug, Clone)]
pub(super) struct Interferer {
    /// Its power over the noise in a sample, while it sends.
    pub(super) snr_db: f64,
    pub(super) azimuth_deg: f64,
    duty: f64,
    burst_s: f64,
    frequency_hz: f64,
    bandwidth_hz: f64,
    hop_hz: f64,
    sweep_hz: f64,
}

impl Interferer {
    pub(super) fn read(table: &Table) -> Result<Self> {
        table.check_keys(&[
            "name",
            "snr_db",
            "frequency_hz",
            "bandwidth_hz",
            "duty",
            "burst_s",
            "hop_hz",
            "sweep_hz",
            "azimuth_deg",
        ])?;
        only_with(table, &["duty", "hop_hz", "sweep_hz"], "burst_s")?;
        let hertz = |key, least| number(table, key, least..=1e12).map(Option::unwrap_or_default);
        Ok(Self {
            snr_db: table.require("snr_db")?.number_in(SNR_DB)?,
            azimuth_deg: number(table, "azimuth_deg", -180.0..=180.0)?.unwrap_or(0.0),
            duty: number(table, "duty", 1e-9..=1.0)?.unwrap_or(1.0),
            burst_s: number(table, "burst_s", 1e-12..=1e6)?.unwrap_or(1e6),
            frequency_hz: hertz("frequency_hz", -1e12)?,
            bandwidth_hz: hertz("bandwidth_hz", 0.0)?,
            hop_hz: hertz("hop_hz", 0.0)?,
            sweep_hz: hertz("sweep_hz", -1e12)?,
        })
    }
}

/// Plays an interferer. Frequencies are in cycles a sample, and times in samples.
pub(super) struct Emitter {
    pub(super) interferer: Interferer,
    amplitude: f64,
    sample_s: f64,
    rng: Xoshiro256PlusPlus,
    /// For a band: its noise, the filter, and the noise that the filter still holds.
    noise: Option<Noise>,
    taps: Taps,
    line: Vec<Complex32>,
    /// The silence before the present burst, the samples left of that burst, its frequency and its phase.
    silence: u64,
    left: u64,
    frequency: f64,
    turns: f64,
}

impl Emitter {
    pub(super) fn new(
        interferer: &Interferer,
        amplitude: f64,
        sample_rate_hz: f64,
        seed: u64,
    ) -> Self {
        let band = (interferer.bandwidth_hz / sample_rate_hz).min(1.0);
        let half = if band > 0.0 && band < 1.0 {
            (FILTER_LENGTH[0] / band).min(FILTER_LENGTH[1]) as isize / 2
        } else {
            0
        };
        let weight = |lag: isize| {
            sinc(band * (lag - half) as f64) * kaiser((lag - half) as f64 / (half + 1) as f64, 5.0)
        };
        let norm = (0..=2 * half).map(|lag| weight(lag).powi(2)).sum::<f64>().sqrt();
        Self {
            interferer: interferer.clone(),
            amplitude,
            sample_s: sample_rate_hz.recip(),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            noise: (band > 0.0).then(|| Noise::new(seed, 1)),
            taps: Taps((0..=2 * half).map(|lag| (lag, (weight(lag) / norm) as f32)).collect()),
            line: vec![Complex32::ZERO; 2 * half as usize],
            silence: 0,
            left: 0,
            frequency: 0.0,
            turns: 0.0,
        }
    }

    /// Adds its next samples to `out`.
    pub(super) fn add_to(&mut self, mut out: &mut [Complex32]) {
        let Interferer { duty, burst_s, frequency_hz, hop_hz, sweep_hz, .. } = self.interferer;
        let burst = (burst_s / self.sample_s).max(1.0);
        while !out.is_empty() {
            if self.left == 0 {
                self.silence =
                    (burst * (duty.recip() - 1.0) * self.rng.random_range(0.5..1.5)) as u64;
                let hop = hop_hz * self.rng.random_range(-0.5..0.5);
                (self.left, self.frequency) =
                    (burst as u64, (frequency_hz + hop - sweep_hz / 2.0) * self.sample_s);
            }
            let silent = self.silence.min(out.len() as u64);
            (self.silence, out) = (self.silence - silent, &mut out[silent as usize..]);
            let count = self.left.min(out.len() as u64).min(if sweep_hz == 0.0 {
                u64::MAX
            } else {
                SWEEP_STEP
            });
            let (piece, rest) = out.split_at_mut(count as usize);
            self.emit(piece);
            self.frequency += sweep_hz * self.sample_s * count as f64 / burst;
            (self.left, out) = (self.left - count, rest);
        }
    }

    fn emit(&mut self, out: &mut [Complex32]) {
        let held = self.line.len();
        self.line.resize(held + out.len(), f32::from(self.noise.is_none()).into());
        self.noise.iter_mut().for_each(|noise| noise.add(&mut self.line[held..], 1.0));
        // What lies outside the sampled band does not pass the receiver's filter.
        let gain = Complex64::from_polar(
            self.amplitude * f64::from(self.frequency.abs() < 0.5),
            TAU * self.turns,
        );
        self.taps.add_to(out, &self.line, held, gain, self.frequency);
        self.turns = (self.turns + self.frequency * out.len() as f64).fract();
        self.line.drain(..out.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::vector;

    #[test]
    fn an_interferer_has_its_power_its_duty_and_its_frequency() {
        let table =
            "snr_db = 20\nfrequency_hz = 2e6\nbandwidth_hz = 1e6\nburst_s = 1e-4\nduty = 0.25";
        let interferer =
            Interferer::read(&crate::settings::parse(table, "scene").unwrap()).unwrap();
        let (mut emitter, mut samples) =
            (Emitter::new(&interferer, 10.0, 20e6, 1), vec![Complex32::ZERO; 1 << 20]);
        samples.chunks_mut(9216).for_each(|piece| emitter.add_to(piece));
        let sending = samples.iter().filter(|own| **own != Complex32::ZERO).count() as f64;
        assert!((sending / samples.len() as f64 - 0.25).abs() < 0.02);
        assert!((vector::energy(&samples) / sending - 100.0).abs() < 3.0);
        let turn = vector::dot(&samples[..samples.len() - 1], &samples[1..]).arg();
        assert!((f64::from(turn) / TAU - 0.1).abs() < 1e-3);
    }
}

//! What a real radio does to the signal.

use std::f64::consts::{PI, TAU};

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;
use rustfft::FftDirection;

use super::Scene;
use super::noise::{Noise, stream_seed};
use crate::dsp::simd::vectorised;
use crate::dsp::{RowFft, from_db, narrow, phasors, vector};
use crate::{Complex32, Complex64};

/// A radio's faults. Levels are in decibels above the noise.
#[derive(Debug, Clone, PartialEq, Default)]
pub(super) struct Faults {
    pub(super) latency_samples: f64,
    /// The impulse response from TX to RX. Empty is flat.
    pub(super) filter: Vec<Complex32>,
    pub(super) phase_noise_deg: f64,
    pub(super) phase_noise_bandwidth_hz: f64,
    pub(super) iq_gain_db: f64,
    pub(super) iq_phase_deg: f64,
    pub(super) dc_offset_db: Option<f64>,
    pub(super) full_scale_db: Option<f64>,
    pub(super) bits: Option<i32>,
}

/// The impulse response of a digital Butterworth low-pass, whose 3 dB points are `bandwidth` of
/// the sample rate apart.
pub(super) fn butterworth(bandwidth: f64, order: i64) -> Vec<Complex32> {
    const POINTS: usize = 4096;
    let pole = |k: i64| Complex64::cis(PI * (2 * k + order + 1) as f64 / (2 * order) as f64);
    let response = |bin: usize| {
        let s =
            Complex64::I * (PI * bin as f64 / POINTS as f64).tan() / (PI * bandwidth / 2.0).tan();
        narrow((0..order).map(|k| (s - pole(k)).inv()).product::<Complex64>() / POINTS as f64)
    };
    let mut taps: Vec<_> = (0..POINTS).map(response).collect();
    RowFft::new(POINTS, FftDirection::Inverse).in_place(&mut taps);
    let length = taps.iter().rposition(|tap| tap.re.abs() > 1e-5).map_or(1, |last| last + 1);
    taps[..length].iter().map(|tap| tap.re.into()).collect()
}

/// A phase that wanders as a first-order Gauss-Markov process, and is linear between knots.
struct PhaseNoise {
    rng: Xoshiro256PlusPlus,
    /// What is left of the phase after one knot, and the size of what is added, in turns.
    memory: f64,
    kick: f64,
    next_turns: f64,
    /// The phasors between two knots, and how many of them have been used.
    ramp: Vec<Complex32>,
    used: usize,
}

impl PhaseNoise {
    fn new(faults: &Faults, sample_rate_hz: f64, seed: u64) -> Self {
        let bandwidth = faults.phase_noise_bandwidth_hz / sample_rate_hz;
        let spacing = (0.01 / bandwidth).clamp(1.0, 256.0) as usize;
        let memory = (-TAU * bandwidth * spacing as f64).exp();
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let rms = faults.phase_noise_deg / 360.0;
        let next_turns = rms * rng.sample::<f64, _>(StandardNormal);
        let (kick, ramp) = (rms * (1.0 - memory * memory).sqrt(), vec![Complex32::ONE; spacing]);
        Self { rng, memory, kick, next_turns, ramp, used: spacing }
    }

    fn apply(&mut self, mut samples: &mut [Complex32]) {
        while !samples.is_empty() {
            if self.used == self.ramp.len() {
                let from = self.next_turns;
                self.next_turns =
                    self.memory * from + self.kick * self.rng.sample::<f64, _>(StandardNormal);
                let slope = (self.next_turns - from) / self.ramp.len() as f64;
                phasors(&mut self.ramp, Complex64::cis(TAU * from), slope);
                self.used = 0;
            }
            let (now, later) = samples.split_at_mut(samples.len().min(self.ramp.len() - self.used));
            vector::multiply_in_place(now, &self.ramp[self.used..][..now.len()]);
            self.used += now.len();
            samples = later;
        }
    }
}

/// The receiver, in order: phase noise, thermal noise, IQ imbalance, DC offset and the converter.
pub(super) struct Receiver {
    phase_noise: Option<PhaseNoise>,
    noise: Option<(Noise, f32)>,
    /// What Q takes from I and from Q, and the offset.
    mixer: Option<(f32, f32, Complex32)>,
    full_scale: Option<f32>,
    bits: Option<i32>,
}

impl Receiver {
    pub(super) fn new(scene: &Scene, sample_rate_hz: f64, seed: u64) -> Self {
        let faults = &scene.faults;
        let skew = Complex64::from_polar(
            from_db(faults.iq_gain_db).sqrt(),
            faults.iq_phase_deg.to_radians(),
        );
        let offset = faults.dc_offset_db.map_or(0.0, |level| scene.amplitude(level));
        let mixer =
            (skew.im as f32, skew.re as f32, narrow(Complex64::from_polar(offset, PI / 4.0)));
        Self {
            phase_noise: (faults.phase_noise_deg > 0.0)
                .then(|| PhaseNoise::new(faults, sample_rate_hz, stream_seed(seed, 1))),
            noise: scene.noise_power().map(|power| (Noise::new(seed, 0), power)),
            mixer: (mixer != (0.0, 1.0, Complex32::ZERO)).then_some(mixer),
            full_scale: faults.full_scale_db.map(|level| scene.amplitude(level) as f32),
            bits: faults.bits,
        }
    }

    pub(super) fn apply(&mut self, samples: &mut [Complex32]) {
        if let Some(phase_noise) = &mut self.phase_noise {
            phase_noise.apply(samples);
        }
        if let Some((noise, power)) = &mut self.noise {
            noise.add(samples, *power);
        }
        if let Some((from_i, from_q, offset)) = self.mixer {
            map(samples, |z: Complex32| {
                Complex32::new(z.re, from_i * z.re + from_q * z.im) + offset
            });
        }
        let parts: &mut [f32] = bytemuck::cast_slice_mut(samples);
        match (self.full_scale, self.bits) {
            (None, _) => {}
            (Some(limit), None) => map(parts, |part| part.max(-limit).min(limit)),
            (Some(limit), Some(bits)) => {
                // Two's complement: one more code below zero than above.
                let codes = 2f32.powi(bits - 1);
                let (step, per_step) = (limit / codes, codes / limit);
                map(parts, |part| {
                    (part * per_step).round_ties_even().max(-codes).min(codes - 1.0) * step
                });
            }
        }
    }
}

fn map<T: Copy>(values: &mut [T], change: impl Fn(T) -> T) {
    vectorised(
        #[inline(always)]
        || {
            for value in values {
                *value = change(*value);
            }
        },
    );
}

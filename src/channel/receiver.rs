//! The receiver's faults, in order: phase noise, thermal noise, IQ imbalance, DC offset and the
//! converter.

use std::f64::consts::PI;

use super::Scene;
use super::array::Antenna;
use super::faults::{FullScale, image_gain, stream};
use super::fir::map;
use super::noise::{Noise, stream_seed};
use super::phase_noise::PhaseNoise;
use crate::dsp::{from_db, narrow};
use crate::{Complex32, Complex64, Result};

pub(super) struct Receiver {
    phase_noise: Vec<PhaseNoise>,
    noise: Option<(Noise, f32)>,
    image: Option<Complex32>,
    /// What Q takes from I and from Q, and the offset.
    mixer: Option<(f32, f32, Complex32)>,
    full_scale: Option<f32>,
    bits: Option<i32>,
}

impl Receiver {
    /// `echo_power` is that of all paths together, for a transmitted signal of unit power. The
    /// channels share the oscillators, which `seed` fixes, and have the other faults to themselves.
    pub(super) fn new(
        scene: &Scene,
        sample_rate_hz: f64,
        echo_power: f64,
        seed: u64,
        antenna: &Antenna,
    ) -> Result<Self> {
        let faults = &scene.faults;
        let residual = (faults.phase_noise_deg > 0.0).then(|| {
            let bandwidth = faults.phase_noise_bandwidth_hz / sample_rate_hz;
            let seed = stream_seed(seed, stream::RESIDUAL_PHASE);
            PhaseNoise::first_order(faults.phase_noise_deg, bandwidth, seed)
        });
        let synthesiser = PhaseNoise::synthesiser(
            faults.rx_phase_noise_deg,
            faults,
            sample_rate_hz,
            stream_seed(seed, stream::RX_PHASE),
        )?;
        let skew = Complex64::from_polar(
            from_db(faults.iq_gain_db).sqrt(),
            faults.iq_phase_deg.to_radians(),
        );
        let offset = faults.dc_offset_db.map_or(0.0, |level| scene.amplitude(level));
        let phase = PI / 4.0 + (antenna.seed ^ seed) as f64 / u64::MAX as f64 * 2.0 * PI;
        let mixer = (skew.im as f32, skew.re as f32, narrow(Complex64::from_polar(offset, phase)));
        let power = echo_power + offset.powi(2) + scene.amplitude(0.0).powi(2);
        Ok(Self {
            phase_noise: residual.into_iter().chain(synthesiser).collect(),
            noise: scene.noise_power().map(|power| (Noise::new(antenna.seed, 0), power)),
            image: faults
                .rx_image_db
                .map(|level| image_gain(level, antenna.seed, stream::RX_IMAGE)),
            mixer: (mixer != (0.0, 1.0, Complex32::ZERO)).then_some(mixer),
            full_scale: faults.full_scale.map(|full_scale| match full_scale {
                FullScale::Level(db) => scene.amplitude(db) as f32,
                FullScale::Headroom(db) => (from_db(db) * power / 2.0).sqrt() as f32,
            }),
            bits: faults.bits,
        })
    }

    pub(super) fn apply(&mut self, samples: &mut [Complex32]) {
        for phase_noise in &mut self.phase_noise {
            phase_noise.apply(samples);
        }
        if let Some((noise, power)) = &mut self.noise {
            noise.add(samples, *power);
        }
        if let Some(image) = self.image {
            map(samples, move |z| z + image * z.conj());
        }
        if let Some((from_i, from_q, offset)) = self.mixer {
            map(samples, move |z: Complex32| {
                Complex32::new(z.re, from_i * z.re + from_q * z.im) + offset
            });
        }
        let parts: &mut [f32] = bytemuck::cast_slice_mut(samples);
        match (self.full_scale, self.bits) {
            (None, _) => {}
            (Some(limit), None) => map(parts, move |part| part.max(-limit).min(limit)),
            (Some(limit), Some(bits)) => {
                // Two's complement: one more code below zero than above.
                let codes = 2f32.powi(bits - 1);
                let (step, per_step) = (limit / codes, codes / limit);
                map(parts, move |part| {
                    (part * per_step).round_ties_even().max(-codes).min(codes - 1.0) * step
                });
            }
        }
    }
}

//! Phase noise. The phase is drawn at knots, and is linear between them.

use std::f64::consts::{FRAC_PI_4, TAU};

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::faults::Faults;
use crate::dsp::simd::vectorised;
use crate::dsp::{phasors, vector};
use crate::error::require;
use crate::{Complex32, Complex64, Result};

/// A synthesiser's loop bandwidth as a share of the sample rate: 80 kHz at 20 MS/s.
const DEFAULT_CORNER: f64 = 0.004;
/// Above this share of the sample rate, aliasing would bend the spectrum.
const MAX_CORNER: f64 = 0.1;
/// A synthesiser's knots in one period of its corner frequency.
const KNOTS_PER_PERIOD: f64 = 32.0;
/// A synthesiser's knots that are drawn at a time.
const BATCH: usize = 64;
const MAX_SPACING: f64 = 256.0;

enum Process {
    /// Each knot keeps `memory` of the last, and adds `innovation` of a normal draw. In turns.
    FirstOrder { memory: f64, innovation: f64, turns: f64 },
    /// The phase in radians is `scale` times the imaginary part of a damped resonator's state.
    SecondOrder { pole: Complex64, scale: f64, state: Complex64 },
}

/// A stationary Gaussian phase error.
pub(super) struct PhaseNoise {
    rng: Xoshiro256PlusPlus,
    process: Process,
    /// The phasors that have been drawn, and how many of them have been used.
    phasors: Vec<Complex32>,
    used: usize,
}

impl PhaseNoise {
    /// A first-order Gauss-Markov process, whose `bandwidth` is a share of the sample rate.
    pub(super) fn first_order(rms_deg: f64, bandwidth: f64, seed: u64) -> Self {
        let spacing = (0.01 / bandwidth).clamp(1.0, MAX_SPACING) as usize;
        let memory = (-TAU * bandwidth * spacing as f64).exp();
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let rms = rms_deg / 360.0;
        let turns = rms * normal(&mut rng);
        let innovation = rms * (1.0 - memory * memory).sqrt();
        let process = Process::FirstOrder { memory, innovation, turns };
        Self { rng, process, phasors: vec![Complex32::ONE; spacing], used: spacing }
    }

    /// A synthesiser's phase, whose spectrum is 1 / (1 + (f / corner)⁴), or none if `rms_deg` is 0.
    pub(super) fn synthesiser(
        rms_deg: f64,
        faults: &Faults,
        sample_rate_hz: f64,
        seed: u64,
    ) -> Result<Option<Self>> {
        let corner = faults.phase_noise_corner_hz.map_or(DEFAULT_CORNER, |hz| hz / sample_rate_hz);
        require!(
            corner <= MAX_CORNER,
            "the scene's `phase_noise_corner_hz` is too high; at this sample rate keep it under {:.0}",
            MAX_CORNER * sample_rate_hz
        );
        if rms_deg == 0.0 {
            return Ok(None);
        }
        let spacing = (1.0 / (KNOTS_PER_PERIOD * corner)).round().clamp(1.0, MAX_SPACING);
        let pole = Complex64::from_polar(TAU * corner * spacing, 3.0 * FRAC_PI_4).exp();
        // The state starts in its stationary distribution, which E|z|² and E z² define.
        let (power, square) = (1.0 / (1.0 - pole.norm_sqr()), (1.0 - pole * pole).inv());
        let (re_variance, im_variance) = ((power + square.re) / 2.0, (power - square.re) / 2.0);
        let slope = square.im / 2.0 / im_variance;
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let im = im_variance.sqrt() * normal(&mut rng);
        let re = slope * im + (re_variance - slope * slope * im_variance).sqrt() * normal(&mut rng);
        let scale = rms_deg.to_radians() / im_variance.sqrt();
        let process = Process::SecondOrder { pole, scale, state: Complex64::new(re, im) };
        let length = BATCH * spacing as usize;
        Ok(Some(Self { rng, process, phasors: vec![Complex32::ONE; length], used: length }))
    }

    pub(super) fn apply(&mut self, mut samples: &mut [Complex32]) {
        while !samples.is_empty() {
            if self.used == self.phasors.len() {
                self.draw();
            }
            let ready = &self.phasors[self.used..];
            let (now, later) = samples.split_at_mut(samples.len().min(ready.len()));
            vector::multiply_in_place(now, &ready[..now.len()]);
            self.used += now.len();
            samples = later;
        }
    }

    fn draw(&mut self) {
        self.used = 0;
        match &mut self.process {
            Process::FirstOrder { memory, innovation, turns } => {
                let from = *turns;
                *turns = *memory * from + *innovation * normal(&mut self.rng);
                let slope = (*turns - from) / self.phasors.len() as f64;
                phasors(&mut self.phasors, Complex64::cis(TAU * from), slope);
            }
            Process::SecondOrder { pole, scale, state } => {
                let mut knots = [Complex32::ZERO; BATCH + 1];
                knots[0] = phasor(*scale * state.im);
                for knot in &mut knots[1..] {
                    *state = *pole * *state + normal(&mut self.rng);
                    *knot = phasor(*scale * state.im);
                }
                // The knots are so close that the chord is as good as the arc.
                join(&mut self.phasors, &knots);
            }
        }
    }
}

/// Fills `phasors` with straight lines from each knot to the next.
fn join(phasors: &mut [Complex32], knots: &[Complex32]) {
    let spacing = phasors.len() / BATCH;
    let per_sample = 1.0 / spacing as f32;
    vectorised(
        #[inline(always)]
        move || {
            for (between, ends) in phasors.chunks_exact_mut(spacing).zip(knots.windows(2)) {
                let step = (ends[1] - ends[0]) * per_sample;
                // Eight at a time, which is the usual spacing.
                let (eights, rest) = between.as_chunks_mut::<8>();
                for (first, eight) in (0i32..).step_by(8).zip(&mut *eights) {
                    *eight = std::array::from_fn(|i| ends[0] + step * (first + i as i32) as f32);
                }
                for (i, phasor) in (8 * eights.len() as i32..).zip(rest) {
                    *phasor = ends[0] + step * i as f32;
                }
            }
        },
    );
}

/// exp(j · `angle`). Up to 0.1 rad a short series is exact to single precision.
fn phasor(angle: f64) -> Complex32 {
    let (angle, square) = (angle as f32, (angle * angle) as f32);
    if square > 0.01 {
        return Complex32::cis(angle);
    }
    let cos = 1.0 - square * (0.5 - square * (1.0 / 24.0));
    Complex32::new(cos, angle * (1.0 - square * (1.0 / 6.0 - square * (1.0 / 120.0))))
}

fn normal(rng: &mut Xoshiro256PlusPlus) -> f64 {
    rng.sample(StandardNormal)
}

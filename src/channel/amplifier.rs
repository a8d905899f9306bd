//! A power amplifier's third- and fifth-order distortion.
//!
//! Distortion is wider than the signal, so it is formed at twice the sample rate and then filtered
//! back to the band. The terms are the Laguerre polynomials x(|x|² − 2P) and
//! x(|x|⁴ − 6P|x|² + 6P²). For a Gaussian signal of power P they are uncorrelated with it and with
//! each other, and their powers are 2P³ and 12P⁵.

use super::faults::Faults;
use super::fir::{ComplexTaps, DelayLine, HALF_TAPS, Taps, map};
use crate::dsp::{from_db, narrow};
use crate::{Complex32, Complex64};

/// The phase of the distortion in radians. Zero would be compression with no AM-to-PM conversion.
const AM_TO_PM: f64 = 0.4;

pub(super) struct Amplifier {
    /// The levels of the third and the fifth order, as power ratios.
    levels: [f64; 2],
    /// The distortion is x · (a + b|x|² + c|x|⁴), before its phase and memory.
    polynomial: [f32; 3],
    /// A delay of [`HALF_TAPS`] − ½ samples.
    half_sample: Taps,
    memory: ComplexTaps,
    input: DelayLine,
    /// The distortion at the samples' instants, and halfway between them.
    even: DelayLine,
    odd: DelayLine,
    distortion: DelayLine,
}

impl Amplifier {
    /// How many samples late the output is.
    pub(super) const DELAY: usize = 2 * HALF_TAPS - 1;

    /// The amplifier of `faults`, unless it is linear.
    pub(super) fn new(faults: &Faults) -> Option<Self> {
        faults.distortion_db.or(faults.fifth_order_db)?;
        let mut half_sample = Taps::default();
        half_sample.set_delay(HALF_TAPS as f64 - 0.5);
        let taps = match faults.distortion_taps.as_slice() {
            [] => &[Complex32::ONE],
            taps => taps,
        };
        // Decimation averages the two phases, hence the half.
        let gain = narrow(Complex64::from_polar(-0.5, AM_TO_PM));
        let mut memory = ComplexTaps::default();
        memory.set((0..).zip(taps.iter().map(|tap| tap * gain)));
        let mut amplifier = Self {
            levels: [faults.distortion_db, faults.fifth_order_db].map(|db| db.map_or(0.0, from_db)),
            polynomial: [0.0; 3],
            half_sample,
            memory,
            input: DelayLine::new(Self::DELAY),
            even: DelayLine::new(HALF_TAPS - 1),
            odd: DelayLine::new(Self::DELAY),
            distortion: DelayLine::new(taps.len()),
        };
        amplifier.set_occupancy(1.0);
        Some(amplifier)
    }

    /// Gives the stated levels on a signal that fills `share` of the band, and so has that power.
    pub(super) fn set_occupancy(&mut self, share: f64) {
        let third = (self.levels[0] / (2.0 * share.powi(2) * in_band(3, share))).sqrt();
        let fifth = (self.levels[1] / (12.0 * share.powi(4) * in_band(5, share))).sqrt();
        let constant = 6.0 * share * share * fifth - 2.0 * share * third;
        self.polynomial = [constant, third - 6.0 * share * fifth, fifth].map(|term| term as f32);
    }

    /// How long the output goes on after the input, besides [`Self::DELAY`].
    pub(super) fn tail_samples(&self) -> usize {
        Self::DELAY + self.distortion.memory()
    }

    pub(super) fn clear(&mut self) {
        for line in [&mut self.input, &mut self.even, &mut self.odd, &mut self.distortion] {
            line.clear();
        }
    }

    pub(super) fn apply(&mut self, samples: &mut [Complex32]) {
        let (count, [a, b, c]) = (samples.len(), self.polynomial);
        let distort = move |x: Complex32| x * (a + x.norm_sqr() * (b + x.norm_sqr() * c));
        self.input.advance(count).copy_from_slice(samples);

        let even = self.even.advance(count);
        even.copy_from_slice(self.input.delayed(HALF_TAPS));
        map(even, distort);
        let odd = self.odd.advance(count);
        odd.fill(Complex32::ZERO);
        self.half_sample.add_to(odd, self.input.all(), Self::DELAY, Complex64::ONE, 0.0);
        map(odd, distort);

        let distortion = self.distortion.advance(count);
        distortion.copy_from_slice(self.even.delayed(HALF_TAPS - 1));
        self.half_sample.add_to(distortion, self.odd.all(), Self::DELAY, Complex64::ONE, 0.0);
        samples.copy_from_slice(self.input.delayed(Self::DELAY));
        self.memory.add_to(samples, self.distortion.all(), self.distortion.memory());
    }
}

/// The share of the distortion of this `order` that lies within the sample rate.
///
/// Its spectrum is the signal's flat one convolved `order` times: the Irwin-Hall density.
fn in_band(order: i32, occupancy: f64) -> f64 {
    let factorial = |n: i32| (1..=n).map(f64::from).product::<f64>();
    let edge = f64::from(order) / 2.0 - 0.5 / occupancy;
    let term = |k: i32| {
        (-1f64).powi(k) * (edge - f64::from(k)).max(0.0).powi(order)
            / (factorial(k) * factorial(order - k))
    };
    1.0 - 2.0 * (0..=order).map(term).sum::<f64>()
}

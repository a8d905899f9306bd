//! The description of a radio's faults, its presets, and its filters.

use std::f64::consts::{PI, TAU};

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rustfft::FftDirection;

use super::noise::stream_seed;
use crate::dsp::{RowFft, from_db, narrow};
use crate::{Complex32, Complex64};

/// The independent random streams that a scene's seed gives, besides the thermal noise.
pub(super) mod stream {
    pub(in crate::channel) const RESIDUAL_PHASE: u64 = 1;
    pub(in crate::channel) const TX_PHASE: u64 = 2;
    pub(in crate::channel) const RX_PHASE: u64 = 3;
    pub(in crate::channel) const TX_IMAGE: u64 = 4;
    pub(in crate::channel) const RX_IMAGE: u64 = 5;
    pub(in crate::channel) const CLUTTER: u64 = 6;
    pub(in crate::channel) const ARRAY: u64 = 7;
    pub(in crate::channel) const CRYSTAL: u64 = 8;
    pub(in crate::channel) const BODIES: u64 = 9;
    /// The first of one for each interferer.
    pub(in crate::channel) const INTERFERERS: u64 = 100;
}

/// Frequencies at which a filter's response is sampled to find its taps.
const POINTS: usize = 4096;

/// The response from TX to RX. With no taps it is flat.
#[derive(Debug, Clone, PartialEq, Default)]
pub(super) struct Filter {
    pub(super) taps: Vec<Complex32>,
    /// How many of the taps come before zero delay.
    pub(super) precursor: usize,
}

/// The level at which the converter clips.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum FullScale {
    /// Decibels above the noise.
    Level(f64),
    /// Decibels above the RMS of I or Q.
    Headroom(f64),
}

/// A radio's faults, in the order in which the signal meets them.
#[derive(Debug, Clone, PartialEq, Default)]
pub(super) struct Faults {
    /// Images and distortion are in decibels against the signal.
    pub(super) tx_image_db: Option<f64>,
    pub(super) tx_phase_noise_deg: f64,
    pub(super) distortion_db: Option<f64>,
    pub(super) fifth_order_db: Option<f64>,
    /// The amplifier's memory: a filter on the distortion alone. Empty means none.
    pub(super) distortion_taps: Vec<Complex32>,
    pub(super) filter: Filter,
    pub(super) latency_samples: f64,
    /// The first-order phase error that is left between TX and RX.
    pub(super) phase_noise_deg: f64,
    pub(super) phase_noise_bandwidth_hz: f64,
    pub(super) rx_phase_noise_deg: f64,
    /// The loop bandwidth of both synthesisers, if it is not the default share of the sample rate.
    pub(super) phase_noise_corner_hz: Option<f64>,
    pub(super) rx_image_db: Option<f64>,
    pub(super) iq_gain_db: f64,
    pub(super) iq_phase_deg: f64,
    /// Decibels above the noise.
    pub(super) dc_offset_db: Option<f64>,
    pub(super) full_scale: Option<FullScale>,
    pub(super) bits: Option<i32>,
}

impl Faults {
    /// A radio whose only faults are its filter and a DC offset.
    pub(super) fn linear() -> Self {
        Self { filter: transceiver_filter(), dc_offset_db: Some(31.0), ..Self::default() }
    }

    /// A single-chip transceiver with 0.4° of phase noise, shared equally by its two synthesisers.
    pub(super) fn typical() -> Self {
        let phase_noise_deg = 0.4 / 2f64.sqrt();
        Self {
            tx_image_db: Some(-45.0),
            tx_phase_noise_deg: phase_noise_deg,
            distortion_db: Some(-32.0),
            rx_phase_noise_deg: phase_noise_deg,
            rx_image_db: Some(-45.0),
            full_scale: Some(FullScale::Headroom(14.0)),
            bits: Some(12),
            ..Self::linear()
        }
    }
}

/// The factor on the conjugate that gives an IQ image of `level_db`, at a random phase.
pub(super) fn image_gain(level_db: f64, seed: u64, stream: u64) -> Complex32 {
    let turns: f64 = Xoshiro256PlusPlus::seed_from_u64(stream_seed(seed, stream)).random();
    narrow(Complex64::from_polar(from_db(level_db).sqrt(), TAU * turns))
}

/// One period of the impulse response of `response`, which takes −0.5 to 0.5 cycles a sample.
fn impulse_response(response: impl Fn(f64) -> Complex64) -> Vec<Complex32> {
    let frequency = |bin: usize| (bin as f64 / POINTS as f64 + 0.5).fract() - 0.5;
    let mut taps: Vec<_> =
        (0..POINTS).map(|bin| narrow(response(frequency(bin)) / POINTS as f64)).collect();
    RowFft::new(POINTS, FftDirection::Inverse).in_place(&mut taps);
    taps
}

/// A digital Butterworth low-pass, whose 3 dB points are `bandwidth` of the sample rate apart.
pub(super) fn butterworth(bandwidth: f64, order: i64) -> Filter {
    let pole = |k: i64| Complex64::cis(PI * (2 * k + order + 1) as f64 / (2 * order) as f64);
    let taps = impulse_response(|frequency| {
        let s = Complex64::I * (PI * frequency).tan() / (PI * bandwidth / 2.0).tan();
        (0..order).map(|k| (s - pole(k)).inv()).product()
    });
    let length = taps.iter().rposition(|tap| tap.re.abs() > 1e-5).map_or(1, |last| last + 1);
    Filter { taps: taps[..length].iter().map(|tap| tap.re.into()).collect(), precursor: 0 }
}

/// A transceiver's filters: a band edge from 0.42 of the sample rate, a droop of 1.1 dB at 0.39,
/// and a connector's reflection of −30 dB that is 1.7 samples late.
fn transceiver_filter() -> Filter {
    const TAPS: usize = 49;
    let mut taps = impulse_response(|frequency| {
        let edge = ((0.5 - frequency.abs()) / 0.08).min(1.0);
        let reflection = 0.03 * Complex64::I * Complex64::cis(-TAU * 1.7 * frequency);
        edge * edge * (3.0 - 2.0 * edge) * (1.0 - 0.8 * frequency * frequency) * (1.0 + reflection)
    });
    // Cut evenly on both sides, as a linear-phase filter is.
    let precursor = TAPS / 2;
    taps.rotate_right(precursor);
    taps.truncate(TAPS);
    Filter { taps, precursor }
}

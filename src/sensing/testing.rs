//! The paper's element-wise model in naive f64, for unit tests.

use std::f64::consts::TAU;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{Detection, Position, Region};
use crate::dsp::testing::noise;
use crate::dsp::{from_db, narrow, widen};
use crate::waveform::{Constellation, Numerology, active_subcarriers};
use crate::{Complex32, Complex64};

pub(crate) const PAPER: Numerology = Numerology::PAPER;
pub(crate) const PAPER_REGIONS: [Region; 2] = [Region::new(-24, 0, 6, 3), Region::new(18, 8, 8, 3)];
pub(crate) const PAPER_CENTRES: [Position; 3] =
    [Position::new(0.0, 0.0), Position::new(-24.0, 0.0), Position::new(18.0, 8.0)];

pub(crate) fn numerology(subcarriers: usize, symbols: usize) -> Numerology {
    Numerology::new(subcarriers, symbols, subcarriers / 8, 50e6, 28e9).unwrap()
}

pub(crate) fn steering(numerology: &Numerology, q: f64, k: f64) -> Vec<Complex64> {
    let (n, m) = (numerology.subcarriers(), numerology.symbols());
    let range: Vec<Complex64> =
        (0..n).map(|i| Complex64::cis(-TAU * q * (i as f64 - (n / 2) as f64) / n as f64)).collect();
    let doppler = (0..m).map(|row| Complex64::cis(-TAU * k * row as f64 / m as f64));
    doppler.flat_map(|turn| range.iter().map(move |phase| phase * turn)).collect()
}

/// Random 16-QAM on all subcarriers, or on the `central` ones.
pub(crate) fn frame(numerology: &Numerology, seed: u64, central: Option<usize>) -> Vec<Complex32> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let qam = Constellation::qam(16).unwrap();
    let active = active_subcarriers(numerology.subcarriers(), central, &[]).unwrap();
    let element = |&used: &bool| narrow(qam.points()[rng.random_range(0..16)]) * f32::from(used);
    active.iter().cycle().take(numerology.elements()).map(element).collect()
}

/// The channel of scatterers (q, k, SNR in dB) with random phases.
pub(crate) fn channel(
    numerology: &Numerology,
    seed: u64,
    scatterers: &[(f64, f64, f64)],
) -> Vec<Complex64> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed ^ 0xC0FFEE);
    let mut sum = vec![Complex64::ZERO; numerology.elements()];
    for &(q, k, snr_db) in scatterers {
        let amplitude = Complex64::from_polar(from_db(snr_db).sqrt(), TAU * rng.random::<f64>());
        sum.iter_mut()
            .zip(steering(numerology, q, k))
            .for_each(|(sum, phase)| *sum += amplitude * phase);
    }
    sum
}

/// `sent` through `channel`, plus noise of unit power.
pub(crate) fn through(sent: &[Complex32], channel: &[Complex64], seed: u64) -> Vec<Complex32> {
    let noise = noise(seed ^ 0xBEEF00, sent.len());
    (0..sent.len()).map(|i| narrow(widen(sent[i]) * channel[i]) + noise[i]).collect()
}

/// A sent frame and its echo.
pub(crate) fn scene(
    numerology: &Numerology,
    seed: u64,
    central: Option<usize>,
    scatterers: &[(f64, f64, f64)],
) -> (Vec<Complex32>, Vec<Complex32>) {
    let sent = frame(numerology, seed, central);
    let echo = through(&sent, &channel(numerology, seed, scatterers), seed);
    (sent, echo)
}

/// The error, in cells, of the detection nearest to (q, k).
pub(crate) fn error(detections: &[Detection], q: f64, k: f64) -> (f64, f64) {
    let errors = detections.iter().map(|found| (found.position.q - q, found.position.k - k));
    errors.min_by(|a, b| a.0.hypot(a.1).total_cmp(&b.0.hypot(b.1))).unwrap_or((f64::MAX, f64::MAX))
}

/// The root Cramér-Rao bound in cells, for an axis of `size` in the paper's frame.
pub(crate) fn bound(size: f64, snr_db: f64) -> f64 {
    (6.0 * size * size / (TAU * TAU * from_db(snr_db) * 8192.0 * (size * size - 1.0))).sqrt()
}

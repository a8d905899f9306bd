//! The maximum-likelihood fit of plane waves to one snapshot of a line array.
//!
//! Each new wave starts at the best direction given the others (Ziskind and Wax's alternating
//! projection). Gauss-Newton steps then move all of them, with the amplitudes projected out.

use std::f64::consts::{PI, TAU};

use nalgebra::{Matrix4, Vector4};

use crate::{Complex64, limits};

/// The fraction of a plane wave's energy that calibration errors may leave: 5.7° or 0.9 dB rms per channel.
const MODEL_ERROR: f64 = 0.01;
/// The size of the matrices, which stay on the stack.
const MAX_WAVES: usize = 4;
/// Directions searched in each beamwidth. The best one then loses at most 0.2 dB.
const SEARCH_POINTS: usize = 4;
/// A bound on the time. These steps can move a wave by six beamwidths.
const MAX_STEPS: usize = 24;
/// The least separation of two waves, in beamwidths. Closer ones cancel to fit a slope across the array.
const MIN_SEPARATION: f64 = 0.25;

#[derive(Debug, Clone, Copy)]
pub(super) struct Wave {
    /// The phase step between channels in radians, and the standard deviation that noise gives it.
    pub(super) phase_step: f64,
    pub(super) deviation: f64,
    /// The amplitude in the middle of the array.
    pub(super) amplitude: Complex64,
}

pub(super) struct Waves {
    pub(super) waves: Vec<Wave>,
    /// Whether the waves explain the snapshot, to within the noise and the model's error.
    pub(super) fits: bool,
    /// Whether two waves converged on one direction. `waves` then holds only the fit's starting values.
    have_met: bool,
    basis: Basis,
    left: Values,
}

/// One value per channel, padded with zeros. It is an array to avoid allocating in a frame's many fits.
type Values = [Complex64; limits::CHANNELS];

/// The responses of the channels to some waves.
struct Basis {
    channels: usize,
    count: usize,
    responses: [Values; MAX_WAVES],
    /// The inverse of their Gram matrix, which is real since phases refer to the array's middle.
    inverse: Matrix4<f64>,
}

impl Basis {
    fn new(channels: usize, steps: &[f64]) -> Option<Self> {
        let mut responses = [Values::default(); MAX_WAVES];
        for (response, &step) in responses.iter_mut().zip(steps) {
            let (first, turn) =
                (Complex64::cis(-step * (channels - 1) as f64 / 2.0), Complex64::cis(step));
            let values = std::iter::successors(Some(first), |own| Some(own * turn));
            response[..channels].iter_mut().zip(values).for_each(|(out, own)| *out = own);
        }
        let inverse = inverse_gram(&responses[..steps.len()], channels)?;
        Some(Self { channels, count: steps.len(), responses, inverse })
    }

    /// The least-squares amplitudes of the waves, given their inner `products` with the data.
    fn solve(&self, products: [Complex64; MAX_WAVES]) -> [Complex64; MAX_WAVES] {
        std::array::from_fn(|i| (0..self.count).map(|j| products[j] * self.inverse[(i, j)]).sum())
    }

    fn separate(&self, values: &[Complex64]) -> [Complex64; MAX_WAVES] {
        self.solve(self.responses.each_ref().map(|own| dot(&own[..self.channels], values)))
    }

    /// Subtracts the waves from `values`, and returns their amplitudes.
    fn remove(&self, values: &mut Values) -> [Complex64; MAX_WAVES] {
        let amplitudes = self.separate(values);
        for (response, amplitude) in self.responses[..self.count].iter().zip(amplitudes) {
            let pairs = values[..self.channels].iter_mut().zip(response);
            pairs.for_each(|(value, own)| *value -= own * amplitude);
        }
        amplitudes
    }
}

/// Σ conj(a) · b
fn dot(a: &[Complex64], b: &[Complex64]) -> Complex64 {
    a.iter().zip(b).map(|(a, b)| a.conj() * b).sum()
}

fn energy(values: &[Complex64]) -> f64 {
    values.iter().map(Complex64::norm_sqr).sum()
}

/// The inverse of the real part of the Gram matrix of `vectors`, with ones on the rest of the diagonal.
fn inverse_gram(vectors: &[Values], channels: usize) -> Option<Matrix4<f64>> {
    let gram = Matrix4::from_fn(|i, j| match vectors.get(i).zip(vectors.get(j)) {
        Some((a, b)) => dot(&a[..channels], b).re,
        None => f64::from(i == j),
    });
    gram.try_inverse().filter(|inverse| inverse.diagonal().min() > 0.0)
}

/// Σ values[i] · exp(−j · step · i), where `turn` is exp(−j · step).
fn beam(values: &[Complex64], turn: Complex64) -> Complex64 {
    values.iter().rev().fold(Complex64::ZERO, |sum, value| sum * turn + value)
}

/// The phase steps that are searched, each with its factor for [`beam`].
fn directions(channels: usize) -> impl Iterator<Item = (f64, Complex64)> {
    let width = TAU / (SEARCH_POINTS * channels) as f64;
    let (turn, first) = (Complex64::cis(-width), (-PI, -Complex64::ONE));
    std::iter::successors(Some(first), move |(step, factor)| Some((step + width, factor * turn)))
        .take(SEARCH_POINTS * channels)
}

fn wrapped(step: f64) -> f64 {
    (step + PI).rem_euclid(TAU) - PI
}

impl Waves {
    /// The fewest waves that explain `snapshot`, or else the strongest alone. `noise` is the noise
    /// power per channel, and a further wave must explain `threshold` times that. With no
    /// threshold, one wave is fitted.
    pub(super) fn fit(snapshot: &[Complex64], noise: f64, threshold: Option<f64>) -> Option<Self> {
        let (channels, splits, threshold) =
            (snapshot.len(), threshold.is_some(), threshold.unwrap_or(0.0));
        let allowed = |waves: usize| {
            // A wave takes three of the real degrees of freedom.
            let freedom = channels as f64 - 1.5 * waves as f64;
            noise * (freedom + threshold) + MODEL_ERROR * energy(snapshot)
        };
        let mut fitted = Vec::<Self>::new();
        // At most half as many waves as channels are fitted, so that a residual remains to test the fit.
        for count in 1..=if splits { (channels / 2).min(MAX_WAVES) } else { 1 } {
            let Some(mut next) = Self::with_one_more(snapshot, fitted.last(), noise) else {
                break;
            };
            let (left, before) = (energy(&next.left), fitted.last());
            if before.is_some_and(|before| energy(&before.left) - left < threshold * noise) {
                // The residual is spread over many directions, so it is not a further target.
                break;
            }
            next.fits = !next.have_met && left < allowed(count);
            if next.fits {
                return Some(next);
            }
            fitted.push(next);
        }
        fitted.into_iter().next()
    }

    fn with_one_more(snapshot: &[Complex64], before: Option<&Self>, noise: f64) -> Option<Self> {
        let channels = snapshot.len();
        let mut steps: Vec<f64> =
            before.iter().flat_map(|own| &own.waves).map(|wave| wave.phase_step).collect();
        let gain = |&(_, turn): &(f64, Complex64)| match before {
            None => beam(snapshot, turn).norm_sqr(),
            Some(Self { basis, left, .. }) => {
                // The energy of a wave from this direction that the known waves do not explain.
                let products = basis.responses.each_ref().map(|own| beam(&own[..channels], turn));
                let new = channels as f64 - dot(&products, &basis.solve(products)).re;
                beam(&left[..channels], turn).norm_sqr() / new.max(0.1 * channels as f64)
            }
        };
        let gains = directions(channels).map(|direction| (gain(&direction), direction.0));
        steps.push(gains.max_by(|a, b| a.0.total_cmp(&b.0))?.1);
        Self::converge(snapshot, steps, noise)
    }

    fn converge(snapshot: &[Complex64], mut steps: Vec<f64>, noise: f64) -> Option<Self> {
        let channels = snapshot.len();
        let (middle, beamwidth) = ((channels - 1) as f64 / 2.0, TAU / channels as f64);
        let mut start = None;
        for round in 1.. {
            let meet = |a: f64, b: &f64| wrapped(a - b).abs() < MIN_SEPARATION * beamwidth;
            if (1..steps.len()).any(|i| steps[..i].iter().any(|other| meet(steps[i], other))) {
                break;
            }
            let (basis, mut left) = (Basis::new(channels, &steps)?, Values::default());
            left[..channels].copy_from_slice(snapshot);
            let (amplitudes, mut slopes) = (basis.remove(&mut left), basis.responses);
            for (slope, amplitude) in slopes[..steps.len()].iter_mut().zip(amplitudes) {
                for (i, own) in slope[..channels].iter_mut().enumerate() {
                    *own *= amplitude * Complex64::new(0.0, i as f64 - middle);
                }
                basis.remove(slope);
            }
            let inverse = inverse_gram(&slopes[..steps.len()], channels)?;
            let change = inverse * Vector4::from_fn(|i, _| dot(&slopes[i][..channels], &left).re);
            let deviation = |wave: usize| (noise / 2.0 * inverse[(wave, wave)]).sqrt();
            let is_settled = (0..steps.len()).all(|i| change[i].abs() < 0.01 * deviation(i) + 1e-7);
            let wave = |i: usize| Wave {
                phase_step: wrapped(steps[i]),
                deviation: deviation(i),
                amplitude: amplitudes[i],
            };
            let waves = (0..steps.len()).map(wave).collect();
            let own = Self { waves, fits: false, have_met: false, basis, left };
            if is_settled || round == MAX_STEPS {
                return Some(own);
            }
            start.get_or_insert(Self { have_met: true, ..own });
            let limit = beamwidth / SEARCH_POINTS as f64;
            steps.iter_mut().zip(&change).for_each(|(step, by)| *step += by.clamp(-limit, limit));
        }
        // With too few waves, two can converge between the true directions. One more may then separate them.
        start
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::noise;
    use crate::dsp::widen;

    fn snapshot(channels: usize, waves: &[(f64, Complex64)], seed: u64) -> Vec<Complex64> {
        let at = |i: usize| -> Complex64 {
            waves.iter().map(|(step, gain)| gain * Complex64::cis(step * i as f64)).sum()
        };
        noise(seed, channels).into_iter().enumerate().map(|(i, z)| widen(z) + at(i)).collect()
    }

    #[test]
    fn one_wave_is_at_the_cramer_rao_bound_and_is_not_split() {
        for channels in [2, 3, 4, 16] {
            let bound = (6.0 / (100.0 * (channels * (channels * channels - 1)) as f64)).sqrt();
            let mut squares = 0.0;
            for seed in 0..400 {
                let step = (seed as f64 * 0.37) % TAU - PI;
                let values = snapshot(channels, &[(step, 10.0.into())], seed);
                let found = Waves::fit(&values, 1.0, Some(15.0)).unwrap();
                assert!(found.fits && found.waves.len() == 1);
                assert!((found.waves[0].deviation / bound - 1.0).abs() < 0.3);
                squares += wrapped(found.waves[0].phase_step - step).powi(2) / 400.0;
            }
            assert!((squares.sqrt() / bound - 1.0).abs() < 0.12, "{channels}: {}", squares.sqrt());
        }
    }

    #[test]
    fn waves_a_beamwidth_apart_are_told_apart_at_any_phase() {
        // Four waves in a row need more room: three can explain them to within the model's error.
        for (channels, count, apart) in [(4, 2, TAU), (8, 2, TAU), (8, 3, TAU), (16, 4, 1.5 * TAU)]
        {
            for seed in 0..50 {
                let wave = |i: usize| {
                    let step = -2.0 + 0.03 * seed as f64 + apart * i as f64 / channels as f64;
                    (step, Complex64::from_polar(100.0 - 15.0 * i as f64, (seed * i as u64) as f64))
                };
                let sent: Vec<_> = (0..count).map(wave).collect();
                let found = Waves::fit(&snapshot(channels, &sent, seed), 1.0, Some(15.0)).unwrap();
                assert_eq!(found.waves.len(), count, "{channels} channels, seed {seed}");
                for (step, _) in sent {
                    let is_near =
                        |wave: &Wave| wrapped(wave.phase_step - step).abs() < 5.0 * wave.deviation;
                    assert!(found.waves.iter().any(is_near), "{channels} channels, seed {seed}");
                }
            }
        }
    }
}

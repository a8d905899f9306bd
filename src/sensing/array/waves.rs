//! The maximum-likelihood fit of plane waves to one snapshot of a line array.
//!
//! Each new wave starts at the best direction given the others (Ziskind and Wax's alternating
//! projection). Gauss-Newton steps then move all of them, with the amplitudes projected out.

use std::f64::consts::{PI, TAU};

use nalgebra::{DMatrix, DVector};

use crate::Complex64;

/// What a calibrated array may leave of a plane wave's energy: 5.7° or 0.9 dB rms in each channel.
const MODEL_ERROR: f64 = 0.01;
const MAX_WAVES: usize = 4;
/// Directions searched in each beamwidth.
const SEARCH_POINTS: usize = 4;
const MAX_STEPS: usize = 24;
/// Waves closer than this many beamwidths cancel each other to fit a slope across the array.
const MIN_SEPARATION: f64 = 0.25;

#[derive(Debug, Clone, Copy)]
pub(super) struct Wave {
    /// Radians from one channel to the next, and the standard deviation that noise gives them.
    pub(super) phase_step: f64,
    pub(super) deviation: f64,
    /// The amplitude in the middle of the array.
    pub(super) amplitude: Complex64,
}

pub(super) struct Waves {
    pub(super) waves: Vec<Wave>,
    /// Whether they explain the snapshot, to within the noise and the model's error.
    pub(super) fits: bool,
    /// Two of them met, so these are only where the fit started.
    have_met: bool,
    /// Takes a snapshot to the waves' amplitudes.
    separator: DMatrix<Complex64>,
    left: DVector<Complex64>,
}

/// The response of each channel to each wave.
fn steering(channels: usize, steps: &[f64]) -> DMatrix<Complex64> {
    let middle = (channels - 1) as f64 / 2.0;
    let responses = steps.iter().flat_map(|&step| {
        let (first, turn) = (Complex64::cis(-step * middle), Complex64::cis(step));
        std::iter::successors(Some(first), move |own| Some(own * turn)).take(channels)
    });
    DMatrix::from_iterator(channels, steps.len(), responses)
}

/// Newton's steps to the top of the beam near `step`. They cost far less than those of a joint fit.
fn peak_near(values: &[Complex64], mut step: f64) -> f64 {
    let limit = TAU / (SEARCH_POINTS * values.len()) as f64;
    for _ in 0..2 {
        // The beam is a polynomial in the turn, and Horner's rule gives its derivatives too.
        let turn = Complex64::cis(-step);
        let [sum, first, second] =
            values.iter().rev().fold([Complex64::ZERO; 3], |[a, b, c], own| {
                [a * turn + own, b * turn + a, c * turn + b]
            });
        let (slope, bend) = (-Complex64::I * turn * first, -turn * (first + 2.0 * turn * second));
        let curvature = slope.norm_sqr() + (sum.conj() * bend).re;
        if curvature < 0.0 {
            step -= ((sum.conj() * slope).re / curvature).clamp(-limit, limit);
        }
    }
    step
}

/// Σ values[i] · exp(−j · step · i)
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

/// The power of the strongest plane wave in a snapshot, to within 0.2 dB.
pub(super) fn strongest_power(snapshot: &[Complex64]) -> f64 {
    let powers = directions(snapshot.len()).map(|(_, turn)| beam(snapshot, turn).norm_sqr());
    powers.fold(0.0, f64::max) / snapshot.len().pow(2) as f64
}

fn wrapped(step: f64) -> f64 {
    (step + PI).rem_euclid(TAU) - PI
}

impl Waves {
    /// The fewest waves that explain `snapshot`, or else the strongest alone. `noise` is the power
    /// in each channel, and a further wave must explain `threshold` times that.
    pub(super) fn fit(
        snapshot: &[Complex64],
        noise: f64,
        threshold: f64,
        splits: bool,
    ) -> Option<Self> {
        let (channels, snapshot) = (snapshot.len(), DVector::from_column_slice(snapshot));
        let allowed = |waves: usize| {
            // A wave takes three of the real degrees of freedom.
            let freedom = channels as f64 - 1.5 * waves as f64;
            noise * (freedom + threshold) + MODEL_ERROR * snapshot.norm_squared()
        };
        let mut fitted = Vec::<Self>::new();
        // Half as many waves as channels leave something to test them on.
        for count in 1..=if splits { (channels / 2).min(MAX_WAVES) } else { 1 } {
            let Some(mut next) = Self::with_one_more(&snapshot, fitted.last(), noise) else {
                break;
            };
            let (left, before) = (next.left.norm_squared(), fitted.last());
            if before.is_some_and(|before| before.left.norm_squared() - left < threshold * noise) {
                // What is left is spread over many directions, and is no further target.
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

    /// Each wave's part of `values`, which has one for each channel.
    pub(super) fn separate(&self, values: &[Complex64]) -> DVector<Complex64> {
        &self.separator * DVector::from_column_slice(values)
    }

    fn with_one_more(
        snapshot: &DVector<Complex64>,
        before: Option<&Self>,
        noise: f64,
    ) -> Option<Self> {
        let channels = snapshot.len();
        let mut steps: Vec<f64> =
            before.iter().flat_map(|own| &own.waves).map(|wave| wave.phase_step).collect();
        let known = steering(channels, &steps);
        let gain = |&(step, turn): &(f64, Complex64)| match before {
            None => beam(snapshot.as_slice(), turn).norm_sqr(),
            Some(before) => {
                let own = steering(channels, &[step]);
                let new = (&own - &known * (&before.separator * &own)).norm_squared();
                beam(before.left.as_slice(), turn).norm_sqr() / new.max(0.1 * channels as f64)
            }
        };
        let gains = directions(channels).map(|direction| (gain(&direction), direction.0));
        let best = gains.max_by(|a, b| a.0.total_cmp(&b.0))?.1;
        steps.push(if before.is_none() { peak_near(snapshot.as_slice(), best) } else { best });
        Self::converge(snapshot, steps, noise)
    }

    fn converge(snapshot: &DVector<Complex64>, mut steps: Vec<f64>, noise: f64) -> Option<Self> {
        let channels = snapshot.len();
        let (middle, beamwidth) = ((channels - 1) as f64 / 2.0, TAU / channels as f64);
        let mut start = None;
        for round in 1.. {
            let meets = |(i, step): (usize, &f64)| {
                steps[..i]
                    .iter()
                    .any(|other| wrapped(step - other).abs() < MIN_SEPARATION * beamwidth)
            };
            if steps.iter().enumerate().any(meets) {
                break;
            }
            let waves = steering(channels, &steps);
            let separator = waves.ad_mul(&waves).cholesky()?.solve(&waves.adjoint());
            let amplitudes = &separator * snapshot;
            let left = snapshot - &waves * &amplitudes;
            let slopes = DMatrix::from_fn(channels, steps.len(), |i, wave| {
                waves[(i, wave)] * amplitudes[wave] * Complex64::new(0.0, i as f64 - middle)
            });
            let slopes = &slopes - &waves * (&separator * &slopes);
            let inverse = slopes.ad_mul(&slopes).map(|entry| entry.re).cholesky()?.inverse();
            let change = &inverse * slopes.ad_mul(&left).map(|entry| entry.re);
            let deviation = |wave: usize| (noise / 2.0 * inverse[(wave, wave)]).sqrt();
            let is_settled = (0..steps.len()).all(|i| change[i].abs() < 0.01 * deviation(i) + 1e-7);
            let wave = |i: usize| Wave {
                phase_step: wrapped(steps[i]),
                deviation: deviation(i),
                amplitude: amplitudes[i],
            };
            let waves = (0..steps.len()).map(wave).collect();
            let own = Self { waves, fits: false, have_met: false, separator, left };
            if is_settled || round == MAX_STEPS {
                return Some(own);
            }
            start.get_or_insert(Self { have_met: true, ..own });
            let limit = beamwidth / SEARCH_POINTS as f64;
            steps.iter_mut().zip(&change).for_each(|(step, by)| *step += by.clamp(-limit, limit));
        }
        // Too few waves can meet between the true ones, and one more may then part them.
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
                let found = Waves::fit(&values, 1.0, 15.0, true).unwrap();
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
                let found = Waves::fit(&snapshot(channels, &sent, seed), 1.0, 15.0, true).unwrap();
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

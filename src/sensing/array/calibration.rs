//! The gain, phase and delay of each receive channel, from a reflector at a known position.
//!
//! The frames are averaged into each channel's static frequency response. With a Blackman-Harris
//! window the reflector is one peak of the range profile. The peak's position gives the channel's
//! delay, and its value, divided by the reflector's steering phase, gives the channel's gain.
//!
//! The TX leakage passes through the same receive chains, so it shows later changes of their phases.

use super::Geometry;
use crate::dsp::{Buffer, from_db, narrow, range_steering, to_db, vector, vertex, widen};
use crate::error::require;
use crate::order::sort_rising;
use crate::sensing::grid::{correlate_rows, span};
use crate::sensing::{StaticProfile, Window};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Error, Result};

/// The window's mainlobe reaches this many resolution cells each way.
const MAINLOBE: f64 = 4.0;
/// The reflector is looked for within this many resolution cells of the given range.
const RANGE_TOLERANCE: f64 = 1.5;
/// The channels' delays may differ by this many samples.
const MAX_DELAY: i64 = 16;
/// The reflector must be this far above noise and other echoes, for phase errors of 4° rms.
const MIN_PURITY_DB: f64 = 20.0;
/// The largest change of the leakage's level that keeps a calibration valid. It implies about 3° of phase.
const MAX_LEAKAGE_CHANGE_DB: f64 = 0.5;
/// The least SNR of the leakage in one frame. `MAX_LEAKAGE_CHANGE_DB` is then five standard
/// deviations of the difference between two measurements.
const MIN_LEAKAGE_DB: f64 = 39.0;

/// One receive channel relative to the first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Chain {
    pub(crate) gain: Complex64,
    pub(crate) delay_s: f64,
    /// The uncorrected TX leakage into this channel. `None` if it was too weak to measure.
    pub(crate) leakage: Option<Complex64>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Calibration {
    pub(crate) center_freq_hz: f64,
    pub(crate) spacing_m: Option<f64>,
    /// How far the reflector was above noise and other echoes, in the worst channel.
    pub(crate) purity_db: f64,
    pub(crate) chains: Vec<Chain>,
}

/// What the leakage says about a calibration.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Validity {
    /// The leakage's levels are unchanged, and each channel's phase has moved by these radians.
    Carried(Vec<f64>),
    /// The leakage's level has changed by this many decibels, so its phases are unreliable.
    Stale(f64),
    /// The leakage is too weak now, or was when the calibration was made.
    Unchecked,
}

/// The static frequency response of each channel, averaged over frames.
pub(crate) struct StaticResponses {
    numerology: Numerology,
    products: Vec<Buffer>,
    energy: Buffer<f32>,
    frames: usize,
}

/// A windowed frequency response, which can be read at any range.
struct Profile(Buffer);

impl Profile {
    fn at(&self, q: f64) -> Complex64 {
        let mut probe = Buffer::dirty(self.0.len());
        range_steering(&mut probe, q);
        widen(vector::dot(&probe, &self.0))
    }

    /// The range of the maximum within `reach` of `q`. `None` if it lies at an end of that interval.
    fn peak(&self, q: f64, reach: f64) -> Option<f64> {
        let best = |around: f64, step: f64| {
            let places = (-16..=16).map(|i| around + step * f64::from(i));
            places.max_by(|a, b| self.at(*a).norm().total_cmp(&self.at(*b).norm())).unwrap_or(q)
        };
        let coarse = best(q, reach / 16.0);
        // Near its top the peak is too flat for single precision, so its flanks are used to locate it.
        let offset = 0.5 * vertex([-0.5, 0.0, 0.5].map(|own| self.at(coarse + own).norm().ln())).0;
        ((coarse - q).abs() < 0.99 * reach && offset.is_finite()).then_some(coarse + offset)
    }

    /// The mean power of noise, from the median of the cells.
    fn floor(&self) -> f64 {
        let step = self.0.len().div_ceil(256);
        let cells = (0..self.0.len()).step_by(step);
        let mut powers: Vec<f64> = cells.map(|q| self.at(q as f64).norm_sqr()).collect();
        sort_rising(&mut powers, |own| *own);
        powers[powers.len() / 2] / std::f64::consts::LN_2
    }
}

impl StaticResponses {
    pub(crate) fn new(numerology: Numerology, channels: usize) -> Self {
        let n = numerology.subcarriers();
        let products = vec![Buffer::zeros(n); channels];
        Self { numerology, products, energy: Buffer::zeros(n), frames: 0 }
    }

    /// Adds one frame. Each channel comes with its echo, and the static paths that were subtracted from it.
    pub(crate) fn add<'a>(
        &mut self,
        sent: &[Complex32],
        channels: impl Iterator<Item = (&'a [Complex32], Option<&'a StaticProfile>)>,
    ) {
        for (channel, (sum, (echo, profile))) in self.products.iter_mut().zip(channels).enumerate()
        {
            let (energy, products) = correlate_rows(sent, echo, sum.len());
            let statics =
                profile.map_or(Buffer::zeros(sum.len()), |own| own.response(&self.numerology));
            (0..sum.len()).for_each(|i| sum[i] += products[i] + statics[i] * energy[i]);
            if channel == 0 {
                vector::accumulate(&mut self.energy, &energy);
            }
        }
        self.frames += 1;
    }

    /// Each channel's profile, that of a unit point at range zero, and the resolution in cells.
    fn profiles(&self) -> (Vec<Profile>, Profile, f64) {
        let used: Vec<bool> = self.energy.iter().map(|&energy| energy > 0.0).collect();
        let band = span(&used);
        let window = Window::BlackmanHarris
            .weights(&Vec::from_iter((0..used.len()).map(|i| band.contains(&i))));
        // A hole in the band, as at DC, would give the leakage sidelobes, so it is bridged.
        let profile = |value: &dyn Fn(usize) -> Complex32| {
            let mut values = Buffer::zeros(window.len());
            for i in band.clone() {
                let below = (band.start..=i).rfind(|&own| used[own]).unwrap_or(i);
                let above = (i..band.end).find(|&own| used[own]).unwrap_or(i);
                let share = (i - below) as f32 / (above - below).max(1) as f32;
                values[i] = (value(below) * (1.0 - share) + value(above) * share) * window[i]
                    / band.len() as f32;
            }
            Profile(values)
        };
        let each = self.products.iter().map(|sum| profile(&|i| sum[i] / self.energy[i].max(1e-30)));
        (each.collect(), profile(&|_| Complex32::ONE), used.len() as f64 / band.len() as f64)
    }

    /// The leakage into each channel relative to the first, given the channels' delays in cells.
    fn leakage(&self, profiles: &[Profile], delays: &[f64]) -> Option<Vec<Complex64>> {
        let values = Vec::from_iter(profiles.iter().zip(delays).map(|(own, &q)| own.at(q)));
        let needed = from_db(MIN_LEAKAGE_DB) * self.frames as f64;
        let are_strong =
            values.iter().zip(profiles).all(|(own, all)| own.norm_sqr() > needed * all.floor());
        are_strong.then(|| values.iter().map(|own| own / values[0]).collect())
    }

    /// The calibration that a reflector at rest gives.
    pub(crate) fn calibrate(
        &self,
        range_m: f64,
        azimuth_deg: f64,
        geometry: Geometry,
    ) -> Result<Calibration> {
        let (profiles, point, resolution) = self.profiles();
        let cell_m = self.numerology.range_cell_m();
        let (nearest_m, farthest_m) =
            (MAINLOBE * resolution * cell_m, self.energy.len() as f64 / 2.0 * cell_m);
        require!(
            (nearest_m..farthest_m).contains(&range_m),
            "at this bandwidth the reflector must stand {nearest_m:.1} to {farthest_m:.0} m away, clear of the leakage and on the map; move it, or change the sample rate"
        );
        let reach = RANGE_TOLERANCE * resolution;
        let first = profiles[0].peak(range_m / cell_m, reach);
        let (mut peaks, mut purity_db) = (Vec::new(), f64::INFINITY);
        for (channel, profile) in profiles.iter().enumerate() {
            let near = first.map(|q| q + coarse_delay(&profiles[0], profile));
            let Some(q) = near.and_then(|q| profile.peak(q, reach)) else {
                return Err(Error::failed(format!(
                    "channel {channel} has no echo at rest within {:.1} m of {range_m} m; check --range against the ranges that `replay` reports",
                    reach * cell_m
                )));
            };
            let value = profile.at(q);
            let misfit = |cells: f64| (profile.at(q + cells) - value * point.at(cells)).norm_sqr();
            let misfits = [-2.0, -1.0, 1.0, 2.0].map(|own| misfit(own * resolution));
            let worst = misfits.into_iter().fold(profile.floor(), f64::max);
            let own_db = to_db(value.norm_sqr() / worst.max(1e-60)).min(200.0);
            if own_db < MIN_PURITY_DB {
                return Err(Error::failed(format!(
                    "in channel {channel} the echo at {:.1} m is {own_db:.0} dB over the noise and the echoes beside it, and needs {MIN_PURITY_DB}; use a larger reflector, further from walls, or a longer recording",
                    q * cell_m
                )));
            }
            peaks.push((q, value));
            purity_db = purity_db.min(own_db);
        }
        let (step, (first_q, first_value)) =
            (geometry.phase_step(azimuth_deg, &self.numerology), peaks[0]);
        let leakage =
            self.leakage(&profiles, &Vec::from_iter(peaks.iter().map(|own| own.0 - first_q)));
        let chain = |(i, (q, value)): (usize, &(f64, Complex64))| Chain {
            gain: value / first_value * Complex64::cis(-step * i as f64),
            delay_s: (q - first_q) / self.numerology.sample_rate_hz(),
            leakage: leakage.as_ref().map(|own| own[i]),
        };
        Ok(Calibration {
            center_freq_hz: self.numerology.center_freq_hz(),
            spacing_m: geometry.spacing_m,
            purity_db,
            chains: peaks.iter().enumerate().map(chain).collect(),
        })
    }

    /// Compares the leakage with that of `calibration`.
    pub(crate) fn check(&self, calibration: &Calibration) -> Validity {
        let (chains, rate_hz) = (calibration.chains.iter(), self.numerology.sample_rate_hz());
        let delays = Vec::from_iter(chains.clone().map(|own| own.delay_s * rate_hz));
        let then: Option<Vec<Complex64>> = chains.map(|own| own.leakage).collect();
        let Some((now, then)) = self.leakage(&self.profiles().0, &delays).zip(then) else {
            return Validity::Unchecked;
        };
        let changes = now.iter().zip(then).map(|(now, then)| now / then);
        match changes.clone().map(|own| to_db(own.norm_sqr()).abs()).fold(0.0, f64::max) {
            change_db if change_db > MAX_LEAKAGE_CHANGE_DB => Validity::Stale(change_db),
            _ => Validity::Carried(changes.map(Complex64::arg).collect()),
        }
    }
}

/// The delay of `other` relative to `first` in whole cells, from the magnitudes of all static echoes.
fn coarse_delay(first: &Profile, other: &Profile) -> f64 {
    let levels = |own: &Profile| {
        Vec::from_iter((-2 * MAX_DELAY..8 * MAX_DELAY).map(|q| own.at(q as f64).norm()))
    };
    let (first, other) = (levels(first), levels(other));
    let overlap = |lag: &i64| -> f64 {
        let pairs = first[MAX_DELAY as usize..].iter().zip(&other[(MAX_DELAY + lag) as usize..]);
        pairs.map(|(a, b)| a * b).sum()
    };
    (-MAX_DELAY..=MAX_DELAY).max_by(|a, b| overlap(a).total_cmp(&overlap(b))).unwrap_or(0) as f64
}

impl Chain {
    /// What each row of this channel's grid is multiplied by, once its phase has moved by `radians`.
    pub(crate) fn correction(&self, radians: f64, numerology: &Numerology) -> Buffer {
        let mut row = Buffer::dirty(numerology.subcarriers());
        range_steering(&mut row, -self.delay_s * numerology.sample_rate_hz());
        row.iter_mut().for_each(|own| *own *= narrow(Complex64::cis(-radians) / self.gain));
        row
    }
}

/// Tests whether the channels are matched, on the echoes of movers.
///
/// Plane waves from any directions give every pair of neighbouring channels the same correlation.
/// Four channels with random phases pass the test once in 1300 times.
#[derive(Default)]
pub(crate) struct MatchTest {
    /// For each pair of neighbours: their correlation, and the variance that noise gives it.
    pairs: Vec<(Complex64, f64)>,
}

impl MatchTest {
    /// The fewest channels for the test. With fewer, mismatched channels would pass too often by chance.
    pub(crate) const MIN_CHANNELS: usize = 4;
    /// The relative difference allowed between correlations: 5° in phase, or the equivalent in magnitude.
    const TOLERANCE: f64 = 0.087;

    /// Adds one frame's corrected `echoes`. Returns whether the correlations agree so far, and
    /// their noise is below a third of the tolerance.
    pub(crate) fn add(&mut self, echoes: &[&[Complex32]]) -> bool {
        self.pairs.resize(echoes.len() - 1, Default::default());
        for ((sum, variance), pair) in self.pairs.iter_mut().zip(echoes.windows(2)) {
            *sum += widen(vector::dot(pair[0], pair[1]));
            *variance +=
                vector::energy(pair[0]) * vector::energy(pair[1]) / pair[0].len() as f64 / 2.0;
        }
        let mean = self.pairs.iter().map(|own| own.0).sum::<Complex64>() / self.pairs.len() as f64;
        let is_known = |own: &(Complex64, f64)| 3.0 * own.1.sqrt() < Self::TOLERANCE * own.0.norm();
        let agrees = |own: &(Complex64, f64)| (own.0 - mean).norm() < Self::TOLERANCE * mean.norm();
        self.pairs.iter().all(|own| is_known(own) && agrees(own))
    }
}

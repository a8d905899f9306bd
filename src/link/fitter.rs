//! The LMMSE estimate when the channel's delay, length, gain and noise are all unknown.
//!
//! The paper's tap model is tried at several lengths, each placed where the power delay profile
//! holds the most energy. So is a model with taps every half sample, for paths that fall between
//! samples. Akaike's information criterion picks one, and its residual on the pilots gives the
//! noise power.

use rustfft::FftDirection;

use super::estimator::TapModel;
use super::pilots::Pilots;
use crate::dsp::{RowFft, range_steering, vector};
use crate::error::require;
use crate::waveform::{FrameFormat, Numerology};
use crate::{Complex32, Result};

const LENGTHS: [usize; 10] = [1, 2, 4, 8, 12, 16, 24, 32, 48, 64];
const MAX_TAPS: usize = 96;
/// Samples that a half-sample model reaches beyond each end of the channel.
const MARGIN: usize = 2;
const MIN_PILOTS: usize = 32;
/// Single precision resolves no weaker noise, relative to the signal.
const MIN_NOISE: f32 = 1e-7;

struct Candidate {
    model: TapModel,
    /// The channel's length in samples.
    length: usize,
    /// The spacing of the taps, in half samples.
    step: usize,
}

/// The channel fit of one frame.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Fit {
    pub(super) channel_power: f32,
    pub(super) noise_power: f32,
    /// The delay of the channel's middle, in samples.
    pub(super) centre: f64,
    /// The log-likelihood ratio of pilots against noise alone, less the model's penalty.
    pub(super) evidence: f32,
    /// The model that was chosen.
    pub(super) candidate: usize,
}

pub(super) struct ChannelFitter {
    pub(super) pilots: Pilots,
    /// The last fit's channel on each subcarrier.
    pub(super) response: Vec<Complex32>,
    candidates: Vec<Candidate>,
    /// Where the channel's middle may lie, in half samples.
    centres: std::ops::Range<i64>,
    fft: RowFft,
    spectrum: Vec<Complex32>,
    /// Energy by delay, in half samples.
    profile: Vec<f32>,
    sums: Vec<Complex32>,
    /// Each subcarrier's own least-squares channel.
    means: Vec<Complex32>,
    /// Their sizes when a model was last chosen.
    sizes: Vec<f32>,
    shifted: Vec<Complex32>,
    ramp: Vec<Complex32>,
}

impl ChannelFitter {
    pub(super) fn new(numerology: &Numerology, format: &FrameFormat) -> Result<Self> {
        require!(
            numerology.prefixes().is_uniform(),
            "the link's receiver needs the same cyclic prefix on every symbol; give `cp` as one number"
        );
        let (n, cp, mask) = (numerology.subcarriers(), numerology.cp(), format.mask());
        require!(
            (mask.subcarriers(), mask.symbols()) == (n, numerology.symbols()),
            "the pilot mask is {} × {}, and the frame {n} × {}; make them the same",
            mask.subcarriers(),
            mask.symbols(),
            numerology.symbols()
        );
        let pilots = Pilots::new(format);
        let (count, period) = (pilots.list.len(), pilots.delay_period());
        require!(
            count >= MIN_PILOTS && period >= 2.0,
            "the user's receiver needs at least {MIN_PILOTS} pilots in a frame, on more than one subcarrier, and there are {count}; use denser pilots or a larger frame"
        );
        let (active, mut candidates) = (mask.active(), Vec::new());
        for (step, margin, guard) in [(2, 0, 1), (1, MARGIN, 2 * MARGIN + 2)] {
            let longest = (period as usize).min(count / 2).saturating_sub(guard);
            let longest = longest.min(cp + 1).min(MAX_TAPS);
            let lengths = LENGTHS.into_iter().filter(|&length| length < longest).chain([longest]);
            for length in lengths.filter(|&length| length > 0) {
                let halves = (0..=2 * (length - 1 + 2 * margin)).step_by(step);
                let delays: Vec<f64> =
                    halves.map(|half| half as f64 / 2.0 - margin as f64).collect();
                let model = TapModel::new(&pilots, &active, &delays);
                candidates.push(Candidate { model, length, step });
            }
        }
        let reach = (period as i64).min(cp as i64 + 8);
        let symbol = vec![Complex32::ZERO; n];
        Ok(Self {
            pilots,
            candidates,
            centres: cp as i64 - reach..cp as i64 + reach,
            fft: RowFft::new(2 * n, FftDirection::Inverse),
            spectrum: vec![Complex32::ZERO; 2 * n],
            profile: vec![0.0; 2 * n],
            response: symbol.clone(),
            sums: symbol.clone(),
            means: symbol.clone(),
            sizes: vec![0.0; n],
            shifted: symbol.clone(),
            ramp: symbol,
        })
    }

    /// Fits a grid whose channel lies around the middle of the cyclic prefix.
    /// There is no fit if the pilots are silent or not finite.
    pub(super) fn fit(&mut self, grid: &[Complex32]) -> Option<Fit> {
        self.fit_among(grid, None)
    }

    /// As [`fit`](Self::fit), but it keeps the model of an `earlier` frame while the channel has
    /// the shape that it had when a model was last chosen, and that model fits as well.
    pub(super) fn fit_like(&mut self, grid: &[Complex32], earlier: Option<&Fit>) -> Option<Fit> {
        // Two measurements of the noise differ by √2 times the deviation of one, and rarely by thrice that.
        let chance = 1.0 + 3.0 * (2.0 / self.pilots.list.len() as f32).sqrt();
        let kept = earlier.and_then(|earlier| {
            let fit = self.fit_among(grid, Some(earlier))?;
            let (mut change, mut columns) = (0.0, 0.0);
            for ((now, then), &energy) in
                self.means.iter().zip(&self.sizes).zip(&self.pilots.energies)
            {
                change += energy * (now.norm_sqr().sqrt() - then).powi(2);
                columns += f32::from(energy > 0.0);
            }
            // Noise alone changes the size on each subcarrier by its own power.
            let is_alike = change < 2.0 * columns * fit.noise_power;
            (is_alike && fit.noise_power < chance * earlier.noise_power).then_some(fit)
        });
        kept.or_else(|| self.fit(grid))
    }

    /// As [`fit`](Self::fit), but with the model of an `earlier` fit of this frame, if there is one.
    pub(super) fn fit_among(&mut self, grid: &[Complex32], earlier: Option<&Fit>) -> Option<Fit> {
        self.pilots.correlate(grid, &mut self.sums);
        for ((mean, sum), &energy) in
            self.means.iter_mut().zip(&self.sums).zip(&self.pilots.energies)
        {
            *mean = if energy > 0.0 { sum / energy } else { Complex32::ZERO };
        }
        // The scatter about each subcarrier's mean is part of every model's residual.
        let (mut total, mut scatter) = (0.0, 0.0);
        for pilot in &self.pilots.list {
            total += grid[pilot.index].norm_sqr();
            scatter += (grid[pilot.index] - self.means[pilot.column] * pilot.value).norm_sqr();
        }
        if !(total * MIN_NOISE).is_normal() {
            return None;
        }
        self.measure_profile(total);
        let count = self.pilots.list.len() as f32;
        let channel_power = total / self.pilots.energies.iter().sum::<f32>();
        let attempt = |fitter: &mut Self, candidate: usize, noise_power: f32| {
            let noise = noise_power / channel_power;
            let (centre, misfit) = fitter.estimate(candidate, noise);
            let left = (scatter + misfit).max(total * MIN_NOISE);
            let degrees_of_freedom = fitter.candidates[candidate].model.degrees_of_freedom(noise);
            let penalty = 2.0 * degrees_of_freedom * count / (count - degrees_of_freedom);
            let evidence = count * (total / left).ln() - penalty;
            Fit {
                channel_power,
                noise_power: left / (count - degrees_of_freedom),
                centre,
                evidence,
                candidate,
            }
        };
        if let Some(earlier) = earlier.filter(|fit| fit.candidate < self.candidates.len()) {
            return Some(attempt(self, earlier.candidate, earlier.noise_power));
        }
        self.sizes
            .iter_mut()
            .zip(&self.means)
            .for_each(|(size, own)| *size = own.norm_sqr().sqrt());
        let last = self.candidates.len() - 1;
        let rough = attempt(self, last, 1e-4 * channel_power).noise_power;
        let fits = (0..=last).map(|candidate| attempt(self, candidate, rough));
        let best = fits.max_by(|a, b| a.evidence.total_cmp(&b.evidence))?;
        Some(attempt(self, best.candidate, best.noise_power))
    }

    /// Writes the mean squared error of a fit's channel on each subcarrier.
    pub(super) fn error_powers(&self, fit: &Fit, errors: &mut [f32]) {
        let model = &self.candidates[fit.candidate].model;
        model.error_powers(fit.noise_power / fit.channel_power, errors);
        errors.iter_mut().for_each(|error| *error *= fit.channel_power);
    }

    fn measure_profile(&mut self, total: f32) {
        let (used, padding) = self.spectrum.split_at_mut(self.sums.len());
        vector::scale(used, total.sqrt().recip().into(), &self.sums);
        padding.fill(Complex32::ZERO);
        self.fft.in_place(&mut self.spectrum);
        vector::power(&mut self.profile, &self.spectrum);
    }

    /// The first delay, in half samples, at which a candidate's taps hold most energy.
    fn place(&self, candidate: &Candidate) -> i64 {
        let (step, span) = (candidate.step as i64, 2 * (candidate.length as i64 - 1));
        let size = self.profile.len() as i32;
        let at = |half: i64| f64::from(self.profile[(half as i32).rem_euclid(size) as usize]);
        let mut first = self.centres.start - span / 2;
        first += first.rem_euclid(step);
        let mut held: f64 = (first..=first + span).step_by(candidate.step).map(at).sum();
        let mut best = (held, first);
        while first + step + span / 2 < self.centres.end {
            held += at(first + span + step) - at(first);
            first += step;
            if held > best.0 {
                best = (held, first);
            }
        }
        best.1
    }

    /// Sets `response` from one candidate, and returns its centre delay and its residual energy.
    fn estimate(&mut self, candidate: usize, noise: f32) -> (f64, f32) {
        let candidate = &self.candidates[candidate];
        let first = self.place(candidate) as f64 / 2.0;
        range_steering(&mut self.ramp, first);
        vector::conj_multiply(&mut self.shifted, &self.ramp, &self.sums);
        candidate.model.estimate(&self.shifted, noise, &mut self.response);
        vector::multiply_in_place(&mut self.response, &self.ramp);
        let columns = self.means.iter().zip(&self.response).zip(&self.pilots.energies);
        let misfit = columns.map(|((mean, fitted), energy)| energy * (mean - fitted).norm_sqr());
        (first + (candidate.length - 1) as f64 / 2.0, misfit.sum())
    }
}

//! Cancels frame after frame, and keeps the taps up to date.

use std::sync::Arc;

use super::basis::Basis;
use super::correlations::Correlations;
use super::model::{Model, Samples};
use super::profile::Taps;
use super::taps::Averaging;
use super::upset::{Levels, Monitor, Verdict};
use super::{Cancellation, Cancelled, FIRST_SAMPLES, Loss, MEMORY_SAMPLES, StaticProfile};
use crate::Complex32;
use crate::sensing::interference::Screen;
use crate::sensing::{InContext, InterferenceWeights};

/// The taps take a step after at most this many samples. That is 13 ms at 20 MS/s.
const STEP_SAMPLES: f64 = 262_144.0;
/// The static profile is a mean over this many seconds. That attenuates a walker at 1 m/s and 2.4 GHz by
/// 46 dB in the profile, and breathing with a period of 4 s by 10 dB.
const PROFILE_S: f64 = 2.0;
/// The search for echoes at every lag, which the first fit makes, is repeated only after this many samples.
const SURVEY_SAMPLES: f64 = 131_072.0;
/// Steps become more frequent while each removes more than this fraction of the residual: 0.4 dB.
const MAX_LAG_SHARE: f64 = 0.1;
/// Once the taps have settled, the knot spacing and the figures are updated only once in this many steps.
const REVIEW_STEPS: u64 = 4;
/// The taps have settled once their errors add less than this fraction of the noise power: 0.04 dB.
const SETTLED_SHARE: f64 = 0.01;

/// A frame is dropped if a jump costs more than this fraction of it, which halves its Doppler resolution.
const MAX_JUMP_SHARE: f64 = 0.5;
/// A frame is dropped if interference costs more than this fraction of it: a loss of 20 dB in sensitivity.
const MAX_INTERFERED_SHARE: f64 = 0.99;
/// Interference and clipping are averaged over this many frames to decide whether they are the limit.
const TROUBLE_FRAMES: f64 = 64.0;

pub(super) struct Running {
    pub(super) model: Model,
    correlations: Correlations,
    monitor: Monitor,
    taps: Arc<Taps>,
    /// The samples over which the linear taps are a mean.
    profile_samples: f64,
    /// The lags that a map shows.
    shown_lags: i64,
    epoch: u64,
    progress: Progress,
    /// The sent samples of a frame before the next probe.
    earlier: Option<InContext>,
    /// The number of frames so far, and the recent fractions of suppressed cells and of frames that clipped.
    frames: f64,
    troubles: [f64; 2],
}

/// How far the learning has come since the first fit, or since the radio or the scene changed.
#[derive(Default)]
struct Progress {
    /// The number of samples up to the last step, and the age at which unused bases are probed next.
    age: f64,
    next_probe: f64,
    /// The samples from one step to the next, and those since the last.
    step_samples: f64,
    since_step: f64,
    steps: u64,
    /// The samples that were correlated.
    correlated: f64,
    /// Once the taps have settled, a step uses only the last few frames before it.
    is_settled: bool,
}

impl Running {
    pub(super) fn new(model: Model, monitor: Monitor, rate_hz: f64, shown_lags: i64) -> Self {
        Self {
            taps: model.linear_taps(),
            model,
            correlations: Correlations::default(),
            monitor,
            profile_samples: PROFILE_S * rate_hz,
            shown_lags,
            epoch: 0,
            progress: Progress::default(),
            earlier: None,
            frames: 0.0,
            troubles: [0.0; 2],
        }
    }

    pub(super) fn cancel(
        &mut self,
        samples: &Samples,
        advance: f64,
        figures: &mut Option<Cancellation>,
    ) -> Cancelled {
        if advance != self.taps.advance {
            self.model.advance = advance;
            self.taps = self.model.linear_taps();
        }
        let Progress { age, next_probe, step_samples, since_step, is_settled, .. } = self.progress;
        let (length, probing, first) =
            (samples.received.len() as f64, age >= next_probe, FIRST_SAMPLES as f64);
        let to_step = step_samples.max(first) - since_step - length;
        // A probe may find any number of taps. Other steps need samples only for those in use.
        let needed = if probing { first } else { self.model.tap_count() as f64 / SETTLED_SHARE };
        let learns = !is_settled || to_step <= (needed.min(first) - length).max(0.0);
        let is_due = !is_settled || probing || self.progress.steps.is_multiple_of(REVIEW_STEPS);
        let (steps, reviews) = (to_step <= 0.0, to_step <= 0.0 && is_due);
        let mut spectra = learns.then(|| self.model.spectra(samples, probing));
        let mut left = self.model.subtract(samples, spectra.as_ref(), reviews);
        let mut levels = Levels::of(samples.tx(), &left.residual);
        let distorts = self.model.filters[Basis::Cubic as usize].is_on();
        let verdict = self.monitor.judge(&levels, distorts.then(|| samples.tx()));
        if verdict == Verdict::Upset {
            let undisturbed = self.model.subtract_undisturbed(samples, self.monitor.limit());
            left = undisturbed.unwrap_or(left);
            levels = Levels::of(samples.tx(), &left.residual);
        }
        let lost = left.weights().map_or(0.0, InterferenceWeights::share);
        let loss = match verdict {
            Verdict::Upset if lost > MAX_JUMP_SHARE || levels.peak > self.monitor.limit() => {
                Some(Loss::Jump)
            }
            _ => (lost > MAX_INTERFERED_SHARE).then_some(Loss::Interference),
        };
        if loss.is_some() {
            let (rx, weights) = (left.residual, left.weighed.map(|own| own.0));
            return Cancelled { index: samples.index, rx, profile: None, weights, loss };
        }
        self.frames += 1.0;
        let now = [if verdict == Verdict::Upset { 0.0 } else { lost }, f64::from(left.clipped > 0)];
        let share = self.frames.min(TROUBLE_FRAMES).recip();
        self.troubles = [0, 1].map(|i| self.troubles[i] + (now[i] - self.troubles[i]) * share);
        let change = (left.gain - self.model.gain).norm_sqr() / left.gain.norm_sqr().max(1e-30);
        let step = f64::from(change) * left.static_power;
        let has_new_dc = f64::from((left.dc - self.model.dc).norm_sqr()) > levels.peak;
        let is_far = self.model.accept(&left).is_none();
        if has_new_dc && verdict != Verdict::Upset {
            // The gain was fitted with the old offset still in the samples.
            left = self.model.subtract(samples, spectra.as_ref(), reviews);
        }
        if verdict == Verdict::Changed || is_far {
            self.model.screen.iter_mut().for_each(Screen::restart);
            self.model.fold_gain();
            self.model.replan();
            if verdict == Verdict::Changed {
                self.model.learn(&[samples]);
            }
            spectra = Some(self.model.spectra(samples, true));
            left = self.model.subtract(samples, spectra.as_ref(), true);
            levels = Levels::of(samples.tx(), &left.residual);
            self.restart();
            self.progress = Progress::default();
        }
        self.epoch += u64::from(self.monitor.record(levels, step));
        let averaged = self.progress.age + self.progress.since_step + first;
        let memory = self.model.filters[Basis::Linear as usize].memory.max(length);
        let profile = StaticProfile {
            taps: Arc::clone(&self.taps),
            gain: left.gain,
            correction: None,
            samples: averaged.min(self.profile_samples).max(length),
            error: levels.peak * f64::from(self.model.envelope.scale).powi(2) / memory,
            follows_gain: left.follows_gain,
            phase_spacing: self.model.phase_spacing,
            epoch: self.epoch,
        };

        let residual = (&*left.residual, self.model.accept(&left).unwrap_or(Complex32::ZERO));
        self.progress.since_step += length;
        if let Some(spectra) = &spectra {
            self.correlations.add(&mut self.model.blocks, spectra, residual, left.weights(), false);
        }
        if reviews || figures.is_none() {
            *figures =
                Some(Cancellation::measure(&self.model, &self.correlations, &left, self.troubles));
        }
        if steps {
            self.step();
            let (age, sent) = (self.progress.age, &samples.sent);
            if probing && age > SURVEY_SAMPLES {
                let other = self.earlier.as_ref().unwrap_or(sent);
                self.model.survey([(sent, other, residual.0)].into_iter());
            }
            if probing {
                self.progress.next_probe = age + age.min(MEMORY_SAMPLES);
            }
            self.restart();
            if age >= self.progress.next_probe {
                self.earlier = Some(InContext { samples: sent.samples.clone(), ..*sent });
            }
        }
        let (weights, rx) =
            left.weighed.map_or((None, left.residual), |(weights, rx)| (Some(weights), rx));
        Cancelled { index: samples.index, rx, profile: Some(profile), weights, loss: None }
    }

    /// Steps the taps, and decides when and on how many frames they step next.
    fn step(&mut self) {
        let Self { model, correlations, progress: own, .. } = self;
        let least_share = own.since_step / self.profile_samples;
        let slow = Averaging::Slow { least_share, reach: self.shown_lags };
        let lags_behind = model.update(correlations, MEMORY_SAMPLES, Some(slow)) > MAX_LAG_SHARE;
        let next = own.step_samples.max(FIRST_SAMPLES as f64) * if lags_behind { 0.5 } else { 1.5 };
        (own.age, own.steps, own.step_samples) =
            (own.age + own.since_step, own.steps + 1, next.min(STEP_SAMPLES));
        own.correlated = (own.correlated + correlations.samples).min(MEMORY_SAMPLES);
        // Each tap's error adds the residual's power divided by the number of samples averaged.
        let (residual, noise) = (correlations.residual_power(), correlations.noise_power());
        let errors = model.tap_count() as f64 * residual / own.correlated;
        own.is_settled = !lags_behind && errors <= SETTLED_SHARE * noise.unwrap_or(0.0);
        let echo = correlations.energy_through(Basis::Linear, &model.filters[0].response);
        let is_strong = echo * (model.blocks.size as f64).powi(2) > residual * correlations.samples;
        model.has_gain_reference =
            (own.age > MEMORY_SAMPLES && is_strong) || model.is_mostly_direct();
    }

    /// Clears the correlations for the next step and updates the profile's taps, once the taps have changed.
    fn restart(&mut self) {
        (self.correlations, self.progress.since_step) = Default::default();
        self.taps = self.model.linear_taps();
    }
}

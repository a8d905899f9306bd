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

/// The taps take a step after at most this many samples.
const STEP_SAMPLES: f64 = 262_144.0;
/// The static profile is a mean over this many seconds. It then holds a walker at 1 m/s and 2.4 GHz
/// 46 dB down, and a breath every 4 s 10 dB down.
const PROFILE_S: f64 = 2.0;
/// The first fit has looked at every lag. That is done again from this age on.
const SURVEY_SAMPLES: f64 = 131_072.0;
/// Steps come sooner while each gains over this share of the residual: 0.4 dB.
const MAX_LAG_SHARE: f64 = 0.1;
/// Once they have settled, the phase noise and the figures are measured anew at every so many steps.
const REVIEW_STEPS: u64 = 4;
/// The taps have settled once their errors add under this share of the noise: 0.04 dB.
const SETTLED_SHARE: f64 = 0.01;

/// A frame that has lost more to a jump is dropped, since the rest resolves Doppler under half as well.
const MAX_JUMP_SHARE: f64 = 0.5;
/// So is one that interference has made 20 dB less sensitive.
const MAX_INTERFERED_SHARE: f64 = 0.99;
/// Interference and clipping count as the limit by their mean over this many frames.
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
    /// Samples since the last fit or change, and their count at which all parts are tried next.
    age: f64,
    next_probe: f64,
    /// The samples from one step to the next, and those since the last.
    step_samples: f64,
    since_step: f64,
    steps: u64,
    /// The samples that were correlated since the last fit or change.
    correlated: f64,
    /// Once the taps have settled, a step uses only the last few frames before it.
    is_settled: bool,
    /// The sent samples of a frame before the next probe.
    earlier: Option<InContext>,
    /// The frames so far, and the recent shares of weighed cells and of frames that clipped.
    frames: f64,
    troubles: [f64; 2],
}

impl Running {
    pub(super) fn new(
        model: Model,
        monitor: Monitor,
        sample_rate_hz: f64,
        shown_lags: usize,
    ) -> Self {
        let correlations = Correlations::new(&model.blocks);
        let taps = model.linear_taps();
        Self {
            model,
            correlations,
            monitor,

            profile_samples: PROFILE_S * sample_rate_hz,
            taps,
            shown_lags: shown_lags as i64,
            epoch: 0,
            age: 0.0,
            next_probe: 0.0,
            step_samples: FIRST_SAMPLES as f64,
            since_step: 0.0,
            steps: 0,
            correlated: 0.0,
            is_settled: false,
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
        let (length, probing) = (samples.received.len() as f64, self.age >= self.next_probe);
        let to_step = self.step_samples - self.since_step - length;
        // A probe may find any number of taps. Other steps need samples only for those in use.
        let needed = if probing {
            FIRST_SAMPLES as f64
        } else {
            self.model.tap_count() as f64 / SETTLED_SHARE
        };
        let steps = to_step <= 0.0;
        let learns =
            !self.is_settled || to_step <= (needed.min(FIRST_SAMPLES as f64) - length).max(0.0);
        let reviews =
            steps && (!self.is_settled || probing || self.steps.is_multiple_of(REVIEW_STEPS));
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
            let weights = left.weighed.map(|own| own.0);
            return Cancelled {
                index: samples.index,
                rx: left.residual,
                profile: None,
                weights,
                loss,
            };
        }
        self.frames += 1.0;
        let now = [if verdict == Verdict::Upset { 0.0 } else { lost }, f64::from(left.clipped > 0)];
        self.troubles = [0, 1].map(|i| {
            self.troubles[i] + (now[i] - self.troubles[i]) / self.frames.min(TROUBLE_FRAMES)
        });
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
            (self.age, self.next_probe, self.step_samples) = (0.0, 0.0, FIRST_SAMPLES as f64);
            (self.correlated, self.is_settled) = (0.0, false);
        }
        self.epoch += u64::from(self.monitor.record(levels, step));
        let linear = &self.model.filters[Basis::Linear as usize];
        let profile = StaticProfile {
            taps: Arc::clone(&self.taps),
            gain: left.gain,
            correction: None,
            samples: (self.age + self.since_step + FIRST_SAMPLES as f64)
                .min(self.profile_samples)
                .max(length),
            error: levels.peak * f64::from(self.model.envelope.scale).powi(2)
                / linear.memory.max(length),
            follows_gain: left.follows_gain,
            phase_spacing: self.model.phase_spacing,
            epoch: self.epoch,
        };
        let weight = self.model.accept(&left).unwrap_or(Complex32::ZERO);
        self.since_step += length;
        if let Some(spectra) = &spectra {
            self.correlations.add(
                &mut self.model.blocks,
                spectra,
                (&left.residual, weight),
                left.weights(),
                false,
            );
        }
        if reviews || figures.is_none() {
            *figures =
                Some(Cancellation::measure(&self.model, &self.correlations, &left, self.troubles));
        }
        if steps {
            self.step();
            if probing {
                if self.age > SURVEY_SAMPLES {
                    let other = self.earlier.as_ref().unwrap_or(&samples.sent);
                    self.model.survey([(&samples.sent, other, &*left.residual)].into_iter());
                }

                self.next_probe = self.age + self.age.min(MEMORY_SAMPLES);
            }
            self.restart();
            if self.age >= self.next_probe {
                self.earlier =
                    Some(InContext { samples: samples.sent.samples.clone(), ..samples.sent });
            }
        }
        let (weights, rx) =
            left.weighed.map_or((None, left.residual), |(weights, rx)| (Some(weights), rx));
        Cancelled { index: samples.index, rx, profile: Some(profile), weights, loss: None }
    }

    /// Steps the taps, and decides when and on how many frames they step next.
    fn step(&mut self) {
        let slow = Averaging::Slow {
            least_share: self.since_step / self.profile_samples,
            reach: self.shown_lags,
        };
        let lags_behind =
            self.model.update(&self.correlations, MEMORY_SAMPLES, Some(slow)) > MAX_LAG_SHARE;
        let next = self.step_samples * if lags_behind { 0.5 } else { 1.5 };
        self.step_samples = next.clamp(FIRST_SAMPLES as f64, STEP_SAMPLES);
        (self.age, self.steps) = (self.age + self.since_step, self.steps + 1);
        self.correlated = (self.correlated + self.correlations.samples).min(MEMORY_SAMPLES);
        // Each tap adds the residual's power over the samples that it is an average of.
        let residual = self.correlations.residual_power();
        let noise = self.correlations.noise_power().unwrap_or(0.0);
        let errors = self.model.tap_count() as f64 * residual / self.correlated;
        let static_energy =
            self.correlations.energy_through(Basis::Linear, &self.model.filters[0].response);
        let is_old = self.age > MEMORY_SAMPLES
            && static_energy * (self.model.blocks.size as f64).powi(2)
                > residual * self.correlations.samples;
        self.model.has_gain_reference = is_old || self.model.is_mostly_direct();
        self.is_settled = !lags_behind && errors <= SETTLED_SHARE * noise;
    }

    /// Starts on the next step, once the taps have changed.
    fn restart(&mut self) {
        (self.correlations, self.since_step) = (Correlations::new(&self.model.blocks), 0.0);
        self.taps = self.model.linear_taps();
    }
}

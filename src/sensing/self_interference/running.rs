//! Cancels frame after frame, and keeps the taps up to date.

use std::sync::Arc;

use super::basis::Basis;
use super::correlations::Correlations;
use super::model::{Model, Samples};
use super::upset::{Levels, Monitor, Verdict};
use super::{Cancellation, Cancelled, FIRST_SAMPLES, MEMORY_SAMPLES, StaticPaths};
use crate::Complex32;
use crate::sensing::InContext;

/// The taps take a step after at most this many samples.
const STEP_SAMPLES: f64 = 262_144.0;
/// The first fit has looked at every lag. That is done again from this age on.
const SURVEY_SAMPLES: f64 = 131_072.0;
/// Steps come sooner while each gains over this share of the residual: 0.4 dB.
const MAX_LAG_SHARE: f64 = 0.1;
/// Once they have settled, the phase noise and the figures are measured anew at every so many steps.
const REVIEW_STEPS: u64 = 4;
/// The taps have settled once their errors add under this share of the noise: 0.04 dB.
const SETTLED_SHARE: f64 = 0.01;

pub(super) struct Running {
    pub(super) model: Model,
    correlations: Correlations,
    monitor: Monitor,
    taps: Arc<[(i64, Complex32)]>,
    /// How many there were when the canceller was last compared with the grid alone. It is zero
    /// after a probe, so that taps that have since followed a slow mover are noticed too.
    pub(super) compared_taps: usize,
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
}

impl Running {
    pub(super) fn new(model: Model, monitor: Monitor) -> Self {
        let correlations = Correlations::new(&model.blocks);
        let taps = model.linear_taps();
        Self {
            model,
            correlations,
            monitor,
            compared_taps: taps.len(),
            taps,
            epoch: 0,
            age: 0.0,
            next_probe: 0.0,
            step_samples: FIRST_SAMPLES as f64,
            since_step: 0.0,
            steps: 0,
            correlated: 0.0,
            is_settled: false,
            earlier: None,
        }
    }

    pub(super) fn cancel(
        &mut self,
        samples: &Samples,
        figures: &mut Option<Cancellation>,
    ) -> Cancelled {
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
            return Cancelled {
                index: samples.index,
                rx: left.residual,
                paths: None,
                is_upset: true,
            };
        }
        let change = (left.gain - self.model.gain).norm_sqr() / left.gain.norm_sqr().max(1e-30);
        let step = f64::from(change) * left.static_power;
        let is_far = self.model.accept(&left).is_none();
        if verdict == Verdict::Changed || is_far {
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
        let (mut paths, spacing) = (
            StaticPaths {
                taps: Arc::clone(&self.taps),
                gain: left.gain,
                slope: left.slope_without_drift(self.model.phase_spacing.is_some()),
                epoch: self.epoch,
                phase_reference: None,
            },
            self.model.phase_spacing,
        );

        let weight = self.model.accept(&left).unwrap_or(Complex32::ZERO);
        self.since_step += length;
        if let Some(spectra) = &spectra {
            self.correlations.add(&mut self.model.blocks, spectra, (&left.residual, weight), false);
        }
        if reviews || figures.is_none() {
            *figures = Some(Cancellation::measure(&self.model, &self.correlations, &left));
        }
        if steps {
            self.step();
            if probing {
                if self.age > SURVEY_SAMPLES {
                    let other = self.earlier.as_ref().unwrap_or(&samples.sent);
                    self.model.survey([(&samples.sent, other, &*left.residual)].into_iter());
                }
                self.compared_taps = 0;
                self.next_probe = self.age + self.age.min(MEMORY_SAMPLES);
            }
            self.restart();
            if self.age >= self.next_probe {
                self.earlier =
                    Some(InContext { samples: samples.sent.samples.clone(), ..samples.sent });
            }
        }
        paths.phase_reference = spacing.map(|spacing| Arc::new((left.static_echo, spacing)));
        Cancelled { index: samples.index, rx: left.residual, paths: Some(paths), is_upset: false }
    }

    /// Steps the taps, and decides when and on how many frames they step next.
    fn step(&mut self) {
        let lags_behind = self.model.update(&self.correlations, MEMORY_SAMPLES) > MAX_LAG_SHARE;
        let next = self.step_samples * if lags_behind { 0.5 } else { 1.5 };
        self.step_samples = next.clamp(FIRST_SAMPLES as f64, STEP_SAMPLES);
        (self.age, self.steps) = (self.age + self.since_step, self.steps + 1);
        self.correlated = (self.correlated + self.correlations.samples).min(MEMORY_SAMPLES);
        // Each tap adds the residual's power over the samples that it is an average of.
        let residual = self.correlations.residual_power();
        let noise = self.correlations.noise_power().unwrap_or(0.0);
        let errors = self.model.tap_count() as f64 * residual / self.correlated;
        self.is_settled = !lags_behind && errors <= SETTLED_SHARE * noise;
    }

    /// Starts on the next step, once the taps have changed.
    fn restart(&mut self) {
        (self.correlations, self.since_step) = (Correlations::new(&self.model.blocks), 0.0);
        self.taps = self.model.linear_taps();
    }
}

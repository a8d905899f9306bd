//! Carrier and sample-clock tracking on the direct path, for a receiver with its own crystal.
//!
//! Each frame is resampled onto the transmitter's clock, freed of the receiver's DC offset and IQ image, and
//! derotated. Those two impairments are removed first because they do not rotate with the signal. The phase,
//! frequency, delay and sample rate are then fitted to the known sent samples by least squares, on that same
//! frame. The error of each of these leaves about the energy of one noise sample, however strong the direct
//! path is.
//!
//! The tracker needs only the sent samples and the received stream, so the sent samples may as
//! well be rebuilt from decoded data. It costs about 250 real multiply-adds per sample.

mod resample;
mod response;
mod step;
#[cfg(test)]
mod tests;

use std::f64::consts::TAU;
use std::ops::Range;

use resample::{HALF_TAPS, resample};
pub(super) use response::{EARLY_TAPS, LATE_TAPS, Response};
use step::Expected;

use crate::dsp::{narrow, phasors, vector, widen};
use crate::{Buffer, Complex32, Complex64};

/// The fewest samples in a frame that can be tracked. A shorter frame cannot determine the static response.
pub(crate) const MIN_TRACKED_SAMPLES: usize = 512;
/// How many samples the fit may move either end of a frame from its prediction.
const MAX_PULL: f64 = 4.0;
/// A bound on the time of one frame's fit.
const MAX_ROUNDS: usize = 10;
/// Rounds in which the static response is learned, beside the clocks.
const LEARNING_ROUNDS: usize = 4;
/// The response is then averaged over this many frames. One frame's response contains the movers, and a clock
/// that is fitted to it modulates every echo at their Doppler shifts. The mean attenuates a walker by 23 dB.
const AVERAGED_FRAMES: u32 = 256;
/// A step with less than this fraction of the residual's energy is small enough to apply linearly. Leaving it
/// out altogether would cost 0.04 dB.
const SMALL_STEP: f64 = 0.01;
/// The residual that single precision and the resampler leave, as a fraction of the signal's power.
const NUMERICAL_FLOOR: f64 = 1e-7;
/// A residual this many times the usual one is a disturbance.
const DISTURBANCE: f64 = 4.0;

/// The offsets of the receiver's clocks from the transmitter's, at one sent sample.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ClockState {
    /// The sent sample at which the other fields hold.
    pub(crate) time: i64,
    /// The position at which the sample sent at `time` is received, minus `time`.
    pub(crate) delay: f64,
    /// The change of `delay` per sample: positive if the receiver samples faster.
    pub(crate) drift: f64,
    /// The carrier's phase in cycles.
    pub(crate) phase: f64,
    /// The carrier offset in cycles per sample.
    pub(crate) carrier: f64,
}

impl ClockState {
    /// The state that this one predicts for another time.
    pub(crate) fn at(&self, time: i64) -> Self {
        let elapsed = (time - self.time) as f64;
        let phase = (self.phase + self.carrier * elapsed).fract();
        Self { time, delay: self.delay + self.drift * elapsed, phase, ..*self }
    }
}

/// What became of a frame.
pub(crate) enum Tracked {
    /// The received samples on the transmitter's clocks.
    Corrected(Buffer),
    /// Nothing was sent.
    Idle,
    /// Something changed within the frame. The tracker goes on from its prediction.
    Disturbed,
    /// The direct path is no longer where the tracker expects it.
    Lost,
}

/// What is known of the receiver and the channel.
#[derive(Clone)]
struct Model {
    clocks: ClockState,
    response: Response,
    /// The number of frames of which `response` is the mean.
    averaged: u32,
    dc_offset: Complex64,
    /// The gain of the receiver's IQ image.
    image: Complex64,
}

/// Powers per sample after a fit.
#[derive(Clone, Copy)]
struct Levels {
    explained: f64,
    residual: f64,
}

impl Levels {
    /// Whether the residual is near the `usual` one. It may grow with the signal, as model errors do.
    fn is_like(&self, usual: &Self) -> bool {
        let growth = (self.explained / usual.explained).max(1.0);
        self.residual <= DISTURBANCE * usual.residual * growth
    }

    fn coherence(&self) -> f64 {
        self.explained / (self.explained + self.residual)
    }
}

pub(crate) struct ClockTracker {
    model: Model,
    length: usize,
    /// Samples of each corrected frame that come before the direct path.
    lead: usize,
    /// The levels of the last frame that was fitted, if there was one.
    usual: Option<Levels>,
    was_disturbed: bool,
}

impl ClockTracker {
    /// Starts from a coarse estimate, for frames of `length` samples. Within a frame, the estimate
    /// must hold to a quarter of a cycle and half a sample.
    pub(crate) fn new(clocks: ClockState, length: usize, lead: usize) -> Self {
        let zero = Complex64::ZERO;
        let model =
            Model { clocks, response: Response::ZERO, averaged: 0, dc_offset: zero, image: zero };
        Self { model, length, lead, usual: None, was_disturbed: false }
    }

    /// The clocks, as of the last frame.
    pub(crate) fn clocks(&self) -> ClockState {
        self.model.clocks
    }

    /// The sent sample in the middle of the corrected frame that belongs to `start`.
    fn middle(&self, start: i64) -> i64 {
        start - self.lead as i64 + self.length as i64 / 2
    }

    /// The received samples that are needed for the frame that was sent from sample `start` on.
    pub(crate) fn span(&self, start: i64) -> Range<i64> {
        let clocks = self.model.clocks.at(self.middle(start));
        let reach = self.length as f64 / 2.0 * (1.0 + clocks.drift) + MAX_PULL;
        let (middle, reach) =
            (clocks.time + clocks.delay as i64, reach as i64 + HALF_TAPS as i64 + 4);
        middle - reach..middle + reach
    }

    /// Corrects a frame by the prediction alone. `received` holds its [`span`](Self::span). The DC offset and
    /// the IQ image are known only for the channel that `is_tracked`, which is the first.
    pub(crate) fn coast(&self, start: i64, received: &[Complex32], is_tracked: bool) -> Buffer {
        let mut model =
            Model { clocks: self.model.clocks.at(self.middle(start)), ..self.model.clone() };
        if !is_tracked {
            model.dc_offset = widen(vector::total(received)) / received.len() as f64;
            model.image = Complex64::ZERO;
        }
        self.correct(&model, received, self.span(start).start).0
    }

    /// Corrects a frame and follows the clocks. `received` holds its [`span`](Self::span).
    pub(crate) fn track(
        &mut self,
        start: i64,
        sent: &[Complex32],
        received: &[Complex32],
    ) -> Tracked {
        let mut predicted = self.model.clone();
        predicted.clocks = predicted.clocks.at(self.middle(start));
        if self.usual.is_none() {
            let sum: Complex64 = received.iter().map(|&sample| widen(sample)).sum();
            predicted.dc_offset = sum / received.len() as f64;
        }
        let first = self.span(start).start;
        let fit = |learns: bool| self.fit(predicted.clone(), sent, (received, first), learns);
        let is_usual = |levels: &Levels| self.usual.is_none_or(|usual| levels.is_like(&usual));
        // The response is learned again only when it stops fitting, as when other subcarriers
        // come into use.
        let known = self.usual.and_then(|_| fit(false)).filter(|(.., levels)| is_usual(levels));
        let fitted = known.or_else(|| fit(true));
        let is_steady = fitted.as_ref().is_some_and(|(.., levels)| is_usual(levels));
        let was_disturbed = std::mem::replace(&mut self.was_disturbed, !is_steady);
        if !is_steady && !was_disturbed && self.usual.is_some() {
            return Tracked::Disturbed;
        }
        // A change that lasts two frames becomes the usual state, if the direct path is still there.
        let min_coherence = self.usual.map_or(0.0, |usual| usual.coherence() / DISTURBANCE);
        match fitted.filter(|(.., levels)| is_steady || levels.coherence() > min_coherence) {
            Some((model, samples, levels)) => {
                (self.model, self.usual, self.was_disturbed) = (model, Some(levels), false);
                Tracked::Corrected(samples)
            }
            None => Tracked::Lost,
        }
    }

    /// Iterates from `model` until the step is small. `received` starts at sample `first`.
    fn fit(
        &self,
        mut model: Model,
        sent: &[Complex32],
        (received, first): (&[Complex32], i64),
        learns: bool,
    ) -> Option<(Model, Buffer, Levels)> {
        let (length, lead, predicted) = (self.length, self.lead, model.clocks);
        let range = lead + LATE_TAPS..length - EARLY_TAPS;
        let expect = |response: &Response| {
            let mut signal = Buffer::dirty(length);
            signal[..lead].fill(Complex32::ZERO);
            response.apply(sent, &mut signal[lead..]);
            Expected::new(signal)
        };
        let mut known = (!learns).then(|| expect(&model.response));
        for round in 0..MAX_ROUNDS {
            let (mut samples, bases) = self.correct(&model, received, first);
            let is_learning = learns && round < LEARNING_ROUNDS;
            if is_learning {
                model.response.learn(sent, &samples[lead..], LATE_TAPS..range.end - lead, 1.0);
                model.averaged = 0;
                known = Some(expect(&model.response));
            }
            let expected = known.as_ref()?;
            let step = expected.fit(&samples, range.clone());
            let mut energy = step.energy;
            let faults = bases.each_ref().map(|basis| {
                let basis = &basis[range.clone()];
                let norm = vector::energy(basis).max(f64::MIN_POSITIVE);
                let gain = widen(vector::dot(basis, &step.residual)) / norm;
                energy += gain.norm_sqr() * norm;
                gain
            });
            model.dc_offset += faults[0];
            model.image += faults[1];
            let clocks = &mut model.clocks;
            clocks.phase += step.phase[0] / TAU;
            clocks.carrier += step.phase[1] / TAU / length as f64;
            clocks.delay -= step.advance[0];
            clocks.drift -= step.advance[1] / length as f64;
            let pull = (clocks.delay - predicted.delay).abs()
                + (clocks.drift - predicted.drift).abs() * length as f64 / 2.0;
            if pull > MAX_PULL || !(pull + energy).is_finite() {
                return None;
            }
            let residual = vector::energy(&step.residual) + NUMERICAL_FLOOR * step.explained;
            if !is_learning && energy <= SMALL_STEP * residual {
                expected.remove(&step, &mut samples);
                for (basis, gain) in bases.iter().zip(faults) {
                    vector::add_scaled(&mut samples, narrow(-gain), basis);
                }
                if model.averaged < AVERAGED_FRAMES {
                    model.averaged += 1;
                    let share = f64::from(model.averaged).recip();
                    model.response.learn(
                        sent,
                        &samples[lead..],
                        LATE_TAPS..range.end - lead,
                        share,
                    );
                }
                let left = step.quiet_energy + NUMERICAL_FLOOR * step.explained;
                let [explained, residual] =
                    [step.explained, left].map(|own| own / range.len() as f64);
                return Some((model, samples, Levels { explained, residual }));
            }
        }
        None
    }

    /// Resamples, removes the receiver's impairments and derotates, as `model` says. Also returns what a DC
    /// offset and an IQ image of unit size would add to the result.
    fn correct(&self, model: &Model, received: &[Complex32], first: i64) -> (Buffer, [Buffer; 2]) {
        let clocks = model.clocks.at(model.clocks.time - self.length as i64 / 2);
        let [mut samples, mut turn, mut image] = [self.length; 3].map(Buffer::dirty);
        let (position, dc_offset) =
            ((clocks.time - first) as f64 + clocks.delay, narrow(model.dc_offset));
        resample(&mut samples, received, position, 1.0 + clocks.drift);
        samples.iter_mut().for_each(|sample| *sample -= dc_offset);
        phasors(&mut turn, Complex64::cis(-TAU * clocks.phase), -clocks.carrier);
        vector::conj_multiply(&mut image, &samples, &turn);
        vector::multiply_in_place(&mut samples, &turn);
        vector::add_scaled(&mut samples, narrow(-model.image), &image);
        (samples, [turn, image])
    }
}

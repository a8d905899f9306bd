//! Cancellation of strong point scatterers on the grid, on or off its cells.
//!
//! Each round fits the points found so far jointly, subtracts them with their interference, and
//! searches what is left: its map for movers, and its windowed range profile for static peaks.
//! Static clutter that a few points do not explain is subtracted subcarrier by subcarrier. With
//! good seeds one round is enough.

mod ambiguity;
mod ici;
mod images;
mod modulation;
mod outcome;
mod passband;
mod profile;
mod residual;
mod ripple;
mod search;
mod sidelobes;
mod spread;
#[cfg(test)]
mod tests;
mod warm_start;

use std::sync::Arc;

use ambiguity::Ambiguity;
use ici::Ici;
pub(crate) use ici::turn_orders;
use modulation::Removed;
pub use outcome::Clutter;
use passband::Passband;
use profile::Profiler;
use residual::Residual;
use ripple::Ripple;
use search::{Survey, detection};
use sidelobes::{Sidelobes, is_static};
use warm_start::Echo;
pub(crate) use warm_start::WarmStart;

use super::correlator::Batches;
use super::fit::{Fit, Mover, NOISE_REACH, Point, is_mostly_static};
use super::{Map, Pilots, Position, RangeDoppler, Window};
use crate::dsp::{Buffer, from_db, vector};
use crate::error::require;
use crate::order::sort_falling;
use crate::waveform::Numerology;
use crate::{Complex32, Result};

/// Each round reaches 25 dB or more under the one before.
const MAX_ROUNDS: usize = 6;
/// Static points are added in this many rounds: the strongest path, what stands beside it, and what
/// those hid. Clutter that needs more is diffuse.
const MAX_STATIC_ROUNDS: usize = 3;
/// Fits of one round's points, each to an echo with less interference.
const MAX_PASSES: usize = 4;
/// The cost of a step grows with the cube of the points.
const MAX_SCATTERERS: usize = 64;
/// A fit is repeated if the interference that it suffered was over this share of the noise: 1 dB.
const MAX_DISTURBANCE: f64 = 0.25;
/// Interference is predicted again if the fit that it came from suffered this many times the noise.
const PREDICTION_DEPTH: f64 = 10.0;

/// Settings of the [`Canceller`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct CancellerOptions {
    /// Peaks this far over the map's floor are cancelled. Weaker ones are left to the detector.
    pub threshold_db: f64,
    /// The most scatterers to fit.
    pub max_scatterers: usize,
    /// Also remove what strong echoes spread over the frame: inter-carrier interference (ICI), IQ
    /// images, phase noise, and the sidebands of an echo that begins or ends within the frame.
    pub interference: bool,
}

impl Default for CancellerOptions {
    fn default() -> Self {
        Self { threshold_db: 17.0, max_scatterers: 24, interference: true }
    }
}

/// What earlier stages know about a frame.
#[derive(Default)]
pub(crate) struct Hints {
    /// What an earlier frame had.
    pub(crate) earlier: WarmStart,
    /// The frame's time in frame lengths, and what that frame forecasts for it. If there is
    /// anything, it is the seeds.
    pub(crate) time: f64,
    pub(crate) forecast: Vec<Echo>,
    /// The sent grid is that of the last call.
    pub(crate) is_same_frame: bool,
    /// So will that of the next call be.
    pub(crate) has_next_channel: bool,
    /// How far a correlator has searched, and its batches unless they were summed into a dwell.
    pub(crate) max_range_cells: Option<usize>,
    pub(crate) batches: Option<Arc<Batches>>,
    /// A canceller on samples has removed the IQ images, and whether also the phase noise.
    pub(crate) without_images: bool,
    pub(crate) without_phase_noise: bool,
    /// A static channel that was subtracted, and whose phase noise is still there.
    pub(crate) background: Option<Buffer>,
    /// Where the pilots are.
    pub(crate) pilots: Option<Arc<Pilots>>,
}

/// What a frame leaves besides its [`Clutter`], which saves later work.
#[derive(Default)]
pub(crate) struct Byproducts {
    pub(crate) start: WarmStart,
    /// The matched filter's output on the residual, and its unwindowed map, if they were needed.
    pub(crate) filtered: Option<Buffer>,
    pub(crate) map: Option<Map>,
}

/// Finds and subtracts strong scatterers. It keeps nothing from one frame to the next.
pub struct Canceller {
    options: CancellerOptions,
    hints: Hints,
    fit: Fit,
    transform: RangeDoppler,
    profiler: Profiler,
    ici: Ici,
    ripple: Ripple,
    /// The radio's response, as this frame leaves it for later ones.
    passband: Option<Passband>,
    removed: Removed,
    has_ici: bool,
    /// The movers of an earlier channel of this frame, and their ICI.
    shared_ici: Option<(Vec<Mover>, Buffer)>,
    /// It is measured only for a grid that is filled in part.
    ambiguity: Option<Arc<Ambiguity>>,
}

impl Canceller {
    /// Plans the canceller for frames or dwells of one size.
    pub fn new(numerology: Numerology, options: CancellerOptions) -> Result<Self> {
        require!(
            (13.0..=200.0).contains(&options.threshold_db),
            "the canceller's threshold is {} dB; use 13 to 200, since noise alone reaches 12",
            options.threshold_db
        );
        require!(
            (1..=MAX_SCATTERERS).contains(&options.max_scatterers),
            "the canceller is asked for {} scatterers; use 1 to {MAX_SCATTERERS}",
            options.max_scatterers
        );
        Ok(Self {
            options,
            hints: Hints::default(),
            fit: Fit::new(numerology),
            transform: RangeDoppler::new(numerology, Window::None, Window::None),
            profiler: Profiler::default(),
            ici: Ici::new(&numerology),
            ripple: Ripple::default(),
            passband: None,
            removed: Removed::default(),
            has_ici: false,
            shared_ici: None,
            ambiguity: None,
        })
    }

    /// Says how many samples early the demodulator's window started.
    pub fn set_advance(&mut self, advance: f64) {
        self.fit.advance = advance;
    }

    /// Writes `echo` without its clutter to `residual`, and returns what was removed.
    ///
    /// `seeds` are places at which scatterers are expected. They save time; wrong ones are dropped.
    ///
    /// # Panics
    /// If a slice is not one grid.
    pub fn cancel(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        seeds: &[Position],
        residual: &mut [Complex32],
    ) -> Clutter {
        self.cancel_with(Hints::default(), [sent, echo], seeds, residual).0
    }

    pub(crate) fn cancel_with(
        &mut self,
        hints: Hints,
        [sent, echo]: [&[Complex32]; 2],
        seeds: &[Position],
        residual: &mut [Complex32],
    ) -> (Clutter, Byproducts) {
        assert_eq!(echo.len(), residual.len(), "not one grid");
        (self.hints, self.removed, self.has_ici) = (hints, Removed::default(), false);
        let has_signal = if self.hints.is_same_frame {
            self.fit.begin_again(echo)
        } else {
            let has_signal = self.fit.begin(sent, echo);
            self.shared_ici = None;
            self.ambiguity =
                Ambiguity::of(&mut self.transform, &self.fit.weights, sent).map(Arc::new);
            has_signal
        };
        if !has_signal {
            residual.copy_from_slice(echo);
            return (Clutter::none(self.sidelobes()), Byproducts::default());
        }
        self.passband =
            self.hints.earlier.passband.take().filter(|own| own.suits(&self.fit.weights));
        self.fit.set_passband(self.passband.as_ref().map(|own| Arc::clone(&own.gains)));
        let WarmStart { floor, has_clutter, is_steady, .. } = self.hints.earlier;
        // A residual made before the first step would still hold the static clutter.
        let is_forecast = is_steady
            && !self.hints.forecast.is_empty()
            && !(has_clutter && self.needs_residual_for_spread());
        self.fit.points = self.points_at(seeds, is_forecast);
        let (mut cleaned, residual) = (None, &mut Residual::new(sent, &self.fit.weights, residual));
        if !self.fit.points.is_empty() {
            if is_forecast {
                self.fit.take_as_seeded(floor * self.fit.weights.total, has_clutter);
            } else {
                self.fit.seed(sent, echo, has_clutter);
            }
            // A seed with no echo would wander over the noise for many steps.
            let (least, forecast) = (NOISE_REACH * floor, &self.hints.forecast);
            self.fit.release(|point| {
                let expected = forecast.get(point.tag).map_or(0.0, |own| own.amplitude.norm_sqr());
                point.power() > 0.0 && (point.power() < least || point.has_faded_from(expected))
            });
            cleaned = self.without_spread_of_seeds(echo, residual);
        }

        let (mut round, mut max_points) = (1, 0);
        let survey = loop {
            self.settle(echo, &mut cleaned, round == 1, residual);
            let mut survey = self.survey(residual);
            self.leave_far_echoes(&mut survey, sent, residual.grid());
            // A round whose new points were all dropped would only be repeated.
            let stalled = round > 2 && self.fit.points.len() <= max_points;
            max_points = self.fit.points.len();
            let with_statics = round <= MAX_STATIC_ROUNDS;
            if round == MAX_ROUNDS || stalled || !self.add_points(&survey, with_statics) {
                break survey;
            }
            round += 1;
        };
        self.conclude(survey, residual)
    }

    /// The usable `seeds` as points, which have amplitudes if they are to be `forecast`.
    fn points_at(&self, seeds: &[Position], forecast: bool) -> Vec<Point> {
        let sees_doppler = self.fit.weights.sees_doppler();
        let point = |(tag, seed): (usize, &Position)| {
            let mut point =
                Point::new(Position::new(seed.q, if sees_doppler { seed.k } else { 0.0 }), tag);
            if let Some(echo) = self.hints.forecast.get(tag).filter(|_| forecast) {
                point.amplitude = echo.amplitude / self.fit.weights.turn_to_middle(point.position);
            }
            point
        };
        let usable =
            seeds.iter().enumerate().filter(|(_, seed)| seed.q.is_finite() && seed.k.is_finite());
        usable.take(self.options.max_scatterers).map(point).collect()
    }

    /// Fits the points, and writes what they and their interference leave. `cleaned` is the echo
    /// without the interference that movers and images spread, if there is any. With `is_current`
    /// it was predicted from these same points.
    fn settle(
        &mut self,
        echo: &[Complex32],
        cleaned: &mut Option<Buffer>,
        is_current: bool,
        residual: &mut Residual<'_>,
    ) {
        let (min_snr, sent) = (from_db(self.options.threshold_db - 3.0), residual.sent);
        let (mut steadied, mut predicts) =
            (None::<Buffer>, self.options.interference && !(is_current && cleaned.is_some()));
        for pass in 1..=MAX_PASSES {
            // Under interference a weak point looks like noise, so none is dropped yet.
            let source = steadied.as_deref().or(cleaned.as_deref()).unwrap_or(echo);
            let prunes = pass > 1 || !predicts;
            let seeds = (pass == 1 && !predicts).then(|| self.fit.points.clone());
            self.fit.converge(sent, source, if prunes { min_snr } else { 0.0 });
            let suffered = self.fit.noise;
            let source = if predicts { echo } else { cleaned.as_deref().unwrap_or(echo) };
            residual.renew(&self.fit, source);
            if !self.options.interference {
                return;
            }
            if predicts {
                *cleaned = self.remove_spread(echo, residual);
            }
            let mut channel = self.fit.static_channel();
            if let Some(background) = &self.hints.background {
                vector::add_scaled(&mut channel, Complex32::ONE, background);
            }
            let settings = (from_db(self.options.threshold_db), self.hints.without_phase_noise);
            self.removed =
                modulation::remove(&self.fit, &channel, settings, &mut self.transform, residual);
            // The payload's uneven power makes under 1/M of what was removed static.
            let rows = self.fit.numerology.symbols() as f64;
            let is_unfitted = cleaned.is_some() && (predicts || steadied.is_some());
            if is_unfitted || self.removed.energy > rows * self.fit.noise {
                residual.absorb(&mut self.fit);
            }

            if let Some(background) =
                self.hints.background.as_ref().filter(|_| self.removed.phase_noise)
            {
                self.removed.energy += self.fit.remove_static_phase(background);
            }

            let noise = residual.noise(&self.fit);
            // Phase noise lies in one column of the map, and disturbs the movers beside it.
            let ridge = self.removed.energy / rows;
            let has_ridge = pass == 1
                && ridge > noise / MAX_DISTURBANCE
                && !self.moving_points(noise).is_empty();
            let is_weak = |point: &Point| point.power() * self.fit.weights.total < min_snr * noise;
            // Seeds far from the truth have predicted the interference wrongly.
            let is_outdated = seeds.is_some_and(|seeds| self.has_outdated_spread(&seeds));
            let is_settled = !is_outdated
                && suffered < (1.0 + MAX_DISTURBANCE) * noise
                && !has_ridge
                && (prunes || !self.fit.points.iter().any(is_weak));
            if is_settled || self.fit.points.is_empty() {
                return;
            }
            predicts = is_outdated || (predicts && suffered > PREDICTION_DEPTH * noise);
            steadied = (self.removed.energy > 0.0).then(|| residual.restored(&self.fit));
        }
    }

    /// The points that move, strongest first. `noise` is per element.
    fn movers(&self, noise: f64) -> Vec<Mover> {
        self.moving_points(noise).iter().map(|point| self.fit.mover(point)).collect()
    }

    fn moving_points(&self, noise: f64) -> Vec<Point> {
        let (fit, floor) = (&self.fit, noise / self.fit.weights.total);
        let moves = |point: &&Point| !is_static(&detection(fit, point, floor));
        let mut points: Vec<Point> = fit.points.iter().filter(moves).copied().collect();
        sort_falling(&mut points, Point::power);
        points
    }

    fn sidelobes(&self) -> Sidelobes {
        let statics = self.fit.points.iter().filter(|point| is_mostly_static(point.position.k));
        let strongest = statics.max_by(|a, b| a.power().total_cmp(&b.power()));
        Sidelobes {
            numerology: self.fit.numerology,
            resolution: self.fit.weights.resolution,
            advance: self.fit.advance,
            has_background: self.hints.background.is_some(),
            phase_reference: (self.removed.phase_noise)
                .then(|| strongest.map_or(0.0, |point| point.position.q)),
        }
    }

    /// Removes the movers' ripple, and decides what becomes of the static remainder.
    fn conclude(
        &mut self,
        mut survey: Survey,
        residual: &mut Residual<'_>,
    ) -> (Clutter, Byproducts) {
        let threshold = from_db(self.options.threshold_db);
        let sees_doppler = self.fit.weights.sees_doppler();
        self.fit.noise = survey.floor * self.fit.weights.total;
        if sees_doppler {
            let noise = self.fit.noise;
            let movers = self.moving_points(noise);
            let ripples = self.ripple.remove(
                &self.fit,
                &movers,
                &mut self.passband,
                &mut self.transform,
                residual,
            );
            if !ripples.is_empty() {
                if self.options.interference {
                    self.remove_movers_spread(&ripples, noise, residual);
                }
                residual.absorb(&mut self.fit);
                self.fit.noise = noise.min(residual.noise(&self.fit));
                // The ripples' peaks are gone, and this map serves the detector too.
                survey = self.survey(residual);
            }
            if self.release_diffuse(&mut survey) {
                survey.floor = self.fit.noise / self.fit.weights.total;
                survey.profile = self.static_profile(survey.floor);
            }
        }

        // A remainder that is only noise goes back, so that the detector sees weak static targets
        // with no window's loss.
        let fit = &self.fit;
        let statics_removed =
            sees_doppler && (!fit.is_remainder_noise() || survey.profile.peak_snr() > threshold);
        residual.keep_statics(fit, sees_doppler && !statics_removed);
        let (filtered, map) = residual.take_outputs();
        let byproducts = Byproducts { start: WarmStart::new(self, &survey), filtered, map };
        let mut clutter =
            Clutter::new(fit, self.sidelobes(), survey, statics_removed, self.removed.steps);
        clutter.ambiguity.clone_from(&self.ambiguity);
        (clutter, byproducts)
    }
}

//! Cancellation of leakage and strong scatterers, on or off the grid, static or moving.
//!
//! Each round fits the points found so far jointly, subtracts them, and searches what is left: its
//! map for movers, and its windowed range profile for static peaks. Static clutter that no points
//! explain, such as leakage through a radio's filters, is subtracted subcarrier by subcarrier.
//! With good seeds one round is enough.

mod interference;
mod lobes;
mod outcome;
mod profile;
mod search;
#[cfg(test)]
mod tests;

use interference::{Interference, remove_images};
use lobes::Lobes;
pub use outcome::Clutter;
use profile::Profiler;
use search::Survey;

use super::fit::{Fit, Point};
use super::{Map, Position, RangeDoppler, Window};
use crate::dsp::{Buffer, from_db, vector};
use crate::error::require;
use crate::waveform::Numerology;
use crate::{Complex32, Result};

const MOST_ROUNDS: usize = 6;
/// The cost of a step grows with the cube of the points.
const MOST_SCATTERERS: usize = 64;
/// The tag of a point that stands for a scatterer,
const SCATTERER: usize = 0;
/// and of one that only fills out the skirt of a mover.
const FILLER: usize = 1;

/// Settings of the [`Canceller`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct CancellerOptions {
    /// Peaks this far over the map's floor are cancelled. Weaker ones are left to the detector.
    pub threshold_db: f64,
    /// The most scatterers to fit.
    pub max_scatterers: usize,
    /// Also remove what strong echoes spread over the frame: Doppler between subcarriers, the image
    /// of IQ imbalance, and the phase noise common to a symbol.
    pub interference: bool,
}

impl Default for CancellerOptions {
    fn default() -> Self {
        Self { threshold_db: 17.0, max_scatterers: 24, interference: true }
    }
}

/// Finds and subtracts strong scatterers. It keeps nothing from one frame to the next.
pub struct Canceller {
    options: CancellerOptions,
    advance: f64,
    fit: Fit,
    transform: RangeDoppler,
    profiler: Profiler,
    interference: Interference,
    /// The last survey's map.
    map: Option<Map>,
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
            (1..=MOST_SCATTERERS).contains(&options.max_scatterers),
            "the canceller is asked for {} scatterers; use 1 to {MOST_SCATTERERS}",
            options.max_scatterers
        );
        Ok(Self {
            options,
            advance: 0.0,
            fit: Fit::new(numerology),
            transform: RangeDoppler::new(numerology, Window::None, Window::None),
            profiler: Profiler::default(),
            interference: Interference::new(&numerology),
            map: None,
        })
    }

    /// Says how many samples early the demodulator's window started.
    pub fn set_advance(&mut self, advance: f64) {
        self.advance = advance;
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
        assert_eq!(echo.len(), residual.len(), "not one grid");
        self.map = None;
        if !self.fit.begin(sent, echo) {
            residual.copy_from_slice(echo);
            return Clutter::none(self.lobes());
        }
        let seeds = seeds.iter().filter(|seed| seed.q.is_finite() && seed.k.is_finite());
        let sees_doppler = self.fit.weights.sees_doppler();
        let point = |seed: &Position| {
            Point::new(Position::new(seed.q, if sees_doppler { seed.k } else { 0.0 }), SCATTERER)
        };
        self.fit.points.extend(seeds.take(self.options.max_scatterers).map(point));
        if !self.fit.points.is_empty() {
            self.fit.seed(sent, echo);
        }

        let (mut cleaned, mut round, mut most_points) = (None::<Buffer>, 1, 0);
        let survey = loop {
            let least_snr = from_db(self.options.threshold_db - 3.0);
            self.fit.converge(sent, cleaned.as_deref().unwrap_or(echo), least_snr);
            if self.make_room() {
                self.fit.converge(sent, cleaned.as_deref().unwrap_or(echo), least_snr);
            }
            self.fit.subtract(sent, echo, residual);
            let cleared =
                self.options.interference && self.remove_interference(sent, echo, residual);
            let survey = self.survey(sent, residual);
            // A round whose new points were all dropped would only be repeated.
            let stalled = round > 2 && self.fit.points.len() <= most_points;
            most_points = self.fit.points.len();
            let fitted = self.fit.points.clone();
            if round == MOST_ROUNDS || stalled || !self.add_points(&survey) {
                break survey;
            }
            cleaned = cleared.then(|| {
                let mut cleaned = Buffer::dirty(echo.len());
                self.fit.restore(&fitted, &self.fit.statics, sent, residual, &mut cleaned);
                cleaned
            });
            round += 1;
        };
        self.conclude(survey, sent, residual)
    }

    /// The matched filter's map of the last residual, which the search has made anyway.
    pub(crate) fn take_map(&mut self) -> Option<Map> {
        self.map.take()
    }

    /// Returns whether any was removed that is worth keeping out of the next fit.
    fn remove_interference(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        residual: &mut [Complex32],
    ) -> bool {
        let (channel, mut spread) = (self.fit.static_channel(), false);
        // Summing symbols into a dwell has already averaged these away.
        if self.lobes().rows_are_symbols() {
            spread |= self.interference.remove_doppler(&self.fit, self.advance, sent, residual);
            spread |= remove_images(&self.fit, &channel, sent, echo, residual);
        }
        if spread {
            self.fit.absorb(sent, residual);
        }
        if self.fit.weights.sees_doppler() {
            self.interference.remove_phase_noise(&self.fit, &channel, sent, residual);
        }
        spread
    }

    fn lobes(&self) -> Lobes {
        Lobes { numerology: self.fit.numerology, resolution: self.fit.weights.resolution }
    }

    /// Puts the static remainder back if it is little more than noise, so that the detector sees
    /// weak static targets with no window's loss.
    fn conclude(
        &mut self,
        survey: Survey,
        sent: &[Complex32],
        residual: &mut [Complex32],
    ) -> Clutter {
        let fit = &mut self.fit;
        fit.noise = survey.floor * fit.weights.total;
        let diffuse = fit.trust(fit.energy_of(&fit.statics)) < 0.7 || survey.has_static_skirt();
        let statics_removed = diffuse && fit.weights.sees_doppler();
        if !statics_removed {
            let n = fit.statics.len();
            // The payload spreads a hundredth of this noise over the other rows; that is left out.
            if let Some(map) = &mut self.map {
                let mut sums = Buffer::dirty(n);
                vector::multiply(&mut sums, &fit.statics, &fit.weights.columns);
                self.transform.add_static(map, &sums, fit.weights.total.recip() as f32);
            }
            fit.statics.iter_mut().for_each(|value| *value = -*value);
            for (row, sent) in residual.chunks_exact_mut(n).zip(sent.chunks_exact(n)) {
                vector::subtract_product(row, sent, &fit.statics);
            }
        }
        Clutter::new(&self.fit, self.lobes(), survey, statics_removed)
    }
}

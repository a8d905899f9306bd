//! Subtraction of strong point scatterers from the grid, on or off its cells.
//!
//! This is the CLEAN algorithm with a joint fit. Each round fits the points found so far, subtracts
//! them and the interference that they cause in other elements, and searches the map of the
//! residual. With good seeds one round is enough. The canceller makes no detections: the map shows
//! each point again, and the detector tests it there.

mod ici;
mod search;
#[cfg(test)]
mod tests;

use std::f64::consts::PI;

pub(crate) use ici::turn_orders;
use ici::{Ici, ici_share};
use search::Search;

use super::fit::{Fit, Point};
use super::grid::subtract_static_channel;
use super::self_interference::RowWindows;
use super::{Batches, Levels, Position, StaticProfile};
use crate::dsp::{Buffer, from_db, vector};
use crate::error::require;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Result};

/// The most rounds of fitting and searching. Each reaches 25 dB or more below the one before.
const MAX_ROUNDS: usize = 8;
/// The most fits in one round. Each fit works on an echo with less interference than the last.
const MAX_PASSES: usize = 4;
/// The upper limit of `max_scatterers`. The cost of a step grows with the cube of the number of points.
const MAX_SCATTERERS: usize = 64;
/// A fit is repeated if the interference left in its input exceeded this fraction of the noise (1 dB).
const MAX_DISTURBANCE: f64 = 0.25;
/// The largest fraction of a point's power that enters the phase estimate of `self_interference`. The closest
/// knots fit one real value to 8 complex samples.
const PHASE_FIT_SHARE: f64 = 1.0 / 16.0;
/// The number of elements on which interference is tested. It separates interference at the noise
/// level from none by eleven standard deviations.
const PROBED_ELEMENTS: usize = 512;

/// Settings of the [`Canceller`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct CancellerOptions {
    /// Peaks this far above the map's floor are subtracted. Weaker ones stay in the echo.
    pub threshold_db: f64,
    /// The most scatterers to fit.
    pub max_scatterers: usize,
    /// Also subtract what the points spread over other elements: their inter-carrier interference
    /// (ICI), or in a correlator's grid the echoes of the neighbouring batches.
    pub interference: bool,
}

impl Default for CancellerOptions {
    fn default() -> Self {
        Self { threshold_db: 17.0, max_scatterers: 24, interference: true }
    }
}

/// What earlier stages know about a grid. The default is a single frame about which nothing is known.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct GridHistory<'a> {
    /// The static paths that were subtracted from each receive channel. The slice may be empty.
    pub profiles: &'a [Option<&'a StaticProfile>],
    /// The samples by which the FFT window started before range zero.
    pub advance_samples: f64,
    /// The number of frames that the grid spans, if it is a dwell.
    pub frames: Option<usize>,
    /// How a correlator made the grid.
    pub batches: Option<&'a Batches>,
    /// Whether the grid was weighted to suppress interference.
    pub is_weighed: bool,
    /// Whether each frame was resampled by a delay that was fitted to it.
    pub is_retimed: bool,
}

impl GridHistory<'_> {
    /// The received samples of each row. `None` for a dwell, whose rows are sums.
    fn windows(&self, grid: &Numerology) -> Option<RowWindows> {
        let starts =
            (0..grid.symbols()).map(|row| (grid.symbol_start(row) + grid.prefix(row)) as i64);
        let symbols = || RowWindows { starts: starts.collect(), delay: self.advance_samples };
        self.frames.is_none().then(|| self.batches.map_or_else(symbols, Batches::windows))
    }

    /// Whether a profile averages fewer than four such grids, so that it holds over −12 dB of the last grid.
    pub(crate) fn has_young_profile(&self, grid: &Numerology) -> bool {
        self.profiles.iter().flatten().any(|own| own.samples < 4.0 * grid.frame_samples() as f64)
    }
}

/// What a canceller subtracted from the echo of one frame.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct SubtractedPoints {
    /// The points, with one amplitude for each receive channel.
    pub points: Vec<Point>,
    /// In a grid with holes: the static frequency response that was subtracted from each receive channel.
    pub(crate) at_rest: Vec<Buffer>,
    /// The levels left in the echo, if they were measured. They tell the filter how much to suppress.
    pub left: Option<Leftover>,
}

/// The power levels of a canceller's residual.
#[derive(Debug, Clone, Copy)]
pub struct Leftover {
    /// The power of the peaks that could have been subtracted, and the map's floor as their noise.
    pub peaks: Levels,
    /// The power of the whole echo, including what no point explains, and the power of the noise alone.
    pub all: Levels,
}

impl From<Vec<Point>> for SubtractedPoints {
    fn from(points: Vec<Point>) -> Self {
        Self { points, ..Self::default() }
    }
}

/// Finds and subtracts strong scatterers. It keeps nothing from one frame to the next.
pub struct Canceller {
    options: CancellerOptions,
    fit: Fit,
    search: Search,
    ici: Ici,
    at_rest: Vec<Buffer>,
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
        let (fit, search) = (Fit::new(numerology), Search::new(numerology, options.threshold_db));
        Ok(Self { options, fit, search, ici: Ici::new(&numerology), at_rest: Vec::new() })
    }

    /// Subtracts the strong points from the echo of each receive channel, and returns them.
    ///
    /// `seeds` are positions at which scatterers are expected. They save time; wrong ones are dropped.
    ///
    /// # Panics
    /// If `sent` or an echo is not one grid.
    pub fn cancel(
        &mut self,
        sent: &[Complex32],
        echoes: &mut [&mut Buffer],
        seeds: &[Position],
        history: GridHistory<'_>,
    ) -> SubtractedPoints {
        assert!(echoes.iter().all(|echo| echo.len() == sent.len()), "not one grid");
        if echoes.is_empty() || !self.fit.begin(sent, echoes.len(), history) {
            return SubtractedPoints::default();
        }
        self.search.begin(&self.fit, sent, history);
        let whole: Vec<&[Complex32]> = echoes.iter().map(|echo| &***echo).collect();
        let mut places: Vec<Position> =
            seeds.iter().filter(|seed| seed.q.is_finite() && seed.k.is_finite()).copied().collect();
        let (mut residuals, mut left, mut most) = (Vec::new(), None, 0);
        for round in 1..=MAX_ROUNDS {
            let room = self.options.max_scatterers.saturating_sub(self.fit.points.len());
            if !places.is_empty() && room > 0 {
                places.iter().take(room).for_each(|&place| self.fit.add(place, 0));
                self.fit.fit_amplitudes(sent, &views(&residuals, &whole));
                residuals = self.settle(sent, &whole, history);
            } else if round > 1 {
                break;
            }
            let found = self.search.run(&self.fit, sent, &views(&residuals, &whole), history);
            (places, left) = (found.0, Some(found.1));
            // A round whose new points were all dropped would only be repeated.
            if round > 2 && self.fit.points.len() <= most {
                break;
            }
            most = self.fit.points.len();
        }
        echoes.iter_mut().zip(residuals).for_each(|(echo, residual)| **echo = residual);
        let at_rest = std::mem::take(&mut self.at_rest);
        SubtractedPoints { points: std::mem::take(&mut self.fit.points), at_rest, left }
    }

    /// Fits the points, and returns each channel's echo with them and their interference subtracted.
    fn settle(
        &mut self,
        sent: &[Complex32],
        echoes: &[&[Complex32]],
        history: GridHistory<'_>,
    ) -> Vec<Buffer> {
        let (min_snr, grid) = (from_db(self.options.threshold_db - 3.0), self.fit.numerology);
        let averaged = history.profiles.iter().flatten().map(|own| own.samples).reduce(f64::min);
        // In a grid with holes, a mover looks static on subcarriers that are sent in step with its phase.
        let has_holes = !self.fit.weights.is_separable() && averaged.is_some();
        let (mut cleaned, rows): (Vec<Option<Buffer>>, _) = (Vec::new(), 0..grid.symbols());
        for _ in 0..MAX_PASSES {
            let left: Vec<f64>;
            let each =
                (0..).zip(echoes).map(|(i, echo)| self.without_spread(i, [sent, echo], history));
            (cleaned, left) = each.unzip();
            self.at_rest.clear();
            for (channel, own) in cleaned.iter_mut().enumerate().filter(|_| has_holes) {
                let echo = own.get_or_insert_with(|| echoes[channel].into());
                let left = self.fit.residual(channel, [sent, echo], rows.clone());
                self.at_rest.push(subtract_static_channel(
                    sent,
                    Some(&left),
                    echo,
                    grid.subcarriers(),
                ));
            }
            let (before, fit) = (self.fit.points.clone(), &mut self.fit);
            let sources =
                Vec::from_iter(cleaned.iter().zip(echoes).map(|(a, b)| a.as_deref().unwrap_or(b)));
            fit.converge(sent, &sources, min_snr);
            let grids = averaged.map(|own| own / grid.frame_samples() as f64);
            if !has_holes && grids.is_some_and(|grids| fit.pin_beside_slow_points(grids)) {
                fit.points.iter_mut().for_each(|own| own.amplitudes.fill(Complex64::ZERO));
                fit.fit_amplitudes(sent, &sources);
                fit.converge(sent, &sources, min_snr);
            }
            // The fit is also repeated if a large misfit hid the interference, so that none was predicted.
            let (is_predicted, noise) = (cleaned.iter().any(Option::is_some), fit.noise);
            let was_hidden = left.iter().sum::<f64>() > 2.0 * noise * left.len() as f64;
            let error = self.spread_error(if is_predicted { &before } else { &[] }, history);
            if !has_holes && (error < MAX_DISTURBANCE * noise || !(is_predicted || was_hidden)) {
                break;
            }
        }
        let residual = |(channel, own): (usize, &Option<Buffer>)| {
            let (fit, echo) = (&self.fit, own.as_deref().unwrap_or(echoes[channel]));
            let mut residual = fit.residual(channel, [sent, echo], rows.clone());
            // Strong points acted as noise in the fit of the radio's phase, and left an error in it.
            let power: f64 = fit.movers(channel).iter().map(|own| own.power).sum();
            if power * PHASE_FIT_SHARE > MAX_DISTURBANCE * fit.noise
                && let Some((Some(profile), windows)) =
                    history.profiles.get(channel).zip(history.windows(&grid))
            {
                profile.refit_phase(
                    (&grid, &fit.weights.axes[0].span),
                    &windows,
                    sent,
                    &mut residual,
                );
            }
            residual
        };
        cleaned.iter().enumerate().map(residual).collect()
    }

    /// The interference power that a point causes in each element, relative to the power of its echo.
    fn spread_share(&self, point: &Point, history: GridHistory<'_>) -> f64 {
        let grid = &self.fit.numerology;
        match history.batches {
            _ if !self.options.interference => 0.0,
            Some(batches) if history.frames.is_none() => batches.overlap_share(),
            None if grid.rows_are_symbols() => ici_share(point.position.k, grid),
            // Summing symbols into a dwell has averaged the ICI away.
            _ => 0.0,
        }
    }

    /// The power, per element, of the difference between the interference of the current points and
    /// that of the `earlier` points.
    fn spread_error(&self, earlier: &[Point], history: GridHistory<'_>) -> f64 {
        let error = |point: &Point| {
            let apart = |own: &Point| self.fit.distance(own.position, point.position);
            let is_same =
                |own: &&Point| (own.position.k - point.position.k).abs() < 1.0 && apart(own) < 0.1;
            let same = earlier.iter().find(is_same);
            let change = same.map_or(point.power(), |own| {
                let changes =
                    own.amplitudes.iter().zip(&point.amplitudes).map(|(a, b)| (a - b).norm_sqr());
                // A move by one resolution cell rotates the response by π/√3 rms.
                changes.fold(0.0, f64::max) + point.power() * (PI * apart(own)).powi(2) / 3.0
            });
            change * self.spread_share(point, history)
        };
        let sent_power = self.fit.weights.total / self.fit.weights.used_elements;
        self.fit.points.iter().map(error).sum::<f64>() * sent_power
    }

    /// One channel's echo with the points' interference subtracted, or `None` if that is
    /// negligible. Also returns the power of the residual when only the points are subtracted.
    fn without_spread(
        &mut self,
        channel: usize,
        grids: [&[Complex32]; 2],
        history: GridHistory<'_>,
    ) -> (Option<Buffer>, f64) {
        let (fit, [sent, echo], span) = (&self.fit, grids, &self.fit.weights.axes[0].span);
        if fit.points.iter().all(|point| self.spread_share(point, history) == 0.0) {
            return (None, 0.0);
        }
        let rows = fit.weights.busiest_rows(PROBED_ELEMENTS);
        let (probed, movers) = (fit.residual(channel, grids, rows.clone()), fit.movers(channel));
        let in_band = probed
            .chunks(fit.numerology.subcarriers())
            .map(|row| vector::energy(&row[span.clone()]));
        let left = in_band.sum::<f64>() / (rows.len() * span.len()) as f64;
        let spread = match history.batches {
            Some(batches) => batches.overlap(&movers, left, sent),
            None => self.ici.predict(
                (fit, &movers),
                history.advance_samples,
                sent,
                (rows, &probed, left),
            ),
        };
        (spread.map(|spread| vector::difference(echo, &spread)), left)
    }
}

/// The `residuals`, or the `echoes` if there are no residuals yet.
fn views<'a>(residuals: &'a [Buffer], echoes: &[&'a [Complex32]]) -> Vec<&'a [Complex32]> {
    (0..echoes.len()).map(|i| residuals.get(i).map_or(echoes[i], |own| own)).collect()
}

//! What changes a strong echo from row to row: a step in its amplitude, and phase noise.

use rustfft::FftDirection;

use super::residual::Residual;
use crate::dsp::matrix::{self, Matrix};
use crate::dsp::{Buffer, RowFft, range_steering, vector, widen};
use crate::sensing::fit::{Channel, Fit, Mover, NOISE_REACH, Point};
use crate::sensing::{Map, RangeDoppler, phase_noise};
use crate::{Complex32, Complex64};

/// A second target explains at most 8/π² of a step, as the first harmonics do of a square wave,
/// and a step explains less than that of a second target.
const STEP_SHARE: f64 = 0.81;
/// A static point that explains this share of the static channel is tested with it, at a loss of
/// under 0.1 dB.
const SAME_SHARE: f64 = 0.98;
/// The two cells around an echo hold at least 8/π² of it.
const MAINLOBE_SHARE: f64 = 0.81;
/// Phase noise within the symbols is removed if it is over this share of the noise: 0.4 dB.
const MIN_PHASE_SHARE: f64 = 0.1;
/// A synthesiser's noise is several times wider than the symbol rate, so each row's mean phase
/// shows only about this share of it.
const ROW_SHARE: f64 = 0.125;

/// What was removed.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Removed {
    pub(super) energy: f64,
    /// Echoes that began, ended or jumped within the frame.
    pub(super) steps: usize,
    pub(super) phase_noise: bool,
}

/// One echo's amplitude in each row of a residual.
struct Rows {
    values: Vec<Complex64>,
    /// The echo's energy in each row.
    weights: Vec<f64>,
}

impl Rows {
    /// `energy` is that of an echo through `range`.
    fn measure(fit: &Fit, residual: &mut Residual<'_>, range: &[Complex32], energy: f64) -> Self {
        let (span, mut sums) = (fit.weights.span(), Buffer::dirty(fit.weights.rows.len()));
        let rows = Matrix { values: &residual.filtered()[span.start..], pitch: range.len() };
        matrix::dots(&mut sums, &range[span], rows);
        // A static remainder that was left in is no change of this echo.
        let mean =
            residual.statics().map_or(Complex64::ZERO, |left| fit.overlap(range, left) / energy);
        let weights: Vec<f64> = fit.weights.rows.iter().map(|share| share * energy).collect();
        let gain = f64::from(fit.weights.matched_gain());
        let value = |(&sum, &weight): (&Complex32, &f64)| {
            if weight > 0.0 { widen(sum) * (gain * weight).recip() - mean } else { Complex64::ZERO }
        };
        Self { values: sums.iter().zip(&weights).map(value).collect(), weights }
    }

    fn energy(&self, part: impl Fn(Complex64) -> f64) -> f64 {
        self.values.iter().zip(&self.weights).map(|(&value, weight)| part(value) * weight).sum()
    }

    /// The weights' sum, their centre and their second moment about it.
    fn moments(&self) -> [f64; 3] {
        let rows = || self.weights.iter().enumerate().map(|(row, weight)| (row as f64, weight));
        let total: f64 = self.weights.iter().sum();
        let centre = rows().map(|(row, weight)| row * weight).sum::<f64>() / total;
        [total, centre, rows().map(|(row, weight)| (row - centre).powi(2) * weight).sum()]
    }

    /// Takes out the straight line that fits best.
    fn detrend(&mut self) {
        let [total, centre, spread] = self.moments();
        let (mut mean, mut slope) = (Complex64::ZERO, Complex64::ZERO);
        for (row, (value, weight)) in (0u32..).zip(self.values.iter().zip(&self.weights)) {
            (mean, slope) =
                (mean + value * weight, slope + value * (weight * (f64::from(row) - centre)));
        }
        let (mean, slope, rows) = (mean / total, slope / spread, (0u32..).zip(&mut self.values));
        rows.for_each(|(row, value)| *value -= mean + slope * (f64::from(row) - centre));
    }

    /// Whether one step explains the detrended values, with an energy over `threshold`. Each row
    /// holds noise of energy `noise`.
    fn has_step(&self, noise: f64, threshold: f64) -> bool {
        // A misfit elsewhere can overstate the noise in these rows, which their differences show.
        let pairs = self.values.windows(2).zip(self.weights.windows(2));
        let jitter: f64 = pairs.map(|(z, w)| (z[1] - z[0]).norm_sqr() * w[0].min(w[1]) / 2.0).sum();
        let excess =
            self.energy(|value| value.norm_sqr()) - jitter.min(self.values.len() as f64 * noise);
        if excess < 0.5 * threshold {
            return false;
        }
        let [total, centre, spread] = self.moments();
        let (mut sum, mut weight, mut moment, mut best) = (Complex64::ZERO, 0.0, 0.0, 0.0f64);
        let [per_total, per_spread] = [total, spread].map(f64::recip);
        for (row, (value, own)) in self.values.iter().zip(&self.weights).enumerate() {
            // The step may fall anywhere inside this row.
            for part in [0.25, 0.5, 0.75, 1.0] {
                let (mean, tilt) =
                    (weight + own * part, moment + own * part * (row as f64 - centre));
                // The step's energy, less what the line holds of it.
                let free =
                    weight + own * part * part - mean * mean * per_total - tilt * tilt * per_spread;
                let square = (sum + value * own * part).norm_sqr();
                if free > 1e-6 * total && square > best * free {
                    best = square / free;
                }
            }
            (sum, weight) = (sum + value * own, weight + own);
            moment += own * (row as f64 - centre);
        }
        best > threshold && best > STEP_SHARE * excess
    }
}

/// Subtracts from `residual` the steps of the fit's echoes, and the drift and the phase noise of
/// its static `channel`. A step counts from `threshold` times the noise. With `known_phase_noise`
/// the phase is removed whether or not the frame shows any.
pub(super) fn remove(
    fit: &Fit,
    channel: &[Complex32],
    (threshold, known_phase_noise): (f64, bool),
    transform: &mut RangeDoppler,
    residual: &mut Residual<'_>,
) -> Removed {
    let (m, before, noise) = (fit.numerology.symbols(), residual.energy(), residual.noise(fit));
    let (mut removed, sent) = (Removed::default(), residual.sent);
    // Two rows are a line, and three a line and a step.
    if fit.weights.rows.iter().filter(|&&share| share > 0.0).count() < 6 {
        return removed;
    }
    let subtract = |range: Buffer, gains: Vec<Complex64>, residual: &mut Residual<'_>| {
        let echo = [Mover { range, gains, k: 0.0, power: 0.0 }];
        residual.subtract(&Channel::of(&echo, &fit.weights));
    };

    // An echo whose steps could not reach the threshold is not looked at.
    let static_energy = fit.energy_of(channel);
    if static_energy > threshold * noise {
        let mut rows = Rows::measure(fit, residual, channel, static_energy);
        let mut values = rows.values.clone();
        rows.detrend();
        // On noise each part's energy is half a chi-squared variable of m degrees.
        let (in_phase, quadrature) = (rows.energy(|z| z.re * z.re), rows.energy(|z| z.im * z.im));
        let chance = 4.0 * (m as f64).sqrt() * noise;
        // A mover at range zero has as much in phase as in quadrature, but for its product with
        // the noise.
        let excess = quadrature - in_phase;
        removed.phase_noise =
            known_phase_noise || excess > chance + 4.0 * (noise * in_phase).sqrt();
        if rows.has_step(noise, threshold * noise) {
            removed.steps += 1;
        } else {
            // The line goes, and with phase noise all that is in quadrature.
            let kept =
                |value: &Complex64| if removed.phase_noise { value.re.into() } else { *value };
            values.iter_mut().zip(&rows.values).for_each(|(whole, value)| *whole -= kept(value));
        }
        let energy: f64 =
            values.iter().zip(&rows.weights).map(|(z, weight)| z.norm_sqr() * weight).sum();
        // Phase noise shows at both signs of Doppler, and with less it stays within the noise there.
        let min_snr = if removed.phase_noise { 2.0 * NOISE_REACH } else { threshold };
        if energy > min_snr * noise {
            subtract(channel.into(), values, residual);
        }
        let within_symbols = excess / ROW_SHARE > MIN_PHASE_SHARE * before;
        if removed.phase_noise && within_symbols && fit.numerology.rows_are_symbols() {
            residual.keep_statics(fit, false);
            remove_fast_phase(fit, channel, sent, residual.grid_mut());
        }
    }
    let is_steady = static_energy > threshold * noise && removed.steps == 0;
    for point in
        fit.points.iter().filter(|point| point.power() * fit.weights.total > threshold * noise)
    {
        if is_steady && fit.explained_at_rest(point, channel) > SAME_SHARE * static_energy {
            continue;
        }
        if !may_have_step(fit, point, (threshold, noise), residual.map(transform)) {
            continue;
        }
        let mover = fit.mover(point);
        let mut rows = Rows::measure(fit, residual, &mover.range, fit.weights.total);
        let values = rows.values.clone();
        // The echo's own course is taken out.
        let scale = point.power().sqrt().recip();
        rows.values
            .iter_mut()
            .zip(&mover.gains)
            .for_each(|(own, gain)| *own *= gain.conj() * scale);
        rows.detrend();
        if rows.has_step(noise, threshold * noise) {
            subtract(mover.range, values, residual);
            removed.steps += 1;
        }
    }
    Removed { energy: before - residual.energy(), ..removed }
}

/// Whether the residual's map has room at the range of `point` for a step of `threshold` times the
/// `noise`. The search needs that map anyway, and a look at it saves a pass over the grid.
fn may_have_step(
    fit: &Fit,
    point: &Point,
    (threshold, noise): (f64, f64),
    (map, floor): (&Map, f64),
) -> bool {
    let (weights, rows) = (&fit.weights, fit.numerology.symbols() as f64);
    let cells = map.powers_within(point.position, [weights.resolution[0], rows]);
    let (count, sum) = cells.fold((0u32, 0.0), |(count, sum), own| (count + 1, sum + own));
    let (count, sum, floor) = (f64::from(count), f64::from(sum), floor.min(noise / weights.total));
    // So many cells share each independent one. The noise may hide three deviations of the step.
    let shared = weights.resolution[0] * weights.resolution[1];
    let least = count + MAINLOBE_SHARE * threshold * shared - 3.0 * (count * shared).sqrt();
    weights.is_sparse() || sum > least * floor
}

/// Removes phase noise within the symbols. A canceller on samples takes part of each strong mover
/// for phase noise; with the movers subtracted, this puts that right.
fn remove_fast_phase(
    fit: &Fit,
    channel: &[Complex32],
    sent: &[Complex32],
    residual: &mut [Complex32],
) {
    let (n, length) = (channel.len(), fit.numerology.frame_samples());
    let window = |row: usize| {
        let end = fit.numerology.symbol_start(row + 1);
        end - n..end
    };
    let (mut echo, mut samples) = (Buffer::zeros(length), Buffer::zeros(length));
    let (mut delay, mut row, mut delayed) = (Buffer::dirty(n), Buffer::dirty(n), Buffer::dirty(n));
    range_steering(&mut delay, fit.advance);
    vector::multiply(&mut delayed, channel, &delay);
    let mut inverse = RowFft::new(n, FftDirection::Inverse);
    // The prefixes stay empty, and so have no weight in the fit.
    for (index, (sent, residual)) in sent.chunks_exact(n).zip(residual.chunks_exact(n)).enumerate()
    {
        for (grid, gains, out) in [(sent, &delayed, &mut echo), (residual, &delay, &mut samples)] {
            vector::multiply(&mut row, grid, gains);
            inverse.copy(&row, &mut out[window(index)]);
        }
    }
    let energy = vector::energy(&samples);
    let Some(spacing) = phase_noise::best_spacing(&echo, &samples, energy) else { return };
    phase_noise::remove(spacing, &echo, &mut samples);
    let mut forward = RowFft::new(n, FftDirection::Forward);
    for (index, residual) in residual.chunks_exact_mut(n).enumerate() {
        forward.copy(&samples[window(index)], &mut row);
        vector::scaled_conj_multiply(residual, 1.0 / n as f32, &delay, &row);
    }
}

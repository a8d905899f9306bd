//! The joint least-squares fit of point scatterers to a frame, off the grid.
//!
//! The model of receive channel c is y = x·Σ αₚ꜀·steering(qₚ, kₚ) + noise. The channels share each
//! point's position. In white noise this is the maximum-likelihood estimate, and Gauss-Newton steps
//! reach it from within half a cell. A step costs 3·D products per point and channel, for D grid elements.

mod absorbed;
mod normal;
mod passes;
mod point;
#[cfg(test)]
mod tests;
mod weights;

use std::cell::RefCell;
use std::f64::consts::PI;
use std::ops::Range;

use absorbed::Absorbed;
use normal::{Normal, Step};
use passes::{Factors, KnownFactors};
pub use point::Point;
pub(crate) use point::{MIN_SEEN_SHARE, Mover, NOISE_REACH, is_at_rest, range_factors, value_at};
pub(crate) use weights::{DENSE_SHARE, Weights};

use super::{GridHistory, Position};
use crate::dsp::{Buffer, narrow, range_steering, vector};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// A bound on the time. Near the solution each step squares the error, so a few are enough.
const MAX_STEPS: usize = 10;
/// The longest step, in resolution cells. At 0.41 a main lobe's power has its inflection, and the
/// linearisation fails.
const MAX_STEP_CELLS: f64 = 0.4;
/// Points closer than this many resolution cells are merged. The derivative of either then explains
/// the other to −30 dB, and their fit is nearly singular.
const MIN_SEPARATION: f64 = 0.15;
/// A point below this many Doppler resolution cells is slow. Beyond its first sidelobe, the fit
/// separates it from a static point without a pinned partner.
const SLOW_CELLS: f64 = 1.5;
/// Single-precision rounding errors stay below this fraction of the echo's energy, in any cell.
pub(crate) const ROUNDING: f64 = 1e-14;

/// The trust region of the steps. It is halved when a step has made the fit worse, as on a spread target.
struct Trust {
    /// The longest step, in resolution cells.
    cells: f64,
    /// The energy of the residual before the last step.
    energy: f64,
}

/// The fit of one frame. [`begin`](Self::begin) discards the fit of the previous frame.
pub(crate) struct Fit {
    pub(crate) numerology: Numerology,
    pub(crate) weights: Weights,
    pub(crate) points: Vec<Point>,
    /// The residual's power per element at the last step.
    pub(crate) noise: f64,
    /// One for each receive channel.
    absorbed: Vec<Option<Absorbed>>,
    factors: RefCell<Option<KnownFactors>>,
}

impl Fit {
    pub(crate) fn new(numerology: Numerology) -> Self {
        let (weights, factors) = (Weights::new(&numerology), RefCell::default());
        Self { numerology, weights, points: Vec::new(), noise: 0.0, absorbed: Vec::new(), factors }
    }

    /// Starts a fit with no points for `channels` receive channels. Returns whether anything was sent.
    pub(crate) fn begin(
        &mut self,
        sent: &[Complex32],
        channels: usize,
        history: GridHistory<'_>,
    ) -> bool {
        assert_eq!(sent.len(), self.numerology.elements(), "not one grid");
        self.weights.measure(sent);
        self.points.clear();
        self.factors.take();
        self.weights.is_uneven = history.is_weighed;
        let absorbed = |channel: usize| {
            let (profile, frames) =
                ((*history.profiles.get(channel)?)?, history.frames.unwrap_or(1));
            Absorbed::of(profile, &self.numerology, &self.weights, frames)
        };
        self.absorbed = (0..channels).map(absorbed).collect();
        self.weights.total.is_normal()
    }

    /// Adds a point with no amplitude yet. `tag` is the caller's own label.
    pub(crate) fn add(&mut self, place: Position, tag: usize) {
        let k = if self.weights.sees_doppler() { place.k } else { 0.0 };
        let amplitudes = vec![Complex64::ZERO; self.absorbed.len()];
        self.points.push(Point { tag, ..Point::new(Position::new(place.q, k), amplitudes) });
    }

    /// Adds a partner, pinned to zero Doppler, at the range of each slow point whose part in the
    /// static profile may exceed the noise. The echo contains that part with the opposite sign.
    /// `grids` is the number of grids that the profile averages. Returns whether points were added.
    pub(crate) fn pin_beside_slow_points(&mut self, grids: f64) -> bool {
        let (mut is_changed, cell) = (false, self.weights.resolution()[1]);
        let is_slow = |own: &Point| own.position.k.abs() < SLOW_CELLS * cell;
        while let Some(mut point) = (self.points.iter())
            .filter(|own| is_slow(own) && !self.has_partner(own.position.q))
            .filter(|own| {
                let share = (PI * own.position.k * grids).powi(-2).min(1.0);
                self.weights.sees_doppler()
                    && self.energy_of(own) * share > NOISE_REACH * self.noise
            })
            .max_by(|a, b| a.power().total_cmp(&b.power()))
            .cloned()
        {
            // Without its static part, a slow point looks like two. A real second point will be found again.
            let (Position { q, k }, reach) = (point.position, self.weights.resolution()[0] / 2.0);
            self.points.retain(|own| !is_slow(own) || (own.position.q - q).abs() > reach);
            point.position.k = k.abs().max(2.0 * MIN_SEPARATION * cell).copysign(k);
            let partner =
                Point { position: Position::new(q, 0.0), is_pinned: true, ..point.clone() };
            self.points.extend([point, partner]);
            is_changed = true;
        }
        is_changed
    }

    /// Whether a point is pinned to zero Doppler within half a resolution cell of range `q`.
    fn has_partner(&self, q: f64) -> bool {
        let place = Position::new(q, 0.0);
        self.points.iter().any(|own| own.is_pinned && self.distance(own.position, place) < 0.5)
    }

    /// The distance between two positions, in resolution cells.
    pub(crate) fn distance(&self, a: Position, b: Position) -> f64 {
        let (offset, [range, doppler]) =
            (a.offset_from(b, &self.numerology), self.weights.resolution());
        ((offset.q / range).powi(2) + (offset.k / doppler).powi(2)).sqrt()
    }

    /// The energy of `point` in the echoes, summed over all channels.
    pub(crate) fn energy_of(&self, point: &Point) -> f64 {
        point.power() * point.seen_share * self.weights.total * point.amplitudes.len() as f64
    }

    /// Fits only the amplitudes, at a third of a step's cost. `residuals` are the channels' echoes
    /// with the points subtracted at their current amplitudes.
    pub(crate) fn fit_amplitudes(&mut self, sent: &[Complex32], residuals: &[&[Complex32]]) {
        self.merge();
        if let Some(step) = self.normal_equations(sent, residuals, false).0.solve(|_| 0.0) {
            self.take(&step);
        }
    }

    /// Fits the points, which must have amplitudes. Points that coincide are merged, and points
    /// whose energy is below `min_snr` times the noise are dropped.
    pub(crate) fn converge(&mut self, sent: &[Complex32], echoes: &[&[Complex32]], min_snr: f64) {
        let mut trust = Trust { cells: MAX_STEP_CELLS, energy: f64::INFINITY };
        for step in 0..MAX_STEPS {
            // The last step fits only the amplitudes, which cannot overshoot.
            if step + 1 == MAX_STEPS {
                trust.cells = 0.0;
            }
            let count = self.points.len();
            let is_settled = self.points.is_empty() || self.step(sent, echoes, &mut trust);
            let is_settled = is_settled & !self.merge();
            // In the first steps, the noise estimate still includes the misfit.
            if is_settled || step >= 2 {
                let points = std::mem::take(&mut self.points).into_iter();
                let least = min_snr * self.noise;
                self.points =
                    points.filter(|own| own.is_pinned || self.energy_of(own) >= least).collect();
            }
            if is_settled {
                break;
            }
            if self.points.len() < count {
                trust.energy = f64::INFINITY;
            }
        }
    }

    /// Some `rows` of one channel's echo, with the points subtracted.
    pub(crate) fn residual(
        &self,
        channel: usize,
        grids: [&[Complex32]; 2],
        rows: Range<usize>,
    ) -> Buffer {
        Factors::of(self, false).subtract(channel, grids, rows)
    }

    /// Each point's entry of `amplitudes` times its Doppler factor, ordered by row and then by point.
    pub(crate) fn row_gains(&self, amplitudes: impl Iterator<Item = Complex64>) -> Buffer {
        Factors::of(self, false).row_gains(amplitudes)
    }

    /// Each point's echo in one channel.
    pub(crate) fn movers(&self, channel: usize) -> Vec<Mover> {
        let scale = self.weights.total / self.weights.used_elements;
        let mover = |&Point { position, ref amplitudes, .. }: &Point| {
            let amplitude = amplitudes[channel];
            Mover { position, amplitude, power: amplitude.norm_sqr() * scale }
        };
        self.points.iter().map(mover).collect()
    }

    /// One pass over each channel, with or without the derivatives. Also returns the energy of the error.
    fn normal_equations(
        &self,
        sent: &[Complex32],
        echoes: &[&[Complex32]],
        slopes: bool,
    ) -> (Normal<'_>, f64) {
        let factors = Factors::of(self, slopes);
        let each = (0..).zip(echoes).map(|(channel, echo)| factors.project(channel, sent, echo));
        let (gradients, energies): (Vec<_>, Vec<f64>) = each.unzip();
        (Normal::new(&factors, sent, &gradients), energies.iter().sum())
    }

    /// One Gauss-Newton step. Returns whether a further step would change little.
    fn step(&mut self, sent: &[Complex32], echoes: &[&[Complex32]], trust: &mut Trust) -> bool {
        let (normal, energy) = self.normal_equations(sent, echoes, true);
        let elements = self.weights.used_elements * echoes.len() as f64;
        let rounding = ROUNDING * self.points.iter().map(|own| self.energy_of(own)).sum::<f64>();
        let noise = (energy / elements).max(rounding);
        if energy > std::mem::replace(&mut trust.energy, energy) + NOISE_REACH * noise {
            trust.cells /= 2.0;
        }
        let step = normal.solve(|own| if own > NOISE_REACH * noise { trust.cells } else { 0.0 });
        self.noise = noise;
        let Some(step) = step else { return true };
        self.take(&step);
        // The noise was measured before the step.
        self.noise = ((energy - step.energy).max(0.5 * energy) / elements).max(rounding);
        step.energy * self.weights.gram_error() < self.noise && self.is_linear(&step)
    }

    fn take(&mut self, step: &Step) {
        let centroids = self.weights.axes.each_ref().map(|axis| axis.centroid);
        let [range, doppler] = self.weights.resolution();
        for (i, point) in self.points.iter_mut().enumerate() {
            let [q, k] = step.moves[i];
            // From δ resolution cells away, a point's amplitude seems lower by (πδ)²/6.
            let gain = 1.0 + (PI * (q / range).hypot(k / doppler)).powi(2) / 6.0;
            // The step rotates the response about the centroid of the sent energy.
            let turn = Complex64::from_polar(gain, q * centroids[0] + k * centroids[1]);
            let amplitudes = point.amplitudes.iter_mut().zip(&step.amplitudes);
            amplitudes.for_each(|(own, channel)| *own = (*own + channel[i]) * turn);
            point.position = Position::new(point.position.q + q, point.position.k + k);
            point.seen_share = step.seen_shares[i];
            // Near the direct path only the product of range and amplitude is observable, so steps cannot
            // cross that path. No echo arrives before it, so a point there restarts just after it.
            let (q, behind) = (point.position.q, MAX_STEP_CELLS * range);
            if point.seen_share < 0.5 && (-behind..0.0).contains(&q) && !point.is_pinned {
                point.amplitudes.iter_mut().for_each(|own| *own *= q / behind);
                point.position.q = behind;
            }
        }
    }

    /// Whether the second-order error of each point's move is below the noise. A move of δ
    /// resolution cells leaves (πδ)⁴/20 of the point's energy.
    fn is_linear(&self, step: &Step) -> bool {
        self.points.iter().zip(&step.moves).all(|(point, &[q, k])| {
            let turn = PI * self.distance(Position::new(q, k), Position::default());
            // Two points in one resolution cell are ill-conditioned, which magnifies that error by
            // the inverse sixth power of their distance.
            let others = self.points.iter().filter(|other| !std::ptr::eq(*other, point));
            let nearest = others.map(|other| self.nearness(other, point)).fold(1.0, f64::min);
            self.energy_of(point) * turn.powi(4) / 20.0 <= 0.25 * self.noise * nearest.powi(6)
        })
    }

    /// The distance between two points in resolution cells, or 1 if their Doppler shifts alone
    /// differ by that much. This is true of most pairs, and is quicker to test.
    fn nearness(&self, a: &Point, b: &Point) -> f64 {
        let (apart, cell) = ((a.position.k - b.position.k).abs(), self.weights.resolution()[1]);
        let is_apart = (cell..self.numerology.symbols() as f64 - cell).contains(&apart);
        if is_apart { 1.0 } else { self.distance(a.position, b.position) }
    }

    /// Merges points that are closer than `MIN_SEPARATION`. Returns whether any were merged.
    fn merge(&mut self) -> bool {
        let count = self.points.len();
        for later in (1..count).rev() {
            let meets = |own: &Point| self.nearness(own, &self.points[later]) < MIN_SEPARATION;
            if let Some(earlier) = self.points[..later].iter().position(meets) {
                let gone = self.points.remove(later);
                let amplitudes = self.points[earlier].amplitudes.iter_mut().zip(gone.amplitudes);
                amplitudes.for_each(|(own, other)| *own += other);
            }
        }
        self.points.len() < count
    }
}

/// Adds the echo of `points` in one receive channel to `echo`.
pub(crate) fn add_points(
    points: &[Point],
    channel: usize,
    grid: &Numerology,
    sent: &[Complex32],
    echo: &mut [Complex32],
) {
    let n = grid.subcarriers();
    let [mut range, mut course] = [n, grid.symbols()].map(Buffer::dirty);
    for point in points {
        range_steering(&mut range, point.position.q);
        point::write_course(&mut course, grid, point.position.k);
        for ((echo, sent), factor) in echo.chunks_mut(n).zip(sent.chunks(n)).zip(&*course) {
            vector::add_scaled_product(
                echo,
                factor * narrow(point.amplitudes[channel]),
                sent,
                &range,
            );
        }
    }
}

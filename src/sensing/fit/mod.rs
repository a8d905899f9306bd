//! The joint least-squares fit of point scatterers to a frame, off the grid.
//!
//! The model is y = x·(Σ αₚ·steering(qₚ, kₚ) + s) + noise. The remainder s is one unknown per
//! subcarrier, for static clutter that points do not describe. It is a random effect: the cost is the error
//! that changes from row to row plus ρ times the static error, where ρ is the noise over the static
//! error around each point's range. So where points explain the scene, ρ = 1 and this is the maximum-likelihood estimate, and
//! where they do not, the static clutter cannot bias the movers.
//!
//! Cost of a Gauss-Newton step: one pass of 3D products for each mover. Static points share one.

mod atom;
mod model;
mod normal;
mod point;
mod ranges;
mod rows;
mod sparse;
mod step;
mod weights;

use std::sync::{Arc, Mutex, PoisonError};

use atom::{Atom, Atoms};
pub(crate) use model::Channel;
pub(crate) use point::{Mover, NOISE_REACH, Point, is_at_rest, is_mostly_static};
pub(crate) use rows::match_residual;
use rustfft::FftDirection;
use step::Progress;
pub(crate) use weights::Weights;

use super::Position;
use crate::dsp::{Buffer, RowFft, narrow, vector, widen};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// Enough elements to tell an interference at the noise from none, by eleven deviations.
const PROBED_ELEMENTS: usize = 512;
const MAX_STEPS: usize = 10;
/// Points closer than this many resolution cells are one. The derivative of either then explains the
/// other to −30 dB, and their fit is nearly singular.
const MIN_SEPARATION: f64 = 0.15;
/// A static part that counts less is lost in the rounding of single-precision sums.
const MIN_TRUST: f64 = 1e-7;
/// Rounding errors in single precision stay under this share of the echo's energy, in any cell.
const ROUNDING: f64 = 1e-14;

/// The fit of one frame. [`begin`](Self::begin) forgets the one before.
pub(crate) struct Fit {
    pub(crate) numerology: Numerology,
    /// The samples by which the FFT window starts before range zero.
    pub(crate) advance: f64,
    pub(crate) weights: Weights,
    pub(crate) points: Vec<Point>,
    /// The static channel that the points leave: s. It stays zero in a frame of one symbol.
    pub(crate) statics: Buffer,
    /// The power per element of what the model leaves.
    pub(crate) noise: f64,
    /// The noise that rounding alone would cause.
    pub(crate) min_noise: f64,
    /// The radio's gain on each subcarrier, at unit mean power, if it is known.
    pub(crate) passband: Option<Arc<Buffer>>,
    /// The weights of the static error, once points no longer explain it. Tapered across the band,
    /// one path's remainder does not pull on the others through its sidelobes.
    taper: Option<Buffer>,
    /// The points have amplitudes, but no step has yet shown the noise that they leave.
    is_seeded: bool,
    range_fft: RowFft,
    /// The atoms that were last made for this frame, the newest last. Each is used several times.
    recent: Mutex<Vec<Arc<Atom>>>,
}

impl Fit {
    pub(crate) fn new(numerology: Numerology) -> Self {
        let (weights, statics) =
            (Weights::new(&numerology), Buffer::zeros(numerology.subcarriers()));
        let range_fft = RowFft::new(numerology.subcarriers(), FftDirection::Inverse);
        Self {
            numerology,
            advance: 0.0,
            weights,
            points: Vec::new(),
            statics,
            noise: 0.0,
            min_noise: 0.0,
            passband: None,
            taper: None,
            is_seeded: false,
            range_fft,
            recent: Mutex::default(),
        }
    }

    /// Starts on a frame, with no points. Returns whether it holds anything to fit.
    pub(crate) fn begin(&mut self, sent: &[Complex32], echo: &[Complex32]) -> bool {
        assert_eq!(sent.len(), self.numerology.elements(), "not one grid");
        self.recent.get_mut().unwrap_or_else(PoisonError::into_inner).clear();
        self.weights.measure(sent);
        self.begin_again(echo)
    }

    /// As [`begin`](Self::begin), for another echo of the same sent grid.
    pub(crate) fn begin_again(&mut self, echo: &[Complex32]) -> bool {
        assert_eq!(echo.len(), self.numerology.elements(), "not one grid");
        self.points.clear();
        self.statics.fill(Complex32::ZERO);
        (self.taper, self.is_seeded) = (None, false);
        self.min_noise = ROUNDING * vector::energy(echo);
        self.noise = self.min_noise;
        (self.weights.total * self.min_noise).is_normal()
    }

    /// Sets the gains that movers are fitted through.
    pub(crate) fn set_passband(&mut self, passband: Option<Arc<Buffer>>) {
        if passband.is_some() || self.passband.is_some() {
            self.recent.get_mut().unwrap_or_else(PoisonError::into_inner).clear();
        }
        self.passband = passband;
    }

    /// The energy of a static channel's echo.
    pub(crate) fn energy_of(&self, channel: &[Complex32]) -> f64 {
        self.overlap(channel, channel).re
    }

    /// The inner product of the echoes of two static channels.
    pub(crate) fn overlap(&self, a: &[Complex32], b: &[Complex32]) -> Complex64 {
        let mut weighted = Buffer::dirty(b.len());
        vector::multiply(&mut weighted, b, &self.weights.columns);
        widen(vector::dot(a, &weighted))
    }

    /// ρ, for a static error of this energy.
    fn trust(&self, static_energy: f64) -> f64 {
        let columns = self.weights.used_columns;
        let expected = self.noise * (columns + 4.0 * columns.sqrt());
        if self.weights.sees_doppler() && static_energy > expected {
            (expected / static_energy).max(MIN_TRUST)
        } else {
            1.0
        }
    }

    /// Whether the points explain so little of the static channel that its error is tapered.
    pub(crate) fn is_among_clutter(&self) -> bool {
        self.taper.is_some()
    }

    /// Whether the static remainder has no more energy than noise would give it.
    pub(crate) fn is_remainder_noise(&self) -> bool {
        self.trust(self.energy_of(&self.statics)) >= 1.0
    }

    /// The distance between two places, in resolution cells.
    pub(crate) fn distance(&self, a: Position, b: Position) -> f64 {
        let (offset, [range, doppler]) =
            (a.offset_from(b, &self.numerology), self.weights.resolution);
        ((offset.q / range).powi(2) + (offset.k / doppler).powi(2)).sqrt()
    }

    /// Whether two places are under `cells` resolution cells apart. Most pairs fail in Doppler
    /// alone, which is quicker to see.
    pub(crate) fn is_within(&self, a: Position, b: Position, cells: f64) -> bool {
        let (apart, reach) = ((a.k - b.k).abs(), cells * self.weights.resolution[1]);
        !(reach..self.weights.rows.len() as f64 - reach).contains(&apart)
            && self.distance(a, b) < cells
    }

    /// Fits the points. Those that meet are merged, and those under `min_snr` are dropped.
    pub(crate) fn converge(&mut self, sent: &[Complex32], echo: &[Complex32], min_snr: f64) {
        self.merge();
        for step in 0..MAX_STEPS {
            let progress = self.step(sent, echo);
            let settled = (progress == Progress::Settled) & !self.merge();
            if settled || (step >= 2 && progress != Progress::Rough) {
                let (least, count) = (min_snr * self.noise / self.weights.total, self.points.len());
                self.release(|point| point.power() < least);
                // Of two points that explain each other, one is needed.
                let distinct = |point: &&Point| point.power() * point.distinct_share;
                let spare = self
                    .points
                    .iter()
                    .filter(|point| distinct(point) < least && count == self.points.len());
                if let Some(spare) = spare.min_by(|a, b| a.power().total_cmp(&b.power())).copied() {
                    self.release(|point| *point == spare);
                }
                if settled && count == self.points.len() {
                    break;
                }
            }
        }
    }

    /// Drops the `chosen` points. Their static part goes back to the remainder.
    pub(crate) fn release(&mut self, mut chosen: impl FnMut(&Point) -> bool) {
        let released: Vec<Point> = self.points.extract_if(.., |point| chosen(point)).collect();
        for point in released {
            self.move_static_part(&point, &self.atom(&point), 1.0);
        }
    }

    /// The channel of the points, and `with_remainder` the whole model.
    pub(crate) fn channel(&self, with_remainder: bool) -> Channel {
        let none = Buffer::zeros(self.statics.len());
        let statics = if with_remainder { &self.statics } else { &none };
        Channel::new(statics, &self.points, &self.atoms(&self.points), &self.weights)
    }

    /// Writes `residual` plus the echo of `points` and `statics`, which an earlier fit of this frame
    /// subtracted.
    pub(crate) fn restore(
        &self,
        points: &[Point],
        statics: &[Complex32],
        sent: &[Complex32],
        residual: &[Complex32],
        echo: &mut [Complex32],
    ) {
        let points: Vec<Point> =
            points.iter().map(|point| Point { amplitude: -point.amplitude, ..*point }).collect();
        let atoms = self.atoms(&points);
        let statics: Vec<Complex32> = statics.iter().map(|value| -value).collect();
        let channel = Channel::new(&statics, &points, &atoms, &self.weights);
        channel.subtract(sent, Some(residual), echo, &mut []);
    }

    /// Moves what is static in `residual` to the remainder.
    pub(crate) fn absorb(&mut self, sent: &[Complex32], residual: &mut [Complex32]) {
        let mut channel = Buffer::zeros(self.statics.len());
        self.remove_static(sent, residual, &mut channel);
        vector::add_scaled(&mut self.statics, Complex32::ONE, &channel);
    }

    /// Takes out of the remainder what is in quadrature with `reference`, and returns its energy.
    pub(crate) fn remove_static_phase(&mut self, reference: &[Complex32]) -> f64 {
        let energy = self.energy_of(reference);
        let phase = self.overlap(reference, &self.statics).im / energy.max(1e-60);
        vector::add_scaled(&mut self.statics, Complex32::new(0.0, -phase as f32), reference);
        phase * phase * energy
    }

    /// Subtracts from `grid` the echo of the static `channel` that fits it best.
    pub(crate) fn remove_static(
        &self,
        sent: &[Complex32],
        grid: &mut [Complex32],
        channel: &mut [Complex32],
    ) {
        let n = channel.len();
        channel.fill(Complex32::ZERO);
        if self.weights.sees_doppler() {
            sent.chunks_exact(n)
                .zip(grid.chunks_exact(n))
                .for_each(|(x, row)| vector::add_conj_product(channel, x, row));
            vector::multiply_in_place(channel, &self.weights.inverse_columns);
            sent.chunks_exact(n)
                .zip(grid.chunks_exact_mut(n))
                .for_each(|(x, row)| vector::subtract_product(row, x, channel));
        }
    }

    /// The channel of the remainder and of every point that hardly moves.
    pub(crate) fn static_channel(&self) -> Buffer {
        let mut channel = self.statics.clone();
        for point in self.points.iter().filter(|point| is_mostly_static(point.position.k)) {
            let atom = self.atom(point);
            vector::add_scaled(&mut channel, narrow(point.amplitude * atom.means[0]), atom.range());
        }
        channel
    }

    /// The energy of a static `channel` that lies along the response of `point`, if that is at rest.
    pub(crate) fn explained_at_rest(&self, point: &Point, channel: &[Complex32]) -> f64 {
        let atom = self.atom(point);
        if atom.is_slow {
            self.overlap(atom.range(), channel).norm_sqr() / self.weights.total
        } else {
            0.0
        }
    }

    pub(crate) fn mover(&self, point: &Point) -> Mover {
        self.mover_of(point, Atom::range)
    }

    /// As [`mover`](Self::mover), without the passband.
    pub(crate) fn plain_mover(&self, point: &Point) -> Mover {
        self.mover_of(point, |atom| &atom.steering)
    }

    fn mover_of(&self, point: &Point, range: fn(&Atom) -> &[Complex32]) -> Mover {
        // With no noise to hide an error, a slow point is not expanded to first order.
        let atom = self.atom_under(point, 0.0);
        Mover {
            range: range(&atom).into(),
            gains: atom.factors().map(|factor| point.amplitude * factor).collect(),
            k: point.position.wrapped(&self.numerology).k,
            power: point.power() * self.weights.total / self.weights.used_elements,
        }
    }

    /// The noise per element in a residual whose static part is removed, from the energy of its
    /// used elements.
    pub(crate) fn noise_of(&self, energy: f64) -> f64 {
        let columns = if self.weights.sees_doppler() { self.weights.used_columns } else { 0.0 };
        (energy / (self.weights.used_elements - columns)).max(self.min_noise)
    }

    /// A few rows on which a costly correction is tried first. They start in the middle, because
    /// a frame's first symbol is often a sparse preamble.
    pub(crate) fn probed_rows(&self) -> impl Iterator<Item = usize> {
        let rows = self.numerology.symbols();
        let count = PROBED_ELEMENTS.div_ceil(self.weights.used_columns as usize);
        (rows / 2..rows).chain(0..rows / 2).filter(|&row| self.weights.rows[row] > 0.0).take(count)
    }

    /// How far the taper has moved the strongest static point from the peak of its plain
    /// correlation, which is range zero. A filter's group delay differs across the band.
    pub(crate) fn taper_bias(&self) -> f64 {
        let statics = self.points.iter().filter(|point| is_mostly_static(point.position.k));
        let strongest = statics.max_by(|a, b| a.power().total_cmp(&b.power()));
        let Some(point) = strongest.filter(|_| self.taper.is_some()) else { return 0.0 };
        let (atom, channel) = (self.atom(point), self.static_channel());
        let (mut tilted, mut weighted) =
            (Buffer::dirty(channel.len()), Buffer::dirty(channel.len()));
        vector::multiply(&mut tilted, atom.range(), &self.weights.tilt);
        vector::multiply(&mut weighted, &channel, &self.weights.columns);
        let slope = widen(vector::dot(&tilted, &weighted)) / point.amplitude;
        (-slope.re / self.energy_of(&tilted)).clamp(-0.5, 0.5)
    }

    fn atom(&self, point: &Point) -> Arc<Atom> {
        self.atom_under(point, self.noise)
    }

    /// The atom of `point`, whose error stays well under `noise`.
    fn atom_under(&self, point: &Point, noise: f64) -> Arc<Atom> {
        let key = (point.position, Atom::is_slow(point, &self.weights, noise));
        let recent = &mut *self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = recent.iter().rfind(|atom| (atom.position, atom.is_slow) == key) {
            return Arc::clone(known);
        }
        if recent.len() > 3 * self.points.len() {
            recent.remove(0);
        }
        let atom = Arc::new(Atom::new(key.0, key.1, &self.weights, self.passband.as_deref()));
        recent.push(Arc::clone(&atom));
        atom
    }

    fn atoms(&self, points: &[Point]) -> Atoms {
        Atoms::new(points.iter().map(|point| self.atom(point)).collect())
    }

    fn move_static_part(&mut self, point: &Point, atom: &Atom, sign: f64) {
        if self.weights.sees_doppler() {
            vector::add_scaled(
                &mut self.statics,
                narrow(point.amplitude * atom.means[0] * sign),
                atom.range(),
            );
        }
    }

    /// Of two points that met, drops the weaker. Returns whether any did.
    fn merge(&mut self) -> bool {
        let points = &self.points;
        let outranks = |(i, a): (usize, &Point), (j, b): (usize, &Point)| {
            // Among clutter, two static points in one resolution cell only cancel each other.
            let are_clutter = self.taper.is_some() && a.position.k == 0.0 && b.position.k == 0.0;
            (a.power(), j) > (b.power(), i)
                && self.is_within(
                    a.position,
                    b.position,
                    if are_clutter { 1.0 } else { MIN_SEPARATION },
                )
        };
        let beaten: Vec<bool> = points
            .iter()
            .enumerate()
            .map(|own| points.iter().enumerate().any(|other| outranks(other, own)))
            .collect();
        let mut flags = beaten.iter();
        self.release(|_| flags.next() == Some(&true));
        beaten.contains(&true)
    }
}

//! The shape that a radio's filters, or a target's own length, give to a strong mover's echo.
//!
//! It is a smooth function of frequency, so it is fitted by Legendre polynomials across the band.
//! Order 0 is the point's own amplitude, and the imaginary part of order 1 is its range.

use std::ops::Range;
use std::sync::OnceLock;

use super::passband::{Passband, Shape, share_of};
use super::residual::Residual;
use super::sidelobes::MAX_RIPPLE;
use crate::dsp::matrix::{self, Base, Matrix};
use crate::dsp::{Buffer, legendre, narrow, vector};
use crate::order::sort_falling;
use crate::sensing::fit::{Channel, Fit, Mover, NOISE_REACH, Point, Weights, is_mostly_static};
use crate::sensing::{Map, RangeDoppler};
use crate::{Complex32, Complex64};

/// Polynomials up to order l span the delays within l/π resolution cells: 2.5 for this one.
pub(super) const MAX_ORDER: usize = 8;
pub(super) const REACH_CELLS: f64 = MAX_ORDER as f64 / std::f64::consts::PI;
/// Two pairs of echoes, each as strong as a radio's filter makes them at most.
pub(super) const MAX_SHARE: f64 = 4.0 * MAX_RIPPLE;

/// Finds each mover's ripple. It keeps its polynomials while the band stays the same.
#[derive(Default)]
pub(super) struct Ripple {
    band: Range<usize>,
    /// One row across the band for each order.
    polynomials: Vec<Complex32>,
    /// Each of them times this frame's weights, with its energy, once a mover has needed them.
    weighted: OnceLock<Vec<(Buffer, f64)>>,
}

impl Ripple {
    /// Subtracts from `residual` the ripples that stand out from the noise, and returns them.
    /// The moving `points` come strongest first. The `passband` that they were fitted through is
    /// corrected for later frames.
    pub(super) fn remove(
        &mut self,
        fit: &Fit,
        points: &[Point],
        passband: &mut Option<Passband>,
        transform: &mut RangeDoppler,
        residual: &mut Residual<'_>,
    ) -> Vec<Mover> {
        let weights = &fit.weights;
        self.plan(&weights.band);
        let (threshold, map) = (self.threshold(fit), residual.map(transform));
        let (rough, smooth): (Vec<&Point>, Vec<&Point>) = (points.iter())
            .filter(|point| self.orders() > 0 && max_energy(point, weights) > threshold)
            .partition(|point| may_have_ripple(point, weights, map));
        if rough.is_empty() {
            return Vec::new();
        }
        let (ripples, mut shapes) = self.measure(fit, &rough, residual.filtered());
        if ripples.is_empty() {
            return ripples;
        }
        let moving: Vec<Mover> = ripples.iter().map(|own| moving_part(own, weights)).collect();
        residual.subtract(&Channel::of(&moving, weights));

        let smooth = smooth.iter().filter(|point| !is_mostly_static(point.position.k));
        shapes.extend(smooth.map(|point| (point.power() * weights.total, Shape::default())));
        sort_falling(&mut shapes, |own| own.0);
        let basis = (&*self.polynomials, weights);
        if let Some(new) = Passband::corrected(passband.as_ref(), &shapes, threshold, basis) {
            *passband = Some(new);
        }
        ripples
    }

    /// Starts on a frame with this `band`.
    fn plan(&mut self, band: &Range<usize>) {
        if *band != self.band {
            self.band = band.clone();
            self.polynomials = (1..=self.orders())
                .flat_map(|order| legendre(order, band.len()).to_vec())
                .collect();
        }
        self.weighted.take();
    }

    /// In a narrow band so many orders would fit anything.
    fn orders(&self) -> usize {
        MAX_ORDER.min(self.band.len() / 8)
    }

    /// The least energy of a ripple. That of noise is a sum of one exponential for each order.
    fn threshold(&self, fit: &Fit) -> f64 {
        let orders = self.orders() as f64;
        (orders + 4.0 * orders.sqrt()) * fit.noise
    }

    /// The ripples of `points` in the matched filter's output. Also returns the shapes that say
    /// something of the passband, each with the energy of its echo.
    fn measure(
        &self,
        fit: &Fit,
        points: &[&Point],
        filtered: &[Complex32],
    ) -> (Vec<Mover>, Vec<(f64, Shape)>) {
        let (weights, n, m) =
            (&fit.weights, fit.numerology.subcarriers(), fit.numerology.symbols());
        let (band, span, threshold) = (self.band.clone(), weights.span(), self.threshold(fit));
        let movers: Vec<Mover> = points.iter().map(|point| fit.plain_mover(point)).collect();
        let [conjugates, mut beams] = doppler_beams(&movers, weights, filtered);

        let (mut ripples, mut shapes, mut beam) =
            (Vec::new(), Vec::new(), Buffer::dirty(band.len()));
        // For each ripple so far: its weighted course over the rows, and its echo across the band.
        let [mut courses, mut taken, mut overlaps] =
            [m, span.len(), 1].map(|length| Buffer::dirty(movers.len() * length));
        let each = conjugates.chunks_exact(m).zip(beams.chunks_exact_mut(span.len()));
        for ((mut mover, point), (conjugates, own)) in movers.into_iter().zip(points).zip(each) {
            // A mover is fitted to what the ripples of the stronger ones leave.
            let overlaps = &mut overlaps[..ripples.len()];
            matrix::dots(overlaps, conjugates, Matrix { values: &courses, pitch: m });
            overlaps.iter_mut().for_each(|overlap| *overlap = -overlap.conj());
            let earlier = Matrix { values: &taken, pitch: span.len() };
            matrix::multiply(own, span.len(), Base::Own, overlaps, earlier);

            let course = &mut courses[ripples.len() * m..][..m];
            let rows = course.iter_mut().zip(conjugates).zip(&weights.rows);
            rows.for_each(|((out, gain), &share)| *out = gain * share as f32);
            let power = f64::from(vector::dot(course, conjugates).re);
            let own = &own[band.start - span.start..][..band.len()];
            vector::conj_multiply(&mut beam, &mover.range[band.clone()], own);
            let (shape, explained) = self.fit(&mut beam, weights, power, threshold);
            if explained >= max_energy(point, weights) {
                continue;
            }
            if !is_mostly_static(mover.k) {
                shapes.push((power * weights.total, shape));
            }
            if explained < threshold {
                continue;
            }
            let mut gains = Buffer::zeros(n);
            matrix::combine(&mut gains[band.clone()], &shape[..self.orders()], &self.polynomials);
            vector::multiply_in_place(&mut mover.range, &gains);
            let taken = &mut taken[ripples.len() * span.len()..][..span.len()];
            vector::multiply(taken, &mover.range[span.clone()], &weights.columns[span.clone()]);
            ripples.push(Mover { power: explained / weights.used_elements, ..mover });
        }
        (ripples, shapes)
    }

    /// The shape that best explains the `beam` of a mover of this `power`, and the energy that it
    /// explains. Well under `threshold` both are rough.
    fn fit(
        &self,
        beam: &mut [Complex32],
        weights: &Weights,
        power: f64,
        threshold: f64,
    ) -> (Shape, f64) {
        let (band, mut shape) = (self.band.clone(), Shape::default());
        let values = &mut shape[..self.orders()];
        matrix::dots(values, beam, Matrix { values: &self.polynomials, pitch: band.len() });
        // Most movers have none. An even band shows that at once, since its orders are orthogonal.
        let whole = power * weights.total;
        (1..).zip(values).for_each(|(l, own)| *own *= (f64::from(2 * l + 1) / whole) as f32);
        let even = share_of(&shape) * whole;
        if !weights.is_sparse() && even < 0.8 * threshold {
            return (shape, even);
        }
        let mut explained = 0.0;
        let polynomials = || self.polynomials.chunks_exact(band.len());
        let weigh = |polynomial: &[Complex32]| {
            let mut row = Buffer::dirty(band.len());
            vector::multiply(&mut row, polynomial, &weights.columns[band.clone()]);
            let energy = vector::dot(polynomial, &row).re.into();
            (row, energy)
        };
        let weighted = self.weighted.get_or_init(|| polynomials().map(weigh).collect());
        for ((polynomial, (row, energy)), value) in polynomials().zip(weighted).zip(&mut shape) {
            let energy = energy * power;
            *value = vector::dot(polynomial, beam) / energy as f32;
            // Each order is fitted to what the lower ones leave, as the band may be uneven.
            vector::add_scaled(beam, -*value * power as f32, row);
            explained += f64::from(value.norm_sqr()) * energy;
        }
        (shape, explained)
    }
}

/// More than this is a second target, or more than a point and its ripple can describe.
fn max_energy(point: &Point, weights: &Weights) -> f64 {
    MAX_SHARE * point.power() * weights.total
}

/// A ripple that raises no cell of the residual's map over the noise can make no detection.
fn may_have_ripple(point: &Point, weights: &Weights, (map, floor): (&Map, f64)) -> bool {
    let [range, doppler] = weights.resolution;
    let cells = map.powers_within(point.position, [(REACH_CELLS + 1.0) * range, doppler]);
    weights.is_sparse() || f64::from(cells.fold(0.0, f32::max)) > NOISE_REACH * floor
}

/// For each mover: the conjugate of what moves of its gains, and the rows of `filtered` summed
/// with those.
fn doppler_beams(movers: &[Mover], weights: &Weights, filtered: &[Complex32]) -> [Buffer; 2] {
    let (m, span) = (weights.rows.len(), weights.span());
    let [mut conjugates, mut gains, mut beams] =
        [m, m, span.len()].map(|length| Buffer::dirty(movers.len() * length));
    for (mover, conjugates) in movers.iter().zip(conjugates.chunks_exact_mut(m)) {
        let (mean, rows) = (mean_gain(mover, weights), conjugates.iter_mut().zip(&mover.gains));
        rows.for_each(|(out, own)| *out = narrow(own - mean).conj());
    }
    vector::scale(&mut gains, weights.matched_gain().recip().into(), &conjugates);
    let filtered = Matrix { values: &filtered[span.start..], pitch: weights.columns.len() };
    matrix::multiply(&mut beams, span.len(), Base::Zero, &gains, filtered);
    [conjugates, beams]
}

fn moving_part(mover: &Mover, weights: &Weights) -> Mover {
    let mean = mean_gain(mover, weights);
    let gains = mover.gains.iter().map(|gain| gain - mean).collect();
    Mover { range: mover.range.clone(), gains, ..*mover }
}

/// A mover's static part, which is in the fit's remainder.
fn mean_gain(mover: &Mover, weights: &Weights) -> Complex64 {
    mover.gains.iter().zip(&weights.rows).map(|(gain, share)| gain * share).sum()
}

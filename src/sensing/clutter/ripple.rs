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
use crate::sensing::RangeDoppler;
use crate::sensing::fit::{Channel, Fit, Mover, NOISE_REACH, Point, Weights, is_shaped};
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
        let (weights, n, m) =
            (&fit.weights, fit.numerology.subcarriers(), fit.numerology.symbols());
        let (band, span) = (weights.band.clone(), weights.span());
        // In a narrow band so many orders would fit anything.
        let orders = MAX_ORDER.min(band.len() / 8);
        if band != self.band {
            self.polynomials =
                (1..=orders).flat_map(|order| legendre(order, band.len()).to_vec()).collect();
            self.band = band.clone();
        }
        self.weighted.take();
        // On noise the fit's energy is a sum of one exponential for each order.
        let threshold = (orders as f64 + 4.0 * (orders as f64).sqrt()) * fit.noise;
        // More than this is a second target, or more than a point and its ripple can describe.
        let max_energy = |point: &Point| MAX_SHARE * point.power() * weights.total;
        let (map, floor) = residual.map(transform);
        // A ripple that raises no cell over the noise can make no detection.
        let (points, smooth): (Vec<&Point>, Vec<&Point>) = (points.iter())
            .filter(|point| orders > 0 && max_energy(point) > threshold)
            .partition(|point| {
                let [range, doppler] = weights.resolution;
                let cells =
                    map.powers_within(point.position, [(REACH_CELLS + 1.0) * range, doppler]);
                weights.is_sparse() || f64::from(cells.fold(0.0, f32::max)) > NOISE_REACH * floor
            });
        let movers: Vec<Mover> = points.iter().map(|point| fit.plain_mover(point)).collect();
        if movers.is_empty() {
            return movers;
        }

        let (mut conjugates, mut beams) =
            (Buffer::dirty(movers.len() * m), Buffer::dirty(movers.len() * span.len()));
        for (mover, conjugates) in movers.iter().zip(conjugates.chunks_exact_mut(m)) {
            let mean = mean_gain(mover, weights);
            conjugates
                .iter_mut()
                .zip(&mover.gains)
                .for_each(|(out, own)| *out = narrow(own - mean).conj());
        }
        let mut gains = Buffer::dirty(conjugates.len());
        vector::scale(&mut gains, weights.matched_gain().recip().into(), &conjugates);
        let filtered = Matrix { values: &residual.filtered()[span.start..], pitch: n };
        matrix::multiply(&mut beams, span.len(), Base::Zero, &gains, filtered);

        let (mut ripples, mut beam) = (Vec::new(), Buffer::dirty(band.len()));
        let mut shapes: Vec<(f64, Shape)> = Vec::with_capacity(movers.len());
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
            if explained >= max_energy(point) {
                continue;
            }
            if is_shaped(mover.k) {
                shapes.push((power * weights.total, shape));
            }
            if explained < threshold {
                continue;
            }
            let mut gains = Buffer::zeros(n);
            matrix::combine(&mut gains[band.clone()], &shape[..orders], &self.polynomials);
            vector::multiply_in_place(&mut mover.range, &gains);
            let taken = &mut taken[ripples.len() * span.len()..][..span.len()];
            vector::multiply(taken, &mover.range[span.clone()], &weights.columns[span.clone()]);
            ripples.push(Mover { power: explained / weights.used_elements, ..mover });
        }
        if !ripples.is_empty() {
            let moving = |ripple: &Mover| {
                let mean = mean_gain(ripple, weights);
                let gains = ripple.gains.iter().map(|gain| gain - mean).collect();
                Mover { range: ripple.range.clone(), gains, ..*ripple }
            };
            let moving: Vec<Mover> = ripples.iter().map(moving).collect();
            residual.subtract(&Channel::of(&moving, weights));
            let smooth = smooth.iter().filter(|point| is_shaped(point.position.k));
            shapes.extend(smooth.map(|point| (point.power() * weights.total, Shape::default())));
            sort_falling(&mut shapes, |own| own.0);
            let basis = (&*self.polynomials, weights);
            if let Some(new) = Passband::corrected(passband.as_ref(), &shapes, threshold, basis) {
                *passband = Some(new);
            }
        }
        ripples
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
        let values = &mut shape[..self.polynomials.len() / band.len()];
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

/// A mover's static part, which is in the fit's remainder.
fn mean_gain(mover: &Mover, weights: &Weights) -> Complex64 {
    mover.gains.iter().zip(&weights.rows).map(|(gain, share)| gain * share).sum()
}

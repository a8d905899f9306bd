//! The response of a set of points, and the passes over the grid that use it.
//!
//! A point's response is one factor for each subcarrier times one for each row. So the channel of
//! all points is a matrix product, and so is the projection of a residual onto them.

use std::ops::Range;

use pulp::Simd;

use super::Fit;
use super::point::course;
use crate::dsp::matrix::{self, Base, Matrix};
use crate::dsp::simd::{arch, parts};
use crate::dsp::{Buffer, narrow, phasors, vector, widen};
use crate::{Complex32, Complex64};

/// A pass works on about this many elements at a time, which stay in the first-level cache.
const BLOCK_ELEMENTS: usize = 2048;
/// It takes at least this many rows, since a matrix product loads its other factor for each block.
const MIN_BLOCK_ROWS: usize = 12;

/// The factors of every point.
pub(super) struct Factors {
    /// One row for each point: over the band, and over the rows of the grid.
    pub(super) axes: [Buffer; 2],
    pub(super) count: usize,
    /// Whether the derivatives by q and k are wanted too.
    pub(super) has_slopes: bool,
}

/// One channel's response, as a few terms across the band with a gain for every row.
pub(super) struct Model {
    terms: Buffer,
    /// By row of the grid, then by term.
    gains: Buffer,
}

impl Model {
    /// Writes the response of some `rows`, which are `width` wide.
    fn write(&self, rows: Range<usize>, width: usize, out: &mut [Complex32]) {
        let count = self.terms.len() / width;
        let (gains, terms) = (&self.gains[rows.start * count..rows.end * count], &*self.terms);
        matrix::multiply(out, width, Base::Zero, gains, Matrix { values: terms, pitch: width });
    }
}

impl Factors {
    pub(super) fn of(fit: &Fit, has_slopes: bool) -> Self {
        let (grid, span, count) = (&fit.numerology, &fit.weights.axes[0].span, fit.points.len());
        let (n, m) = (grid.subcarriers(), grid.symbols());
        let mut axes = [span.len(), m].map(|length| Buffer::dirty(count * length));
        let [ranges, courses] = &mut axes;
        let rows = ranges.chunks_exact_mut(span.len()).zip(courses.chunks_exact_mut(m));
        for (point, (range, rows)) in fit.points.iter().zip(rows) {
            let turns = -point.position.q / n as f64;
            let first = std::f64::consts::TAU * turns * (span.start as f64 - (n / 2) as f64);
            phasors(range, Complex64::cis(first), turns);
            rows.iter_mut().zip(course(grid, point.position.k)).for_each(|(a, b)| *a = narrow(b));
        }
        Self { axes, count, has_slopes }
    }

    /// The factors of one point along one axis.
    pub(super) fn of_point(&self, axis: usize, point: usize) -> &[Complex32] {
        let length = self.axes[axis].len() / self.count;
        &self.axes[axis][point * length..][..length]
    }

    pub(super) fn model(&self, fit: &Fit, channel: usize) -> Model {
        let absorbed = fit.absorbed[channel].as_ref().filter(|_| self.count > 0);
        let count = self.count + usize::from(absorbed.is_some());
        let mut gains = Buffer::dirty(count * fit.numerology.symbols());
        for (i, point) in fit.points.iter().enumerate() {
            let (rows, amplitude) =
                (gains.chunks_exact_mut(count), narrow(point.amplitudes[channel]));
            rows.zip(self.of_point(1, i)).for_each(|(row, factor)| row[i] = factor * amplitude);
        }
        let Some(absorbed) = absorbed else { return Model { terms: self.axes[0].clone(), gains } };
        let taken = absorbed.taken(fit, self, channel);
        gains
            .chunks_exact_mut(count)
            .zip(taken.iter())
            .for_each(|(row, own)| row[count - 1] = -own);
        let mut terms = Buffer::dirty(count * absorbed.shape.len());
        let (own, last) = terms.split_at_mut(self.axes[0].len());
        own.copy_from_slice(&self.axes[0]);
        last.copy_from_slice(&absorbed.shape);
        Model { terms, gains }
    }

    /// What `model` leaves of some `rows` of the echo, and its power in an element of the band.
    pub(super) fn subtract(
        &self,
        fit: &Fit,
        model: &Model,
        [sent, echo]: [&[Complex32]; 2],
        rows: Range<usize>,
    ) -> (Buffer, f64) {
        let (n, span) = (fit.numerology.subcarriers(), fit.weights.axes[0].span.clone());
        let mut residual = Buffer::from(&echo[rows.start * n..rows.end * n]);
        let (mut response, mut energy) = (Buffer::dirty(block_rows(&span) * span.len()), 0.0);
        for block in blocks(rows.clone(), &span) {
            let response = &mut response[..block.len() * span.len()];
            model.write(block.clone(), span.len(), response);
            for (row, response) in block.zip(response.chunks_exact(span.len())) {
                let left = &mut residual[(row - rows.start) * n..][span.clone()];
                vector::subtract_product(left, &sent[row * n..][span.clone()], response);
                energy += vector::energy(left);
            }
        }
        (residual, energy / (rows.len() * span.len()) as f64)
    }

    /// The products of what `model` leaves of `echo` with each point's response, and then with its
    /// derivatives by q and by k, in turn for each point. Also returns the energy of what is left.
    pub(super) fn project(
        &self,
        fit: &Fit,
        (channel, model): (usize, Option<&Model>),
        sent: &[Complex32],
        echo: &[Complex32],
    ) -> (Vec<Complex64>, f64) {
        let ([range, doppler], n) = (&fit.weights.axes, fit.numerology.subcarriers());
        let (span, orders) = (range.span.clone(), 1 + usize::from(self.has_slopes));
        let (width, most) = (span.len(), block_rows(&span));
        let (mut products, mut gains) =
            (Buffer::dirty(most * width), Buffer::dirty(orders * self.count * most));
        let (mut beams, mut energy) = (Buffer::dirty(orders * self.count * width), 0.0);
        let (absorbed, mut along) =
            (fit.absorbed[channel].as_ref(), Buffer::dirty(doppler.span.len()));
        for block in blocks(doppler.span.clone(), &span) {
            let products = &mut products[..block.len() * width];
            model.inspect(|model| model.write(block.clone(), width, products));
            for (row, out) in block.clone().zip(products.chunks_exact_mut(width)) {
                let [x, y] = [sent, echo].map(|grid| &grid[row * n..][span.clone()]);
                match model {
                    Some(_) => energy += f64::from(match_error(out, x, y)),
                    None => vector::conj_multiply(out, x, y),
                }
            }
            if let Some(absorbed) = absorbed {
                matrix::dots(
                    &mut along[block.clone()],
                    &absorbed.shape,
                    Matrix { values: products, pitch: width },
                );
            }
            let gains = &mut gains[..orders * self.count * block.len()];
            for (i, rows) in gains.chunks_exact_mut(orders * block.len()).enumerate() {
                let ((plain, slopes), own) = (rows.split_at_mut(block.len()), self.of_point(1, i));
                plain.iter_mut().zip(&own[block.clone()]).for_each(|(out, own)| *out = own.conj());
                let timed = plain.iter().zip(&doppler.offsets[block.clone()]);
                slopes.iter_mut().zip(timed).for_each(|(out, (own, time))| *out = own * time.re);
            }
            let base = if block.start == 0 { Base::Zero } else { Base::Own };
            matrix::multiply(
                &mut beams,
                width,
                base,
                gains,
                Matrix { values: products, pitch: width },
            );
        }
        let (mut gradient, mut slopes) = (Vec::new(), Vec::new());
        for (i, beams) in beams.chunks_exact(orders * width).enumerate() {
            let (own, (beam, timed)) = (self.of_point(0, i), beams.split_at(width));
            gradient.push(widen(vector::dot(own, beam)));
            if self.has_slopes {
                vector::multiply(&mut products[..width], own, &range.offsets);
                // A derivative is the response times −jt, and is conjugated here.
                let by = [vector::dot(&products[..width], beam), vector::dot(own, timed)];
                slopes.extend(by.map(|own| widen(own) * Complex64::I));
            }
        }
        gradient.append(&mut slopes);
        absorbed.inspect(|own| own.correct(fit, self, &mut along, &mut gradient));
        (gradient, energy)
    }
}

fn block_rows(span: &Range<usize>) -> usize {
    (BLOCK_ELEMENTS / span.len()).max(MIN_BLOCK_ROWS)
}

fn blocks(rows: Range<usize>, span: &Range<usize>) -> impl Iterator<Item = Range<usize>> + use<> {
    let count = block_rows(span);
    rows.clone().step_by(count).map(move |first| first..rows.end.min(first + count))
}

/// Replaces a row's `response` h by x*·e, where e = y − x·h. Returns Σ|e|² over the elements in
/// which something was sent.
#[pulp::with_simd(match_error = arch())]
#[inline(always)]
fn match_error_with<'a, S: Simd>(
    simd: S,
    response: &'a mut [Complex32],
    sent: &'a [Complex32],
    echo: &'a [Complex32],
) -> f32 {
    let ((x, x_tail), (y, y_tail)) = (S::as_simd_c32s(sent), S::as_simd_c32s(echo));
    let ((out, tail), zero) = (S::as_mut_simd_c32s(response), simd.splat_f32s(0.0));
    let mut energy = zero;
    for ((out, &x), &y) in out.iter_mut().zip(x).zip(y) {
        let error = simd.sub_c32s(y, simd.mul_e_c32s(x, *out));
        *out = simd.conj_mul_e_c32s(x, error);
        let is_used = simd.greater_than_f32s(simd.abs_f32s(parts::<S>(*out)), zero);
        let error = simd.select_f32s(is_used, parts::<S>(error), zero);
        energy = simd.mul_add_e_f32s(error, error, energy);
    }
    let mut energy = simd.reduce_sum_f32s(energy);
    for ((out, x), y) in tail.iter_mut().zip(x_tail).zip(y_tail) {
        let error = y - x * *out;
        *out = x.conj() * error;
        energy += if *x == Complex32::ZERO { 0.0 } else { error.norm_sqr() };
    }
    energy
}

//! The response of a set of points, and the passes over the grid that use it.
//!
//! A point's response is one factor for each subcarrier times one for each row. So the channel of
//! all points is a matrix product, and so is the projection of a residual onto them.

use std::ops::Range;
use std::sync::Arc;

use pulp::Simd;

use super::Fit;
use super::point::{range_factors, write_course};
use crate::dsp::simd::{arch, parts};
use crate::dsp::{Buffer, matrix, narrow, vector};
use crate::sensing::Position;
use crate::{Complex32, Complex64};

/// A pass works on this many rows at a time, which stay in the first-level cache in a usual grid.
const BLOCK_ROWS: usize = 16;

/// The positions of some points, and their factors along both axes.
pub(super) type KnownFactors = (Vec<Position>, Arc<[Buffer; 2]>);

/// The factors of every point of a fit.
pub(super) struct Factors<'a> {
    pub(super) fit: &'a Fit,
    /// The factors along the band and along the rows of the grid. Each buffer has one row per point.
    pub(super) axes: Arc<[Buffer; 2]>,
    /// Whether the derivatives by q and k are wanted too.
    pub(super) has_slopes: bool,
}

/// One channel's response as a sum of matrix products: gains for each row, times terms across the band.
type Model<'a> = Vec<(Buffer, &'a [Complex32])>;

/// Writes a `model` for the rows from `first` on, which are `width` wide.
fn write(model: &Model<'_>, first: usize, width: usize, out: &mut [Complex32]) {
    for ((gains, terms), add) in model.iter().zip([matrix::multiply, matrix::add_product]) {
        add(out, &gains[first * (terms.len() / width)..], terms, width);
    }
}

fn blocks(rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    rows.clone().step_by(BLOCK_ROWS).map(move |first| first..rows.end.min(first + BLOCK_ROWS))
}

impl<'a> Factors<'a> {
    pub(super) fn of(fit: &'a Fit, has_slopes: bool) -> Self {
        // Until a step moves the points, every pass has the same factors.
        let (places, mut known) =
            (Vec::from_iter(fit.points.iter().map(|own| own.position)), fit.factors.borrow_mut());
        known.take_if(|own| own.0 != places);
        let (_, axes) = known.get_or_insert_with(|| {
            let (grid, span) = (&fit.numerology, &fit.weights.axes[0].span);
            let mut courses = Buffer::dirty(places.len() * grid.symbols());
            for (place, rows) in places.iter().zip(courses.chunks_exact_mut(grid.symbols())) {
                write_course(rows, grid, place.k);
            }
            let ranges = range_factors(places.iter().map(|own| own.q), grid.subcarriers(), span);
            (places, Arc::new([ranges, courses]))
        });
        Self { fit, axes: Arc::clone(axes), has_slopes }
    }

    /// The factors of one point along one axis.
    pub(super) fn of_point(&self, axis: usize, point: usize) -> &[Complex32] {
        let length = self.fit.weights.axes[axis].span.len();
        &self.axes[axis][point * length..][..length]
    }

    fn model(&self, channel: usize) -> Model<'_> {
        let gains = self.row_gains(self.fit.points.iter().map(|own| own.amplitudes[channel]));
        let absorbed =
            self.fit.absorbed[channel].as_ref().map(|own| (own.gains(self, channel), &*own.shape));
        [(gains, &*self.axes[0])].into_iter().chain(absorbed).collect()
    }

    /// Each point's entry of `amplitudes` times its Doppler factor, ordered by row and then by point.
    pub(super) fn row_gains(&self, amplitudes: impl Iterator<Item = Complex64>) -> Buffer {
        let (count, mut gains) = (self.fit.points.len(), Buffer::dirty(self.axes[1].len()));
        for (i, amplitude) in amplitudes.map(narrow).enumerate() {
            let rows = gains.chunks_exact_mut(count).zip(self.of_point(1, i));
            rows.for_each(|(row, factor)| row[i] = factor * amplitude);
        }
        gains
    }

    /// Some `rows` of one channel's echo, with the points subtracted.
    pub(super) fn subtract(
        &self,
        channel: usize,
        [sent, echo]: [&[Complex32]; 2],
        rows: Range<usize>,
    ) -> Buffer {
        let (n, span) = (self.fit.numerology.subcarriers(), &self.fit.weights.axes[0].span);
        let (model, mut residual) = (self.model(channel), Buffer::dirty(rows.len() * n));
        for (block, out) in blocks(rows).zip(residual.chunks_mut(BLOCK_ROWS * n)) {
            let mut response = Buffer::dirty(block.len() * span.len());
            write(&model, block.start, span.len(), &mut response);
            for ((row, out), response) in
                block.zip(out.chunks_mut(n)).zip(response.chunks(span.len()))
            {
                out.copy_from_slice(&echo[row * n..][..n]);
                vector::subtract_product(
                    &mut out[span.clone()],
                    &sent[row * n..][span.clone()],
                    response,
                );
            }
        }
        residual
    }

    /// The gradient for one channel: the inner products of its error with each point's response,
    /// and then with each point's derivatives by q and by k. Also returns the error's energy. If
    /// `has_slopes` is false, `echo` must already be the error, and the returned energy is 0.
    pub(super) fn project(
        &self,
        channel: usize,
        sent: &[Complex32],
        echo: &[Complex32],
    ) -> (Vec<Complex32>, f64) {
        let ([range, doppler], n) = (&self.fit.weights.axes, self.fit.numerology.subcarriers());
        let (count, width, orders) =
            (self.fit.points.len(), range.span.len(), 1 + usize::from(self.has_slopes));
        let (model, absorbed) =
            (self.has_slopes.then(|| self.model(channel)), &self.fit.absorbed[channel]);
        let (mut beams, mut along) =
            (Buffer::dirty(orders * count * width), Buffer::dirty(doppler.span.len()));
        let mut energy = 0.0;
        for block in blocks(doppler.span.clone()) {
            let [mut products, mut gains] =
                [width, orders * count].map(|own| Buffer::dirty(own * block.len()));
            model.iter().for_each(|model| write(model, block.start, width, &mut products));
            for (row, out) in block.clone().zip(products.chunks_exact_mut(width)) {
                let [x, y] = [sent, echo].map(|grid| &grid[row * n..][range.span.clone()]);
                match model {
                    Some(_) => energy += f64::from(match_error(out, x, y)),
                    None => vector::conj_multiply(out, x, y),
                }
            }
            absorbed
                .iter()
                .for_each(|own| matrix::dots(&mut along[block.clone()], &own.shape, &products));
            for (i, rows) in gains.chunks_exact_mut(orders * block.len()).enumerate() {
                let ((plain, slopes), own) = (rows.split_at_mut(block.len()), self.of_point(1, i));
                plain.iter_mut().zip(&own[block.clone()]).for_each(|(out, own)| *out = own.conj());
                let timed = plain.iter().zip(&doppler.offsets[block.clone()]);
                slopes.iter_mut().zip(timed).for_each(|(out, (own, time))| *out = own * time.re);
            }
            let add = if block.start == 0 { matrix::multiply } else { matrix::add_product };
            add(&mut beams, &gains, &products, width);
        }
        let (mut gradient, mut tilted) =
            (vec![Complex32::ZERO; (2 * orders - 1) * count], Buffer::dirty(width));
        for (i, beams) in beams.chunks_exact(orders * width).enumerate() {
            let (own, (beam, timed)) = (self.of_point(0, i), beams.split_at(width));
            gradient[i] = vector::dot(own, beam);
            if self.has_slopes {
                vector::multiply(&mut tilted, own, &range.offsets);
                // A derivative is the response times −jt, and is conjugated here.
                gradient[count + 2 * i] = Complex32::I * vector::dot(&tilted, beam);
                gradient[count + 2 * i + 1] = Complex32::I * vector::dot(own, timed);
            }
        }
        absorbed.iter().for_each(|own| own.correct(self, &mut along, &mut gradient));
        (gradient, energy)
    }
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

//! The channel of a set of points, and passes over the grid with it.
//!
//! Each pass forms the channel in registers, and reads the used band once.

use std::ops::Range;

use pulp::Simd;

use super::atom::Atoms;
use super::sparse::ColumnProducts;
use super::{Mover, Point, Weights};
use crate::Complex32;
use crate::dsp::simd::{arch, complex, parts};
use crate::dsp::tile::{self, VECTORS};
use crate::dsp::{Buffer, narrow, vector};

/// The channel as a few terms across the band, each with a gain for every row of the grid.
pub(crate) struct Channel {
    subcarriers: usize,
    span: Range<usize>,
    /// One row for the static part, and then one for each of `count` terms.
    terms: Buffer,
    count: usize,
    /// By grid row, then term.
    gains: Buffer,
    matched_gain: f32,
}

/// Sums over the rows of x*e, where e is the error of a channel.
pub(super) struct Projections {
    /// The plain sum.
    pub(super) sums: Buffer,
    /// Across the band, the sum weighted by each course. It and `energy` are without the error's
    /// static part, if the frame shows Doppler.
    pub(super) beams: Buffer,
    /// Σ|e|² over the elements in which something was sent.
    pub(super) energy: f64,
    /// What the normal equations of a sparse grid need besides.
    pub(super) exact: Option<ColumnProducts>,
}

impl Channel {
    fn empty(weights: &Weights, count: usize) -> Self {
        let span = weights.span();
        let (terms, gains) =
            (Buffer::zeros((1 + count) * span.len()), Buffer::dirty(count * weights.rows.len()));
        let matched_gain = weights.matched_gain();
        Self { subcarriers: weights.columns.len(), span, terms, count, gains, matched_gain }
    }

    /// `gain` times a static channel.
    pub(crate) fn at_rest(gain: f32, statics: &[Complex32], weights: &Weights) -> Self {
        let mut channel = Self::empty(weights, 0);
        vector::scale(&mut channel.terms, gain.into(), &statics[weights.span()]);
        channel
    }

    pub(super) fn new(
        statics: &[Complex32],
        points: &[Point],
        atoms: &Atoms,
        weights: &Weights,
    ) -> Self {
        let count = if points.iter().any(|point| point.power() > 0.0) { atoms.plain } else { 0 };
        let mut channel = Self::empty(weights, count);
        let Self { span, terms, gains, .. } = &mut channel;
        let (fixed, terms) = terms.split_at_mut(span.len());
        fixed.copy_from_slice(&statics[span.clone()]);
        let each = points.iter().zip(&atoms.each).zip(&atoms.uses);
        for ((point, atom), uses) in each.filter(|((point, _), _)| point.power() > 0.0) {
            let range = &atom.range()[span.clone()];
            vector::add_scaled(fixed, narrow(point.amplitude * atom.means[0]), range);
            if let Some((term, multiple)) = uses[0] {
                let term = &mut terms[term * span.len()..][..span.len()];
                vector::add_scaled(term, narrow(point.amplitude * multiple), range);
            }
        }
        for (term, course) in atoms.courses.chunks(weights.rows.len()).take(count).enumerate() {
            gains.chunks_exact_mut(count).zip(course).for_each(|(row, own)| row[term] = *own);
        }
        channel
    }

    /// The sum of `movers`.
    pub(crate) fn of(movers: &[Mover], weights: &Weights) -> Self {
        let mut channel = Self::empty(weights, movers.len());
        let Self { span, terms, gains, .. } = &mut channel;
        let terms = terms.chunks_mut(span.len()).skip(1);
        for (term, (mover, out)) in movers.iter().zip(terms).enumerate() {
            out.copy_from_slice(&mover.range[span.clone()]);
            let rows = gains.chunks_exact_mut(movers.len()).zip(&mover.gains);
            rows.for_each(|(row, own)| row[term] = narrow(*own));
        }
        channel
    }

    /// Writes `echo`, or with none what `residual` holds, less `sent` through this channel.
    /// `products` gets the matched filter's output on that, unless it is empty. Returns Σ|e|² over
    /// the used elements.
    pub(crate) fn subtract(
        &self,
        sent: &[Complex32],
        echo: Option<&[Complex32]>,
        residual: &mut [Complex32],
        products: &mut [Complex32],
    ) -> f64 {
        let (n, Range { start, end }) = (self.subcarriers, self.span.clone());
        for first in (0..sent.len()).step_by(n).filter(|_| end - start < n) {
            for guard in [first..first + start, first + end..first + n] {
                if let Some(echo) = echo {
                    residual[guard.clone()].copy_from_slice(&echo[guard.clone()]);
                }
                products.get_mut(guard).unwrap_or_default().fill(Complex32::ZERO);
            }
        }
        let (terms, [whole, last]) = (self.tiled(), self.columns());
        let (terms, last_terms) = terms.split_at(whole.len() * (1 + self.count));
        let grids = Grids { sent, echo, residual, products };
        let mut energy = subtract(self, terms, (whole, n), grids);
        if !last.is_empty() {
            let [sent, mut errors] =
                [sent, echo.unwrap_or(residual)].map(|own| self.cut(own, &last));
            let (mut matched, width) = (Buffer::dirty(sent.len()), tile::width_here());
            let grids =
                Grids { sent: &sent, echo: None, residual: &mut errors, products: &mut matched };
            energy += subtract(self, last_terms, (0..width, width), grids);
            for (grid, cut) in [(residual, errors), (products, matched)] {
                for (row, own) in grid.chunks_exact_mut(n).zip(cut.chunks_exact(width)) {
                    row[last.clone()].copy_from_slice(&own[..last.len()]);
                }
            }
        }
        energy
    }

    /// Projects what this channel leaves of `echo` onto `courses`, which has a row for each.
    pub(super) fn project(
        &self,
        [sent, echo]: [&[Complex32]; 2],
        courses: &[Complex32],
        weights: &Weights,
    ) -> Projections {
        let mut conjugates = Buffer::dirty(courses.len());
        conjugates.iter_mut().zip(courses).for_each(|(out, own)| *out = own.conj());
        let (n, rows, [whole, last]) = (self.subcarriers, weights.rows.len(), self.columns());
        let mut found = Projections {
            sums: Buffer::zeros(n),
            beams: Buffer::dirty(courses.len() / rows * self.span.len()),
            energy: 0.0,
            exact: None,
        };
        let (terms, onto) = (self.tiled(), (&*conjugates, weights));
        let (terms, last_terms) = terms.split_at(whole.len() * (1 + self.count));
        project(self, terms, (whole, 0), [sent, echo], onto, &mut found);
        if !last.is_empty() {
            let [sent, echo] = [sent, echo].map(|own| self.cut(own, &last));
            project(self, last_terms, (last.clone(), last.start), [&sent, &echo], onto, &mut found);
        }
        found
    }

    /// The columns of the whole tiles that cover the band, and any that the grid's edge cuts off.
    fn columns(&self) -> [Range<usize>; 2] {
        let (Range { start, end }, width) = (self.span.clone(), tile::width_here());
        let tiles = (end - start).div_ceil(width).min((self.subcarriers - start) / width);
        [start..start + tiles * width, start + tiles * width..end]
    }

    /// A few `columns` of `grid` as a grid that is one tile wide.
    fn cut(&self, grid: &[Complex32], columns: &Range<usize>) -> Buffer {
        let (rows, width) = (grid.chunks_exact(self.subcarriers), tile::width_here());
        let mut cut = Buffer::zeros(rows.len() * width);
        for (out, row) in cut.chunks_exact_mut(width).zip(rows) {
            out[..columns.len()].copy_from_slice(&row[columns.clone()]);
        }
        cut
    }

    /// The rows of `terms`, tile by tile.
    fn tiled(&self) -> Buffer {
        tile::interleaved(&self.terms, self.span.len())
    }
}

/// The arguments of [`Channel::subtract`].
struct Grids<'a> {
    sent: &'a [Complex32],
    echo: Option<&'a [Complex32]>,
    residual: &'a mut [Complex32],
    products: &'a mut [Complex32],
}

/// Subtracts whole tiles: some columns of grids with rows of this length.
#[pulp::with_simd(subtract = arch())]
#[inline(always)]
fn subtract_with<'a, S: Simd>(
    simd: S,
    channel: &'a Channel,
    terms: &'a [Complex32],
    place: (Range<usize>, usize),
    grids: Grids<'a>,
) -> f64 {
    let ((columns, n), Grids { sent, echo, residual, products }) = (place, grids);
    let (count, gains, terms) = (channel.count, &*channel.gains, tile::tiles::<S>(terms));
    let (zero, mut total, mut unwanted) = (simd.splat_f32s(0.0), 0.0, Buffer::dirty(n));
    let matched_gain = simd.splat_f32s(channel.matched_gain);
    for (row, (sent, residual)) in
        sent.chunks_exact(n).zip(residual.chunks_exact_mut(n)).enumerate()
    {
        let (own, gains) = (row * n..(row + 1) * n, &gains[row * count..][..count]);
        let products = products.get_mut(own.clone()).unwrap_or(&mut unwanted);
        let echo = echo.map(|echo| tile::tiles::<S>(&echo[own][columns.clone()]));
        let outs = tile::tiles_mut::<S>(&mut residual[columns.clone()])
            .iter_mut()
            .zip(tile::tiles_mut::<S>(&mut products[columns.clone()]));
        let ins =
            tile::tiles::<S>(&sent[columns.clone()]).iter().zip(terms.chunks_exact(1 + count));
        let mut energy = [zero; 2];
        for (index, ((errors, products), (x, terms))) in outs.zip(ins).enumerate() {
            let response = tile::combine(simd, terms[0], gains, &terms[1..]);
            let y = echo.map_or(*errors, |echo| echo[index]);
            tile::each(
                #[inline(always)]
                |i| {
                    let error = simd.sub_c32s(y[i], simd.mul_e_c32s(x[i], response[i]));
                    let product = parts::<S>(simd.conj_mul_e_c32s(x[i], error));
                    (errors[i], products[i]) =
                        (error, complex::<S>(simd.mul_f32s(matched_gain, product)));
                    let is_used = simd.greater_than_f32s(parts::<S>(simd.abs2_c32s(x[i])), zero);
                    let error = simd.select_f32s(is_used, parts::<S>(error), zero);
                    energy[i % 2] = simd.mul_add_e_f32s(error, error, energy[i % 2]);
                },
            );
        }
        total += f64::from(simd.reduce_sum_f32s(simd.add_f32s(energy[0], energy[1])));
    }
    total
}

/// Projects some columns, of grids that start at a first column. It goes down one column of tiles
/// at a time. Their static error is then known, and comes out before they are projected.
#[pulp::with_simd(project = arch())]
#[inline(always)]
fn project_with<'a, S: Simd>(
    simd: S,
    channel: &'a Channel,
    terms: &'a [Complex32],
    place: (Range<usize>, usize),
    grids: [&'a [Complex32]; 2],
    onto: (&'a [Complex32], &'a Weights),
    found: &'a mut Projections,
) {
    let ((columns, first), (courses, weights), span) = (place, onto, channel.span.clone());
    let (m, count, gains) = (weights.rows.len(), channel.count, &*channel.gains);
    let (zeros, width) = ([simd.splat_c32s(Complex32::ZERO); VECTORS], tile::width::<S>());
    let (pitch, mut scratch) = (grids[0].len() / m, Buffer::dirty(2 * m * width));
    let (products, powers) = tile::tiles_mut::<S>(&mut scratch).split_at_mut(m);
    let least = simd.splat_f32s(f32::MIN_POSITIVE);
    for (column, terms) in
        columns.step_by(width).zip(tile::tiles::<S>(terms).chunks_exact(1 + count))
    {
        let (mut sum, mut gains, own) = (zeros, gains, column - first..column - first + width);
        let rows = grids[0].chunks_exact(pitch).zip(grids[1].chunks_exact(pitch));
        for ((product, power), (x, y)) in products.iter_mut().zip(&mut *powers).zip(rows) {
            let row_gains;
            (row_gains, gains) = gains.split_at(count);
            let response = tile::combine(simd, terms[0], row_gains, &terms[1..]);
            let (x, y) =
                (&tile::tiles::<S>(&x[own.clone()])[0], &tile::tiles::<S>(&y[own.clone()])[0]);
            tile::each(
                #[inline(always)]
                |i| {
                    let (weight, matched) =
                        (simd.abs2_c32s(x[i]), simd.conj_mul_e_c32s(x[i], y[i]));
                    let negated = simd.neg_f32s(parts::<S>(weight));
                    let error =
                        simd.mul_add_e_f32s(negated, parts::<S>(response[i]), parts::<S>(matched));
                    (product[i], power[i]) = (complex::<S>(error), weight);
                    sum[i] = simd.add_c32s(sum[i], complex::<S>(error));
                },
            );
        }
        tile::write::<S>(&mut found.sums, column, sum);

        let inverse = match weights.sees_doppler() {
            true => tile::read::<S>(&weights.inverse_columns, column),
            false => zeros,
        };
        let change = tile::each(
            #[inline(always)]
            |i| simd.neg_f32s(parts::<S>(simd.mul_e_c32s(inverse[i], sum[i]))),
        );
        let mut energy = [simd.splat_f32s(0.0); VECTORS];
        for (product, power) in products.iter_mut().zip(&*powers) {
            tile::each(
                #[inline(always)]
                |i| {
                    let power = parts::<S>(power[i]);
                    let own = simd.mul_add_e_f32s(power, change[i], parts::<S>(product[i]));
                    let over_sent = simd.div_f32s(own, simd.max_f32s(power, least));
                    energy[i] = simd.mul_add_e_f32s(own, over_sent, energy[i]);
                    product[i] = complex::<S>(own);
                },
            );
        }
        let halves = [simd.add_f32s(energy[0], energy[1]), simd.add_f32s(energy[2], energy[3])];
        found.energy += f64::from(simd.reduce_sum_f32s(simd.add_f32s(halves[0], halves[1])));

        for (course, beam) in courses.chunks_exact(m).zip(found.beams.chunks_exact_mut(span.len()))
        {
            let projected = tile::combine(simd, zeros, course, products);
            tile::write::<S>(beam, column - span.start, projected);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::{largest_error, noise, seeded};
    use crate::dsp::widen;
    use crate::sensing::testing::numerology;

    proptest! {
        #![proptest_config(seeded(60))]

        #[test]
        fn both_passes_match_the_plain_sums(n in 4usize..90, m in 2usize..11, count in 0usize..4, guard in 0usize..20) {
            let (mut sent, echo, courses) = (noise(1, n * m), noise(2, n * m), noise(3, 2 * m));
            let guard = guard.min(n / 2 - 1);
            let is_used = |i: usize| (guard..n - guard).contains(&(i % n)) && i != n + n / 2;
            (0..n * m).filter(|&i| !is_used(i)).for_each(|i| sent[i] = Complex32::ZERO);
            let mut weights = Weights::new(&numerology(n, m));
            weights.measure(&sent);
            let mover = |seed: u64| {
                let gains = noise(seed + 10, m).into_iter().map(widen).collect();
                Mover { range: noise(seed + 20, n)[..].into(), gains, k: 0.0, power: 0.0 }
            };
            let movers: Vec<Mover> = (0..count as u64).map(mover).collect();
            let gain = |i: usize| movers.iter().map(|own| own.range[i % n] * narrow(own.gains[i / n])).sum::<Complex32>();
            let errors: Vec<Complex32> = (0..n * m).map(|i| echo[i] - sent[i] * gain(i)).collect();
            let matched = |errors: &[Complex32]| (0..n * m).map(|i| sent[i].conj() * errors[i]).collect::<Vec<_>>();
            let energy = |errors: &[Complex32]| (0..n * m).filter(|&i| is_used(i)).map(|i| f64::from(errors[i].norm_sqr())).sum::<f64>();

            let (channel, mut residual, mut products) = (Channel::of(&movers, &weights), noise(4, n * m), noise(5, n * m));
            let got = channel.subtract(&sent, Some(&echo), &mut residual, &mut products);
            let mean_power = sent.iter().map(Complex32::norm_sqr).sum::<f32>() / (n * m) as f32;
            products.iter_mut().for_each(|product| *product *= mean_power);
            prop_assert!(largest_error(&residual, &errors) < 1e-5 && largest_error(&products, &matched(&errors)) < 3e-5);
            prop_assert!((got / energy(&errors) - 1.0).abs() < 1e-5);

            let found = channel.project([&sent, &echo], &courses, &weights);
            let sums: Vec<Complex32> = (0..n).map(|column| products[column..].iter().step_by(n).sum()).collect();
            let moving: Vec<Complex32> = (0..n * m).map(|i| errors[i] - sent[i] * sums[i % n] * weights.inverse_columns[i % n]).collect();
            let products = matched(&moving);
            let beam = |course: &[Complex32], column: usize| (0..m).map(|row| course[row].conj() * products[row * n + column]).sum();
            let beams: Vec<Complex32> = courses.chunks(m).flat_map(|course| weights.span().map(move |column| beam(course, column))).collect();
            prop_assert!(largest_error(&found.sums, &sums) < 1e-4 && largest_error(&found.beams, &beams) < 1e-4);
            prop_assert!((found.energy / energy(&moving) - 1.0).abs() < 1e-4);
        }
    }
}

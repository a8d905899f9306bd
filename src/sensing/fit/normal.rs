//! The normal equations of one Gauss-Newton step.
//!
//! Each point has three complex basis functions: its response, and the derivatives by q and by k.
//! The gradient is exact. The Gram matrix takes |x|² for the product of its marginals, which is
//! wrong by about 1/√D and so only sets how fast the steps converge. A sparse grid has
//! [its own](super::sparse).

use super::Weights;
use super::atom::{Atom, Atoms};
use super::is_mostly_static;
use super::model::Projections;
use super::ranges::RangeProducts;
use super::sparse::ColumnProducts;
use crate::dsp::matrix::{self, Matrix};
use crate::dsp::{Buffer, Symmetric, vector, widen};
use crate::{Complex32, Complex64};

/// Which range factor and which Doppler factor each basis function has: plain, or differentiated.
const FACTORS: [(usize, usize); 3] = [(0, 0), (1, 0), (0, 1)];
/// Keeps the system definite in spite of single-precision sums.
const DAMPING: f64 = 2e-6;

/// A real unknown, which adds a multiple of `factor` to the coefficient of one basis function.
#[derive(Clone, Copy)]
pub(super) struct Unknown {
    pub(super) basis: usize,
    pub(super) factor: Complex64,
}

/// The weighted products of the first `count` courses with each other.
struct CourseProducts {
    count: usize,
    /// The upper triangle, by rows.
    values: Buffer,
}

impl CourseProducts {
    fn new(atoms: &Atoms, count: usize, weights: &Weights) -> Self {
        let m = weights.rows.len();
        let shares: Vec<Complex32> =
            weights.rows.iter().map(|&share| (share as f32).into()).collect();
        let (mut values, mut weighted) = (Buffer::dirty(count * count), Buffer::dirty(m));
        for (a, course) in atoms.courses.chunks(m).take(count).enumerate() {
            vector::multiply(&mut weighted, course, &shares);
            let later = Matrix { values: &atoms.courses[a * m..], pitch: m };
            matrix::dots(&mut values[a * count..][a..count], &weighted, later);
        }
        Self { count, values }
    }

    /// The product of two entries of [`Atoms::uses`].
    #[inline]
    fn of(&self, a: Option<(usize, f64)>, b: Option<(usize, f64)>) -> Complex64 {
        let Some(((a, first), (b, second))) = a.zip(b) else { return Complex64::ZERO };
        let value = widen(self.values[a.min(b) * self.count + a.max(b)]) * (first * second);
        if a <= b { value } else { value.conj() }
    }
}

/// The product of `range` with the beam of one entry of [`Atoms::uses`].
fn along(range: &[Complex32], found: &Projections, course: Option<(usize, f64)>) -> Complex64 {
    course.map_or(Complex64::ZERO, |(beam, multiple)| {
        widen(vector::dot(range, &found.beams[beam * range.len()..][..range.len()])) * multiple
    })
}

/// Writes the first of three `rows` times the `tilt` to the second, and that times it to the third.
fn add_tilted(rows: &mut [Complex32], tilt: &[Complex32]) {
    for order in 0..2 {
        let (lower, higher) = rows[order * tilt.len()..].split_at_mut(tilt.len());
        vector::multiply(&mut higher[..tilt.len()], lower, tilt);
    }
}

/// The amplitudes of `atoms` that best explain an error, with the arguments of [`Normal::new`].
/// The static part counts in full, but under a `taper` not for a mover, which clutter would bias.
pub(super) fn amplitudes(
    atoms: &Atoms,
    found: &Projections,
    weights: &Weights,
    taper: Option<&[Complex32]>,
) -> Option<Vec<Complex64>> {
    let moves = |atom: &Atom| !is_mostly_static(atom.position.k);
    let mean =
        |atom: &Atom| if taper.is_some() && moves(atom) { Complex64::ZERO } else { atom.means[0] };
    let (span, size) = (weights.span(), atoms.each.len());
    let (width, courses) = (span.len(), CourseProducts::new(atoms, atoms.plain, weights));
    let [mut ranges, mut weighted, mut products] = [size * width, width, size].map(Buffer::dirty);
    for (atom, range) in atoms.each.iter().zip(ranges.chunks_exact_mut(width)) {
        range.copy_from_slice(&atom.range()[span.clone()]);
    }
    // The unknowns are the real and the imaginary part of each amplitude in turn.
    let (mut gram, mut values) = (Symmetric::zeros(2 * size), Vec::with_capacity(2 * size));
    for (i, (atom, range)) in atoms.each.iter().zip(ranges.chunks_exact(width)).enumerate() {
        let columns = taper.filter(|_| !moves(atom)).unwrap_or(&weights.columns);
        vector::multiply(&mut weighted, range, &columns[span.clone()]);
        matrix::dots(
            &mut products[i..],
            &weighted,
            Matrix { values: &ranges[i * width..], pitch: width },
        );
        for (j, other) in atoms.each.iter().enumerate().skip(i) {
            let doppler =
                courses.of(atoms.uses[i][0], atoms.uses[j][0]) + mean(atom).conj() * mean(other);
            let (entry, at) = (doppler * widen(products[j]), 2 * (j - i));
            if j == i {
                let diagonal = entry.re * (1.0 + DAMPING);
                (0..2).for_each(|part| gram.column(2 * i + part)[0] = diagonal);
            } else {
                gram.column(2 * i)[at..][..2].copy_from_slice(&[entry.re, -entry.im]);
                gram.column(2 * i + 1)[at - 1..][..2].copy_from_slice(&[entry.im, entry.re]);
            }
        }
        let fixed = mean(atom).conj() * widen(vector::dot(range, &found.sums[span.clone()]));
        let gradient = along(range, found, atoms.uses[i][0]) + fixed;
        values.extend([gradient.re, gradient.im]);
    }
    (gram.solve(&mut values) && values.iter().all(|value| value.is_finite()))
        .then(|| values.chunks(2).map(|parts| Complex64::new(parts[0], parts[1])).collect())
}

/// The root of each basis function's trust. Points close enough to be coupled have nearly the same,
/// so their geometric mean keeps the matrix symmetric.
fn roots(trust: &[f64]) -> Vec<f64> {
    trust.iter().flat_map(|trust| [trust.sqrt(); 3]).collect()
}

/// Each entry has two parts: of what changes from row to row, and of what is static.
pub(super) struct Normal {
    size: usize,
    gram: Vec<[Complex64; 2]>,
    gradient: Vec<[Complex64; 2]>,
}

impl Normal {
    /// The sums of `found` must be the static channel that the points leave, times each
    /// subcarrier's weight: that of `taper` if there is one.
    pub(super) fn new(
        atoms: &Atoms,
        found: &Projections,
        weights: &Weights,
        taper: Option<&[Complex32]>,
        passband: Option<&Buffer>,
    ) -> Self {
        let (span, size) = (weights.span(), 3 * atoms.each.len());
        let (width, courses) = (span.len(), CourseProducts::new(atoms, atoms.count, weights));
        let (tilt, statics) = (&weights.tilt[span.clone()], &found.sums[span.clone()]);
        let (mut gram, mut gradient) =
            (vec![[Complex64::ZERO; 2]; size * size], Vec::with_capacity(size));
        let shaped = passband.map(|gains| {
            let mut shaped = weights.columns.clone();
            shaped.iter_mut().zip(gains.iter()).for_each(|(own, gain)| own.re *= gain.norm_sqr());
            shaped
        });
        let columns =
            [shaped.as_deref().unwrap_or(&weights.columns), taper.unwrap_or(&weights.columns)];
        let products = RangeProducts::new(atoms, weights, columns);
        let [mut tilted, mut pair] = [width, 3 * width].map(Buffer::dirty);
        for (i, atom) in atoms.each.iter().enumerate() {
            let range = &atom.range()[span.clone()];
            vector::multiply(&mut tilted, range, tilt);
            let fixed = [range, &tilted].map(|range| widen(vector::dot(range, statics)));
            for (order, doppler) in FACTORS {
                let moving = along([range, &tilted][order], found, atoms.uses[i][doppler]);
                gradient.push([moving, atom.means[doppler].conj() * fixed[order]]);
            }
            for (j, other) in atoms.each.iter().enumerate().skip(i) {
                let [ranges, static_ranges] = products.of(i, j);
                let mut dopplers = [[[Complex64::ZERO; 2]; 2]; 2];
                for (a, b) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                    let moving = courses.of(atoms.uses[i][a], atoms.uses[j][b]);
                    dopplers[a][b] = [moving, atom.means[a].conj() * other.means[b]];
                }
                let exact = found.exact.as_ref().inspect(|_| {
                    vector::conj_multiply(&mut pair[..width], range, &other.range()[span.clone()]);
                    add_tilted(&mut pair, tilt);
                });
                for (a, (range_a, doppler_a)) in FACTORS.into_iter().enumerate() {
                    for (b, (range_b, doppler_b)) in FACTORS.into_iter().enumerate() {
                        let [moving, fixed] = dopplers[doppler_a][doppler_b];
                        let moving = exact.map_or(moving * ranges[range_a][range_b], |exact| {
                            let ranges = &pair[(range_a + range_b) * width..][..width];
                            exact.of(atoms.uses[i][doppler_a], atoms.uses[j][doppler_b], ranges)
                                * [1.0, -1.0][range_a]
                        });
                        let entry = [moving, fixed * static_ranges[range_a][range_b]];
                        gram[(3 * i + a) * size + 3 * j + b] = entry;
                        gram[(3 * j + b) * size + 3 * i + a] = [entry[0].conj(), entry[1].conj()];
                    }
                }
            }
        }
        let mut normal = Self { size, gram, gradient };
        if let Some(exact) = &found.exact {
            normal.set_static_part(
                exact,
                atoms,
                statics,
                weights,
                taper.unwrap_or(&weights.columns),
            );
        }
        normal
    }

    /// In a sparse grid each subcarrier has a static part of a mover that is its own.
    fn set_static_part(
        &mut self,
        exact: &ColumnProducts,
        atoms: &Atoms,
        statics: &[Complex32],
        weights: &Weights,
        columns: &[Complex32],
    ) {
        let (span, size) = (weights.span(), self.size);
        let [mut bases, mut weighted, mut products] =
            [size * span.len(), span.len(), size].map(Buffer::dirty);
        for (index, basis) in bases.chunks_exact_mut(span.len()).enumerate() {
            let (atom, (range, doppler)) = (&atoms.each[index / 3], FACTORS[index % 3]);
            exact.column_means(atom.means[doppler], atoms.uses[index / 3][doppler], weights, basis);
            vector::multiply_in_place(basis, &atom.range()[span.clone()]);
            if range == 1 {
                vector::multiply_in_place(basis, &weights.tilt[span.clone()]);
            }
        }
        for (index, basis) in bases.chunks_exact(span.len()).enumerate() {
            self.gradient[index][1] = widen(vector::dot(basis, statics));
            vector::multiply(&mut weighted, basis, &columns[span.clone()]);
            matrix::dots(&mut products, &weighted, Matrix { values: &bases, pitch: span.len() });
            let row = self.gram[index * size..].iter_mut().zip(products.iter());
            row.for_each(|(entry, product)| entry[1] = widen(*product));
        }
    }

    /// The best values of `unknowns`, on top of the coefficients already `taken`, when the static
    /// part of the error counts `trust[point]` times. All are zero if the system is singular.
    pub(super) fn solve(
        &self,
        unknowns: &[Unknown],
        taken: &[Complex64],
        trust: &[f64],
    ) -> Vec<f64> {
        let present: Vec<usize> = (0..self.size).filter(|&i| taken[i] != Complex64::ZERO).collect();
        let roots = roots(trust);
        let right = |&Unknown { basis, factor }: &Unknown| {
            let explained: Complex64 =
                present.iter().map(|&other| self.entry(&roots, basis, other) * taken[other]).sum();
            let [moving, fixed] = self.gradient[basis];
            (factor.conj() * (moving + fixed * trust[basis / 3] - explained)).re
        };
        self.solve_for(unknowns, &roots, unknowns.iter().map(right).collect())
    }

    #[inline]
    fn entry(&self, roots: &[f64], row: usize, column: usize) -> Complex64 {
        let [moving, fixed] = self.gram[row * self.size + column];
        moving + fixed * (roots[row] * roots[column])
    }

    fn solve_for(&self, unknowns: &[Unknown], roots: &[f64], mut values: Vec<f64>) -> Vec<f64> {
        let mut matrix = Symmetric::zeros(unknowns.len());
        for (column, &Unknown { basis, factor }) in unknowns.iter().enumerate() {
            let entries = matrix.column(column);
            for (entry, other) in entries.iter_mut().zip(&unknowns[column..]) {
                *entry = (factor.conj() * other.factor * self.entry(roots, basis, other.basis)).re;
            }
            entries[0] = entries[0] * (1.0 + DAMPING) + 1e-200;
        }
        if !(matrix.solve(&mut values) && values.iter().all(|value| value.is_finite())) {
            values.fill(0.0);
        }
        values
    }

    /// The share of one point's echo that the `unknowns` of the others could not take over.
    pub(super) fn distinct_share(
        &self,
        (point, amplitude): (usize, Complex64),
        unknowns: &[Unknown],
        trust: &[f64],
    ) -> f64 {
        let (own, roots) = (3 * point, roots(trust));
        let others: Vec<Unknown> =
            unknowns.iter().filter(|other| other.basis / 3 != point).copied().collect();
        let overlap = |other: &Unknown| {
            (other.factor.conj() * self.entry(&roots, other.basis, own) * amplitude).re
        };
        let overlaps: Vec<f64> = others.iter().map(overlap).collect();
        let values = self.solve_for(&others, &roots, overlaps.clone());
        let explained: f64 = values.iter().zip(overlaps).map(|(value, own)| value * own).sum();
        (1.0 - explained / (amplitude.norm_sqr() * self.entry(&roots, own, own).re)).max(0.0)
    }

    /// The step in k that one point of this `amplitude` would take alone.
    pub(super) fn doppler_step(&self, point: usize, amplitude: Complex64) -> f64 {
        let basis = 3 * point + 2;
        (self.gradient[basis][0] / amplitude).re / self.gram[basis * self.size + basis][0].re
    }

    /// The energy that a whole step takes from what changes from row to row.
    pub(super) fn explained(&self, taken: &[Complex64]) -> f64 {
        taken.iter().zip(&self.gradient).map(|(own, [moving, _])| (own.conj() * moving).re).sum()
    }

    /// The energy of what `taken` changes in one point's response, and of its move alone.
    pub(super) fn energies(&self, point: usize, taken: &[Complex64], trust: f64) -> [f64; 2] {
        let term = |(a, b): (usize, usize)| {
            let [moving, fixed] = self.gram[a * self.size + b];
            (taken[a].conj() * (moving + fixed * trust) * taken[b]).re
        };
        [0, 1].map(|first| {
            let own = || 3 * point + first..3 * point + 3;
            own().flat_map(|a| own().map(move |b| (a, b))).map(term).sum()
        })
    }
}

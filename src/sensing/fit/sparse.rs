//! The exact normal equations of a grid that is filled in part.
//!
//! There |x|² is far from the product of its marginals, and a subcarrier that is seldom used loses
//! much of a mover to the static remainder. Cost: D for each pair of Doppler courses.

use super::Weights;
use super::atom::Atoms;
use crate::dsp::matrix::{self, Base, Matrix};
use crate::dsp::{Buffer, narrow, vector, widen};
use crate::{Complex32, Complex64};

/// Beyond this many products, about 10 ms, the marginals must do.
const MAX_PRODUCTS: usize = 1 << 26;

pub(super) struct ColumnProducts {
    count: usize,
    width: usize,
    /// Across the band, Σₘ|x|²·conj(u) for each course u.
    sums: Buffer,
    /// Likewise Σₘ|x|²·u·conj(v) for each u and then v, less what the remainder takes of it.
    products: Buffer,
}

impl ColumnProducts {
    /// `None` if the grid is dense, or the points too many.
    pub(super) fn new(atoms: &Atoms, sent: &[Complex32], weights: &Weights) -> Option<Self> {
        let (span, count, m) = (weights.span(), atoms.count, weights.rows.len());
        let width = span.len();
        if !weights.is_sparse()
            || !weights.sees_doppler()
            || count * count * m * width > MAX_PRODUCTS
        {
            return None;
        }
        let mut power = Buffer::dirty(m * width);
        for (out, row) in power.chunks_exact_mut(width).zip(sent.chunks(weights.columns.len())) {
            vector::conj_multiply(out, &row[span.clone()], &row[span.clone()]);
        }
        let over_rows = |gains: Vec<Complex32>| {
            let mut out = Buffer::dirty(gains.len() / m * width);
            matrix::multiply(
                &mut out,
                width,
                Base::Zero,
                &gains,
                Matrix { values: &power, pitch: width },
            );
            out
        };
        let courses = || atoms.courses.chunks(m);
        let pairs = courses().flat_map(|u| courses().flat_map(move |v| u.iter().zip(v)));
        let mut products = over_rows(pairs.map(|(u, v)| u * v.conj()).collect());
        let (sums, mut mean) =
            (over_rows(atoms.courses.iter().map(Complex32::conj).collect()), Buffer::dirty(width));
        for (u, products) in sums.chunks(width).zip(products.chunks_mut(count.max(1) * width)) {
            vector::conj_multiply(&mut mean, u, &weights.inverse_columns[span.clone()]);
            let pairs = products.chunks_mut(width).zip(sums.chunks(width));
            pairs.for_each(|(product, v)| vector::subtract_product(product, &mean, v));
        }
        Some(Self { count, width, sums, products })
    }

    /// Writes each subcarrier's own mean over the rows of `mean` plus an entry of [`Atoms::uses`].
    pub(super) fn column_means(
        &self,
        mean: Complex64,
        course: Option<(usize, f64)>,
        weights: &Weights,
        out: &mut [Complex32],
    ) {
        out.fill(narrow(mean));
        if let Some((course, multiple)) = course {
            let mut own = Buffer::dirty(self.width);
            vector::conj_multiply(
                &mut own,
                &self.sums[course * self.width..][..self.width],
                &weights.inverse_columns[weights.span()],
            );
            vector::add_scaled(out, (multiple as f32).into(), &own);
        }
    }

    /// The product of two entries of [`Atoms::uses`], with each subcarrier weighted by `ranges`.
    pub(super) fn of(
        &self,
        a: Option<(usize, f64)>,
        b: Option<(usize, f64)>,
        ranges: &[Complex32],
    ) -> Complex64 {
        a.zip(b).map_or(Complex64::ZERO, |((a, first), (b, second))| {
            let products = &self.products[(a * self.count + b) * self.width..][..self.width];
            widen(vector::dot(products, ranges)) * (first * second)
        })
    }
}

//! The weighted products of the atoms' range factors with each other.
//!
//! About the middle of the band a product of two is cos θu + j·sin θu. So the even part of a weight
//! goes with the cosine, the odd part with the sine, and half of the band is enough.

use std::f64::consts::TAU;
use std::ops::Range;

use pulp::Simd;

use super::Weights;
use super::atom::Atoms;
use crate::dsp::simd::{arch, complex, parts};
use crate::dsp::{Buffer, narrow, vector, widen};
use crate::{Complex32, Complex64};

/// The weights times the tilt to the power of 0, 1 and 2, and then the same for the static weights.
const KINDS: usize = 6;
/// The values in the widest vector.
const LANES: usize = 8;

/// By the order of the derivative by q of the first factor, and then of the second.
pub(super) type Products = [[Complex64; 2]; 2];

pub(super) struct RangeProducts {
    /// The upper half of the band, in whole vectors.
    half: usize,
    /// For each kind, the even and the odd part of its weight as a real and an imaginary part.
    folded: Buffer,
    /// Each atom's factor in that half, over its value at the middle; and those values.
    halves: Buffer,
    middles: Vec<Complex64>,
}

impl RangeProducts {
    /// `columns` are the weights of what changes from row to row, and of what is static.
    pub(super) fn new(atoms: &Atoms, weights: &Weights, columns: [&[Complex32]; 2]) -> Self {
        let (span, tilt) = (weights.span(), &*weights.tilt);
        let upper = span.start + span.len() / 2..span.end;
        let half = upper.len().next_multiple_of(LANES);
        let mut folded = Buffer::zeros(KINDS * half);
        let lower = span.start..span.end - span.len() / 2;
        for (columns, rows) in columns.iter().zip(folded.chunks_mut(3 * half)) {
            let (plain, rows) = rows.split_at_mut(half);
            let (slope, square) = rows.split_at_mut(half);
            let side = |own: &Range<usize>| columns[own.clone()].iter().zip(&tilt[own.clone()]);
            let (outs, ins) =
                (plain.iter_mut().zip(slope).zip(square), side(&upper).zip(side(&lower).rev()));
            for (((plain, slope), square), ((a, high), (b, low))) in outs.zip(ins) {
                // An odd band's middle subcarrier is its own mirror.
                let (mut a, mut b) = (a.re, if high.im == low.im { 0.0 } else { b.re });
                for out in [plain, slope, square] {
                    *out = Complex32::new(a + b, a - b);
                    (a, b) = (a * high.im, b * low.im);
                }
            }
        }
        let offset = (span.start + span.end - 1) as f64 / 2.0 - weights.centre;
        let turn = -TAU * offset / tilt.len() as f64;
        let middles: Vec<_> =
            atoms.each.iter().map(|atom| Complex64::cis(turn * atom.position.q)).collect();
        let mut halves = Buffer::zeros(middles.len() * half);
        for ((atom, middle), out) in atoms.each.iter().zip(&middles).zip(halves.chunks_mut(half)) {
            let range = &atom.steering[upper.clone()];
            vector::scale(&mut out[..range.len()], narrow(middle.conj()), range);
        }
        Self { half, folded, halves, middles }
    }

    /// The products of atoms `i` and `j`: for what changes from row to row, and for what is static.
    pub(super) fn of(&self, i: usize, j: usize) -> [Products; 2] {
        let [a, b] = [i, j].map(|atom| &self.halves[atom * self.half..][..self.half]);
        let (sums, turn) = (fold(a, b, &self.folded), self.middles[i].conj() * self.middles[j]);
        [0, 3].map(|first| {
            let [plain, slope, square] = [0, 1, 2].map(|order| widen(sums[first + order]) * turn);
            // The tilt is imaginary, and is conjugated with the first factor.
            let slope = Complex64::new(-slope.im, slope.re);
            [[plain, slope], [-slope, square]]
        })
    }
}

/// For each row of `weights`, the sum of its parts times those of conj(a)·b.
#[pulp::with_simd(fold = arch())]
#[inline(always)]
fn fold_with<'a, S: Simd>(
    simd: S,
    a: &'a [Complex32],
    b: &'a [Complex32],
    weights: &'a [Complex32],
) -> [Complex32; KINDS] {
    let (a, b, weights) = (S::as_simd_c32s(a).0, S::as_simd_c32s(b).0, S::as_simd_c32s(weights).0);
    let (mut rows, mut sums) = ([a; KINDS], [simd.splat_f32s(0.0); KINDS]);
    for (kind, row) in rows.iter_mut().enumerate() {
        *row = &weights[kind * a.len()..][..a.len()];
    }
    for (i, (&a, &b)) in a.iter().zip(b).enumerate() {
        let product = parts::<S>(simd.conj_mul_e_c32s(a, b));
        for (sum, row) in sums.iter_mut().zip(rows) {
            *sum = simd.mul_add_e_f32s(parts::<S>(row[i]), product, *sum);
        }
    }
    let mut totals = [Complex32::ZERO; KINDS];
    for (total, sum) in totals.iter_mut().zip(sums) {
        *total = simd.reduce_sum_c32s(complex::<S>(sum));
    }
    totals
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;

    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::{noise, seeded};
    use crate::sensing::Position;
    use crate::sensing::fit::atom::Atom;
    use crate::sensing::testing::numerology;

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn any_band_matches_the_defining_sums(n in 4usize..90, guards in [0usize..20, 0usize..20], places in [-40.0..40.0, -40.0..40.0]) {
            let (mut sent, statics) = (noise(1, 3 * n), noise(2, n));
            let band = guards[0].min(n / 2 - 1)..n - guards[1].min(n / 2 - 1);
            (0..3 * n).filter(|i| !band.contains(&(i % n))).for_each(|i| sent[i] = Complex32::ZERO);
            let mut weights = Weights::new(&numerology(n, 3));
            weights.measure(&sent);
            let atom = |q: f64| Arc::new(Atom::new(Position::new(q, 0.0), true, &weights, None));
            let atoms = Atoms::new(places.map(atom).to_vec());
            let basis = |atom: usize, order: usize, at: usize| {
                let radians = -TAU * (at as f64 - weights.centre) / n as f64;
                Complex64::cis(radians * places[atom]) * Complex64::new(0.0, radians).powu(order as u32)
            };
            with_each_instruction_set(|| {
                let got = RangeProducts::new(&atoms, &weights, [&weights.columns, &statics]).of(0, 1);
                for (got, columns) in got.iter().zip([&*weights.columns, &statics]) {
                    for (a, b) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                        let term = |at: usize| basis(0, a, at).conj() * basis(1, b, at) * f64::from(columns[at].re);
                        let want: Complex64 = weights.span().map(term).sum();
                        assert!((got[a][b] - want).norm() < 1e-5 * n as f64, "{a} {b}");
                    }
                }
            });
        }
    }
}

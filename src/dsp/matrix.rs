//! Matrix products of complex rows, summed in registers.

use pulp::{Simd, WithSimd};

use super::simd::{arch, complex, load, parts, store};
use crate::Complex32;

/// Rows that start every `pitch` values.
#[derive(Clone, Copy)]
pub(crate) struct Matrix<'a> {
    pub(crate) values: &'a [Complex32],
    pub(crate) pitch: usize,
}

/// What each row of a product is added to.
#[derive(Clone, Copy)]
pub(crate) enum Base {
    Zero,
    /// What the row held before.
    Own,
}

/// Row r of `out` = `base` + Σₖ `gains[r][k]` · row k of `rows`. The rows of `out` have `width`
/// values, and `gains` has as many rows.
#[pulp::with_simd(multiply = arch())]
#[inline(always)]
pub(crate) fn multiply_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    width: usize,
    base: Base,
    gains: &'a [Complex32],
    rows: Matrix<'a>,
) {
    let count = out.len() / width.max(1);
    let (terms, mut first) = (gains.len() / count.max(1), 0);
    while first < count {
        let (out, gains) = (&mut out[first * width..], &gains[first * terms..]);
        let product = Product { simd, width, terms, base, rows };
        // Each shape has eight or twelve independent sums, which fit in sixteen registers.
        first += match count - first {
            1 => product.rows::<1, 4>(out, gains),
            2 | 4 => product.rows::<2, 2>(out, gains),
            _ => product.rows::<3, 2>(out, gains),
        };
    }
}

/// [`multiply`] for one row, with rows as long as `out`.
pub(crate) fn combine(out: &mut [Complex32], gains: &[Complex32], rows: &[Complex32]) {
    multiply(out, out.len(), Base::Zero, gains, Matrix { values: rows, pitch: out.len() });
}

struct Product<'a, S> {
    simd: S,
    width: usize,
    terms: usize,
    base: Base,
    rows: Matrix<'a>,
}

impl<S: Simd> Product<'_, S> {
    /// Writes `R` rows, `V` vectors at a time, and returns `R`.
    #[inline(always)]
    fn rows<const R: usize, const V: usize>(
        &self,
        out: &mut [Complex32],
        gains: &[Complex32],
    ) -> usize {
        let mut column = 0;
        while column + V * S::C32_LANES <= self.width {
            self.tile::<R, V>(out, gains, column);
            column += V * S::C32_LANES;
        }
        while column + S::C32_LANES <= self.width {
            self.tile::<R, 1>(out, gains, column);
            column += S::C32_LANES;
        }
        for column in column..self.width {
            for row in 0..R {
                let out = &mut out[row * self.width + column];
                if let Base::Zero = self.base {
                    *out = Complex32::ZERO;
                }
                for (term, gain) in gains[row * self.terms..][..self.terms].iter().enumerate() {
                    *out += gain * self.rows.values[term * self.rows.pitch + column];
                }
            }
        }
        R
    }

    #[inline(always)]
    fn tile<const R: usize, const V: usize>(
        &self,
        out: &mut [Complex32],
        gains: &[Complex32],
        column: usize,
    ) {
        let (simd, lanes, terms) = (self.simd, S::C32_LANES, self.terms);
        // The gains' real and imaginary parts are summed apart, and joined once at the end.
        let (mut sums, mut own_gains) = ([[simd.splat_f32s(0.0); V]; R], [gains; R]);
        let mut turned = sums;
        for row in 0..R {
            own_gains[row] = &gains[row * terms..][..terms];
            let Base::Own = self.base else { continue };
            let base = &out[row * self.width + column..][..V * lanes];
            for i in 0..V {
                sums[row][i] = parts::<S>(load::<S>(&base[i * lanes..]));
            }
        }
        #[expect(clippy::needless_range_loop, reason = "it indexes every row of gains")]
        for term in 0..terms {
            let values = &self.rows.values[term * self.rows.pitch + column..][..V * lanes];
            for row in 0..R {
                let gain = own_gains[row][term];
                for (sums, part) in [(&mut sums[row], gain.re), (&mut turned[row], gain.im)] {
                    let part = simd.splat_f32s(part);
                    for (i, sum) in sums.iter_mut().enumerate() {
                        let value = parts::<S>(load::<S>(&values[i * lanes..]));
                        *sum = simd.mul_add_e_f32s(part, value, *sum);
                    }
                }
            }
        }
        let quarter_turn = parts::<S>(simd.splat_c32s(Complex32::new(-1.0, 1.0)));
        for row in 0..R {
            let out = &mut out[row * self.width + column..][..V * lanes];
            for i in 0..V {
                let swapped = parts::<S>(simd.swap_re_im_c32s(complex::<S>(turned[row][i])));
                let sum = simd.mul_add_e_f32s(quarter_turn, swapped, sums[row][i]);
                store::<S>(&mut out[i * lanes..], complex::<S>(sum));
            }
        }
    }
}

/// `out[r]` = Σ conj(`a`) · row r of `rows`
pub(crate) fn dots(out: &mut [Complex32], a: &[Complex32], rows: Matrix<'_>) {
    arch().dispatch(Dots { out, a, rows });
}

struct Dots<'a> {
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    rows: Matrix<'a>,
}

impl WithSimd for Dots<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let mut first = 0;
        while first < self.out.len() {
            first += match self.out.len() - first {
                1 => self.rows::<S, 1>(simd, first),
                2 => self.rows::<S, 2>(simd, first),
                3 => self.rows::<S, 3>(simd, first),
                6 => self.rows::<S, 6>(simd, first),
                _ => self.rows::<S, 4>(simd, first),
            };
        }
    }
}

impl Dots<'_> {
    /// Writes `R` products from `first` on, and returns `R`.
    #[inline(always)]
    fn rows<S: Simd, const R: usize>(&mut self, simd: S, first: usize) -> usize {
        let (vectors, tail) = S::as_simd_c32s(self.a);
        let (mut rows, mut tails, zero) = ([vectors; R], [tail; R], simd.splat_f32s(0.0));
        for row in 0..R {
            let values = &self.rows.values[(first + row) * self.rows.pitch..][..self.a.len()];
            let (whole, rest) = S::as_simd_c32s(values);
            (rows[row], tails[row]) = (&whole[..vectors.len()], rest);
        }
        let (mut straight, mut crossed) = ([zero; R], [zero; R]);
        for (i, &a) in vectors.iter().enumerate() {
            let turned = parts::<S>(simd.swap_re_im_c32s(simd.conj_c32s(a)));
            for row in 0..R {
                let b = parts::<S>(rows[row][i]);
                straight[row] = simd.mul_add_e_f32s(parts::<S>(a), b, straight[row]);
                crossed[row] = simd.mul_add_e_f32s(turned, b, crossed[row]);
            }
        }
        for row in 0..R {
            let mut sum = simd.reduce_sum_c32s(add_parts(simd, straight[row], crossed[row]));
            for (a, b) in tail.iter().zip(tails[row]) {
                sum += a.conj() * b;
            }
            self.out[first + row] = sum;
        }
        R
    }
}

/// Each value's real part is the sum of its two parts in `re`, and its imaginary part likewise.
#[inline(always)]
pub(crate) fn add_parts<S: Simd>(simd: S, re: S::f32s, im: S::f32s) -> S::c32s {
    let ones = parts::<S>(simd.splat_c32s(Complex32::ONE));
    let is_real = simd.greater_than_f32s(ones, simd.splat_f32s(0.0));
    let [own, other] = [simd.select_f32s(is_real, re, im), simd.select_f32s(is_real, im, re)];
    simd.add_c32s(complex::<S>(own), simd.swap_re_im_c32s(complex::<S>(other)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::{largest_error, noise, seeded};

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn any_shape_matches_the_plain_sums(count in 1usize..12, terms in 0usize..9, width in 1usize..80, kind in 0usize..2) {
            let (pitch, first) = (width + 3, noise(4, width));
            let (gains, values, old) = (noise(1, count * terms), noise(2, terms * pitch), noise(3, count * width));
            let (rows, base) = (Matrix { values: &values, pitch }, [Base::Zero, Base::Own][kind]);
            let sum = |i: usize| {
                let products = (0..terms).map(|k| gains[i / width * terms + k] * values[k * pitch + i % width]);
                [Complex32::ZERO, old[i]][kind] + products.sum::<Complex32>()
            };
            let want: Vec<Complex32> = (0..old.len()).map(sum).collect();
            let dot = |k: usize| (0..width).map(|i| first[i].conj() * values[k * pitch + i]).sum();
            let want_dots: Vec<Complex32> = (0..terms).map(dot).collect();
            with_each_instruction_set(|| {
                let (mut got, mut got_dots) = (old.clone(), noise(5, terms));
                multiply(&mut got, width, base, &gains, rows);
                dots(&mut got_dots, &first, rows);
                assert!(largest_error(&got, &want) < 5e-6);
                assert!(largest_error(&got_dots, &want_dots) < 3e-5);
            });
        }
    }
}

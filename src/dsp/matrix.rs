//! Products of complex matrices that are stored row by row, summed in registers.

use pulp::Simd;

use super::simd::{arch, complex, load, parts, store};
use crate::Complex32;

/// `out = gains · rows`, where a row of `out` and of `rows` has `width` values.
pub(crate) fn multiply(
    out: &mut [Complex32],
    gains: &[Complex32],
    rows: &[Complex32],
    width: usize,
) {
    product(out, gains, rows, width, false);
}

/// `out += gains · rows`
pub(crate) fn add_product(
    out: &mut [Complex32],
    gains: &[Complex32],
    rows: &[Complex32],
    width: usize,
) {
    product(out, gains, rows, width, true);
}

#[pulp::with_simd(product = arch())]
#[inline(always)]
fn product_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    gains: &'a [Complex32],
    rows: &'a [Complex32],
    width: usize,
    adds: bool,
) {
    let (count, terms, mut first) = (out.len() / width.max(1), rows.len() / width.max(1), 0);
    while first < count {
        let (out, gains) = (&mut out[first * width..], &gains[first * terms..]);
        let product = Product { simd, width, terms, adds, rows };
        // Eight sums hide the latency of a multiply-add. With more, the compiler spills registers.
        first += match count - first {
            1 => product.rows::<1, 4>(out, gains),
            2 => product.rows::<2, 2>(out, gains),
            3 | 6 => product.rows::<3, 2>(out, gains),
            _ => product.rows::<4, 2>(out, gains),
        };
    }
}

struct Product<'a, S> {
    simd: S,
    width: usize,
    terms: usize,
    adds: bool,
    rows: &'a [Complex32],
}

impl<S: Simd> Product<'_, S> {
    /// Writes `R` rows, `V` vectors at a time, and returns `R`.
    #[inline(always)]
    fn rows<const R: usize, const V: usize>(
        &self,
        out: &mut [Complex32],
        gains: &[Complex32],
    ) -> usize {
        let Self { width, terms, .. } = *self;
        let mut rest = out;
        let mut outs: [&mut [Complex32]; R] = std::array::from_fn(|_| {
            let (own, later) = std::mem::take(&mut rest).split_at_mut(width);
            rest = later;
            own
        });
        let gains: [&[Complex32]; R] = std::array::from_fn(|row| &gains[row * terms..][..terms]);
        let whole = width - width % (V * S::C32_LANES);
        for column in (0..whole).step_by(V * S::C32_LANES) {
            self.tile::<R, V>(&mut outs, gains, column);
        }
        for (out, gains) in outs.iter_mut().zip(gains).filter(|_| whole < width) {
            let out = &mut out[whole..];
            if !self.adds {
                out.fill(Complex32::ZERO);
            }
            for (&gain, row) in gains.iter().zip(self.rows.chunks_exact(self.width)) {
                super::vector::add_scaled(out, gain, &row[whole..]);
            }
        }
        R
    }

    #[inline(always)]
    fn tile<const R: usize, const V: usize>(
        &self,
        outs: &mut [&mut [Complex32]; R],
        gains: [&[Complex32]; R],
        column: usize,
    ) {
        let (simd, lanes, columns) = (self.simd, S::C32_LANES, column..column + V * S::C32_LANES);
        let mut sums = [[simd.splat_f32s(0.0); V]; R];
        if self.adds {
            for row in 0..R {
                let base = &outs[row][..self.width][columns.clone()];
                for i in 0..V {
                    sums[row][i] = parts::<S>(load::<S>(&base[i * lanes..]));
                }
            }
        }
        for (term, values) in (0..self.terms).zip(self.rows.chunks_exact(self.width)) {
            let (values, mut plain, mut turned) = (&values[columns.clone()], sums[0], sums[0]);
            for i in 0..V {
                let value = load::<S>(&values[i * lanes..]);
                plain[i] = parts::<S>(value);
                turned[i] = parts::<S>(simd.swap_re_im_c32s(simd.conj_c32s(value)));
            }
            for row in 0..R {
                let gain = gains[row][..self.terms][term];
                let (re, im) = (simd.splat_f32s(gain.re), simd.splat_f32s(gain.im));
                for i in 0..V {
                    let sum = simd.mul_add_e_f32s(re, plain[i], sums[row][i]);
                    sums[row][i] = simd.mul_add_e_f32s(im, turned[i], sum);
                }
            }
        }
        for row in 0..R {
            let out = &mut outs[row][..self.width][columns.clone()];
            for i in 0..V {
                store::<S>(&mut out[i * lanes..], complex::<S>(sums[row][i]));
            }
        }
    }
}

/// `out[r]` = Σ conj(`a`) · row r of `rows`, whose rows are as long as `a`.
#[pulp::with_simd(dots = arch())]
#[inline(always)]
pub(crate) fn dots_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    rows: &'a [Complex32],
) {
    let mut first = 0;
    while first < out.len() {
        let (out, rows) = (&mut out[first..], &rows[first * a.len()..]);
        first += match out.len() {
            1 => some_dots::<S, 1>(simd, out, a, rows),
            2 => some_dots::<S, 2>(simd, out, a, rows),
            3 | 6 => some_dots::<S, 3>(simd, out, a, rows),
            _ => some_dots::<S, 4>(simd, out, a, rows),
        };
    }
}

/// Writes the first `R` products, and returns `R`.
#[inline(always)]
fn some_dots<S: Simd, const R: usize>(
    simd: S,
    out: &mut [Complex32],
    a: &[Complex32],
    values: &[Complex32],
) -> usize {
    let (vectors, tail) = S::as_simd_c32s(a);
    let (mut rows, mut tails, zero) = ([vectors; R], [tail; R], simd.splat_f32s(0.0));
    for row in 0..R {
        let (whole, rest) = S::as_simd_c32s(&values[row * a.len()..][..a.len()]);
        (rows[row], tails[row]) = (&whole[..vectors.len()], rest);
    }
    let (mut straight, mut crossed) = ([zero; R], [zero; R]);
    assert!(rows.iter().all(|row| row.len() == vectors.len()));
    for i in 0..vectors.len() {
        let turned = parts::<S>(simd.swap_re_im_c32s(simd.conj_c32s(vectors[i])));
        for row in 0..R {
            let b = parts::<S>(rows[row][i]);
            straight[row] = simd.mul_add_e_f32s(parts::<S>(vectors[i]), b, straight[row]);
            crossed[row] = simd.mul_add_e_f32s(turned, b, crossed[row]);
        }
    }
    for row in 0..R {
        let mut sum = simd.reduce_sum_c32s(add_parts(simd, straight[row], crossed[row]));
        for (a, b) in tail.iter().zip(tails[row]) {
            sum += a.conj() * b;
        }
        out[row] = sum;
    }
    R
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
            let first = noise(4, width);
            let (gains, values, old) = (noise(1, count * terms), noise(2, terms * width), noise(3, count * width));

            let sum = |i: usize| {
                let products = (0..terms).map(|k| gains[i / width * terms + k] * values[k * width + i % width]);
                [Complex32::ZERO, old[i]][kind] + products.sum::<Complex32>()
            };
            let want: Vec<Complex32> = (0..old.len()).map(sum).collect();
            let dot = |k: usize| (0..width).map(|i| first[i].conj() * values[k * width + i]).sum();
            let want_dots: Vec<Complex32> = (0..terms).map(dot).collect();
            with_each_instruction_set(|| {
                let (mut got, mut got_dots) = (old.clone(), noise(5, terms));
                [multiply, add_product][kind](&mut got, &gains, &values, width);
                dots(&mut got_dots, &first, &values);
                assert!(largest_error(&got, &want) < 5e-6);
                assert!(largest_error(&got_dots, &want_dots) < 3e-5);
            });
        }
    }
}

//! Element-wise kernels on complex slices of equal length, in the processor's widest vectors.

mod sums;

use pulp::Simd;
pub(crate) use sums::{add_products, dot, energy, finish_dot, sum, sum_of, total};

use super::simd::{arch, complex, parts, splat};
use crate::Complex32;

/// `out = f(out, a, b)` for every vector, and for the tail.
#[inline(always)]
fn update<S: Simd>(
    simd: S,
    out: &mut [Complex32],
    a: &[Complex32],
    b: &[Complex32],
    f: impl Fn(S::c32s, S::c32s, S::c32s) -> S::c32s,
) {
    assert!(out.len() == a.len() && out.len() == b.len(), "slices differ in length");
    let ((out, out_tail), (a, a_tail), (b, b_tail)) =
        (S::as_mut_simd_c32s(out), S::as_simd_c32s(a), S::as_simd_c32s(b));
    // The compiler leaves this loop rolled, where counting takes a quarter of its instructions.
    let ((fours, out), (a_fours, a), (b_fours, b)) =
        (out.as_chunks_mut::<4>(), a.as_chunks::<4>(), b.as_chunks::<4>());
    for ((out, a), b) in fours.iter_mut().zip(a_fours).zip(b_fours) {
        *out = [
            f(out[0], a[0], b[0]),
            f(out[1], a[1], b[1]),
            f(out[2], a[2], b[2]),
            f(out[3], a[3], b[3]),
        ];
    }
    for ((out, &a), &b) in out.iter_mut().zip(a).zip(b) {
        *out = f(*out, a, b);
    }
    if !out_tail.is_empty() {
        let old = simd.partial_load_c32s(out_tail);
        simd.partial_store_c32s(
            out_tail,
            f(old, simd.partial_load_c32s(a_tail), simd.partial_load_c32s(b_tail)),
        );
    }
}

/// `out = a · b`
#[pulp::with_simd(multiply = arch())]
#[inline(always)]
pub(crate) fn multiply_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    b: &'a [Complex32],
) {
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |_, a, b| simd.mul_e_c32s(a, b),
    );
}

/// `a · b` in a new buffer.
pub(crate) fn product(a: &[Complex32], b: &[Complex32]) -> super::Buffer {
    let mut out = super::Buffer::dirty(a.len());
    multiply(&mut out, a, b);
    out
}

/// `a − b` in a new buffer.
pub(crate) fn difference(a: &[Complex32], b: &[Complex32]) -> super::Buffer {
    let mut out = super::Buffer::dirty(a.len());
    subtract(&mut out, a, b);
    out
}

/// `out = a − b`
#[pulp::with_simd(subtract = arch())]
#[inline(always)]
pub(crate) fn subtract_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    b: &'a [Complex32],
) {
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |_, a, b| simd.sub_c32s(a, b),
    );
}

/// `out = a · Re b`, or `a · Im b`
#[pulp::with_simd(multiply_by_part = arch())]
#[inline(always)]
pub(crate) fn multiply_by_part_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    b: &'a [Complex32],
    imaginary: bool,
) {
    let part = splat(simd, if imaginary { Complex32::I } else { Complex32::ONE });
    let chosen = simd.greater_than_f32s(parts::<S>(part), simd.splat_f32s(0.0));
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |_, a, b| {
            let gain = simd.select_f32s(chosen, parts::<S>(b), parts::<S>(simd.swap_re_im_c32s(b)));
            complex::<S>(simd.mul_f32s(gain, parts::<S>(a)))
        },
    );
}

/// `out *= a`
#[pulp::with_simd(multiply_in_place = arch())]
#[inline(always)]
pub(crate) fn multiply_in_place_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
) {
    update(
        simd,
        out,
        a,
        a,
        #[inline(always)]
        |out, a, _| simd.mul_e_c32s(out, a),
    );
}

/// `out = conj(a) · b`
#[pulp::with_simd(conj_multiply = arch())]
#[inline(always)]
pub(crate) fn conj_multiply_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    b: &'a [Complex32],
) {
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |_, a, b| simd.conj_mul_e_c32s(a, b),
    );
}

/// `out = gain · conj(a) · b`
#[pulp::with_simd(scaled_conj_multiply = arch())]
#[inline(always)]
pub(crate) fn scaled_conj_multiply_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    gain: f32,
    a: &'a [Complex32],
    b: &'a [Complex32],
) {
    let gain = simd.splat_f32s(gain);
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |_, a, b| complex::<S>(simd.mul_f32s(gain, parts::<S>(simd.conj_mul_e_c32s(a, b)))),
    );
}

/// `out += conj(a) · b`
#[pulp::with_simd(add_conj_product = arch())]
#[inline(always)]
pub(crate) fn add_conj_product_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    b: &'a [Complex32],
) {
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |out, a, b| simd.conj_mul_add_e_c32s(a, b, out),
    );
}

/// `out += a · b`
#[pulp::with_simd(add_product = arch())]
#[inline(always)]
pub(crate) fn add_product_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    b: &'a [Complex32],
) {
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |out, a, b| simd.mul_add_e_c32s(a, b, out),
    );
}

/// `out += gain · a · b`
#[pulp::with_simd(add_scaled_product = arch())]
#[inline(always)]
pub(crate) fn add_scaled_product_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    gain: Complex32,
    a: &'a [Complex32],
    b: &'a [Complex32],
) {
    let gain = splat(simd, gain);
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |out, a, b| simd.mul_add_e_c32s(a, simd.mul_e_c32s(gain, b), out),
    );
}

/// `out −= a · b`
#[pulp::with_simd(subtract_product = arch())]
#[inline(always)]
pub(crate) fn subtract_product_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    a: &'a [Complex32],
    b: &'a [Complex32],
) {
    update(
        simd,
        out,
        a,
        b,
        #[inline(always)]
        |out, a, b| simd.sub_c32s(out, simd.mul_e_c32s(a, b)),
    );
}

/// `out = gain · a`
#[pulp::with_simd(scale = arch())]
#[inline(always)]
pub(crate) fn scale_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    gain: Complex32,
    a: &'a [Complex32],
) {
    let gain = splat(simd, gain);
    update(
        simd,
        out,
        a,
        a,
        #[inline(always)]
        |_, a, _| simd.mul_e_c32s(gain, a),
    );
}

/// `out += gain · a`
#[pulp::with_simd(add_scaled = arch())]
#[inline(always)]
pub(crate) fn add_scaled_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    gain: Complex32,
    a: &'a [Complex32],
) {
    let gain = splat(simd, gain);
    update(
        simd,
        out,
        a,
        a,
        #[inline(always)]
        |out, a, _| simd.mul_add_e_c32s(gain, a, out),
    );
}

/// `out = |a|²`
pub(crate) fn power(out: &mut [f32], a: &[Complex32]) {
    assert_eq!(out.len(), a.len(), "slices differ in length");
    super::simd::vectorised(
        #[inline(always)]
        || out.iter_mut().zip(a).for_each(|(out, a)| *out = a.norm_sqr()),
    );
}

/// `|a|²` in a new buffer.
pub(crate) fn powers(a: &[Complex32]) -> super::Buffer<f32> {
    let mut out = super::Buffer::dirty(a.len());
    power(&mut out, a);
    out
}

/// Calls `visit` with the index of each of the `values` that exceeds `level`, which few do.
pub(crate) fn for_each_above(values: &[f32], level: f32, mut visit: impl FnMut(usize)) {
    for (block, values) in values.chunks(64).enumerate() {
        let mut bits = super::simd::above(values, level);
        while bits != 0 {
            visit(64 * block + bits.trailing_zeros() as usize);
            bits &= bits - 1;
        }
    }
}

/// The number of values that are not zero.
pub(crate) fn count_nonzero(a: &[Complex32]) -> usize {
    /// The sign bits of both parts.
    const SIGNS: u64 = 1 << 63 | 1 << 31;
    super::simd::vectorised(
        #[inline(always)]
        || a.iter().filter(|&&own| bytemuck::cast::<_, u64>(own) & !SIGNS != 0).count(),
    )
}

/// `out += a`
pub(crate) fn accumulate(out: &mut [f32], a: &[f32]) {
    super::simd::vectorised(
        #[inline(always)]
        move || out.iter_mut().zip(a).for_each(|(out, a)| *out += a),
    );
}

/// `out[n] = conj(a[−n])`: the spectrum of a conjugated signal. The first bin is its own mirror.
pub(crate) fn mirror(out: &mut [Complex32], a: &[Complex32]) {
    out[0] = a[0].conj();
    super::simd::vectorised(
        #[inline(always)]
        || out[1..].iter_mut().zip(a[1..].iter().rev()).for_each(|(out, a)| *out = a.conj()),
    );
}

/// `out += gain · |a|²`
pub(crate) fn add_power(out: &mut [f32], gain: f32, a: &[Complex32]) {
    assert_eq!(out.len(), a.len(), "slices differ in length");
    super::simd::vectorised(
        #[inline(always)]
        move || out.iter_mut().zip(a).for_each(|(out, a)| *out += gain * a.norm_sqr()),
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::{largest_error, noise};

    fn check() {
        for length in (0..40).chain([255, 256, 4099]) {
            let (a, b, old) = (noise(1, length), noise(2, length), noise(3, length));
            let gain = Complex32::new(0.3, -1.1);
            let compare = |run: &dyn Fn(&mut [Complex32]), want: &dyn Fn(usize) -> Complex32| {
                let mut out = old.clone();
                run(&mut out);
                assert!(largest_error(&out, &(0..length).map(want).collect::<Vec<_>>()) < 2e-6);
            };
            compare(&|out| multiply(out, &a, &b), &|i| a[i] * b[i]);
            compare(&|out| multiply_by_part(out, &a, &b, false), &|i| a[i] * b[i].re);
            compare(&|out| multiply_by_part(out, &a, &b, true), &|i| a[i] * b[i].im);
            compare(&|out| subtract(out, &a, &b), &|i| a[i] - b[i]);
            compare(&|out| add_scaled_product(out, gain, &a, &b), &|i| {
                old[i] + a[i] * (gain * b[i])
            });
            compare(&|out| multiply_in_place(out, &a), &|i| old[i] * a[i]);
            compare(&|out| conj_multiply(out, &a, &b), &|i| a[i].conj() * b[i]);
            compare(&|out| add_conj_product(out, &a, &b), &|i| old[i] + a[i].conj() * b[i]);
            compare(&|out| add_product(out, &a, &b), &|i| old[i] + a[i] * b[i]);
            assert!((total(&a) - a.iter().sum::<Complex32>()).norm() < 1e-3);
            compare(&|out| subtract_product(out, &a, &b), &|i| old[i] - a[i] * b[i]);
            compare(&|out| scaled_conj_multiply(out, 0.25, &a, &b), &|i| a[i].conj() * b[i] / 4.0);
            compare(&|out| scale(out, gain, &a), &|i| gain * a[i]);
            compare(&|out| add_scaled(out, gain, &a), &|i| old[i] + gain * a[i]);
            let wide = crate::dsp::widen;
            let want: crate::Complex64 =
                a.iter().zip(&b).map(|(&a, &b)| wide(a).conj() * wide(b)).sum();
            assert!((wide(dot(&a, &b)) - want).norm() <= 1e-6 * length as f64);
            let power: f64 = a.iter().map(|&a| wide(a).norm_sqr()).sum();
            assert!((energy(&a) - power).abs() <= 2e-6 * power);
            let powers: Vec<f32> = a.iter().map(|a| a.norm_sqr()).collect();
            assert!((sum(&powers) - power).abs() <= 2e-6 * power);
            assert!(
                (sum_of(&powers, &powers, |a, b| 3.0 * a - b) - 2.0 * power).abs() <= 4e-6 * power
            );
        }
    }

    #[test]
    fn every_instruction_set_matches_plain_arithmetic() {
        with_each_instruction_set(check);
    }
}

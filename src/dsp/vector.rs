//! Element-wise kernels on complex slices of equal length, in the processor's widest vectors.

use pulp::Simd;

use super::simd::{arch, complex, parts};
use super::tile;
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
    let part = simd.splat_c32s(if imaginary { Complex32::I } else { Complex32::ONE });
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
    let gain = simd.splat_c32s(gain);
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
    let gain = simd.splat_c32s(gain);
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
    let gain = simd.splat_c32s(gain);
    update(
        simd,
        out,
        a,
        a,
        #[inline(always)]
        |out, a, _| simd.mul_add_e_c32s(gain, a, out),
    );
}

/// Σ conj(a) · b
#[pulp::with_simd(dot = arch())]
#[inline(always)]
pub(crate) fn dot_with<'a, S: Simd>(simd: S, a: &'a [Complex32], b: &'a [Complex32]) -> Complex32 {
    assert_eq!(a.len(), b.len(), "slices differ in length");
    let ((a, a_tail), (b, b_tail)) = (S::as_simd_c32s(a), S::as_simd_c32s(b));
    // The straight and the crossed products are summed apart, two vectors at a time, so that no
    // addition waits for the one before.
    let mut sums = [[simd.splat_f32s(0.0); 2]; 2];
    let ((a_pairs, a_odd), (b_pairs, b_odd)) = (a.as_chunks::<2>(), b.as_chunks::<2>());
    for (a, b) in a_pairs.iter().zip(b_pairs) {
        add_products(simd, &mut sums[0], a[0], b[0]);
        add_products(simd, &mut sums[1], a[1], b[1]);
    }
    for (&a, &b) in a_odd.iter().zip(b_odd) {
        add_products(simd, &mut sums[0], a, b);
    }
    if !a_tail.is_empty() {
        add_products(
            simd,
            &mut sums[1],
            simd.partial_load_c32s(a_tail),
            simd.partial_load_c32s(b_tail),
        );
    }
    finish_dot(simd, [simd.add_f32s(sums[0][0], sums[1][0]), simd.add_f32s(sums[0][1], sums[1][1])])
}

/// Adds one vector's share of Σ conj(a) · b to sums that [`finish_dot`] completes.
#[inline(always)]
pub(crate) fn add_products<S: Simd>(simd: S, sums: &mut [S::f32s; 2], a: S::c32s, b: S::c32s) {
    sums[0] = simd.mul_add_e_f32s(parts::<S>(a), parts::<S>(b), sums[0]);
    sums[1] = simd.mul_add_e_f32s(parts::<S>(a), parts::<S>(simd.swap_re_im_c32s(b)), sums[1]);
}

#[inline(always)]
pub(crate) fn finish_dot<S: Simd>(simd: S, [straight, crossed]: [S::f32s; 2]) -> Complex32 {
    let crossed = simd.conj_c32s(complex::<S>(crossed));
    Complex32::new(simd.reduce_sum_f32s(straight), simd.reduce_sum_f32s(parts::<S>(crossed)))
}

/// Σ |a|², which is not finite if any element is not.
#[pulp::with_simd(energy = arch())]
#[inline(always)]
pub(crate) fn energy_with<S: Simd>(simd: S, a: &[Complex32]) -> f64 {
    // Summed in f64 between blocks, so that a long slice loses no precision.
    let mut total = 0.0;
    for block in a.chunks(2048) {
        let (vectors, tail) = S::as_simd_f32s(bytemuck::cast_slice(block));
        let (fours, rest) = vectors.as_chunks::<4>();
        let mut sums = [simd.splat_f32s(0.0); 4];
        for four in fours {
            for (sum, &vector) in sums.iter_mut().zip(four) {
                *sum = simd.mul_add_e_f32s(vector, vector, *sum);
            }
        }
        let mut sum =
            simd.add_f32s(simd.add_f32s(sums[0], sums[1]), simd.add_f32s(sums[2], sums[3]));
        for &vector in rest {
            sum = simd.mul_add_e_f32s(vector, vector, sum);
        }
        total +=
            f64::from(simd.reduce_sum_f32s(sum) + tail.iter().map(|part| part * part).sum::<f32>());
    }
    total
}

/// Σ |a|² and Σ |a − gain · b|², to single precision.
#[pulp::with_simd(compare = arch())]
#[inline(always)]
pub(crate) fn compare_with<'a, S: Simd>(
    simd: S,
    a: &'a [Complex32],
    gain: f32,
    b: &'a [Complex32],
) -> [f64; 2] {
    let (gain, mut sums) = (simd.splat_f32s(-gain), [[simd.splat_f32s(0.0); 2]; tile::VECTORS]);
    for start in (0..a.len()).step_by(tile::width::<S>()) {
        let (a, b) = (tile::read::<S>(a, start), tile::read::<S>(b, start));
        tile::each(
            #[inline(always)]
            |i| {
                let own = parts::<S>(a[i]);
                let error = simd.mul_add_e_f32s(gain, parts::<S>(b[i]), own);
                sums[i][0] = simd.mul_add_e_f32s(own, own, sums[i][0]);
                sums[i][1] = simd.mul_add_e_f32s(error, error, sums[i][1]);
            },
        );
    }
    let mut totals = [0.0; 2];
    for [energy, error] in sums {
        totals[0] += f64::from(simd.reduce_sum_f32s(energy));
        totals[1] += f64::from(simd.reduce_sum_f32s(error));
    }
    totals
}

/// `out = Σ a · b` over the `pairs`.
#[pulp::with_simd(sum_products = arch())]
#[inline(always)]
pub(crate) fn sum_products_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    pairs: &'a [[&'a [Complex32]; 2]],
) {
    for start in (0..out.len()).step_by(tile::width::<S>()) {
        let mut sums = [simd.splat_c32s(Complex32::ZERO); tile::VECTORS];
        for [a, b] in pairs {
            let (a, b) = (tile::read::<S>(a, start), tile::read::<S>(b, start));
            sums = tile::each(
                #[inline(always)]
                |i| simd.mul_add_e_c32s(a[i], b[i], sums[i]),
            );
        }
        tile::write::<S>(out, start, sums);
    }
}

/// Σ a, to single precision.
#[pulp::with_simd(sum = arch())]
#[inline(always)]
pub(crate) fn sum_with<S: Simd>(simd: S, a: &[f32]) -> f64 {
    let mut total = 0.0;
    for block in a.chunks(512) {
        let ((vectors, tail), mut sum) = (S::as_simd_f32s(block), simd.splat_f32s(0.0));
        for &vector in vectors {
            sum = simd.add_f32s(sum, vector);
        }
        total += f64::from(simd.reduce_sum_f32s(sum) + tail.iter().sum::<f32>());
    }
    total
}

/// `out = |a|²`
pub(crate) fn power(out: &mut [f32], a: &[Complex32]) {
    assert_eq!(out.len(), a.len(), "slices differ in length");
    super::simd::vectorised(
        #[inline(always)]
        || out.iter_mut().zip(a).for_each(|(out, a)| *out = a.norm_sqr()),
    );
}

/// Σ a, to single precision.
#[pulp::with_simd(total = arch())]
#[inline(always)]
pub(crate) fn total_with<S: Simd>(simd: S, a: &[Complex32]) -> Complex32 {
    let ((vectors, tail), mut sums) = (S::as_simd_c32s(a), [simd.splat_c32s(Complex32::ZERO); 2]);
    let (pairs, odd) = vectors.as_chunks::<2>();
    for pair in pairs {
        sums = [simd.add_c32s(sums[0], pair[0]), simd.add_c32s(sums[1], pair[1])];
    }
    let rest: &[Complex32] = bytemuck::cast_slice(odd);
    let sums: &[Complex32] = bytemuck::cast_slice(&sums);
    sums.iter().chain(rest).chain(tail).sum()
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
    use crate::dsp::testing::{largest_error, noise};

    fn check<S: Simd>(simd: S) {
        for length in (0..40).chain([255, 256, 4099]) {
            let (a, b, old) = (noise(1, length), noise(2, length), noise(3, length));
            let gain = Complex32::new(0.3, -1.1);
            let compare = |run: &dyn Fn(&mut [Complex32]), want: &dyn Fn(usize) -> Complex32| {
                let mut out = old.clone();
                run(&mut out);
                assert!(largest_error(&out, &(0..length).map(want).collect::<Vec<_>>()) < 2e-6);
            };
            compare(&|out| multiply_with(simd, out, &a, &b), &|i| a[i] * b[i]);
            compare(&|out| multiply_by_part_with(simd, out, &a, &b, false), &|i| a[i] * b[i].re);
            compare(&|out| multiply_by_part_with(simd, out, &a, &b, true), &|i| a[i] * b[i].im);
            compare(&|out| subtract_with(simd, out, &a, &b), &|i| a[i] - b[i]);
            compare(&|out| add_scaled_product_with(simd, out, gain, &a, &b), &|i| {
                old[i] + a[i] * (gain * b[i])
            });
            compare(&|out| multiply_in_place_with(simd, out, &a), &|i| old[i] * a[i]);
            compare(&|out| conj_multiply_with(simd, out, &a, &b), &|i| a[i].conj() * b[i]);
            compare(&|out| add_conj_product_with(simd, out, &a, &b), &|i| {
                old[i] + a[i].conj() * b[i]
            });
            compare(&|out| add_product_with(simd, out, &a, &b), &|i| old[i] + a[i] * b[i]);
            assert!((total_with(simd, &a) - a.iter().sum::<Complex32>()).norm() < 1e-3);
            compare(&|out| subtract_product_with(simd, out, &a, &b), &|i| old[i] - a[i] * b[i]);
            compare(&|out| scaled_conj_multiply_with(simd, out, 0.25, &a, &b), &|i| {
                a[i].conj() * b[i] / 4.0
            });
            compare(&|out| sum_products_with(simd, out, &[[&a, &b], [&old, &a]]), &|i| {
                a[i] * b[i] + old[i] * a[i]
            });
            compare(&|out| scale_with(simd, out, gain, &a), &|i| gain * a[i]);
            compare(&|out| add_scaled_with(simd, out, gain, &a), &|i| old[i] + gain * a[i]);
            let wide = crate::dsp::widen;
            let sum: crate::Complex64 =
                a.iter().zip(&b).map(|(&a, &b)| wide(a).conj() * wide(b)).sum();
            assert!((wide(dot_with(simd, &a, &b)) - sum).norm() <= 1e-6 * length as f64);
            let total: f64 = a.iter().map(|&a| wide(a).norm_sqr()).sum();
            assert!((energy_with(simd, &a) - total).abs() <= 2e-6 * total);
            let error: f32 = a.iter().zip(&b).map(|(a, b)| (a - b * 0.5).norm_sqr()).sum();
            let got = compare_with(simd, &a, 0.5, &b);
            assert!((got[0] - total).abs() + (got[1] - f64::from(error)).abs() <= 1e-5 * total);
            let powers: Vec<f32> = a.iter().map(|a| a.norm_sqr()).collect();
            assert!((sum_with(simd, &powers) - total).abs() <= 2e-6 * total);
        }
    }

    #[test]
    fn every_instruction_set_matches_plain_arithmetic() {
        check(pulp::Scalar128b);
        #[cfg(target_arch = "x86_64")]
        {
            pulp::x86::V3::try_new().into_iter().for_each(check);
            pulp::x86::V4::try_new().into_iter().for_each(check);
        }
        #[cfg(target_arch = "aarch64")]
        pulp::aarch64::Neon::try_new().into_iter().for_each(check);
    }
}

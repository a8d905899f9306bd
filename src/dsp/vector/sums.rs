//! Sums over whole slices.

use pulp::Simd;

use crate::Complex32;
use crate::dsp::simd::{arch, complex, parts, vectorised};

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

/// Σ a, to single precision.
#[pulp::with_simd(sum = arch())]
#[inline(always)]
pub(crate) fn sum_with<S: Simd>(simd: S, a: &[f32]) -> f64 {
    let mut total = 0.0;
    for block in a.chunks(2048) {
        let (vectors, tail) = S::as_simd_f32s(block);
        let ((fours, rest), mut sum) = (vectors.as_chunks::<4>(), simd.splat_f32s(0.0));
        // Only one addition in four waits for the one before.
        for &[a, b, c, d] in fours {
            sum = simd.add_f32s(sum, simd.add_f32s(simd.add_f32s(a, b), simd.add_f32s(c, d)));
        }
        for &vector in rest {
            sum = simd.add_f32s(sum, vector);
        }
        total += f64::from(simd.reduce_sum_f32s(sum) + tail.iter().sum::<f32>());
    }
    total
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

/// Σ `term`(a, b), to single precision.
#[inline]
pub(crate) fn sum_of(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f64 {
    let ((a, a_tail), (b, b_tail)) = (a.as_chunks::<32>(), b.as_chunks::<32>());
    let tail: f32 = a_tail.iter().zip(b_tail).map(|(&a, &b)| term(a, b)).sum();
    let mut sums = [0.0; 32];
    vectorised(
        #[inline(always)]
        || {
            let mut lanes = sums;
            for (a, b) in a.iter().zip(b) {
                for lane in 0..32 {
                    lanes[lane] += term(a[lane], b[lane]);
                }
            }
            sums = lanes;
        },
    );
    sum(&sums) + f64::from(tail)
}

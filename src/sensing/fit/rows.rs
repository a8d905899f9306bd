//! Fused kernels that measure what was sent, and a residual.

use pulp::Simd;

use crate::Complex32;
use crate::dsp::simd::{arch, complex, parts};

/// Adds |x|² to both parts of `weights`. Returns Σ|x|², Σ|x|⁴, and how many x are not 0.
#[pulp::with_simd(weigh = arch())]
#[inline(always)]
pub(super) fn weigh_with<'a, S: Simd>(
    simd: S,
    weights: &'a mut [Complex32],
    sent: &'a [Complex32],
) -> [f32; 3] {
    let ((weights, weights_tail), (sent, sent_tail)) =
        (S::as_mut_simd_c32s(weights), S::as_simd_c32s(sent));
    let (zero, one) = (simd.splat_f32s(0.0), simd.splat_f32s(1.0));
    let (mut total, mut squares, mut used) = (zero, zero, zero);
    for (weight, &x) in weights.iter_mut().zip(sent) {
        let power = parts::<S>(simd.abs2_c32s(x));
        *weight = simd.add_c32s(*weight, complex::<S>(power));
        total = simd.add_f32s(total, power);
        squares = simd.mul_add_e_f32s(power, power, squares);
        used =
            simd.add_f32s(used, simd.select_f32s(simd.greater_than_f32s(power, zero), one, zero));
    }
    let (mut total, mut used) =
        (simd.reduce_sum_f32s(total) / 2.0, simd.reduce_sum_f32s(used) / 2.0);
    let mut squares = simd.reduce_sum_f32s(squares) / 2.0;
    for (weight, x) in weights_tail.iter_mut().zip(sent_tail) {
        *weight += x.norm_sqr();
        total += x.norm_sqr();
        squares += x.norm_sqr() * x.norm_sqr();
        used += f32::from(x.norm_sqr() > 0.0);
    }
    [total, squares, used]
}

/// Writes `gain`·x*e to `products`. Returns Σ|e|² over the elements in which something was sent.
#[pulp::with_simd(match_residual = arch())]
#[inline(always)]
pub(crate) fn match_residual_with<'a, S: Simd>(
    simd: S,
    products: &'a mut [Complex32],
    gain: f32,
    sent: &'a [Complex32],
    errors: &'a [Complex32],
) -> f64 {
    let (zero, mut total) = (simd.splat_f32s(0.0), 0.0);
    for ((out, sent), errors) in
        products.chunks_mut(1024).zip(sent.chunks(1024)).zip(errors.chunks(1024))
    {
        let ((sent, sent_tail), (errors, tail)) = (S::as_simd_c32s(sent), S::as_simd_c32s(errors));
        let ((out, out_tail), mut energy) = (S::as_mut_simd_c32s(out), zero);
        for ((out, &x), &error) in out.iter_mut().zip(sent).zip(errors) {
            let product = parts::<S>(simd.conj_mul_e_c32s(x, error));
            *out = complex::<S>(simd.mul_f32s(simd.splat_f32s(gain), product));
            let used = simd.greater_than_f32s(parts::<S>(simd.abs2_c32s(x)), zero);
            let error = simd.select_f32s(used, parts::<S>(error), zero);
            energy = simd.add_f32s(energy, simd.mul_f32s(error, error));
        }
        total += f64::from(simd.reduce_sum_f32s(energy));
        for ((out, x), error) in out_tail.iter_mut().zip(sent_tail).zip(tail) {
            *out = x.conj() * error * gain;
            total += if x.norm_sqr() > 0.0 { f64::from(error.norm_sqr()) } else { 0.0 };
        }
    }
    total
}

//! Finds the samples that the converter has clipped.

use pulp::Simd;

use crate::Complex32;
use crate::dsp::simd::arch;
use crate::dsp::vector;

/// Clipping is the cause if the samples at the rails have this many times the others' residual.
const EXCESS: f64 = 4.0;
/// The least and the greatest value are always there, and a rail shows in a third.
const MIN_SAMPLES: usize = 3;

/// The indices of the `received` samples whose I or Q lies at a rail, if their `residual` shows that they are wrong.
pub(crate) fn clipped_samples(received: &[Complex32], residual: &[Complex32]) -> Vec<usize> {
    let (rails, count) = extremes(bytemuck::cast_slice(received));
    if count < MIN_SAMPLES as f32 {
        return Vec::new();
    }
    let is_at_rail =
        |&i: &usize| rails.contains(&received[i].re) || rails.contains(&received[i].im);
    let clipped: Vec<usize> = (0..received.len()).filter(is_at_rail).collect();
    let energy: f64 = clipped.iter().map(|&i| f64::from(residual[i].norm_sqr())).sum();
    let others = (vector::energy(residual) - energy) / (received.len() - clipped.len()) as f64;
    if energy > EXCESS * others * clipped.len() as f64 && 2 * clipped.len() < received.len() {
        clipped
    } else {
        Vec::new()
    }
}

/// The least and the greatest of the `values` in whole vectors, and how many are equal to either.
#[pulp::with_simd(extremes = arch())]
#[inline(always)]
fn extremes_with<S: Simd>(simd: S, values: &[f32]) -> ([f32; 2], f32) {
    let (values, zero, one) =
        (S::as_simd_f32s(values).0, simd.splat_f32s(0.0), simd.splat_f32s(1.0));
    let (mut low, mut high, mut count) =
        (simd.splat_f32s(f32::INFINITY), simd.splat_f32s(f32::NEG_INFINITY), zero);
    for &own in values {
        (low, high) = (simd.min_f32s(low, own), simd.max_f32s(high, own));
    }
    let rails = [simd.reduce_min_f32s(low), simd.reduce_max_f32s(high)];
    let (low, high) = (simd.splat_f32s(rails[0]), simd.splat_f32s(rails[1]));
    for &own in values {
        let is_at_rail = simd.or_m32s(simd.equal_f32s(own, low), simd.equal_f32s(own, high));
        count = simd.add_f32s(count, simd.select_f32s(is_at_rail, one, zero));
    }
    (rails, simd.reduce_sum_f32s(count))
}

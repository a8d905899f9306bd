//! A weighted sum of the rows of a matrix, summed in registers.

use pulp::Simd;

use super::simd::{arch, complex, parts};
use crate::Complex32;

/// Vectors summed at once, so that no addition waits for the one before.
const BLOCK: usize = 4;

/// `out += Σ gains[i] · row i`, where `rows` holds rows of the length of `out`.
/// With a `base`, the sum is added to that instead, and `out` is only written.
#[pulp::with_simd(add_combination = arch())]
#[inline(always)]
pub(crate) fn add_combination_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    base: Option<&'a [Complex32]>,
    gains: &'a [Complex32],
    rows: &'a [Complex32],
) {
    let width = out.len();
    assert!(rows.len() >= gains.len() * width, "too few rows");
    let (blocks, _) = S::as_mut_simd_c32s(out).0.as_chunks_mut::<BLOCK>();
    let (step, whole) = (BLOCK * S::C32_LANES, blocks.len() * BLOCK * S::C32_LANES);
    let quarter_turn = parts::<S>(simd.splat_c32s(Complex32::new(-1.0, 1.0)));
    for (index, block) in blocks.iter_mut().enumerate() {
        // The gains' real and imaginary parts are summed apart, and joined once at the end.
        let mut real = [simd.splat_f32s(0.0); BLOCK];
        let mut imaginary = real;
        let start =
            base.map_or(&block[..], |base| S::as_simd_c32s(&base[index * step..][..step]).0);
        for i in 0..BLOCK {
            real[i] = parts::<S>(start[i]);
        }
        for (row, gain) in gains.iter().enumerate() {
            let values = S::as_simd_c32s(&rows[row * width + index * step..][..step]).0;
            let (re, im) = (simd.splat_f32s(gain.re), simd.splat_f32s(gain.im));
            for i in 0..BLOCK {
                real[i] = simd.mul_add_e_f32s(re, parts::<S>(values[i]), real[i]);
                imaginary[i] = simd.mul_add_e_f32s(im, parts::<S>(values[i]), imaginary[i]);
            }
        }
        for i in 0..BLOCK {
            let swapped = parts::<S>(simd.swap_re_im_c32s(complex::<S>(imaginary[i])));
            block[i] = complex::<S>(simd.mul_add_e_f32s(quarter_turn, swapped, real[i]));
        }
    }
    if whole < width {
        if let Some(base) = base {
            out[whole..].copy_from_slice(&base[whole..]);
        }
        for (&gain, row) in gains.iter().zip(rows.chunks_exact(width)) {
            super::vector::add_scaled_with(simd, &mut out[whole..], gain, &row[whole..]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::{largest_error, noise};

    #[test]
    fn any_width_matches_the_plain_sum() {
        for width in [1, 7, 32, 45, 256] {
            let (gains, rows, old) = (noise(1, 5), noise(2, 5 * width), noise(3, width));
            let sum = |i: usize| {
                old[i] + (0..5).map(|row| gains[row] * rows[row * width + i]).sum::<Complex32>()
            };
            let want: Vec<Complex32> = (0..width).map(sum).collect();
            let (mut widest, mut scalar) = (old.clone(), noise(4, width));
            add_combination(&mut widest, None, &gains, &rows);
            add_combination_with(pulp::Scalar128b, &mut scalar, Some(&old), &gains, &rows);
            assert!(largest_error(&widest, &want) < 3e-6 && largest_error(&scalar, &want) < 3e-6);
        }
    }
}

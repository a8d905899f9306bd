//! Fused kernels that measure what was sent, and a residual.

use pulp::Simd;

use crate::Complex32;
use crate::dsp::Buffer;
use crate::dsp::simd::{arch, complex, joined, parts, powers};

/// Writes Σ|x|² of each column to `columns` and of each row to `rows`. Returns Σ|x|⁴, and how many x
/// are not 0.
#[pulp::with_simd(weigh = arch())]
#[inline(always)]
pub(super) fn weigh_with<'a, S: Simd>(
    simd: S,
    columns: &'a mut [Complex32],
    rows: &'a mut [f64],
    sent: &'a [Complex32],
) -> [f64; 2] {
    let (n, zero, one) = (columns.len(), simd.splat_f32s(0.0), simd.splat_f32s(1.0));
    let (paired, tail) = columns.split_at_mut(n - n % S::F32_LANES);
    tail.fill(Complex32::ZERO);
    let mut sums = Buffer::<f32>::zeros(paired.len());
    let (sums, mut totals) = (S::as_mut_simd_f32s(&mut sums).0, [0.0; 2]);
    for (row, weight) in sent.chunks_exact(n).zip(rows) {
        let (mut energy, mut squares, mut used) = (zero, zero, zero);
        for (sum, &pair) in sums.iter_mut().zip(S::as_simd_c32s(row).0.as_chunks::<2>().0) {
            let power = powers(simd, pair);
            (*sum, energy) = (simd.add_f32s(*sum, power), simd.add_f32s(energy, power));
            squares = simd.mul_add_e_f32s(power, power, squares);
            let is_used = simd.greater_than_f32s(power, zero);
            used = simd.add_f32s(used, simd.select_f32s(is_used, one, zero));
        }
        let (mut energy, mut squares, mut used) = (
            simd.reduce_sum_f32s(energy),
            simd.reduce_sum_f32s(squares),
            simd.reduce_sum_f32s(used),
        );
        for (sum, power) in tail.iter_mut().zip(row[paired.len()..].iter().map(Complex32::norm_sqr))
        {
            (sum.re, energy) = (sum.re + power, energy + power);
            (squares, used) = (squares + power * power, used + f32::from(power > 0.0));
        }
        *weight = energy.into();
        totals = [totals[0] + f64::from(squares), totals[1] + f64::from(used)];
    }
    for (pair, &sum) in S::as_mut_simd_c32s(paired).0.as_chunks_mut::<2>().0.iter_mut().zip(&*sums)
    {
        *pair = joined(simd, sum, zero);
    }
    totals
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::noise;

    #[test]
    fn the_weights_match_their_plain_sums() {
        for n in [3, 16, 37, 64] {
            let mut sent = noise(n as u64, 5 * n);
            sent.iter_mut().step_by(7).for_each(|own| *own = Complex32::ZERO);
            let power: Vec<f64> = sent.iter().map(|own| own.norm_sqr().into()).collect();
            let is_near = |got: f64, want: f64| (got - want).abs() <= 1e-5 * want;
            with_each_instruction_set(|| {
                let (mut columns, mut rows) = (noise(1, n), [1.0; 5]);
                let [squares, used] = weigh(&mut columns, &mut rows, &sent);
                assert!(is_near(squares, power.iter().map(|own| own * own).sum()));
                assert_eq!(used as usize, 5 * n - (5 * n).div_ceil(7));
                assert!(
                    rows.iter()
                        .zip(power.chunks(n))
                        .all(|(&got, row)| is_near(got, row.iter().sum()))
                );
                for (column, got) in columns.iter().enumerate() {
                    let want = power[column..].iter().step_by(n).sum();
                    assert!(is_near(got.re.into(), want) && got.im == 0.0, "{n} {column}");
                }
            });
        }
    }
}

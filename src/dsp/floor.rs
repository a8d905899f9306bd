//! A robust estimate of the noise level among powers that also hold peaks.

use pulp::Simd;

use super::simd::arch;

/// The mean of an exponential variable over its geometric mean: exp(γ), with Euler's γ.
pub(crate) const MEAN_OVER_GEOMETRIC: f32 = 1.781;
/// Powers above this multiple of the level are censored as peaks.
const CUT: f32 = 4.0;
/// The mean of an exponential variable below `CUT` times its mean, over that mean.
const KEPT_MEAN: f32 = 0.9254;

/// The mean of the exponentially distributed majority of `powers`, in a few vector passes.
#[pulp::with_simd(floor_level = arch())]
#[inline(always)]
pub(crate) fn floor_level_with<S: Simd>(simd: S, powers: &[f32]) -> f32 {
    // A float's bits are nearly its logarithm, so their mean gives the geometric mean.
    let bits: u64 = powers.iter().map(|power| u64::from(power.to_bits())).sum();
    let mut level =
        MEAN_OVER_GEOMETRIC * f32::from_bits((bits / powers.len().max(1) as u64) as u32);
    let (pairs, _) = S::as_simd_f32s(powers).0.as_chunks::<2>();
    let (zero, one) = (simd.splat_f32s(0.0), simd.splat_f32s(1.0));
    for _ in 0..3 {
        let (cut, mut sums, mut counts) = (simd.splat_f32s(CUT * level), [zero; 2], [zero; 2]);
        for pair in pairs {
            for i in 0..2 {
                let is_kept = simd.less_than_or_equal_f32s(pair[i], cut);
                sums[i] = simd.add_f32s(sums[i], simd.select_f32s(is_kept, pair[i], zero));
                counts[i] = simd.add_f32s(counts[i], simd.select_f32s(is_kept, one, zero));
            }
        }
        let mut sum = simd.reduce_sum_f32s(simd.add_f32s(sums[0], sums[1]));
        let mut count = simd.reduce_sum_f32s(simd.add_f32s(counts[0], counts[1]));
        for &power in &powers[2 * pairs.len() * S::F32_LANES..] {
            if power <= CUT * level {
                (sum, count) = (sum + power, count + 1.0);
            }
        }
        level = sum / count.max(1.0) / KEPT_MEAN;
    }
    level
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::noise;

    #[test]
    fn peaks_do_not_move_the_level() {
        let mut powers: Vec<f32> = noise(1, 20_001).iter().map(|z| 3e-7 * z.norm_sqr()).collect();
        assert!((floor_level(&powers) / 3e-7 - 1.0).abs() < 0.03);
        powers[..3000].fill(10.0);
        assert!((floor_level(&powers) / 3e-7 - 1.0).abs() < 0.03);
    }
}

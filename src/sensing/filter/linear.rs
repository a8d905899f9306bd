//! The filters that treat each element alone.

use pulp::Simd;

use crate::Complex32;
use crate::dsp::simd::{arch, complex, parts, vectorised};
use crate::dsp::vector;

/// An element-wise receive filter.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum LinearFilter {
    /// h = x. It has the best SNR, but the payload's sidelobes raise the floor.
    Matched,
    /// h = 1/x*. The payload leaves no sidelobes, but the noise is enhanced.
    Reciprocal,
    /// h = x/(|x|² + mean |x|²/`snr`), between the two.
    Wiener {
        /// The ratio of echo power to noise power, per element.
        snr: f64,
    },
}

impl LinearFilter {
    /// Writes h* ⊙ `echo`. Elements in which nothing was sent give zero.
    ///
    /// # Panics
    /// If the slices differ in length.
    pub fn apply(&self, sent: &[Complex32], echo: &[Complex32], filtered: &mut [Complex32]) {
        assert!(
            sent.len() == echo.len() && sent.len() == filtered.len(),
            "slices differ in length"
        );
        let mean_power = || (vector::energy(sent) / sent.len() as f64).max(1e-37);
        let loading = match *self {
            Self::Matched => {
                let gain = mean_power().recip() as f32;
                return vector::scaled_conj_multiply(filtered, gain, sent, echo);
            }
            Self::Reciprocal => 0.0,
            Self::Wiener { snr } => (mean_power() / snr.clamp(1e-6, 1e12)) as f32,
        };
        let scale = sent.len() as f64 / divide(filtered, sent, echo, loading).max(1e-30);
        if scale as f32 != 1.0 {
            let parts: &mut [f32] = bytemuck::cast_slice_mut(filtered);
            vectorised(
                #[inline(always)]
                || parts.iter_mut().for_each(|part| *part *= scale as f32),
            );
        }
    }
}

/// `out = conj(sent) · echo / (|sent|² + loading)`. Returns the gain, Σ |x|²/(|x|² + `loading`).
#[pulp::with_simd(divide = arch())]
#[inline(always)]
fn divide_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    sent: &'a [Complex32],
    echo: &'a [Complex32],
    loading: f32,
) -> f64 {
    const EMPTY: f32 = 1e-30;
    let (zero, mut gain) = (simd.splat_f32s(0.0), 0.0);
    let (out, tail) = S::as_mut_simd_c32s(out);
    let ((sent, sent_tail), (echo, echo_tail)) = (S::as_simd_c32s(sent), S::as_simd_c32s(echo));
    for ((out, sent), echo) in out.chunks_mut(64).zip(sent.chunks(64)).zip(echo.chunks(64)) {
        let mut sum = zero;
        for ((out, &x), &y) in out.iter_mut().zip(sent).zip(echo) {
            let power = parts::<S>(simd.abs2_c32s(x));
            let inverse =
                simd.div_f32s(simd.splat_f32s(1.0), simd.add_f32s(power, simd.splat_f32s(loading)));
            let used = simd.greater_than_f32s(power, simd.splat_f32s(EMPTY));
            let inverse = simd.select_f32s(used, inverse, zero);
            *out = complex::<S>(simd.mul_f32s(inverse, parts::<S>(simd.conj_mul_e_c32s(x, y))));
            sum = simd.mul_add_e_f32s(power, inverse, sum);
        }
        gain += f64::from(simd.reduce_sum_f32s(sum)) / 2.0;
    }
    for ((out, x), y) in tail.iter_mut().zip(sent_tail).zip(echo_tail) {
        let inverse = if x.norm_sqr() > EMPTY { (x.norm_sqr() + loading).recip() } else { 0.0 };
        *out = x.conj() * y * inverse;
        gain += f64::from(x.norm_sqr() * inverse);
    }
    gain
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::largest_error;

    #[test]
    fn each_filter_matches_a_hand_computation() {
        let sent = [Complex32::new(0.0, 1.0), Complex32::new(3.0, 0.0), Complex32::ZERO];
        let echo = [Complex32::new(0.0, 2.0), Complex32::new(6.0, 0.0), Complex32::ONE];
        // Both used elements see a channel of 2, so every output must average 2.
        let cases = [
            (LinearFilter::Matched, [0.6, 5.4, 0.0]),
            (LinearFilter::Reciprocal, [3.0, 3.0, 0.0]),
            (LinearFilter::Wiener { snr: 10.0 / 3.0 }, [3.0 / 1.4, 5.4 / 1.4, 0.0]),
        ];
        for (filter, want) in cases {
            // Repeated, to fill whole vectors and a tail.
            let mut filtered = [Complex32::ONE; 27];
            filter.apply(&sent.repeat(9), &echo.repeat(9), &mut filtered);
            let want = want.map(Complex32::from).repeat(9);
            assert!(largest_error(&filtered, &want) < 1e-6, "{filter:?}");
        }
    }
}

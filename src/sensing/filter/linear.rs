//! The filters that treat each element alone.

use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::vector;

/// An element-wise receive filter.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum LinearFilter {
    /// h = x. The best SNR, with a floor that the payload sets.
    Matched,
    /// h = 1/x*. No floor from the payload, but more noise.
    Reciprocal,
    /// h = x/(|x|² + mean |x|²/`snr`), between the two.
    Wiener {
        /// The echo's power over the noise's, per element.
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
        match *self {
            Self::Matched => {
                vector::scaled_conj_multiply(
                    filtered,
                    (mean_power().recip() as f32).into(),
                    sent,
                    echo,
                );
            }
            Self::Reciprocal => {
                let used = vectorised(
                    #[inline(always)]
                    || sent.iter().map(|x| u32::from(x.norm_sqr() > 1e-30)).sum::<u32>(),
                );
                divide(sent, echo, filtered, 0.0, used as f32);
            }
            Self::Wiener { snr } => {
                let loading = (mean_power() / snr.clamp(1e-6, 1e12)) as f32;
                let gain: f64 = sent
                    .iter()
                    .map(|x| f64::from(x.norm_sqr() / (x.norm_sqr() + loading).max(1e-37)))
                    .sum();
                divide(sent, echo, filtered, loading, gain as f32);
            }
        }
    }
}

/// `gain` is Σ |x|²/(|x|² + `loading`).
fn divide(
    sent: &[Complex32],
    echo: &[Complex32],
    filtered: &mut [Complex32],
    loading: f32,
    gain: f32,
) {
    let scale = sent.len() as f32 / gain.max(1e-30);
    vectorised(
        #[inline(always)]
        || {
            for ((out, x), y) in filtered.iter_mut().zip(sent).zip(echo) {
                let power = x.norm_sqr();
                *out = x.conj() * y * if power > 1e-30 { scale / (power + loading) } else { 0.0 };
            }
        },
    );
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
            let mut filtered = [Complex32::ONE; 3];
            filter.apply(&sent, &echo, &mut filtered);
            assert!(largest_error(&filtered, &want.map(Complex32::from)) < 1e-6, "{filter:?}");
        }
    }
}

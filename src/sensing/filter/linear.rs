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
        assert!(sent.len() == echo.len() && sent.len() == filtered.len(), "lengths differ");
        let mean_power = || (vector::energy(sent) / sent.len() as f64).max(1e-37);
        let loading = match *self {
            Self::Matched => {
                let gain = mean_power().recip() as f32;
                return vector::scaled_conj_multiply(filtered, gain, sent, echo);
            }
            Self::Reciprocal => 0.0,
            Self::Wiener { snr } => (mean_power() / snr.clamp(1e-6, 1e12)) as f32,
        };
        let (power, weight) =
            (
                vector::powers(sent),
                |own: f32| if own > 1e-30 { (own + loading).recip() } else { 0.0 },
            );
        let gain = vector::sum_of(&power, &power, |own, _| own * weight(own));
        let (scale, each) =
            ((sent.len() as f64 / gain.max(1e-30)) as f32, sent.iter().zip(echo).zip(filtered));
        vectorised(
            #[inline(always)]
            move || {
                each.for_each(|((x, y), out)| *out = x.conj() * y * (weight(x.norm_sqr()) * scale))
            },
        );
    }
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

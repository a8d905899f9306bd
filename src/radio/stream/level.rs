//! Scales what is transmitted, and measures both directions against full scale.

use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{from_db, to_db};

/// The greatest magnitude sent. A bladeRF wraps around at 2048/2048, and a digital mixer can turn
/// any magnitude onto one axis.
const TX_LIMIT: f32 = 2046.0 / 2048.0;
/// An 8-bit converter tops out at 127/128.
const RX_CLIPPED: f32 = 0.99;

/// The peak of all samples so far, and how many of them hit the limit.
#[derive(Default)]
pub(super) struct Level {
    peak_power: f32,
    samples: u64,
    at_limit: u64,
}

impl Level {
    /// Appends `samples` to `out`, `backoff_db` weaker and never past full scale. The gain is the
    /// same for every frame, so that static echoes stay static.
    pub fn transmit(&mut self, samples: &[Complex32], backoff_db: f64, out: &mut Vec<Complex32>) {
        let gain = from_db(-backoff_db).sqrt() as f32;
        let start = out.len();
        vectorised(
            #[inline(always)]
            || out.extend(samples.iter().map(move |sample| sample * gain)),
        );
        let out = &mut out[start..];
        let mut peak = max_abs(out, |sample| sample.norm_sqr());
        if peak.is_nan() || peak > TX_LIMIT * TX_LIMIT {
            for sample in out.iter_mut() {
                let power = sample.norm_sqr();
                if !power.is_finite() {
                    *sample = Complex32::ZERO;
                } else if power > TX_LIMIT * TX_LIMIT {
                    *sample *= TX_LIMIT / power.sqrt();
                } else {
                    continue;
                }
                self.at_limit += 1;
            }
            peak = max_abs(out, |sample| sample.norm_sqr());
        }
        self.peak_power = self.peak_power.max(peak);
        self.samples += samples.len() as u64;
    }

    /// Measures received samples. The converters clip I and Q separately.
    pub fn receive(&mut self, samples: &[Complex32]) {
        let peak = max_abs(bytemuck::cast_slice(samples), |part: &f32| *part);
        if peak >= RX_CLIPPED {
            let clipped = |sample: &&Complex32| sample.re.abs().max(sample.im.abs()) >= RX_CLIPPED;
            self.at_limit += samples.iter().filter(clipped).count() as u64;
        }
        self.peak_power = self.peak_power.max(peak * peak);
        self.samples += samples.len() as u64;
    }

    pub fn peak_dbfs(&self) -> Option<f64> {
        (self.peak_power > 0.0).then(|| to_db(f64::from(self.peak_power)))
    }

    pub fn fraction_at_limit(&self) -> Option<f64> {
        (self.samples > 0).then(|| self.at_limit as f64 / self.samples as f64)
    }
}

/// The greatest absolute value, or NaN if there is one. Floats without their sign order as their
/// bits do, and a maximum of integers is vectorised.
fn max_abs<T>(items: &[T], value: impl Fn(&T) -> f32) -> f32 {
    let bits = vectorised(
        #[inline(always)]
        || items.iter().fold(0, |max, item| max.max(value(item).abs().to_bits() as i32)),
    );
    f32::from_bits(bits as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transmitted_samples_are_backed_off_and_never_pass_full_scale() {
        let samples = [(3.0, 4.0), (30.0, -40.0), (f32::NAN, 0.0), (f32::INFINITY, 1.0)];
        let (mut level, mut out) = (Level::default(), Vec::new());
        level.transmit(&samples.map(|(re, im)| Complex32::new(re, im)), 20.0, &mut out);
        let want = [(0.3, 0.4), (0.599_414, -0.799_219), (0.0, 0.0), (0.0, 0.0)];
        for (got, (re, im)) in out.iter().zip(want) {
            assert!((got - Complex32::new(re, im)).norm() < 1e-6, "{got}");
        }
        assert_eq!(level.fraction_at_limit(), Some(0.75));
        assert!((-0.01..0.0).contains(&level.peak_dbfs().unwrap()));
    }

    #[test]
    fn headroom_and_clipping_go_by_the_larger_of_i_and_q() {
        let mut level = Level::default();
        level.receive(&[Complex32::new(0.09, -0.1), Complex32::ZERO]);
        assert!((level.peak_dbfs().unwrap() + 20.0).abs() < 1e-5);
        level.receive(&[Complex32::new(0.9, 0.9), Complex32::new(0.0, -1.0)]);
        assert_eq!((level.peak_dbfs(), level.fraction_at_limit()), (Some(0.0), Some(0.25)));
    }
}

//! Complex Gaussian noise at vector speed.
//!
//! Many xoshiro128++ generators run side by side and feed the Box-Muller transform. The power is
//! −ln u for a 31-bit u, so the tail is exact down to a probability of about 10⁻⁹. There is no
//! fused multiply-add, so a seed gives the same bits on every processor.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, PI};

use rand::{RngCore, SeedableRng};
use rand_xoshiro::SplitMix64;

use crate::Complex32;
use crate::dsp::simd::vectorised;

const LANES: usize = 128;

/// A seeded source of white, circular Gaussian noise.
#[derive(Clone)]
pub(crate) struct Noise {
    state: [[u32; LANES]; 4],
}

/// A seed for one of many independent streams, such as one per frame or per trial.
pub(crate) fn stream_seed(seed: u64, stream: u64) -> u64 {
    let scramble = |value| SplitMix64::seed_from_u64(value).next_u64();
    scramble(scramble(seed) ^ stream)
}

impl Noise {
    /// One of a seed's independent streams. It is cheap enough to make one per frame.
    pub(crate) fn new(seed: u64, stream: u64) -> Self {
        let mut seeder = SplitMix64::seed_from_u64(stream_seed(seed, stream));
        let mut state = [[0; LANES]; 4];
        for pair in state.as_flattened_mut().chunks_exact_mut(2) {
            let bits = seeder.next_u64();
            pair.copy_from_slice(&[bits as u32, (bits >> 32) as u32]);
        }
        Self { state }
    }

    /// Adds noise of mean power `power` to every sample.
    pub(crate) fn add(&mut self, samples: &mut [Complex32], power: f32) {
        let [a, b, c, d] = &mut self.state;
        vectorised(
            #[inline(always)]
            || {
                let mut bits = [[0u32; LANES]; 2];
                for chunk in samples.chunks_mut(LANES) {
                    for row in &mut bits {
                        for (lane, word) in row.iter_mut().enumerate() {
                            *word = next([&mut a[lane], &mut b[lane], &mut c[lane], &mut d[lane]]);
                        }
                    }
                    for ((sample, &size), &angle) in chunk.iter_mut().zip(&bits[0]).zip(&bits[1]) {
                        *sample += direction(angle) * (power * exponential(size)).sqrt();
                    }
                }
            },
        );
    }
}

/// One step of Blackman and Vigna's xoshiro128++.
#[inline(always)]
fn next([a, b, c, d]: [&mut u32; 4]) -> u32 {
    let (output, shifted) = (a.wrapping_add(*d).rotate_left(7).wrapping_add(*a), *b << 9);
    *c ^= *a;
    *d ^= *b;
    *b ^= *c;
    *a ^= *d;
    *c ^= shifted;
    *d = d.rotate_left(11);
    output
}

/// −ln u, for u uniform on (0, 1].
#[inline(always)]
fn exponential(bits: u32) -> f32 {
    // u · 2³¹ = 2^exponent · mantissa, with the mantissa within √2 of 1.
    let scaled = ((bits >> 1) as i32 as f32 + 0.5).to_bits();
    let exponent = scaled.wrapping_sub(FRAC_1_SQRT_2.to_bits()) as i32 >> 23;
    let mantissa = f32::from_bits(scaled.wrapping_sub((exponent << 23) as u32));
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let s2 = s * s;
    let log = s * (2.0 + s2 * (2.0 / 3.0 + s2 * (2.0 / 5.0 + s2 * (2.0 / 7.0))));
    (31i32.wrapping_sub(exponent) as f32 * LN_2 - log).abs()
}

/// A point uniform on the unit circle: the high bits choose an angle within ±π/2, and the lowest
/// bit the half plane.
#[inline(always)]
fn direction(bits: u32) -> Complex32 {
    let x = bits as i32 as f32 * (PI / 4_294_967_296.0);
    let x2 = x * x;
    let series = |terms: [f32; 6]| {
        terms[0]
            + x2 * (terms[1] + x2 * (terms[2] + x2 * (terms[3] + x2 * (terms[4] + x2 * terms[5]))))
    };
    let cos = series([1.0, -0.5, 1.0 / 24.0, -1.0 / 720.0, 1.0 / 40_320.0, -1.0 / 3_628_800.0]);
    let sin =
        series([1.0, -1.0 / 6.0, 1.0 / 120.0, -1.0 / 5040.0, 1.0 / 362_880.0, -1.0 / 39_916_800.0]);
    Complex32::new(f32::from_bits(cos.to_bits() ^ (bits << 31)), x * sin)
}

#[cfg(test)]
mod tests {
    use rand_xoshiro::Xoshiro128PlusPlus;

    use super::*;
    use crate::dsp::vector::dot;

    fn draw(seed: u64, stream: u64, length: usize) -> Vec<Complex32> {
        let mut samples = vec![Complex32::ZERO; length];
        Noise::new(seed, stream).add(&mut samples, 1.0);
        samples
    }

    #[test]
    fn the_parts_match_their_references() {
        let mut reference = Xoshiro128PlusPlus::from_seed(std::array::from_fn(|i| i as u8));
        let mut state = [0x0302_0100, 0x0706_0504, 0x0b0a_0908, 0x0f0e_0d0c];
        for shift in (0..32).cycle().take(10_000) {
            let bits = next(state.each_mut());
            assert_eq!(bits, reference.next_u32());
            let exact = -((f64::from(bits >> shift >> 1) + 0.5) / 2f64.powi(31)).ln();
            assert!((f64::from(exponential(bits >> shift)) - exact).abs() < 3e-7 * (1.0 + exact));
            let (sin, cos) = (bits as i32 as f32 * PI / 2f32.powi(32)).sin_cos();
            let cos = if bits % 2 == 1 { -cos } else { cos };
            assert!((direction(bits) - Complex32::new(cos, sin)).norm() < 1e-6);
        }
    }

    #[test]
    fn the_tails_are_gaussian_down_to_one_in_a_million() {
        // P(|z|² > t) = exp(−t), and P(Re z > 3) = erfc(3)/2.
        let chances = [1e-1f64, 1e-3, 1e-5, 1e-6, 1.104_525e-5];
        let levels = chances.map(|chance| -chance.ln() as f32);
        let (streams, length, mut counts) = (4096, 8192, [0.0; 5]);
        for stream in 0..streams {
            for z in draw(1, stream, length).iter().filter(|z| z.norm_sqr() > levels[0]) {
                (0..4).for_each(|i| counts[i] += f64::from(z.norm_sqr() > levels[i]));
                counts[4] += f64::from(z.re > 3.0);
            }
        }
        for (count, chance) in counts.iter().zip(chances) {
            let expected = chance * streams as f64 * length as f64;
            assert!((count - expected).abs() < 4.0 * expected.sqrt(), "{count} for {expected}");
        }
    }

    #[test]
    fn it_is_white_circular_and_new_in_every_stream() {
        let length = 200_001;
        let z = draw(7, 0, length);
        let conjugate: Vec<_> = z.iter().map(Complex32::conj).collect();
        let bound = 4.0 * (length as f32).sqrt();
        for other in [draw(7, 1, length), draw(8, 0, length), conjugate, vec![1.0.into(); length]] {
            assert!(dot(&z, &other).norm() < bound);
        }
        for lag in 1..=2 * LANES {
            assert!(dot(&z[lag..], &z[..length - lag]).norm() < bound, "lag {lag}");
        }
        assert_eq!(z, draw(7, 0, length));
    }
}

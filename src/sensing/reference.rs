//! Finds which elements of a demodulated transmit signal hold nothing.

use super::Aperture;
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, vector};

/// A subcarrier with less than this share of the used ones' power is unused.
const UNUSED_SUBCARRIER: f32 = 0.01;
/// An element with less is empty. The weakest point of 256-QAM has 0.012.
const EMPTY_ELEMENT: f32 = 1e-4;

/// Makes the unused elements of `sent` exactly zero, since rounding leaves something in them, and
/// returns the subcarriers and rows that are left.
pub fn clear_unused(sent: &mut [Complex32], subcarriers: usize) -> Aperture {
    let mut power = Buffer::<f32>::zeros(subcarriers);
    sent.chunks_exact(subcarriers).for_each(|row| vector::add_power(&mut power, row));
    let mean = power.iter().sum::<f32>() / subcarriers as f32;
    let strong = || power.iter().filter(|&&power| power > 0.1 * mean);
    let typical = strong().sum::<f32>() / strong().count().max(1) as f32;
    let used: Vec<bool> = power.iter().map(|&power| power > UNUSED_SUBCARRIER * typical).collect();
    let least = EMPTY_ELEMENT * typical * subcarriers as f32 / sent.len() as f32;
    power
        .iter_mut()
        .zip(&used)
        .for_each(|(least_kept, &used)| *least_kept = if used { least } else { f32::INFINITY });
    let least_kept = &*power;
    let clear = |row: &mut [Complex32]| {
        vectorised(
            #[inline(always)]
            || {
                let mut kept = 0;
                for (element, least) in row.iter_mut().zip(least_kept) {
                    let keep = element.norm_sqr() > *least;
                    *element = Complex32::new(
                        if keep { element.re } else { 0.0 },
                        if keep { element.im } else { 0.0 },
                    );
                    kept |= u32::from(keep);
                }
                kept != 0
            },
        )
    };
    Aperture { subcarriers: used, rows: sent.chunks_exact_mut(subcarriers).map(clear).collect() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::noise;
    use crate::sensing::testing::{PAPER, frame};

    #[test]
    fn guard_bands_are_found_under_eight_bit_rounding_at_any_scale() {
        let exact = frame(&PAPER, 1, Some(200));
        for scale in [1e-6, 1.0, 3e4] {
            let mut sent: Vec<Complex32> = exact
                .iter()
                .zip(noise(2, 8192))
                .map(|(x, error)| (x + 0.02 * error) * scale)
                .collect();
            assert_eq!(clear_unused(&mut sent, 256), Aperture::of(&PAPER, &exact));
            assert!(
                sent.iter()
                    .zip(&exact)
                    .all(|(got, want)| (*got == Complex32::ZERO) == (*want == Complex32::ZERO))
            );
        }
    }
}

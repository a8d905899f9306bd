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
    let (mut columns, rows) = (Buffer::zeros(subcarriers), sent.len() / subcarriers);
    sent.chunks(subcarriers).for_each(|row| vector::add_power(&mut columns, 1.0, row));
    let edge = 0.1 * vector::sum(&columns) as f32 / subcarriers as f32;
    let strong = vector::sum_of(&columns, &columns, |own, _| if own > edge { own } else { 0.0 });
    let typical =
        (strong / vector::sum_of(&columns, &columns, |own, _| f32::from(own > edge))) as f32;
    let used = Vec::from_iter(columns.iter().map(|&own| own > UNUSED_SUBCARRIER * typical));
    let least =
        |&used: &bool| if used { EMPTY_ELEMENT * typical / rows as f32 } else { f32::INFINITY };
    let least = Vec::from_iter(used.iter().map(least));
    let rows = sent.chunks_exact_mut(subcarriers).map(|row| clear_under(&least, row)).collect();
    Aperture { subcarriers: used, rows, max_range_cells: None }
}

/// Clears the elements of a `row` that have no more than their `least` power, and returns whether any is left.
fn clear_under(least: &[f32], row: &mut [Complex32]) -> bool {
    let clear = |(x, &least): (&mut Complex32, &f32)| {
        let mask = if x.norm_sqr() > least { u32::MAX } else { 0 };
        *x = bytemuck::cast([x.re.to_bits() & mask, x.im.to_bits() & mask]);
        mask
    };
    vectorised(|| row.iter_mut().zip(least).map(clear).fold(0, |any, own| any | own)) != 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::noise;
    use crate::sensing::testing::{PAPER, frame};

    #[test]
    fn holes_and_empty_symbols_are_cleared_at_any_width() {
        for n in [8, 21] {
            let mut exact = vec![Complex32::I; 6 * n];
            exact[..n].fill(Complex32::ZERO);
            [n + 2, 4 * n - 1].into_iter().for_each(|hole| exact[hole] = Complex32::ZERO);
            let mut sent: Vec<Complex32> = exact.iter().map(|x| x + 1e-3).collect();
            let aperture = clear_unused(&mut sent, n);
            assert_eq!(aperture.rows, [false, true, true, true, true, true]);
            assert!(sent.iter().zip(&exact).all(|(got, want)| got.re == want.im * 1e-3));
        }
    }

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

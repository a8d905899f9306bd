//! Finds which elements of a demodulated transmit signal hold nothing.

use pulp::Simd;

use super::Aperture;
use crate::Complex32;
use crate::dsp::simd::{arch, joined, load, parts, powers, vectorised};
use crate::dsp::{Buffer, vector};

/// A subcarrier with less than this fraction of the used subcarriers' power is unused. The rounding of
/// 8-bit samples leaves far less.
const UNUSED_SUBCARRIER: f32 = 0.01;
/// An element below this fraction of the mean power is empty. The weakest point of 256-QAM has 0.012.
const EMPTY_ELEMENT: f32 = 1e-4;
/// Rows that are summed in registers.
const BLOCK_ROWS: usize = 8;

/// Makes the unused elements of `sent` exactly zero, since rounding leaves something in them, and
/// returns the subcarriers and rows that are left.
pub fn clear_unused(sent: &mut [Complex32], subcarriers: usize) -> Aperture {
    vectorised(
        #[inline(always)]
        || clear(sent, subcarriers),
    )
}

#[inline(always)]
fn clear(sent: &mut [Complex32], subcarriers: usize) -> Aperture {
    let rows = sent.len() / subcarriers;
    let mut columns = Buffer::dirty(subcarriers);
    columns.fill(Complex32::new(0.0, f32::INFINITY));
    sent.chunks(BLOCK_ROWS * subcarriers).for_each(|block| survey(&mut columns, block));
    let mut power = Buffer::<f32>::dirty(subcarriers);
    power.iter_mut().zip(columns.iter()).for_each(|(power, column)| *power = column.re);
    let mean = vector::sum(&power) as f32 / subcarriers as f32;
    let strong = power.iter().map(|&power| u32::from(power > 0.1 * mean)).sum::<u32>();
    power.iter_mut().for_each(|power| *power = if *power > 0.1 * mean { *power } else { 0.0 });
    let typical = vector::sum(&power) as f32 / strong.max(1) as f32;

    let mut used = vec![false; subcarriers];
    for (used, column) in used.iter_mut().zip(columns.iter()) {
        *used = column.re > UNUSED_SUBCARRIER * typical;
    }
    let least = EMPTY_ELEMENT * typical / rows as f32;
    if used.iter().fold(false, |any, used| any | !used) {
        let mut start = 0;
        for run in used.chunk_by(|a, b| a == b) {
            if !run[0] {
                let unused = start..start + run.len();
                sent.chunks_exact_mut(subcarriers)
                    .for_each(|row| row[unused.clone()].fill(Complex32::ZERO));
            }
            start += run.len();
        }
    }
    // Most frames fill every used subcarrier, and need no second pass.
    let has_holes = columns
        .iter()
        .zip(&used)
        .fold(false, |any, (column, used)| any | (used & (column.im <= least)));
    let rows = match has_holes {
        true => sent.chunks_exact_mut(subcarriers).map(|row| clear_under(least, row)).collect(),
        false => vec![used.contains(&true); rows],
    };
    Aperture { subcarriers: used, rows, max_range_cells: None }
}

/// Adds each column's power to the real part of `columns`, and keeps its minimum in the imaginary part.
#[pulp::with_simd(survey = arch())]
#[inline(always)]
fn survey_with<'a, S: Simd>(simd: S, columns: &'a mut [Complex32], rows: &'a [Complex32]) {
    let n = columns.len();
    let (paired, tail) = columns.split_at_mut(n - n % (2 * S::C32_LANES));
    for (i, pair) in S::as_mut_simd_c32s(paired).0.as_chunks_mut::<2>().0.iter_mut().enumerate() {
        let [mut sum, mut least] =
            simd.deinterleave_shfl_f32s([parts::<S>(pair[0]), parts::<S>(pair[1])]);
        for row in rows.chunks_exact(n) {
            let own = &row[2 * i * S::C32_LANES..][..2 * S::C32_LANES];
            let power = powers(simd, [load::<S>(own), load::<S>(&own[S::C32_LANES..])]);
            (sum, least) = (simd.add_f32s(sum, power), simd.min_f32s(least, power));
        }
        *pair = joined(simd, sum, least);
    }
    let first = n - tail.len();
    for (i, column) in tail.iter_mut().enumerate() {
        for power in rows[first + i..].iter().step_by(n).map(Complex32::norm_sqr) {
            *column = Complex32::new(column.re + power, column.im.min(power));
        }
    }
}

/// Clears the elements of no more than `least` power, and returns whether any is left.
fn clear_under(least: f32, row: &mut [Complex32]) -> bool {
    vectorised(
        #[inline(always)]
        || {
            let mut kept = 0;
            for element in row {
                let keep = element.norm_sqr() > least;
                *element = Complex32::new(
                    if keep { element.re } else { 0.0 },
                    if keep { element.im } else { 0.0 },
                );
                kept |= u32::from(keep);
            }
            kept != 0
        },
    )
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

//! An FFT down the columns of a row-major grid, with no transpose.
//!
//! Neighbouring columns share their twiddles, so each vector lane runs its own transform and a
//! butterfly is plain vector arithmetic on whole rows. It is a decimation-in-frequency FFT of
//! radices 8, 4, 2, 3, 5 and 7, whose last pass writes the rows in their final order. Lengths with
//! a larger prime factor go through RustFFT, a few columns at a time. Cost: D log M.
//!
//! Butterflies of radix 16 or 32 are no faster here.

use std::f64::consts::TAU;

use pulp::Simd;
use rustfft::FftDirection;

use super::butterfly::Butterfly;
use super::simd::{arch, splat};
use super::sparse_dft::TILE;
use super::{RowFft, narrow, vector};
use crate::{Complex32, Complex64};

const RADICES: [usize; 6] = [8, 4, 2, 3, 5, 7];

/// A planned, unnormalised transform of `rows` points.
pub(crate) struct ColumnFft {
    rows: usize,
    /// The output row of frequency bin 0.
    first_row: usize,
    plan: Plan,
}

enum Plan {
    Butterflies(Butterflies),
    Transposed { fft: RowFft, tile: Vec<Complex32> },
}

struct Butterflies {
    radices: Vec<usize>,
    /// exp(∓j2πi/rows)
    twiddles: Vec<Complex32>,
    /// The last pass writes one row to each part of the output. For each of its butterflies: the
    /// part that the first leg goes to, and the row within it.
    destinations: Vec<(usize, usize)>,
    /// −1 forward, +1 inverse.
    sign: f32,
}

impl ColumnFft {
    /// Bin `i` is written to row `(i + first_row) % rows`.
    pub(crate) fn new(rows: usize, direction: FftDirection, first_row: usize) -> Self {
        let (mut radices, mut rest) = (Vec::new(), rows);
        for radix in RADICES {
            while rest.is_multiple_of(radix) {
                radices.push(radix);
                rest /= radix;
            }
        }
        if rest > 1 || rows == 1 {
            let (fft, tile) = (RowFft::new(rows, direction), vec![Complex32::ZERO; TILE * rows]);
            return Self { rows, first_row, plan: Plan::Transposed { fft, tile } };
        }
        let sign = if direction == FftDirection::Forward { -1.0 } else { 1.0 };
        let twiddle =
            |i: usize| narrow(Complex64::cis(f64::from(sign) * TAU * i as f64 / rows as f64));
        let last = radices[radices.len() - 1];
        let destination = |mut row: usize| {
            let (mut bin, mut weight, mut span) = (0, 1, rows);
            for radix in &radices {
                span /= radix;
                bin += weight * (row / span);
                (row, weight) = (row % span, weight * radix);
            }
            let row = (bin + first_row) % rows;
            (row / (rows / last), row % (rows / last))
        };
        let (twiddles, destinations) =
            ((0..rows).map(twiddle).collect(), (0..rows).step_by(last).map(destination).collect());
        Self {
            rows,
            first_row,
            plan: Plan::Butterflies(Butterflies { radices, twiddles, destinations, sign }),
        }
    }

    /// The gap to leave after each row of the input. Rows that are a power of two apart would all
    /// compete for the same few lines of the cache.
    pub(crate) fn best_gap(width: usize) -> usize {
        if width.is_multiple_of(128) { TILE } else { 0 }
    }

    /// Transforms every column of `input` into `output`, and writes |output|² to `power` while each
    /// row is in cache. `input` may have a gap after each row, and is left holding garbage.
    pub(crate) fn consume(
        &mut self,
        input: &mut [Complex32],
        output: &mut [Complex32],
        power: &mut [f32],
    ) {
        assert!(
            input.len() >= output.len()
                && input.len().is_multiple_of(self.rows)
                && output.len().is_multiple_of(self.rows),
            "not whole rows"
        );
        let (rows, width, pitch) = (self.rows, output.len() / self.rows, input.len() / self.rows);
        match &mut self.plan {
            Plan::Butterflies(plan) => run_passes(plan, input, output, power),
            Plan::Transposed { fft, tile } => {
                for first in (0..width).step_by(TILE) {
                    let columns = TILE.min(width - first);
                    for row in 0..rows {
                        for (column, &value) in
                            input[row * pitch + first..][..columns].iter().enumerate()
                        {
                            tile[column * rows + row] = value;
                        }
                    }
                    fft.in_place(&mut tile[..columns * rows]);
                    for bin in 0..rows {
                        let start = (bin + self.first_row) % rows * width + first;
                        for (column, value) in output[start..][..columns].iter_mut().enumerate() {
                            *value = tile[column * rows + bin];
                        }
                    }
                }
                vector::power(power, output);
            }
        }
    }
}

#[pulp::with_simd(run_passes = arch())]
#[inline(always)]
fn run_passes_with<'a, S: Simd>(
    simd: S,
    plan: &'a Butterflies,
    data: &'a mut [Complex32],
    output: &'a mut [Complex32],
    power: &'a mut [f32],
) {
    let mut span = plan.twiddles.len();
    for &radix in &plan.radices {
        match radix {
            8 => pass::<S, 8>(simd, plan, span, data, output, power),
            4 => pass::<S, 4>(simd, plan, span, data, output, power),
            2 => pass::<S, 2>(simd, plan, span, data, output, power),
            3 => pass::<S, 3>(simd, plan, span, data, output, power),
            5 => pass::<S, 5>(simd, plan, span, data, output, power),
            _ => pass::<S, 7>(simd, plan, span, data, output, power),
        }
        span /= radix;
    }
}

/// Splits every transform of `span` rows into `R` shorter ones: in place, or into `output` if
/// they are then single rows.
#[inline(always)]
fn pass<S: Simd, const R: usize>(
    simd: S,
    plan: &Butterflies,
    span: usize,
    data: &mut [Complex32],
    output: &mut [Complex32],
    power: &mut [f32],
) {
    let rows = plan.twiddles.len();
    let (width, pitch, step) = (output.len() / rows, data.len() / rows, span / R);
    let (butterfly, stride) =
        (Butterfly::<S, R>::new(simd, plan.sign, &plan.twiddles), rows / span);
    let (count, zero) = (width / S::C32_LANES, simd.splat_c32s(Complex32::ZERO));
    let mut legs = [zero; R];
    for (index, block) in data.chunks_exact_mut(span * pitch).enumerate() {
        if step == 1 {
            let sources = cut::<S, R>(block, pitch, 0, 0, width);
            let (part, row) = plan.destinations[index];
            let targets = cut::<S, R>(output, stride * width, part, row * width, width);
            // This spares the loop its bounds checks.
            assert!(
                (0..R).all(|leg| sources[leg].0.len() == count && targets[leg].0.len() == count)
            );
            for column in 0..count {
                for leg in 0..R {
                    legs[leg] = sources[leg].0[column];
                }
                butterfly.apply(&mut legs);
                for leg in 0..R {
                    targets[leg].0[column] = legs[leg];
                }
            }
            if count * S::C32_LANES < width {
                for leg in 0..R {
                    legs[leg] = simd.partial_load_c32s(sources[leg].1);
                }
                butterfly.apply(&mut legs);
                for leg in 0..R {
                    simd.partial_store_c32s(targets[leg].1, legs[leg]);
                }
            }
            for start in (0..R).map(|part| (part * stride + row) * width) {
                vector::power(&mut power[start..][..width], &output[start..][..width]);
            }
            continue;
        }
        for offset in 0..step {
            let (rows, mut twiddles) =
                (cut::<S, R>(block, step * pitch, 0, offset * pitch, width), [zero; R]);
            for (leg, twiddle) in twiddles.iter_mut().enumerate() {
                *twiddle = splat(simd, plan.twiddles[leg * offset * stride]);
                assert!(rows[leg].0.len() == count);
            }
            for column in 0..count {
                for leg in 0..R {
                    legs[leg] = rows[leg].0[column];
                }
                butterfly.apply(&mut legs);
                rows[0].0[column] = legs[0];
                for leg in 1..R {
                    rows[leg].0[column] = simd.mul_e_c32s(twiddles[leg], legs[leg]);
                }
            }
            if count * S::C32_LANES < width {
                for leg in 0..R {
                    legs[leg] = simd.partial_load_c32s(rows[leg].1);
                }
                butterfly.apply(&mut legs);
                for leg in 0..R {
                    simd.partial_store_c32s(rows[leg].1, simd.mul_e_c32s(twiddles[leg], legs[leg]));
                }
            }
        }
    }
}

/// One row from each of the `R` parts of `grid`, cyclically from part `first`, as vectors and a
/// tail.
#[inline(always)]
fn cut<S: Simd, const R: usize>(
    grid: &mut [Complex32],
    part: usize,
    first: usize,
    start: usize,
    width: usize,
) -> [(&mut [S::c32s], &mut [Complex32]); R] {
    let (mut before, mut rest) = grid.split_at_mut(first * part);
    std::array::from_fn(
        #[inline(always)]
        |_| {
            let from = std::mem::take(if rest.is_empty() { &mut before } else { &mut rest });
            let (own, after) = from.split_at_mut(part);
            rest = after;
            let (whole, tail) = own[start..][..width].split_at_mut(width - width % S::C32_LANES);
            (&mut S::as_mut_simd_c32s(whole).0[..width / S::C32_LANES], tail)
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::{largest_error, noise};
    use crate::dsp::widen;

    fn naive(input: &[Complex32], rows: usize, sign: f64, first_row: usize) -> Vec<Complex32> {
        let width = input.len() / rows;
        let cell = |index: usize| {
            let bin = (index / width + rows - first_row) % rows;
            let turn = |row: usize| Complex64::cis(sign * TAU * (bin * row) as f64 / rows as f64);
            narrow((0..rows).map(|row| widen(input[row * width + index % width]) * turn(row)).sum())
        };
        (0..input.len()).map(cell).collect()
    }

    #[test]
    fn every_length_and_instruction_set_matches_the_defining_sum() {
        for rows in (1..=36).chain([56, 64, 105, 256]) {
            for (direction, sign) in [(FftDirection::Forward, -1.0), (FftDirection::Inverse, 1.0)] {
                let input = noise(rows as u64, rows * 19);
                let want = naive(&input, rows, sign, rows / 2);
                let mut fft = ColumnFft::new(rows, direction, rows / 2);
                with_each_instruction_set(|| {
                    let (mut output, mut power) = (noise(0, input.len()), vec![-1.0; input.len()]);
                    let gap = [Complex32::ONE; 3];
                    let spaced =
                        input.chunks(19).flat_map(|row| row.iter().chain(&gap[..rows % 4]));
                    fft.consume(&mut spaced.copied().collect::<Vec<_>>(), &mut output, &mut power);
                    assert!(
                        largest_error(&output, &want) < 1e-6 * (rows as f32).sqrt(),
                        "{rows} rows"
                    );
                    assert!(power.iter().zip(&output).all(|(power, bin)| *power == bin.norm_sqr()));
                });
            }
        }
    }
}

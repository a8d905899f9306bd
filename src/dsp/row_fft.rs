//! Unnormalised FFTs along the rows of a grid.

use std::sync::Arc;

use pulp::Arch;
use rustfft::{Fft, FftDirection};

use super::rows::Rows;
use super::simd::arch;
use super::stockham::{self, RowTransform};
use super::{planner, vector};
use crate::Complex32;

/// How many rows to transform at once, so that the next pass finds them in the first-level cache.
pub(crate) fn batch_rows(length: usize) -> usize {
    (1024 / length).max(1)
}

/// A planned transform of one length: our own where there is one, or else RustFFT's.
pub(crate) struct RowFft {
    length: usize,
    direction: FftDirection,
    plan: Box<dyn RowTransform>,
    row: Vec<Complex32>,
}

fn plan_stockham(
    length: usize,
    direction: FftDirection,
    gains: [f32; 2],
) -> Option<Box<dyn RowTransform>> {
    match arch().0 {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => stockham::plan(simd, length, direction, gains),
        #[cfg(target_arch = "x86_64")]
        Arch::V3(simd) => stockham::plan(simd, length, direction, gains),
        #[cfg(target_arch = "aarch64")]
        Arch::Neon(simd) => stockham::plan(simd, length, direction, gains),
        _ => None,
    }
}

impl RowFft {
    pub(crate) fn new(length: usize, direction: FftDirection) -> Self {
        let plan = plan_stockham(length, direction, [1.0; 2])
            .unwrap_or_else(|| Box::new(AnyLength::new(length, direction)));
        Self { length, direction, plan, row: Vec::new() }
    }

    /// The forward and the inverse transform.
    pub(crate) fn both(length: usize) -> (Self, Self) {
        (Self::new(length, FftDirection::Forward), Self::new(length, FftDirection::Inverse))
    }

    /// Makes the transform multiply even and odd inputs by `gains`, if that costs nothing.
    /// Returns whether it does.
    pub(crate) fn absorb(&mut self, gains: [f32; 2]) -> bool {
        plan_stockham(self.length, self.direction, gains).map(|plan| self.plan = plan).is_some()
    }

    /// Transforms any number of whole rows.
    pub(crate) fn in_place(&mut self, rows: &mut [Complex32]) {
        assert!(rows.len().is_multiple_of(self.length), "not whole rows");
        for row in rows.chunks_exact_mut(self.length) {
            row.clone_into(&mut self.row);
            self.plan.transform(Rows::of(&self.row), row);
        }
    }

    /// Transforms one row.
    pub(crate) fn copy(&mut self, input: &[Complex32], output: &mut [Complex32]) {
        assert!(input.len() == self.length && output.len() == input.len(), "not one row");
        self.plan.transform(Rows::of(input), output);
    }

    /// Transforms as many rows as `output` holds. One call for many is faster than a call for each.
    pub(crate) fn rows(&mut self, rows: Rows<'_>, output: &mut [Complex32]) {
        assert!(output.len().is_multiple_of(self.length + rows.gap), "not whole rows");
        self.plan.transform(rows, output);
    }
}

struct AnyLength {
    fft: Arc<dyn Fft<f32>>,
    scratch: Vec<Complex32>,
    row: Vec<Complex32>,
}

impl AnyLength {
    fn new(length: usize, direction: FftDirection) -> Self {
        let fft = planner::fastest(length, direction);
        let scratch = fft.get_outofplace_scratch_len().max(fft.get_immutable_scratch_len());
        Self { fft, scratch: vec![Complex32::ZERO; scratch], row: Vec::new() }
    }
}

impl RowTransform for AnyLength {
    fn transform(&mut self, rows: Rows<'_>, output: &mut [Complex32]) {
        let length = self.fft.len();
        for (row, output) in output.chunks_exact_mut(length + rows.gap).enumerate() {
            let (input, output) = (rows.input(row, length), &mut output[..length]);
            if rows.weights.is_empty() {
                self.fft.process_immutable_with_scratch(input, output, &mut self.scratch);
            } else {
                self.row.resize(length, Complex32::ZERO);
                match (rows.weights(row, length), rows.packed) {
                    (weights, false) => vector::multiply(&mut self.row, input, weights),
                    (weights, true) => {
                        vector::multiply_by_part(&mut self.row, input, weights, row % 2 == 1)
                    }
                }
                self.fft.process_outofplace_with_scratch(&mut self.row, output, &mut self.scratch);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use crate::Complex64;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::{largest_error, noise};
    use crate::dsp::{narrow, widen};

    #[test]
    fn every_path_matches_the_defining_sum() {
        for length in [60, 64, 128, 256, 512, 1024, 2048, 4096] {
            for (direction, sign) in [(FftDirection::Forward, -1.0), (FftDirection::Inverse, 1.0)] {
                let input = noise(1, length);
                let weights: Vec<Complex32> =
                    noise(2, length).iter().map(|x| x.re.into()).collect();
                let product: Vec<_> = input.iter().zip(&weights).map(|(a, b)| a * b).collect();
                let root = |i: usize| Complex64::cis(sign * TAU * i as f64 / length as f64);
                let roots: Vec<_> = (0..length).map(root).collect();
                let bin = |k: usize| {
                    narrow((0..length).map(|i| widen(product[i]) * roots[i * k % length]).sum())
                };
                let want: Vec<_> = (0..length).map(bin).collect();
                with_each_instruction_set(|| {
                    let (mut fft, mut outputs) =
                        (RowFft::new(length, direction), noise(3, 2 * length));
                    let (plain, weighted) = outputs.split_at_mut(length);
                    fft.copy(&product, plain);
                    fft.rows(Rows::of(&input).times(&weights), weighted);
                    for got in [plain, weighted] {
                        assert!(
                            largest_error(got, &want) < 1e-6 * (length as f32).sqrt(),
                            "{length}"
                        );
                    }
                });
            }
        }
    }

    #[test]
    fn a_batch_matches_its_rows_and_leaves_the_gaps_alone() {
        for length in [60, 256] {
            let (input, before) = (noise(1, 3 * (length + 5)), noise(2, 3 * (length + 3)));
            let weights = noise(3, 2 * length);
            let (mut fft, mut got) = (RowFft::new(length, FftDirection::Forward), before.clone());
            fft.rows(Rows::of(&input).after(5).times_packed(&weights).spaced(3), &mut got);
            let mut want = before;
            for (row, want) in want.chunks_mut(length + 3).enumerate() {
                let values = input[row * (length + 5) + 5..].iter();
                let weights =
                    weights[row / 2 * length..][..length].iter().map(|w| [w.re, w.im][row % 2]);
                let product: Vec<_> = values.zip(weights).map(|(a, b)| a * b).collect();
                fft.copy(&product, &mut want[..length]);
            }
            assert!(largest_error(&got, &want) < 2e-5, "{length}");
        }
    }
}

//! Transforms along a row. None is normalised.

use std::cell::RefCell;
use std::sync::Arc;

use rustfft::{Fft, FftDirection, FftPlanner};

use super::vector;
#[cfg(target_arch = "x86_64")]
use super::wide_fft::WideFft;
use crate::Complex32;

thread_local! {
    // Shared so that blocks reuse each other's twiddle tables, which keeps them in cache.
    static PLANNER: RefCell<FftPlanner<f32>> = RefCell::new(FftPlanner::new());
}

/// A planned transform of one length: RustFFT's, or a faster one where there is one.
pub(crate) struct RowFft {
    fft: Arc<dyn Fft<f32>>,
    #[cfg(target_arch = "x86_64")]
    wide: Option<WideFft>,
    scratch: Vec<Complex32>,
    row: Vec<Complex32>,
}

impl RowFft {
    pub(crate) fn new(length: usize, direction: FftDirection) -> Self {
        let fft = PLANNER.with_borrow_mut(|planner| planner.plan_fft(length, direction));
        let scratch = fft
            .get_inplace_scratch_len()
            .max(fft.get_outofplace_scratch_len())
            .max(fft.get_immutable_scratch_len());
        Self {
            fft,
            #[cfg(target_arch = "x86_64")]
            wide: WideFft::new(length, direction),
            scratch: vec![Complex32::ZERO; scratch],
            row: Vec::new(),
        }
    }

    /// Transforms any number of whole rows.
    pub(crate) fn in_place(&mut self, rows: &mut [Complex32]) {
        self.fft.process_with_scratch(rows, &mut self.scratch);
    }

    /// Transforms one row, and may leave garbage in `input`.
    pub(crate) fn consume(&mut self, input: &mut [Complex32], output: &mut [Complex32]) {
        if !self.widely(input, None, output) {
            self.fft.process_outofplace_with_scratch(input, output, &mut self.scratch);
        }
    }

    /// Transforms one row.
    pub(crate) fn copy(&mut self, input: &[Complex32], output: &mut [Complex32]) {
        if !self.widely(input, None, output) {
            self.fft.process_immutable_with_scratch(input, output, &mut self.scratch);
        }
    }

    /// Transforms one row times `weights`, which must be real if the length is even.
    /// That holds for a window, and for the phasor that centres a spectrum.
    pub(crate) fn weighted(
        &mut self,
        input: &[Complex32],
        weights: &[Complex32],
        output: &mut [Complex32],
    ) {
        if !self.widely(input, Some(weights), output) {
            self.row.resize(input.len(), Complex32::ZERO);
            vector::multiply(&mut self.row, input, weights);
            self.fft.process_outofplace_with_scratch(&mut self.row, output, &mut self.scratch);
        }
    }

    /// Uses the faster transform, and returns whether there is one.
    #[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
    fn widely(
        &mut self,
        input: &[Complex32],
        weights: Option<&[Complex32]>,
        output: &mut [Complex32],
    ) -> bool {
        assert!(input.len() == self.fft.len() && output.len() == input.len(), "not one row");
        #[cfg(target_arch = "x86_64")]
        if let Some(wide) = &mut self.wide {
            wide.transform(input, weights, output);
            return true;
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use crate::Complex64;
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
                let (mut fft, mut outputs) = (RowFft::new(length, direction), noise(3, 2 * length));
                let (plain, weighted) = outputs.split_at_mut(length);
                fft.copy(&product, plain);
                fft.weighted(&input, &weights, weighted);
                for got in [plain, weighted] {
                    assert!(largest_error(got, &want) < 1e-6 * (length as f32).sqrt(), "{length}");
                }
            }
        }
    }
}

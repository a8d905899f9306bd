//! RustFFT with its scratch space, for transforms along a row. None is normalised.

use std::cell::RefCell;
use std::sync::Arc;

use rustfft::{Fft, FftDirection, FftPlanner};

use crate::Complex32;

thread_local! {
    // Shared so that blocks reuse each other's twiddle tables, which keeps them in cache.
    static PLANNER: RefCell<FftPlanner<f32>> = RefCell::new(FftPlanner::new());
}

/// A planned transform of one length. Each method takes any number of whole rows.
pub(crate) struct RowFft {
    fft: Arc<dyn Fft<f32>>,
    scratch: Vec<Complex32>,
}

impl RowFft {
    pub(crate) fn new(length: usize, direction: FftDirection) -> Self {
        let fft = PLANNER.with_borrow_mut(|planner| planner.plan_fft(length, direction));
        let scratch = fft
            .get_inplace_scratch_len()
            .max(fft.get_outofplace_scratch_len())
            .max(fft.get_immutable_scratch_len());
        Self { fft, scratch: vec![Complex32::ZERO; scratch] }
    }

    pub(crate) fn in_place(&mut self, rows: &mut [Complex32]) {
        self.fft.process_with_scratch(rows, &mut self.scratch);
    }

    /// The fastest form: `input` is left holding garbage.
    pub(crate) fn consume(&mut self, input: &mut [Complex32], output: &mut [Complex32]) {
        self.fft.process_outofplace_with_scratch(input, output, &mut self.scratch);
    }

    pub(crate) fn copy(&mut self, input: &[Complex32], output: &mut [Complex32]) {
        self.fft.process_immutable_with_scratch(input, output, &mut self.scratch);
    }
}

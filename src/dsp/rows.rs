//! The layout of the rows that an FFT reads and writes.

use crate::Complex32;

/// What a transform reads, and how it lays out what it writes.
#[derive(Clone, Copy)]
pub(crate) struct Rows<'a> {
    input: &'a [Complex32],
    pub(super) prefix: usize,
    pub(super) weights: &'a [Complex32],
    pub(super) packed: bool,
    pub(super) gap: usize,
}

impl<'a> Rows<'a> {
    pub(crate) fn of(input: &'a [Complex32]) -> Self {
        Self { input, prefix: 0, weights: &[], packed: false, gap: 0 }
    }

    /// Skips this many values before each row.
    pub(crate) fn after(self, prefix: usize) -> Self {
        Self { prefix, ..self }
    }

    /// Leaves a gap of this many untouched values in the output after each row.
    pub(crate) fn spaced(self, gap: usize) -> Self {
        Self { gap, ..self }
    }

    /// Multiplies each row by `weights`, if there are any. They must be real if the length is
    /// even, which holds for a window and for the phasor that centres a spectrum.
    pub(crate) fn times(self, weights: &'a [Complex32]) -> Self {
        Self { weights, ..self }
    }

    /// Multiplies row 2i by the real parts of row i of `weights`, and the next by the imaginary ones.
    pub(crate) fn times_packed(self, weights: &'a [Complex32]) -> Self {
        Self { weights, packed: true, ..self }
    }

    #[inline(always)]
    pub(super) fn input(&self, row: usize, length: usize) -> &'a [Complex32] {
        &self.input[row * (self.prefix + length) + self.prefix..][..length]
    }

    #[inline(always)]
    pub(super) fn weights(&self, row: usize, length: usize) -> &'a [Complex32] {
        &self.weights[if self.packed { row / 2 * length } else { 0 }..][..length]
    }
}

//! The STFT with a sine window and half overlap. This is a tight frame, so the same window inverts it.

use std::f32::consts::PI;
use std::ops::Range;

use crate::Complex32;
use crate::dsp::{Buffer, RowFft, Rows, excerpt, vector};

/// The transform is scaled so that white noise of unit power has unit power in each cell.
pub(super) struct Stft {
    pub(super) size: usize,
    window: Buffer,
    pub(super) forward: RowFft,
    pub(super) inverse: RowFft,
    samples: Buffer,
}

impl Stft {
    pub(super) fn new(size: usize) -> Self {
        let (mut window, scale) = (Buffer::dirty(size), (2.0 / size as f32).sqrt());
        for (i, own) in window.iter_mut().enumerate() {
            *own = (scale * (PI * (i as f32 + 0.5) / size as f32).sin()).into();
        }
        let (forward, inverse) = RowFft::both(size);
        Self { size, window, forward, inverse, samples: Buffer::dirty(size) }
    }

    /// The first sample of each window. They cover `length` samples and half a window more.
    pub(super) fn starts(&self, length: usize) -> impl ExactSizeIterator<Item = i64> + use<> {
        let hop = self.size / 2;
        (0..length.div_ceil(hop) + 2).map(move |row| (row as i64 - 1) * hop as i64)
    }

    /// Where the window at `start` overlaps `length` samples: as indices of the samples, and of the window.
    pub(super) fn overlap(&self, start: i64, length: usize) -> [Range<usize>; 2] {
        let [first, end] = [start, start + self.size as i64].map(|at| at.clamp(0, length as i64));
        let inside = (first - start).clamp(0, self.size as i64) as usize;
        [first as usize..end as usize, inside..inside + (end - first) as usize]
    }

    /// The spectrum of the window at `start`. Beyond the `samples` there are zeros.
    pub(super) fn transform(&mut self, samples: &[Complex32], start: i64, out: &mut [Complex32]) {
        let whole = samples.get(start as usize..).and_then(|later| later.get(..self.size));
        let padded = excerpt(samples, start, if whole.is_some() { 0 } else { self.size });
        self.forward.rows(Rows::of(whole.unwrap_or(&padded)).times(&self.window), out);
    }

    /// Adds the inverse of one window's `spectrum` to `out`. Two windows cover each sample.
    pub(super) fn add_inverse(
        &mut self,
        spectrum: &[Complex32],
        start: i64,
        out: &mut [Complex32],
    ) {
        self.inverse.copy(spectrum, &mut self.samples);
        let [there, here] = self.overlap(start, out.len());
        let (samples, window) = (&self.samples[here.clone()], &self.window[here]);
        vector::add_scaled_product(&mut out[there], 0.5.into(), samples, window);
    }

    /// A row for each window of the `length` samples from `first` on.
    pub(super) fn analyse(&mut self, samples: &[Complex32], first: i64, length: usize) -> Buffer {
        let mut cells = Buffer::dirty(self.starts(length).len() * self.size);
        for (start, row) in self.starts(length).zip(cells.chunks_exact_mut(self.size)) {
            self.transform(samples, first + start, row);
        }
        cells
    }
}

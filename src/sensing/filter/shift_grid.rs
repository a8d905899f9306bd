//! Products with Φ, the steering vectors of a notch set, as pruned 2-D FFTs.
//!
//! A vector of one coefficient per shift is kept as a narrow grid: every Doppler bin, but only the
//! range columns that hold a shift. The Doppler FFTs run on that alone.

use std::ops::Range;

use rustfft::FftDirection;

use super::NotchSet;
use crate::Complex32;
use crate::dsp::{Buffer, ColumnFft, RowFft, vector};
use crate::waveform::Numerology;

/// The narrow grid is padded to whole vectors.
const PADDING: usize = 8;

pub(super) struct ShiftGrid {
    subcarriers: usize,
    symbols: usize,
    /// The runs of range bins that hold a shift.
    runs: Vec<Range<usize>>,
    width: usize,
    /// 1 at each shift and 0 elsewhere.
    mask: Buffer,
    /// Symbols by range columns: half-way between the two domains.
    partial: Buffer,
    scratch: Buffer,
    row: Buffer,
    spare_row: Buffer,
    /// Zero outside the runs.
    sparse_row: Buffer,
    range_forward: RowFft,
    range_inverse: RowFft,
    doppler_forward: ColumnFft,
    doppler_inverse: ColumnFft,
}

impl ShiftGrid {
    pub(super) fn new(numerology: &Numerology) -> Self {
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        Self {
            subcarriers: n,
            symbols: m,
            runs: Vec::new(),
            width: 0,
            mask: Buffer::default(),
            partial: Buffer::default(),
            scratch: Buffer::default(),
            row: Buffer::zeros(n),
            spare_row: Buffer::zeros(n),
            sparse_row: Buffer::zeros(n),
            range_forward: RowFft::new(n, FftDirection::Forward),
            range_inverse: RowFft::new(n, FftDirection::Inverse),
            doppler_forward: ColumnFft::new(m, FftDirection::Forward, 0),
            doppler_inverse: ColumnFft::new(m, FftDirection::Inverse, 0),
        }
    }

    pub(super) fn set_notches(&mut self, notches: &NotchSet) {
        let (n, m) = (self.subcarriers, self.symbols);
        let bins =
            |(q, k): (i64, i64)| (q.rem_euclid(n as i64) as usize, k.rem_euclid(m as i64) as usize);
        let mut column_of = vec![None; n];
        notches.shifts().for_each(|shift| column_of[bins(shift).0] = Some(0));
        self.runs.clear();
        self.sparse_row.fill(Complex32::ZERO);
        let mut columns = 0usize;
        for (bin, column) in column_of.iter_mut().enumerate().filter(|(_, column)| column.is_some())
        {
            *column = Some(columns);
            columns += 1;
            match self.runs.last_mut() {
                Some(run) if run.end == bin => run.end += 1,
                _ => self.runs.push(bin..bin + 1),
            }
        }
        self.width = columns.next_multiple_of(PADDING);
        [self.mask, self.partial, self.scratch] =
            std::array::from_fn(|_| Buffer::zeros(m * self.width));
        for (q, k) in notches.shifts().map(bins) {
            self.mask[k * self.width + column_of[q].unwrap_or(0)] = Complex32::ONE;
        }
    }

    /// The length of a coefficient vector.
    pub(super) fn len(&self) -> usize {
        self.mask.len()
    }

    /// `out` = Φᴴv for a real v, which `fill(row, values)` gives as the real parts of one row and
    /// the imaginary parts of the next: two real rows share one complex FFT.
    pub(super) fn analyse_real(
        &mut self,
        mut fill: impl FnMut(usize, &mut [Complex32]),
        out: &mut [Complex32],
    ) {
        let (n, width) = (self.subcarriers, self.width);
        for (pair, partial) in self.partial.chunks_mut(2 * width).enumerate() {
            fill(2 * pair, &mut self.row);
            self.range_inverse.consume(&mut self.row, &mut self.spare_row);
            let (first, second) = partial.split_at_mut(width);
            let (spectrum, mut column) = (&*self.spare_row, 0);
            for run in &self.runs {
                let mirrors = |bin: usize| spectrum[if bin == 0 { 0 } else { n - bin }].conj();
                let pairs = spectrum[run.clone()].iter().zip(run.clone().map(mirrors));
                let seconds = second.get_mut(column..).unwrap_or_default();
                for (i, (sum, (value, mirror))) in first[column..].iter_mut().zip(pairs).enumerate()
                {
                    *sum = 0.5 * (value + mirror);
                    if let Some(slot) = seconds.get_mut(i) {
                        *slot = 0.5 * Complex32::new(value.im - mirror.im, mirror.re - value.re);
                    }
                }
                column += run.len();
            }
        }
        self.finish_analysis(out);
    }

    /// `out` = Φᴴ(w ⊙ Φb), where `weigh(row, values)` multiplies one row by w.
    pub(super) fn gram_product(
        &mut self,
        b: &[Complex32],
        mut weigh: impl FnMut(usize, &mut [Complex32]),
        out: &mut [Complex32],
    ) {
        self.start_synthesis(b);
        for row in 0..self.symbols {
            self.synthesise_row(row);
            weigh(row, &mut self.row);
            self.range_inverse.consume(&mut self.row, &mut self.spare_row);
            let mut column = row * self.width;
            for run in &self.runs {
                self.partial[column..][..run.len()].copy_from_slice(&self.spare_row[run.clone()]);
                column += run.len();
            }
        }
        self.finish_analysis(out);
    }

    /// Hands each row of Φb to `take`.
    pub(super) fn synthesise(
        &mut self,
        b: &[Complex32],
        mut take: impl FnMut(usize, &[Complex32]),
    ) {
        self.start_synthesis(b);
        for row in 0..self.symbols {
            self.synthesise_row(row);
            take(row, &self.row);
        }
    }

    fn start_synthesis(&mut self, b: &[Complex32]) {
        self.scratch.copy_from_slice(b);
        self.doppler_forward.consume(&mut self.scratch, &mut self.partial);
    }

    fn synthesise_row(&mut self, row: usize) {
        let mut column = row * self.width;
        for run in &self.runs {
            self.sparse_row[run.clone()].copy_from_slice(&self.partial[column..][..run.len()]);
            column += run.len();
        }
        self.range_forward.copy(&self.sparse_row, &mut self.row);
    }

    fn finish_analysis(&mut self, out: &mut [Complex32]) {
        self.doppler_inverse.consume(&mut self.partial, out);
        vector::multiply_in_place(out, &self.mask);
        // What the padding held must not build up from frame to frame.
        let used: usize = self.runs.iter().map(Range::len).sum();
        self.partial.chunks_exact_mut(self.width).for_each(|row| row[used..].fill(Complex32::ZERO));
    }
}

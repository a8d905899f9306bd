//! Products with Φ, the steering vectors of a notch set, as pruned 2-D FFTs.
//!
//! Range bins are taken in tiles of one cache line. The Doppler FFTs run on a narrow grid, which
//! has every Doppler bin but only the columns of tiles that hold a shift. A vector of coefficients
//! keeps only those tiles of it that hold one.

use rustfft::FftDirection;

use super::NotchSet;
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, ColumnFft, RowFft, vector};
use crate::waveform::Numerology;

const TILE: usize = 8;

pub(super) struct ShiftGrid {
    subcarriers: usize,
    symbols: usize,
    /// Where each column of the narrow grid lies in a row, in tiles.
    columns: Vec<usize>,
    /// Where each tile of a coefficient vector lies in the narrow grid.
    cells: Vec<usize>,
    /// A coefficient vector with 1 at each shift and 0 elsewhere.
    mask: Buffer,
    /// The narrow grid by symbols, half-way between the two domains, and by Doppler bins.
    partial: Buffer,
    bins: Buffer,
    row: Buffer,
    /// A row's spectrum between two spare tiles, so that every tile and its mirror image are whole.
    spectrum: Buffer,
    /// Zero outside `columns`.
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
            columns: Vec::new(),
            cells: Vec::new(),
            mask: Buffer::default(),
            partial: Buffer::default(),
            bins: Buffer::default(),
            row: Buffer::zeros(n),
            spectrum: Buffer::zeros(n + 2 * TILE),
            sparse_row: Buffer::zeros(n.next_multiple_of(TILE)),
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
        let shifts = || notches.shifts().map(bins);
        let column_of =
            number(&mut self.columns, n.div_ceil(TILE), shifts().map(|(q, _)| q / TILE));
        let width = self.columns.len();
        let cell = |(q, k): (usize, usize)| k * width + column_of[q / TILE];
        let place_of = number(&mut self.cells, m * width, shifts().map(cell));
        self.mask = Buffer::zeros(self.cells.len() * TILE);
        for (q, k) in shifts() {
            self.mask[place_of[cell((q, k))] * TILE + q % TILE] = Complex32::ONE;
        }
        [self.partial, self.bins] = std::array::from_fn(|_| Buffer::dirty(m * width * TILE));
        self.sparse_row.fill(Complex32::ZERO);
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
        let (n, width) = (self.subcarriers, self.columns.len());
        for (pair, partial) in
            self.partial.as_chunks_mut::<TILE>().0.chunks_mut(2 * width).enumerate()
        {
            fill(2 * pair, &mut self.row);
            self.range_inverse.consume(&mut self.row, &mut self.spectrum[TILE..][..n]);
            self.spectrum[TILE + n] = self.spectrum[TILE];
            let ((first, second), spectrum) = (partial.split_at_mut(width), &*self.spectrum);
            vectorised(
                #[inline(always)]
                || {
                    for (i, &column) in self.columns.iter().enumerate() {
                        let values = &spectrum[(column + 1) * TILE..][..TILE];
                        let mirrors = &spectrum[n + 1 - column * TILE..][..TILE];
                        let (mut sums, mut differences) =
                            ([Complex32::ZERO; TILE], [Complex32::ZERO; TILE]);
                        for lane in 0..TILE {
                            let (a, b) = (values[lane], mirrors[TILE - 1 - lane]);
                            sums[lane] = 0.5 * Complex32::new(a.re + b.re, a.im - b.im);
                            differences[lane] = 0.5 * Complex32::new(a.im + b.im, b.re - a.re);
                        }
                        first[i] = sums;
                        if let Some(second) = second.get_mut(i) {
                            *second = differences;
                        }
                    }
                },
            );
        }
        self.finish_analysis(out);
    }

    /// `out` = Φᴴ(w ⊙ Φb), for a grid of real `weights`.
    pub(super) fn gram_product(
        &mut self,
        b: &[Complex32],
        weights: &[Complex32],
        out: &mut [Complex32],
    ) {
        let (n, width) = (self.subcarriers, self.columns.len() * TILE);
        self.start_synthesis(b);
        for (row, weights) in weights.chunks_exact(n).enumerate() {
            self.synthesise_row(row);
            self.range_inverse.weighted(&self.row, weights, &mut self.spectrum[TILE..][..n]);
            gather(
                &mut self.partial[row * width..][..width],
                &self.spectrum[TILE..],
                &self.columns,
            );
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
        self.bins.fill(Complex32::ZERO);
        scatter(&mut self.bins, b, &self.cells);
        self.doppler_forward.consume(&mut self.bins, &mut self.partial);
    }

    fn synthesise_row(&mut self, row: usize) {
        let width = self.columns.len() * TILE;
        scatter(&mut self.sparse_row, &self.partial[row * width..][..width], &self.columns);
        self.range_forward.copy(&self.sparse_row[..self.subcarriers], &mut self.row);
    }

    fn finish_analysis(&mut self, out: &mut [Complex32]) {
        self.doppler_inverse.consume(&mut self.partial, &mut self.bins);
        gather(out, &self.bins, &self.cells);
        vector::multiply_in_place(out, &self.mask);
    }
}

/// Lists in `present` the distinct `values`, all under `limit`, and returns each one's place there.
fn number(
    present: &mut Vec<usize>,
    limit: usize,
    values: impl Iterator<Item = usize>,
) -> Vec<usize> {
    let mut places = vec![0; limit];
    values.for_each(|value| places[value] = 1);
    present.clear();
    for (value, place) in places.iter_mut().enumerate().filter(|(_, place)| **place == 1) {
        *place = present.len();
        present.push(value);
    }
    places
}

/// Copies the tiles of `wide` at `places` to `packed`.
fn gather(packed: &mut [Complex32], wide: &[Complex32], places: &[usize]) {
    let (packed, wide) = (packed.as_chunks_mut::<TILE>().0, wide.as_chunks().0);
    vectorised(
        #[inline(always)]
        || packed.iter_mut().zip(places).for_each(|(tile, &place)| *tile = wide[place]),
    );
}

/// The reverse of [`gather`].
fn scatter(wide: &mut [Complex32], packed: &[Complex32], places: &[usize]) {
    let (wide, packed) = (wide.as_chunks_mut::<TILE>().0, packed.as_chunks().0);
    vectorised(
        #[inline(always)]
        || packed.iter().zip(places).for_each(|(tile, &place)| wide[place] = *tile),
    );
}

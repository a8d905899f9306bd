//! Products with Φ, the steering vectors of a notch set, as pruned 2-D FFTs.
//!
//! Range bins are taken in tiles of one cache line. The Doppler FFTs run on a narrow grid, which
//! has every Doppler bin but only the columns of tiles that hold a shift. A vector of coefficients
//! keeps only those tiles of it that hold one.

use rustfft::FftDirection;

use super::NotchSet;
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, ColumnFft, RowFft, Rows, vector};
use crate::waveform::Numerology;

const TILE: usize = 8;
/// Rows are transformed in batches of about this many values, which stay in the first-level cache.
const BATCH_VALUES: usize = 1024;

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
    batch: usize,
    /// From one row to the next in `spectra` and `sparse_rows`, in tiles. The last one is spare.
    pitch: usize,
    rows: Buffer,
    /// After a spare tile, so that every tile and its mirror image are whole.
    spectra: Buffer,
    /// After two spare tiles, and zero outside `columns`.
    sparse_rows: Buffer,
    range_forward: RowFft,
    range_inverse: RowFft,
    doppler_forward: ColumnFft,
    doppler_inverse: ColumnFft,
}

impl ShiftGrid {
    pub(super) fn new(numerology: &Numerology) -> Self {
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        let (batch, pitch) = ((BATCH_VALUES / n).max(1), n.div_ceil(TILE) + 1);
        Self {
            subcarriers: n,
            symbols: m,
            columns: Vec::new(),
            cells: Vec::new(),
            mask: Buffer::default(),
            partial: Buffer::default(),
            bins: Buffer::default(),
            batch,
            pitch,
            rows: Buffer::zeros(batch * n),
            spectra: Buffer::zeros((batch * pitch + 1) * TILE),
            sparse_rows: Buffer::zeros((batch * pitch + 2) * TILE),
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
        self.sparse_rows.fill(Complex32::ZERO);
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
        let (n, width, pitch) = (self.subcarriers, self.columns.len(), self.pitch * TILE);
        let batches = self.partial.as_chunks_mut::<TILE>().0.chunks_mut(2 * width * self.batch);
        for (batch, partial) in batches.enumerate() {
            let pairs = partial.len().div_ceil(2 * width);
            for (pair, row) in self.rows.chunks_exact_mut(n).take(pairs).enumerate() {
                fill(2 * (batch * self.batch + pair), row);
            }
            let spectra = &mut self.spectra[TILE..][..pairs * pitch];
            self.range_inverse.rows(Rows::of(&self.rows).spaced(pitch - n), spectra);
            spectra.chunks_exact_mut(pitch).for_each(|spectrum| spectrum[n] = spectrum[0]);
            for (pair, partial) in partial.chunks_mut(2 * width).enumerate() {
                unpack(partial, &self.spectra[pair * pitch..][..n + 2 * TILE], &self.columns);
            }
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
        let (n, width, pitch) = (self.subcarriers, self.columns.len() * TILE, self.pitch * TILE);
        self.start_synthesis(b);
        for (batch, weights) in weights.chunks(self.batch * n).enumerate() {
            let (first, count) = (batch * self.batch, weights.len() / n);
            self.synthesise_rows(first, count);
            let spectra = &mut self.spectra[TILE..][..count * pitch];
            self.range_inverse.rows(Rows::of(&self.rows).times(weights).spaced(pitch - n), spectra);
            gather(&mut self.partial[first * width..][..count * width], spectra, &self.columns);
        }
        self.finish_analysis(out);
    }

    /// Hands Φb to `take` in batches of rows, each with the number of its first.
    pub(super) fn synthesise(
        &mut self,
        b: &[Complex32],
        mut take: impl FnMut(usize, &[Complex32]),
    ) {
        self.start_synthesis(b);
        for first in (0..self.symbols).step_by(self.batch) {
            let count = self.batch.min(self.symbols - first);
            self.synthesise_rows(first, count);
            take(first, &self.rows[..count * self.subcarriers]);
        }
    }

    fn start_synthesis(&mut self, b: &[Complex32]) {
        self.bins.fill(Complex32::ZERO);
        scatter(&mut self.bins, b, &self.cells);
        self.doppler_forward.consume(&mut self.bins, &mut self.partial);
    }

    fn synthesise_rows(&mut self, first: usize, count: usize) {
        let (n, width, pitch) = (self.subcarriers, self.columns.len() * TILE, self.pitch * TILE);
        let (gap, partial) = (pitch - n, &self.partial[first * width..][..count * width]);
        scatter(&mut self.sparse_rows[2 * TILE..][..count * pitch], partial, &self.columns);
        let sparse = Rows::of(&self.sparse_rows[2 * TILE - gap..]).after(gap);
        self.range_forward.rows(sparse, &mut self.rows[..count * n]);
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

/// Writes the `columns` of the spectra of two real rows, or of one, from that of their packed row.
/// `spectrum` lies between two spare tiles.
fn unpack(rows: &mut [[Complex32; TILE]], spectrum: &[Complex32], columns: &[usize]) {
    let ((first, second), n) = (rows.split_at_mut(columns.len()), spectrum.len() - 2 * TILE);
    vectorised(
        #[inline(always)]
        || {
            for (i, &column) in columns.iter().enumerate() {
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

/// Copies the tiles at `places` of each row of `wide` to `packed`, which holds as many rows.
fn gather(packed: &mut [Complex32], wide: &[Complex32], places: &[usize]) {
    let (packed, wide) = (packed.as_chunks_mut::<TILE>().0, wide.as_chunks().0);
    let pitch = wide.len() * places.len() / packed.len();
    vectorised(
        #[inline(always)]
        || {
            for (packed, wide) in packed.chunks_mut(places.len()).zip(wide.chunks(pitch)) {
                packed.iter_mut().zip(places).for_each(|(tile, &place)| *tile = wide[place]);
            }
        },
    );
}

/// The reverse of [`gather`].
fn scatter(wide: &mut [Complex32], packed: &[Complex32], places: &[usize]) {
    let (wide, packed) = (wide.as_chunks_mut::<TILE>().0, packed.as_chunks().0);
    let pitch = wide.len() * places.len() / packed.len();
    vectorised(
        #[inline(always)]
        || {
            for (packed, wide) in packed.chunks(places.len()).zip(wide.chunks_mut(pitch)) {
                packed.iter().zip(places).for_each(|(tile, &place)| wide[place] = *tile);
            }
        },
    );
}

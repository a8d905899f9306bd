//! Products with Φ, the steering vectors of a notch set, as pruned 2-D FFTs.
//!
//! Range bins are grouped in tiles of one cache line. The Doppler transforms run on a narrow grid,
//! which has only the columns of tiles that contain a shift. A coefficient vector stores the tiles
//! that contain a shift, and few others.

use std::collections::BTreeSet;

use rustfft::FftDirection;

use super::NotchSet;
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::sparse_dft::{SparseDft, TILE, Tile};
use crate::dsp::{Buffer, RowFft, Rows, batch_rows, vector};
use crate::waveform::Numerology;

pub(super) struct ShiftGrid {
    subcarriers: usize,
    /// Where each column of the narrow grid lies in a row, in tiles.
    columns: Vec<usize>,
    /// Where each symbol lies in a column of the narrow grid.
    places: Vec<usize>,
    /// A coefficient vector with 1 at each shift and 0 elsewhere.
    mask: Buffer,
    /// The narrow grid, which is transformed in range but not in Doppler.
    partial: Buffer,
    /// Rows that are transformed at once. It is even, since weights come in pairs of rows.
    batch: usize,
    /// The stride between rows in `spectra` and `sparse_rows`: a whole number of tiles, plus a spare one.
    pitch: usize,
    rows: Buffer,
    /// The rows' spectra. They start after a spare tile, so that every tile has a whole mirror image.
    spectra: Buffer,
    /// The input of the forward FFTs. It starts after two spare tiles, and is zero outside `columns`.
    sparse_rows: Buffer,
    range_forward: RowFft,
    range_inverse: RowFft,
    doppler: SparseDft,
}

impl ShiftGrid {
    pub(super) fn new(numerology: &Numerology) -> Self {
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        let (batch, pitch) = (2 * batch_rows(2 * n), n.next_multiple_of(TILE) + TILE);
        let doppler = SparseDft::new(m);
        Self {
            subcarriers: n,
            columns: Vec::new(),
            places: (0..m).map(|row| doppler.place(row)).collect(),
            mask: Buffer::default(),
            partial: Buffer::default(),
            batch,
            pitch,
            rows: Buffer::zeros(batch * n),
            spectra: Buffer::zeros(batch * pitch + TILE),
            sparse_rows: Buffer::zeros(batch * pitch + 2 * TILE),
            range_forward: RowFft::new(n, FftDirection::Forward),
            range_inverse: RowFft::new(n, FftDirection::Inverse),
            doppler,
        }
    }

    pub(super) fn set_notches(&mut self, notches: &NotchSet) {
        let (n, m) = (self.subcarriers, self.places.len());
        let bins =
            |(q, k): (i64, i64)| (q.rem_euclid(n as i64) as usize, k.rem_euclid(m as i64) as usize);
        let shifts = || notches.shifts().map(bins);
        self.columns = Vec::from_iter(BTreeSet::from_iter(shifts().map(|(q, _)| q / TILE)));
        let cell =
            |(q, k): (usize, usize)| self.columns.partition_point(|&own| own < q / TILE) * m + k;
        let mut wanted = vec![false; self.columns.len() * m];
        shifts().for_each(|shift| wanted[cell(shift)] = true);
        let slots = self.doppler.plan(&wanted);
        self.mask = Buffer::zeros(self.doppler.slots() * TILE);
        for (q, k) in shifts() {
            self.mask[slots[cell((q, k))] * TILE + q % TILE] = Complex32::ONE;
        }
        self.partial = Buffer::dirty(self.columns.len() * self.doppler.pitch() * TILE);
        self.sparse_rows.fill(Complex32::ZERO);
    }

    /// The length of a coefficient vector.
    pub(super) fn len(&self) -> usize {
        self.mask.len()
    }

    /// `out` = Φᴴv for a real v, with each even row packed into real parts and the next into
    /// imaginary ones, so that they share an FFT. `fill(at, values)` gives that grid from index `at`.
    pub(super) fn analyse_real(
        &mut self,
        mut fill: impl FnMut(usize, &mut [Complex32]),
        out: &mut [Complex32],
    ) {
        let (n, pitch) = (self.subcarriers, self.pitch);
        for (batch, places) in self.places.chunks(2 * self.batch).enumerate() {
            let pairs = places.len().div_ceil(2);
            fill(batch * self.batch * n, &mut self.rows[..pairs * n]);
            let spectra = &mut self.spectra[TILE..][..pairs * pitch];
            self.range_inverse.rows(Rows::of(&self.rows).spaced(pitch - n), spectra);
            spectra.chunks_exact_mut(pitch).for_each(|spectrum| spectrum[n] = spectrum[0]);
            for (pair, places) in places.chunks(2).enumerate() {
                let spectrum = &self.spectra[pair * pitch..][..n + 2 * TILE];
                unpack(self.partial.as_chunks_mut().0, places, spectrum, &self.columns);
            }
        }
        self.finish_analysis(out);
    }

    /// `out` = Φᴴ(w ⊙ Φb), for real `weights` that are packed as in `analyse_real`.
    pub(super) fn gram_product(
        &mut self,
        b: &[Complex32],
        weights: &[Complex32],
        out: &mut [Complex32],
    ) {
        let (n, pitch) = (self.subcarriers, self.pitch);
        self.start_synthesis(b);
        for first in (0..self.places.len()).step_by(self.batch) {
            let (count, weights) =
                (self.batch.min(self.places.len() - first), &weights[first / 2 * n..]);
            self.synthesise_rows(first, count);
            let spectra = &mut self.spectra[TILE..][..count * pitch];
            self.range_inverse
                .rows(Rows::of(&self.rows).times_packed(weights).spaced(pitch - n), spectra);
            let tiles = (&self.places[first..][..count], &*self.columns);
            pair_up([&mut self.partial, spectra], tiles, |narrow, wide| *narrow = *wide);
        }
        self.finish_analysis(out);
    }

    /// Passes Φb to `take` in batches of rows, each with the index of its first row.
    pub(super) fn synthesise(
        &mut self,
        b: &[Complex32],
        mut take: impl FnMut(usize, &[Complex32]),
    ) {
        self.start_synthesis(b);
        for first in (0..self.places.len()).step_by(self.batch) {
            let count = self.batch.min(self.places.len() - first);
            self.synthesise_rows(first, count);
            take(first, &self.rows[..count * self.subcarriers]);
        }
    }

    fn start_synthesis(&mut self, b: &[Complex32]) {
        self.doppler.synthesise(b.as_chunks().0, self.partial.as_chunks_mut().0);
    }

    fn synthesise_rows(&mut self, first: usize, count: usize) {
        let (n, pitch) = (self.subcarriers, self.pitch);
        let (gap, wide) = (pitch - n, &mut self.sparse_rows[2 * TILE..][..count * pitch]);
        let tiles = (&self.places[first..][..count], &*self.columns);
        pair_up([&mut self.partial, wide], tiles, |narrow, wide| *wide = *narrow);
        let sparse = Rows::of(&self.sparse_rows[2 * TILE - gap..]).after(gap);
        self.range_forward.rows(sparse, &mut self.rows[..count * n]);
    }

    fn finish_analysis(&mut self, out: &mut [Complex32]) {
        self.doppler.analyse(self.partial.as_chunks().0, out.as_chunks_mut().0);
        vector::multiply_in_place(out, &self.mask);
    }
}

/// Writes the `columns` of the spectra of two real rows, or of one, to their `places` in the narrow
/// grid. `spectrum` is that of their packed row, between two spare tiles.
fn unpack(narrow: &mut [Tile], places: &[usize], spectrum: &[Complex32], columns: &[usize]) {
    let (pitch, n) = (narrow.len() / columns.len(), spectrum.len() - 2 * TILE);
    vectorised(
        #[inline(always)]
        move || {
            for (tiles, &column) in narrow.chunks_mut(pitch).zip(columns) {
                let values = &spectrum[(column + 1) * TILE..][..TILE];
                let mirrors = &spectrum[n + 1 - column * TILE..][..TILE];
                let [mut sums, mut differences] = [[Complex32::ZERO; TILE]; 2];
                for lane in 0..TILE {
                    let (a, b) = (values[lane], mirrors[TILE - 1 - lane]);
                    sums[lane] = 0.5 * Complex32::new(a.re + b.re, a.im - b.im);
                    differences[lane] = 0.5 * Complex32::new(a.im + b.im, b.re - a.re);
                }
                tiles[places[0]] = sums;
                if let Some(&second) = places.get(1) {
                    tiles[second] = differences;
                }
            }
        },
    );
}

/// Calls `copy` with each tile in the `columns` of the `wide` rows, and its counterpart in `narrow`.
fn pair_up(
    [narrow, wide]: [&mut [Complex32]; 2],
    (places, columns): (&[usize], &[usize]),
    copy: impl Fn(&mut Tile, &mut Tile),
) {
    let (narrow, wide) = (narrow.as_chunks_mut().0, wide.as_chunks_mut().0);
    let (height, width) = (narrow.len() / columns.len(), wide.len() / places.len());
    vectorised(
        #[inline(always)]
        move || {
            for (row, &place) in wide.chunks_mut(width).zip(places) {
                for (i, &column) in columns.iter().enumerate() {
                    copy(&mut narrow[i * height + place], &mut row[column]);
                }
            }
        },
    );
}

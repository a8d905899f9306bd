//! The keystone transform, which keeps a target that crosses range cells in one cell of a dwell.
//!
//! A target's Doppler shift is proportional to each subcarrier's own frequency, and that difference
//! is its range migration. Resampling each subcarrier's slow time by carrier / frequency removes it
//! for every velocity at once (Perry, DiPietro and Fante, 1999). Time is scaled about the middle of
//! the dwell, so ranges belong to that instant.
//!
//! The sent grid and the echo go through the same interpolator. A static echo therefore stays an
//! exact product of the two, and the noise stays white. It costs 64 real multiply-adds per element.

use pulp::Simd;

use crate::Complex32;
use crate::dsp::simd::{arch, complex, parts};
use crate::dsp::sparse_dft::TILE;
use crate::dsp::{Buffer, windowed_sinc};
use crate::waveform::Numerology;

/// The filter's length. With [`BETA`], Kaiser's formulas give an error of −63 dB over 88 % of the Doppler
/// axis.
const TAPS: usize = 32;
const BETA: f64 = 6.0;
/// The fractional delays in the table. Using the nearest one errs by −65 dB at the end of the Doppler axis.
const PHASES: usize = 2048;
/// The subcarriers that are copied out together. A dwell outgrows the cache, and reading only a few cache
/// lines of each row from memory is slow.
const COLUMNS: usize = 16 * TILE;

/// Resamples the slow time of grids.
pub(crate) struct Keystone {
    /// Each tap twice, for I and for Q.
    table: Vec<[f32; 2 * TAPS]>,
}

impl Keystone {
    pub(crate) fn new() -> Self {
        let offset = |lane: usize, phase: usize| {
            (lane / 2) as f64 - (TAPS / 2 - 1) as f64 - phase as f64 / PHASES as f64
        };
        let taps = |phase: usize| {
            std::array::from_fn(|lane| windowed_sinc(offset(lane, phase), TAPS / 2, BETA) as f32)
        };
        Self { table: (0..PHASES).map(taps).collect() }
    }

    /// The range cells that a target at the end of the Doppler axis crosses during the grid.
    pub(crate) fn max_migration_cells(grid: &Numerology) -> f64 {
        grid.symbols() as f64 / 2.0 * grid.sample_rate_hz() / grid.center_freq_hz()
    }

    /// Whether every subcarrier has a positive frequency, with room to spare.
    pub(crate) fn is_possible(grid: &Numerology) -> bool {
        grid.sample_rate_hz() <= grid.center_freq_hz()
    }

    /// Transforms one grid in place.
    pub(crate) fn apply(&self, numerology: &Numerology, grid: &mut [Complex32]) {
        let (n, rows) = (numerology.subcarriers(), numerology.symbols());
        let spacing = numerology.sample_rate_hz() / numerology.center_freq_hz() / n as f64;
        // Columns that are a power of two apart would compete for the same lines of the cache.
        let pitch = (rows + 2 * TAPS).next_multiple_of(2 * TILE) + TILE;
        let (mut columns, mut resampled) =
            (Buffer::zeros(COLUMNS.min(n) * pitch), Buffer::dirty(rows));
        for first in (0..n).step_by(COLUMNS) {
            for (at, row) in (TAPS..).zip(grid.chunks_exact(n)) {
                row[first..]
                    .iter()
                    .zip(columns.chunks_mut(pitch))
                    .for_each(|(own, out)| out[at] = *own);
            }
            for (subcarrier, column) in (first..n).zip(columns.chunks_exact_mut(pitch)) {
                if column.iter().any(|value| *value != Complex32::ZERO) {
                    let frequency = 1.0 + (subcarrier as f64 - (n / 2) as f64) * spacing;
                    resample(&self.table, &mut resampled, column, frequency.recip());
                    column[TAPS..][..rows].copy_from_slice(&resampled);
                }
            }
            for (at, row) in (TAPS..).zip(grid.chunks_exact_mut(n)) {
                row[first..]
                    .iter_mut()
                    .zip(columns.chunks(pitch))
                    .for_each(|(out, own)| *out = own[at]);
            }
        }
    }
}

/// Reads `padded`, which has [`TAPS`] zeros at each end, in steps of `step` about its middle.
#[pulp::with_simd(resample = arch())]
#[inline(always)]
fn resample_with<'a, S: Simd>(
    simd: S,
    table: &'a [[f32; 2 * TAPS]],
    out: &'a mut [Complex32],
    padded: &'a [Complex32],
    step: f64,
) {
    let middle = (out.len() - 1) as f64 / 2.0;
    let first = (middle * (1.0 - step) + (TAPS / 2 + 1) as f64) * PHASES as f64 + 0.5;
    for (row, out) in (0i32..).zip(out) {
        // Beyond either end the position saturates, and finds only zeros or nothing.
        let position = (first + f64::from(row) * step * PHASES as f64).max(0.0) as i64 as usize;
        let Some(window) = padded.get(position / PHASES..position / PHASES + TAPS) else {
            *out = Complex32::ZERO;
            continue;
        };
        let (taps, mut sums) =
            (S::as_simd_f32s(&table[position % PHASES]).0, [simd.splat_f32s(0.0); 2]);
        for (i, (&tap, &own)) in taps.iter().zip(S::as_simd_c32s(window).0).enumerate() {
            sums[i % 2] = simd.mul_add_e_f32s(tap, parts::<S>(own), sums[i % 2]);
        }
        *out = simd.reduce_sum_c32s(complex::<S>(simd.add_f32s(sums[0], sums[1])));
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use crate::Complex64;
    use crate::dsp::narrow;

    #[test]
    fn a_migrating_target_becomes_one_that_stays_at_its_middle_range() {
        let numerology = Numerology::new(21, 256, 0, 8e6, 100e6).unwrap();
        for k in [0.0, 17.3, -100.0] {
            let element = |index: usize, migrates: bool| {
                let (frequency, time) = ((index % 21) as f64 - 10.0, (index / 21) as f64 - 127.5);
                let doppler = k * (1.0 + f64::from(migrates) * frequency * 0.08 / 21.0);
                narrow(Complex64::cis(-TAU * (3.4 * frequency / 21.0 + doppler * time / 256.0)))
            };
            let mut grid: Vec<Complex32> =
                (0..21 * 256).map(|index| element(index, true)).collect();
            Keystone::new().apply(&numerology, &mut grid);
            // The ends of the dwell have no samples beyond them.
            for (index, got) in grid.iter().enumerate().take(21 * 232).skip(21 * 24) {
                assert!((got - element(index, false)).norm() < 2e-3, "{k} {index}");
            }
        }
    }
}

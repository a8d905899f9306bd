//! A point scatterer of the model.

use std::f64::consts::TAU;
use std::ops::Range;

use crate::dsp::{Buffer, matrix, narrow, phasors, vector, widen};
use crate::sensing::Position;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// A power ratio that noise rarely reaches: it exceeds this multiple of its mean in one cell of 150.
pub(crate) const NOISE_REACH: f64 = 5.0;
/// A point whose `seen_share` is below this is taken to lie on the direct path. That is within 0.12
/// resolution cells, since (πδ)²/3 is seen at a distance δ.
pub(crate) const MIN_SEEN_SHARE: f64 = 0.05;

/// Whether a point at Doppler cell `k` is indistinguishable from a static one, because the change
/// of its echo within the frame is below the noise.
pub(crate) fn is_at_rest(k: f64, snr: f64) -> bool {
    k.abs() < 0.5 && snr * (TAU * k).powi(2) / 12.0 < NOISE_REACH
}

/// A point scatterer whose echo is α·exp(−j2π(qn/N + km/M)) times what was sent. Here n counts
/// subcarriers from the carrier, and m counts rows from the middle of the grid.
#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    /// Its position (q, k).
    pub position: Position,
    /// α in each receive channel.
    pub amplitudes: Vec<Complex64>,
    /// The fraction of its energy that remains in the echo. It is below 1 close to the direct path,
    /// where `self_interference` absorbs part of a slow target into the radio's own gain.
    pub(crate) seen_share: f64,
    /// Whether the fit kept it at zero Doppler.
    pub(crate) is_pinned: bool,
    /// The label that the fit's caller gave it.
    pub(crate) tag: usize,
}

impl Point {
    /// A point with one amplitude for each receive channel.
    pub fn new(position: Position, amplitudes: Vec<Complex64>) -> Self {
        Self { position, amplitudes, seen_share: 1.0, is_pinned: false, tag: 0 }
    }

    /// Limits the amplitudes to what remains in the echo, if the point lies on the
    /// direct path. Range and amplitude cannot be estimated separately there.
    pub(crate) fn within_received(mut self) -> Self {
        if self.seen_share < MIN_SEEN_SHARE {
            let scale = std::mem::replace(&mut self.seen_share, 1.0).max(0.0).sqrt();
            self.amplitudes.iter_mut().for_each(|own| *own *= scale);
        }
        self
    }

    /// |α|², averaged over the channels.
    pub fn power(&self) -> f64 {
        let sum: f64 = self.amplitudes.iter().map(Complex64::norm_sqr).sum();
        sum / self.amplitudes.len().max(1) as f64
    }
}

/// A point's echo in one receive channel.
#[derive(Clone, Copy)]
pub(crate) struct Mover {
    pub(crate) position: Position,
    pub(crate) amplitude: Complex64,
    /// The mean power of the echo in an element that holds signal.
    pub(crate) power: f64,
}

/// One row for each range q, with exp(−j2πqn/N) over the subcarriers of `span`.
pub(crate) fn range_factors(
    ranges: impl ExactSizeIterator<Item = f64>,
    n: usize,
    span: &Range<usize>,
) -> Buffer {
    let (mut rows, first) =
        (Buffer::dirty(ranges.len() * span.len()), span.start as f64 - (n / 2) as f64);
    for (q, row) in ranges.zip(rows.chunks_exact_mut(span.len())) {
        phasors(row, Complex64::cis(-TAU * q * first / n as f64), -q / n as f64);
    }
    rows
}

/// The phase of `row`, in radians per Doppler cell, relative to the middle of the grid.
pub(super) fn row_radians(grid: &Numerology, row: usize) -> f64 {
    TAU * (grid.row_time(row) - grid.row_time(grid.symbols() - 1) / 2.0) / grid.symbols() as f64
}

/// Writes the factor that a point at Doppler cell `k` has in each row.
pub(super) fn write_course(rows: &mut [Complex32], grid: &Numerology, k: f64) {
    let exact = |row: usize| Complex64::cis(-k * row_radians(grid, row));
    if grid.prefixes().is_uniform() {
        phasors(rows, exact(0), -k / grid.symbols() as f64);
    } else {
        rows.iter_mut().enumerate().for_each(|(row, out)| *out = narrow(exact(row)));
    }
}

/// The unscaled 2-D DFT of a grid's `values` at one position, with the phase reference of a point's α.
pub(crate) fn value_at(values: &[Complex32], place: Position, grid: &Numerology) -> Complex64 {
    let n = grid.subcarriers();
    let [mut rows, mut course] = [values.len() / n; 2].map(Buffer::dirty);
    matrix::dots(&mut rows, &range_factors([place.q].into_iter(), n, &(0..n)), values);
    write_course(&mut course, grid, place.k);
    widen(vector::dot(&course, &rows))
}

//! Numerical building blocks: vector kernels, FFTs, steering vectors and buffers.

mod buffer;
mod butterfly;
mod cholesky;
mod column_fft;
mod floor;
pub(crate) mod matrix;
pub(crate) mod planner;
mod row_fft;
mod rows;
mod shuffles;
pub(crate) mod simd;
pub(crate) mod sparse_dft;
mod stockham;
#[cfg(test)]
pub(crate) mod testing;
mod toeplitz;
pub(crate) mod vector;

use std::f64::consts::TAU;

pub use buffer::Buffer;
pub(crate) use cholesky::Symmetric;
pub(crate) use column_fft::ColumnFft;
pub(crate) use floor::{MEAN_OVER_GEOMETRIC, floor_level};
pub(crate) use row_fft::{RowFft, batch_rows};
pub(crate) use rows::Rows;
pub(crate) use toeplitz::solve_toeplitz;

use crate::{Complex32, Complex64};

/// The number of phasors in the table that a longer sequence is built from.
const TABLE: usize = 16;

pub(crate) fn widen(value: Complex32) -> Complex64 {
    Complex64::new(value.re.into(), value.im.into())
}

pub(crate) fn narrow(value: Complex64) -> Complex32 {
    Complex32::new(value.re as f32, value.im as f32)
}

/// A power ratio in decibels.
pub(crate) fn to_db(power: f64) -> f64 {
    10.0 * power.log10()
}

/// The power ratio of a level in decibels.
pub(crate) fn from_db(level: f64) -> f64 {
    10f64.powf(level / 10.0)
}

/// Fills `out[i]` with `first · exp(j2π · turns · i)`.
pub(crate) fn phasors(out: &mut [Complex32], first: Complex64, turns: f64) {
    // A short table times an f64 recurrence is exact to f32, and needs no sine per element.
    let step = Complex64::cis(TAU * turns);
    let mut table = [Complex32::ZERO; TABLE];
    let mut stride = Complex64::ONE;
    for entry in &mut table {
        *entry = narrow(stride);
        stride *= step;
    }
    spread(out, first, stride, &table);
}

/// Fills `out` with copies of `table`, times `start · stride^i`.
#[pulp::with_simd(spread = simd::arch())]
#[inline(always)]
fn spread_with<'a, S: pulp::Simd>(
    simd: S,
    out: &'a mut [Complex32],
    start: Complex64,
    stride: Complex64,
    table: &'a [Complex32; TABLE],
) {
    let (mut start, (chunks, tail)) = (start, out.as_chunks_mut::<TABLE>());
    for chunk in chunks {
        vector::scale_with(simd, chunk, narrow(start), table);
        start *= stride;
    }
    vector::scale_with(simd, tail, narrow(start), &table[..tail.len()]);
}

/// Fills one symbol with exp(−j2πqn/N) for n = −N/2 … N/2 − 1: a delay of `q` samples.
pub(crate) fn range_steering(out: &mut [Complex32], q: f64) {
    let turns = -q / out.len() as f64;
    phasors(out, Complex64::cis(-TAU * turns * (out.len() / 2) as f64), turns);
}

/// `length` of the `samples` from index `start` on, with zeros where there are none.
pub(crate) fn excerpt(samples: &[Complex32], start: i64, length: usize) -> Buffer {
    let (mut out, before) = (Buffer::dirty(length), (-start).clamp(0, length as i64) as usize);
    let held = samples.get(start.max(0) as usize..).unwrap_or_default();
    let count = held.len().min(length - before);
    out[..before].fill(Complex32::ZERO);
    out[before..before + count].copy_from_slice(&held[..count]);
    out[before + count..].fill(Complex32::ZERO);
    out
}

/// The Legendre polynomial of this order at `length` evenly spaced points of −1 … 1.
pub(crate) fn legendre(order: usize, length: usize) -> Buffer {
    let mut values = Buffer::dirty(length);
    for (i, value) in values.iter_mut().enumerate() {
        let u = (2 * i + 1) as f64 / length as f64 - 1.0;
        let next = |(before, last): (f64, f64), l: usize| {
            (last, ((2 * l + 1) as f64 * u * last - l as f64 * before) / (l + 1) as f64)
        };
        *value = ((0..order).fold((0.0, 1.0), next).1 as f32).into();
    }
    values
}

/// `value` moved by whole periods into −period/2 … period/2.
pub(crate) fn wrap(value: f64, period: usize) -> f64 {
    let period = period as f64;
    // Few values need to move, and `floor` is a call on processors without SSE4.
    if value.abs() < 0.5 * period { value } else { value - period * (value / period + 0.5).floor() }
}

/// The place and the value of the vertex of the parabola through three values at −1, 0 and 1.
pub(crate) fn vertex([before, middle, after]: [f64; 3]) -> (f64, f64) {
    let offset = 0.5 * (after - before) / (2.0 * middle - before - after);
    (offset, middle + 0.25 * offset * (after - before))
}

/// sin(πx)/(πx)
pub(crate) fn sinc(x: f64) -> f64 {
    let angle = std::f64::consts::PI * x;
    if angle.abs() < 1e-9 { 1.0 } else { angle.sin() / angle }
}

/// The tap of an interpolator at `offset`, under a Kaiser window that reaches so far each way.
pub(crate) fn windowed_sinc(offset: f64, reach: usize, beta: f64) -> f64 {
    sinc(offset) * kaiser(offset / reach as f64, beta)
}

/// The Kaiser window at `x` in −1 … 1.
pub(crate) fn kaiser(x: f64, beta: f64) -> f64 {
    let bessel = |argument: f64| {
        let (mut term, mut sum) = (1.0, 1.0);
        for order in 1..40 {
            term *= (argument / f64::from(2 * order)).powi(2);
            sum += term;
        }
        sum
    };
    bessel(beta * (1.0 - x * x).max(0.0).sqrt()) / bessel(beta)
}

//! A point scatterer of the model.

use std::f64::consts::TAU;

use crate::Complex64;
use crate::dsp::{Buffer, range_steering};
use crate::sensing::Position;
use crate::waveform::Numerology;

/// Noise alone passes this many times its mean power in one cell of 150.
pub(crate) const NOISE_REACH: f64 = 5.0;
/// A point that has kept less than this share of its echo lies on the direct path.
pub(crate) const MIN_SEEN_SHARE: f64 = 0.05;

/// Whether a point at Doppler cell `k` cannot be told from a static one, since what changes of it
/// within the frame is under the noise.
pub(crate) fn is_at_rest(k: f64, snr: f64) -> bool {
    k.abs() < 0.5 && snr * (TAU * k).powi(2) / 12.0 < NOISE_REACH
}

/// A point scatterer whose echo is α·exp(−j2π(qn/N + km/M)) times what was sent. Here n counts
/// subcarriers from the carrier, and m counts rows from the middle of the grid.
#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    /// Its place (q, k).
    pub position: Position,
    /// α in each receive channel.
    pub amplitudes: Vec<Complex64>,
    /// The share of its energy that the echo holds. It is under 1 close to the direct path, where
    /// `self_interference` takes a part of a slow target for the radio's own gain.
    pub(crate) seen_share: f64,
    /// Whether it was held at zero Doppler.
    pub(crate) is_pinned: bool,
    /// The label that the fit's caller gave it.
    pub(crate) tag: usize,
}

impl Point {
    /// A point with one amplitude for each receive channel.
    pub fn new(position: Position, amplitudes: Vec<Complex64>) -> Self {
        Self { position, amplitudes, seen_share: 1.0, is_pinned: false, tag: 0 }
    }

    /// The point with no more amplitude than its echo shows, if it is closer than 0.16 cells to the direct
    /// path. Its range and its amplitude cannot be told apart there.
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

/// A point's channel, as a factor for each subcarrier times one for each row.
pub(crate) struct Mover {
    pub(crate) range: Buffer,
    /// The factors of the rows, which hold α.
    pub(crate) gains: Vec<Complex64>,
    /// Its Doppler cell.
    pub(crate) k: f64,
    /// The mean power of its echo in an element that holds signal.
    pub(crate) power: f64,
}

impl Mover {
    /// `sent_power` is the mean power of an element that holds signal.
    pub(super) fn new(point: &Point, channel: usize, grid: &Numerology, sent_power: f64) -> Self {
        let (mut range, amplitude) = (Buffer::dirty(grid.subcarriers()), point.amplitudes[channel]);
        range_steering(&mut range, point.position.q);
        Self {
            range,
            gains: course(grid, point.position.k).map(|factor| factor * amplitude).collect(),
            k: point.position.wrapped(grid).k,
            power: amplitude.norm_sqr() * sent_power,
        }
    }
}

/// The radians by which one Doppler cell turns a row, from the middle of the grid.
pub(super) fn row_radians(grid: &Numerology, row: usize) -> f64 {
    TAU * (grid.row_time(row) - grid.row_time(grid.symbols() - 1) / 2.0) / grid.symbols() as f64
}

/// The factor of each row for a point at Doppler cell `k`.
pub(super) fn course(grid: &Numerology, k: f64) -> impl Iterator<Item = Complex64> {
    let step =
        grid.prefixes().is_uniform().then(|| Complex64::cis(-TAU * k / grid.symbols() as f64));
    (0..grid.symbols()).scan(Complex64::ONE, move |factor, row| {
        *factor = match step.filter(|_| row > 0) {
            Some(step) => *factor * step,
            None => Complex64::cis(-k * row_radians(grid, row)),
        };
        Some(*factor)
    })
}

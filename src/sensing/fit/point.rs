//! A point scatterer of the model, and what its Doppler shift says about it.

use crate::Complex64;
use crate::dsp::Buffer;
use crate::sensing::Position;
use crate::sensing::phase_noise::MAX_DRIFT;

/// The power of a sinc's first sidelobe over that of its peak.
const FIRST_SIDELOBE: f64 = 0.047;
/// Noise alone passes this many times its mean in one cell of 150.
pub(crate) const NOISE_REACH: f64 = 5.0;

/// Whether a point at Doppler cell `k` cannot be told from a static one: what changes of it within
/// the frame is under the noise, or within the drift of a radio's own phase.
pub(crate) fn is_at_rest(k: f64, snr: f64) -> bool {
    let turn = std::f64::consts::TAU * k;
    let is_under_noise = k.abs() < 0.5 && snr * turn * turn / 12.0 < NOISE_REACH;
    is_under_noise || turn.abs() < MAX_DRIFT
}

/// Whether over 8/π² of a point at Doppler cell `k` is static. It then counts with the static
/// channel, whose remainder takes its shape, and is not fitted through the radio's passband.
pub(crate) fn is_mostly_static(k: f64) -> bool {
    k.abs() < 0.25
}

/// A point scatterer of the model.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Point {
    pub(crate) position: Position,
    /// α at the centre of the frame. It is zero until the point has been fitted.
    pub(crate) amplitude: Complex64,
    /// The share of its echo that the other points could not explain. It is measured only for a
    /// mover in a sparse grid.
    pub(super) distinct_share: f64,
    /// The caller's own label.
    pub(crate) tag: usize,
}

impl Point {
    pub(crate) fn new(position: Position, tag: usize) -> Self {
        Self { position, amplitude: Complex64::ZERO, distinct_share: 1.0, tag }
    }

    pub(crate) fn power(&self) -> f64 {
        self.amplitude.norm_sqr()
    }

    /// Whether it is too weak to lie on the mainlobe of an echo of the `expected` power.
    pub(crate) fn has_faded_from(&self, expected: f64) -> bool {
        self.power() < FIRST_SIDELOBE * expected
    }
}

/// A point's channel, as a factor for each subcarrier times one for each row.
pub(crate) struct Mover {
    pub(crate) range: Buffer,
    /// They hold α.
    pub(crate) gains: Vec<Complex64>,
    /// Its Doppler cell.
    pub(crate) k: f64,
    /// The mean power of its echo in a used element.
    pub(crate) power: f64,
}

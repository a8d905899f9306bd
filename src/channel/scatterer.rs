//! One reflector of a scene.

use super::body::Body;
use super::quantities::{Amount, Strength, Swing};
use super::route::Route;

/// A point that reflects. Its SNR is per resource element, and a positive velocity recedes.
#[derive(Debug, Clone, PartialEq)]
pub struct Scatterer {
    /// How errors refer to it, if not by number.
    pub(super) origin: Option<String>,
    pub(super) range: Amount,
    pub(super) velocity: Amount,
    /// Its direction at time zero. The leakage has none.
    pub(super) azimuth_deg: Option<f64>,
    /// Its velocity across the line of sight at time zero, towards higher azimuths.
    pub(super) crossing_mps: f64,
    pub(super) strength: Strength,
    pub(super) phase_deg: Option<f64>,
    /// A motion along the line of sight, in metres.
    pub(super) swing: Swing,
    /// A course that takes the place of the straight one.
    pub(super) route: Option<Route>,
    pub(super) body: Body,
    /// Swerling's case, or 0 for a steady echo, and the time over which the echo fades.
    pub(super) fluctuation: (i64, f64),
}

impl Scatterer {
    /// A scatterer that starts at `range_m`.
    pub fn new(range_m: f64, velocity_mps: f64, snr_db: f64) -> Self {
        Self {
            origin: None,
            range: Amount::Metric(range_m),
            velocity: Amount::Metric(velocity_mps),
            azimuth_deg: Some(0.0),
            crossing_mps: 0.0,
            strength: Strength::SnrDb(snr_db),
            phase_deg: None,
            swing: Swing::default(),
            route: None,
            body: Body::Point,
            fluctuation: (0, 1.0),
        }
    }

    /// A scatterer that starts at cell (q, k), which need not be whole.
    pub fn in_cells(q: f64, k: f64, snr_db: f64) -> Self {
        Self { range: Amount::Cells(q), velocity: Amount::Cells(k), ..Self::new(0.0, 0.0, snr_db) }
    }

    /// Fixes the echo's phase at time zero, which is otherwise drawn from the seed.
    #[must_use]
    pub(crate) fn with_phase_deg(self, phase_deg: f64) -> Self {
        Self { phase_deg: Some(phase_deg), ..self }
    }
}

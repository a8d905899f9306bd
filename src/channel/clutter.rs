//! Diffuse clutter: many static paths, closer together than the resolution.

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::quantities::Amount;
use super::scatterer::Scatterer;
use crate::dsp::{from_db, to_db};
use crate::waveform::Numerology;

/// The standard deviation of a path's level about the power-delay profile, in decibels.
const SHADOWING_DB: f64 = 3.0;

/// The paths come from up to this far on each side of boresight.
const SECTOR_DEG: f64 = 60.0;

/// Paths at uniformly random ranges, under an exponential power-delay profile.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Clutter {
    /// How errors refer to it.
    pub(super) origin: String,
    /// The sum of the paths' powers.
    pub(super) snr_db: f64,
    pub(super) paths: usize,
    pub(super) range: Amount,
    pub(super) depth: Amount,
    /// How far the profile falls over the depth.
    pub(super) decay_db: f64,
}

impl Clutter {
    pub(super) fn draw(&self, numerology: &Numerology, seed: u64) -> Vec<Scatterer> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let path = |_| {
            let (depth, phase_deg) = (rng.random::<f64>(), 360.0 * rng.random::<f64>());
            let shadowing = SHADOWING_DB * rng.sample::<f64, _>(StandardNormal);
            (depth, shadowing - self.decay_db * depth, phase_deg)
        };
        let paths: Vec<_> = (0..self.paths).map(path).collect();
        let total_db = to_db(paths.iter().map(|path| from_db(path.1)).sum());
        let cell = numerology.range_cell_m();
        let scatterer = |(depth, level_db, phase_deg): (f64, f64, f64)| {
            let range_m = self.range.metric(cell) + depth * self.depth.metric(cell);
            let scatterer = Scatterer::new(range_m, 0.0, self.snr_db + level_db - total_db);
            let azimuth_deg = Some(rng.random_range(-SECTOR_DEG..SECTOR_DEG));
            Scatterer {
                origin: Some(self.origin.clone()),
                azimuth_deg,
                ..scatterer.with_phase_deg(phase_deg)
            }
        };
        paths.into_iter().map(scatterer).collect()
    }
}

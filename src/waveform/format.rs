//! Everything that fixes a frame but its payload.

use std::f64::consts::PI;

use super::{Constellation, Element, PilotMask};
use crate::error::require;
use crate::{Complex32, Complex64, Result};

/// A constellation, a pilot mask, the pilot sequence and the power split between them.
///
/// The used elements have unit mean power.
#[derive(Debug, Clone, PartialEq)]
pub struct FrameFormat {
    constellation: Constellation,
    mask: PilotMask,
    pilot_density: f64,
    pilot_energy_fraction: f64,
    pilot_root: u32,
}

impl FrameFormat {
    /// The Zadoff-Chu root that a new format has.
    pub(crate) const DEFAULT_PILOT_ROOT: u32 = 25;

    /// A format with pilots and data at the same power.
    pub fn new(constellation: Constellation, mask: PilotMask) -> Self {
        let pilot_density = mask.pilot_density();
        Self {
            constellation,
            mask,
            pilot_density,
            pilot_energy_fraction: pilot_density,
            pilot_root: Self::DEFAULT_PILOT_ROOT,
        }
    }

    /// Gives the pilots this share of the frame's energy (γ).
    pub fn with_pilot_energy_fraction(self, fraction: f64) -> Result<Self> {
        let density = self.pilot_density;
        if fraction != density {
            require!(
                density > 0.0 && density < 1.0,
                "a power split needs both pilots and data; add pilots, or leave the split out"
            );
            require!(
                fraction > 0.0 && fraction < 1.0,
                "the pilots' share of the energy is {fraction}; it must lie between 0 and 1 ({density:.4} is equal power)"
            );
        }
        Ok(Self { pilot_energy_fraction: fraction, ..self })
    }

    /// Uses another Zadoff-Chu root.
    pub(crate) fn with_pilot_root(self, root: u32) -> Result<Self> {
        require!(root > 0, "the Zadoff-Chu root is 0; use 1 or more");
        Ok(Self { pilot_root: root, ..self })
    }

    /// The payload's constellation.
    pub fn constellation(&self) -> &Constellation {
        &self.constellation
    }

    /// Where the pilots are.
    pub fn mask(&self) -> &PilotMask {
        &self.mask
    }

    /// The pilots' share of the frame's energy (γ).
    pub fn pilot_energy_fraction(&self) -> f64 {
        self.pilot_energy_fraction
    }

    /// The Zadoff-Chu root.
    pub fn pilot_root(&self) -> u32 {
        self.pilot_root
    }

    /// A pilot's power (γ/η).
    pub fn pilot_power(&self) -> f64 {
        if self.pilot_density > 0.0 { self.pilot_energy_fraction / self.pilot_density } else { 1.0 }
    }

    /// A data element's mean power ((1 − γ)/(1 − η)).
    pub fn data_power(&self) -> f64 {
        if self.pilot_density < 1.0 {
            (1.0 - self.pilot_energy_fraction) / (1.0 - self.pilot_density)
        } else {
            1.0
        }
    }

    /// The frame's effective power variance (κ₂ᵉᶠᶠ), to which the payload's floor is proportional.
    pub(crate) fn effective_power_variance(&self) -> f64 {
        (1.0 - self.pilot_density) * self.data_power().powi(2) * self.constellation.power_variance()
    }

    /// The grid with only its pilots, at their power.
    ///
    /// Pilot `i`, counted in grid order, is exp(−jπ·u·i·(i + 1)/P): u is the root, and P is the
    /// smallest odd prime that is at least the number of pilots and does not divide u.
    pub fn pilot_grid(&self) -> Vec<Complex32> {
        let root = u64::from(self.pilot_root);
        let mut length = self.mask.count(Element::Pilot).max(3) as u64;
        while root.is_multiple_of(length)
            || (2..=length.isqrt()).any(|factor| length.is_multiple_of(factor))
        {
            length += 1;
        }
        let amplitude = self.pilot_power().sqrt();
        let mut grid = vec![Complex32::ZERO; self.mask.elements().len()];
        let pilots =
            grid.iter_mut().zip(self.mask.elements()).filter(|(_, role)| **role == Element::Pilot);
        for (i, (element, _)) in (0u64..).zip(pilots) {
            let half_turns = (root % (2 * length)) * (i * (i + 1) % (2 * length)) % (2 * length);
            let pilot = Complex64::from_polar(amplitude, -PI * half_turns as f64 / length as f64);
            *element = Complex32::new(pilot.re as f32, pilot.im as f32);
        }
        grid
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_split_follows_the_papers_equations() {
        let mask = PilotMask::comb(32, &[true; 256], 8).unwrap();
        let format = FrameFormat::new(Constellation::qam(16).unwrap(), mask);
        assert!((format.effective_power_variance() - 0.28).abs() < 1e-12);
        let boosted = format.with_pilot_energy_fraction(0.25).unwrap();
        assert_eq!(boosted.pilot_power(), 2.0);
        assert!((boosted.data_power() - 6.0 / 7.0).abs() < 1e-15);
    }

    #[test]
    fn a_whole_period_of_pilots_has_zero_autocorrelation() {
        let mask = PilotMask::comb(1, &[true; 31], 1).unwrap();
        let pilots = FrameFormat::new(Constellation::qam(4).unwrap(), mask).pilot_grid();
        for lag in 1..31 {
            let sum: Complex32 = (0..31).map(|i| pilots[i] * pilots[(i + lag) % 31].conj()).sum();
            assert!(sum.norm() < 1e-5, "lag {lag}");
        }
    }
}

//! The paper's channel: Y = Σᵢ αᵢ X ⊙ Φ(qᵢ, kᵢ) + W.
//!
//! Each scatterer is a range vector times one gain per symbol, so a frame costs one multiply-add
//! per element and scatterer.

use std::f64::consts::TAU;

use super::Scene;
use super::array::Antenna;
use super::noise::Noise;
use super::path::Path;
use crate::dsp::{narrow, range_steering, to_db, vector};
use crate::error::require;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Result};

/// The element-wise model, from grid to grid.
///
/// Ranges stay fixed and may be negative, while the Doppler phase runs on from frame to frame.
/// There is no interference between symbols or subcarriers, and a radio's faults are not played.
pub struct ElementwiseChannel {
    numerology: Numerology,
    scene: Scene,
    antennas: Vec<Antenna>,
    /// Each path with its response across one symbol.
    paths: Vec<(Path, Vec<Complex32>)>,
}

impl ElementwiseChannel {
    /// Plans `scene` for one numerology. `seed` fixes the noise and the scatterers' phases.
    pub fn new(numerology: Numerology, scene: &Scene, seed: u64) -> Result<Self> {
        require!(
            scene.measured.is_none(),
            "the element-wise model cannot play a measured channel; use the physical model"
        );
        let with_response = |path: Path| {
            let mut response = vec![Complex32::ZERO; numerology.subcarriers()];
            range_steering(&mut response, path.range_m / numerology.range_cell_m());
            (path, response)
        };
        let paths = scene.paths(&numerology, seed)?.into_iter().map(with_response).collect();
        Ok(Self {
            numerology,
            scene: scene.clone(),
            antennas: scene.array.antennas(&numerology, seed),
            paths,
        })
    }

    /// Writes the echo of frame number `index`. It depends on no other frame.
    ///
    /// # Panics
    /// If `sent` or `echo` is not one grid long.
    pub fn apply(&self, index: u64, sent: &[Complex32], echo: &mut [Complex32]) {
        self.apply_to_channel(0, index, sent, echo);
    }

    /// As [`apply`](Self::apply), in one receive channel of the scene's array.
    pub(crate) fn apply_to_channel(
        &self,
        channel: usize,
        index: u64,
        sent: &[Complex32],
        echo: &mut [Complex32],
    ) {
        let antenna = &self.antennas[channel];
        let (n, elements) = (self.numerology.subcarriers(), self.numerology.elements());
        assert_eq!((sent.len(), echo.len()), (elements, elements), "one grid in, one grid out");
        let start_s = index as f64 * self.numerology.duration_s();
        let symbol_s = self.numerology.duration_s() / self.numerology.symbols() as f64;
        for (symbol, (row, sent)) in echo.chunks_exact_mut(n).zip(sent.chunks_exact(n)).enumerate()
        {
            row.fill(Complex32::ZERO);
            for (path, response) in &self.paths {
                let Some((start_s, _)) = path.own_time(start_s) else { continue };
                let time_s = start_s + self.numerology.row_time(symbol) * symbol_s;
                let turns = path.turns(path.travel_m(time_s));
                let gain = path.gain_at(0.0)
                    * path.fading_at(time_s)
                    * Complex64::cis(TAU * turns.fract());
                vector::add_scaled(
                    row,
                    narrow(gain * antenna.response(path.azimuth_rad(time_s))),
                    response,
                );
            }
            vector::multiply_in_place(row, sent);
        }
        if let Some(power) = self.scene.noise_power() {
            Noise::new(antenna.seed, index).add(echo, power);
        }
    }

    /// Each scatterer's q, k and SNR in decibels.
    pub(crate) fn cells(&self) -> impl Iterator<Item = (f64, f64, f64)> {
        self.paths.iter().map(|(path, _)| {
            let q = path.range_m / self.numerology.range_cell_m();
            let k = path.velocity_mps / self.numerology.velocity_cell_mps();
            (q, k, to_db(path.gain_at(0.0).norm_sqr()) - self.scene.noise_power_db)
        })
    }
}

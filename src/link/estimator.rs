//! The LMMSE channel estimate of a K-tap channel from the pilots.
//!
//! With Ω the pilots' response to each tap, ĝ = (ΩᴴΩ + σ²/σₕ² · I)⁻¹ Ωᴴy. The paper's ΩᴴΩ is a
//! multiple of I, which unused subcarriers spoil. So it is diagonalised once, and an estimate at
//! any noise power then costs two passes over K vectors of N.

use std::f64::consts::TAU;

use nalgebra::DMatrix;

use super::pilots::Pilots;
use crate::dsp::{narrow, vector};
use crate::error::require;
use crate::waveform::FrameFormat;
use crate::{Complex32, Complex64, Result};

const MAX_TAPS: usize = 512;

/// The paper's estimator: taps at delays 0 … K − 1, each of variance 1/K.
#[derive(Debug, Clone)]
pub struct ChannelEstimator {
    pilots: Pilots,
    model: TapModel,
    sums: Vec<Complex32>,
}

impl ChannelEstimator {
    /// Plans the estimate of `taps` (Kₕ) taps, for any pilot mask.
    pub fn new(format: &FrameFormat, taps: usize) -> Result<Self> {
        let (pilots, n) = (Pilots::new(format), format.mask().subcarriers());
        require!(!pilots.list.is_empty(), "the frame has no pilots to estimate a channel from");
        let most = n.min(MAX_TAPS);
        require!((1..=most).contains(&taps), "a channel of {taps} taps; use 1 to {most}");
        let delays: Vec<f64> = (0..taps).map(|tap| tap as f64).collect();
        let model = TapModel::new(&pilots, &format.mask().active(), &delays);
        Ok(Self { pilots, model, sums: vec![Complex32::ZERO; n] })
    }

    /// Writes the channel on each used subcarrier, from a received grid whose mean channel gain
    /// is 1 and whose noise has power `noise_power` (σ²).
    ///
    /// # Panics
    /// If `grid` is not one frame, or `response` not one symbol.
    pub fn estimate(&mut self, grid: &[Complex32], noise_power: f32, response: &mut [Complex32]) {
        self.pilots.correlate(grid, &mut self.sums);
        self.model.estimate(&self.sums, noise_power, response);
    }

    /// Writes the estimate's mean squared error on each used subcarrier.
    ///
    /// # Panics
    /// If `errors` is not one symbol.
    pub fn error_powers(&self, noise_power: f32, errors: &mut [f32]) {
        assert_eq!(errors.len(), self.sums.len(), "one error per subcarrier");
        self.model.error_powers(noise_power, errors);
    }
}

/// Taps of equal power at any delays, decomposed into uncorrelated modes. Its methods take the
/// noise power relative to the channel's mean gain.
#[derive(Debug, Clone)]
pub(super) struct TapModel {
    /// Each mode's response on the subcarriers, and the pilot energy that it receives.
    modes: Vec<(Vec<Complex32>, f32)>,
}

impl TapModel {
    pub(super) fn new(pilots: &Pilots, active: &[bool], delays: &[f64]) -> Self {
        let (n, taps) = (active.len(), delays.len());
        let response = |&delay: &f64| -> Vec<Complex64> {
            let turns = |column: usize| (column as f64 - (n / 2) as f64) * delay / n as f64;
            let gain = |column: usize| f64::from(active[column]) / (taps as f64).sqrt();
            (0..n).map(|at| Complex64::from_polar(gain(at), -TAU * turns(at))).collect()
        };
        let steering: Vec<_> = delays.iter().map(response).collect();
        // Only the lower triangle is read. The identity keeps the many near-zero eigenvalues of
        // closely spaced taps well conditioned.
        let gram = DMatrix::from_fn(taps, taps, |row, column| {
            let terms = steering[row].iter().zip(&steering[column]).zip(&pilots.energies);
            let terms = terms.map(|((a, b), &energy)| a.conj() * b * f64::from(energy));
            if row < column {
                Complex64::ZERO
            } else {
                terms.sum::<Complex64>() + f64::from(row == column)
            }
        });
        let eigen = gram.symmetric_eigen();
        let mode = |(gains, &energy): (&[Complex64], &f64)| {
            let mut response = vec![Complex64::ZERO; n];
            for (gain, tap) in gains.iter().zip(&steering) {
                response.iter_mut().zip(tap).for_each(|(sum, own)| *sum += gain * own);
            }
            (response.iter().map(Complex64::norm_sqr).sum::<f64>() > 1e-9 * n as f64).then(|| {
                (response.into_iter().map(narrow).collect(), (energy - 1.0).max(0.0) as f32)
            })
        };
        let pairs = eigen.eigenvectors.as_slice().chunks(taps.max(1)).zip(&eigen.eigenvalues);
        Self { modes: pairs.filter_map(mode).collect() }
    }

    /// `sums` comes from [`Pilots::correlate`].
    pub(super) fn estimate(&self, sums: &[Complex32], noise: f32, response: &mut [Complex32]) {
        response.fill(Complex32::ZERO);
        for (mode, energy) in &self.modes {
            vector::add_scaled(response, vector::dot(mode, sums) / (energy + noise), mode);
        }
    }

    pub(super) fn error_powers(&self, noise: f32, errors: &mut [f32]) {
        errors.fill(0.0);
        for (mode, energy) in &self.modes {
            let variance = noise / (energy + noise);
            for (error, response) in errors.iter_mut().zip(mode) {
                *error += variance * response.norm_sqr();
            }
        }
    }

    /// The effective degrees of freedom of the estimate.
    pub(super) fn degrees_of_freedom(&self, noise: f32) -> f32 {
        self.modes.iter().map(|(_, energy)| energy / (energy + noise)).sum()
    }
}

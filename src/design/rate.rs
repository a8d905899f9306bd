//! The user's SINR and rate, with the error of its LMMSE channel estimate counted as noise.

use std::f64::consts::TAU;

use nalgebra::DMatrix;

use super::RateMetric;
use super::goals::check_taps;
use crate::dsp::from_db;
use crate::error::require;
use crate::waveform::{Constellation, Element, PilotMask};
use crate::{Complex64, Result};

/// The link to a user whose channel has independent taps of equal power, and is constant over a
/// frame.
///
/// Where the pilots are orthogonal over the taps, these are the paper's closed forms. With unused
/// subcarriers they are not, and the error is that of the estimate on the data elements.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct RateModel {
    snr: f64,
    pilot_density: f64,
    modes: Vec<Mode>,
}

/// An eigenvector of the pilots' Gram matrix.
#[derive(Debug, Clone, PartialEq)]
struct Mode {
    /// The energy with which pilots of unit power excite this mode.
    pilot_energy: f64,
    /// Its mean power on the data elements.
    data_power: f64,
}

impl RateModel {
    /// The link over `mask`, with `taps` channel taps (Kₕ) and this SNR per resource element.
    pub(crate) fn new(mask: &PilotMask, taps: usize, snr_db: f64) -> Result<Self> {
        check_taps(taps)?;
        require!(snr_db.abs() <= 300.0, "the SNR is {snr_db} dB; use -300 to 300 dB");
        let data_elements = mask.count(Element::Data) as f64;
        require!(data_elements > 0.0, "the pilot mask has no data elements, so it has no rate");
        let pilots = gram(mask, Element::Pilot, taps).symmetric_eigen();
        let data = gram(mask, Element::Data, taps);
        let modes = (pilots.eigenvectors.column_iter().zip(&pilots.eigenvalues))
            .map(|(vector, energy)| Mode {
                pilot_energy: energy.max(0.0),
                data_power: vector.dotc(&(&data * vector)).re / data_elements,
            })
            .collect();
        Ok(Self { snr: from_db(snr_db), pilot_density: mask.pilot_density(), modes })
    }

    /// The mean squared error of the channel estimate, when the pilots have this share of the
    /// frame's energy (γ). The channel has unit power.
    pub(crate) fn estimation_error(&self, pilot_energy_fraction: f64) -> f64 {
        let density = self.pilot_density;
        let pilot_snr =
            if density > 0.0 { self.snr * pilot_energy_fraction / density } else { 0.0 };
        let taps = self.modes.len() as f64;
        self.modes.iter().map(|mode| mode.data_power / (taps + pilot_snr * mode.pilot_energy)).sum()
    }

    /// The payload's effective SINR, as a power ratio.
    pub(crate) fn effective_sinr(&self, pilot_energy_fraction: f64) -> f64 {
        let data_power = (1.0 - pilot_energy_fraction) / (1.0 - self.pilot_density);
        1.0 / (self.estimation_error(pilot_energy_fraction) + 1.0 / (data_power * self.snr))
    }

    /// Bits per used resource element, pilots included (R).
    pub(crate) fn rate(
        &self,
        constellation: &Constellation,
        pilot_energy_fraction: f64,
        metric: RateMetric,
    ) -> f64 {
        let sinr = self.effective_sinr(pilot_energy_fraction);
        (1.0 - self.pilot_density) * metric.information(constellation, sinr)
    }

    /// The share of the used elements that are pilots (η).
    pub(crate) fn pilot_density(&self) -> f64 {
        self.pilot_density
    }
}

/// ΩᴴΩ over the elements with this role, at unit power.
fn gram(mask: &PilotMask, role: Element, taps: usize) -> DMatrix<Complex64> {
    let subcarriers = mask.subcarriers();
    let mut counts = vec![0.0; subcarriers];
    for (index, _) in mask.elements().iter().enumerate().filter(|(_, found)| **found == role) {
        counts[index % subcarriers] += 1.0;
    }
    let at_lag = |lag: usize| -> Complex64 {
        let turns = |n: usize| (n * lag % subcarriers) as f64 / subcarriers as f64;
        counts.iter().enumerate().map(|(n, count)| count * Complex64::cis(TAU * turns(n))).sum()
    };
    let lags: Vec<Complex64> = (0..taps).map(at_lag).collect();
    DMatrix::from_fn(taps, taps, |a, b| if a >= b { lags[a - b] } else { lags[b - a].conj() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{testing, widen};
    use crate::waveform::active_subcarriers;

    #[test]
    fn orthogonal_pilots_give_the_papers_closed_form() {
        let mask = PilotMask::comb(32, &[true; 256], 8).unwrap();
        let (model, snr) = (RateModel::new(&mask, 8, 15.0).unwrap(), from_db(15.0));
        for gamma in [0.125, 0.167, 0.5] {
            let error = 1.0 / (1.0 + gamma * 8192.0 * snr / 8.0);
            let data_snr = snr * (1.0 - gamma) / 0.875;
            assert!(
                (model.effective_sinr(gamma) - data_snr / (data_snr * error + 1.0)).abs() < 1e-9
            );
        }
    }

    #[test]
    fn with_guard_bands_the_error_is_that_of_a_simulated_estimator() {
        let mask = PilotMask::comb(1, &active_subcarriers(32, Some(20), &[]).unwrap(), 4).unwrap();
        let (taps, snr, trials) = (6, 10.0, 4000);
        let steering = |role: Element| {
            let used: Vec<usize> = (0..32).filter(|&n| mask.elements()[n] == role).collect();
            let phase = |i: usize, tap: usize| -TAU * (used[i] * tap) as f64 / 32.0;
            DMatrix::from_fn(used.len(), taps, |i, tap| Complex64::cis(phase(i, tap)))
        };
        let draw = |seed: u64, rows: usize, power: f64| {
            let values = testing::noise(seed, rows * trials).into_iter().map(widen);
            DMatrix::from_iterator(rows, trials, values.map(|value| value * power.sqrt()))
        };
        let (pilots, data) = (steering(Element::Pilot), steering(Element::Data));
        let channels = draw(1, taps, 1.0 / taps as f64);
        let received = &pilots * &channels + draw(2, pilots.nrows(), 1.0 / snr);
        let loading = DMatrix::from_diagonal_element(taps, taps, (taps as f64 / snr).into());
        let estimator = (pilots.adjoint() * &pilots + loading).try_inverse().unwrap();
        let errors = data * (estimator * pilots.adjoint() * received - channels);
        let measured = errors.norm_squared() / errors.len() as f64;
        let model = RateModel::new(&mask, taps, 10.0).unwrap();
        let predicted = model.estimation_error(mask.pilot_density());
        assert!((measured / predicted - 1.0).abs() < 0.03, "{measured} against {predicted}");
    }
}

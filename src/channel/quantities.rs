//! The quantities that a scene gives in more than one way: distances, strengths and sinusoids.

use std::f64::consts::{PI, TAU};

use crate::dsp::to_db;
use crate::waveform::{Numerology, SPEED_OF_LIGHT};

/// Thermal noise at 290 K, in dBm per hertz.
const THERMAL_NOISE_DBM: f64 = -173.975;

/// A range or a velocity.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Amount {
    Metric(f64),
    Cells(f64),
}

impl Amount {
    pub(super) fn metric(self, cell: f64) -> f64 {
        match self {
            Self::Metric(amount) => amount,
            Self::Cells(cells) => cells * cell,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Strength {
    SnrDb(f64),
    CrossSection {
        dbsm: f64,
        budget: Budget,
    },
    /// Leakage this far under the transmitted power.
    Isolation {
        db: f64,
        budget: Budget,
    },
}

/// The terms of the radar equation that belong to the radio.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Budget {
    pub(super) tx_power_dbm: f64,
    /// Both antennas' gains, less the losses.
    pub(super) gain_db: f64,
    pub(super) noise_figure_db: f64,
}

impl Strength {
    /// The SNR per element; for a cross-section, that at one metre.
    pub(super) fn snr_db(self, numerology: &Numerology) -> f64 {
        let sent_over_noise = |budget: Budget| {
            let noise_dbm = THERMAL_NOISE_DBM + to_db(numerology.sample_rate_hz());
            budget.tx_power_dbm - noise_dbm - budget.noise_figure_db
        };
        let wavelength = SPEED_OF_LIGHT / numerology.center_freq_hz();
        match self {
            Self::SnrDb(snr_db) => snr_db,
            Self::Isolation { db, budget } => sent_over_noise(budget) - db,
            Self::CrossSection { dbsm, budget } => {
                let spreading = to_db(wavelength.powi(2) / (4.0 * PI).powi(3));
                sent_over_noise(budget) + budget.gain_db + dbsm + spreading
            }
        }
    }
}

/// A sinusoid.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(super) struct Swing {
    pub(super) amplitude: f64,
    pub(super) frequency_hz: f64,
    pub(super) phase_deg: f64,
}

impl Swing {
    pub(super) fn at(self, time_s: f64) -> f64 {
        match self.amplitude {
            0.0 => 0.0,
            _ => {
                self.amplitude
                    * (TAU * self.frequency_hz * time_s + self.phase_deg.to_radians()).sin()
            }
        }
    }

    /// The largest first derivative.
    pub(super) fn max_rate(self) -> f64 {
        self.amplitude.abs() * TAU * self.frequency_hz
    }
}

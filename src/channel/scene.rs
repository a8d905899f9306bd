//! What the simulators play: scatterers, noise, a radio's faults and a measured channel.

use std::f64::consts::{PI, TAU};

use super::array::Array;
use super::body::Body;
use super::clutter::Clutter;
use super::crystal::Crystal;
use super::faults::Faults;
use super::interferer::Interferer;
use super::measured::Measured;
use super::route::Route;
use crate::dsp::{from_db, to_db};
use crate::sensing::Geometry;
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
    pub fn with_phase_deg(self, phase_deg: f64) -> Self {
        Self { phase_deg: Some(phase_deg), ..self }
    }
}

/// Scatterers in noise. A scene file can also give diffuse clutter, a radio's faults and a
/// measured channel.
///
/// ```
/// use fullframe::channel::{Scatterer, Scene};
///
/// let built = Scene::new([Scatterer::new(30.0, -12.0, 10.0)]);
/// let read = Scene::from_toml("[[scatterer]]\nrange_m = 30\nvelocity_mps = -12\nsnr_db = 10")?;
/// # Ok::<(), fullframe::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Scene {
    pub(super) scatterers: Vec<Scatterer>,
    pub(super) clutter: Option<Clutter>,
    pub(super) interferers: Vec<Interferer>,
    /// The level that every SNR refers to, whether or not the noise is added.
    pub(super) noise_power_db: f64,
    pub(super) has_noise: bool,
    /// What is on a straight course leaves after this time, and another like it enters `gap_s` later.
    pub(super) repeat_s: Option<f64>,
    pub(super) gap_s: f64,
    pub(super) faults: Faults,
    pub(super) measured: Option<Measured>,
    pub(super) array: Array,
    /// The transmitter's x and y, and its crystal if it has its own.
    pub(super) transmitter_m: [f64; 2],
    pub(super) crystal: Option<Crystal>,
}

impl Scene {
    /// These scatterers in noise of unit power, seen by a perfect radio.
    pub fn new(scatterers: impl IntoIterator<Item = Scatterer>) -> Self {
        Self {
            scatterers: scatterers.into_iter().collect(),
            clutter: None,
            interferers: Vec::new(),
            noise_power_db: 0.0,
            has_noise: true,
            repeat_s: None,
            gap_s: 0.0,
            faults: Faults::default(),
            measured: None,
            array: Array::default(),
            transmitter_m: [0.0; 2],
            crystal: None,
        }
    }

    /// The same echoes with no noise added.
    #[must_use]
    pub fn without_noise(self) -> Self {
        Self { has_noise: false, ..self }
    }

    /// Whether the radio has faults, which only the physical model plays.
    pub(crate) fn has_faults(&self) -> bool {
        self.faults != Faults::default()
            || self.array.max_delay_samples() > 0.0
            || self.crystal.is_some()
            || !self.interferers.is_empty()
    }

    /// The delay of range zero, if no leakage or direct path marks it for a receiver.
    pub(crate) fn unmarked_delay(&self) -> Option<f64> {
        let is_marked = self.scatterers.iter().any(|own| own.azimuth_deg.is_none());
        (!is_marked && self.crystal.is_none() && !self.is_measured())
            .then_some(self.faults.latency_samples)
    }

    /// Whether its receive channels have no errors of their own.
    pub(crate) fn is_matched(&self) -> bool {
        self.array.is_matched()
    }

    /// How many receive channels it has.
    pub fn channels(&self) -> usize {
        self.array.channels()
    }

    /// Where its antennas are.
    pub(crate) fn geometry(&self) -> Geometry {
        Geometry { spacing_m: self.array.spacing_m, transmitter_m: self.transmitter_m }
    }

    pub(crate) fn is_measured(&self) -> bool {
        self.measured.is_some()
    }

    /// The amplitude of a signal that is `snr_db` above the noise.
    pub(super) fn amplitude(&self, snr_db: f64) -> f64 {
        from_db(snr_db + self.noise_power_db).sqrt()
    }

    /// The power of the noise to add, if any.
    pub(super) fn noise_power(&self) -> Option<f32> {
        self.has_noise.then(|| from_db(self.noise_power_db) as f32)
    }
}

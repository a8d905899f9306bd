//! What the simulators play: scatterers, noise, a radio's faults and a measured channel.

use super::array::Array;
use super::clutter::Clutter;
use super::crystal::Crystal;
use super::faults::Faults;
use super::interferer::Interferer;
use super::measured::Measured;
use super::scatterer::Scatterer;
use crate::dsp::from_db;
use crate::sensing::Geometry;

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

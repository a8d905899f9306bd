//! The receive array of a scene, and its `[array]` table.

use std::f64::consts::TAU;
use std::ops::RangeInclusive;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::faults::stream;
use super::keys::number;
use super::noise::stream_seed;
use crate::dsp::from_db;
use crate::settings::Table;
use crate::waveform::{Numerology, SPEED_OF_LIGHT};
use crate::{Complex64, Result, limits};

/// The leakage into each further channel is up to this many decibels under that into the first.
const LEAKAGE_SPREAD_DB: f64 = 5.0;

/// A line of receive channels along x.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Array {
    pub(super) spacing_m: Option<f64>,
    /// Each channel's own gain, and its delay in samples.
    chains: Vec<(Complex64, f64)>,
}

/// One receive channel, as one numerology and seed see it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Antenna {
    /// The phase lead of an echo that comes along the array.
    radians: f64,
    gain: Complex64,
    leakage: Complex64,
    pub(super) delay_samples: f64,
    /// Fixes what is this channel's own. The first has the scene's seed.
    pub(super) seed: u64,
}

impl Default for Array {
    fn default() -> Self {
        Self { spacing_m: None, chains: vec![(Complex64::ONE, 0.0)] }
    }
}

impl Array {
    pub(super) fn read(table: &Table) -> Result<Self> {
        table.check_keys(&["channels", "spacing_m", "gain_db", "phase_deg", "delay_samples"])?;
        let channels = table.require("channels")?.integer(1..=limits::CHANNELS as i64)? as usize;
        let each = |key: &str, range: RangeInclusive<f64>| -> Result<Vec<f64>> {
            let Some(setting) = table.get(key) else { return Ok(vec![0.0; channels]) };
            let list = setting.list()?;
            if list.len() != channels {
                let count = list.len();
                return Err(setting.error(format!(
                    "has {count} values; give one for each of the {channels} channels"
                )));
            }
            list.iter().map(|value| value.number_in(range.clone())).collect()
        };
        let (gains, phases) = (each("gain_db", -40.0..=40.0)?, each("phase_deg", -360.0..=360.0)?);
        let gain =
            |(db, deg): (f64, f64)| Complex64::from_polar(from_db(db).sqrt(), deg.to_radians());
        let gains = gains.into_iter().zip(phases).map(gain);
        Ok(Self {
            spacing_m: number(table, "spacing_m", 1e-6..=100.0)?,
            chains: gains.zip(each("delay_samples", 0.0..=16.0)?).collect(),
        })
    }

    pub(super) fn channels(&self) -> usize {
        self.chains.len()
    }

    pub(super) fn is_matched(&self) -> bool {
        self.chains.iter().all(|chain| *chain == self.chains[0])
    }

    pub(super) fn max_delay_samples(&self) -> f64 {
        self.chains.iter().map(|chain| chain.1).fold(0.0, f64::max)
    }

    pub(super) fn antennas(&self, numerology: &Numerology, seed: u64) -> Vec<Antenna> {
        let wavelengths =
            self.spacing_m.map_or(0.5, |m| m * numerology.center_freq_hz() / SPEED_OF_LIGHT);
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(stream_seed(seed, stream::ARRAY));
        let antenna = |(i, &(gain, delay_samples)): (usize, &(Complex64, f64))| {
            let level = from_db(-LEAKAGE_SPREAD_DB * rng.random::<f64>()).sqrt();
            let own = (Complex64::from_polar(level, TAU * rng.random::<f64>()), rng.random());
            let (leakage, seed) = if i == 0 { (Complex64::ONE, seed) } else { own };
            Antenna { radians: TAU * wavelengths * i as f64, gain, leakage, delay_samples, seed }
        };
        self.chains.iter().enumerate().map(antenna).collect()
    }
}

impl Antenna {
    /// What this channel multiplies a wave from this azimuth by.
    pub(super) fn response_from(&self, azimuth_rad: f64) -> Complex64 {
        self.gain * Complex64::cis(self.radians * azimuth_rad.sin())
    }

    /// What this channel multiplies a path by. The leakage has no azimuth.
    pub(super) fn response(&self, azimuth_rad: Option<f64>) -> Complex64 {
        match azimuth_rad {
            Some(_) if self.radians == 0.0 => self.gain,
            Some(azimuth) => self.response_from(azimuth),
            None => self.gain * self.leakage,
        }
    }
}

//! Live radios, through SoapySDR.
//!
//! A [`Session`] streams on two threads of its own. One transmits the frames that it is given. The
//! other receives, and hands each frame back with the samples of the same interval.

// Without the feature, the settings are still read and checked, but nothing uses them.
#![cfg_attr(not(feature = "soapy"), allow(dead_code))]

#[cfg(not(feature = "soapy"))]
mod absent;
#[cfg(feature = "soapy")]
mod device;
#[cfg(feature = "soapy")]
mod gain_guard;
mod health;
#[cfg(feature = "soapy")]
mod port;
#[cfg(feature = "soapy")]
mod probe;
#[cfg(feature = "soapy")]
mod quirks;
mod report;
#[cfg(feature = "soapy")]
mod selftest;
mod settings;
#[cfg(feature = "soapy")]
mod stream;

#[cfg(not(feature = "soapy"))]
pub(crate) use absent::{Session, probe, require_feature, selftest, silence};
pub(crate) use health::Health;
pub(crate) use report::{Check, Report, Verdict};
pub(crate) use settings::{SelfTest, Settings, Side, check_args};
#[cfg(feature = "soapy")]
pub(crate) use {
    probe::probe,
    selftest::selftest,
    stream::{Session, silence},
};

use std::time::Instant;

use serde::Serialize;

use crate::{Buffer, Complex32};

/// Succeeds if this build can drive radios.
#[cfg(feature = "soapy")]
pub(crate) fn require_feature() -> crate::Result<()> {
    Ok(())
}

/// A frame on its way to the air.
pub(crate) trait Outgoing: Send + 'static {
    /// Its place in the stream, which fixes its time on the radio's clock.
    fn index(&self) -> u64;
    /// Moves it to a later place.
    fn set_index(&mut self, index: u64);
    /// Its samples, at a mean power of about 1.
    fn samples(&self) -> &[Complex32];
}

/// One frame's worth of received samples, none of them lost.
pub(crate) struct Received<F> {
    pub index: u64,
    /// What was transmitted meanwhile. After the last frame, a tail without one brings its echo.
    pub sent: Option<F>,
    /// The samples of each receive channel.
    pub channels: Vec<Buffer>,
    /// When the last of the samples was read.
    pub arrival: Instant,
    /// Whether so many frames wait behind it that it should not be processed.
    pub is_shed: bool,
}

/// The outcome of waiting a short while for the receiver.
pub(crate) enum Next<F> {
    Frame(Received<F>),
    NotYet,
    End,
}

/// The rate and carrier that the radio really uses.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize)]
pub(crate) struct Tuning {
    pub sample_rate_hz: f64,
    pub center_freq_hz: f64,
}

/// What `fullframe devices` learns about a radio.
#[derive(Debug, Serialize)]
pub(crate) struct Probed {
    pub label: String,
    /// The value for `--device`.
    pub args: String,
    /// Whether it can transmit and receive at once.
    pub usable: bool,
    pub verdict: String,
    /// Missing if the radio could not be opened.
    pub abilities: Option<Abilities>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Abilities {
    pub full_duplex: bool,
    pub timestamps: bool,
    pub clock_sources: Vec<String>,
    pub tx: Option<SideAbilities>,
    pub rx: Option<SideAbilities>,
}

/// The ranges are those of channel 0.
#[derive(Debug, Serialize)]
pub(crate) struct SideAbilities {
    pub channels: usize,
    pub antennas: Vec<String>,
    pub gain_db: Option<[f64; 2]>,
    pub frequency_hz: Option<[f64; 2]>,
    pub sample_rate_hz: Option<[f64; 2]>,
}

/// A frequency or rate for people to read: `5.8 GHz`, `20 MS/s`.
pub(crate) fn with_unit(value: f64, unit: &str) -> String {
    let (scale, prefix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(scale, _)| value.abs() >= *scale)
        .unwrap_or((1.0, ""));
    format!("{} {prefix}{unit}", (value / scale * 1e7).round() / 1e7)
}

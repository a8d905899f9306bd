//! Everything that a radio is told.

use std::path::PathBuf;

use crate::Result;
use crate::error::require;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    /// SoapySDR's device arguments: `driver=uhd,type=b200`.
    pub args: String,
    pub sample_rate_hz: f64,
    pub center_freq_hz: f64,
    pub clock_source: Option<String>,
    /// Whether to use the radio's timestamps, if it has any.
    pub timestamps: bool,
    /// How long a stream may stall before the run fails.
    pub timeout_s: f64,
    /// How far ahead of the radio's clock frames are written.
    pub lead_s: f64,
    /// How far a signal of unit power lies below full scale.
    pub backoff_db: f64,
    /// How much received signal may wait for processing before frames are shed.
    pub buffer_s: f64,
    pub tx: Option<Side>,
    pub rx: Option<Side>,
}

/// One direction's settings. What is `None` stays as the driver has it.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Side {
    /// One for TX. Several for RX form a line array on one stream.
    pub channels: Vec<usize>,
    pub antenna: Option<String>,
    pub gain_db: Option<f64>,
    pub bandwidth_hz: Option<f64>,
    pub lo_offset_hz: f64,
    pub stream_args: String,
    pub dc_tracking: Option<bool>,
}

/// What a self-test is asked to do.
pub(crate) struct SelfTest {
    pub settings: Settings,
    pub max_tx_gain_db: f64,
    /// The highest sample rate to try.
    pub max_rate_hz: f64,
    /// How long each rate must hold.
    pub seconds: f64,
    /// The folder for the profile, the report and the recording.
    pub folder: PathBuf,
    pub overwrite: bool,
}

/// Refuses what SoapySDR would skip in silence, which could open another radio than was meant.
pub(crate) fn check_args(args: &str) -> Result<()> {
    require!(!args.contains('\0'), "SoapySDR arguments cannot hold a NUL character");
    for part in args.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        require!(
            part.split_once('=').is_some_and(|(key, _)| {
                !key.trim().is_empty() && !key.trim().contains(char::is_whitespace)
            }),
            "`{part}` is not KEY=VALUE; write SoapySDR arguments like driver=uhd,serial=31C9237"
        );
    }
    Ok(())
}

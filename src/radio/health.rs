//! How the streams are doing. docs/radios.md explains each figure.

use serde::Serialize;

use super::{Tuning, with_unit};

#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct Health {
    pub device: String,
    #[serde(flatten)]
    pub tuning: Tuning,
    pub timestamps: bool,
    /// What the driver says that the gains can be.
    #[serde(skip)]
    pub tx_gain_range_db: Option<[f64; 2]>,
    #[serde(skip)]
    pub rx_gain_range_db: Option<[f64; 2]>,
    /// Whether the system let the streaming threads run ahead of other work.
    pub raised_priority: bool,
    /// The most signal that the driver was seen to hold for transmission.
    pub tx_queued_s: Option<f64>,

    // Events.
    pub overflows: u64,
    pub time_jumps: u64,
    pub stream_errors: u64,
    pub stalls: u64,
    pub underflows: u64,
    pub late: u64,
    pub realigned: u64,
    pub lost_samples: u64,

    // Frames.
    pub transmitted: u64,
    pub skipped: u64,
    pub received: u64,
    pub broken: u64,
    pub shed: u64,
    pub overrun: u64,

    // Levels.
    pub tx_gain_db: Option<f64>,
    pub tx_backoff_db: Option<f64>,
    pub tx_peak_dbfs: Option<f64>,
    pub tx_limited_fraction: Option<f64>,
    pub rx_gain_db: Option<f64>,
    pub headroom_db: Option<f64>,
    pub clipped_fraction: Option<f64>,
}

impl Health {
    /// One line for the start of a run: the radio, and its settings as they were read back.
    pub fn settings(&self) -> String {
        let Tuning { sample_rate_hz, center_freq_hz } = self.tuning;
        let mut parts = vec![with_unit(center_freq_hz, "Hz"), with_unit(sample_rate_hz, "S/s")];
        parts.extend(self.tx_gain_db.map(|gain| format!("TX gain {gain} dB")));
        parts.extend(self.tx_backoff_db.map(|backoff| format!("TX back-off {backoff} dB")));
        parts.extend(self.rx_gain_db.map(|gain| format!("RX gain {gain} dB")));
        parts.push(if self.timestamps { "timestamps" } else { "no timestamps" }.to_owned());
        format!("radio `{}`: {}", self.device, parts.join(", "))
    }

    /// One line for the end of a run: the levels, and every count of trouble that is not zero.
    pub fn report(&self) -> String {
        let mut parts = Vec::new();
        parts.extend(self.tx_peak_dbfs.map(|peak| format!("TX peak {peak:.1} dBFS")));
        parts.extend(self.headroom_db.map(|headroom| format!("RX headroom {headroom:.1} dB")));
        for (what, fraction) in [
            ("TX samples limited", self.tx_limited_fraction),
            ("RX clipped", self.clipped_fraction),
        ] {
            let fraction = fraction.filter(|fraction| *fraction > 0.0);
            parts.extend(fraction.map(|fraction| format!("{what}: {fraction:.1e}")));
        }
        let counts = [
            ("overflows", self.overflows),
            ("time jumps", self.time_jumps),
            ("stream errors", self.stream_errors),
            ("stalls", self.stalls),
            ("underflows", self.underflows),
            ("late packets", self.late),
            ("realignments", self.realigned),
            ("frames not sent", self.skipped),
            ("frames broken", self.broken),
            ("frames shed", self.shed),
            ("frames lost to a full queue", self.overrun),
        ];
        let trouble = counts.into_iter().filter(|(_, count)| *count > 0);
        parts.extend(trouble.map(|(what, count)| format!("{what}: {count}")));
        parts.join(", ")
    }
}

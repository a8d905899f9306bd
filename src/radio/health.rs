//! How the streams are doing. docs/radios.md explains each figure.

use serde::Serialize;

use super::Tuning;

#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct Health {
    pub device: String,
    #[serde(flatten)]
    pub tuning: Tuning,
    pub timestamps: bool,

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
        ];
        let trouble = counts.into_iter().filter(|(_, count)| *count > 0);
        parts.extend(trouble.map(|(what, count)| format!("{what}: {count}")));
        parts.join(", ")
    }
}

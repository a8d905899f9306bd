//! The numerologies of NR, LTE, 802.11 and DVB-T, by name.

use super::Prefixes;
use crate::{Error, Result, text};

/// NR's resource blocks for each channel width in MHz, by subcarrier spacing in kHz
/// (3GPP TS 38.104, tables 5.3.2-1 and 5.3.2-2).
#[rustfmt::skip]
const NR_BLOCKS: [(usize, &[(usize, usize)]); 4] = [
    (15, &[(5, 25), (10, 52), (15, 79), (20, 106), (25, 133), (30, 160), (35, 188), (40, 216),
           (45, 242), (50, 270)]),
    (30, &[(5, 11), (10, 24), (15, 38), (20, 51), (25, 65), (30, 78), (35, 92), (40, 106),
           (45, 119), (50, 133),
           (60, 162), (70, 189), (80, 217), (90, 245), (100, 273)]),
    (60, &[(10, 11), (20, 24), (35, 44), (40, 51), (45, 58),
           (50, 65), (80, 107), (100, 135), (200, 264)]),
    (120, &[(50, 32), (100, 66), (200, 132), (400, 264)]),
];
/// LTE's channel width in MHz, resource blocks and usual FFT size.
const LTE: [(&str, usize, usize); 6] = [
    ("1.4", 6, 128),
    ("3", 15, 256),
    ("5", 25, 512),
    ("10", 50, 1024),
    ("15", 75, 1536),
    ("20", 100, 2048),
];
/// The data symbols of 802.11: name, sample rate in MS/s, FFT size, the 0.8 µs guard interval
/// (1.6 µs in 802.11p), and used subcarriers.
const WIFI: [(&str, f64, usize, usize, usize); 11] = [
    ("802.11a", 20.0, 64, 16, 52),
    ("802.11g", 20.0, 64, 16, 52),
    ("802.11p", 10.0, 64, 16, 52),
    ("802.11n-20mhz", 20.0, 64, 16, 56),
    ("802.11n-40mhz", 40.0, 128, 32, 114),
    ("802.11ac-20mhz", 20.0, 64, 16, 56),
    ("802.11ac-40mhz", 40.0, 128, 32, 114),
    ("802.11ac-80mhz", 80.0, 256, 64, 242),
    ("802.11ax-20mhz", 20.0, 256, 16, 242),
    ("802.11ax-40mhz", 40.0, 512, 32, 484),
    ("802.11ax-80mhz", 80.0, 1024, 64, 996),
];
/// A rate that is written with six digits still counts as the standard's.
const RATE_TOLERANCE: f64 = 1e-5;

/// A standard's symbol at one sample rate.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Preset {
    pub(crate) name: String,
    pub(crate) sample_rate_hz: f64,
    pub(crate) subcarriers: usize,
    pub(crate) prefixes: Prefixes,
    /// The subcarriers that carry signal, and the empty ones at DC between them.
    pub(crate) active: usize,
    dc_nulls: usize,
    /// Symbols in a frame, unless the user gives another number.
    pub(crate) symbols: usize,
}

/// The normal prefix of LTE and NR for a spacing of 15 kHz times `scale`: 144/2048 of the FFT
/// size, and 16 samples of 30.72 MS/s more every half millisecond (3GPP TS 38.211, 5.3.1).
pub(crate) fn cellular_prefixes(subcarriers: usize, scale: usize) -> Option<Prefixes> {
    let mut lengths = vec![9 * subcarriers / 128; 7 * scale];
    lengths[0] += scale * subcarriers / 128;
    Prefixes::new(&lengths).ok().filter(|_| subcarriers.is_multiple_of(128))
}

impl Preset {
    /// Every preset, at its usual sample rate.
    pub(crate) fn all() -> Vec<Self> {
        let mut all = Vec::new();
        let mut add =
            |name: String, sample_rate_hz, subcarriers, prefixes, (active, dc_nulls), symbols| {
                all.push(Self {
                    name,
                    sample_rate_hz,
                    subcarriers,
                    prefixes,
                    active,
                    dc_nulls,
                    symbols,
                });
            };
        let mut cellular = |name: String, khz: usize, size: usize, blocks: usize| {
            if let Some(prefixes) = cellular_prefixes(size, khz / 15) {
                // Two slots, or else half a millisecond.
                let symbols = prefixes.period().max(28);
                // NR uses the subcarrier at DC, and LTE does not.
                let dc_nulls = usize::from(name.starts_with("lte"));
                add(
                    name,
                    (size * khz) as f64 * 1e3,
                    size,
                    prefixes,
                    (12 * blocks, dc_nulls),
                    symbols,
                );
            }
        };
        for (khz, widths) in NR_BLOCKS {
            for &(mhz, blocks) in widths {
                // The usual FFT size is the smallest that is at most 85 % full.
                let size = (12 * blocks * 100).div_ceil(85).next_power_of_two();
                cellular(format!("nr-{mhz}mhz-{khz}khz"), khz, size, blocks);
            }
        }
        for (mhz, blocks, size) in LTE {
            cellular(format!("lte-{mhz}mhz"), 15, size, blocks);
        }
        for (name, rate, size, cp, active) in WIFI {
            // These symbols are so short that 32 of them would resolve no useful velocity.
            add(
                name.into(),
                rate * 1e6,
                size,
                Prefixes::uniform(cp),
                (
                    active,
                    match size {
                        64 => 1,
                        128 | 256 => 3,
                        _ => 5,
                    },
                ),
                256,
            );
        }
        // ETSI EN 300 744, 4.4.
        for mhz in [8, 7, 6] {
            for (mode, size, active) in [("2k", 2048, 1705), ("8k", 8192, 6817)] {
                for guard in [4, 8, 16, 32] {
                    let name = format!("dvb-t-{mhz}mhz-{mode}-1/{guard}");
                    let rate = f64::from(mhz) * 8e6 / 7.0;
                    add(name, rate, size, Prefixes::uniform(size / guard), (active, 0), 32);
                }
            }
        }
        all
    }

    pub(crate) fn named(name: &str) -> Result<Self> {
        let all = Self::all();
        all.iter().find(|preset| text::same_name(&preset.name, name)).cloned().ok_or_else(|| {
            // The names of one standard are too much alike for a single guess to help.
            let start: String = name.trim().to_lowercase().chars().take(2).collect();
            let names = all.iter().map(|preset| preset.name.as_str());
            let related: Vec<&str> = names.filter(|known| known.starts_with(&start)).collect();
            let hint = match related.len() {
                count if count == 0 || count == all.len() => "the names look like nr-20mhz-30khz, lte-10mhz, 802.11n-20mhz and dvb-t-8mhz-8k-1/4".into(),
                _ => format!("choose from {}", related.join(", ")),
            };
            Error::invalid(format!("there is no preset `{}`; {hint}", text::printable(name)))
        })
    }

    /// The subcarriers that carry nothing, numbered from −N/2.
    pub(crate) fn unused(&self) -> impl Iterator<Item = i64> {
        let (width, half) = ((self.active + self.dc_nulls) as i64, self.subcarriers as i64 / 2);
        let band = -(width / 2)..width - width / 2;
        (-half..self.subcarriers as i64 - half)
            .filter(move |n| !band.contains(n) || 2 * n.unsigned_abs() < self.dc_nulls as u64)
    }

    /// Whether `rate_hz` is its sample rate.
    pub(crate) fn has_rate(&self, rate_hz: f64) -> bool {
        (rate_hz / self.sample_rate_hz - 1.0).abs() < RATE_TOLERANCE
    }

    /// The same signal sampled at another rate, at which every length must be whole samples.
    pub(crate) fn at_rate(&self, rate_hz: f64) -> Result<Self> {
        let scaled = |samples: usize| {
            let exact = samples as f64 * rate_hz / self.sample_rate_hz;
            ((exact - exact.round()).abs() <= RATE_TOLERANCE * exact)
                .then(|| exact.round() as usize)
        };
        let lengths = self.prefixes.lengths().take(self.prefixes.period());
        let lengths: Option<Vec<usize>> = lengths.map(scaled).collect();
        match (scaled(self.subcarriers).filter(|&size| size > self.active + self.dc_nulls), lengths)
        {
            (Some(subcarriers), Some(lengths)) => Ok(Self {
                sample_rate_hz: rate_hz,
                subcarriers,
                prefixes: Prefixes::new(&lengths)?,
                ..self.clone()
            }),
            _ => Err(Error::invalid(format!(
                "{} does not fit a sample rate of {rate_hz} S/s, which must hold its band and make its symbols and prefixes whole samples; its usual rate is {} S/s",
                self.name, self.sample_rate_hz
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cellular_preset_has_a_long_prefix_each_half_millisecond() {
        let cellular = |preset: &Preset| !preset.prefixes.is_uniform();
        let presets: Vec<Preset> = Preset::all().into_iter().filter(cellular).collect();
        assert_eq!(presets.len(), 44);
        for Preset { name, sample_rate_hz, subcarriers, prefixes, symbols, .. } in presets {
            let period = prefixes.period();
            let samples = period * subcarriers + prefixes.total(period);
            assert_eq!(samples as f64, sample_rate_hz / 2000.0, "{name}");
            assert!(symbols.is_multiple_of(period), "{name}");
        }
    }

    #[test]
    fn presets_have_the_standards_numbers_at_any_rate_that_fits() {
        for (name, rate, size, prefixes) in [
            ("NR-20MHz-30kHz", 30.72e6, 1024, "88,72x13"),
            ("nr-100mhz-30khz", 122.88e6, 4096, "352,288x13"),
            ("nr-100mhz-120khz", 122.88e6, 1024, "136,72x55"),
            ("lte-20mhz", 30.72e6, 2048, "160,144x6"),
            ("lte-20mhz", 23.04e6, 1536, "120,108x6"),
            ("802.11a", 40e6, 128, "32"),
            ("dvb-t-8mhz-8k-1/4", 9.142_857e6, 8192, "2048"),
            ("dvb-t-8mhz-2k-1/32", 10e6, 2240, "70"),
        ] {
            let preset = Preset::named(name).unwrap().at_rate(rate).unwrap();
            assert_eq!((preset.subcarriers, preset.prefixes.to_string()), (size, prefixes.into()));
        }
        for rate in [20e6, 15.36e6] {
            assert!(Preset::named("lte-20mhz").unwrap().at_rate(rate).is_err());
        }
    }

    #[test]
    fn presets_use_the_standards_subcarriers() {
        for (name, first, last, count) in [
            ("nr-20mhz-30khz", -306, 305, 612),
            ("nr-35mhz-30khz", -552, 551, 1104),
            ("lte-10mhz", -300, 300, 600),
            ("dvb-t-8mhz-2k-1/8", -852, 852, 1705),
            ("802.11ax-80mhz", -500, 500, 996),
        ] {
            let preset = Preset::named(name).unwrap();
            let (half, unused) =
                (preset.subcarriers as i64 / 2, preset.unused().collect::<Vec<_>>());
            let used: Vec<i64> = (-half..half).filter(|n| !unused.contains(n)).collect();
            assert_eq!((used[0], used[used.len() - 1], used.len()), (first, last, count), "{name}");
        }
    }
}

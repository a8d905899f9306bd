//! The files that a self-test leaves: a profile, a report and a recording.

use std::path::{Path, PathBuf};

use serde_json::json;
use toml_edit::{DocumentMut, Item, Table, value};

use super::capture::{Aligned, CP, FRAME, SUBCARRIERS, SYMBOLS};
use crate::error::require;
use crate::radio::{Report, Settings, Side, Tuning};
use crate::recording::{Kind, SigmfWriter, WriteOptions, check_output, write_file};
use crate::{Error, Result};

const PROFILE: &str = "profile.toml";
const REPORT: &str = "report.json";
const RECORDING: [&str; 2] = ["recording.sigmf-meta", "recording.sigmf-data"];
/// Enough to replay, and small enough to attach to a bug report: 2.6 MB.
const RECORDED_FRAMES: usize = 16;

pub(super) struct Folder(PathBuf);

impl Folder {
    /// Checks, before anything is transmitted, that no earlier result is in the way.
    pub fn check(path: &Path, overwrite: bool) -> Result<Self> {
        require!(
            path.is_dir() || !path.exists(),
            "{} is not a folder; choose another --output",
            path.display()
        );
        std::fs::create_dir_all(path).map_err(|error| {
            Error::invalid(format!(
                "cannot create {}: {error}; choose another --output",
                path.display()
            ))
        })?;
        let mut files = [PROFILE, REPORT].into_iter().chain(RECORDING);
        files
            .try_for_each(|name| check_output(&path.join(name), Kind::Irreplaceable, overwrite))?;
        Ok(Self(path.to_owned()))
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        write_file(&self.0.join(name), text.as_bytes())
    }

    pub fn save_report(&self, report: &Report) -> Result<()> {
        self.write(REPORT, &format!("{:#}\n", json!(report)))
    }

    pub fn save_profile(&self, settings: &Settings) -> Result<()> {
        let mut profile = DocumentMut::new();
        profile["version"] = value(1);
        profile["description"] =
            value("Gains found by `fullframe selftest`, for the wiring that it had");
        profile["args"] = value(&settings.args);
        profile["sample_rate"] = value(settings.sample_rate_hz);
        profile["center_freq"] = value(settings.center_freq_hz);
        if let Some(source) = &settings.clock_source {
            profile["clock_source"] = value(source);
        }
        profile["timeout_s"] = value(settings.timeout_s);
        profile["tx"] = side(settings.tx.as_ref());
        profile["tx"]["backoff_db"] = value(settings.backoff_db);
        profile["tx"]["lead_s"] = value(settings.lead_s);
        profile["rx"] = side(settings.rx.as_ref());
        profile["rx"]["buffer_s"] = value(settings.buffer_s);
        profile["rx"]["timestamps"] = value(settings.timestamps);
        self.write(PROFILE, &profile.to_string())
    }

    pub fn save_recording(&self, aligned: &Aligned, tuning: Tuning) -> Result<()> {
        let fields = json!({
            "version": 1,
            "channels": ["rx", "tx"],
            "subcarriers": SUBCARRIERS,
            "symbols": SYMBOLS,
            "cp": CP,
        });
        let options = WriteOptions {
            channels: 2,
            sample_rate_hz: Some(tuning.sample_rate_hz),
            center_freq_hz: Some(tuning.center_freq_hz),
            description: Some("A self-test's signal and its echo".to_owned()),
            overwrite: true,
            fields: fields.as_object().cloned().unwrap_or_default(),
            ..WriteOptions::default()
        };
        let mut writer = SigmfWriter::create(&self.0.join(RECORDING[0]), &options)?;
        let length = RECORDED_FRAMES * FRAME;
        writer.write(0, &[&aligned.rx[..length], &aligned.tx[..length]])?;
        writer.finish().map(drop)
    }
}

fn side(side: Option<&Side>) -> Item {
    let mut table = Table::new();
    if let Some(side) = side {
        let entries = [
            (
                "channel",
                Some(match side.channels[..] {
                    [one] => value(one as i64),
                    _ => value(
                        side.channels.iter().map(|&own| own as i64).collect::<toml_edit::Array>(),
                    ),
                }),
            ),
            ("antenna", side.antenna.as_ref().map(value)),
            ("gain_db", side.gain_db.map(value)),
            ("bandwidth", side.bandwidth_hz.map(value)),
            ("lo_offset", (side.lo_offset_hz != 0.0).then(|| value(side.lo_offset_hz))),
            ("dc_tracking", side.dc_tracking.map(value)),
            ("stream_args", (!side.stream_args.is_empty()).then(|| value(&side.stream_args))),
        ];
        table.extend(entries.into_iter().filter_map(|(key, item)| Some((key, item?))));
    }
    Item::Table(table)
}

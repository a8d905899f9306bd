//! The scene file. docs/scenes.md lists its keys.

use std::ops::RangeInclusive;
use std::path::Path;

use super::faults::{Faults, butterworth};
use super::measured::{Measured, Responses};
use super::path::{MAX_SNR_DB, MAX_SPEED_MPS};
use super::scene::{Amount, Budget, Scatterer, Scene, Strength, Swing};
use crate::dsp::to_db;
use crate::settings::{self, Setting, Table, Value};
use crate::{Complex32, Error, Result, limits, text};

const VERSION: i64 = 1;
const SNR_DB: RangeInclusive<f64> = -200.0..=MAX_SNR_DB;
const ANGLE_DEG: RangeInclusive<f64> = -360.0..=360.0;
const MAX_FILTER_TAPS: usize = 1024;

/// Reads an array's shape, and its elements in C order.
type ReadArray<'a> = &'a mut dyn FnMut(&Path) -> Result<(Vec<usize>, Vec<Complex32>)>;

impl Scene {
    /// Parses the text of a scene file. One that names another file needs [`Scene::load`].
    pub fn from_toml(text: &str) -> Result<Self> {
        let mut refuse = |_: &Path| Err(Error::invalid("text has no folder; use `Scene::load`"));
        Self::from_table(&settings::parse(text, "scene")?, &mut refuse)
    }

    pub(crate) fn from_table(file: &Table, read_array: ReadArray) -> Result<Self> {
        file.check_version(VERSION)?;
        file.check_keys(&[
            "version",
            "repeat_s",
            "noise",
            "budget",
            "leakage",
            "scatterer",
            "radio",
            "measured",
        ])?;
        let budget = file.read("budget", |table| budget(table.table()?))?;
        let mut scene = Self::new(file.read("leakage", |table| leakage(table.table()?, budget))?);
        if let Some(setting) = file.get("scatterer") {
            // One table in single brackets means the same as a list of one.
            let single = setting.table().map(|_| std::slice::from_ref(setting));
            let list = single.or_else(|_| setting.list())?;
            if list.len() > limits::SCATTERERS {
                let (count, limit) = (list.len(), limits::SCATTERERS);
                return Err(setting.error(format!("appears {count} times; use at most {limit}")));
            }
            for entry in list {
                scene.scatterers.push(scatterer(entry.table()?, budget)?);
            }
        }
        if let Some(noise) = file.read("noise", Setting::table)? {
            noise.check_keys(&["power_db", "enabled"])?;
            scene.noise_power_db = number(noise, "power_db", -150.0..=100.0)?.unwrap_or(0.0);
            scene.has_noise = noise.read("enabled", Setting::boolean)?.unwrap_or(true);
        }
        scene.repeat_s = number(file, "repeat_s", 1e-6..=1e9)?;
        scene.faults = file.read("radio", |table| faults(table.table()?))?.unwrap_or_default();
        scene.measured = file.read("measured", |table| measured(table.table()?, read_array))?;
        Ok(scene)
    }
}

fn number(table: &Table, key: &str, range: RangeInclusive<f64>) -> Result<Option<f64>> {
    table.read(key, |setting| setting.number_in(range))
}

/// The one of `keys` that is set, with its place among them.
fn one_of<'a>(table: &'a Table, keys: &[&str]) -> Result<Option<(usize, &'a Setting)>> {
    let mut set = keys.iter().enumerate().filter_map(|(i, key)| Some((i, table.get(key)?)));
    match (set.next(), set.next()) {
        (Some((_, first)), Some((_, second))) => {
            Err(second.error(format!("says the same as `{}`; keep one", first.key())))
        }
        (first, _) => Ok(first),
    }
}

/// Refuses any of `keys` that is set without the key that gives it meaning.
fn only_with(table: &Table, keys: &[&str], needed: &str) -> Result<()> {
    match keys.iter().find_map(|key| table.get(key)) {
        Some(setting) if table.get(needed).is_none() => {
            Err(setting.error(format!("has no effect without `{needed}`; add that, or remove it")))
        }
        _ => Ok(()),
    }
}

/// An amount under its metric key or its key in cells.
fn amount(table: &Table, keys: [&str; 2], limit: f64) -> Result<Option<Amount>> {
    let read = |(unit, setting): (usize, &Setting)| {
        setting.number_in(-limit..=limit).map([Amount::Metric, Amount::Cells][unit])
    };
    one_of(table, &keys)?.map(read).transpose()
}

fn range(table: &Table) -> Result<Option<Amount>> {
    amount(table, ["range_m", "range_cells"], 1e9)
}

fn budget(table: &Table) -> Result<Budget> {
    table.check_keys(&[
        "tx_power_dbm",
        "tx_gain_dbi",
        "rx_gain_dbi",
        "noise_figure_db",
        "losses_db",
    ])?;
    let level = |key, low| number(table, key, low..=100.0).map(|level| level.unwrap_or(0.0));
    Ok(Budget {
        tx_power_dbm: table.require("tx_power_dbm")?.number_in(-100.0..=100.0)?,
        gain_db: level("tx_gain_dbi", -100.0)? + level("rx_gain_dbi", -100.0)?
            - level("losses_db", 0.0)?,
        noise_figure_db: level("noise_figure_db", 0.0)?,
    })
}

/// The strength under one of `keys`.
fn strength(table: &Table, keys: &[&str], budget: Option<Budget>) -> Result<Strength> {
    let missing =
        || table.place().error(format!("its strength is missing; add `{}`", keys.join("` or `")));
    let (which, setting) = one_of(table, keys)?.ok_or_else(missing)?;
    if keys[which] == "snr_db" {
        return setting.number_in(SNR_DB).map(Strength::SnrDb);
    }
    let budget = budget
        .ok_or_else(|| setting.error("needs a link budget; add [budget] with `tx_power_dbm`"))?;
    Ok(match keys[which] {
        "isolation_db" => Strength::Isolation { db: setting.number_in(0.0..=300.0)?, budget },
        "rcs_m2" => {
            Strength::CrossSection { dbsm: to_db(setting.number_in(1e-10..=1e10)?), budget }
        }
        _ => Strength::CrossSection { dbsm: setting.number_in(-100.0..=100.0)?, budget },
    })
}

fn leakage(table: &Table, budget: Option<Budget>) -> Result<Scatterer> {
    table.check_keys(&["snr_db", "isolation_db", "range_m", "range_cells", "phase_deg"])?;
    Ok(Scatterer {
        origin: Some(format!("{}: the leakage", table.place())),
        range: range(table)?.unwrap_or(Amount::Metric(0.0)),
        velocity: Amount::Metric(0.0),
        strength: strength(table, &["snr_db", "isolation_db"], budget)?,
        phase_deg: number(table, "phase_deg", ANGLE_DEG)?,
        swing: Swing::default(),
    })
}

fn scatterer(table: &Table, budget: Option<Budget>) -> Result<Scatterer> {
    table.check_keys(&[
        "name",
        "range_m",
        "range_cells",
        "velocity_mps",
        "velocity_cells",
        "snr_db",
        "rcs_m2",
        "rcs_dbsm",
        "phase_deg",
        "swing_m",
        "swing_hz",
        "swing_phase_deg",
    ])?;
    only_with(table, &["swing_m"], "swing_hz")?;
    only_with(table, &["swing_hz", "swing_phase_deg"], "swing_m")?;
    let name =
        table.read("name", Setting::text)?.map(|name| format!(": `{}`", text::printable(name)));
    let no_range = || table.place().error("its range is missing; add `range_m` or `range_cells`");
    let velocity = amount(table, ["velocity_mps", "velocity_cells"], MAX_SPEED_MPS)?;
    Ok(Scatterer {
        origin: Some(format!("{}{}", table.place(), name.unwrap_or_default())),
        range: range(table)?.ok_or_else(no_range)?,
        velocity: velocity.unwrap_or(Amount::Metric(0.0)),
        strength: strength(table, &["snr_db", "rcs_m2", "rcs_dbsm"], budget)?,
        phase_deg: number(table, "phase_deg", ANGLE_DEG)?,
        swing: Swing {
            amplitude_m: number(table, "swing_m", 0.0..=1e3)?.unwrap_or(0.0),
            frequency_hz: number(table, "swing_hz", 1e-6..=1e6)?.unwrap_or(0.0),
            phase_deg: number(table, "swing_phase_deg", ANGLE_DEG)?.unwrap_or(0.0),
        },
    })
}

fn faults(table: &Table) -> Result<Faults> {
    table.check_keys(&[
        "latency_samples",
        "filter_bandwidth",
        "filter_order",
        "filter_taps",
        "phase_noise_deg",
        "phase_noise_bandwidth_hz",
        "iq_gain_db",
        "iq_phase_deg",
        "dc_offset_db",
        "full_scale_db",
        "bits",
    ])?;
    only_with(table, &["filter_order"], "filter_bandwidth")?;
    only_with(table, &["phase_noise_bandwidth_hz"], "phase_noise_deg")?;
    only_with(table, &["bits"], "full_scale_db")?;
    let filter = match one_of(table, &["filter_bandwidth", "filter_taps"])? {
        None => Vec::new(),
        Some((0, bandwidth)) => {
            let order = table.read("filter_order", |order| order.integer(1..=10))?;
            butterworth(bandwidth.number_in(0.05..=0.98)?, order.unwrap_or(4))
        }
        Some((_, taps)) => filter_taps(taps)?,
    };
    let phase_noise_deg = number(table, "phase_noise_deg", 0.0..=180.0)?;
    let bandwidth_hz = number(table, "phase_noise_bandwidth_hz", 1e-3..=1e9)?;
    Ok(Faults {
        latency_samples: number(table, "latency_samples", 0.0..=limits::ECHO_DELAY_SAMPLES)?
            .unwrap_or(0.0),
        filter,
        phase_noise_deg: phase_noise_deg.unwrap_or(0.0),
        phase_noise_bandwidth_hz: phase_noise_deg.map_or(0.0, |_| bandwidth_hz.unwrap_or(10e3)),
        iq_gain_db: number(table, "iq_gain_db", -20.0..=20.0)?.unwrap_or(0.0),
        iq_phase_deg: number(table, "iq_phase_deg", -45.0..=45.0)?.unwrap_or(0.0),
        dc_offset_db: number(table, "dc_offset_db", SNR_DB)?,
        full_scale_db: number(table, "full_scale_db", -20.0..=200.0)?,
        bits: table.read("bits", |bits| bits.integer(2..=24))?.map(|bits| bits as i32),
    })
}

fn filter_taps(setting: &Setting) -> Result<Vec<Complex32>> {
    let part = |part: &Setting| part.number_in(-1e3..=1e3).map(|part| part as f32);
    let tap = |tap: &Setting| match tap.value() {
        Value::List(pair) if pair.len() == 2 => {
            Ok(Complex32::new(part(&pair[0])?, part(&pair[1])?))
        }
        Value::List(_) => Err(tap.error(format!("holds {tap}; write a tap as 0.5 or as [re, im]"))),
        _ => part(tap).map(Complex32::from),
    };
    match setting.list()? {
        taps if (1..=MAX_FILTER_TAPS).contains(&taps.len()) => taps.iter().map(tap).collect(),
        taps => Err(setting.error(format!("has {} taps; give 1 to {MAX_FILTER_TAPS}", taps.len()))),
    }
}

fn measured(table: &Table, read_array: ReadArray) -> Result<Measured> {
    table.check_keys(&[
        "file",
        "snr_db",
        "rate_hz",
        "spacing_hz",
        "antenna",
        "reference_antenna",
        "range_m",
        "range_cells",
    ])?;
    let index = |key| table.read(key, |index| Ok(index.integer(0..=1 << 20)? as usize));
    let (antenna, reference) = (index("antenna")?.unwrap_or(0), index("reference_antenna")?);
    let file = table.require("file")?;
    let (shape, values) = read_array(&file.path()?).map_err(|error| error.at(file.place()))?;
    let responses = Responses::new(&shape, &values, antenna, reference)
        .map_err(|error| file.error(format!("is {file}: {error}")))?;
    let rate_hz = match number(table, "rate_hz", 1e-6..=1e9)? {
        None if responses.snapshots() == 1 => 0.0,
        None => {
            return Err(table.place().error("`rate_hz` is missing; add the snapshots per second"));
        }
        Some(rate_hz) => rate_hz,
    };
    Ok(Measured {
        responses,
        rate_hz,
        spacing_hz: number(table, "spacing_hz", 1e-3..=1e12)?,
        range: range(table)?.unwrap_or(Amount::Metric(0.0)),
        snr_db: table.require("snr_db")?.number_in(SNR_DB)?,
    })
}

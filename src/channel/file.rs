//! The scene file. docs/scenes.md lists its keys.

use std::ops::RangeInclusive;
use std::path::Path;

use super::array::Array;
use super::body::Body;
use super::clutter::Clutter;
use super::crystal::Crystal;
use super::interferer::Interferer;
use super::keys::{SNR_DB, number, one_of, only_with};
use super::measured::{Measured, Responses};
use super::path::MAX_SPEED_MPS;
use super::quantities::{Amount, Budget, Strength, Swing};
use super::radio_table::faults;
use super::route::Route;
use super::{Scatterer, Scene};
use crate::dsp::to_db;
use crate::settings::{self, Setting, Table};
use crate::{Complex32, Error, Result, limits, text};

const VERSION: i64 = 1;
const ANGLE_DEG: RangeInclusive<f64> = -360.0..=360.0;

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
            "gap_s",
            "noise",
            "budget",
            "leakage",
            "scatterer",
            "interferer",
            "clutter",
            "radio",
            "measured",
            "array",
            "transmitter",
        ])?;
        let budget = file.read("budget", |table| budget(table.table()?))?;
        let mut scene = Self::new(file.read("leakage", |table| leakage(table.table()?, budget))?);
        for entry in tables(file, "scatterer")? {
            scene.scatterers.push(scatterer(entry.table()?, budget)?);
        }
        for entry in tables(file, "interferer")? {
            scene.interferers.push(Interferer::read(entry.table()?)?);
        }
        scene.clutter = file.read("clutter", |table| clutter(table.table()?))?;
        if let Some(noise) = file.read("noise", Setting::table)? {
            noise.check_keys(&["power_db", "enabled"])?;
            scene.noise_power_db = number(noise, "power_db", -150.0..=100.0)?.unwrap_or(0.0);
            scene.has_noise = noise.read("enabled", Setting::boolean)?.unwrap_or(true);
        }
        scene.repeat_s = number(file, "repeat_s", 1e-6..=1e9)?;
        only_with(file, &["gap_s"], "repeat_s")?;
        scene.gap_s =
            number(file, "gap_s", 0.0..=1e9)?.unwrap_or(scene.repeat_s.unwrap_or(0.0) / 32.0);
        scene.faults = file.read("radio", |table| faults(table.table()?))?.unwrap_or_default();
        scene.measured = file.read("measured", |table| measured(table.table()?, read_array))?;
        scene.array = file.read("array", |table| Array::read(table.table()?))?.unwrap_or_default();
        if let Some(table) = file.read("transmitter", Setting::table)? {
            table.check_keys(&["x_m", "y_m", "clock_ppm", "wander_ppm"])?;
            let read = |key, range| number(table, key, range).map(Option::unwrap_or_default);
            scene.transmitter_m = [read("x_m", -1e7..=1e7)?, read("y_m", -1e7..=1e7)?];
            let (offset_ppm, wander_ppm) =
                (read("clock_ppm", -100.0..=100.0)?, read("wander_ppm", 0.0..=10.0)?);
            scene.crystal = (offset_ppm != 0.0 || wander_ppm != 0.0)
                .then_some(Crystal { offset_ppm, wander_ppm });
        }
        if let (Some(setting), true) = (file.get("array"), scene.measured.is_some()) {
            return Err(
                setting.error("cannot play [measured], which has one antenna at a time; keep one")
            );
        }
        Ok(scene)
    }
}

/// The tables under `key`. One table in single brackets means the same as a list of one.
fn tables<'a>(file: &'a Table, key: &str) -> Result<&'a [Setting]> {
    let Some(setting) = file.get(key) else { return Ok(&[]) };
    let list =
        setting.table().map(|_| std::slice::from_ref(setting)).or_else(|_| setting.list())?;
    if list.len() > limits::SCATTERERS {
        let (count, limit) = (list.len(), limits::SCATTERERS);
        return Err(setting.error(format!("appears {count} times; use at most {limit}")));
    }
    Ok(list)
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
        azimuth_deg: None,
        strength: strength(table, &["snr_db", "isolation_db"], budget)?,
        phase_deg: number(table, "phase_deg", ANGLE_DEG)?,
        ..Scatterer::new(0.0, 0.0, 0.0)
    })
}

fn scatterer(table: &Table, budget: Option<Budget>) -> Result<Scatterer> {
    table.check_keys(&[
        "name",
        "range_m",
        "range_cells",
        "velocity_mps",
        "velocity_cells",
        "azimuth_deg",
        "x_m",
        "y_m",
        "vx_mps",
        "vy_mps",
        "snr_db",
        "rcs_m2",
        "rcs_dbsm",
        "phase_deg",
        "swing_m",
        "swing_hz",
        "swing_phase_deg",
        "kind",
        "waypoints",
        "turn_s",
        "swerling",
        "fluctuation_s",
    ])?;
    let kind = table.read("kind", |kind| kind.choice(&Body::NAMES))?;
    let body = Body::ALL[Body::NAMES.iter().position(|name| Some(*name) == kind).unwrap_or(0)];
    let (swing_m, swing_hz) = body.usual_swing();
    if swing_m == 0.0 {
        only_with(table, &["swing_m"], "swing_hz")?;
        only_with(table, &["swing_hz", "swing_phase_deg"], "swing_m")?;
    }
    only_with(table, &["turn_s"], "waypoints")?;
    let turn_s = number(table, "turn_s", 1e-3..=1e3)?.unwrap_or(0.5);
    let route = table.read("waypoints", |own| Route::read(own, turn_s))?;
    let name =
        table.read("name", Setting::text)?.map(|name| format!(": `{}`", text::printable(name)));
    let (range, velocity, azimuth_deg, crossing_mps) = motion(table, route.as_ref())?;
    let travels = route.is_some() || crossing_mps != 0.0 || velocity.metric(1.0) != 0.0;
    let swerling = table.read("swerling", |own| match own.integer(0..=3)? {
        2 => Err(own.error("is 2; use 1 with a `fluctuation_s` shorter than a frame")),
        case => Ok(case),
    })?;
    let swerling = swerling.unwrap_or(match body {
        Body::Person if travels => 3,
        Body::Vehicle if travels => 1,
        _ => 0,
    });
    if swerling == 0 {
        only_with(table, &["fluctuation_s"], "swerling")?;
    }
    Ok(Scatterer {
        origin: Some(format!("{}{}", table.place(), name.unwrap_or_default())),
        range,
        velocity,
        azimuth_deg: Some(azimuth_deg),
        crossing_mps,
        strength: strength(table, &["snr_db", "rcs_m2", "rcs_dbsm"], budget)?,
        phase_deg: number(table, "phase_deg", ANGLE_DEG)?,
        swing: Swing {
            amplitude: number(table, "swing_m", 0.0..=1e3)?.unwrap_or(swing_m),
            frequency_hz: number(table, "swing_hz", 1e-6..=1e6)?.unwrap_or(swing_hz),
            phase_deg: number(table, "swing_phase_deg", ANGLE_DEG)?.unwrap_or(0.0),
        },
        route,
        body,
        fluctuation: (swerling, number(table, "fluctuation_s", 1e-5..=1e6)?.unwrap_or(0.5)),
    })
}

/// A scatterer's range, range rate, azimuth and velocity across the line of sight, at time zero.
fn motion(table: &Table, route: Option<&Route>) -> Result<(Amount, Amount, f64, f64)> {
    let polar = ["range_m", "range_cells", "velocity_mps", "velocity_cells", "azimuth_deg"];
    if let Some([x, y]) = route.map(|own| own.place_m(0.0)) {
        return match polar
            .iter()
            .chain(&["x_m", "y_m", "vx_mps", "vy_mps"])
            .find_map(|key| table.get(key))
        {
            Some(setting) => Err(setting.error("does not go with `waypoints`; keep one")),
            None => {
                Ok((Amount::Metric(x.hypot(y)), Amount::Metric(0.0), x.atan2(y).to_degrees(), 0.0))
            }
        };
    }
    only_with(table, &["x_m", "vx_mps", "vy_mps"], "y_m")?;
    let Some(y) = number(table, "y_m", -1e9..=1e9)? else {
        let no_range = || {
            table
                .place()
                .error("its range is missing; add `range_m` or `range_cells`, or `x_m` and `y_m`")
        };
        let velocity = amount(table, ["velocity_mps", "velocity_cells"], MAX_SPEED_MPS)?;
        let azimuth_deg = number(table, "azimuth_deg", -180.0..=180.0)?.unwrap_or(0.0);
        return Ok((
            range(table)?.ok_or_else(no_range)?,
            velocity.unwrap_or(Amount::Metric(0.0)),
            azimuth_deg,
            0.0,
        ));
    };
    if let Some(setting) = polar.iter().find_map(|key| table.get(key)) {
        return Err(
            setting.error("does not go with `y_m`; use `x_m`, `y_m`, `vx_mps` and `vy_mps` alone")
        );
    }
    let x = number(table, "x_m", -1e9..=1e9)?.unwrap_or(0.0);
    let speed =
        |key| number(table, key, -MAX_SPEED_MPS..=MAX_SPEED_MPS).map(|own| own.unwrap_or(0.0));
    let (vx, vy, azimuth) = (speed("vx_mps")?, speed("vy_mps")?, x.atan2(y));
    let (sin, cos) = azimuth.sin_cos();
    Ok((
        Amount::Metric(x.hypot(y)),
        Amount::Metric(vx * sin + vy * cos),
        azimuth.to_degrees(),
        vx * cos - vy * sin,
    ))
}

fn clutter(table: &Table) -> Result<Clutter> {
    table.check_keys(&[
        "snr_db",
        "paths",
        "range_m",
        "range_cells",
        "depth_m",
        "depth_cells",
        "decay_db",
    ])?;
    let depth = one_of(table, &["depth_m", "depth_cells"])?.map(|(unit, setting)| {
        setting.number_in(0.0..=1e9).map([Amount::Metric, Amount::Cells][unit])
    });
    let paths = table.read("paths", |paths| paths.integer(1..=limits::SCATTERERS as i64))?;
    Ok(Clutter {
        origin: format!("{}: the clutter", table.place()),
        snr_db: table.require("snr_db")?.number_in(SNR_DB)?,
        paths: paths.unwrap_or(60) as usize,
        range: range(table)?.unwrap_or(Amount::Cells(0.3)),
        depth: depth.transpose()?.unwrap_or(Amount::Cells(10.0)),
        decay_db: number(table, "decay_db", 0.0..=200.0)?.unwrap_or(30.0),
    })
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

//! The `[radio]` table of a scene file: a preset, and keys that override it.

use std::ops::RangeInclusive;

use super::faults::{Faults, Filter, FullScale, butterworth};
use super::keys::{SNR_DB, number, one_of, only_with};
use crate::settings::{Setting, Table, Value};
use crate::{Complex32, Result, limits, text};

const MAX_FILTER_TAPS: usize = 1024;
/// The level of an image or of distortion, against the signal.
const SPURIOUS_DB: RangeInclusive<f64> = -150.0..=-10.0;

const KEYS: &[&str] = &[
    "preset",
    "tx_image_db",
    "tx_phase_noise_deg",
    "distortion_db",
    "fifth_order_db",
    "distortion_taps",
    "filter_bandwidth",
    "filter_order",
    "filter_taps",
    "latency_samples",
    "phase_noise_deg",
    "phase_noise_bandwidth_hz",
    "rx_phase_noise_deg",
    "phase_noise_corner_hz",
    "rx_image_db",
    "iq_gain_db",
    "iq_phase_deg",
    "dc_offset_db",
    "full_scale_db",
    "headroom_db",
    "bits",
];

pub(super) fn faults(table: &Table) -> Result<Faults> {
    table.check_keys(KEYS)?;
    let preset = table.read("preset", |name| name.choice(&["ideal", "linear", "typical"]))?;
    let mut faults = match preset {
        Some("typical") => Faults::typical(),
        Some("linear") => Faults::linear(),
        _ => Faults::default(),
    };
    read_transmitter(table, &mut faults)?;
    read_phase_noise(table, &mut faults)?;
    read_receiver(table, &mut faults)?;
    Ok(faults)
}

/// Whether a key turns one of the preset's faults off.
fn is_off(setting: &Setting) -> bool {
    match setting.value() {
        Value::Boolean(on) => !on,
        Value::Text(word) => text::same_name(word, "off"),
        _ => false,
    }
}

/// Overrides `value` if `key` is set.
fn optional<T>(
    table: &Table,
    key: &str,
    value: &mut Option<T>,
    read: impl FnOnce(&Setting) -> Result<T>,
) -> Result<()> {
    if let Some(setting) = table.get(key) {
        *value = if is_off(setting) { None } else { Some(read(setting)?) };
    }
    Ok(())
}

/// Refuses `key` unless the fault that it modifies `is_on`, by a key or by the preset.
fn needs(table: &Table, key: &str, is_on: bool, needed: &str) -> Result<()> {
    match table.get(key) {
        Some(setting) if !is_on && !is_off(setting) => {
            Err(setting.error(format!("has no effect without {needed}; add that, or remove it")))
        }
        _ => Ok(()),
    }
}

fn spurious(setting: &Setting) -> Result<f64> {
    setting.number_in(SPURIOUS_DB)
}

fn read_transmitter(table: &Table, faults: &mut Faults) -> Result<()> {
    optional(table, "tx_image_db", &mut faults.tx_image_db, spurious)?;
    optional(table, "distortion_db", &mut faults.distortion_db, spurious)?;
    optional(table, "fifth_order_db", &mut faults.fifth_order_db, spurious)?;
    let distorts = faults.distortion_db.or(faults.fifth_order_db).is_some();
    needs(table, "distortion_taps", distorts, "`distortion_db`")?;
    faults.distortion_taps = table.read("distortion_taps", filter_taps)?.unwrap_or_default();
    only_with(table, &["filter_order"], "filter_bandwidth")?;
    match one_of(table, &["filter_bandwidth", "filter_taps"])? {
        None => {}
        Some((_, setting)) if is_off(setting) => faults.filter = Filter::default(),
        Some((0, bandwidth)) => {
            let order = table.read("filter_order", |order| order.integer(1..=10))?;
            faults.filter = butterworth(bandwidth.number_in(0.05..=0.98)?, order.unwrap_or(4));
        }
        Some((_, taps)) => faults.filter = Filter { taps: filter_taps(taps)?, precursor: 0 },
    }
    faults.latency_samples =
        number(table, "latency_samples", 0.0..=limits::ECHO_DELAY_SAMPLES)?.unwrap_or(0.0);
    Ok(())
}

fn read_phase_noise(table: &Table, faults: &mut Faults) -> Result<()> {
    only_with(table, &["phase_noise_bandwidth_hz"], "phase_noise_deg")?;
    if let Some(degrees) = number(table, "phase_noise_deg", 0.0..=180.0)? {
        faults.phase_noise_deg = degrees;
        faults.phase_noise_bandwidth_hz =
            number(table, "phase_noise_bandwidth_hz", 1e-3..=1e9)?.unwrap_or(10e3);
    }
    for (key, degrees) in [
        ("tx_phase_noise_deg", &mut faults.tx_phase_noise_deg),
        ("rx_phase_noise_deg", &mut faults.rx_phase_noise_deg),
    ] {
        let mut given = Some(*degrees);
        optional(table, key, &mut given, |setting| setting.number_in(0.0..=20.0))?;
        *degrees = given.unwrap_or(0.0);
    }
    let is_on = faults.tx_phase_noise_deg + faults.rx_phase_noise_deg > 0.0;
    needs(table, "phase_noise_corner_hz", is_on, "`tx_phase_noise_deg` or `rx_phase_noise_deg`")?;
    faults.phase_noise_corner_hz = number(table, "phase_noise_corner_hz", 1.0..=1e9)?;
    Ok(())
}

fn read_receiver(table: &Table, faults: &mut Faults) -> Result<()> {
    for (key, limit, value) in [
        ("iq_gain_db", 20.0, &mut faults.iq_gain_db),
        ("iq_phase_deg", 45.0, &mut faults.iq_phase_deg),
    ] {
        one_of(table, &["rx_image_db", key])?;
        if let Some(given) = number(table, key, -limit..=limit)? {
            (*value, faults.rx_image_db) = (given, None);
        }
    }
    optional(table, "rx_image_db", &mut faults.rx_image_db, spurious)?;
    optional(table, "dc_offset_db", &mut faults.dc_offset_db, |level| level.number_in(SNR_DB))?;
    one_of(table, &["full_scale_db", "headroom_db"])?;
    optional(table, "full_scale_db", &mut faults.full_scale, |level| {
        level.number_in(-20.0..=200.0).map(FullScale::Level)
    })?;
    optional(table, "headroom_db", &mut faults.full_scale, |level| {
        level.number_in(-20.0..=100.0).map(FullScale::Headroom)
    })?;
    needs(table, "bits", faults.full_scale.is_some(), "`full_scale_db` or `headroom_db`")?;
    optional(table, "bits", &mut faults.bits, |bits| Ok(bits.integer(2..=24)? as i32))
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

//! Reads the keys of a scene file's tables.

use std::ops::RangeInclusive;

use crate::Result;
use crate::settings::{Setting, Table};

/// The strongest echo. Much more would overflow a map of f32.
pub(super) const MAX_SNR_DB: f64 = 150.0;
pub(super) const SNR_DB: RangeInclusive<f64> = -200.0..=MAX_SNR_DB;

pub(super) fn number(table: &Table, key: &str, range: RangeInclusive<f64>) -> Result<Option<f64>> {
    table.read(key, |setting| setting.number_in(range))
}

/// The one of `keys` that is set, with its place among them.
pub(super) fn one_of<'a>(table: &'a Table, keys: &[&str]) -> Result<Option<(usize, &'a Setting)>> {
    let mut set = keys.iter().enumerate().filter_map(|(i, key)| Some((i, table.get(key)?)));
    match (set.next(), set.next()) {
        (Some((_, first)), Some((_, second))) => {
            Err(second.error(format!("says the same as `{}`; keep one", first.key())))
        }
        (first, _) => Ok(first),
    }
}

/// Refuses any of `keys` that is set without the key that gives it meaning.
pub(super) fn only_with(table: &Table, keys: &[&str], needed: &str) -> Result<()> {
    match keys.iter().find_map(|key| table.get(key)) {
        Some(setting) if table.get(needed).is_none() => {
            Err(setting.error(format!("has no effect without `{needed}`; add that, or remove it")))
        }
        _ => Ok(()),
    }
}

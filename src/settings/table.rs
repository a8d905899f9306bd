//! A table of settings.

use std::collections::HashMap;

use super::{Place, Setting};
use crate::{Result, text};

/// Keys and their values, in the order written.
#[derive(Debug, Clone, Default)]
pub(crate) struct Table {
    entries: Vec<Setting>,
    place: Place,
}

impl Table {
    /// Fails if two keys differ only in letter case.
    pub(crate) fn new(entries: Vec<Setting>, place: Place) -> Result<Self> {
        let mut seen = HashMap::new();
        for entry in &entries {
            let folded = entry.key().trim().to_ascii_lowercase().replace('-', "_");
            if let Some(first) = seen.insert(folded, entry.place()) {
                return Err(entry.error(format!("is also set at {first}; keep one")));
            }
        }
        Ok(Self { entries, place })
    }

    /// A table with no entries yet.
    pub(crate) fn empty(place: Place) -> Self {
        Self { entries: Vec::new(), place }
    }

    pub(crate) fn place(&self) -> &Place {
        &self.place
    }

    pub(crate) fn entries(&self) -> &[Setting] {
        &self.entries
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Setting> {
        self.entries.iter().find(|entry| text::same_name(entry.key(), key))
    }

    pub(crate) fn require(&self, key: &str) -> Result<&Setting> {
        self.get(key).ok_or_else(|| self.place.error(format!("`{key}` is missing; add it")))
    }

    /// Reads an optional key: `table.read("cp", |cp| cp.integer(0..=64))?`.
    pub(crate) fn read<'a, T>(
        &'a self,
        key: &str,
        read: impl FnOnce(&'a Setting) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Adds a setting, or replaces the one with its key.
    pub(crate) fn set(&mut self, setting: Setting) {
        match self.entries.iter_mut().find(|entry| text::same_name(entry.key(), setting.key())) {
            Some(entry) => *entry = setting,
            None => self.entries.push(setting),
        }
    }

    pub(crate) fn remove(&mut self, key: &str) -> Option<Setting> {
        let at = self.entries.iter().position(|entry| text::same_name(entry.key(), key))?;
        Some(self.entries.remove(at))
    }

    /// Refuses any other key, and suggests the nearest of these. Call it before reading.
    pub(crate) fn check_keys(&self, known: &[&str]) -> Result<()> {
        let unknown = |entry: &&Setting| !known.iter().any(|key| text::same_name(key, entry.key()));
        match self.entries.iter().find(unknown) {
            None => Ok(()),
            Some(entry) => Err(entry.place().error(format!(
                "unknown key `{}`; {}",
                entry.key(),
                text::suggest(entry.key(), known.iter().copied())
            ))),
        }
    }

    /// Refuses a `version` above `newest`. A file with none has version 1.
    pub(crate) fn check_version(&self, newest: i64) -> Result<()> {
        match self.get("version") {
            Some(version) if version.integer(1..=i64::MAX)? > newest => Err(version.error(
                format!("is {version}, and this fullframe reads up to {newest}; update fullframe"),
            )),
            _ => Ok(()),
        }
    }
}

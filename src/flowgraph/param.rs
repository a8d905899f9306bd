//! A block's parameter, declared once for the TOML reader, `fullframe blocks` and the docs.

use crate::Result;
use crate::settings::{Place, Setting, short};

/// One parameter of a [`BlockType`](super::BlockType).
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Param {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    pub(crate) kind: Kind,
    pub(crate) default: Option<&'static str>,
    /// A word that may stand in for a value.
    pub(crate) word: Option<&'static str>,
    pub(crate) live: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Number(f64, f64),
    Integer(i64, i64),
    /// One whole number or several, which the reader of the parameter checks.
    Integers,
    Boolean,
    Choice(&'static [&'static str]),
    Text,
    Path,
    List,
}

impl Param {
    const fn new(name: &'static str, kind: Kind, help: &'static str) -> Self {
        Self { name, help, kind, default: None, word: None, live: false }
    }

    /// A number from `low` to `high`.
    pub const fn number(name: &'static str, low: f64, high: f64, help: &'static str) -> Self {
        Self::new(name, Kind::Number(low, high), help)
    }

    /// A whole number from `low` to `high`.
    pub const fn integer(name: &'static str, low: i64, high: i64, help: &'static str) -> Self {
        Self::new(name, Kind::Integer(low, high), help)
    }

    /// One whole number or several.
    pub(crate) const fn integers(name: &'static str, help: &'static str) -> Self {
        Self::new(name, Kind::Integers, help)
    }

    /// True or false.
    pub const fn boolean(name: &'static str, help: &'static str) -> Self {
        Self::new(name, Kind::Boolean, help)
    }

    /// One of some names.
    pub const fn choice(
        name: &'static str,
        choices: &'static [&'static str],
        help: &'static str,
    ) -> Self {
        Self::new(name, Kind::Choice(choices), help)
    }

    /// Any text.
    pub const fn text(name: &'static str, help: &'static str) -> Self {
        Self::new(name, Kind::Text, help)
    }

    /// A path, relative to the flowgraph's file.
    pub const fn path(name: &'static str, help: &'static str) -> Self {
        Self::new(name, Kind::Path, help)
    }

    /// A list, whose members the block checks.
    pub(crate) const fn list(name: &'static str, help: &'static str) -> Self {
        Self::new(name, Kind::List, help)
    }

    /// Its value when it is left out, spelled as for `--set`.
    pub const fn default(self, value: &'static str) -> Self {
        Self { default: Some(value), ..self }
    }

    /// Makes it optional. It is unset if it is left out, or is given as this word, such as `auto`.
    pub const fn or(self, word: &'static str) -> Self {
        Self { word: Some(word), ..self }
    }

    /// Lets the live page change it. The block is then rebuilt, so it must hold no state.
    pub(crate) const fn live(self) -> Self {
        Self { live: true, ..self }
    }

    pub(crate) fn default_setting(&self) -> Option<Setting> {
        self.default.map(|value| Setting::typed(self.name, value, Place::named("the default")))
    }

    pub(crate) fn is_unset(&self, setting: &Setting) -> bool {
        self.word.is_some_and(|word| setting.choice(&[word]).is_ok())
    }

    pub(crate) fn check(&self, setting: &Setting) -> Result<()> {
        if self.is_unset(setting) {
            return Ok(());
        }
        let checked = match self.kind {
            Kind::Number(low, high) => setting.number_in(low..=high).map(drop),
            Kind::Integer(low, high) => setting.integer(low..=high).map(drop),
            Kind::Integers => Ok(()),
            Kind::Boolean => setting.boolean().map(drop),
            Kind::Choice(choices) => setting.choice(choices).map(drop),
            Kind::Text => setting.text().map(drop),
            Kind::Path => setting.path().map(drop),
            Kind::List => setting.list().map(drop),
        };
        checked.map_err(|error| match self.word {
            Some(word) => crate::Error::invalid(format!("{error}, or `{word}`")),
            None => error,
        })
    }

    /// What it accepts, in a few words.
    pub(crate) fn accepts(&self) -> String {
        let values = match self.kind {
            Kind::Number(low, high) => format!("{} to {}", short(low), short(high)),
            Kind::Integer(low, i64::MAX) => format!("integer, from {low}"),
            Kind::Integer(low, high) => format!("integer, {low} to {high}"),
            Kind::Integers => "integer, or a list".into(),
            Kind::Boolean => "true, false".into(),
            Kind::Choice(choices) => choices.join(", "),
            Kind::Text => "text".into(),
            Kind::Path => "path".into(),
            Kind::List => "list".into(),
        };
        self.word.map_or(values.clone(), |word| format!("{values}, or {word}"))
    }
}

/// Returns `table` if it holds only these parameters and each has a valid value.
pub(super) fn checked(
    table: &crate::settings::Table,
    params: &[Param],
) -> Result<crate::settings::Table> {
    table.check_keys(&params.iter().map(|param| param.name).collect::<Vec<_>>())?;
    for param in params {
        table.read(param.name, |setting| param.check(setting))?;
    }
    Ok(table.clone())
}

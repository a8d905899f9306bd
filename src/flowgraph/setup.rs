//! What a block is built from.

use std::path::PathBuf;

use super::param::Kind;
use super::{Context, Flowgraph, Param, Waveform};
use crate::settings::{Setting, Table};
use crate::waveform::{FrameFormat, Numerology};
use crate::{Error, Result, limits};

/// A block's parameters, already checked against their declarations, and its surroundings.
///
/// A getter gives the default of a parameter that is left out, and fails if there is none.
pub struct Setup<'a> {
    pub(super) id: &'a str,
    pub(super) declared: &'a [Param],
    pub(super) params: &'a Table,
    pub(super) flowgraph: &'a Flowgraph,
    pub(super) waveform: &'a Waveform,
    pub(super) context: &'a Context,
    pub(super) numerology: Numerology,
    pub(super) channels: usize,
    pub(super) parts: &'a [&'static str],
}

impl Setup<'_> {
    /// The block's name in the flowgraph.
    pub fn id(&self) -> &str {
        self.id
    }

    /// The dimensions of the frames that the block will get. Take units from each frame instead, since a
    /// radio may round the rate and the carrier.
    pub fn numerology(&self) -> Numerology {
        self.numerology
    }

    /// The receive channels of the frames that the block will get.
    pub fn channels(&self) -> usize {
        self.channels
    }

    /// Declares the receive channels of the block's output, for a source that fills
    /// [`Frame::more_channels`](super::Frame::more_channels).
    pub fn set_channels(&mut self, channels: usize) -> Result<()> {
        if !(1..=limits::CHANNELS).contains(&channels) {
            let limit = limits::CHANNELS;
            return Err(Error::invalid(format!(
                "there are {channels} receive channels; use 1 to {limit}"
            )));
        }
        self.channels = channels;
        Ok(())
    }

    /// The constellation and the pilots.
    pub fn format(&self) -> &FrameFormat {
        &self.waveform.format
    }

    /// What all blocks of the run share. Clone it to keep it.
    pub fn context(&self) -> &Context {
        self.context
    }

    /// Whether the block's input has this part. Use it for parts that are optional.
    pub fn input_has(&self, part: &str) -> bool {
        self.parts.contains(&part)
    }

    /// Whether the parameter has a value or a default.
    pub fn has(&self, name: &str) -> bool {
        self.setting(name).is_ok()
    }

    /// Reads a parameter that may have no value: `setup.optional("delay", Setup::number)?`.
    pub fn optional<T>(
        &self,
        name: &str,
        read: impl Fn(&Self, &str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.has(name).then(|| read(self, name)).transpose()
    }

    /// A number.
    pub fn number(&self, name: &str) -> Result<f64> {
        self.setting(name)?.number()
    }

    /// A whole number.
    pub fn integer<T: TryFrom<i64>>(&self, name: &str) -> Result<T> {
        let setting = self.setting(name)?;
        T::try_from(setting.integer(i64::MIN..=i64::MAX)?)
            .map_err(|_| setting.error("is out of range"))
    }

    /// True or false.
    pub fn boolean(&self, name: &str) -> Result<bool> {
        self.setting(name)?.boolean()
    }

    /// Text, or a choice as it was declared.
    pub fn text(&self, name: &str) -> Result<String> {
        let setting = self.setting(name)?;
        match self.declared.iter().find(|param| param.name == name).map(|param| param.kind) {
            Some(Kind::Choice(choices)) => setting.choice(choices).map(str::to_owned),
            _ => setting.text().map(str::to_owned),
        }
    }

    /// A path.
    pub fn path(&self, name: &str) -> Result<PathBuf> {
        self.setting(name)?.path()
    }

    /// An error that points at a parameter: "file:line: `name` {complaint}".
    pub fn error(&self, name: &str, complaint: impl std::fmt::Display) -> Error {
        match self.params.get(name) {
            Some(setting) => setting.error(complaint),
            None => Error::invalid(format!("`{name}` {complaint}")),
        }
    }

    /// The value with its place, for lists.
    pub(crate) fn setting(&self, name: &str) -> Result<Setting> {
        let missing = || {
            Error::invalid(format!(
                "`{name}` is missing; add it, or use --set {}.{name}=…",
                self.id
            ))
        };
        let param = self
            .declared
            .iter()
            .find(|param| param.name == name)
            .ok_or_else(|| Error::failed(format!("`{name}` is not declared")))?;
        let given = self.params.get(name).cloned().or_else(|| param.default_setting());
        given.filter(|setting| !param.is_unset(setting)).ok_or_else(missing)
    }

    /// Declares that the block's output frames have other dimensions than its input.
    pub(crate) fn set_numerology(&mut self, numerology: Numerology) {
        self.numerology = numerology;
    }

    /// The whole flowgraph.
    pub(crate) fn flowgraph(&self) -> &Flowgraph {
        self.flowgraph
    }
}

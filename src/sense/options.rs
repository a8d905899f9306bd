//! The flags of `fullframe replay`, given by a program.

use std::fmt::Display;
use std::sync::Arc;

use super::NAMES;
use super::steps::Edit;
use crate::error::require;
use crate::flowgraph::Frame;
use crate::sensing::{Region, Restorer, Window};
use crate::waveform::Numerology;
use crate::{Error, Result, text};

/// Flags that describe an input file or what the command prints, and so would have no effect.
const COMMAND_ONLY: [&str; 10] = [
    "tx",
    "format",
    "tx-format",
    "timeout",
    "tx-channel",
    "variable",
    "tx-variable",
    "json",
    "table",
    "summary",
];

/// The settings of [`sense`](crate::sense). The usual ones have a typed method, and [`flag`](Self::flag)
/// reaches every flag of `fullframe replay`. They are checked when the run starts.
#[derive(Debug, Clone, Default)]
pub struct SenseOptions {
    /// Each flag's name, and its value if it takes one.
    flags: Vec<(String, Option<String>)>,
    pub(super) maps: bool,
    pub(super) kept: Vec<String>,
    pub(super) edits: Vec<(String, Edit)>,
}

impl SenseOptions {
    /// The default chain, on frames of this numerology. To use a standard's instead, start from
    /// [`default`](Self::default) and give the flags `preset` and `center_freq`.
    pub fn new(numerology: &Numerology) -> Self {
        let mut prefixes: Vec<String> =
            (0..numerology.symbols()).map(|symbol| numerology.prefix(symbol).to_string()).collect();
        let repeats =
            |period: &usize| prefixes.chunks(*period).all(|run| run == &prefixes[..*period]);
        prefixes.truncate((1..prefixes.len()).find(repeats).unwrap_or(prefixes.len()));
        Self::default()
            .flag("subcarriers", numerology.subcarriers())
            .flag("symbols", numerology.symbols())
            .flag("cp", prefixes.join(","))
            .flag("sample_rate", numerology.sample_rate_hz())
            .flag("center_freq", numerology.center_freq_hz())
    }

    /// Sets the probability of a false alarm in each cell.
    #[must_use]
    pub fn pfa(self, probability: f64) -> Self {
        self.flag("pfa", probability)
    }

    /// Integrates so many `frames` coherently, and reports once for each dwell.
    #[must_use]
    pub fn integrate(self, frames: usize) -> Self {
        self.flag("integrate", frames)
    }

    /// Leaves out what is at rest.
    #[must_use]
    pub fn movers(self) -> Self {
        self.switch("movers")
    }

    /// Searches this far, by correlating samples.
    #[must_use]
    pub fn max_range_m(self, metres: f64) -> Self {
        self.flag("max_range", metres)
    }

    /// Sets the delay of range zero in samples, which is otherwise searched for.
    #[must_use]
    pub fn delay(self, samples: f64) -> Self {
        self.flag("delay", samples)
    }

    /// Declares a region of interest.
    #[must_use]
    pub fn region(self, Region { q, k, half_q, half_k }: Region) -> Self {
        self.flag("roi", format!("{q},{k},{half_q},{half_k}"))
    }

    /// Tapers both axes of the map.
    #[must_use]
    pub fn window(self, window: Window) -> Self {
        self.flag("window", Window::NAMES[window as usize])
    }

    /// Says that the received samples interleave so many channels, as a raw file does. They are a line
    /// array in that order.
    #[must_use]
    pub fn with_channels(self, count: usize) -> Self {
        self.flag("channels", count)
    }

    /// Repeats TX for as long as RX lasts.
    #[must_use]
    pub fn loop_tx(self) -> Self {
        self.switch("loop_tx")
    }

    /// Adds any other flag that takes a value, such as `flag("filter", "mf")` or `flag("set", "cfar.guard_q=3")`.
    /// The name has no leading dashes, and `_` may stand for `-`.
    #[must_use]
    pub fn flag(mut self, name: &str, value: impl Display) -> Self {
        self.flags.push((name.replace('_', "-"), Some(value.to_string())));
        self
    }

    /// Adds a flag that takes no value, such as `switch("plain")`.
    #[must_use]
    pub fn switch(mut self, name: &str) -> Self {
        self.flags.push((name.replace('_', "-"), None));
        self
    }

    /// Keeps each frame's map in [`FrameReport::map`](crate::flowgraph::FrameReport::map).
    #[must_use]
    pub fn with_maps(self) -> Self {
        Self { maps: true, ..self }
    }

    /// Keeps each frame's [`array`](Frame::array) of this name in [`FrameReport::arrays`](crate::flowgraph::FrameReport::arrays).
    #[must_use]
    pub fn keep(mut self, name: &str) -> Self {
        self.kept.push(name.to_owned());
        self
    }

    /// Puts a function in the place of a `block` behind `sync`. It must give the parts that the block gives.
    #[must_use]
    pub fn replace(
        mut self,
        block: &str,
        step: impl Fn(&mut Frame, &mut Restorer) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.edits.push((block.to_owned(), Edit::Replace(Arc::new(step))));
        self
    }

    /// Adds a function behind a `block`.
    #[must_use]
    pub fn add_after(
        mut self,
        block: &str,
        step: impl Fn(&mut Frame, &mut Restorer) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.edits.push((block.to_owned(), Edit::AddAfter(Arc::new(step))));
        self
    }

    /// Takes a `block` out.
    #[must_use]
    pub fn remove(mut self, block: &str) -> Self {
        self.edits.push((block.to_owned(), Edit::Remove));
        self
    }

    fn value(&self, name: &str) -> Option<&str> {
        self.flags.iter().rev().find(|(given, _)| given == name)?.1.as_deref()
    }

    /// How many channels the received samples interleave.
    pub(crate) fn channels(&self) -> Result<usize> {
        let given = self.value("channels").unwrap_or("1");
        given.parse().ok().filter(|count| *count > 0).ok_or_else(|| {
            Error::invalid(format!("--channels is `{}`; give a count", text::printable(given)))
        })
    }

    pub(super) fn arguments(&self) -> Result<Vec<String>> {
        let mut arguments = vec![NAMES[0].to_owned(), format!("--tx={}", NAMES[1])];
        for (name, value) in &self.flags {
            require!(
                !COMMAND_ONLY.contains(&name.as_str()),
                "--{name} applies only to the command, not to samples in memory; leave it out"
            );
            let value = value.as_ref().map(|value| format!("={value}"));
            arguments.push(format!("--{name}{}", value.unwrap_or_default()));
        }
        if let (channels @ 2.., None) = (self.channels()?, self.value("rx-channel")) {
            let all: Vec<String> = (0..channels).map(|channel| channel.to_string()).collect();
            arguments.push(format!("--rx-channel={}", all.join(",")));
        }
        Ok(arguments)
    }
}

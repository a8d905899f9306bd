//! The offline designer: constellation, bit labels, pilot placement and power split.

mod file;
mod goals;

pub use goals::{CellBox, Goals, Method, Moment, RateMetric};

use crate::waveform::FrameFormat;

/// A frame format, with the goals that it was designed for if it has any.
///
/// It fixes the subcarriers, the symbols and which subcarriers are used. The cyclic prefix, the
/// sample rate and the carrier are free.
#[derive(Debug, Clone, PartialEq)]
pub struct Design {
    format: FrameFormat,
    goals: Option<Goals>,
    command: Option<String>,
}

impl Design {
    /// A design that only describes a format.
    pub fn from_format(format: FrameFormat) -> Self {
        Self { format, goals: None, command: None }
    }

    /// What the frame mapper needs.
    pub fn format(&self) -> &FrameFormat {
        &self.format
    }

    /// What the design was asked to achieve.
    pub fn goals(&self) -> Option<&Goals> {
        self.goals.as_ref()
    }
}

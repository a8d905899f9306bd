//! The offline designer: constellation, bit labels, pilot placement and power split.
//!
//! The method is that of Yang, Meng, Liu, Masouros and Han, "Full-Frame OFDM-ISAC: Joint
//! Constellation, Pilot, and Receive-Filter Design", with a continuous optimum and bit labels added.
//!
//! ```
//! use fullframe::design::{Design, Figures, Goals};
//!
//! let mut goals = Goals::default();
//! goals.qos = 0.97;
//! let design = Design::new(32, &[true; 256], &goals)?;
//! let figures = Figures::new(design.format(), &goals)?;
//! assert!(figures.symbolwise_rate_kept > 0.9699 && figures.floor_reduction_db > Some(5.0));
//! # Ok::<(), fullframe::Error>(())
//! ```

mod ambiguity;
mod figures;
mod file;
mod goals;
mod information;
mod labels;
mod operating_point;
mod placement;
mod problem;
mod progress;
mod rate;
mod search;
mod shape;
mod shaping;
mod solver;
mod split;

pub(crate) use ambiguity::mask_ambiguity;
pub use figures::Figures;
pub(crate) use figures::uncovered_leakage;
pub use goals::{CellBox, Goals, Method, Moment, RateMetric};
pub use information::{bitwise_information, symbolwise_information};
pub(crate) use operating_point::{Level, OperatingPoint};
pub(crate) use placement::place_pilots;
use progress::{Progress, Watcher};
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;
pub(crate) use rate::RateModel;
pub(crate) use shaping::first_level;
pub use shaping::{shape_for_information, shaping_levels};

use crate::Result;
use crate::error::require;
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
    /// Designs a frame of `symbols` symbols on the `active` subcarriers: first the pilots, then the
    /// constellation and the power split. The same goals give the same design, on any number of threads.
    pub fn new(symbols: usize, active: &[bool], goals: &Goals) -> Result<Self> {
        Ok(Self::watched(symbols, active, goals, &|_, _, _| ())?.0)
    }

    /// As `new`, but reports progress to a watcher, and also returns the operating point.
    pub(crate) fn watched(
        symbols: usize,
        active: &[bool],
        goals: &Goals,
        watcher: Watcher,
    ) -> Result<(Self, OperatingPoint)> {
        watcher("pilots", 0, 1);
        let mask = place_pilots(symbols, active, goals)?;
        let used = active.iter().filter(|&&used| used).count();
        require!(
            goals.taps <= used,
            "{used} active subcarriers cannot measure {} channel taps; use at most {used} taps",
            goals.taps
        );
        let choice = operating_point::choose(&mask, goals, watcher)?;
        let design =
            Self { format: choice.format.clone(), goals: Some(goals.clone()), command: None };
        Ok((design, choice))
    }

    /// A design that only describes a format.
    pub(crate) fn from_format(format: FrameFormat) -> Self {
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

    /// The command that makes this design, if a command made it.
    pub fn command(&self) -> Option<&str> {
        self.command.as_deref()
    }

    pub(crate) fn with_command(self, command: String) -> Self {
        Self { command: Some(command), ..self }
    }
}

/// One of a seed's many random streams. Each task has its own, so threads cannot change a result.
fn random_stream(seed: u64, stream: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed.wrapping_mul(0xD134_2543_DE82_EF95) ^ stream)
}

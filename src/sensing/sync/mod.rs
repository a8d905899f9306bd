//! Finds the delay from what was sent to what was received, and keeps each frame paired with its echo.

mod aligner;
mod correlate;
mod history;
mod lock;
#[cfg(test)]
mod tests;

pub(crate) use aligner::{Aligned, Aligner, AlignerOptions, Held, LONGEST_SEARCH, Losses};
pub use correlate::find_delay;
pub(crate) use correlate::{Correlator, is_own_echo};

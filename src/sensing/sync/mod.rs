//! Finds the delay from what was sent to what was received, and keeps each frame paired with its
//! echo. If the receiver has a crystal of its own, its carrier and sample clock are corrected too.

mod acquire;
mod aligner;
mod bursts;
mod clock;
mod correlate;
mod first_path;
mod followers;
mod gaps;
mod history;
mod lock;
mod search;
#[cfg(test)]
mod tests;
mod tracking;

pub(crate) use acquire::MIN_TEMPLATE;
pub(crate) use aligner::{Aligned, Aligner, AlignerOptions, Held, Losses, MAX_SEARCH};
pub(crate) use clock::MIN_TRACKED_SAMPLES;
pub use correlate::find_delay;
pub(crate) use search::{Clocks, Repeats, Search, is_own_echo};

/// What to tell a user whose RX is the mirror image of TX.
pub(crate) const MIRRORED: &str = "RX correlates with TX only with its spectrum mirrored, so I and Q are swapped in one of them. Nothing in the samples tells which, and the wrong choice flips every velocity; add --swap-iq if it is RX, or --swap-tx-iq if it is TX";

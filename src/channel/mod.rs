//! Simulated echoes: a [`Scene`], and two seeded models that play it.
//!
//! [`ElementwiseChannel`] is the paper's model, on the grid. [`PhysicalChannel`] works on samples
//! and adds what a radio meets. docs/scenes.md describes both, and the scene file.

mod amplifier;
mod array;
mod body;
mod clutter;
mod crystal;
mod elementwise;
#[cfg(test)]
mod fault_tests;
mod faults;
mod file;
mod fir;
mod interferer;
mod keys;
mod measured;
pub(crate) mod noise;
mod overlap_save;
mod path;
mod phase_noise;
mod physical;
mod quantities;
mod radio_table;
mod receiver;
mod route;
mod scatterer;
mod scene;
#[cfg(test)]
mod tests;
mod transmitter;
mod truth;
mod user;

pub use elementwise::ElementwiseChannel;
pub use physical::PhysicalChannel;
pub use scatterer::Scatterer;
pub use scene::Scene;
pub(crate) use truth::SceneTruth;
pub use user::{UserChannel, UserChannelOptions};

//! Simulated echoes: a [`Scene`], and two seeded models that play it.
//!
//! [`ElementwiseChannel`] is the paper's model, on the grid. [`PhysicalChannel`] works on samples
//! and adds what a radio meets. docs/scenes.md describes both, and the scene file.

mod elementwise;
mod faults;
mod file;
mod fir;
mod measured;
pub(crate) mod noise;
mod path;
mod physical;
mod scene;
#[cfg(test)]
mod tests;
mod user;

pub use elementwise::ElementwiseChannel;
pub use physical::PhysicalChannel;
pub use scene::{Scatterer, Scene};
pub use user::{UserChannel, UserChannelOptions};

//! The default chain on what a radio records, judged against the scene that was simulated.

mod clutter;
mod motion;
mod rig;
mod sync;

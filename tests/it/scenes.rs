//! The default chain on what a radio records, judged against the scene that was simulated.

mod advice;
mod array;
mod clutter;
mod false_alarms;
mod interference;
mod mishaps;
mod motion;
mod people;
mod radios;
mod range;
mod references;
mod rig;
mod sync;
pub mod transmitters;
mod upsets;

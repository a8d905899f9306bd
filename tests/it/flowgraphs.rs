//! Flowgraphs: the shipped ones, mistakes in files, the engine, and the process around it.

mod engine;
mod migration;
mod mistakes;
mod order;
#[cfg(target_os = "linux")]
mod process;
mod shipped;

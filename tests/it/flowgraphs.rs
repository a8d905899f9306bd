//! Flowgraphs: the shipped ones, mistakes in files, the engine, and the process around it.

mod engine;
mod mistakes;
#[cfg(target_os = "linux")]
mod process;
mod shipped;

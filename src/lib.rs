//! Real-time OFDM sensing and communication.

#![allow(dead_code)]

mod blocks;
pub mod channel;
pub mod cli;
pub mod design;
mod dsp;
mod error;
pub mod flowgraph;
mod limits;
pub mod link;
mod plot;
mod radio;
pub mod recording;
pub mod sensing;
mod settings;
mod study;
mod text;
mod view;
pub mod waveform;

pub use dsp::Buffer;
pub use error::{Error, Result};
pub use num_complex::{Complex32, Complex64};

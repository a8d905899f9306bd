//! Real-time OFDM sensing and communication: one OFDM stream carries data and is also a radar.
//!
//! The method is that of "Full-Frame OFDM-ISAC: Joint Constellation, Pilot, and Receive-Filter
//! Design" by Yang, Meng, Liu, Masouros and Han.
//!
//! | Module | Holds |
//! |---|---|
//! | [`waveform`] | Numerology and units, constellations, pilots, the mapper and OFDM |
//! | [`design`] | The offline designer and its file |
//! | [`channel`] | Scenes and simulators |
//! | [`sensing`] | Filters, the map, clutter, CFAR, estimators, tracking and closed forms |
//! | [`link`] | Packets, coding and the user's receiver |
//! | [`recording`] | IQ files |
//! | [`flowgraph`], [`cli`] | The runtime and the command, for adding your own blocks |
//!
//! The kernels are planned once and then work on slices, with no runtime. A grid is stored symbol
//! by symbol, in ascending frequency, and FFTs are unitary. Velocity is range rate: positive is
//! receding. `examples/library.rs` goes from a payload to detections.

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

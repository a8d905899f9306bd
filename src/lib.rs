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
//! | [`sensing`] | Cancellers, filters, the map, CFAR, estimators, tracking and closed forms |
//! | [`link`] | Packets, coding and the user's receiver |
//! | [`recording`] | IQ files |
//! | [`flowgraph`], [`cli`] | The runtime and the command, for adding your own blocks |
//! | [`futuresdr_blocks`] | The transmitter and the sensing chain, for your own FutureSDR flowgraph |
//!
//! [`sense`] runs the whole default chain, from samples to detections, in one call. A [`Sensor`] does
//! so on a stream that the program feeds.
//!
//! The kernels are planned once and then work on slices, with no runtime. A grid is stored symbol
//! by symbol, in ascending frequency, and FFTs are unitary. Velocity is range rate: positive is
//! receding. `examples/library.rs` goes from a payload to detections.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `runtime` (default) | Flowgraphs, the blocks, the live page, plots and the command; also `link` |
//! | `link` | The communication link, whose LDPC library depends on clap |
//! | `soapy` | Live radios, which need SoapySDR; also `runtime` |
//!
//! With `default-features = false` only the kernels and the file formats are built.

// Some helpers of the kernels are called only by the blocks.
#![cfg_attr(not(feature = "runtime"), allow(dead_code, unused_imports))]

#[cfg(feature = "runtime")]
mod blocks;
pub mod channel;
#[cfg(feature = "runtime")]
pub mod cli;
pub mod design;
mod dsp;
mod error;
#[cfg(feature = "runtime")]
pub mod flowgraph;
#[cfg(feature = "runtime")]
pub mod futuresdr_blocks;
mod limits;
#[cfg(feature = "link")]
pub mod link;
#[cfg(feature = "runtime")]
mod options;
mod order;
mod parallel;
#[cfg(feature = "runtime")]
mod plot;
#[cfg(feature = "runtime")]
mod radio;
pub mod recording;
#[cfg(feature = "runtime")]
mod sense;
pub mod sensing;
mod settings;
#[cfg(feature = "runtime")]
mod study;
mod text;
#[cfg(feature = "runtime")]
mod view;
pub mod waveform;
mod zmq;

pub use dsp::Buffer;
pub use error::{Error, Result};
pub use num_complex::{Complex32, Complex64};
#[cfg(feature = "runtime")]
pub use sense::{SenseOptions, Sensor, sense, sense_each};

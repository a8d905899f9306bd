//! A line array of receive channels: detection with its full gain, azimuth and position.
//!
//! The detector runs on beams. At each position that it finds, the channels' amplitudes form a
//! snapshot, which is fitted by plane waves.

pub(crate) mod calibration;
mod detector;
mod geometry;
mod waves;

pub(crate) use detector::{ArrayDetector, snapshot, steer, with_azimuths};
pub use geometry::Geometry;

//! A line array of receive channels: detection with its full gain, azimuth and position.
//!
//! The detector runs on beams, and what the cancellers found in each channel joins its peaks. At
//! each of these places the channels' amplitudes form a snapshot, which is fitted by plane waves.

pub(crate) mod calibration;
mod detector;
mod geometry;
mod places;
mod response;
mod snapshots;
mod waves;

pub(crate) use detector::{ArrayDetector, Channel, steer};
pub use geometry::Geometry;
pub(crate) use response::Response;
pub(crate) use snapshots::Resolver;

//! From an echo to targets: filters, the map, detection, estimation and tracking.
//!
//! Every kernel is planned once for a [`Numerology`](crate::waveform::Numerology) and then works
//! on slices. Positions are in cells (q, k), and an echo at (q, k) multiplies the grid by
//! exp(−j2π(qn/N + km/M)). docs/signal-model.md gives the notation.

mod array;
mod canceller;
mod cfar;
mod context;
mod detection;
mod estimator;
mod far_echoes;
mod filter;
mod fit;
mod grid;
mod interference;
mod map;
pub(crate) mod score;
mod self_interference;
pub(crate) mod sync;
#[cfg(test)]
pub(crate) mod testing;
pub mod theory;
mod tracker;

pub use array::Geometry;
pub(crate) use array::{ArrayDetector, calibration, steer};
pub use canceller::{Canceller, CancellerOptions, GridHistory, Leftover, SubtractedPoints};
pub use cfar::{Cfar, CfarKind, CfarOptions};
pub(crate) use context::{ContextWindow, InContext};
pub use detection::{Detection, Position, Region};
pub use estimator::{Evidence, MatrixPencil, MaxLikelihood};
pub(crate) use far_echoes::PilotFinder;
pub use far_echoes::{Pilots, Probe, RowSlopes};
pub(crate) use filter::{DenseRoiMmf, LevelMeter, Repeats};
pub use filter::{Levels, LinearFilter, NotchSet, RoiMmf, RoiMmfOptions, Solution};
pub use fit::Point;
pub(crate) use fit::{add_points, is_at_rest};
pub use grid::{Aperture, Batches, Dwell, Integrator, clear_unused};
pub(crate) use grid::{Correlator, Keystone, Spectrogram, band_edges, static_channel};
#[cfg(feature = "soapy")]
pub(crate) use interference::listen;
pub use interference::{InterferenceWeights, Interferer};
pub use map::{Map, RangeDoppler, Restorer, Window};
pub use self_interference::{
    Cancellation, Cancelled, Limit, Loss, SelfInterference, SelfInterferenceOptions, StaticProfile,
};
pub use sync::find_delay;
pub(crate) use tracker::MOVING_CELLS;
pub use tracker::{Track, Tracker, TrackerOptions};

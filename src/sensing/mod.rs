//! From an echo to targets: filters, the map, detection, estimation and tracking.
//!
//! Every kernel is planned once for a [`Numerology`](crate::waveform::Numerology) and then works
//! on slices. Positions are in cells (q, k), and an echo at (q, k) multiplies the grid by
//! exp(−j2π(qn/N + km/M)). docs/signal-model.md gives the notation.

mod aperture;
mod array;
mod background;
pub(crate) mod band_edges;
mod cfar;
mod clutter;
mod context;
mod correlator;
mod dc_offset;
mod detection;
mod far_echoes;
mod filter;
mod fit;
mod integrator;
mod keystone;
mod map;
mod map_values;
mod max_likelihood;
mod pencil;
mod phase_noise;
mod reference;
pub(crate) mod score;
mod self_interference;
mod spectrogram;
pub(crate) mod sync;
#[cfg(test)]
pub(crate) mod testing;
pub mod theory;
mod tracker;
mod window;

pub use aperture::Aperture;
pub use array::Geometry;
pub(crate) use array::{ArrayDetector, Channel, Resolver, Response, calibration, steer};
pub use background::Background;
pub use cfar::{Cfar, CfarOptions};
pub(crate) use cfar::{Dependence, Floor};
pub use clutter::{Canceller, CancellerOptions, Clutter};
pub(crate) use clutter::{Hints, WarmStart};
pub(crate) use context::{ContextWindow, InContext};
pub(crate) use correlator::{Batches, Correlator, Padded, searched_ranges};
pub(crate) use dc_offset::{DcOffset, find_dc_offset};
pub use detection::{Detection, Position, Region};
pub(crate) use far_echoes::{PilotFinder, Pilots, Probe};
pub(crate) use filter::{Conditions, Kept, LevelMeter, Repeats, Seen};
pub use filter::{DenseRoiMmf, Levels, LinearFilter, NotchSet, RoiMmf, RoiMmfOptions, Solution};
pub use integrator::{Dwell, Integrator};
pub(crate) use keystone::Keystone;
pub use map::{Map, RangeDoppler};
pub use max_likelihood::MaxLikelihood;
pub use pencil::MatrixPencil;
pub use reference::clear_unused;
pub use self_interference::{
    Cancellation, Cancelled, Limit, SelfInterference, SelfInterferenceOptions, StaticEcho,
    StaticPaths,
};
pub use spectrogram::Spectrogram;
pub use sync::find_delay;
pub use tracker::{Track, Tracker, TrackerOptions};
pub use window::Window;

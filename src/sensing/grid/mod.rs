//! From samples to the grids of a frame or a dwell: what was sent, and its echo.

mod aperture;
pub(crate) mod band_edges;
mod correlator;
mod integrator;
mod keystone;
mod reference;
mod spectrogram;

pub use aperture::Aperture;
pub(crate) use aperture::{AxisResponse, span};
pub use correlator::Batches;
pub(crate) use correlator::{Correlator, searched_ranges};
pub use integrator::{Dwell, Integrator};
pub(crate) use integrator::{correlate_rows, static_channel, subtract_static_channel};
pub(crate) use keystone::Keystone;
pub use reference::clear_unused;
pub(crate) use spectrogram::Spectrogram;

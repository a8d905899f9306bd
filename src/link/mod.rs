//! The communication link: bytes to payload symbols, and the user's samples back to bytes.
//!
//! ```text
//! bytes → Transmitter → labels for the frame mapper
//! samples → Synchroniser → Equaliser → Demapper → Decoder → Reassembler → bytes
//! ```
//!
//! The receiver needs only the samples and the frame format. docs/link.md gives the packet format.

mod coding;
mod decoder;
mod demapper;
mod equaliser;
mod estimator;
mod fitter;
mod meter;
mod packet;
mod parts;
mod pilots;
mod reassembler;
mod remodulator;
mod split_mix;
mod sync;
mod transmitter;
mod vector_math;

pub use coding::CodeRate;
pub use decoder::{Decoder, DecoderCounts};
pub use demapper::{Demapper, SoftBits};
pub use equaliser::{Equalised, Equaliser};
pub use estimator::ChannelEstimator;
pub use meter::{Meter, Quality};
pub use packet::{Framing, Packet};
pub use parts::{LinkTruth, Packets, SentLabels};
pub use reassembler::Reassembler;
pub use remodulator::KnownLabels;
pub(crate) use remodulator::Remodulator;
pub use sync::{SyncedFrame, Synchroniser};
pub use transmitter::Transmitter;

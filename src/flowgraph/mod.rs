//! Flowgraphs: named blocks and their connections, read from TOML, checked and run.
//!
//! ```
//! use fullframe::flowgraph::{Flowgraph, Registry};
//!
//! let mut flowgraph = Flowgraph::open("paper".as_ref())?;
//! flowgraph.set("payload.frames", "3")?;
//! flowgraph.set("report.format", "none")?;
//! let summary = flowgraph.build(&Registry::default())?.run()?;
//! assert_eq!(summary.frames, 3);
//! # Ok::<(), fullframe::Error>(())
//! ```
//!
//! To add a block, implement [`Block`] or wrap a closure with [`from_fn`], describe it with a
//! [`BlockType`], and add that to the [`Registry`]. This module knows no built-in block.

mod arrays;
mod block;
mod board;
mod channels;
mod context;
mod control;
mod edit;
mod engine;
mod file;
mod files;
mod frame;
mod frame_channels;
mod lock;
mod node;
mod opened;
mod order;
mod param;
mod parts;
mod pipeline;
mod plan;
mod registry;
mod report;
mod save;
mod setup;
mod summary;
mod waveform;
mod wiring;

pub use arrays::PartArray;
pub use block::{Block, BlockType, Scheduling, from_fn};
pub(crate) use board::Board;
pub use channels::{ChannelMut, ChannelRef, ReceiveChannel};
pub use context::Context;
pub(crate) use control::Control;
pub(crate) use engine::load_runtime_settings;
pub use file::Flowgraph;
pub use frame::{Frame, PrefixMismatch, StreamPlace};
pub(crate) use lock::lock;
pub(crate) use opened::Opened;
pub use param::Param;
pub use pipeline::Pipeline;
pub use registry::Registry;
pub use report::{DetectionReport, FrameReport, MapReport, TrackReport};
pub use setup::Setup;
pub use summary::Summary;
pub(crate) use waveform::Waveform;

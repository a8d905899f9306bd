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
//! To add a block, implement [`Block`], describe it with a [`BlockType`] and add that to the
//! [`Registry`].

mod block;
mod board;
mod build;
mod context;
mod control;
mod edit;
mod engine;
mod file;
mod files;
mod frame;
mod param;
mod registry;
mod setup;
mod summary;
mod waveform;
mod wiring;

pub use block::{Block, BlockType, Scheduling};
pub(crate) use board::Board;
pub use build::Pipeline;
pub use context::Context;
pub(crate) use context::lock;
pub(crate) use control::Control;
pub use file::Flowgraph;
pub use frame::Frame;
pub use param::Param;
pub use registry::Registry;
pub use setup::Setup;
pub use summary::Summary;
pub(crate) use waveform::Waveform;

//! The settings that the command and the library share, and how each edits a flowgraph.

mod common;
pub(crate) mod flags;
mod outputs;
pub(crate) mod processing;
pub(crate) mod replay;
mod view;

pub(crate) use common::Common;

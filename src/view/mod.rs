//! The live page. docs/view.md describes it.
//!
//! The pipeline's [`Snapshotter`] leaves its newest snapshot of a frame in the [`Hub`], and never
//! waits. The server has a thread of its own, and sends each browser the newest snapshot when it
//! asks for one.

mod command;
mod describe;
mod extent;
mod follower;
mod guard;
mod hub;
mod server;
mod snapshot;
mod snapshotter;
mod socket;
mod waterfall;

pub(crate) use extent::Extent;
pub(crate) use hub::Hub;
pub(crate) use server::{FIRST_PORT, Listen, serve};
pub(crate) use snapshot::outline;
pub(crate) use snapshotter::Snapshotter;

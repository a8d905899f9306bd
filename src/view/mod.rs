//! The live page. docs/view.md describes it.
//!
//! The pipeline's [`Camera`] leaves its newest picture in the [`Hub`], and never waits. The server
//! has a thread of its own, and sends each browser the newest picture when it asks for one.

mod camera;
mod command;
mod describe;
mod extent;
mod guard;
mod hub;
mod picture;
mod server;
mod socket;
mod waterfall;

pub(crate) use camera::Camera;
pub(crate) use extent::Extent;
pub(crate) use hub::Hub;
pub(crate) use server::{FIRST_PORT, Listen, serve};

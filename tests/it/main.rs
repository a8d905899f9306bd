//! The integration tests, in one binary so that they link once.

mod channel;
mod common;
mod design;
mod flowgraphs;
mod fuzz;
mod layers;
mod library;
mod link;
mod outputs;
mod radio;
mod record;
mod recordings;
mod scenes;
mod study;
mod text_files;
mod view;
mod zmq;

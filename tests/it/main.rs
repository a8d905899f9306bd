//! The integration tests, in one binary so that they link once.

mod channel;
mod common;
mod design;
mod flowgraphs;
mod fuzz;
mod link;
mod radio;
mod study;
mod scenes;
mod record;
mod recordings;
mod text_files;

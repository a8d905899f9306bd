//! The integration tests, in one binary so that they link once.

mod common;
mod design;
mod flowgraphs;
mod link;
mod radio;

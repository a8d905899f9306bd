//! The integration tests, in one binary so that they link once.

mod design;
mod link;
mod radio;

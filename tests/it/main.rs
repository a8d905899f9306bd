//! Integration tests.

mod design;
//! The integration tests, in one binary so that they link once.

mod radio;
mod link;

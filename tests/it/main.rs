//! Integration tests.

mod design;

//! The offline designer.

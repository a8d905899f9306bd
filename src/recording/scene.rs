//! Reads a scene file, and the measured channel that it names.

use std::path::Path;

use super::read_complex_array;
use crate::channel::Scene;
use crate::{Result, limits, settings};

impl Scene {
    /// Reads a scene file. Paths in it are relative to its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let mut read_array = |array: &Path| read_complex_array(array, limits::MEASURED_ELEMENTS);
        Self::from_table(&settings::read(path.as_ref())?, &mut read_array)
    }
}

//! Reads a scene file, and the measured channel that it names.

use std::path::Path;

use super::read_complex_array;
use crate::channel::Scene;
use crate::{Result, limits, settings};

impl Scene {
    /// Reads a scene file. Paths in it are relative to its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::load_noting(path.as_ref(), &|_| Ok(()))
    }

    /// As [`load`](Self::load), and tells `note` of each file that it reads.
    pub(crate) fn load_noting(path: &Path, note: &dyn Fn(&Path) -> Result<()>) -> Result<Self> {
        let mut read_array = |array: &Path| {
            note(array).and_then(|()| read_complex_array(array, limits::MEASURED_ELEMENTS))
        };
        note(path)?;
        Self::from_table(&settings::read(path)?, &mut read_array)
    }
}

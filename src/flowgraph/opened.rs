//! Recordings that are open before their flowgraph is built.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::Result;
use crate::recording::{OpenOptions, Recording};

/// Recordings that exist before their flowgraph is built, by the paths that its blocks name.
#[derive(Debug, Clone, Default)]
pub(crate) struct Opened {
    /// A file that is not opened again with the same options, since opening can be slow.
    pub(crate) file: Option<(PathBuf, OpenOptions, Arc<Recording>)>,
    /// Samples that a program gave, which have no file.
    pub(crate) in_memory: Vec<(PathBuf, Arc<Recording>)>,
}

impl Opened {
    pub(crate) fn open(&self, path: &Path, options: &OpenOptions) -> Result<Arc<Recording>> {
        if let Some((_, recording)) = self.in_memory.iter().find(|(name, _)| name == path) {
            return Ok(Arc::clone(recording));
        }
        match &self.file {
            Some((opened, how, recording)) if opened == path && how == options => {
                Ok(Arc::clone(recording))
            }
            _ => Recording::open(path, options).map(Arc::new),
        }
    }
}

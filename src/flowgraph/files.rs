//! The files that a run reads and writes, so that it can never write over its own input.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::lock::lock;
use super::{Context, Flowgraph};
use crate::Result;
use crate::error::require;
use crate::recording::{Recording, same_file};

#[derive(Default)]
struct Files {
    read: Vec<Arc<Recording>>,
    /// Inputs that are not recordings.
    plain: Vec<PathBuf>,
    /// Each output, and who writes it.
    written: Vec<(PathBuf, String)>,
}

impl Files {
    fn check(&self) -> Result<()> {
        for (path, _) in &self.written {
            let input = self.read.iter().any(|recording| recording.is_stored_in(path))
                || self.plain.iter().any(|plain| plain.is_file() && same_file(plain, path));
            require!(!input, "{} is an input of this run; write to another file", path.display());
        }
        Ok(())
    }
}

impl Context {
    /// Records that the run reads this recording.
    pub(crate) fn reads(&self, recording: &Arc<Recording>) -> Result<()> {
        let shared = self.shared::<Mutex<Files>>();
        let mut files = lock(&shared);
        files.read.push(Arc::clone(recording));
        files.check()
    }

    /// Records that the run reads this file.
    pub(crate) fn reads_file(&self, path: &Path) -> Result<()> {
        let shared = self.shared::<Mutex<Files>>();
        let mut files = lock(&shared);
        files.plain.push(path.into());
        files.check()
    }

    /// Records that the run reads the flowgraph's own file, its design and its radios' profiles.
    pub(super) fn reads_settings(&self, flowgraph: &Flowgraph) -> Result<()> {
        let devices = flowgraph.blocks.iter().filter_map(|block| block.params.get("device"));
        let named = devices.chain(flowgraph.waveform.get("design")).flat_map(|name| name.path());
        named.chain(flowgraph.place.file()).try_for_each(|path| self.reads_file(&path))
    }

    /// Records that `writer` will write this file.
    pub(crate) fn claim(&self, path: &Path, writer: &str) -> Result<()> {
        let shared = self.shared::<Mutex<Files>>();
        let (mut files, path) =
            (lock(&shared), std::path::absolute(path).unwrap_or_else(|_| path.into()));
        if let Some((_, first)) =
            files.written.iter().find(|(other, first)| *other == path && first != writer)
        {
            require!(
                path.starts_with("/dev"),
                "{first} and {writer} would both write {}; give each its own file",
                path.display()
            );
        }
        files.written.push((path, writer.to_owned()));
        files.check()
    }
}

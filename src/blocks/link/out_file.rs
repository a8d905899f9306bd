//! A received file, which takes its name only once it is complete.

use std::ffi::OsString;
use std::io::{BufWriter, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use crate::Result;
use crate::recording::{Draft, unwritable};

pub(super) struct OutFile {
    writer: BufWriter<std::fs::File>,
    draft: Draft,
    position: u64,
}

impl OutFile {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let draft = Draft::create(path)?;
        let file = draft.file.try_clone().map_err(|error| unwritable(path, &error))?;
        Ok(Self { writer: BufWriter::with_capacity(1 << 16, file), draft, position: 0 })
    }

    /// Writes at an offset. Any gap before it reads as zeros.
    pub(super) fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let failed = |error| unwritable(&self.draft.path, &error);
        if offset != self.position {
            self.writer.seek(SeekFrom::Start(offset)).map_err(failed)?;
        }
        self.position = offset + bytes.len() as u64;
        self.writer.write_all(bytes).map_err(failed)
    }

    /// Gives the file its name, in place of any earlier one.
    pub(super) fn complete(mut self) -> Result<PathBuf> {
        let written = self.writer.flush().and_then(|()| self.draft.file.sync_all());
        written.map_err(|error| unwritable(&self.draft.path, &error))?;
        self.draft.publish().map(|()| self.draft.path)
    }

    /// Keeps what arrived under a name of its own, which replaces nothing.
    pub(super) fn keep_partial(mut self) -> Result<PathBuf> {
        let name = |attempt: u32| {
            let mut name = OsString::from(&self.draft.path);
            name.push(if attempt == 1 { ".partial".into() } else { format!(".partial{attempt}") });
            PathBuf::from(name)
        };
        self.draft.path =
            name((1..u32::MAX).find(|&own| name(own).symlink_metadata().is_err()).unwrap_or(0));
        self.complete()
    }
}

//! Byte ranges of open files, read by position so that readers share no cursor.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;

use crate::error::require;
use crate::{Error, Result, limits};

/// A range of bytes in a file. As a [`Read`], it is consumed from the front.
#[derive(Debug, Clone)]
pub(super) struct Extent {
    file: Arc<File>,
    start: u64,
    len: u64,
}

impl Extent {
    /// The whole of an ordinary file.
    pub(super) fn open(path: &Path) -> Result<Self> {
        // Checked first, because opening a pipe would block.
        require!(path.metadata().map_err(unreadable)?.is_file(), "it is not an ordinary file");
        let file = File::open(path).map_err(unreadable)?;
        let len = file.metadata().map_err(unreadable)?.len();
        Ok(Self { file: Arc::new(file), start: 0, len })
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    /// As much of this sub-range as exists.
    pub(super) fn part(&self, offset: u64, len: u64) -> Self {
        let offset = offset.min(self.len);
        Self {
            file: self.file.clone(),
            start: self.start + offset,
            len: len.min(self.len - offset),
        }
    }

    /// As many of these bytes as exist.
    pub(super) fn peek(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let part = self.part(offset, len as u64);
        let mut bytes = vec![0; part.len as usize];
        part.fill(0, &mut bytes)?;
        Ok(bytes)
    }

    /// Fills `out` from bytes that are known to exist.
    pub(super) fn fill(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.part(offset, u64::MAX).read_exact(out).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => Error::failed("the file shrank while it was being read"),
            _ => Error::failed(format!("cannot read it: {error}")),
        })
    }
}

impl Read for Extent {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let wanted = self.len.min(out.len() as u64) as usize;
        let out = &mut out[..wanted];
        #[cfg(unix)]
        let count = std::os::unix::fs::FileExt::read_at(&*self.file, out, self.start)?;
        #[cfg(windows)]
        let count = std::os::windows::fs::FileExt::seek_read(&*self.file, out, self.start)?;
        self.start += count as u64;
        self.len -= count as u64;
        Ok(count)
    }
}

pub(super) fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::NotFound => Error::invalid("there is no such file"),
        _ => Error::invalid(format!("cannot read it: {error}")),
    }
}

pub(super) fn damaged(error: impl std::fmt::Display) -> Error {
    Error::invalid(format!("it is damaged or cut short ({error}); copy it again"))
}

/// Refuses a size that is declared before anything is unpacked.
pub(super) fn check_unpacked_size(bytes: u64) -> Result<()> {
    require!(
        bytes <= limits::UNPACKED_BYTES,
        "it unpacks to more than the limit of {} GiB; store it uncompressed",
        limits::UNPACKED_BYTES >> 30
    );
    Ok(())
}

/// A nameless temporary file, which the system removes however the process ends.
pub(super) struct Spool(Extent);

impl Spool {
    pub(super) fn new() -> Result<Self> {
        let file = tempfile::tempfile().map_err(Self::unwritable)?;
        Ok(Self(Extent { file: Arc::new(file), start: 0, len: 0 }))
    }

    pub(super) fn push(&mut self, bytes: &[u8]) -> Result<()> {
        (&*self.0.file).write_all(bytes).map_err(Self::unwritable)?;
        self.0.len += bytes.len() as u64;
        Ok(())
    }

    /// Appends what a decompressor gives, up to `len` bytes. Input that ends early gives less.
    pub(super) fn unpack(&mut self, from: impl Read, len: u64) -> Result<Extent> {
        let start = self.0.len;
        check_unpacked_size(start.saturating_add(len))?;
        let mut from = from.take(len);
        let mut block = vec![0; len.clamp(1, 1 << 16) as usize];
        loop {
            match from.read(&mut block) {
                Ok(0) => break,
                Ok(count) => self.push(&block[..count])?,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
                Err(error) => return Err(damaged(error)),
            }
        }
        Ok(self.0.part(start, len))
    }

    pub(super) fn into_extent(self) -> Extent {
        self.0
    }

    fn unwritable(error: io::Error) -> Error {
        Error::failed(format!(
            "cannot write a temporary file in {}: {error}; set TMPDIR to a folder with room",
            std::env::temp_dir().display()
        ))
    }
}

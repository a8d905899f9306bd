//! Raw samples from standard input or a named pipe.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::RecordingInfo;
use super::decode::{BLOCK_BYTES, Encoding, Pick};
use super::extent::unreadable;
use super::names::{is_stdin, shown};
use super::signature::by_signature;
use crate::error::require;
use crate::{Complex32, Error, Result};

/// Samples that can be read once.
#[derive(Debug)]
pub(super) struct Stream {
    pipe: Pipe,
    encoding: Encoding,
    /// The numbers in one sample of every channel.
    width: usize,
    /// The channels that are read.
    chosen: Vec<usize>,
    block: Vec<u8>,
}

impl Stream {
    pub(super) fn new(path: &Path, info: &RecordingInfo, chosen: &[usize]) -> Self {
        let pipe = Pipe {
            path: path.to_owned(),
            file: None,
            sample_bytes: info.channels * info.sample_type.bytes(),
            started: false,
            ended: false,
        };
        Self {
            pipe,
            encoding: Encoding::of(info.sample_type),
            width: 2 * info.channels,
            chosen: chosen.to_vec(),
            block: vec![0; BLOCK_BYTES],
        }
    }

    pub(super) fn read(&mut self, out: &mut [&mut [Complex32]]) -> Result<usize> {
        if let ([out], 2, true) = (&mut *out, self.width, self.encoding.is_native()) {
            return self.pipe.fill(bytemuck::cast_slice_mut(out));
        }
        let (wanted, size, mut done) = (out[0].len(), self.pipe.sample_bytes, 0);
        while done < wanted && !self.pipe.ended {
            let bytes = &mut self.block[..(wanted - done).min(BLOCK_BYTES / size) * size];
            let count = self.pipe.fill(bytes)?;
            for (out, channel) in out.iter_mut().zip(&self.chosen) {
                let out = &mut out[done..done + count];
                self.encoding.decode(bytes, self.width, Pick::Pair(2 * channel), out);
            }
            done += count;
        }
        Ok(done)
    }

    pub(super) fn skip(&mut self, samples: u64) -> Result<u64> {
        let size = self.pipe.sample_bytes;
        let mut done = 0;
        while done < samples && !self.pipe.ended {
            let count = (samples - done).min((BLOCK_BYTES / size) as u64) as usize;
            done += self.pipe.fill(&mut self.block[..count * size])? as u64;
        }
        Ok(done)
    }
}

#[derive(Debug)]
struct Pipe {
    path: PathBuf,
    /// Opened at the first read, because opening waits for a writer.
    file: Option<File>,
    sample_bytes: usize,
    started: bool,
    ended: bool,
}

impl Pipe {
    /// Fills `bytes` unless the stream ends, and returns the whole samples in it.
    fn fill(&mut self, bytes: &mut [u8]) -> Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        if self.file.is_none() && !is_stdin(&self.path) {
            self.file = Some(File::open(&self.path).map_err(unreadable)?);
        }
        let mut filled = 0;
        while filled < bytes.len() && !self.ended {
            let rest = &mut bytes[filled..];
            let outcome = match &mut self.file {
                Some(file) => file.read(rest),
                None => io::stdin().read(rest),
            };
            match outcome {
                Ok(0) => self.ended = true,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::failed(format!("cannot read it: {error}"))),
            }
        }
        let is_first = !std::mem::replace(&mut self.started, true);
        require!(!is_first || filled > 0, "it ended with no samples; check what feeds it");
        if is_first && let Some(container) = by_signature(&bytes[..filled]) {
            return Err(Error::invalid(format!(
                "it carries a {container} file, but a stream must be raw samples; give the file's name"
            )));
        }
        if !filled.is_multiple_of(self.sample_bytes) {
            tracing::warn!("{}: it is cut short in the middle of a sample", shown(&self.path));
        }
        Ok(filled / self.sample_bytes)
    }
}

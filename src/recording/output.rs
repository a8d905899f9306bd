//! Output files: how they are created, and how frames of samples go into them.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::{MAX_CHANNELS, SampleType};
use crate::error::require;
use crate::{Complex32, Error, Result};

/// How to write a recording.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct WriteOptions {
    /// [`SampleType::CF32`], the default, or [`SampleType::CI16`].
    pub sample_type: SampleType,
    /// For ci16, what samples are multiplied by first. After that, 1 is full scale.
    pub scale: f32,
    /// Channels, 1 by default.
    pub channels: usize,
    /// The sample rate, if known.
    pub sample_rate_hz: Option<f64>,
    /// The centre frequency, if known.
    pub center_freq_hz: Option<f64>,
    /// SigMF's `core:description`.
    pub description: Option<String>,
    /// Whether an existing recording may be replaced. Off by default.
    pub overwrite: bool,
    /// Global `fullframe:` fields. A key may leave the prefix out.
    pub(crate) fields: Map<String, Value>,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self {
            sample_type: SampleType::CF32,
            scale: 1.0,
            channels: 1,
            sample_rate_hz: None,
            center_freq_hz: None,
            description: None,
            overwrite: false,
            fields: Map::new(),
        }
    }
}

/// What went into a recording.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WriteSummary {
    /// Samples per channel.
    pub samples: u64,
    /// Samples, over all channels, that were beyond ci16's full scale or not numbers.
    pub clipped_samples: u64,
}

/// Creates an output file. Only a device such as /dev/null, or a pipe, may exist already without
/// `overwrite`. Opening a named pipe waits for its reader.
pub(crate) fn create_file(path: &Path, overwrite: bool) -> Result<File> {
    require!(!path.is_dir(), "{} is a folder; name a file inside it", path.display());
    let file = match open_sink(path) {
        Some(sink) => sink,
        None if overwrite => File::create(path),
        None => File::create_new(path),
    };
    file.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => already_exists(path),
        ErrorKind::NotFound => {
            Error::invalid(format!("cannot create {}: its folder does not exist", path.display()))
        }
        ErrorKind::StorageFull => unwritable(path, &error),
        _ => Error::invalid(format!("cannot create {}: {error}", path.display())),
    })
}

/// Opens `path` if writing to it destroys nothing.
#[cfg(unix)]
fn open_sink(path: &Path) -> Option<io::Result<File>> {
    use std::os::fd::AsFd;
    use std::os::unix::fs::FileTypeExt;

    // These may be redirected to a file, whose position must then be shared.
    match path.to_str() {
        Some("/dev/stdout") => Some(io::stdout().as_fd().try_clone_to_owned().map(File::from)),
        Some("/dev/stderr") => Some(io::stderr().as_fd().try_clone_to_owned().map(File::from)),
        _ => {
            let kind = path.metadata().ok()?.file_type();
            (kind.is_char_device() || kind.is_fifo())
                .then(|| File::options().write(true).open(path))
        }
    }
}

#[cfg(not(unix))]
fn open_sink(path: &Path) -> Option<io::Result<File>> {
    path.as_os_str().eq_ignore_ascii_case("nul").then(|| File::options().write(true).open(path))
}

pub(crate) fn same_file(a: &Path, b: &Path) -> bool {
    #[cfg(unix)]
    let identity = |path: &Path| {
        use std::os::unix::fs::MetadataExt;
        path.metadata().map(|file| (file.dev(), file.ino())).ok()
    };
    #[cfg(not(unix))]
    let identity = |path: &Path| path.canonicalize().ok();
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

pub(super) fn already_exists(path: &Path) -> Error {
    Error::invalid(format!(
        "{} already exists; choose another name, or pass --force to replace it",
        path.display()
    ))
}

pub(super) fn unwritable(path: &Path, cause: &dyn Display) -> Error {
    Error::failed(format!("cannot write {}: {cause}", path.display()))
}

/// Appends all of `bytes` or, in an ordinary file, none of them.
pub(super) fn append_whole(file: &mut File, bytes: &[u8]) -> io::Result<()> {
    let start = file.stream_position();
    file.write_all(bytes).inspect_err(|_| {
        // The write's own error is the one to report.
        let _ = start.and_then(|start| file.set_len(start).and(file.seek(SeekFrom::Start(start))));
    })
}

/// Writes whole frames of little-endian samples, with the channels interleaved.
#[derive(Debug)]
pub(crate) struct RawWriter {
    file: File,
    path: PathBuf,
    channels: usize,
    /// What takes a sample to ci16's units. `None` for cf32.
    gain: Option<f32>,
    bytes: Vec<u8>,
    summary: WriteSummary,
}

impl RawWriter {
    /// A raw file has no place for the options' rate, frequency or description.
    pub(crate) fn create(path: &Path, options: &WriteOptions) -> Result<Self> {
        let WriteOptions { sample_type, scale, channels, .. } = *options;
        require!(
            [SampleType::CF32, SampleType::CI16].contains(&sample_type),
            "{sample_type} cannot be written; use cf32 or ci16"
        );
        require!(scale > 0.0 && scale.is_finite(), "the scale is {scale}; it must be above 0");
        require!(
            (1..=MAX_CHANNELS).contains(&channels),
            "{channels} channels cannot be written; use 1 to {MAX_CHANNELS}"
        );
        Ok(Self {
            file: create_file(path, options.overwrite)?,
            path: path.to_owned(),
            channels,
            gain: (sample_type == SampleType::CI16).then_some(scale * 32768.0),
            bytes: Vec::new(),
            summary: WriteSummary::default(),
        })
    }

    /// Appends one frame: a slice for each channel. After an error none of it is in the file.
    pub(crate) fn write(&mut self, channels: &[&[Complex32]]) -> Result<()> {
        let len = self.frame_len(channels)?;
        let mut clipped = 0;
        let bytes = match (self.gain, channels) {
            (None, [only]) if cfg!(target_endian = "little") => bytemuck::cast_slice(only),
            (None, _) => {
                interleave(channels, &mut self.bytes, |x| [x.re, x.im].map(f32::to_le_bytes))
            }
            (Some(gain), _) => {
                let fits = |part: f32| (part * gain).abs() <= 32768.0;
                for channel in channels {
                    clipped += channel.iter().filter(|x| !(fits(x.re) & fits(x.im))).count();
                }
                let quantise = |part: f32| to_i16(part * gain).to_le_bytes();
                interleave(channels, &mut self.bytes, |x| [quantise(x.re), quantise(x.im)])
            }
        };
        append_whole(&mut self.file, bytes).map_err(|error| {
            let kept = self.summary.samples;
            unwritable(&self.path, &format_args!("{error}; the first {kept} samples are kept"))
        })?;
        self.summary.samples += len as u64;
        self.summary.clipped_samples += clipped as u64;
        Ok(())
    }

    /// Ends the file, and warns if samples were clipped.
    pub(crate) fn finish(self) -> Result<WriteSummary> {
        if self.summary.clipped_samples > 0 {
            tracing::warn!(
                "{}: {} samples were clipped; lower the scale, or write cf32",
                super::shown(&self.path),
                self.summary.clipped_samples
            );
        }
        Ok(self.summary)
    }

    pub(super) fn samples(&self) -> u64 {
        self.summary.samples
    }

    pub(super) fn frame_len(&self, channels: &[&[Complex32]]) -> Result<usize> {
        require!(
            channels.len() == self.channels
                && channels.iter().all(|c| c.len() == channels[0].len()),
            "a frame is {} slices of one length, one for each channel",
            self.channels
        );
        Ok(channels[0].len())
    }
}

/// Rounds to the nearest and saturates; NaN gives 0. Adding 1.5 · 2^23 leaves the rounded integer
/// in the low bits, which vectorises where `round` and `as` do not.
fn to_i16(value: f32) -> i16 {
    let value = if value.is_nan() { 0.0 } else { value.clamp(-32768.0, 32767.0) };
    (value + 12_582_912.0).to_bits() as i16
}

fn interleave<'a, const B: usize>(
    channels: &[&[Complex32]],
    bytes: &'a mut Vec<u8>,
    encode: impl Fn(Complex32) -> [[u8; B]; 2],
) -> &'a [u8] {
    bytes.resize(channels.len() * channels[0].len() * 2 * B, 0);
    let (samples, _) = bytes.as_chunks_mut::<B>().0.as_chunks_mut::<2>();
    match channels {
        [only] => samples.iter_mut().zip(*only).for_each(|(out, &x)| *out = encode(x)),
        _ => {
            for (index, channel) in channels.iter().enumerate() {
                for (row, &x) in samples.chunks_exact_mut(channels.len()).zip(*channel) {
                    row[index] = encode(x);
                }
            }
        }
    }
    bytes
}

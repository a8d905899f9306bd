//! IQ files: SigMF, raw samples, WAV, NumPy, MATLAB, HDF5, GNU Radio's and SDRangel's in;
//! SigMF, raw samples and NumPy out.
//!
//! Each format's parser only says where the numbers lie. One [`SampleReader`] then streams them
//! all, so memory does not grow with the recording.
//!
//! ```
//! use fullframe::Complex32;
//! use fullframe::recording::{OpenOptions, Recording, SigmfWriter, WriteOptions};
//!
//! let folder = tempfile::tempdir()?;
//! let path = folder.path().join("echo");
//! let mut writer = SigmfWriter::create(&path, &WriteOptions::default())?;
//! writer.write(0, &[&[Complex32::I; 100]])?;
//! writer.finish()?;
//!
//! let recording = Recording::open(&path, &OpenOptions::default())?;
//! let mut samples = [Complex32::ZERO; 256];
//! assert_eq!(recording.reader(&[0])?.read(&mut [&mut samples])?, 100);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod array;
mod calibration;
mod decode;
mod extent;
mod gnuradio;
mod hdf5;
mod info;
mod layout;
mod mat;
mod messages;
mod npy;
mod npy_writer;
mod open;
mod output_file;
mod raw;
mod raw_writer;
mod reader;
mod sample_type;
mod scene;
mod sdrangel;
mod sigmf;
mod stream;
mod truth;
mod variables;
mod wav;
mod zip_file;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Map, Value};

pub(crate) use gnuradio::message_header;
pub use info::{Container, Gap, OpenOptions, RecordingInfo};
pub(crate) use messages::Inlet;
pub(crate) use npy_writer::{Layout, NpyWriter};
pub(crate) use output_file::{
    Draft, Kind, check_output, is_sink, is_standard_output, resolve, same_file, unwritable,
    write_file,
};
pub(crate) use raw_writer::RawWriter;
pub use raw_writer::{WriteOptions, WriteSummary};
pub use reader::SampleReader;
pub use sample_type::SampleType;
pub use sigmf::SigmfWriter;
pub(crate) use truth::TruthFile;

use crate::error::require;
use crate::{Complex32, Error, Result, text};
use array::Array;
use layout::Channel;
use messages::{Messages, Origin};

/// Channels in one recording.
const MAX_CHANNELS: usize = 256;

/// An open recording, from which any number of readers can be made.
#[derive(Debug)]
pub struct Recording {
    path: PathBuf,
    info: RecordingInfo,
    channels: Vec<Channel>,
    chosen_channel: usize,
    array: Option<Array>,
    /// SigMF's `global` object.
    global: Map<String, Value>,
    /// Each later change of the centre frequency: its first sample, and the new frequency in hertz.
    retunes: Vec<(u64, f64)>,
    /// Every file on disk that the recording is made of.
    files: Vec<PathBuf>,
    /// Set for a stream that comes in messages rather than through a pipe.
    origin: Option<Origin>,
    stream_taken: AtomicBool,
}

impl Recording {
    /// Opens a file, a named pipe, standard input (`-`) or a ZeroMQ socket (`tcp://HOST:PORT`).
    ///
    /// A compressed recording is unpacked to a temporary file here. A pipe or a socket is not
    /// touched until the first read.
    pub fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        let recording = Self::open_quietly(path, options)?;
        for warning in &recording.info.warnings {
            tracing::warn!("{}: {}", shown(path), text::printable(warning));
        }
        Ok(recording)
    }

    /// As [`open`](Self::open), with nothing logged.
    pub(crate) fn open_quietly(path: &Path, options: &OpenOptions) -> Result<Self> {
        let mut recording = open::by_kind(path, options)
            .and_then(|recording| recording.choose(options.channel))
            .map_err(|error| error.at(shown(path)))?;
        recording.path = path.to_owned();
        // Standard input may be redirected from a file.
        recording.files.push(if stream::is_stdin(path) {
            "/dev/stdin".into()
        } else {
            path.into()
        });
        Ok(recording)
    }

    /// A stream of what is pushed into `inlet`, which messages call `name`.
    pub(crate) fn of_inlet(name: &Path, inlet: Arc<Inlet>, channels: usize) -> Result<Self> {
        let options = OpenOptions { channels: Some(channels), ..OpenOptions::default() };
        let recording = raw::open_messages(Origin::Program(inlet), &options);
        Ok(Self { path: name.to_owned(), ..recording.map_err(|error| error.at(shown(name)))? })
    }

    /// A recording of a copy of `samples`, which interleave `channels`. Messages call it `name`.
    pub(crate) fn of_samples(name: &Path, samples: &[Complex32], channels: usize) -> Result<Self> {
        let data = extent::Extent::in_memory(cf32_bytes(samples));
        let options = OpenOptions { channels: Some(channels), ..OpenOptions::default() };
        let opened = raw::open_file(data, "samples.cf32", &options);
        let recording =
            opened.and_then(|raw| raw.choose(0)).map_err(|error| error.at(shown(name)))?;
        Ok(Self { path: name.to_owned(), ..recording })
    }

    /// What messages call it.
    pub(crate) fn name(&self) -> String {
        shown(&self.path)
    }

    /// What the recording holds.
    pub fn info(&self) -> &RecordingInfo {
        &self.info
    }

    /// A reader of these channels, from the first sample. A stream gives only one reader.
    pub fn reader(&self, channels: &[usize]) -> Result<SampleReader> {
        self.reader_of(channels).map_err(|error| error.at(shown(&self.path)))
    }

    /// A reader of the one channel that [`OpenOptions::channel`] named.
    pub fn channel_reader(&self) -> Result<SampleReader> {
        self.reader(&[self.chosen_channel])
    }

    /// A reader of a grid's elements in symbol order, subcarriers fastest, however it is stored.
    ///
    /// A recording that is not an array is taken to be in that order already.
    pub(crate) fn grid_reader(&self, subcarriers: usize) -> Result<SampleReader> {
        let Some(array) = &self.array else { return self.channel_reader() };
        let name = shown(&self.path);
        let channel = array.grid(subcarriers).map_err(|error| error.at(&name))?;
        Ok(SampleReader::stored(name, vec![channel]))
    }

    /// A field of SigMF's `global` object, such as `fullframe:cp`.
    pub(crate) fn extension(&self, key: &str) -> Option<&Value> {
        self.global.get(key)
    }

    /// The `fullframe:` fields of SigMF's `global` object.
    pub(crate) fn own_fields(&self) -> Map<String, Value> {
        let own = self.global.iter().filter(|(key, _)| key.starts_with(sigmf::OWN_PREFIX));
        own.map(|(key, value)| (key.clone(), value.clone())).collect()
    }

    /// Each change of the centre frequency: its first sample, and the new frequency in hertz.
    pub(crate) fn retunes(&self) -> &[(u64, f64)] {
        &self.retunes
    }

    /// Whether writing to `path` would damage this recording.
    pub(crate) fn is_stored_in(&self, path: &Path) -> bool {
        self.files.iter().any(|file| file.is_file() && same_file(file, path))
    }

    fn new(container: Container, sample_type: SampleType, channels: Vec<Channel>) -> Self {
        Self {
            path: PathBuf::new(),
            info: RecordingInfo::new(container, sample_type, channels.len()),
            channels,
            chosen_channel: 0,
            array: None,
            global: Map::new(),
            retunes: Vec::new(),
            files: Vec::new(),
            origin: None,
            stream_taken: AtomicBool::new(false),
        }
    }

    /// Takes the first sample and the centre frequency of each segment that states one.
    fn set_tunings(&mut self, mut tunings: Vec<(u64, f64)>) {
        tunings.dedup_by_key(|(_, hz)| *hz);
        self.info.center_freq_hz = tunings.first().map(|&(_, hz)| hz);
        self.retunes = tunings.into_iter().skip(1).collect();
    }

    /// Notes that a file ends early.
    fn warn_cut_short(&mut self) {
        self.info.cut_short = true;
        self.info
            .warnings
            .push("the file is cut short; reading up to its last whole sample".into());
    }

    /// Fills in the facts that can differ between channels.
    fn choose(mut self, index: usize) -> Result<Self> {
        if self.info.channels > 0 {
            self.check_channel(index)?;
        }
        if let Some(channel) = self.channels.get(index) {
            require!(channel.samples() > 0, "it holds no samples; check how it was recorded");
            self.info.samples = Some(channel.samples());
            self.info.gaps = channel.gaps();
        }
        Ok(Self { chosen_channel: index, ..self })
    }

    fn check_channel(&self, index: usize) -> Result<()> {
        match self.info.channels {
            count if index < count => Ok(()),
            1 => Err(Error::invalid(format!("there is no channel {index}, only channel 0"))),
            count => Err(Error::invalid(format!(
                "there is no channel {index}; choose from 0 to {}",
                count - 1
            ))),
        }
    }

    fn reader_of(&self, channels: &[usize]) -> Result<SampleReader> {
        if let (Some(array), 0) = (&self.array, self.info.channels) {
            return Err(array.not_a_stream());
        }
        require!(!channels.is_empty(), "no channel was chosen; choose at least one");
        channels.iter().try_for_each(|&index| self.check_channel(index))?;
        let name = shown(&self.path);
        if self.info.is_stream {
            let taken = self.stream_taken.swap(true, Ordering::Relaxed);
            require!(!taken, "a stream can be read only once; save it to a file first");
            if let Some(origin) = &self.origin {
                let messages = Messages::new(origin, &self.info, channels);
                return Ok(SampleReader::of_messages(name, messages, channels.len()));
            }
            let stream = stream::Stream::new(&self.path, &self.info, channels);
            return Ok(SampleReader::streamed(name, stream, channels.len()));
        }
        let chosen = channels.iter().map(|&index| self.channels[index].clone());
        Ok(SampleReader::stored(name, chosen.collect()))
    }
}

/// Reads a whole NumPy, MATLAB or HDF5 array: its shape, and its elements in C order.
pub(crate) fn read_complex_array(
    path: &Path,
    max_elements: usize,
) -> Result<(Vec<usize>, Vec<Complex32>)> {
    let recording = Recording::open(path, &OpenOptions::default())?;
    let read = match &recording.array {
        Some(array) => array.read_all(max_elements).map(|all| (array.shape.clone(), all)),
        None => Err(Error::invalid("it is not an array; give a .npy or .mat file")),
    };
    read.map_err(|error| error.at(shown(path)))
}

/// The samples as little-endian complex float32.
pub(crate) fn cf32_bytes(samples: &[Complex32]) -> Vec<u8> {
    let parts: &[f32] = bytemuck::cast_slice(samples);
    parts.iter().map(|part| part.to_le_bytes()).collect::<Vec<_>>().into_flattened()
}

/// A path as messages show it.
fn shown(path: &Path) -> String {
    if stream::is_stdin(path) {
        return "standard input".to_owned();
    }
    text::printable(&path.to_string_lossy())
}

/// A path's last part in lower case, for matching.
fn lower_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

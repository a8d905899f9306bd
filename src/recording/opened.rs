//! An open recording of any format.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Map, Value};

use super::array::Array;
use super::extent::damaged;
use super::info::OWN_PREFIX;
use super::layout::Channel;
use super::messages::{Messages, Origin};
use super::names::shown;
use super::stream::Stream;
use super::{Container, RecordingInfo, SampleReader, SampleType, same_file};
use crate::error::require;
use crate::{Error, Result};

/// An open recording, from which any number of readers can be made.
#[derive(Debug)]
pub struct Recording {
    pub(super) path: PathBuf,
    pub(super) info: RecordingInfo,
    pub(super) channels: Vec<Channel>,
    pub(super) chosen_channel: usize,
    pub(super) array: Option<Array>,
    /// SigMF's `global` object.
    pub(super) global: Map<String, Value>,
    /// Each later change of the centre frequency: its first sample, and the new frequency in hertz.
    pub(super) retunes: Vec<(u64, f64)>,
    /// Every file on disk that the recording is made of.
    pub(super) files: Vec<PathBuf>,
    /// Set for a stream that comes in messages rather than through a pipe.
    pub(super) origin: Option<Origin>,
    pub(super) stream_taken: AtomicBool,
}

impl Recording {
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

    /// A reader of the one channel that [`OpenOptions::channel`](super::OpenOptions::channel) named.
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
        let own = self.global.iter().filter(|(key, _)| key.starts_with(OWN_PREFIX));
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

    pub(super) fn new(
        container: Container,
        sample_type: SampleType,
        channels: Vec<Channel>,
    ) -> Self {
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
    pub(super) fn set_tunings(&mut self, mut tunings: Vec<(u64, f64)>) {
        tunings.dedup_by_key(|(_, hz)| *hz);
        self.info.center_freq_hz = tunings.first().map(|&(_, hz)| hz);
        self.retunes = tunings.into_iter().skip(1).collect();
    }

    /// Notes that a file ends early.
    pub(super) fn warn_cut_short(&mut self) {
        self.info.cut_short = true;
        self.info
            .warnings
            .push("the file is cut short; reading up to its last whole sample".into());
    }

    /// Fills in the facts that can differ between channels.
    pub(super) fn choose(mut self, index: usize) -> Result<Self> {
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
            let stream = Stream::new(&self.path, &self.info, channels);
            return Ok(SampleReader::streamed(name, stream, channels.len()));
        }
        let chosen = channels.iter().map(|&index| self.channels[index].clone());
        Ok(SampleReader::stored(name, chosen.collect()))
    }
}

impl Array {
    pub(super) fn into_recording(self, sample_type: SampleType) -> Result<Recording> {
        let stored = self.flat().samples();
        if stored == 0 {
            return Err(damaged("not one whole element is left"));
        }
        let mut recording = Recording::new(self.container, sample_type, self.channels());
        if stored < self.elements() {
            recording.warn_cut_short();
        }
        recording.info.shape = Some(self.shape.clone());
        recording.array = Some(self);
        Ok(recording)
    }
}

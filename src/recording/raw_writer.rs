//! How frames of samples go into a file.

use std::path::Path;

use serde_json::{Map, Value};

use super::output_file::{Draft, Kind, check_output, unwritable};
use super::{MAX_CHANNELS, SampleType};
use crate::error::require;
use crate::{Complex32, Result};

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
    /// SigMF's `core:hw`: the radio and its settings.
    pub hardware: Option<String>,
    /// SigMF's `core:datetime`: the time of day of the first sample.
    pub started: Option<std::time::SystemTime>,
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
            hardware: None,
            started: None,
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

/// Writes whole frames of little-endian samples, with the channels interleaved.
#[derive(Debug)]
pub(crate) struct RawWriter {
    pub(super) draft: Draft,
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
        check_output(path, Kind::Irreplaceable, options.overwrite)?;
        let mut draft = Draft::create(path)?;
        if !path.exists() {
            draft.publish()?;
        }
        Ok(Self {
            draft,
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
        self.draft.append_whole(bytes).map_err(|error| {
            let kept = self.summary.samples;
            unwritable(
                &self.draft.path,
                &format_args!("{error}; the first {kept} samples are kept"),
            )
        })?;
        if len > 0 {
            self.draft.publish()?;
        }
        self.summary.samples += len as u64;
        self.summary.clipped_samples += clipped as u64;
        Ok(())
    }

    /// Ends the file, and warns if samples were clipped.
    pub(crate) fn finish(self) -> Result<WriteSummary> {
        if self.summary.clipped_samples > 0 {
            tracing::warn!(
                "{}: {} samples were clipped; lower the scale, or write cf32",
                super::shown(&self.draft.path),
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

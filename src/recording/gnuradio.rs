//! Files from GNU Radio's File Meta Sink.
//!
//! Each segment of samples has a header of two dictionaries: fixed fields, and then stream tags.
//! The headers stand before their segments, or in a `.hdr` file beside the samples. A new segment
//! starts at each tag, so a jump in `rx_time` shows lost samples, and `rx_freq` shows retuning.

use std::path::{Path, PathBuf};

use super::decode::Encoding;
use super::extent::{Extent, damaged};
use super::layout::{Plane, Run};
use super::pmt::Pmt;
use super::sample_type::Scalar;
use super::signature::{GNU_RADIO_BYTES, is_gnu_radio};
use super::{Container, MAX_CHANNELS, Recording, SampleType};
use crate::error::require;
use crate::{Error, Result};

/// The tags are searched this far for the carrier.
const MAX_TAG_BYTES: u64 = 1 << 16;
const MAX_SEGMENTS: usize = 1 << 20;

struct Header {
    sample_type: SampleType,
    /// The bytes of one item, which is a vector if there are several channels.
    item_bytes: u64,
    rate_hz: f64,
    /// Whole seconds, and their fraction.
    time: [f64; 2],
    header_bytes: u64,
    /// Zero until the segment has been closed.
    data_bytes: u64,
    center_freq_hz: Option<f64>,
}

/// The file of detached headers that belongs to `path`, if there is one.
pub(super) fn detached_headers(path: &Path) -> Option<PathBuf> {
    let mut name = path.as_os_str().to_owned();
    name.push(".hdr");
    let head = Extent::open(name.as_ref()).and_then(|file| file.peek(0, GNU_RADIO_BYTES));
    head.is_ok_and(|head| is_gnu_radio(&head)).then(|| name.into())
}

impl Header {
    fn read(from: &Extent) -> Result<Self> {
        let fixed = from.peek(0, GNU_RADIO_BYTES)?;
        let unparsed = || damaged("a GNU Radio header cannot be parsed");
        let fields = Pmt::read(&mut &fixed[..]).ok_or_else(unparsed)?;
        let number = |key: &str| fields.get(key).and_then(Pmt::number).ok_or_else(unparsed);
        let scalar = match number("type")? as u8 {
            0 => Scalar::I8,
            1 => Scalar::I16,
            2 => Scalar::I32,
            5 => Scalar::F32,
            6 => Scalar::F64,
            _ => return Err(Error::invalid("its type is not read; record complex floats")),
        };
        require!(
            matches!(fields.get("cplx"), Some(Pmt::Boolean(true))),
            "it holds real samples, but I and Q are needed; record a complex stream"
        );
        let time = match fields.get("rx_time").map(Pmt::items) {
            Some([whole, fraction]) => whole.number().zip(fraction.number()),
            _ => None,
        };
        let header_bytes = number("strt")? as u64;
        let tag_bytes = header_bytes.checked_sub(GNU_RADIO_BYTES as u64).ok_or_else(unparsed)?;
        let tags = from.peek(GNU_RADIO_BYTES as u64, tag_bytes.min(MAX_TAG_BYTES) as usize)?;
        Ok(Self {
            sample_type: SampleType::new(scalar, true, false),
            item_bytes: number("size")? as u64,
            rate_hz: number("rx_rate")?,
            time: time.ok_or_else(unparsed)?.into(),
            header_bytes,
            data_bytes: number("bytes")? as u64,
            center_freq_hz: Pmt::read(&mut &tags[..])
                .and_then(|tags| tags.get("rx_freq")?.number()),
        })
    }

    /// Samples from the start of `earlier` to the start of this segment.
    fn samples_since(&self, earlier: &Self) -> f64 {
        ((self.time[0] - earlier.time[0]) + (self.time[1] - earlier.time[1])) * self.rate_hz
    }
}

pub(super) fn open(data: &Extent, detached: Option<PathBuf>) -> Result<Recording> {
    let headers = detached.as_deref().map_or_else(|| Ok(data.clone()), Extent::open)?;
    let mut header = Header::read(&headers)?;
    let (sample_type, item_bytes) = (header.sample_type, header.item_bytes);
    let channels = item_bytes / sample_type.bytes() as u64;
    if !(1..=MAX_CHANNELS as u64).contains(&channels)
        || channels * sample_type.bytes() as u64 != item_bytes
    {
        return Err(damaged(format_args!("items of {item_bytes} bytes do not fit {sample_type}")));
    }
    let (mut runs, mut tunings) = (Vec::new(), Vec::new());
    let (mut time, mut offset, mut header_at) = (0u64, 0u64, 0u64);
    let mut behind = 0;
    let cut_short = loop {
        header_at = header_at.saturating_add(header.header_bytes);
        if detached.is_none() {
            (offset, header_at) = (header_at, header_at.saturating_add(header.data_bytes));
        }
        let rest = headers.part(header_at, u64::MAX);
        let is_last = rest.len() < GNU_RADIO_BYTES as u64
            || (header.data_bytes == 0 && !is_gnu_radio(&rest.peek(0, GNU_RADIO_BYTES)?));
        // A killed flowgraph leaves the length of its last segment unwritten.
        let left = data.len().saturating_sub(offset);
        let bytes = if is_last && header.data_bytes == 0 { left } else { header.data_bytes };
        let samples = bytes.min(left) / item_bytes;
        if samples > 0 {
            runs.push(Run { start: time, samples, offset });
            tunings.extend(header.center_freq_hz.map(|hz| (time, hz)));
        }
        if is_last || bytes > left {
            break samples * item_bytes < bytes;
        }
        let next = Header::read(&rest)?;
        require!(
            (next.sample_type, next.item_bytes) == (sample_type, item_bytes)
                && (runs.is_empty() || next.rate_hz == header.rate_hz),
            "its sample rate or type changes along the way; record each setting to a file of its own"
        );
        // Before the first sample, a tag only replaces the time of zero that the sink starts with.
        let elapsed = if runs.is_empty() { 0 } else { next.samples_since(&header).round() as u64 };
        // A segment that another tag has ended leaves the time where it was, so later times are behind.
        let gap = elapsed.saturating_sub(behind + samples);
        behind =
            if elapsed <= samples && !runs.is_empty() { behind + samples - elapsed } else { 0 };
        (time, offset) = (time.saturating_add(samples).saturating_add(gap), offset + bytes);
        require!(time < 1 << 62, "its gaps are impossibly long; check its rx_time tags");
        require!(runs.len() < MAX_SEGMENTS, "it has over the limit of {MAX_SEGMENTS} segments");
        header = next;
    };
    let (encoding, width) = (Encoding::of(sample_type), 2 * channels as usize);
    let plane = Plane { data: data.clone(), encoding, width, runs };
    let mut recording = Recording::new(Container::GnuRadio, sample_type, plane.pairs());
    if cut_short {
        recording.warn_cut_short();
    }
    // The sink's default rate of 1 stands for none.
    recording.info.sample_rate_hz = Some(header.rate_hz).filter(|&hz| hz > 1.0);
    recording.set_tunings(tunings);
    recording.files.extend(detached);
    Ok(recording)
}

//! WAV and RF64, with I on the left and Q on the right.

use super::decode::Encoding;
use super::extent::{Extent, damaged};
use super::layout::Plane;
use super::sample_type::Scalar;
use super::{Container, MAX_CHANNELS, Recording, SampleType};
use crate::error::require;
use crate::{Error, Result, text};

/// Chunks looked at; real files have a handful.
const MAX_CHUNKS: usize = 1024;
/// Programs that put the centre frequency in the file's name. SDR++ starts it with `baseband`.
const PROGRAMS: [&str; 5] = ["sdrsharp", "sdruno", "hdsdr", "sdrconnect", "baseband"];

/// SDRangel cuts the carrier to 32 bits, and its radios reach this far.
const WRAP_HZ: f64 = (1u64 << 32) as f64;
const MAX_CARRIER_HZ: f64 = 6e9;

pub(super) fn open(file: &Extent, name: &str) -> Result<Recording> {
    let chunks = Chunks::find(file)?;
    let (data, declared) = chunks.data.ok_or_else(|| damaged("it has no data chunk"))?;
    let format = Format::parse(&chunks.format)?;
    let sample_type = SampleType::new(format.scalar, true, false);
    let plane = Plane::unbroken(data.clone(), Encoding::of(sample_type), format.channels);
    let is_whole = data.len().is_multiple_of(plane.row_bytes() as u64);
    let mut recording = Recording::new(Container::Wav, sample_type, plane.pairs());
    if !is_whole || declared.is_some_and(|declared| declared > data.len()) {
        recording.warn_cut_short();
    }
    let info = &mut recording.info;
    if declared.is_none() {
        info.warnings.push("its header was never finished; reading to the end of the file".into());
    }
    info.sample_rate_hz = (format.rate_hz > 0).then_some(format.rate_hz as f64);
    // A name is rounded to 1 kHz, while a binary chunk's 32 bits wrap above 4.29 GHz.
    let (stored, may_wrap) = auxi_frequency(&chunks.auxi);
    info.center_freq_hz = match (stored, named_frequency(name)) {
        (Some(_), Some(named)) if named > f64::from(u32::MAX) => Some(named),
        (Some(hz), None) if may_wrap && hz + WRAP_HZ <= MAX_CARRIER_HZ => {
            info.warnings.push(format!("its header has 32 bits for the carrier, which is {} or {} MHz; say which with --center-freq", hz / 1e6, (hz + WRAP_HZ) / 1e6));
            None
        }
        (stored, named) => stored.or(named),
    };
    Ok(recording)
}

/// A little-endian number of `size` bytes.
fn number(bytes: &[u8], at: usize, size: usize) -> Option<u64> {
    Some(bytes.get(at..at + size)?.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

#[derive(Default)]
struct Chunks {
    format: Vec<u8>,
    auxi: Vec<u8>,
    /// The samples, and their size if the header gives it.
    data: Option<(Extent, Option<u64>)>,
}

impl Chunks {
    fn find(file: &Extent) -> Result<Self> {
        let head = file.peek(0, 12)?;
        require!(
            super::signature::by_signature(&head) == Some(Container::Wav),
            "it has no WAV header; if it is raw samples, name it by their type, such as .cf32 or .ci16"
        );
        let is_finished = number(&head, 4, 4) == Some(file.len() - 8);
        let mut chunks = Self::default();
        let mut long_size = None;
        let mut rest = file.part(12, u64::MAX);
        for _ in 0..MAX_CHUNKS {
            let header = rest.peek(0, 8)?;
            let Some(mut size) = number(&header, 4, 4) else { break };
            let body = rest.part(8, size);
            match &header[..4] {
                b"fmt " if chunks.format.is_empty() => chunks.format = body.peek(0, 40)?,
                b"auxi" => chunks.auxi = body.peek(0, 1 << 16)?,
                b"ds64" => long_size = number(&body.peek(0, 16)?, 8, 8),
                b"data" if chunks.data.is_none() => {
                    let declared = match size {
                        0xFFFF_FFFF => long_size.filter(|&size| size > 0),
                        0 if !is_finished => None,
                        // Some programs write past 4 GiB and let the size wrap.
                        _ => Some(size + ((rest.len() - 8).saturating_sub(size) >> 32 << 32)),
                    };
                    size = declared.unwrap_or(u64::MAX);
                    chunks.data = Some((rest.part(8, size), declared));
                }
                _ => {}
            }
            rest = rest.part(size.saturating_add(8 + size % 2), u64::MAX);
        }
        Ok(chunks)
    }
}

struct Format {
    scalar: Scalar,
    channels: usize,
    rate_hz: u64,
}

impl Format {
    fn parse(chunk: &[u8]) -> Result<Self> {
        const PCM: u64 = 1;
        const FLOAT: u64 = 3;
        const EXTENSIBLE: u64 = 0xFFFE;
        let field = |at, size| number(chunk, at, size).ok_or_else(|| damaged("no whole fmt chunk"));
        let coding = if field(0, 2)? == EXTENSIBLE { field(24, 2)? } else { field(0, 2)? };
        let (channels, bits) = (field(2, 2)? as usize, field(14, 2)?);
        require!(
            channels.is_multiple_of(2) && (2..=2 * MAX_CHANNELS).contains(&channels),
            "it has {channels} audio channel(s), but I and Q take two; record baseband, not audio"
        );
        let scalar = match (coding, bits.div_ceil(8)) {
            (PCM, 1) => Scalar::U8,
            (PCM, 2) => Scalar::I16,
            (PCM, 3) => Scalar::I24,
            (PCM, 4) => Scalar::I32,
            (FLOAT, 4) => Scalar::F32,
            (FLOAT, 8) => Scalar::F64,
            _ => {
                return Err(Error::invalid(format!(
                    "WAV coding {coding} with {bits} bits is not read; save it as PCM or float"
                )));
            }
        };
        if field(12, 2)? != (channels * scalar.bytes()) as u64 {
            return Err(damaged("its block size does not match its channels and bits"));
        }
        Ok(Self { scalar, channels, rate_hz: field(4, 4)? })
    }
}

/// The frequency in an `auxi` chunk, and whether it has only 32 bits. It stands after two timestamps, or in
/// SDR Console's XML, which is UTF-16.
fn auxi_frequency(chunk: &[u8]) -> (Option<f64>, bool) {
    let xml = encoding_rs::UTF_16LE.decode(chunk).0;
    let frequency = match xml.split_once("RadioCenterFreq=\"") {
        Some((_, value)) => value.split('"').next().and_then(|own| text::number(own).ok()),
        None => number(chunk, 32, 4).map(|hz| hz as f64).filter(|_| !xml.contains("<?xml")),
    };
    (frequency.filter(|hz| *hz > 0.0), !xml.contains("<?xml"))
}

/// The frequency in a lower-case name such as `hdsdr_20240101_120000z_7100khz_rf.wav`.
fn named_frequency(name: &str) -> Option<f64> {
    PROGRAMS.iter().find(|program| name.contains(**program))?;
    let stem = name.rsplit_once('.').map_or(name, |(stem, _)| stem);
    let mut fields = stem.split('_').filter(|field| field.ends_with("hz"));
    fields.find_map(|field| text::number(&field.replace('m', "M")).ok())
}

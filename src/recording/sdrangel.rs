//! SDRangel's .sdriq files: a 32-byte little-endian header, and then integer samples.

use super::decode::Encoding;
use super::extent::Extent;
use super::layout::Plane;
use super::sample_type::Scalar;
use super::{Container, Recording, SampleType};
use crate::error::require;
use crate::{Error, Result};

/// The rate (4 bytes), carrier (8), start time (8), bits per number (4), padding (4) and CRC (4).
const HEADER_BYTES: usize = 32;

fn field(header: &[u8], at: usize, size: usize) -> u64 {
    header[at..at + size].iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

pub(super) fn open(file: &Extent) -> Result<Recording> {
    let header = file.peek(0, HEADER_BYTES)?;
    require!(
        super::signature::is_sdrangel(&header),
        "its SDRangel header is damaged, or older than version 4.2; mend it with SDRangel's rescuesdriq"
    );
    let (sample_type, encoding) = match field(&header, 20, 4) {
        16 => (SampleType::CI16, Encoding::of(SampleType::CI16)),
        // Numbers of 24 bits are stored in 32.
        24 => (
            SampleType::new(Scalar::I32, true, false),
            Encoding::of(SampleType::new(Scalar::I24, true, false)).stored_as(Scalar::I32),
        ),
        bits => {
            return Err(Error::invalid(format!(
                "its SDRangel header gives {bits} bits for each number; only 16 and 24 are read"
            )));
        }
    };
    let data = file.part(HEADER_BYTES as u64, u64::MAX);
    let is_whole = data.len().is_multiple_of(sample_type.bytes() as u64);
    let channels = Plane::unbroken(data, encoding, 2).pairs();
    let mut recording = Recording::new(Container::Sdrangel, sample_type, channels);
    if !is_whole {
        recording.warn_cut_short();
    }
    let stated = |value: u64| (value > 0).then_some(value as f64);
    recording.info.sample_rate_hz = stated(field(&header, 0, 4));
    recording.info.center_freq_hz = stated(field(&header, 4, 8));
    Ok(recording)
}

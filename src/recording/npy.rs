//! NumPy's .npy files, versions 1 to 3.

use super::array::{self, Array, Numbers, Storage};
use super::decode::Encoding;
use super::extent::{Extent, damaged};
use super::sample_type::Scalar;
use super::{Container, Recording, SampleType};
use crate::error::require;
use crate::{Error, Result};

pub(super) const SIGNATURE: &[u8] = b"\x93NUMPY";
const MAX_HEADER_BYTES: usize = 1 << 16;

pub(super) fn open(file: &Extent) -> Result<Recording> {
    let head = file.peek(0, 12)?;
    require!(
        head.starts_with(SIGNATURE),
        "it has no NumPy header; write it with numpy.save, or name what tofile wrote by its type, such as .cf32"
    );
    let (start, len) = match head[SIGNATURE.len()..] {
        [1, _, a, b, ..] => (10, usize::from(u16::from_le_bytes([a, b]))),
        [2 | 3, _, a, b, c, d] => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => return Err(damaged("its .npy version is not 1, 2 or 3")),
    };
    if len > MAX_HEADER_BYTES {
        return Err(damaged("its header is impossibly long"));
    }
    let header = String::from_utf8_lossy(&file.peek(start, len)?).replace('"', "'");
    let unparsed = || damaged("its header cannot be parsed");
    let sample_type = sample_type(value_of(&header, "descr").ok_or_else(unparsed)?)?;
    let shape = shape(&header).ok_or_else(unparsed)?;
    let column_major = match value_of(&header, "fortran_order") {
        Some(value) if value.starts_with("True") => true,
        Some(value) if value.starts_with("False") => false,
        _ => return Err(unparsed()),
    };
    let bytes = array::count_elements(&shape)? * sample_type.bytes() as u64;
    let data = file.part(start + len as u64, bytes);
    let numbers = Numbers { data, encoding: Encoding::of(sample_type) };
    let storage =
        if sample_type.complex { Storage::Interleaved(numbers) } else { Storage::Real(numbers) };
    Array { container: Container::Numpy, shape, column_major, storage }.into_recording(sample_type)
}

/// The header from a key's value onwards. The header is a Python dictionary.
fn value_of<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    let (_, rest) = header.split_once(&format!("'{key}'"))?;
    Some(rest.trim_start().strip_prefix(':')?.trim_start())
}

fn shape(header: &str) -> Option<Vec<usize>> {
    let (lengths, _) = value_of(header, "shape")?.strip_prefix('(')?.split_once(')')?;
    let lengths = lengths.split(',').map(str::trim).filter(|len| !len.is_empty());
    // Python 2 wrote long integers with an L.
    lengths.map(|len| len.trim_end_matches('L').parse().ok()).collect()
}

fn sample_type(value: &str) -> Result<SampleType> {
    let dtype = value.strip_prefix('\'').and_then(|rest| rest.split('\'').next());
    let dtype = dtype.unwrap_or("structured");
    let (scalar, complex) = match dtype.strip_prefix(['<', '>', '|']) {
        Some("c8") => (Scalar::F32, true),
        Some("c16") => (Scalar::F64, true),
        Some("f4") => (Scalar::F32, false),
        Some("f8") => (Scalar::F64, false),
        Some("i1") => (Scalar::I8, false),
        Some("i2") => (Scalar::I16, false),
        Some("i4") => (Scalar::I32, false),
        Some("u1") => (Scalar::U8, false),
        Some("u2") => (Scalar::U16, false),
        Some("u4") => (Scalar::U32, false),
        _ => {
            return Err(Error::invalid(format!(
                "its dtype ({dtype:.20}) is not read; save the samples as numpy.complex64"
            )));
        }
    };
    Ok(SampleType::new(scalar, complex, dtype.starts_with('>')))
}

//! NumPy's .npy files and .npz bundles.
//!
//! `npyz` parses the headers. The numbers are streamed like those of every other format, and not
//! through its element reader.

use std::io::Read;
use std::path::Path;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::array::{self, Array, Numbers, Storage};
use super::decode::Encoding;
use super::extent::{Extent, Spool, damaged};
use super::sample_type::Scalar;
use super::variables::{self, MAX_VARIABLES, Variable};
use super::{Container, Recording, SampleType, zip_file};
use crate::error::require;
use crate::{Error, Result};

pub(super) const SIGNATURE: &[u8] = b"\x93NUMPY";
const MAX_HEADER_BYTES: usize = 1 << 16;
/// A plain array's header has two brackets. The parser's time doubles with each that is nested.
const MAX_BRACKETS: usize = 6;

pub(super) fn open(file: &Extent) -> Result<Recording> {
    let (header, start) = read_header(file.clone())?;
    let (sample_type, shape) = (sample_type(&header)?, shape(&header));
    let bytes = array::count_elements(&shape)? * sample_type.bytes() as u64;
    let numbers = Numbers { data: file.part(start, bytes), encoding: Encoding::of(sample_type) };
    let storage = Storage::of(sample_type, numbers);
    let column_major = header.order() == Order::Fortran;
    Array { container: Container::Numpy, shape, column_major, storage }.into_recording(sample_type)
}

/// Opens one array of a .npz bundle. Only that array is unpacked.
pub(super) fn open_bundle(path: &Path, file: &Extent, wanted: Option<&str>) -> Result<Recording> {
    let mut archive = zip_file::open(path)?;
    if archive.len() > MAX_VARIABLES {
        return Err(variables::too_many());
    }
    let mut found = Vec::new();
    for index in 0..archive.len() {
        let entry = zip_file::entry(&mut archive, index)?;
        let Some(name) = entry.name().strip_suffix(".npy").map(str::to_owned) else { continue };
        match read_header(entry) {
            Ok((header, _)) => found.extend(sample_type(&header).ok().map(|kind| Variable {
                name,
                shape: shape(&header),
                complex: kind.complex,
                stored: index,
            })),
            Err(error) if error == unread_dtype("structured") => {}
            // Passing over an unreadable array could make another one look like the only one.
            Err(error) => return Err(error.at(name)),
        }
    }
    let entry = zip_file::entry(&mut archive, variables::choose(&found, wanted)?.stored)?;
    open(&zip_file::contents(entry, file, &mut Spool::new(file.len())?)?)
}

/// The header, and the offset of the numbers.
pub(super) fn read_header(mut from: impl Read) -> Result<(NpyHeader, u64)> {
    let mut bytes = Vec::new();
    from.by_ref().take(12).read_to_end(&mut bytes).map_err(damaged)?;
    require!(
        bytes.starts_with(SIGNATURE),
        "it has no NumPy header; write it with numpy.save, or name what tofile wrote by its type, such as .cf32"
    );
    // The parser allocates the length that the file states, so that is checked first.
    let (start, len) = match bytes[SIGNATURE.len()..] {
        [1, _, a, b, ..] => (10, usize::from(u16::from_le_bytes([a, b]))),
        [2 | 3, _, a, b, c, d] => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => return Err(damaged("its .npy version is not 1, 2 or 3")),
    };
    if len > MAX_HEADER_BYTES {
        return Err(damaged("its header is impossibly long"));
    }
    let rest = (start + len).saturating_sub(bytes.len());
    from.take(rest as u64).read_to_end(&mut bytes).map_err(damaged)?;
    let text = &mut bytes[start..];
    if text.iter().filter(|byte| b"([{".contains(byte)).count() > MAX_BRACKETS {
        return Err(unread_dtype("structured"));
    }
    // Python 2 wrote long integers with an L, which the parser does not know.
    text.iter_mut().filter(|byte| **byte == b'L').for_each(|byte| *byte = b' ');
    let header = NpyHeader::from_reader(&bytes[..]);
    Ok((header.map_err(|_| damaged("its header cannot be parsed"))?, (start + len) as u64))
}

fn shape(header: &NpyHeader) -> Vec<usize> {
    header.shape().iter().map(|&len| len.try_into().unwrap_or(usize::MAX)).collect()
}

fn unread_dtype(name: impl std::fmt::Display) -> Error {
    Error::invalid(format!("its dtype ({name}) is not read; save the samples as numpy.complex64"))
}

fn sample_type(header: &NpyHeader) -> Result<SampleType> {
    let DType::Plain(dtype) = header.dtype() else { return Err(unread_dtype("structured")) };
    let (kind, bytes) = (dtype.type_char(), dtype.size_field());
    let scalar = match kind {
        TypeChar::Complex => Scalar::float(bytes / 2),
        TypeChar::Float => Scalar::float(bytes),
        TypeChar::Int | TypeChar::Uint => Scalar::integer(bytes, kind == TypeChar::Int),
        _ => None,
    };
    let scalar = scalar.ok_or_else(|| unread_dtype(&dtype))?;
    Ok(SampleType::new(scalar, kind == TypeChar::Complex, dtype.endianness() == Endianness::Big))
}

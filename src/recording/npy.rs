//! NumPy's .npy files and .npz bundles.
//!
//! `npyz` parses the headers. The numbers are streamed like those of every other format, and not
//! through its element reader.

use std::path::Path;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::array::{self, Array, Numbers, Storage};
use super::decode::Encoding;
use super::extent::{Extent, Spool};
use super::npy_header::{read_header, unread_dtype};
use super::sample_type::Scalar;
use super::variables::{self, MAX_VARIABLES, Variable};
use super::{Container, Recording, SampleType, zip_file};
use crate::Result;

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

fn shape(header: &NpyHeader) -> Vec<usize> {
    header.shape().iter().map(|&len| len.try_into().unwrap_or(usize::MAX)).collect()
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

//! HDF5 files, and MATLAB's version 7.3, which is HDF5 behind a 512-byte header.
//!
//! A contiguous dataset is read in place. A chunked one is unpacked to a temporary file, a slab at
//! a time. Links and data in other files are not followed.

use std::collections::HashSet;
use std::path::Path;

use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::layout::DataLayout;
use hdf5_reader::{
    ByteOrder, Dataset, Datatype, FilterRegistry, H5Type, Hdf5File, SliceInfo, SliceInfoElem,
};

use super::array::{self, Array, Numbers, Storage};
use super::decode::Encoding;
use super::extent::{Extent, Spool, damaged};
use super::sample_type::Scalar;
use super::variables::{self, MAX_VARIABLES, Variable};
use super::{Container, Recording, SampleType};
use crate::{Error, Result, text};

/// The names that h5py, MATLAB, Julia and ITU-R SM.2117 give to the parts of a complex number.
const PART_NAMES: [[&str; 2]; 4] = [["r", "i"], ["real", "imag"], ["re", "im"], ["i", "q"]];
/// Elements that are unpacked at a time.
const SLAB_ELEMENTS: u64 = 1 << 20;

/// h5py's `compression="lzf"`. The one crate for it is deprecated.
const LZF_FILTER: u16 = 32_000;

/// Each token of LZF is a run of up to 32 literal bytes, or a copy of earlier output.
fn unpack_lzf(mut packed: &[u8], max_bytes: usize) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(2 * packed.len());
    while let Some(&token) = packed.split_off_first() {
        let (kind, low) = (usize::from(token >> 5), usize::from(token & 31));
        if kind == 0 {
            out.extend_from_slice(packed.split_off(..=low)?);
            continue;
        }
        let length = 2 + kind + if kind == 7 { usize::from(*packed.split_off_first()?) } else { 0 };
        let first = out
            .len()
            .checked_sub((low << 8) + usize::from(*packed.split_off_first()?) + 1)
            .filter(|_| out.len() < max_bytes)?;
        (first..first + length).for_each(|at| out.push(out[at]));
    }
    Some(out)
}

pub(super) fn open(
    path: &Path,
    whole: &Extent,
    container: Container,
    wanted: Option<&str>,
) -> Result<Recording> {
    let (mut filters, mut options) =
        (FilterRegistry::default(), hdf5_reader::OpenOptions::default());
    let most = options.max_chunk_bytes;
    filters.register(
        LZF_FILTER,
        Box::new(move |_, packed, _| {
            unpack_lzf(packed, most).ok_or_else(|| {
                hdf5_reader::error::Error::InvalidData("an LZF chunk cannot be unpacked".into())
            })
        }),
    );
    options.filter_registry = Some(filters);
    let file = Hdf5File::open_with_options(path, options).map_err(unreadable)?;
    let found = list(&file)?;
    let Variable { name, shape, stored: dataset, .. } = variables::choose(&found, wanted)?;
    let sample_type = sample_type(dataset.dtype()).ok_or_else(|| {
        Error::invalid(format!(
            "`{name}` has a type that is not read; save it as complex floats, the real part first"
        ))
    })?;
    let bytes = array::count_elements(shape)? * sample_type.bytes() as u64;
    let data = match offset_in_file(&file, dataset, bytes)? {
        Some(offset) => whole.part(offset, bytes),
        None => unpack(dataset, sample_type.bytes(), bytes, whole.len())?,
    };
    // MATLAB stores an array in column-major order, and so writes its shape reversed.
    let (mut shape, column_major) = (shape.clone(), container == Container::Matlab);
    if column_major {
        shape.reverse();
    }
    let storage = Storage::of(sample_type, Numbers { data, encoding: Encoding::of(sample_type) });
    Array { container, shape, column_major, storage }.into_recording(sample_type)
}

fn unreadable(error: hdf5_reader::error::Error) -> Error {
    damaged(format_args!("HDF5: {:.200}", text::printable(&error.to_string())))
}

/// The numeric datasets of every group, named by their paths.
fn list(file: &Hdf5File) -> Result<Vec<Variable<Dataset>>> {
    let (mut found, mut visited) = (Vec::new(), HashSet::new());
    let mut pending = vec![(String::new(), file.root_group().map_err(unreadable)?)];
    while let Some((prefix, group)) = pending.pop() {
        // Links may form a loop.
        if !visited.insert(group.address()) {
            continue;
        }
        let (groups, datasets) = group.members().map_err(unreadable)?;
        // MATLAB keeps the contents of cells and objects in groups whose names start with #.
        let groups = groups.into_iter().filter(|group| !group.name().starts_with('#'));
        pending.extend(groups.map(|group| (format!("{prefix}{}/", group.name()), group)));
        for dataset in datasets {
            let complex = match dataset.dtype() {
                Datatype::Compound { fields, .. } if fields.len() == 2 => true,
                Datatype::FixedPoint { .. } | Datatype::FloatingPoint { .. } => false,
                _ => continue,
            };
            let length = |&len: &u64| len.try_into().unwrap_or(usize::MAX);
            found.push(Variable {
                name: format!("{prefix}{}", dataset.name()),
                shape: dataset.shape().iter().map(length).collect(),
                complex,
                stored: dataset,
            });
        }
        if found.len() + visited.len() + pending.len() > MAX_VARIABLES {
            return Err(variables::too_many());
        }
    }
    Ok(found)
}

fn sample_type(dtype: &Datatype) -> Option<SampleType> {
    let (scalar, order) = match dtype {
        Datatype::FixedPoint { size, signed, byte_order } => {
            (Scalar::integer((*size).into(), *signed)?, byte_order)
        }
        Datatype::FloatingPoint { size, byte_order } => {
            (Scalar::float((*size).into())?, byte_order)
        }
        Datatype::Compound { size, fields } => {
            let [real, imaginary] = &fields[..] else { return None };
            let part = sample_type(&real.datatype).filter(|part| !part.complex)?;
            let named = |[first, second]: &[&str; 2]| {
                text::same_name(first, &real.name) && text::same_name(second, &imaginary.name)
            };
            let bytes = part.bytes() as u32;
            let is_pair = PART_NAMES.iter().any(named)
                && sample_type(&imaginary.datatype) == Some(part)
                && (real.byte_offset, imaginary.byte_offset, *size) == (0, bytes, 2 * bytes);
            return is_pair.then_some(SampleType { complex: true, ..part });
        }
        _ => return None,
    };
    Some(SampleType::new(scalar, false, *order == ByteOrder::BigEndian))
}

/// Where the dataset's `bytes` lie, if they are one stretch of the file.
fn offset_in_file(file: &Hdf5File, dataset: &Dataset, bytes: u64) -> Result<Option<u64>> {
    let header = file.get_or_parse_header(dataset.address()).map_err(unreadable)?;
    Ok(header.messages.iter().find_map(|message| match message {
        HdfMessage::DataLayout(message) => match message.layout {
            // An address of all ones means that the data are unwritten, or in another file.
            DataLayout::Contiguous { address, size } if size == bytes && address != u64::MAX => {
                address.checked_add(file.superblock().base_address)
            }
            _ => None,
        },
        _ => None,
    }))
}

/// An element's bytes as they are stored, padded to the size of a complex double.
#[derive(Clone)]
struct Element([u8; 16]);

impl H5Type for Element {
    fn hdf5_type() -> Datatype {
        Datatype::Opaque { size: 16, tag: String::new() }
    }

    fn from_bytes(bytes: &[u8], _: &Datatype) -> hdf5_reader::error::Result<Self> {
        let (mut element, len) = ([0; 16], bytes.len().min(16));
        element[..len].copy_from_slice(&bytes[..len]);
        Ok(Self(element))
    }

    fn element_size(dtype: &Datatype) -> usize {
        sample_type(dtype).map_or(16, SampleType::bytes)
    }
}

/// Copies the dataset to a temporary file in row-major order.
fn unpack(dataset: &Dataset, element_bytes: usize, bytes: u64, packed: u64) -> Result<Extent> {
    let mut spool = Spool::new(packed)?;
    spool.check_room(bytes)?;
    let shape = dataset.shape();
    let inner = |axis: usize| shape[axis + 1..].iter().product::<u64>();
    // A slab is a run along this axis, with one index of each axis before it and all of each after.
    let axis = (0..shape.len()).find(|&axis| inner(axis) <= SLAB_ELEMENTS);
    let axis = axis.ok_or_else(|| Error::invalid("it is a single number; choose an array"))?;
    let step = SLAB_ELEMENTS / inner(axis);
    for outer in 0..shape[..axis].iter().product::<u64>() {
        for start in (0..shape[axis]).step_by(step as usize) {
            let (mut slab, mut rest) = (SliceInfo::all(shape.len()), outer);
            for (selection, len) in slab.selections.iter_mut().zip(&shape[..axis]).rev() {
                *selection = SliceInfoElem::Index(rest % len);
                rest /= len;
            }
            let end = shape[axis].min(start + step);
            slab.selections[axis] = SliceInfoElem::Slice { start, end, step: 1 };
            let elements = dataset.read_slice::<Element>(&slab).map_err(unreadable)?;
            let mut block = Vec::with_capacity(elements.len() * element_bytes);
            elements.iter().for_each(|element| block.extend(&element.0[..element_bytes]));
            spool.push(&block)?;
        }
    }
    Ok(spool.into_extent())
}

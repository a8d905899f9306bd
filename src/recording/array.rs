//! NumPy, MATLAB and HDF5 arrays, seen as channels of samples or as a grid of symbols.

use super::decode::Encoding;
use super::extent::{Extent, Spool, damaged};
use super::layout::{Channel, Plane};
use super::reader::Cursor;
use super::{Container, SampleType};
use crate::error::require;
use crate::{Complex32, Error, Result, limits};

/// Axes in an array, as in NumPy.
pub(super) const MAX_AXES: usize = 32;
/// The shorter axis of a matrix is taken for channels up to this length.
const MAX_CHANNEL_AXIS: usize = 16;
/// Elements held at a time while an array is put in another order.
const REORDER_ELEMENTS: usize = 1 << 20;

/// A stretch of stored numbers.
#[derive(Debug)]
pub(super) struct Numbers {
    pub(super) data: Extent,
    pub(super) encoding: Encoding,
}

impl Numbers {
    /// As many as exist of `rows` rows of `width` numbers, from row `first` on.
    fn plane(&self, first: u64, rows: u64, width: usize) -> Plane {
        let row_bytes = (width * self.encoding.scalar.bytes()) as u64;
        Plane::unbroken(self.data.part(first * row_bytes, rows * row_bytes), self.encoding, width)
    }
}

#[derive(Debug)]
pub(super) enum Storage {
    Real(Numbers),
    /// Each real part is followed by its imaginary part.
    Interleaved(Numbers),
    /// All the real parts, and all the imaginary parts.
    Split(Numbers, Numbers),
}

impl Storage {
    /// Numbers of this type, with the parts of a complex one side by side.
    pub(super) fn of(sample_type: SampleType, numbers: Numbers) -> Self {
        if sample_type.complex { Self::Interleaved(numbers) } else { Self::Real(numbers) }
    }
}

#[derive(Debug)]
pub(super) struct Array {
    pub(super) container: Container,
    /// Checked by [`count_elements`].
    pub(super) shape: Vec<usize>,
    /// Whether the first axis varies fastest in storage, rather than the last.
    pub(super) column_major: bool,
    pub(super) storage: Storage,
}

/// The elements in a shape, which leaves room to count their bytes.
pub(super) fn count_elements(shape: &[usize]) -> Result<u64> {
    require!(!shape.contains(&0), "the array is empty; check how it was saved");
    let count = shape.iter().try_fold(1u64, |count, &len| count.checked_mul(len as u64));
    let count = count.filter(|&count| count < 1 << 56 && shape.len() <= MAX_AXES);
    count.ok_or_else(|| damaged("the array's shape is impossibly large"))
}

impl Array {
    pub(super) fn elements(&self) -> u64 {
        self.shape.iter().map(|&len| len as u64).product()
    }

    /// The lengths of the axes that are longer than 1, the fastest in storage first.
    fn stored_axes(&self) -> Vec<usize> {
        let mut axes: Vec<usize> = self.shape.iter().copied().filter(|&len| len > 1).collect();
        if !self.column_major {
            axes.reverse();
        }
        axes
    }

    /// The storage as rows of `width` elements: each column of some of the rows.
    fn columns(&self, first: u64, rows: u64, width: usize) -> Vec<Channel> {
        match &self.storage {
            Storage::Real(numbers) => numbers.plane(first, rows, width).columns(),
            Storage::Interleaved(numbers) => numbers.plane(first, rows, 2 * width).pairs(),
            Storage::Split(real, imaginary) => {
                let [i, q] = [real, imaginary].map(|part| part.plane(first, rows, width).columns());
                i.iter().zip(&q).map(|(i, q)| i.with_q(q)).collect()
            }
        }
    }

    /// Every element, in storage order.
    pub(super) fn flat(&self) -> Channel {
        self.columns(0, self.elements(), 1).remove(0)
    }

    /// The sample streams in the array. A grid has none.
    pub(super) fn channels(&self) -> Vec<Channel> {
        let one_after_another = |count: usize, len: usize| {
            let starts = (0..count).map(|channel| (channel * len) as u64);
            starts.flat_map(|start| self.columns(start, len as u64, 1)).collect()
        };
        // A matrix with more than two channels must be far longer than it is wide.
        let are_channels =
            |count: usize, len: usize| count == 2 || (count <= MAX_CHANNEL_AXIS && len > 8 * count);
        let vectors = match self.stored_axes()[..] {
            [] | [_] => vec![self.flat()],
            // Time runs down the columns, whatever the storage order.
            [2, 2] if self.column_major => one_after_another(2, 2),
            [count, len] if are_channels(count, len) => self.columns(0, len as u64, count),
            [len, count] if are_channels(count, len) => one_after_another(count, len),
            _ => Vec::new(),
        };
        match (&self.storage, &vectors[..]) {
            (Storage::Real(_), [i, q]) => vec![i.with_q(q)],
            (Storage::Real(_), _) => Vec::new(),
            _ => vectors,
        }
    }

    pub(super) fn not_a_stream(&self) -> Error {
        let shape = &self.shape;
        Error::invalid(match self.storage {
            Storage::Real(_) => format!(
                "it is a real array of shape {shape:?}, but I and Q are needed; save a complex vector, or two columns"
            ),
            _ => format!(
                "an array of shape {shape:?} is not a stream of samples; save a vector, or a column for each of up to {MAX_CHANNEL_AXIS} channels"
            ),
        })
    }

    /// The elements in symbol order, subcarriers fastest.
    pub(super) fn grid(&self, subcarriers: usize) -> Result<Channel> {
        let shape = &self.shape;
        if self.stored_axes().len() <= 1 && self.elements().is_multiple_of(subcarriers as u64) {
            return Ok(self.flat());
        }
        let [first, last] = [shape.first(), shape.last()].map(|len| len == Some(&subcarriers));
        require!(
            (first || last) && shape.len() <= 3,
            "an array of shape {shape:?} is not a grid of {subcarriers} subcarriers; check --subcarriers, \
             and save [symbols, subcarriers] from NumPy or [subcarriers, symbols] from MATLAB"
        );
        let subcarriers_first =
            if first && last { self.container == Container::Matlab } else { first };
        if subcarriers_first == self.column_major {
            return Ok(self.flat());
        }
        let mut spool = Spool::new(0)?;
        self.transposed(|block| spool.push(bytemuck::cast_slice(block)))?;
        let native = SampleType { big_endian: cfg!(target_endian = "big"), ..SampleType::CF32 };
        Ok(Plane::unbroken(spool.into_extent(), Encoding::of(native), 2).pairs().remove(0))
    }

    /// Every element, in C order.
    pub(super) fn read_all(&self, max_elements: usize) -> Result<Vec<Complex32>> {
        require!(
            self.elements() <= max_elements as u64,
            "an array of shape {:?} is above the limit of {max_elements} elements; save a part of it",
            self.shape
        );
        let mut cursor = self.whole()?;
        let mut all = Vec::with_capacity(self.elements() as usize);
        if self.column_major && self.stored_axes().len() > 1 {
            self.transposed(|block| {
                all.extend_from_slice(block);
                Ok(())
            })?;
        } else {
            all.resize(self.elements() as usize, Complex32::ZERO);
            cursor.read(&mut [&mut all])?;
        }
        Ok(all)
    }

    fn whole(&self) -> Result<Cursor> {
        let flat = self.flat();
        if flat.samples() < self.elements() {
            return Err(damaged("part of the array is missing"));
        }
        Ok(Cursor::new(vec![flat]))
    }

    /// Hands over the elements, block by block, with the order of the axes reversed.
    fn transposed(&self, mut take: impl FnMut(&[Complex32]) -> Result<()>) -> Result<()> {
        let mut cursor = self.whole()?;
        let axes = self.stored_axes();
        let (&slabs, inner) = axes.split_first().unwrap_or((&1, &[]));
        let slab: usize = inner.iter().product();
        require!(
            slab <= limits::ELEMENTS,
            "an array of shape {:?} is too large to reorder; save it with its axes reversed",
            self.shape
        );
        let step = (REORDER_ELEMENTS / slab).clamp(1, slabs);
        let mut block = vec![Complex32::ZERO; step * slab];
        let mut line = vec![Complex32::ZERO; step];
        for first in (0..slabs).step_by(step) {
            let line = &mut line[..step.min(slabs - first)];
            for stored in 0..slab {
                cursor.time = stored as u64 * slabs as u64 + first as u64;
                cursor.read(&mut [line])?;
                let (place, _) = inner
                    .iter()
                    .fold((0, stored), |(place, rest), len| (place * len + rest % len, rest / len));
                for (out, element) in block[place..].iter_mut().step_by(slab).zip(&*line) {
                    *out = *element;
                }
            }
            take(&block[..line.len() * slab])?;
        }
        Ok(())
    }
}

//! Tiles of four vectors, for kernels that keep several steps on a row in registers.

use pulp::Simd;

use super::simd::{load, store};
use crate::Complex32;

/// With a sum for each part of a gain, four vectors hide the latency of a multiply-add.
pub(crate) const VECTORS: usize = 4;
const MAX_WIDTH: usize = 8 * VECTORS;

pub(crate) type Tile<S> = [<S as Simd>::c32s; VECTORS];

/// The values in a tile.
pub(crate) const fn width<S: Simd>() -> usize {
    VECTORS * S::C32_LANES
}

/// A tile from each vector's number. The compiler may leave a loop rolled, and its vectors in memory.
#[inline(always)]
pub(crate) fn each<T>(mut vector: impl FnMut(usize) -> T) -> [T; VECTORS] {
    [vector(0), vector(1), vector(2), vector(3)]
}

/// The tile of `row` from `column` on, with zeros past its end.
#[inline(always)]
pub(crate) fn read<S: Simd>(row: &[Complex32], column: usize) -> Tile<S> {
    let padded;
    let values = if let Some(whole) = row.get(column..column + width::<S>()) {
        whole
    } else {
        padded = pad(&row[column..]);
        &padded[..width::<S>()]
    };
    each(
        #[inline(always)]
        |i| load::<S>(&values[i * S::C32_LANES..]),
    )
}

#[cold]
fn pad(values: &[Complex32]) -> [Complex32; MAX_WIDTH] {
    let mut padded = [Complex32::ZERO; MAX_WIDTH];
    padded[..values.len()].copy_from_slice(values);
    padded
}

/// Writes as much of `tile` as fits `row` from `column` on.
#[inline(always)]
pub(crate) fn write<S: Simd>(row: &mut [Complex32], column: usize, tile: Tile<S>) {
    if let Some(whole) = row.get_mut(column..column + width::<S>()) {
        each(
            #[inline(always)]
            |i| store::<S>(&mut whole[i * S::C32_LANES..], tile[i]),
        );
    } else {
        let spilled = [tile[0], tile[1], tile[2], tile[3]];
        copy_start(&mut row[column..], bytemuck::cast_slice(&spilled));
    }
}

#[cold]
fn copy_start(out: &mut [Complex32], values: &[Complex32]) {
    out.copy_from_slice(&values[..out.len()]);
}

//! Tiles of four vectors, for kernels that keep several steps on a row in registers.

use pulp::Simd;

use super::Buffer;
use super::simd::{arch, complex, load, parts, store};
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

/// The values in a tile on this processor.
#[pulp::with_simd(width_here = arch())]
#[inline(always)]
pub(crate) fn width_with<S: Simd>(_simd: S) -> usize {
    width::<S>()
}

/// `values` as whole tiles.
#[inline(always)]
pub(crate) fn tiles<S: Simd>(values: &[Complex32]) -> &[Tile<S>] {
    S::as_simd_c32s(values).0.as_chunks().0
}

#[inline(always)]
pub(crate) fn tiles_mut<S: Simd>(values: &mut [Complex32]) -> &mut [Tile<S>] {
    S::as_mut_simd_c32s(values).0.as_chunks_mut().0
}

/// The first tile of each of some `rows` of this `length`, then the second of each, and so on.
#[pulp::with_simd(interleaved = arch())]
#[inline(always)]
pub(crate) fn interleaved_with<S: Simd>(_simd: S, rows: &[Complex32], length: usize) -> Buffer {
    let count = rows.len() / length;
    let mut out = Buffer::dirty(length.next_multiple_of(width::<S>()) * count);
    for (index, tiles) in tiles_mut::<S>(&mut out).chunks_exact_mut(count).enumerate() {
        for (tile, row) in tiles.iter_mut().zip(rows.chunks_exact(length)) {
            *tile = read::<S>(row, index * width::<S>());
        }
    }
    out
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

/// `base` + Σ `gains[i]` · `tiles[i]`
#[inline(always)]
pub(crate) fn combine<S: Simd>(
    simd: S,
    base: Tile<S>,
    gains: &[Complex32],
    tiles: &[Tile<S>],
) -> Tile<S> {
    // The gains' real and imaginary parts are summed apart, and joined once at the end.
    let (mut straight, mut turned) = (base, [simd.splat_c32s(Complex32::ZERO); VECTORS]);
    for (gain, tile) in gains.iter().zip(tiles) {
        straight = add_scaled(simd, straight, gain.re, tile);
        turned = add_scaled(simd, turned, gain.im, tile);
    }
    let quarter_turn = parts::<S>(simd.splat_c32s(Complex32::new(-1.0, 1.0)));
    each(
        #[inline(always)]
        |i| {
            let swapped = parts::<S>(simd.swap_re_im_c32s(turned[i]));
            complex::<S>(simd.mul_add_e_f32s(quarter_turn, swapped, parts::<S>(straight[i])))
        },
    )
}

#[inline(always)]
fn add_scaled<S: Simd>(simd: S, sums: Tile<S>, gain: f32, tile: &Tile<S>) -> Tile<S> {
    let gain = simd.splat_f32s(gain);
    each(
        #[inline(always)]
        |i| complex::<S>(simd.mul_add_e_f32s(gain, parts::<S>(tile[i]), parts::<S>(sums[i]))),
    )
}

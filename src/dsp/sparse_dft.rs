//! DFTs down columns of which only a few bins are wanted, or only a few are not zero.
//!
//! Columns come in tiles of one cache line. With M = R·Q rows, row m + Q·j of bin k is
//! exp(−j2πkm/M) times a DFT of R points from k mod R to j. So a tile's bins are grouped into
//! layers of R bins with distinct residues. A layer costs one twiddle pass and one butterfly pass,
//! where a full FFT needs several passes and also transforms the zeros.

use std::collections::HashMap;
use std::f64::consts::TAU;

use pulp::Simd;

use super::butterfly::Butterfly;
use super::narrow;
use super::simd::{arch, complex, load, parts, store};
use crate::{Complex32, Complex64};

/// The values in one cache line.
pub(crate) const TILE: usize = 8;
pub(crate) type Tile = [Complex32; TILE];

const RADICES: [usize; 6] = [8, 7, 5, 4, 3, 2];

/// A coefficient vector holds R tiles for each layer. A grid is stored column by column, in the
/// order that [`place`](Self::place) gives.
pub(crate) struct SparseDft {
    radix: usize,
    /// exp(−j2πi/M)
    roots: Vec<Complex32>,
    /// The same, for the inverse.
    conjugates: Vec<Complex32>,
    layers: Vec<Layer>,
    /// M for each distinct layer, by m and then by residue.
    twiddles: Vec<Complex32>,
}

struct Layer {
    column: usize,
    twiddles: usize,
    /// Whether this is the first layer of its column.
    leads: bool,
}

impl SparseDft {
    pub(crate) fn new(rows: usize) -> Self {
        let root = |i: usize| narrow(Complex64::cis(-TAU * i as f64 / rows as f64));
        let roots: Vec<Complex32> = (0..rows).map(root).collect();
        Self {
            radix: RADICES.into_iter().find(|&radix| rows.is_multiple_of(radix)).unwrap_or(1),
            conjugates: roots.iter().map(Complex32::conj).collect(),
            roots,
            layers: Vec::new(),
            twiddles: Vec::new(),
        }
    }

    /// Plans for the bins that `wanted` marks, M for each column. Every column must have one.
    /// Returns the tile of a coefficient vector that each goes to.
    pub(crate) fn plan(&mut self, wanted: &[bool]) -> Vec<usize> {
        let (rows, radix) = (self.roots.len(), self.radix);
        let (mut slots, mut known) = (vec![0; wanted.len()], HashMap::new());
        self.layers.clear();
        self.twiddles.clear();
        for (column, wanted) in wanted.chunks_exact(rows).enumerate() {
            let (mut layers, mut depths) = (Vec::<[usize; 8]>::new(), [0; 8]);
            for bin in (0..rows).filter(|&bin| wanted[bin]) {
                let (residue, depth) = (bin % radix, &mut depths[bin % radix]);
                layers.resize(layers.len().max(*depth + 1), [0; 8]);
                layers[*depth][residue] = bin;
                slots[column * rows + bin] = (self.layers.len() + *depth) * radix + residue;
                *depth += 1;
            }
            for (depth, bins) in layers.into_iter().enumerate() {
                let twiddles = *known.entry(bins).or_insert_with(|| {
                    let twiddle = |i: usize| self.roots[bins[i % radix] * (i / radix) % rows];
                    self.twiddles.extend((0..rows).map(twiddle));
                    self.twiddles.len() - rows
                });
                self.layers.push(Layer { column, twiddles, leads: depth == 0 });
            }
        }
        slots
    }

    /// The tiles of a coefficient vector.
    pub(crate) fn slots(&self) -> usize {
        self.layers.len() * self.radix
    }

    /// The stride from one column of a grid to the next. It is odd, to spread a row over the cache
    /// sets.
    pub(crate) fn pitch(&self) -> usize {
        self.roots.len() | 1
    }

    /// Where a row lies in each column of a grid.
    pub(crate) fn place(&self, row: usize) -> usize {
        let steps = self.roots.len() / self.radix;
        row % steps * self.radix + row / steps
    }

    /// The forward DFT of `bins`, whose unplanned slots must be zero.
    pub(crate) fn synthesise(&self, bins: &[Tile], grid: &mut [Tile]) {
        run(self, bins, grid, true);
    }

    /// The unnormalised inverse DFT of `grid`. Unplanned slots of `bins` get garbage.
    pub(crate) fn analyse(&self, grid: &[Tile], bins: &mut [Tile]) {
        run(self, grid, bins, false);
    }
}

#[pulp::with_simd(run = arch())]
#[inline(always)]
fn run_with<'a, S: Simd>(
    simd: S,
    plan: &'a SparseDft,
    input: &'a [Tile],
    output: &'a mut [Tile],
    forward: bool,
) {
    match plan.radix {
        8 => layers::<S, 8>(simd, plan, input, output, forward),
        7 => layers::<S, 7>(simd, plan, input, output, forward),
        5 => layers::<S, 5>(simd, plan, input, output, forward),
        4 => layers::<S, 4>(simd, plan, input, output, forward),
        3 => layers::<S, 3>(simd, plan, input, output, forward),
        2 => layers::<S, 2>(simd, plan, input, output, forward),
        _ => layers::<S, 1>(simd, plan, input, output, forward),
    }
}

#[inline(always)]
fn layers<S: Simd, const R: usize>(
    simd: S,
    plan: &SparseDft,
    input: &[Tile],
    output: &mut [Tile],
    forward: bool,
) {
    let butterfly = match forward {
        true => Butterfly::<S, R>::new(simd, -1.0, &plan.roots),
        false => Butterfly::<S, R>::new(simd, 1.0, &plan.conjugates),
    };
    let (rows, zero) = (plan.roots.len(), simd.splat_f32s(0.0));
    let mut legs = [complex::<S>(zero); R];
    for (index, layer) in plan.layers.iter().enumerate() {
        let twiddles = plan.twiddles[layer.twiddles..][..rows].as_chunks::<R>().0;
        let (column, slots) = (layer.column * plan.pitch(), index * R);
        for lane in (0..TILE / S::C32_LANES).map(|part| part * S::C32_LANES) {
            // The twiddles' real parts go with `bins`, and their imaginary ones with `crossed`.
            let (mut bins, mut crossed) = ([zero; R], [zero; R]);
            if forward {
                for leg in 0..R {
                    bins[leg] = parts::<S>(load::<S>(&input[slots..][..R][leg][lane..]));
                    crossed[leg] = turned(simd, bins[leg]);
                }
                let column = output[column..][..rows].as_chunks_mut::<R>().0;
                for (tiles, twiddles) in column.iter_mut().zip(twiddles) {
                    for leg in 0..R {
                        let Complex32 { re, im } = twiddles[leg];
                        let across = simd.mul_f32s(simd.splat_f32s(im), crossed[leg]);
                        legs[leg] = complex::<S>(simd.mul_add_e_f32s(
                            simd.splat_f32s(re),
                            bins[leg],
                            across,
                        ));
                    }
                    butterfly.apply(&mut legs);
                    if !layer.leads {
                        for leg in 0..R {
                            legs[leg] = simd.add_c32s(legs[leg], load::<S>(&tiles[leg][lane..]));
                        }
                    }
                    for leg in 0..R {
                        store::<S>(&mut tiles[leg][lane..], legs[leg]);
                    }
                }
            } else {
                let column = input[column..][..rows].as_chunks::<R>().0;
                for (tiles, twiddles) in column.iter().zip(twiddles) {
                    for leg in 0..R {
                        legs[leg] = load::<S>(&tiles[leg][lane..]);
                    }
                    butterfly.apply(&mut legs);
                    for leg in 0..R {
                        let (Complex32 { re, im }, value) = (twiddles[leg], parts::<S>(legs[leg]));
                        bins[leg] = simd.mul_add_e_f32s(simd.splat_f32s(re), value, bins[leg]);
                        crossed[leg] =
                            simd.mul_add_e_f32s(simd.splat_f32s(im), value, crossed[leg]);
                    }
                }
                for leg in 0..R {
                    let bin = simd.sub_f32s(bins[leg], turned(simd, crossed[leg]));
                    store::<S>(&mut output[slots..][..R][leg][lane..], complex::<S>(bin));
                }
            }
        }
    }
}

/// j times `vector`.
#[inline(always)]
fn turned<S: Simd>(simd: S, vector: S::f32s) -> S::f32s {
    parts::<S>(simd.swap_re_im_c32s(simd.conj_c32s(complex::<S>(vector))))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::{largest_error, noise};
    use crate::dsp::widen;

    #[test]
    fn both_directions_match_the_defining_sums_for_every_radix() {
        for rows in (1..=16).chain([31, 32, 100]) {
            let mut wanted: Vec<bool> = noise(1, 3 * rows).iter().map(|z| z.re > 0.0).collect();
            wanted.iter_mut().step_by(rows).for_each(|first| *first = true);
            let mut dft = SparseDft::new(rows);
            dft.plan(&vec![true; rows]);
            let slots = dft.plan(&wanted);
            let chosen = || (0..3 * rows).filter(|&cell| wanted[cell]);
            let tiles = |seed, count| noise(seed, TILE * count).as_chunks::<TILE>().0.to_vec();
            let (values, grid) = (tiles(2, 3 * rows), tiles(3, 3 * dft.pitch()));
            let mut bins = vec![[Complex32::ZERO; TILE]; dft.slots()];
            chosen().for_each(|cell| bins[slots[cell]] = values[cell]);
            let at = |cell: usize| cell / rows * dft.pitch() + dft.place(cell % rows);
            let sum = |cell: usize, sign: f64, term: &dyn Fn(usize) -> Tile| -> Tile {
                let first = cell - cell % rows;
                let turn = |i: usize| {
                    Complex64::cis(sign * TAU * (i * (cell % rows)) as f64 / rows as f64)
                };
                std::array::from_fn(|lane| {
                    narrow((0..rows).map(|i| widen(term(first + i)[lane]) * turn(i)).sum())
                })
            };
            with_each_instruction_set(|| {
                let (mut made, mut found) = (grid.clone(), bins.clone());
                run(&dft, &bins, &mut made, true);
                run(&dft, &grid, &mut found, false);
                let sparse = |cell: usize| values[cell].map(|x| x * f32::from(wanted[cell]));
                let allowed = 1e-6 * (rows as f32).sqrt();
                for cell in 0..3 * rows {
                    assert!(largest_error(&made[at(cell)], &sum(cell, -1.0, &sparse)) < allowed);
                }
                for cell in chosen() {
                    let want = sum(cell, 1.0, &|cell| grid[at(cell)]);
                    assert!(largest_error(&found[slots[cell]], &want) < allowed, "{rows} rows");
                }
            });
        }
    }
}

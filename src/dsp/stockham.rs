//! A row FFT for powers of two from 64 to 4096, written once for every vector width.
//!
//! One pass of radix 8 or 16 and transposes of square tiles leave a shorter transform in each lane.
//! Stockham passes on whole vectors finish them in natural order. Unlike RustFFT it uses AVX-512,
//! and it applies a window or a scale in its first pass, at almost no cost.

use std::f64::consts::TAU;
use std::sync::{Arc, Mutex, PoisonError};

use pulp::NullaryFnOnce;
use rustfft::FftDirection;

use super::butterfly::Butterfly;
use super::rows::Rows;
use super::shuffles::Shuffles;
use super::simd::{complex, parts};
use super::sparse_dft::TILE;
use super::{Buffer, narrow};
use crate::{Complex32, Complex64};

/// A row of so many values takes a quarter of the first-level cache.
const MAX_PREFETCH: usize = 1024;

/// Transforms rows as [`RowFft::rows`](super::RowFft::rows) does.
pub(super) trait RowTransform: Send + Sync {
    fn transform(&mut self, rows: Rows<'_>, output: &mut [Complex32]);
}

/// The transform of this length, if there is one. Even and odd inputs are multiplied by their
/// `gains`.
pub(super) fn plan<S: Shuffles>(
    simd: S,
    length: usize,
    direction: FftDirection,
    gains: [f32; 2],
) -> Option<Box<dyn RowTransform>> {
    // With constant lengths, the compiler drops the index arithmetic and its checks.
    let new = match length {
        64 => Stockham::<S, 64, 8, 1, 8>::boxed,
        128 => Stockham::<S, 128, 8, 1, 16>::boxed,
        // Radix 16 is only faster with the 32 registers of AVX-512.
        256 => match const { S::C32_LANES } {
            8 => Stockham::<S, 256, 16, 1, 16>::boxed,
            _ => Stockham::<S, 256, 8, 4, 8>::boxed,
        },
        512 => Stockham::<S, 512, 8, 8, 8>::boxed,
        1024 => Stockham::<S, 1024, 8, 8, 16>::boxed,
        2048 => Stockham::<S, 2048, 16, 8, 16>::boxed,
        4096 => Stockham::<S, 4096, 8, 8, 8>::boxed,
        _ => return None,
    };
    Some(new(simd, direction, gains))
}

/// A twiddle w is stored as (Re w, Re w) and (−Im w, Im w), which saves a shuffle in each product.
struct Tables {
    sign: f32,
    /// The first pass's twiddles in the order of their use, as pairs of vectors.
    first: Buffer,
    /// Those of the later passes: exp(∓j2πi/L), for a row of L vectors. As integers, each half is
    /// broadcast straight from memory.
    roots: Vec<[u64; 2]>,
}

/// The length, the first radix and the lanes; the direction; and the gains.
type Key = ([usize; 3], FftDirection, [f32; 2]);

impl Tables {
    /// Plans of one kind share their tables, so a second plan is cheap. There are a few kinds for each length.
    fn shared(key: Key) -> Arc<Self> {
        static MADE: Mutex<Vec<(Key, Arc<Tables>)>> = Mutex::new(Vec::new());
        let mut made = MADE.lock().unwrap_or_else(PoisonError::into_inner);
        let known = made.iter().position(|own| own.0 == key).unwrap_or_else(|| {
            made.push((key, Arc::new(Self::new(key))));
            made.len() - 1
        });
        Arc::clone(&made[known].1)
    }

    fn new(([length, radix, lanes], direction, gains): Key) -> Self {
        let sign = if direction == FftDirection::Forward { -1.0 } else { 1.0 };
        let root = |i: usize| narrow(Complex64::cis(sign * TAU * i as f64 / length as f64));
        let split = |w: Complex32| [Complex32::new(w.re, w.re), Complex32::new(-w.im, w.im)];
        let mut first = Buffer::dirty(2 * length);
        for (index, pair) in first.chunks_exact_mut(2 * lanes).enumerate() {
            for lane in 0..lanes {
                let twiddle = root((index / radix * lanes + lane) * (index % radix));
                [pair[lane], pair[lanes + lane]] = split(twiddle * gains[lane % 2]);
            }
        }
        let roots = (0..length).step_by(lanes).map(root).map(split).map(bytemuck::cast).collect();
        Self { sign: sign as f32, first, roots }
    }
}

/// Transforms `N` points in a pass of radix `A`, up to two of radix `B`, and one of radix `C`.
struct Stockham<S, const N: usize, const A: usize, const B: usize, const C: usize> {
    simd: S,
    tables: Arc<Tables>,
    scratch: Buffer,
}

impl<S: Shuffles, const N: usize, const A: usize, const B: usize, const C: usize>
    Stockham<S, N, A, B, C>
{
    fn boxed(simd: S, direction: FftDirection, gains: [f32; 2]) -> Box<dyn RowTransform> {
        let tables = Tables::shared(([N, A, S::C32_LANES], direction, gains));
        Box::new(Self { simd, tables, scratch: Buffer::dirty(N) })
    }
}

impl<S: Shuffles, const N: usize, const A: usize, const B: usize, const C: usize> RowTransform
    for Stockham<S, N, A, B, C>
{
    fn transform(&mut self, rows: Rows<'_>, output: &mut [Complex32]) {
        self.simd.enable(Call { plan: self, rows, output });
    }
}

/// It is a struct because a closure this long would not be inlined into the function that enables
/// the vector instructions.
struct Call<'a, Plan> {
    plan: &'a mut Plan,
    rows: Rows<'a>,
    output: &'a mut [Complex32],
}

impl<S: Shuffles, const N: usize, const A: usize, const B: usize, const C: usize> NullaryFnOnce
    for Call<'_, Stockham<S, N, A, B, C>>
{
    type Output = ();

    #[inline(always)]
    fn call(self) {
        let Self { plan: Stockham { simd, tables, scratch }, rows, output } = self;
        let (simd, sign, vectors, done) = (*simd, tables.sign, N / S::C32_LANES, A / S::C32_LANES);
        let scratch = &mut S::as_mut_simd_c32s(scratch).0[..vectors];
        let twiddles = &S::as_simd_c32s(&tables.first).0[..2 * vectors];
        let roots = &tables.roots[..vectors];
        for (row, output) in output.chunks_exact_mut(N + rows.gap).enumerate() {
            let output = &mut S::as_mut_simd_c32s(output).0[..vectors];
            let input = &S::as_simd_c32s(rows.input(row, N)).0[..vectors];
            let soon =
                [rows.input(row, N).as_ptr().wrapping_add(rows.prefix + N), output.as_ptr().cast()];
            // The passes go back and forth between two rows, and end in the output.
            let first =
                if const { N == A * B * C && B > 1 } { &mut *scratch } else { &mut *output };
            if rows.weights.is_empty() {
                first_pass::<S, N, A, false>(
                    simd,
                    sign,
                    twiddles,
                    (input, input, false),
                    first,
                    soon,
                );
            } else {
                let weights = &S::as_simd_c32s(rows.weights(row, N)).0[..vectors];
                let weighted = (input, weights, rows.packed && row % 2 == 1);
                first_pass::<S, N, A, true>(simd, sign, twiddles, weighted, first, soon);
            }
            if const { N == A * B * B * C && B > 1 } {
                pass::<S, N, B>(simd, sign, roots, done, output, scratch);
                pass::<S, N, B>(simd, sign, roots, done * B, scratch, output);
            } else if const { B > 1 } {
                pass::<S, N, B>(simd, sign, roots, done, scratch, output);
            }
            last_pass::<S, N, C>(simd, sign, output);
        }
    }
}

/// With `WEIGHTED` the input is multiplied by the real or the `imaginary` parts of `weights`.
///
/// It prefetches the rows that are needed `soon`, a little in each block. Passes go through a row
/// out of order, which the processor does not foresee.
#[inline(always)]
fn first_pass<S: Shuffles, const N: usize, const R: usize, const WEIGHTED: bool>(
    simd: S,
    sign: f32,
    twiddles: &[S::c32s],
    (input, weights, imaginary): (&[S::c32s], &[S::c32s], bool),
    output: &mut [S::c32s],
    soon: [*const Complex32; 2],
) {
    let butterfly = Butterfly::<S, R>::new(simd, sign, &[]);
    let (blocks, tiles) = (N / S::C32_LANES / R, R / S::C32_LANES);
    for block in 0..blocks {
        let (twiddles, mut legs) = (&twiddles[2 * R * block..][..2 * R], [input[0]; R]);
        unrolled::<R>(
            #[inline(always)]
            |leg| {
                legs[leg] = input[block + leg * blocks];
                if WEIGHTED {
                    let weight = simd.part(weights[block + leg * blocks], imaginary);
                    legs[leg] = complex::<S>(simd.mul_f32s(weight, parts::<S>(legs[leg])));
                }
            },
        );
        if const { N <= MAX_PREFETCH } {
            for line in 0..R * S::C32_LANES / TILE {
                let at = block * R * S::C32_LANES + line * TILE;
                simd.prefetch(soon[0].wrapping_add(at));
                simd.prefetch(soon[1].wrapping_add(at));
            }
        }
        butterfly.apply(&mut legs);
        legs[0] = complex::<S>(simd.mul_f32s(parts::<S>(twiddles[0]), parts::<S>(legs[0])));
        for leg in 1..R {
            legs[leg] = turn(simd, legs[leg], twiddles[2 * leg], twiddles[2 * leg + 1]);
        }
        let output = &mut output[R * block..][..R];
        unrolled::<R>(
            #[inline(always)]
            |tile| {
                if tile < tiles {
                    simd.transpose(&mut legs[tile * S::C32_LANES..]);
                    for lane in 0..S::C32_LANES {
                        output[lane * tiles + tile] = legs[tile * S::C32_LANES + lane];
                    }
                }
            },
        );
    }
}

/// Calls `body` with 0 to `R` − 1. The compiler leaves a long loop rolled, and its vectors in memory.
#[inline(always)]
fn unrolled<const R: usize>(mut body: impl FnMut(usize)) {
    macro_rules! each {
        ($($index:literal)*) => { $(if const { $index < R } { body($index) })* };
    }
    const { assert!(R <= 16) };
    each!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
}

/// One Stockham pass, after `done` transforms have been interleaved.
#[inline(always)]
fn pass<S: Shuffles, const N: usize, const R: usize>(
    simd: S,
    sign: f32,
    roots: &[[u64; 2]],
    done: usize,
    input: &[S::c32s],
    output: &mut [S::c32s],
) {
    let (butterfly, stride) = (Butterfly::<S, R>::new(simd, sign, &[]), N / S::C32_LANES / R);
    for group in 0..stride / done {
        for offset in 0..done {
            let mut legs = [input[0]; R];
            for leg in 0..R {
                legs[leg] = input[group * done + offset + leg * stride];
            }
            butterfly.apply(&mut legs);
            for leg in 0..R {
                if leg > 0 {
                    let [re, im] = roots[leg * group * done];
                    let (re, im) = (simd.splat_u64s(re), simd.splat_u64s(im));
                    legs[leg] = turn(simd, legs[leg], bytemuck::cast(re), bytemuck::cast(im));
                }
                output[(R * group + leg) * done + offset] = legs[leg];
            }
        }
    }
}

/// `value` times a twiddle, as [`Tables`] stores it.
#[inline(always)]
fn turn<S: Shuffles>(simd: S, value: S::c32s, re: S::c32s, im: S::c32s) -> S::c32s {
    let crossed = simd.mul_f32s(parts::<S>(im), parts::<S>(simd.swap_re_im_c32s(value)));
    complex::<S>(simd.mul_add_e_f32s(parts::<S>(re), parts::<S>(value), crossed))
}

/// The last pass has no twiddles, and writes each leg where it read one.
#[inline(always)]
fn last_pass<S: Shuffles, const N: usize, const R: usize>(simd: S, sign: f32, row: &mut [S::c32s]) {
    let (butterfly, stride) = (Butterfly::<S, R>::new(simd, sign, &[]), N / S::C32_LANES / R);
    for offset in 0..stride {
        let mut legs = [row[0]; R];
        for leg in 0..R {
            legs[leg] = row[offset + leg * stride];
        }
        butterfly.apply(&mut legs);
        for leg in 0..R {
            row[offset + leg * stride] = legs[leg];
        }
    }
}

//! A row FFT in AVX-512, which RustFFT does not use, for powers of two from 128 to 4096.
//!
//! With N = 8L, one radix-8 pass and an 8 × 8 transpose leave eight transforms of L points, one in
//! each lane. Stockham passes on whole vectors finish them in natural order.

use std::f64::consts::TAU;

use pulp::x86::V4;
use pulp::{NullaryFnOnce, Simd};
use rustfft::FftDirection;

use super::butterfly::Butterfly;
use super::narrow;
use super::simd::arch;
use crate::{Complex32, Complex64};

type Vector = <V4 as Simd>::c32s;

const LANES: usize = 8;

/// One cache line, so that no load straddles two.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line(Vector);

pub(super) struct WideFft {
    simd: V4,
    sign: f32,
    /// The first pass's twiddles in the order of their use: real parts twice, then ∓ imaginary.
    twiddles: Vec<[[Line; 2]; 7]>,
    /// exp(∓j2πi/L)
    roots: Vec<Complex32>,
    scratch: Vec<Line>,
}

impl WideFft {
    /// `None` for another length or processor.
    pub(super) fn new(length: usize, direction: FftDirection) -> Option<Self> {
        let fits = length.is_power_of_two() && (128..=4096).contains(&length);
        let simd = arch().avx512().filter(|_| fits)?;
        let (vectors, sign) =
            (length / LANES, if direction == FftDirection::Forward { -1.0 } else { 1.0 });
        let root = |i: usize| narrow(Complex64::cis(sign * TAU * i as f64 / length as f64));
        let twiddle = |block: usize, leg: usize| {
            let roots: [_; LANES] = std::array::from_fn(|lane| root((LANES * block + lane) * leg));
            [roots.map(|root| [root.re, root.re]), roots.map(|root| [-root.im, root.im])]
                .map(|parts| Line(bytemuck::cast(parts)))
        };
        Some(Self {
            simd,
            sign: sign as f32,
            twiddles: (0..vectors / 8)
                .map(|block| std::array::from_fn(|leg| twiddle(block, leg + 1)))
                .collect(),
            roots: (0..vectors).map(|i| root(LANES * i)).collect(),
            scratch: vec![Line(bytemuck::Zeroable::zeroed()); 2 * vectors],
        })
    }

    /// Transforms one row of `input`, times the real parts of `weights` if there are any.
    pub(super) fn transform(
        &mut self,
        input: &[Complex32],
        weights: Option<&[Complex32]>,
        output: &mut [Complex32],
    ) {
        self.simd.vectorize(Transform {
            plan: self,
            input: V4::as_simd_c32s(input).0,
            weights: weights.map(|weights| V4::as_simd_c32s(weights).0),
            output: V4::as_mut_simd_c32s(output).0,
        });
    }
}

/// One call. A closure this long would not be inlined into the code that enables AVX-512.
struct Transform<'a> {
    plan: &'a mut WideFft,
    input: &'a [Vector],
    weights: Option<&'a [Vector]>,
    output: &'a mut [Vector],
}

impl NullaryFnOnce for Transform<'_> {
    type Output = ();

    #[inline(always)]
    fn call(self) {
        // With constant lengths, the compiler drops the index arithmetic and its checks.
        match self.plan.roots.len() {
            16 => self.run::<16, 4, 1, 4>(),
            32 => self.run::<32, 8, 1, 4>(),
            64 => self.run::<64, 8, 1, 8>(),
            128 => self.run::<128, 8, 4, 4>(),
            256 => self.run::<256, 8, 8, 4>(),
            _ => self.run::<512, 8, 8, 8>(),
        }
    }
}

impl Transform<'_> {
    /// `L` vectors, in passes of radix `A`, `B` and `C`.
    #[inline(always)]
    fn run<const L: usize, const A: usize, const B: usize, const C: usize>(self) {
        let Self { plan, input, weights, output } = self;
        let (simd, sign) = (plan.simd, plan.sign);
        let (input, output, roots) = (&input[..L], &mut output[..L], &plan.roots[..L]);
        let weights = weights.map(|weights| &weights[..L]);
        let (first, second) = plan.scratch[..2 * L].split_at_mut(L);
        let butterfly = Butterfly::<V4, 8>::new(simd, sign, roots);
        for (block, twiddles) in plan.twiddles[..L / 8].iter().enumerate() {
            let mut legs = [input[0]; 8];
            for leg in 0..8 {
                legs[leg] = input[block + leg * L / 8];
            }
            if let Some(weights) = weights {
                for leg in 0..8 {
                    let weight = bytemuck::cast(weights[block + leg * L / 8]);
                    let weight = bytemuck::cast(simd.avx512f._mm512_moveldup_ps(weight));
                    legs[leg] = simd.mul_f32s(weight, legs[leg]);
                }
            }
            butterfly.apply(&mut legs);
            for (leg, [re, im]) in legs[1..].iter_mut().zip(twiddles) {
                let crossed = simd.mul_f32s(im.0, simd.swap_re_im_c32s(*leg));
                *leg = simd.mul_add_f32s(re.0, *leg, crossed);
            }
            for (line, leg) in first[8 * block..][..8].iter_mut().zip(transpose(simd, legs)) {
                line.0 = leg;
            }
        }
        pass::<L, A>(
            simd,
            sign,
            roots,
            1,
            first,
            #[inline(always)]
            |at, value| second[at].0 = value,
        );
        if B > 1 {
            pass::<L, B>(
                simd,
                sign,
                roots,
                A,
                second,
                #[inline(always)]
                |at, value| first[at].0 = value,
            );
        }
        let last = if B > 1 { first } else { second };
        pass::<L, C>(
            simd,
            sign,
            roots,
            A * B,
            last,
            #[inline(always)]
            |at, value| output[at] = value,
        );
    }
}

/// One Stockham pass, after passes whose radices multiply to `done`.
#[inline(always)]
fn pass<const L: usize, const R: usize>(
    simd: V4,
    sign: f32,
    roots: &[Complex32],
    done: usize,
    input: &[Line],
    mut write: impl FnMut(usize, Vector),
) {
    let butterfly = Butterfly::<V4, R>::new(simd, sign, roots);
    for group in 0..L / R / done {
        for offset in 0..done {
            let mut legs = [input[0].0; R];
            for leg in 0..R {
                legs[leg] = input[group * done + offset + leg * L / R].0;
            }
            butterfly.apply(&mut legs);
            for leg in 0..R {
                if leg > 0 && group > 0 {
                    let root = roots[leg * group * done];
                    let crossed =
                        simd.mul_f32s(simd.splat_f32s(root.im), simd.swap_re_im_c32s(legs[leg]));
                    legs[leg] =
                        simd.mul_subadd_f32x16(simd.splat_f32s(root.re), legs[leg], crossed);
                }
                write((R * group + leg) * done + offset, legs[leg]);
            }
        }
    }
}

/// Swaps lanes with vectors. A complex number is moved as one f64.
#[inline(always)]
fn transpose(simd: V4, rows: [Vector; 8]) -> [Vector; 8] {
    let (avx, mut rows) =
        (simd.avx512f, bytemuck::cast::<_, [std::arch::x86_64::__m512d; 8]>(rows));
    for i in [0, 2, 4, 6] {
        let (a, b) = (rows[i], rows[i + 1]);
        (rows[i], rows[i + 1]) = (avx._mm512_unpacklo_pd(a, b), avx._mm512_unpackhi_pd(a, b));
    }
    for (i, j) in [(0, 2), (1, 3), (4, 6), (5, 7), (0, 4), (1, 5), (2, 6), (3, 7)] {
        let (a, b) = (rows[i], rows[j]);
        rows[i] = avx._mm512_shuffle_f64x2::<0b10_00_10_00>(a, b);
        rows[j] = avx._mm512_shuffle_f64x2::<0b11_01_11_01>(a, b);
    }
    bytemuck::cast(rows)
}

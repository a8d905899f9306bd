//! The choice of vector instructions, and loads and stores that handle a short tail.

use std::sync::OnceLock;

use pulp::{Arch, Scalar128b, Simd, WithSimd};

use crate::Complex32;

/// A set of vector instructions.
#[derive(Clone, Copy)]
pub(crate) struct Instructions(pub(super) Arch);

impl Instructions {
    #[cfg(target_arch = "x86_64")]
    fn avx2(self) -> Option<pulp::x86::V3> {
        match self.0 {
            Arch::V4(simd) => Some(*simd),
            Arch::V3(simd) => Some(simd),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn dispatch<Op: WithSimd>(self, op: Op) -> Op::Output {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Arch::V4(simd) => Simd::vectorize(simd, op),
            #[cfg(target_arch = "x86_64")]
            Arch::V3(simd) => Simd::vectorize(simd, op),
            #[cfg(target_arch = "aarch64")]
            Arch::Neon(simd) => Simd::vectorize(simd, op),
            _ => without_vectors(op),
        }
    }
}

/// Plain arithmetic on short arrays, so that a vector always holds whole complex numbers. If it
/// were inlined, every caller of a kernel would compile a copy.
#[cold]
#[inline(never)]
fn without_vectors<Op: WithSimd>(op: Op) -> Op::Output {
    Scalar128b.vectorize(op)
}

/// The widest instructions that this processor has: AVX-512, AVX2, NEON or none.
/// `FULLFRAME_SIMD=scalar` or `avx2` narrows the choice, to compare the paths.
#[inline]
pub(crate) fn arch() -> Instructions {
    #[cfg(test)]
    if let Some(forced) = FORCED.get() {
        return Instructions(forced);
    }
    static CHOICE: OnceLock<Arch> = OnceLock::new();
    Instructions(*CHOICE.get_or_init(|| match std::env::var("FULLFRAME_SIMD").as_deref() {
        Ok("scalar") => Arch::Scalar,
        #[cfg(target_arch = "x86_64")]
        Ok("avx2") => pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3),
        _ => Arch::new(),
    }))
}

#[cfg(test)]
thread_local! {
    static FORCED: std::cell::Cell<Option<Arch>> = const { std::cell::Cell::new(None) };
}

/// Runs `check` on this thread with each set of instructions that this processor has.
#[cfg(test)]
pub(crate) fn with_each_instruction_set(mut check: impl FnMut()) {
    let mut sets = vec![Arch::Scalar, Arch::new()];
    #[cfg(target_arch = "x86_64")]
    if let Arch::V4(simd) = sets[1] {
        sets.push(Arch::V3(*simd));
    }
    for set in sets {
        FORCED.set(Some(set));
        check();
    }
    FORCED.set(None);
}

/// Runs a plain loop compiled for [`arch`], so that the compiler can vectorise it.
/// Mark the closure `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorised<R>(body: impl FnOnce() -> R) -> R {
    arch().dispatch(body)
}

/// The first vector of `values`.
#[inline(always)]
pub(crate) fn load<S: Simd>(values: &[Complex32]) -> S::c32s {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[..S::C32_LANES]))
}

/// Overwrites the first vector of `values`.
#[inline(always)]
pub(crate) fn store<S: Simd>(values: &mut [Complex32], vector: S::c32s) {
    values[..S::C32_LANES].copy_from_slice(bytemuck::cast_slice(&[vector]));
}

/// `value` in every lane. `splat_c32s` may store its two parts and load them as one, which stalls.
#[inline(always)]
pub(crate) fn splat<S: Simd>(simd: S, value: Complex32) -> S::c32s {
    let (re, im) = (u64::from(value.re.to_bits()), u64::from(value.im.to_bits()));
    let bits = if cfg!(target_endian = "little") { im << 32 | re } else { re << 32 | im };
    bytemuck::cast(simd.splat_u64s(bits))
}

/// A complex vector as its real and imaginary parts.
#[inline(always)]
pub(crate) fn parts<S: Simd>(vector: S::c32s) -> S::f32s {
    bytemuck::cast(vector)
}

/// The inverse of [`parts`].
#[inline(always)]
pub(crate) fn complex<S: Simd>(vector: S::f32s) -> S::c32s {
    bytemuck::cast(vector)
}

/// |x|² of two vectors as one. The order of its lanes is that which [`joined`] undoes.
#[inline(always)]
pub(crate) fn powers<S: Simd>(simd: S, [a, b]: [S::c32s; 2]) -> S::f32s {
    let [re, im] = simd.deinterleave_shfl_f32s([parts::<S>(a), parts::<S>(b)]);
    simd.mul_add_e_f32s(re, re, simd.mul_f32s(im, im))
}

/// Two vectors with these real and imaginary parts, whose lanes are in the order of [`powers`].
#[inline(always)]
pub(crate) fn joined<S: Simd>(simd: S, re: S::f32s, im: S::f32s) -> [S::c32s; 2] {
    let [a, b] = simd.interleave_shfl_f32s([re, im]);
    [complex::<S>(a), complex::<S>(b)]
}

/// A bit for each of up to 64 `values` that exceeds `level`.
#[inline]
pub(super) fn above(values: &[f32], level: f32) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = arch().avx2()
        && let Ok(values) = <&[f32; 64]>::try_from(values)
    {
        return simd.vectorize(
            #[inline(always)]
            move || {
                let (values, mut mask): ([pulp::f32x8; 8], _) = (bytemuck::cast(*values), 0);
                for (i, own) in values.into_iter().enumerate() {
                    let is_above = pulp::cast(simd.cmp_gt_f32x8(own, simd.splat_f32x8(level)));
                    mask |= (simd.avx._mm256_movemask_ps(is_above) as u64) << (8 * i);
                }
                mask
            },
        );
    }
    values.iter().enumerate().fold(0, |mask, (i, &value)| mask | u64::from(value > level) << i)
}

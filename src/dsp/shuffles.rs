//! The few operations of the FFT that each set of vector instructions does in its own way.

use bytemuck::cast;
use pulp::{NullaryFnOnce, Simd};

use super::simd::parts;
use crate::Complex32;

/// The provided methods are for vectors of two complex numbers.
pub(super) trait Shuffles: Simd {
    /// Runs `call` with these instructions enabled.
    fn enable(self, call: impl NullaryFnOnce<Output = ()>);

    /// Starts to fetch the cache line at `address`, which need not be valid.
    #[inline(always)]
    fn prefetch(self, _address: *const Complex32) {}

    /// Transposes lanes and vectors, in as many vectors as there are lanes.
    #[inline(always)]
    fn transpose(self, rows: &mut [Self::c32s]) {
        let [a, b]: [[u64; 2]; 2] = [cast(rows[0]), cast(rows[1])];
        (rows[0], rows[1]) = (cast([a[0], b[0]]), cast([a[1], b[1]]));
    }

    /// The real or the `imaginary` part of each value, twice.
    #[inline(always)]
    fn part(self, values: Self::c32s, imaginary: bool) -> Self::f32s {
        let [a, b, c, d]: [f32; 4] = cast(parts::<Self>(values));
        cast(if imaginary { [b, b, d, d] } else { [a, a, c, c] })
    }
}

#[cfg(target_arch = "aarch64")]
impl Shuffles for pulp::aarch64::Neon {
    #[inline(always)]
    fn enable(self, call: impl NullaryFnOnce<Output = ()>) {
        self.vectorize(call);
    }
}

#[cfg(target_arch = "x86_64")]
impl Shuffles for pulp::x86::V3 {
    #[inline(always)]
    fn enable(self, call: impl NullaryFnOnce<Output = ()>) {
        self.vectorize(call);
    }

    #[inline(always)]
    fn prefetch(self, address: *const Complex32) {
        self.sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }

    /// A complex number is moved as one f64.
    #[inline(always)]
    fn transpose(self, rows: &mut [Self::c32s]) {
        let (avx, [a, b, c, d]) = (self.avx, cast([rows[0], rows[1], rows[2], rows[3]]));
        let even = (avx._mm256_unpacklo_pd(a, b), avx._mm256_unpacklo_pd(c, d));
        let odd = (avx._mm256_unpackhi_pd(a, b), avx._mm256_unpackhi_pd(c, d));
        rows[0] = cast(avx._mm256_permute2f128_pd::<0x20>(even.0, even.1));
        rows[1] = cast(avx._mm256_permute2f128_pd::<0x20>(odd.0, odd.1));
        rows[2] = cast(avx._mm256_permute2f128_pd::<0x31>(even.0, even.1));
        rows[3] = cast(avx._mm256_permute2f128_pd::<0x31>(odd.0, odd.1));
    }

    #[inline(always)]
    fn part(self, values: Self::c32s, imaginary: bool) -> Self::f32s {
        let odd = i32::from(imaginary);
        let indices = [odd, odd, 2 + odd, 2 + odd];
        cast(self.avx._mm256_permutevar_ps(cast(values), cast([indices; 2])))
    }
}

#[cfg(target_arch = "x86_64")]
impl Shuffles for pulp::x86::V4 {
    #[inline(always)]
    fn enable(self, call: impl NullaryFnOnce<Output = ()>) {
        self.vectorize(call);
    }

    #[inline(always)]
    fn prefetch(self, address: *const Complex32) {
        self.sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }

    #[inline(always)]
    fn transpose(self, rows: &mut [Self::c32s]) {
        let (avx, rows) = (self.avx512f, &mut rows[..8]);
        for i in [0, 2, 4, 6] {
            let (a, b) = (cast(rows[i]), cast(rows[i + 1]));
            rows[i] = cast(avx._mm512_unpacklo_pd(a, b));
            rows[i + 1] = cast(avx._mm512_unpackhi_pd(a, b));
        }
        for (i, j) in [(0, 2), (1, 3), (4, 6), (5, 7), (0, 4), (1, 5), (2, 6), (3, 7)] {
            let (a, b) = (cast(rows[i]), cast(rows[j]));
            rows[i] = cast(avx._mm512_shuffle_f64x2::<0b10_00_10_00>(a, b));
            rows[j] = cast(avx._mm512_shuffle_f64x2::<0b11_01_11_01>(a, b));
        }
    }

    #[inline(always)]
    fn part(self, values: Self::c32s, imaginary: bool) -> Self::f32s {
        let odd = i32::from(imaginary);
        let indices = [odd, odd, 2 + odd, 2 + odd];
        cast(self.avx512f._mm512_permutevar_ps(cast(values), cast([indices; 4])))
    }
}

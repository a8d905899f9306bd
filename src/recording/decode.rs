//! Stored numbers to `f32`. The common layouts get loops of fixed stride, which vectorise.

use super::SampleType;
use super::sample_type::Scalar;
use crate::Complex32;

/// Bytes decoded at a time: few enough to stay in the cache between reading and decoding.
pub(super) const BLOCK_BYTES: usize = 128 << 10;

/// How stored numbers become values: `(number - zero) * scale`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Encoding {
    pub(super) scalar: Scalar,
    pub(super) big_endian: bool,
    zero: f32,
    scale: f32,
}

/// Which numbers of each stored row go where.
#[derive(Debug, Clone, Copy)]
pub(super) enum Pick {
    /// This number is I and the next is Q.
    Pair(usize),
    /// This number is I, and Q is set to zero.
    Real(usize),
    /// This number is Q, and I is left alone.
    Imaginary(usize),
}

impl Encoding {
    /// Integers are divided by 2^(bits − 1), and unsigned ones are centred first.
    pub(super) fn of(SampleType { scalar, big_endian, .. }: SampleType) -> Self {
        let half_range = (1u64 << (8 * scalar.bytes() - 1)) as f32;
        let (zero, scale) = match scalar {
            Scalar::F32 | Scalar::F64 => (0.0, 1.0),
            Scalar::I8 | Scalar::I16 | Scalar::I24 | Scalar::I32 => (0.0, 1.0 / half_range),
            Scalar::U8 | Scalar::U16 | Scalar::U32 => (half_range, 1.0 / half_range),
        };
        Self { scalar, big_endian, zero, scale }
    }

    /// The same values, held in another kind of number.
    pub(super) fn stored_as(self, scalar: Scalar) -> Self {
        Self { scalar, ..self }
    }

    /// Whether the stored bytes are this machine's `f32` as they stand.
    pub(super) fn is_native(self) -> bool {
        self.scalar == Scalar::F32
            && self.big_endian == cfg!(target_endian = "big")
            && self.scale == 1.0
    }

    /// Decodes one sample from each row of `width` numbers.
    pub(super) fn decode(self, bytes: &[u8], width: usize, pick: Pick, out: &mut [Complex32]) {
        if let (true, Pick::Pair(at)) = (self.is_native(), pick) {
            // One channel of several is only copied.
            for (out, row) in out.iter_mut().zip(bytes.chunks_exact(4 * width)) {
                *out = bytemuck::pod_read_unaligned(&row[4 * at..][..8]);
            }
            return;
        }
        let rows = Rows { bytes, width, pick, big_endian: self.big_endian };
        let Self { zero, scale, .. } = self;
        let value = |number: f32| (number - zero) * scale;
        match self.scalar {
            Scalar::F32 => rows.decode(out, |b| f32::from_le_bytes(b) * scale),
            Scalar::F64 => rows.decode(out, |b| f64::from_le_bytes(b) as f32 * scale),
            Scalar::I8 => rows.decode(out, |b| value(i8::from_le_bytes(b).into())),
            Scalar::U8 => rows.decode(out, |b| value(u8::from_le_bytes(b).into())),
            Scalar::I16 => rows.decode(out, |b| value(i16::from_le_bytes(b).into())),
            Scalar::U16 => rows.decode(out, |b| value(u16::from_le_bytes(b).into())),
            Scalar::I24 => {
                rows.decode(out, |[a, b, c]| value((i32::from_le_bytes([0, a, b, c]) >> 8) as f32));
            }
            Scalar::I32 => rows.decode(out, |b| value(i32::from_le_bytes(b) as f32)),
            // Centred in f64, or small values would be rounded away.
            Scalar::U32 => rows.decode(out, |b| {
                (f64::from(u32::from_le_bytes(b)) - f64::from(zero)) as f32 * scale
            }),
        }
    }
}

struct Rows<'a> {
    bytes: &'a [u8],
    width: usize,
    pick: Pick,
    big_endian: bool,
}

impl Rows<'_> {
    fn decode<const B: usize>(&self, out: &mut [Complex32], value: impl Fn([u8; B]) -> f32) {
        let (numbers, _) = self.bytes.as_chunks::<B>();
        match (self.big_endian, self.width, self.pick) {
            (false, 2, Pick::Pair(0)) => pairs::<B, 2, 0>(numbers, out, value),
            (false, 4, Pick::Pair(0)) => pairs::<B, 4, 0>(numbers, out, value),
            (false, 4, Pick::Pair(2)) => pairs::<B, 4, 2>(numbers, out, value),
            _ => {
                let value = |mut number: [u8; B]| {
                    if self.big_endian {
                        number.reverse();
                    }
                    value(number)
                };
                for (out, row) in out.iter_mut().zip(numbers.chunks_exact(self.width)) {
                    match self.pick {
                        Pick::Pair(at) => *out = Complex32::new(value(row[at]), value(row[at + 1])),
                        Pick::Real(at) => *out = Complex32::new(value(row[at]), 0.0),
                        Pick::Imaginary(at) => out.im = value(row[at]),
                    }
                }
            }
        }
    }
}

fn pairs<const B: usize, const WIDTH: usize, const AT: usize>(
    numbers: &[[u8; B]],
    out: &mut [Complex32],
    value: impl Fn([u8; B]) -> f32,
) {
    for (out, row) in out.iter_mut().zip(numbers.as_chunks::<WIDTH>().0) {
        *out = Complex32::new(value(row[AT]), value(row[AT + 1]));
    }
}

/// The samples as little-endian complex float32.
pub(crate) fn cf32_bytes(samples: &[Complex32]) -> Vec<u8> {
    let parts: &[f32] = bytemuck::cast_slice(samples);
    parts.iter().map(|part| part.to_le_bytes()).collect::<Vec<_>>().into_flattened()
}

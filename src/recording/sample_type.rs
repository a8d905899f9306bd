//! How one sample is stored, and the names that tools give to that.

use std::fmt;
use std::str::FromStr;

use crate::{Error, Result, text};

/// One stored number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Scalar {
    F32,
    F64,
    I8,
    I16,
    I24,
    I32,
    U8,
    U16,
    U32,
}

impl Scalar {
    const NAMES: [(Self, &str); 9] = [
        (Self::F32, "f32"),
        (Self::F64, "f64"),
        (Self::I8, "i8"),
        (Self::I16, "i16"),
        (Self::I24, "i24"),
        (Self::I32, "i32"),
        (Self::U8, "u8"),
        (Self::U16, "u16"),
        (Self::U32, "u32"),
    ];

    /// The float of this size in bytes.
    pub(super) fn float(bytes: u64) -> Option<Self> {
        [Self::F32, Self::F64].into_iter().find(|scalar| scalar.bytes() as u64 == bytes)
    }

    /// The integer of this size in bytes. One of 64 bits has no useful full scale.
    pub(super) fn integer(bytes: u64, signed: bool) -> Option<Self> {
        let sizes = if signed {
            [Self::I8, Self::I16, Self::I32]
        } else {
            [Self::U8, Self::U16, Self::U32]
        };
        sizes.into_iter().find(|scalar| scalar.bytes() as u64 == bytes)
    }

    pub(super) fn bytes(self) -> usize {
        match self {
            Self::I8 | Self::U8 => 1,
            Self::I16 | Self::U16 => 2,
            Self::I24 => 3,
            Self::F32 | Self::I32 | Self::U32 => 4,
            Self::F64 => 8,
        }
    }
}

/// How a sample is stored: real or complex, the kind of number, and the byte order.
///
/// It parses from SigMF's datatypes (`ci16_be`) and from the usual short names (`cf32`, `sc16`),
/// which are little-endian. It displays as a SigMF datatype.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SampleType {
    pub(super) scalar: Scalar,
    pub(super) complex: bool,
    pub(super) big_endian: bool,
}

/// Names that serve as a file's extension and as a format.
const SHORT_NAMES: [(Scalar, &[&str]); 7] = [
    (Scalar::F32, &["cf32", "fc32", "cfile", "complex"]),
    (Scalar::F64, &["cf64", "fc64"]),
    (Scalar::I32, &["ci32", "cs32", "sc32"]),
    (Scalar::I16, &["ci16", "cs16", "sc16"]),
    (Scalar::U16, &["cu16"]),
    (Scalar::I8, &["ci8", "cs8", "sc8"]),
    (Scalar::U8, &["cu8"]),
];

impl SampleType {
    /// Complex 32-bit floats, as GNU Radio writes them.
    pub const CF32: Self = Self::new(Scalar::F32, true, false);
    /// Complex 64-bit floats.
    pub const CF64: Self = Self::new(Scalar::F64, true, false);
    /// Complex 16-bit integers, as UHD writes them by default.
    pub const CI16: Self = Self::new(Scalar::I16, true, false);
    /// Complex 8-bit integers, as a HackRF gives them.
    pub const CI8: Self = Self::new(Scalar::I8, true, false);
    /// Complex unsigned 8-bit integers, as an RTL-SDR gives them.
    pub const CU8: Self = Self::new(Scalar::U8, true, false);
    /// The types that raw files usually have.
    pub(crate) const USUAL: &[Self] = &[Self::CF32, Self::CF64, Self::CI16, Self::CI8, Self::CU8];

    pub(super) const fn new(scalar: Scalar, complex: bool, big_endian: bool) -> Self {
        let has_order = !matches!(scalar, Scalar::I8 | Scalar::U8);
        Self { scalar, complex, big_endian: big_endian && has_order }
    }

    /// Bytes in one sample of one channel.
    pub fn bytes(self) -> usize {
        self.scalar.bytes() * if self.complex { 2 } else { 1 }
    }

    /// Whether a sample has both I and Q.
    pub fn is_complex(self) -> bool {
        self.complex
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self.scalar, Scalar::F32 | Scalar::F64)
    }

    /// The type that a lower-case file extension stands for.
    pub(super) fn from_extension(name: &str) -> Option<Self> {
        let (name, big_endian) = split_order(name);
        let (scalar, _) = SHORT_NAMES.iter().find(|(_, names)| names.contains(&name))?;
        Some(Self::new(*scalar, true, big_endian))
    }

    /// The type that a lower-case SigMF datatype stands for.
    pub(super) fn from_sigmf(name: &str) -> Option<Self> {
        let (name, big_endian) = split_order(name);
        let number = name.strip_prefix(['c', 'r'])?;
        let (scalar, _) = Scalar::NAMES.iter().find(|(_, known)| *known == number)?;
        Some(Self::new(*scalar, name.starts_with('c'), big_endian))
    }
}

fn split_order(name: &str) -> (&str, bool) {
    match name.strip_suffix("_be") {
        Some(name) => (name, true),
        None => (name.strip_suffix("_le").unwrap_or(name), false),
    }
}

impl FromStr for SampleType {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let plain = name.trim().trim_start_matches('.').to_ascii_lowercase().replace('-', "_");
        // NumPy's names, and those of UHD's `--type`.
        let borrowed = match plain.as_str() {
            "complex64" | "float" => Some(Self::CF32),
            "complex128" | "double" => Some(Self::CF64),
            "short" => Some(Self::CI16),
            _ => None,
        };
        let known = borrowed.or(Self::from_extension(&plain)).or(Self::from_sigmf(&plain));
        known.ok_or_else(|| {
            Error::invalid(format!(
                "`{}` is not a sample type; use cf32, cf64, ci16, ci8, cu8 or a SigMF datatype such as ci16_be",
                text::printable(name)
            ))
        })
    }
}

impl fmt::Display for SampleType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.complex { "c" } else { "r" };
        let named = Scalar::NAMES.iter().find(|(scalar, _)| *scalar == self.scalar);
        let order = match (self.scalar.bytes(), self.big_endian) {
            (1, _) => "",
            (_, true) => "_be",
            (_, false) => "_le",
        };
        write!(out, "{kind}{}{order}", named.map_or("", |(_, name)| name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_parses_from_its_own_name() {
        for (scalar, _) in Scalar::NAMES {
            for (complex, big) in [(true, true), (true, false), (false, true), (false, false)] {
                let sample_type = SampleType::new(scalar, complex, big);
                assert_eq!(sample_type.to_string().parse(), Ok(sample_type));
            }
        }
    }

    #[test]
    fn other_tools_names_are_understood() {
        for (name, datatype) in [
            ("FC32", "cf32_le"),
            (".cfile", "cf32_le"),
            ("complex128", "cf64_le"),
            ("short", "ci16_le"),
            ("sc16-be", "ci16_be"),
            ("CS8", "ci8"),
            ("cu8_be", "cu8"),
        ] {
            assert_eq!(name.parse::<SampleType>().unwrap().to_string(), datatype);
        }
        for name in ["", "c", "f32", "int16", "rf16", "cf32_xx", "é"] {
            assert!(name.parse::<SampleType>().is_err(), "{name}");
        }
    }
}

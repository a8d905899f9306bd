//! The code rates that a transmitter may use.

use std::fmt;
use std::str::FromStr;

use crate::{Error, Result, text};

/// Message bits per coded bit. It is one of a short list, so that a receiver can find it by trial.
///
/// It parses from a fraction such as `3/4` or a decimal such as `0.75`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CodeRate(u8, u8);

impl CodeRate {
    /// Every rate, from the lowest.
    pub const ALL: &[Self] = &[
        Self(1, 4),
        Self(1, 3),
        Self(2, 5),
        Self(1, 2),
        Self(3, 5),
        Self(2, 3),
        Self(7, 10),
        Self(3, 4),
        Self(4, 5),
        Self(5, 6),
        Self(7, 8),
        Self(9, 10),
    ];

    /// The rate as a number.
    pub fn value(self) -> f64 {
        f64::from(self.0) / f64::from(self.1)
    }

    /// The message bits among `coded_bits`, rounded down.
    pub(super) fn of(self, coded_bits: usize) -> usize {
        coded_bits * usize::from(self.0) / usize::from(self.1)
    }
}

impl fmt::Display for CodeRate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}/{}", self.0, self.1)
    }
}

impl FromStr for CodeRate {
    type Err = Error;

    fn from_str(written: &str) -> Result<Self> {
        let (above, below) = written.split_once('/').unwrap_or((written, "1"));
        let number = |part: &str| part.trim().parse().unwrap_or(f64::NAN);
        let value = number(above) / number(below);
        // Two decimals are enough to name a rate.
        Self::ALL.iter().copied().find(|rate| (rate.value() - value).abs() < 0.004).ok_or_else(
            || {
                let all: Vec<String> = Self::ALL.iter().map(Self::to_string).collect();
                Error::invalid(format!(
                    "`{}` is not one of the code rates; use {}",
                    text::printable(written),
                    all.join(", ")
                ))
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_parse_as_fractions_and_decimals() {
        for written in ["2/3", " 4 / 6 ", "0.67", "0.6667"] {
            assert_eq!(written.parse(), Ok(CodeRate(2, 3)));
        }
        for written in ["", "1", "0/0", "1/0", "0.55", "-1/2", "half"] {
            assert!(written.parse::<CodeRate>().is_err(), "{written}");
        }
    }
}

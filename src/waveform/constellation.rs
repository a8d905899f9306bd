//! Constellations at unit mean power, indexed by their bit labels.

use std::f64::consts::TAU;

use crate::error::require;
use crate::{Complex64, Error, Result, limits, text};

/// Equiprobable points at unit mean power. Point `i` carries the bits of `i`.
#[derive(Debug, Clone, PartialEq)]
pub struct Constellation {
    points: Vec<Complex64>,
}

const NAMES: [&str; 9] =
    ["bpsk", "qpsk", "8psk", "16psk", "32psk", "64psk", "16qam", "64qam", "256qam"];

impl Constellation {
    /// Takes points in the order of their labels, and scales them to unit mean power.
    pub fn new(mut points: Vec<Complex64>) -> Result<Self> {
        check_order(points.len())?;
        let power = points.iter().map(Complex64::norm_sqr).sum::<f64>() / points.len() as f64;
        require!(power.is_normal(), "the constellation's points must be finite and not all zero");
        // Points already at unit power keep their exact values, so a saved design reloads unchanged.
        if (power - 1.0).abs() > 1e-12 {
            points.iter_mut().for_each(|point| *point /= power.sqrt());
        }
        Ok(Self { points })
    }

    /// Gray-labelled square QAM of 4, 16, 64 or 256 points.
    pub fn qam(order: usize) -> Result<Self> {
        check_order(order)?;
        let side = order.isqrt();
        require!(side * side == order, "square QAM has 4, 16, 64 or 256 points, not {order}");
        let level = |step: usize| 2.0 * step as f64 - (side - 1) as f64;
        let mut points = vec![Complex64::ZERO; order];
        for i in 0..side {
            for q in 0..side {
                points[gray(i) * side + gray(q)] = Complex64::new(level(i), level(q));
            }
        }
        Self::new(points)
    }

    /// Gray-labelled phase-shift keying.
    pub fn psk(order: usize) -> Result<Self> {
        check_order(order)?;
        let mut points = vec![Complex64::ZERO; order];
        for step in 0..order {
            points[gray(step)] = Complex64::cis(TAU * step as f64 / order as f64);
        }
        Self::new(points)
    }

    /// A standard constellation by name, such as `qpsk`, `8psk`, `16qam` or `64-QAM`.
    pub fn named(name: &str) -> Result<Self> {
        let plain = name.to_lowercase().replace(['-', '_', ' '], "");
        let order = |family: &str| {
            let digits = plain.strip_suffix(family).or(plain.strip_prefix(family))?;
            digits.parse::<usize>().ok()
        };
        match (plain.as_str(), order("qam"), order("psk")) {
            ("bpsk", ..) => Self::psk(2),
            ("qpsk", ..) => Self::qam(4),
            (_, Some(order), _) => Self::qam(order),
            (_, _, Some(order)) => Self::psk(order),
            _ => Err(Error::invalid(format!(
                "unknown constellation `{name}`; {}",
                text::suggest(name, NAMES)
            ))),
        }
    }

    /// The points, indexed by label.
    pub fn points(&self) -> &[Complex64] {
        &self.points
    }

    /// Bits that one point carries.
    pub fn bits(&self) -> usize {
        self.points.len().ilog2() as usize
    }

    /// The variance of a point's power (κ₂ = μ₄ − 1), which sets the matched filter's floor.
    pub fn power_variance(&self) -> f64 {
        self.mean(|power| (power - 1.0).powi(2))
    }

    /// The mean of 1/|x|² (ν₋₂), which sets the reciprocal filter's noise enhancement.
    pub fn mean_inverse_power(&self) -> f64 {
        self.mean(f64::recip)
    }

    /// The smallest distance between two points.
    pub fn minimum_spacing(&self) -> f64 {
        let points = &self.points;
        (1..points.len())
            .flat_map(|i| points[..i].iter().map(move |other| (points[i] - other).norm()))
            .fold(f64::INFINITY, f64::min)
    }

    fn mean(&self, of_power: impl Fn(f64) -> f64) -> f64 {
        let sum: f64 = self.points.iter().map(|point| of_power(point.norm_sqr())).sum();
        sum / self.points.len() as f64
    }
}

fn gray(step: usize) -> usize {
    step ^ (step >> 1)
}

fn check_order(order: usize) -> Result<()> {
    require!(
        order.is_power_of_two() && (2..=limits::CONSTELLATION_POINTS).contains(&order),
        "a constellation has {order} points; use a power of two from 2 to {}",
        limits::CONSTELLATION_POINTS
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn qam16_has_its_textbook_moments() {
        let qam = Constellation::named("16-QAM").unwrap();
        assert!((qam.power_variance() - 0.32).abs() < 1e-12);
        assert!((qam.mean_inverse_power() - 17.0 / 9.0).abs() < 1e-12);
        assert!((qam.minimum_spacing() - 2.0 / 10f64.sqrt()).abs() < 1e-12);
    }

    #[test]
    fn nearest_neighbours_differ_in_one_bit() {
        for name in NAMES {
            let constellation = Constellation::named(name).unwrap();
            let (points, spacing) = (constellation.points(), constellation.minimum_spacing());
            for i in 0..points.len() {
                for j in (0..i).filter(|&j| (points[i] - points[j]).norm() < spacing * 1.001) {
                    assert_eq!((i ^ j).count_ones(), 1, "{name}");
                }
            }
        }
    }
}

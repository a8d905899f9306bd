//! Tapers that trade resolution and SNR for lower sidelobes.

use std::f64::consts::TAU;

use crate::sensing::grid::span;

/// A window for one axis of the map. It spans the used subcarriers or rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Window {
    /// No taper: sidelobes at −13 dB.
    #[default]
    None,
    /// Sidelobes at −31 dB that fall fast, at an SNR loss of 1.8 dB.
    Hann,
    /// Sidelobes at −43 dB, at an SNR loss of 1.3 dB.
    Hamming,
    /// Sidelobes at −92 dB, at an SNR loss of 3.0 dB.
    BlackmanHarris,
}

impl Window {
    /// Every window. `NAMES` has their names in a flowgraph, in the same order.
    pub(crate) const ALL: [Self; 4] = [Self::None, Self::Hann, Self::Hamming, Self::BlackmanHarris];
    pub(crate) const NAMES: &[&str] = &["none", "hann", "hamming", "blackman-harris"];

    /// The weights of an axis: zero where it is not `used`, and 1 on average where it is.
    pub(crate) fn weights(self, used: &[bool]) -> Vec<f32> {
        let terms: &[f64] = match self {
            Self::None => &[1.0],
            Self::Hann => &[0.5, 0.5],
            Self::Hamming => &[0.54, 0.46],
            Self::BlackmanHarris => &[0.35875, 0.48829, 0.14128, 0.01168],
        };
        let span = span(used);
        let weight = |(i, &used): (usize, &bool)| -> f64 {
            let angle = TAU * ((i as f64 - span.start as f64 + 0.5) / span.len() as f64 - 0.5);
            let cosines =
                (0..).zip(terms).map(|(order, term)| term * (f64::from(order) * angle).cos());
            f64::from(used) * cosines.sum::<f64>()
        };
        let weights: Vec<f64> = used.iter().enumerate().map(weight).collect();
        let (count, sum) = (used.iter().filter(|&&used| used).count(), weights.iter().sum::<f64>());
        weights.iter().map(|weight| (weight * count as f64 / sum.max(1e-30)) as f32).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_window_has_its_tabulated_noise_bandwidth() {
        // Harris, "On the use of windows for harmonic analysis", table I.
        let table = [
            (Window::None, 1.0),
            (Window::Hann, 1.5),
            (Window::Hamming, 1.36),
            (Window::BlackmanHarris, 2.0),
        ];
        for (window, bandwidth) in table {
            let weights = window.weights(&[true; 128]);
            assert!((weights.iter().map(|w| w * w).sum::<f32>() / 128.0 - bandwidth).abs() < 0.006);
        }
    }
}

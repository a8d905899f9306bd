//! Rebuilds the frame that was sent from what the receiver has decoded.
//!
//! The bits of every packet that passed its CRC are known. A symbol with other bits is decided among
//! the points that agree with the known ones. It is sure only if those points lie so far apart, at
//! its subcarrier's SINR, that noise hardly ever carries one to another.
//!
//! The received value has no say in whether a symbol is sure. Keeping the symbols that came close to
//! a point would cut off a target's echo along with the noise, by a different amount in amplitude
//! and in phase, and that difference shows as a ghost at the opposite velocity.

use super::Equalised;
use crate::Complex32;
use crate::dsp::narrow;
use crate::waveform::{Element, FrameFormat, Mapper};

/// A squared distance times the SINR at which a neighbour is chosen once in 1000 times: Q(3.09).
/// What those errors leave of a target in 16-QAM is then 48 dB under it.
const MIN_SEPARATION: f32 = 2.0 * 3.09 * 3.09;

/// What the decoder knows of a frame's payload labels.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct KnownLabels {
    /// One label for each payload symbol.
    pub labels: Vec<u8>,
    /// The bits of each label that are known, or `None` if all are.
    pub masks: Option<Vec<u8>>,
}

pub(crate) struct Remodulator {
    mapper: Mapper,
    points: Vec<Complex32>,
    data_positions: Vec<usize>,
    /// By a mask of known bits and then their values, the least squared distance between two points
    /// that have those bits.
    distances: Vec<f32>,
}

impl Remodulator {
    pub(crate) fn new(format: &FrameFormat) -> Self {
        let points: Vec<Complex32> =
            format.constellation().points().iter().copied().map(narrow).collect();
        let (order, roles) = (points.len(), format.mask().elements());
        let mut distances = vec![f32::INFINITY; order * order];
        for (a, b) in (0..order).flat_map(|a| (0..a).map(move |b| (a, b))) {
            for mask in (0..order).filter(|mask| (a ^ b) & mask == 0) {
                let least = &mut distances[mask * order + (a & mask)];
                *least = least.min((points[a] - points[b]).norm_sqr());
            }
        }
        let data_positions = (0..roles.len()).filter(|&at| roles[at] == Element::Data).collect();
        Self { mapper: Mapper::new(format), points, data_positions, distances }
    }

    /// Writes the likeliest grid, and returns the places of its elements that are not sure.
    pub(crate) fn rebuild(
        &self,
        known: &KnownLabels,
        equalised: &Equalised,
        grid: &mut [Complex32],
    ) -> Vec<usize> {
        let Some(masks) = &known.masks else {
            self.mapper.map(&known.labels, grid);
            return Vec::new();
        };
        let (order, mut labels, mut unsure) = (self.points.len(), known.labels.clone(), Vec::new());
        for (i, (label, &mask)) in labels.iter_mut().zip(masks).enumerate() {
            let (mask, mut nearest) = (usize::from(mask), f32::INFINITY);
            let bits = usize::from(*label) & mask;
            for (candidate, point) in self.points.iter().enumerate() {
                let distance = (equalised.symbols[i] - point).norm_sqr();
                if candidate & mask == bits && distance < nearest {
                    (*label, nearest) = (candidate as u8, distance);
                }
            }
            if equalised.sinrs[i] < MIN_SEPARATION / self.distances[mask * order + bits] {
                unsure.push(self.data_positions[i]);
            }
        }
        self.mapper.map(&labels, grid);
        unsure
    }

    /// The places of all payload symbols.
    pub(crate) fn data_positions(&self) -> &[usize] {
        &self.data_positions
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::noise;
    use crate::waveform::{Constellation, PilotMask};

    #[test]
    fn sure_symbols_are_seldom_wrong_and_known_bits_make_more_of_them() {
        let mask = PilotMask::comb(64, &[true; 256], 0).unwrap();
        let format = FrameFormat::new(Constellation::qam(16).unwrap(), mask);
        let (remodulator, count) = (Remodulator::new(&format), 64 * 256);
        let labels: Vec<u8> = (0..count).map(|i| (i % 16) as u8).collect();
        let mut sent = vec![Complex32::ZERO; count];
        remodulator.mapper.map(&labels, &mut sent);
        let sure_share = |sinr: f32, masks: Vec<u8>| {
            let noisy = sent.iter().zip(noise(1, count)).map(|(x, w)| x + w / sinr.sqrt());
            let sinrs = vec![sinr; count];
            let equalised = Equalised { symbols: noisy.collect(), gains: sinrs.clone(), sinrs };
            // A failed packet's bits may be anything.
            let labels = labels.iter().zip(&masks).map(|(label, mask)| label ^ (15 & !mask));
            let known = KnownLabels { labels: labels.collect(), masks: Some(masks) };
            let mut grid = vec![Complex32::ZERO; count];
            let unsure = remodulator.rebuild(&known, &equalised, &mut grid);
            unsure.iter().for_each(|&at| grid[at] = sent[at]);
            let wrong = grid.iter().zip(&sent).filter(|(got, want)| got != want).count();
            // A point of 16-QAM has three nearest neighbours on average.
            assert!(wrong <= 4 * (count - unsure.len()) / 1000, "{wrong} at {sinr}");
            1.0 - unsure.len() as f64 / count as f64
        };
        // The points of 16-QAM are √0.4 apart, which needs an SINR of 47.7.
        assert_eq!(sure_share(47.0, vec![0; count]), 0.0);
        assert_eq!(sure_share(48.0, vec![0; count]), 1.0);
        let mixed = || (0..count).map(|i| (i / 16 % 16) as u8).collect();
        assert_eq!(sure_share(1.0, mixed()), 1.0 / 16.0);
        // Outer points whose signs alone are unknown are 3 · √0.4 apart.
        assert_eq!(sure_share(6.0, mixed()), 9.0 / 64.0);
    }
}

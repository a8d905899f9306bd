//! Exact log-likelihood ratios for any constellation and labelling.
//!
//! Every point's likelihood is summed, with no max-log shortcut, so the ratios also measure the
//! link's information. The cost is one exponential per point and symbol, in vector lanes. Where each
//! bit moves the point along one axis only, as in square QAM, the two axes are summed apart.

use std::f64::consts::LN_2;
use std::ops::Range;

use super::Equalised;
use super::vector_math::{exp, ln};
use crate::dsp::narrow;
use crate::dsp::simd::vectorised;
use crate::waveform::Constellation;

const BLOCK: usize = 64;
type Block = [f32; BLOCK];

/// The log-likelihood ratios of a frame's bits.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct SoftBits {
    ratios: Vec<f32>,
    /// For each symbol, ln Σ exp(−SINR · |z − x|²) over the points x.
    pub(super) log_sums: Vec<f32>,
}

impl SoftBits {
    /// ln(P(0)/P(1)) of the least significant bit of every symbol's label, then of the next bit
    /// of every symbol, and so on. They level off near ±40.
    pub fn ratios(&self) -> &[f32] {
        &self.ratios
    }

    /// The mean information in a bit, if the ratios are true.
    pub(super) fn information(&self) -> f64 {
        let entropy = |ratio: &f32| {
            let odds = exp(-ratio.abs());
            f64::from(ln(1.0 + odds) + ratio.abs() * odds / (1.0 + odds))
        };
        1.0 - self.ratios.iter().map(entropy).sum::<f64>() / LN_2 / self.ratios.len() as f64
    }
}

/// The soft demapper.
#[derive(Debug, Clone)]
pub struct Demapper {
    factors: Vec<Factor>,
}

/// Some of the label's bits, whose likelihoods do not depend on the others.
#[derive(Debug, Clone)]
struct Factor {
    bits: Vec<usize>,
    /// The parts of a symbol that they move: 0 is I, and 1 is Q.
    axes: Range<usize>,
    /// The point for each value of the bits.
    points: Vec<[f32; 2]>,
    /// One block of symbols' distances to each point, and then their likelihoods.
    terms: Vec<Block>,
}

impl Demapper {
    /// Plans the demapping of one constellation.
    pub fn new(constellation: &Constellation) -> Self {
        let points = constellation.points().iter().copied().map(narrow);
        let points: Vec<[f32; 2]> = points.map(|point| [point.re, point.im]).collect();
        let all = 0..constellation.bits();
        let keeps = |bit: usize, axis: usize| {
            (0..points.len()).all(|label| points[label][axis] == points[label ^ 1 << bit][axis])
        };
        let (along_i, rest): (Vec<_>, Vec<_>) = all.clone().partition(|&bit| keeps(bit, 1));
        let groups = match rest.iter().all(|&bit| keeps(bit, 0)) {
            true => vec![(along_i, 0..1), (rest, 1..2)],
            false => vec![(all.collect(), 0..2)],
        };
        let factor = |(bits, axes): (Vec<usize>, Range<usize>)| {
            let label = |value: usize| -> usize {
                bits.iter().enumerate().map(|(place, bit)| (value >> place & 1) << bit).sum()
            };
            let points: Vec<_> = (0..1 << bits.len()).map(|value| points[label(value)]).collect();
            Factor { terms: vec![[0.0; BLOCK]; points.len()], points, bits, axes }
        };
        Self { factors: groups.into_iter().map(factor).collect() }
    }

    /// Demaps one frame.
    ///
    /// # Panics
    /// If there is not one SINR per symbol.
    pub fn demap(&mut self, frame: &Equalised) -> SoftBits {
        let count = frame.symbols.len();
        assert_eq!(frame.sinrs.len(), count, "one SINR per symbol");
        let bits: usize = self.factors.iter().map(|factor| factor.bits.len()).sum();
        let mut soft = SoftBits { ratios: vec![0.0; bits * count], log_sums: vec![0.0; count] };
        vectorised(
            #[inline(always)]
            || {
                let (mut parts, mut sinrs) = ([[0.0; BLOCK]; 2], [0.0; BLOCK]);
                for start in (0..count).step_by(BLOCK) {
                    let (own, [re, im]) = (start..count.min(start + BLOCK), &mut parts);
                    for ((re, im), symbol) in re.iter_mut().zip(im).zip(&frame.symbols[own.clone()])
                    {
                        (*re, *im) = (symbol.re, symbol.im);
                    }
                    sinrs[..own.len()].copy_from_slice(&frame.sinrs[own.clone()]);
                    let (mut product, mut nearest) = ([1.0; BLOCK], [0.0; BLOCK]);
                    for factor in &mut self.factors {
                        let least = factor.weigh(&parts, &sinrs);
                        for place in (0..factor.bits.len()).rev() {
                            let ratios = factor.split_top_bit(place);
                            soft.ratios[factor.bits[place] * count..][own.clone()]
                                .copy_from_slice(&ratios[..own.len()]);
                        }
                        for i in 0..BLOCK {
                            product[i] *= factor.terms[0][i];
                            nearest[i] += least[i];
                        }
                    }
                    for i in 0..BLOCK {
                        product[i] = ln(product[i]) - nearest[i];
                    }
                    soft.log_sums[own.clone()].copy_from_slice(&product[..own.len()]);
                }
            },
        );
        soft
    }
}

impl Factor {
    /// Sets each point's likelihood relative to the nearest's, and returns the nearest's distance.
    #[inline(always)]
    fn weigh(&mut self, parts: &[Block; 2], sinrs: &Block) -> Block {
        let mut nearest = [f32::MAX; BLOCK];
        for (terms, point) in self.terms.iter_mut().zip(&self.points) {
            let mut squares = [0.0; BLOCK];
            for axis in self.axes.clone() {
                let (part, centre) = (&parts[axis], point[axis]);
                for i in 0..BLOCK {
                    squares[i] += (part[i] - centre) * (part[i] - centre);
                }
            }
            for i in 0..BLOCK {
                let distance = sinrs[i] * squares[i];
                nearest[i] = if distance < nearest[i] { distance } else { nearest[i] };
                terms[i] = distance;
            }
        }
        for terms in &mut self.terms {
            for i in 0..BLOCK {
                terms[i] = exp(nearest[i] - terms[i]);
            }
        }
        nearest
    }

    /// The ratios of the highest remaining bit, which is then marginalised out of the likelihoods.
    #[inline(always)]
    fn split_top_bit(&mut self, bit: usize) -> Block {
        let (with_zero, with_one) = self.terms[..2 << bit].split_at_mut(1 << bit);
        let (mut zeros, mut ones) = ([0.0; BLOCK], [0.0; BLOCK]);
        for (zero, one) in with_zero.iter_mut().zip(with_one) {
            for i in 0..BLOCK {
                zeros[i] += zero[i];
                ones[i] += one[i];
                zero[i] += one[i];
            }
        }
        for i in 0..BLOCK {
            zeros[i] = ln(zeros[i] / ones[i]);
        }
        zeros
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::noise;
    use crate::dsp::widen;

    #[test]
    fn ratios_match_the_defining_sums_for_random_and_square_constellations() {
        let random =
            |bits: u64| Constellation::new(noise(bits, 1 << bits).into_iter().map(widen).collect());
        let regular = [Constellation::psk(2), Constellation::qam(16), Constellation::qam(64)];
        assert_eq!(Demapper::new(&Constellation::qam(64).unwrap()).factors.len(), 2);
        for constellation in (1..=8).map(random).chain(regular).map(Result::unwrap) {
            let sinrs: Vec<f32> = (0..70).map(|i| i as f32 * 0.3).collect();
            let frame = Equalised { symbols: noise(9, 70), gains: sinrs.clone(), sinrs };
            let soft = Demapper::new(&constellation).demap(&frame);
            for (place, &got) in soft.ratios().iter().enumerate() {
                let (bit, i) = (place / 70, place % 70);
                let mut sums = [0.0; 2];
                for (label, point) in constellation.points().iter().enumerate() {
                    let distance = (widen(frame.symbols[i]) - point).norm_sqr();
                    sums[label >> bit & 1] += (-f64::from(frame.sinrs[i]) * distance).exp();
                }
                let want = (sums[0] / sums[1]).ln() as f32;
                assert!((got.clamp(-25.0, 25.0) - want.clamp(-25.0, 25.0)).abs() < 2e-4);
                assert!((soft.log_sums[i] - (sums[0] + sums[1]).ln() as f32).abs() < 2e-4);
            }
        }
    }
}

//! The search for the bit labels that give the most bit-wise information.
//!
//! Simulated annealing minimises a cheap surrogate: the Hamming distance between points, weighted
//! by how easily they are confused. The true information then selects the best result and refines
//! it.

use rand::Rng;

use super::information::information;
use super::random_stream;
use crate::order::sort_rising;
use crate::{Complex64, parallel};

/// The best of `labels`, of Gray codes along two coordinates, and of `restarts` annealed labellings.
pub(super) fn search(
    points: &[Complex64],
    labels: Vec<usize>,
    snr: f64,
    restarts: u64,
    rng: &mut impl Rng,
) -> Vec<usize> {
    let seed = rng.random();
    let annealed = parallel::map(restarts as usize, |restart| {
        let mut rng = random_stream(seed, restart as u64);
        // The surrogate is only approximate, so each restart gets a slightly different one.
        Confusion::new(points, snr / rng.random_range(1.5..4.0)).anneal(&mut rng)
    });
    let starts = gray_products(points).into_iter().chain([labels]);
    best_of(points, snr, starts.chain(annealed).collect()).1
}

/// Labellings that cut the points into equal strips or rings, and each of those into cells, with a
/// Gray code for both. Annealing alone seldom finds such order among 64 points.
fn gray_products(points: &[Complex64]) -> Vec<Vec<usize>> {
    let bits = points.len().ilog2();
    let product = |inner_bits: u32, outer: fn(&Complex64) -> f64, inner: fn(&Complex64) -> f64| {
        let gray = |rank: usize| rank ^ (rank >> 1);
        let (mut order, mut labels) = (Vec::from_iter(0..points.len()), vec![0; points.len()]);
        sort_rising(&mut order, |&own| outer(&points[own]));
        for (strip, members) in order.chunks_mut(1 << inner_bits).enumerate() {
            sort_rising(members, |&own| inner(&points[own]));
            for (cell, &point) in members.iter().enumerate() {
                labels[point] = gray(strip) << inner_bits | gray(cell);
            }
        }
        labels
    };
    let rings = (bits / 2..=bits).map(|inner| product(inner, |x| x.norm(), |x| x.arg()));
    rings.chain([product(bits / 2, |x| x.re, |x| x.im)]).collect()
}

/// Swaps labels while that raises the true information. It tries only the swaps that the surrogate
/// ranks best.
pub(super) fn polish(points: &[Complex64], mut labels: Vec<usize>, snr: f64) -> Vec<usize> {
    const TRIED: usize = 64;
    let confusion = Confusion::new(points, snr / 2.0);
    let mut bits = information(points, Some(&labels), points.len(), snr, None);
    for _ in 0..points.len() {
        let pairs = (0..points.len()).flat_map(|i| (0..i).map(move |j| (i, j)));
        let mut swaps: Vec<_> = pairs.map(|(i, j)| (confusion.rise(&labels, i, j), i, j)).collect();
        sort_rising(&mut swaps, |own| own.0);
        let swapped = swaps.iter().take(TRIED).map(|&(_, i, j)| {
            let mut labels = labels.clone();
            labels.swap(i, j);
            labels
        });
        match best_of(points, snr, swapped.collect()) {
            best if best.0 > bits + 1e-7 => (bits, labels) = best,
            _ => break,
        }
    }
    labels
}

/// The candidate with the most information, and that information.
fn best_of(points: &[Complex64], snr: f64, candidates: Vec<Vec<usize>>) -> (f64, Vec<usize>) {
    let score =
        |index: usize| information(points, Some(&candidates[index]), points.len(), snr, None);
    let scores = parallel::map(candidates.len(), score);
    scores.into_iter().zip(candidates).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
}

/// For each point, the points that it may be confused with, and the weight of each.
struct Confusion(Vec<Vec<(usize, f64)>>);

impl Confusion {
    fn new(points: &[Complex64], sharpness: f64) -> Self {
        let squared = |i: usize, j: usize| (points[i] - points[j]).norm_sqr();
        let others = |i: usize| (0..points.len()).filter(move |&j| j != i);
        let nearest = |i: usize| others(i).map(|j| squared(i, j)).fold(f64::INFINITY, f64::min);
        let widest = (0..points.len()).map(nearest).fold(0.0, f64::max);
        // However high the SNR, every point's nearest neighbour keeps some weight.
        let sharpness = sharpness.min(4.0 / widest);
        let row = |i: usize| {
            let weighted = others(i).map(|j| (j, (-sharpness * squared(i, j)).exp()));
            weighted.filter(|&(_, weight)| weight > 2e-3).collect()
        };
        Self((0..points.len()).map(row).collect())
    }

    /// How much the weighted count of flipped bits rises when points `i` and `j` swap labels.
    fn rise(&self, labels: &[usize], i: usize, j: usize) -> f64 {
        let flips = |a: usize, b: usize| f64::from(BITS_SET[(labels[a] ^ labels[b]) % 256]);
        let side = |from: usize, to: usize| -> f64 {
            let neighbours = self.0[from].iter().filter(|&&(neighbour, _)| neighbour != to);
            neighbours
                .map(|&(neighbour, weight)| {
                    weight * (flips(to, neighbour) - flips(from, neighbour))
                })
                .sum()
        };
        side(i, j) + side(j, i)
    }

    fn anneal(&self, rng: &mut impl Rng) -> Vec<usize> {
        let order = self.0.len();
        let steps = 24 * order * order;
        let weight: f64 = self.0.iter().flatten().map(|(_, weight)| weight).sum();
        let mut temperature = 0.8 * weight / order as f64;
        let cooling = 0.02f64.powf(1.0 / steps as f64);
        let mut labels: Vec<usize> = (0..order).collect();
        for _ in 0..steps {
            let (i, j) = (rng.random_range(0..order), rng.random_range(0..order));
            if self.rise(&labels, i, j) < -temperature * rng.random::<f64>().ln() {
                labels.swap(i, j);
            }
            temperature *= cooling;
        }
        labels
    }
}

/// The population count of each byte. A portable build has no instruction for it.
const BITS_SET: [u8; 256] = {
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < 256 {
        table[byte] = byte.count_ones() as u8;
        byte += 1;
    }
    table
};

#[cfg(test)]
mod tests {
    use rand::seq::SliceRandom;

    use super::*;
    use crate::design::bitwise_information;
    use crate::waveform::Constellation;

    #[test]
    fn shuffled_qam_and_psk_get_labels_as_good_as_gray() {
        for (name, snr) in [("16qam", 30.0), ("16psk", 30.0), ("32psk", 300.0), ("64qam", 100.0)] {
            let (gray, mut rng) = (Constellation::named(name).unwrap(), random_stream(1, 0));
            let mut points = gray.points().to_vec();
            points.shuffle(&mut rng);
            let found = search(&points, (0..points.len()).collect(), snr, 24, &mut rng);
            let found = polish(&points, found, snr);
            let bits = information(&points, Some(&found), points.len(), snr, None);
            assert!(bits > bitwise_information(&gray, snr) - 1e-3, "{name}: {bits}");
        }
    }
}

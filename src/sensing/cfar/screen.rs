//! Screens the map for the peaks whose training cells are worth gathering.
//!
//! A peak is skipped if it is below the threshold for an exactly known floor, taken at the quietest
//! part of the map around it. It could pass CFAR only if its training cells were lower still by chance.

use std::cmp::Reverse;

use super::peak::{Dependence, Peak};
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, MEAN_OVER_GEOMETRIC, floor_level, vector};
use crate::order::sort_rising;
use crate::sensing::{Map, Region};

/// The columns and rows of a block, whose level is known to 8 %. The lowest of nine neighbouring
/// blocks is 12 % below their mean.
const BLOCK: [usize; 2] = [32, 8];
/// The strongest cell around a half-bin test point has at least this fraction of that point's power.
const HALF_BIN_SHARE: f32 = 0.25;

/// The lowest threshold factor that a ring of `cells` independent cells gives in practice, and the same for a
/// ring clipped to a small region. When noise passes the test, the ring's mean is low by α/2n on average. Two
/// standard deviations are allowed beyond that, and using the quietest block adds more than one.
pub(super) fn least_factors(known_floor_factor: f64, cells: f64) -> [f32; 2] {
    let margin =
        (1.0 - 2.0 / cells.sqrt()).max(0.0) * (1.0 - known_floor_factor / (2.0 * cells)).max(0.0);
    [margin, margin / 2.0].map(|margin| (known_floor_factor * margin) as f32)
}

/// The indices of the peaks that may exceed their floor by `factors`. The `regions` are searched,
/// and so is the rest of the map if `whole_map` is set.
pub(super) fn peaks_to_test(
    map: &Map,
    noise: Dependence,
    between_cells: bool,
    factors: [f32; 2],
    (regions, whole_map): (&[Region], bool),
) -> Vec<usize> {
    let (mut cells, power) = (Vec::new(), &*map.residual_power);
    for region in regions.iter().map(|region| region.fitted(&map.numerology)) {
        let indices = Vec::from_iter(region.cells().map(|(q, k)| map.numerology.map_index(q, k)));
        let own: Vec<f32> = indices.iter().map(|&index| power[index]).collect();
        let least =
            factors[1] * floor_level(&own) * if between_cells { HALF_BIN_SHARE } else { 1.0 };
        cells.extend(indices.into_iter().filter(|&index| power[index] > least));
    }
    if whole_map {
        screen_map(map, between_cells.then_some(noise), factors[0], &mut cells);
    }
    cells.retain(|&index| map.is_peak(index));
    sort_rising(&mut cells, |&index| index as f64);
    cells.dedup();
    cells
}

/// Adds to `found` each cell that exceeds `factor` times its floor. With `half_bins`, it adds the
/// strongest of the four cells around each test point that does.
fn screen_map(map: &Map, half_bins: Option<Dependence>, factor: f32, found: &mut Vec<usize>) {
    let (n, m, power) =
        (map.numerology.subcarriers(), map.numerology.symbols(), &*map.residual_power);
    if n < BLOCK[0] || m < BLOCK[1] {
        return found.extend(map.peaks_over(f64::from(factor * HALF_BIN_SHARE) * map.noise()));
    }
    let (floors, scale) =
        (lowest_floors(map), half_bins.map_or(1.0, |_| Peak::least_noise_gain(map)));
    let mut sums = Buffer::dirty(n);
    for (band, floors) in floors.chunks(n.div_ceil(BLOCK[0])).enumerate() {
        let least = factor * scale * floors.iter().copied().fold(f32::INFINITY, f32::min);
        for row in band * BLOCK[1]..m.min((band + 1) * BLOCK[1]) {
            let starts = [row * n, (row + 1) % m * n];
            let [upper, lower] = starts.map(|start| &power[start..][..n]);
            // A test point has no more than the summed powers of the four cells around it.
            half_bins.inspect(|_| add_squares(&mut sums, upper, lower));
            let test = |column: usize| {
                let level = factor * floors[column / BLOCK[0]];
                let Some(noise) = half_bins else {
                    return found.extend((upper[column] > level).then_some(starts[0] + column));
                };
                let ([a, b], next) = (starts, if column + 1 == n { 0 } else { column + 1 });
                let cells = [a + column, a + next, b + column, b + next];
                if sums[column] > scale * level && Peak::in_square(map, cells, noise) > level {
                    found.extend(
                        cells.into_iter().max_by_key(|&i| (power[i].to_bits(), Reverse(i))),
                    );
                }
            };
            vector::for_each_above(if half_bins.is_some() { &sums } else { upper }, least, test);
        }
    }
}

/// Writes the sum of each square of four cells in two rows, which wrap.
fn add_squares(out: &mut [f32], upper: &[f32], lower: &[f32]) {
    let last = out.len() - 1;
    out[last] = (upper[last] + lower[last]) + (upper[0] + lower[0]);
    let squares =
        out.iter_mut().zip(upper.iter().zip(lower)).zip(upper[1..].iter().zip(&lower[1..]));
    vectorised(|| squares.for_each(|((out, (a, b)), (c, d))| *out = (a + b) + (c + d)));
}

/// For each block, the lowest floor among it and its neighbours. A block's floor comes from its
/// geometric mean, which peaks hardly raise. The bits of a float are nearly its logarithm.
fn lowest_floors(map: &Map) -> Vec<f32> {
    let (n, m, [width, height]) = (map.numerology.subcarriers(), map.numerology.symbols(), BLOCK);
    let (across, down) = (n.div_ceil(width), m.div_ceil(height));
    let mean_bits = |block: usize| {
        let first =
            (block / across * height).min(m - height) * n + (block % across * width).min(n - width);
        let row = |row: usize| &map.residual_power[first + row * n..][..BLOCK[0]];
        let share = |power: &f32| power.to_bits() / (BLOCK[0] * BLOCK[1]) as u32;
        vectorised(|| (0..BLOCK[1]).map(|i| row(i).iter().map(share).sum::<u32>()).sum())
    };
    let mut bits: Vec<u32> = (0..across * down).map(mean_bits).collect();
    // The least of three along each axis in turn. Both wrap.
    for (step, period) in [(1, across), (across, across * down)] {
        let beside = |i: usize, by: usize| bits[i - i % period + (i + by) % period];
        bits = (0..bits.len())
            .map(|i| bits[i].min(beside(i, step)).min(beside(i, period - step)))
            .collect();
    }
    bits.into_iter().map(|own| MEAN_OVER_GEOMETRIC * f32::from_bits(own)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::noise;

    #[test]
    fn squares_match_their_plain_sums() {
        with_each_instruction_set(|| {
            for n in [32, 33, 75] {
                let power: Vec<f32> = noise(1, 2 * n).iter().map(|own| own.norm_sqr()).collect();
                let (mut sums, (upper, lower)) = (vec![0.0; n], power.split_at(n));
                add_squares(&mut sums, upper, lower);
                for (i, sum) in sums.iter().enumerate() {
                    let want = upper[i] + lower[i] + upper[(i + 1) % n] + lower[(i + 1) % n];
                    assert!((sum - want).abs() < 1e-5, "{i} of {n}");
                }
            }
        });
    }
}

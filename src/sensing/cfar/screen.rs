//! Finds the peaks that are worth a ring of training cells.
//!
//! A peak that fails even the threshold of a known floor, at the level of the quietest part of the map
//! around it, could pass CFAR only if its training cells were lower still by chance.

use pulp::Simd;

use super::peak::{Dependence, Peak};
use crate::dsp::simd::{above, arch};
use crate::dsp::{Buffer, MEAN_OVER_GEOMETRIC, floor_level};
use crate::order::sort_rising;
use crate::sensing::{Map, Region};

/// The columns and rows of a block, whose level is known to 8 %. The least of nine neighbouring
/// blocks is 12 % under their mean.
const BLOCK: [usize; 2] = [32, 8];
/// A half-bin test point has at most four times the power of the strongest cell around it.
const HALF_BIN_SHARE: f32 = 0.25;

/// The least threshold over the floor that a ring of so many independent `cells` gives in practice, and
/// that of a ring cut to a small region. When noise passes the test, the ring's mean is low by α/2n on
/// average. Two deviations are allowed beyond that, and the quietest block adds more than one.
pub(super) fn least_factors(known_floor_factor: f64, cells: f64) -> [f32; 2] {
    let margin =
        (1.0 - 2.0 / cells.sqrt()).max(0.0) * (1.0 - known_floor_factor / (2.0 * cells)).max(0.0);
    [margin, margin / 2.0].map(|margin| (known_floor_factor * margin) as f32)
}

/// The indices of the peaks that may have `factors` times their floor, in the `regions` and perhaps in
/// the whole map.
pub(super) fn peaks_to_test(
    map: &Map,
    noise: Dependence,
    between_cells: bool,
    factors: [f32; 2],
    (regions, whole_map): (&[Region], bool),
) -> Vec<usize> {
    let (mut cells, power) = (Vec::new(), &*map.residual_power);
    for region in regions.iter().map(|region| region.fitted(&map.numerology)) {
        let indices = indices_of(map, &region);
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

fn indices_of(map: &Map, region: &Region) -> Vec<usize> {
    let (n, left) = (map.numerology.subcarriers(), region.q - region.half_q as i64);
    let row = |k: i64| {
        let first = map.numerology.map_index(left, k);
        let end = first - first % n + n;
        (first..=first + 2 * region.half_q)
            .map(move |index| if index < end { index } else { index - n })
    };
    (region.k - region.half_k as i64..=region.k + region.half_k as i64).flat_map(row).collect()
}

/// Adds each cell that has `factor` times its floor, or with `half_bins`, that is the strongest around
/// a test point which has.
fn screen_map(map: &Map, half_bins: Option<Dependence>, factor: f32, found: &mut Vec<usize>) {
    let (n, m, power) =
        (map.numerology.subcarriers(), map.numerology.symbols(), &*map.residual_power);
    if n < BLOCK[0] || m < BLOCK[1] {
        return found.extend(map.peaks_over(f64::from(factor * HALF_BIN_SHARE) * map.noise()));
    }
    let (floors, scale) = (lowest_floors(map), Peak::least_noise_gain(map));
    let (mut sums, mut levels, mut least) = (Buffer::dirty(n), Buffer::dirty(n), 0.0);
    for row in 0..m {
        if row % BLOCK[1] == 0 {
            let own = &floors[row / BLOCK[1] * n.div_ceil(BLOCK[0])..][..n.div_ceil(BLOCK[0])];
            levels.chunks_mut(BLOCK[0]).zip(own).for_each(|(out, floor)| out.fill(factor * floor));
            least = factor * own.iter().copied().fold(f32::INFINITY, f32::min);
        }
        let starts = [row, (row + 1) % m].map(|row| row * n);
        let [upper, lower] = starts.map(|start| &power[start..][..n]);
        let Some(noise) = half_bins else {
            for_each_above(upper, &levels, 1.0, |column| found.push(starts[0] + column));
            continue;
        };
        // A test point has no more than the summed powers of the four cells around it.
        if add_squares(&mut sums, upper, lower) > scale * least {
            for_each_above(&sums, &levels, scale, |column| {
                let next = if column + 1 == n { 0 } else { column + 1 };
                let cells =
                    [starts[0] + column, starts[0] + next, starts[1] + column, starts[1] + next];
                if Peak::in_square(map, cells, noise) > levels[column] {
                    found.extend(cells);
                }
            });
        }
    }
}

/// Calls `visit` with each index at which `values` exceeds `scale` times `thresholds`, which few do.
fn for_each_above(values: &[f32], thresholds: &[f32], scale: f32, mut visit: impl FnMut(usize)) {
    for (block, (values, thresholds)) in values.chunks(64).zip(thresholds.chunks(64)).enumerate() {
        let mut bits = above(values, thresholds, scale);
        while bits != 0 {
            visit(64 * block + bits.trailing_zeros() as usize);
            bits &= bits - 1;
        }
    }
}

/// Writes the sum of each square of four cells in two rows, which wrap, and returns the greatest.
#[pulp::with_simd(add_squares = arch())]
#[inline(always)]
fn add_squares_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [f32],
    upper: &'a [f32],
    lower: &'a [f32],
) -> f32 {
    let (last, mut greatest) = (out.len() - 1, simd.splat_f32s(0.0));
    out[last] = (upper[last] + lower[last]) + (upper[0] + lower[0]);
    // The last vector overlaps the one before. A row is at least a block wide.
    for columns in [0..last, last - S::F32_LANES..last] {
        let (left, right) = (columns.start, columns.start + 1);
        let left = S::as_simd_f32s(&upper[left..]).0.iter().zip(S::as_simd_f32s(&lower[left..]).0);
        let right =
            S::as_simd_f32s(&upper[right..]).0.iter().zip(S::as_simd_f32s(&lower[right..]).0);
        let outs = S::as_mut_simd_f32s(&mut out[columns]).0.iter_mut();
        for (out, (left, right)) in outs.zip(left.zip(right)) {
            *out =
                simd.add_f32s(simd.add_f32s(*left.0, *left.1), simd.add_f32s(*right.0, *right.1));
            greatest = simd.max_f32s(greatest, *out);
        }
    }
    simd.reduce_max_f32s(greatest).max(out[last])
}

/// For each block, the floor of the quietest of it and its neighbours. A block's floor comes from its
/// geometric mean, which peaks hardly raise.
fn lowest_floors(map: &Map) -> Vec<f32> {
    let (n, m) = (map.numerology.subcarriers(), map.numerology.symbols());
    let (across, down) = (n.div_ceil(BLOCK[0]), m.div_ceil(BLOCK[1]));
    let mut bits = vec![0; across * down];
    for (band, out) in bits.chunks_exact_mut(across).enumerate() {
        mean_bits(
            out,
            &map.residual_power[(band * BLOCK[1]).min(m - BLOCK[1]) * n..][..BLOCK[1] * n],
        );
    }
    // The least along each axis in turn. Both wrap.
    let around = |i: usize, count: usize| {
        [if i == 0 { count - 1 } else { i - 1 }, i, if i + 1 == count { 0 } else { i + 1 }]
    };
    let along = |row: &[u32], i: usize| {
        around(i, across).map(|own| row[own]).into_iter().fold(u32::MAX, u32::min)
    };
    let bits: Vec<u32> =
        bits.chunks(across).flat_map(|row| (0..across).map(move |i| along(row, i))).collect();
    let floor = |band: usize, i: usize| {
        let least = around(band, down)
            .map(|own| bits[own * across + i])
            .into_iter()
            .fold(u32::MAX, u32::min);
        MEAN_OVER_GEOMETRIC * f32::from_bits(least)
    };
    (0..down).flat_map(|band| (0..across).map(move |i| floor(band, i))).collect()
}

/// Writes the mean of the bits of each block in a band of `rows`. A float's bits are nearly its logarithm.
#[pulp::with_simd(mean_bits = arch())]
#[inline(always)]
fn mean_bits_with<'a, S: Simd>(simd: S, out: &'a mut [u32], rows: &'a [f32]) {
    let (shift, length) = (simd.splat_u32s((BLOCK[0] * BLOCK[1]).ilog2()), rows.len() / BLOCK[1]);
    for (left, out) in (0..).step_by(BLOCK[0]).zip(out) {
        let mut sum = simd.splat_u32s(0);
        for row in 0..BLOCK[1] {
            let cells = &rows[row * length + left.min(length - BLOCK[0])..][..BLOCK[0]];
            for &bits in S::as_simd_u32s(bytemuck::cast_slice(cells)).0 {
                sum = simd.add_u32s(sum, simd.wrapping_dyn_shr_u32s(bits, shift));
            }
        }
        *out = bytemuck::cast_slice::<_, u32>(&[sum]).iter().sum();
    }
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
                let greatest = add_squares(&mut sums, upper, lower);
                for (i, sum) in sums.iter().enumerate() {
                    let want = upper[i] + lower[i] + upper[(i + 1) % n] + lower[(i + 1) % n];
                    assert!((sum - want).abs() < 1e-5, "{i} of {n}");
                }
                assert_eq!(greatest, sums.into_iter().fold(0.0, f32::max));
            }
        });
    }
}

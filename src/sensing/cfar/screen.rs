//! Finds the rows of a noise-like map that are worth testing, which halves the detector's cost.
//!
//! A peak that fails even the threshold of a known floor, at the level of the map's quietest part,
//! could pass CFAR only if its training cells were lower still by chance.

use pulp::Simd;

use super::for_each_above;
use super::peak::{Dependence, Peak};
use crate::dsp::simd::arch;
use crate::dsp::{Buffer, MEAN_OVER_GEOMETRIC};
use crate::sensing::Map;

/// The columns and rows of a block, whose level is known to 8 %.
const BLOCK: [usize; 2] = [32, 8];
/// The least of so many blocks is 14 % under their mean, and no few targets can raise them all.
const MIN_BLOCKS: usize = 16;
/// The mean of the default ring's 174 cells deviates by 7.6 %. Three deviations down is 0.77, which
/// is this times the 0.86 of the least block.
const MARGIN: f32 = 0.9;

/// Whether each row holds a peak over `factor` times the lowest floor. `None` if the map is too
/// small to show that floor. `trained_on` says where the powers start that stand for a row's noise.
pub(super) fn rows_to_test(
    map: &Map,
    noise: Dependence,
    factor: f64,
    trained_on: impl Fn(usize) -> usize,
) -> Option<Vec<bool>> {
    let (n, m, power) = (map.numerology.subcarriers(), map.numerology.symbols(), map.power());
    let level = factor as f32 * MARGIN * lowest_floor(map, trained_on)?;
    let scale = Peak::least_noise_gain(map);
    let (mut rows, mut sums, mut levels) = (vec![false; m], Buffer::dirty(n), Buffer::dirty(n));
    levels.fill(level);
    for row in 0..m {
        // A test point has no more than the summed powers of the four cells around it, and belongs
        // to the strongest of them.
        let starts = [row, (row + 1) % m].map(|row| row * n);
        let greatest = add_squares(&mut sums, &power[starts[0]..][..n], &power[starts[1]..][..n]);
        if greatest <= scale * level {
            continue;
        }
        for_each_above(&sums, &levels, scale, |column| {
            let next = if column + 1 == n { 0 } else { column + 1 };
            let cells =
                [starts[0] + column, starts[0] + next, starts[1] + column, starts[1] + next];
            if Peak::in_square(map, cells, noise) > level {
                let [upper, lower] = [0, 2].map(|i| power[cells[i]].max(power[cells[i + 1]]));
                rows[row] |= upper >= lower;
                rows[(row + 1) % m] |= lower >= upper;
            }
        });
    }
    Some(rows)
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

/// The floor of the quietest block, from its geometric mean, which peaks hardly raise.
fn lowest_floor(map: &Map, trained_on: impl Fn(usize) -> usize) -> Option<f32> {
    let (n, m, [width, height]) = (map.numerology.subcarriers(), map.numerology.symbols(), BLOCK);
    if (n / width) * (m / height) < MIN_BLOCKS {
        return None;
    }
    let least = (0..m).step_by(height).map(|top| {
        let starts = std::array::from_fn(|row| trained_on(top.min(m - height) + row));
        least_mean_bits(map.power(), starts, n)
    });
    least.min().map(|bits| MEAN_OVER_GEOMETRIC * f32::from_bits(bits))
}

/// The least mean of a block's bits, in rows of this length. A float's bits are nearly its logarithm.
#[pulp::with_simd(least_mean_bits = arch())]
#[inline(always)]
fn least_mean_bits_with<S: Simd>(
    simd: S,
    power: &[f32],
    starts: [usize; BLOCK[1]],
    length: usize,
) -> u32 {
    let (shift, mut least) = (simd.splat_u32s((BLOCK[0] * BLOCK[1]).ilog2()), u32::MAX);
    for left in (0..length).step_by(BLOCK[0]) {
        let mut sum = simd.splat_u32s(0);
        for start in starts {
            let cells = &power[start + left.min(length - BLOCK[0])..][..BLOCK[0]];
            for &bits in S::as_simd_u32s(bytemuck::cast_slice(cells)).0 {
                sum = simd.add_u32s(sum, simd.wrapping_dyn_shr_u32s(bits, shift));
            }
        }
        least = least.min(bytemuck::cast_slice::<_, u32>(&[sum]).iter().sum());
    }
    least
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::noise;
    use crate::sensing::testing::PAPER;
    use crate::sensing::{Cfar, CfarOptions, RangeDoppler, Window};

    #[test]
    fn squares_match_their_plain_sums() {
        for length in [32, 33, 47, 256] {
            let [upper, lower] = [1, 2].map(|seed| -> Vec<f32> {
                noise(seed, length).iter().map(|own| own.norm_sqr()).collect()
            });
            let column = |i: usize| upper[i % length] + lower[i % length];
            let want: Vec<f32> = (0..length).map(|i| column(i) + column(i + 1)).collect();
            crate::dsp::simd::with_each_instruction_set(|| {
                let mut got = vec![0.0; length];
                let greatest = add_squares(&mut got, &upper, &lower);
                assert_eq!((&got, greatest), (&want, want.iter().copied().fold(0.0, f32::max)));
            });
        }
    }

    #[test]
    fn it_skips_most_rows_and_next_to_none_with_a_detection() {
        let options = CfarOptions { pfa: 1e-6, ..CfarOptions::recommended() };
        let mut cfar = Cfar::new(PAPER, options).unwrap();
        let mut transform = RangeDoppler::new(PAPER, Window::None, Window::None);
        let (mut found, mut lost, mut tested) = (0, 0, 0);
        for seed in 0..500 {
            // Four echoes at the threshold, in rows and places all over the map.
            let mut grid = noise(seed, 8192);
            for (i, place) in noise(1000 + seed, 4).into_iter().enumerate() {
                let (q, k) = (f64::from(place.re) * 200.0, f64::from(place.im) + 8.0 * i as f64);
                for (out, own) in
                    grid.iter_mut().zip(crate::sensing::testing::steering(&PAPER, q, k))
                {
                    *out += crate::dsp::narrow(own * (16.0f64 / 8192.0).sqrt());
                }
            }
            let map = transform.transform(&grid);
            let (dependence, factor) = (Dependence::of(&map, None), cfar.known_floor_factor());
            let rows = rows_to_test(&map, dependence, factor, |row| row * 256).unwrap();
            tested += rows.iter().filter(|&&own| own).count();
            for detection in cfar.detect(&map, &[]) {
                let sides = [detection.position.k.floor(), detection.position.k.ceil()];
                found += 1;
                lost +=
                    usize::from(!sides.iter().any(|&k| rows[PAPER.map_index(0, k as i64) / 256]));
            }
        }
        assert!(found > 500 && lost <= found / 500, "{lost} of {found}");
        assert!(tested < 500 * 8, "{tested}");
    }
}

//! A summed-area table of a map, which gives the sum over any box in four lookups.

use std::ops::Range;

use crate::dsp::simd::vectorised;

/// Rows summed at once, so that no addition waits for the one before.
const INTERLEAVE: usize = 4;

/// In f64, so that a peak 100 dB over the noise leaves the sums beside it intact.
#[derive(Default)]
pub(super) struct SummedArea {
    columns: usize,
    rows: usize,
    /// Entry (r, c), at `r * (columns + 1) + c`, sums the cells above row r and left of column c.
    sums: Vec<f64>,
    /// Scratch for `ring_sums`: sums over a band of rows, continued past both edges.
    bands: [Vec<f64>; 2],
}

impl SummedArea {
    /// Sums the `rows` rows that `row` gives. It allocates only for a larger size than before.
    pub(super) fn fill<'a>(
        &mut self,
        columns: usize,
        rows: usize,
        row: impl Fn(usize) -> &'a [f32],
    ) {
        if (columns, rows) != (self.columns, self.rows) {
            (self.columns, self.rows) = (columns, rows);
            self.sums.clear();
            self.sums.resize((rows.next_multiple_of(INTERLEAVE) + 1) * (columns + 1), 0.0);
            self.bands.iter_mut().for_each(|band| band.resize(2 * columns + 2, 0.0));
        }
        let (n, stride) = (self.columns, self.columns + 1);
        for first in (0..self.rows).step_by(INTERLEAVE) {
            let [a, b, c, d]: [&[f32]; INTERLEAVE] =
                std::array::from_fn(|i| &row((first + i).min(self.rows - 1))[..n]);
            let (above, rest) = self.sums[first * stride..].split_at_mut(stride);
            let (out_a, rest) = rest.split_at_mut(stride);
            let (out_b, rest) = rest.split_at_mut(stride);
            let (out_c, out_d) = rest.split_at_mut(stride);
            let (above, out_a, out_b, out_c, out_d) = (
                &above[1..=n],
                &mut out_a[1..=n],
                &mut out_b[1..=n],
                &mut out_c[1..=n],
                &mut out_d[1..=n],
            );
            let mut running = [0.0; INTERLEAVE];
            for i in 0..n {
                running[0] += f64::from(a[i]);
                running[1] += f64::from(b[i]);
                running[2] += f64::from(c[i]);
                running[3] += f64::from(d[i]);
                out_a[i] = above[i] + running[0];
                out_b[i] = out_a[i] + running[1];
                out_c[i] = out_b[i] + running[2];
                out_d[i] = out_c[i] + running[3];
            }
        }
    }

    /// The sum over a box that does not wrap.
    #[inline]
    pub(super) fn sum_inside(&self, columns: Range<usize>, rows: Range<usize>) -> f64 {
        let across = |row: usize| {
            let sums = &self.sums[row * (self.columns + 1)..];
            sums[columns.end] - sums[columns.start]
        };
        across(rows.end) - across(rows.start)
    }

    /// For each cell of a row, the sum over the `outer` box around it less the
    /// `inner` one. Both are half-sizes in range and Doppler, and fit the map.
    pub(super) fn ring_sums(
        &mut self,
        row: usize,
        outer: [usize; 2],
        inner: [usize; 2],
        out: &mut [f32],
    ) {
        let (n, m, sums) = (self.columns, self.rows as i64, &self.sums);
        let bands = &mut self.bands;
        vectorised(
            #[inline(always)]
            || {
                for (band, [half_q, half_k]) in bands.iter_mut().zip([outer, inner]) {
                    let (top, bottom) = (row as i64 - half_k as i64, (row + half_k + 1) as i64);
                    // The box fits the map, so it passes at most one edge.
                    let laps = f64::from(u8::from(top < 0) + u8::from(bottom > m));
                    let wrapped = |row: i64| row + m * (i64::from(row < 0) - i64::from(row > m));
                    let line = |row: i64| &sums[row as usize * (n + 1)..][..=n];
                    let (top, bottom, whole) = (line(wrapped(top)), line(wrapped(bottom)), line(m));
                    let (before, rest) = band.split_at_mut(half_q);
                    let (middle, after) = rest.split_at_mut(n + 1);
                    for ((sum, bottom), top) in middle.iter_mut().zip(bottom).zip(top) {
                        *sum = bottom - top;
                    }
                    if laps != 0.0 {
                        middle.iter_mut().zip(whole).for_each(|(sum, whole)| *sum += laps * whole);
                    }
                    let total = middle[n];
                    before
                        .iter_mut()
                        .zip(&middle[n - half_q..])
                        .for_each(|(out, sum)| *out = sum - total);
                    after[..half_q]
                        .iter_mut()
                        .zip(&middle[1..])
                        .for_each(|(out, sum)| *out = sum + total);
                }
                let edges = |band: usize, half: usize| {
                    (&bands[band][..n], &bands[band][2 * half + 1..][..n])
                };
                let ((left, right), (inner_left, inner_right)) =
                    (edges(0, outer[0]), edges(1, inner[0]));
                let (outer, inner) = (right.iter().zip(left), inner_right.iter().zip(inner_left));
                for ((out, outer), inner) in out.iter_mut().zip(outer).zip(inner) {
                    *out = ((outer.0 - outer.1) - (inner.0 - inner.1)) as f32;
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::{noise, seeded};

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn boxes_and_rings_match_plain_sums(n in 4usize..30, m in 1usize..12, a: u8, b: u8, seed: u64) {
            let power: Vec<f32> = noise(seed, n * m).iter().map(|z| z.norm_sqr()).collect();
            let mut table = SummedArea::default();
            table.fill(n + 3, 2, |_| &[7.0; 33]);
            table.fill(n, m, |row| &power[row * n..][..n]);
            let outer = [usize::from(a) % n.div_ceil(2), usize::from(b) % m.div_ceil(2)];
            let inner = outer.map(|half| half / 2);
            let mut rings = vec![0.0; n];
            for row in 0..m as i64 {
                table.ring_sums(row as usize, outer, inner, &mut rings);
                for column in 0..n as i64 {
                    let around = |centre: i64, half: usize| centre - half as i64..=centre + half as i64;
                    let cell = |r: i64, c: i64| f64::from(power[(r.rem_euclid(m as i64) * n as i64 + c.rem_euclid(n as i64)) as usize]);
                    let plain = |[q, k]: [usize; 2]| -> f64 { around(row, k).flat_map(|r| around(column, q).map(move |c| cell(r, c))).sum() };
                    let corner: f64 = (0..=row).flat_map(|r| (0..=column).map(move |c| cell(r, c))).sum();
                    prop_assert!((table.sum_inside(0..column as usize + 1, 0..row as usize + 1) - corner).abs() < 1e-9);
                    prop_assert!((f64::from(rings[column as usize]) - (plain(outer) - plain(inner))).abs() < 5e-5);
                }
            }
        }
    }
}

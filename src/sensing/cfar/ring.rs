//! Sums over a ring of cells around each cell of a row.
//!
//! Nothing is subtracted, so a peak 100 dB over the noise leaves the sums beside it intact in single
//! precision. Cost for a cell: the ring's height plus the root of its width, so it is only for rings
//! that are [small](Ring::is_small).

use pulp::Simd;

use crate::dsp::Buffer;
use crate::dsp::simd::arch;

/// Vectors summed at once, so that no addition waits for the one before.
const BLOCK: usize = 8;

/// Half-sizes of the window for one map, in range and Doppler.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Ring {
    pub(super) outer: [usize; 2],
    pub(super) inner: [usize; 2],
}

impl Ring {
    /// Whether adding its cells up costs less than a summed-area table.
    pub(super) fn is_small(&self) -> bool {
        self.outer[0] <= 24 && self.outer[1] <= 6
    }

    pub(super) fn cells(&self) -> usize {
        let area = |[half_q, half_k]: [usize; 2]| (2 * half_q + 1) * (2 * half_k + 1);
        area(self.outer) - area(self.inner)
    }
}

#[derive(Default)]
pub(super) struct RingSums {
    planned_for: (Ring, usize, bool),
    /// Three lines, each with a margin on both sides: sums down whole columns of the ring, down the
    /// columns above and below the guard, and across runs of the first line.
    lines: Buffer<f32>,
    margin: usize,
    /// Where in `lines` the terms of a run start, and those of a ring.
    run: Vec<usize>,
    terms: Vec<usize>,
    starts: Vec<usize>,
}

impl RingSums {
    fn plan(&mut self, ring: Ring, length: usize) {
        let (outer, inner) = (ring.outer[0], ring.inner[0]);
        self.margin = outer.next_multiple_of(16);
        let (pitch, flank) = ((length + 2 * self.margin).next_multiple_of(16), outer - inner);
        let loads = |run: &usize| run + 2 * (flank / run + flank % run);
        let run = (1..=flank).min_by_key(loads).unwrap_or(1);
        self.lines = Buffer::zeros(3 * pitch + run);
        self.run = (0..run).collect();
        self.terms = (self.margin - inner..=self.margin + inner).map(|at| pitch + at).collect();
        for first in [self.margin - outer, self.margin + inner + 1] {
            self.terms.extend((0..flank / run).map(|i| 2 * pitch + first + i * run));
            self.terms.extend(first + flank - flank % run..first + flank);
        }
    }

    /// Writes the sums around the cells of one row. `start` says where in `power` each row of the
    /// ring starts, from the top. Beyond its ends a row `wraps`, or is zero.
    pub(super) fn write(
        &mut self,
        ring: Ring,
        power: &[f32],
        start: impl Fn(usize) -> usize,
        wraps: bool,
        out: &mut [f32],
    ) {
        let (n, height) = (out.len(), 2 * ring.outer[1] + 1);
        if self.planned_for != (ring, n, wraps) {
            self.planned_for = (ring, n, wraps);
            self.plan(ring, n);
        }
        let (margin, reach, cap) = (self.margin, ring.outer[0], ring.outer[1] - ring.inner[1]);
        let pitch = (self.lines.len() - self.run.len()) / 3;
        self.starts.clear();
        self.starts.extend((height - cap..height).chain(0..height - cap).map(start));
        let (columns, runs) = self.lines.split_at_mut(2 * pitch);
        let ((whole, caps), own) = (columns.split_at_mut(pitch), margin..margin + n);
        let (cap_rows, guard_rows) = self.starts.split_at(2 * cap);
        add_slices(&mut caps[own.clone()], &[], power, cap_rows);
        add_slices(&mut whole[own.clone()], &caps[own], power, guard_rows);
        for line in [whole, caps].into_iter().filter(|_| wraps) {
            line.copy_within(margin + n - reach..margin + n, margin - reach);
            line.copy_within(margin..margin + reach, margin + n);
        }
        add_slices(&mut runs[..pitch], &[], columns, &self.run);
        add_slices(out, &[], &self.lines, &self.terms);
    }
}

/// `out[i] = base[i] + Σ values[start + i]` over `starts`. An empty `base` is zero.
#[pulp::with_simd(add_slices = arch())]
#[inline(always)]
fn add_slices_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [f32],
    base: &'a [f32],
    values: &'a [f32],
    starts: &'a [usize],
) {
    let (vectors, tail) = S::as_mut_simd_f32s(out);
    let ((blocks, singles), mut at) = (vectors.as_chunks_mut::<BLOCK>(), 0);
    for block in blocks {
        let mut sums = [simd.splat_f32s(0.0); BLOCK];
        if let Some(base) = base.get(at..at + BLOCK * S::F32_LANES) {
            sums.copy_from_slice(S::as_simd_f32s(base).0);
        }
        for start in starts {
            let terms = S::as_simd_f32s(&values[start + at..][..BLOCK * S::F32_LANES]).0;
            for i in 0..BLOCK {
                sums[i] = simd.add_f32s(sums[i], terms[i]);
            }
        }
        (*block, at) = (sums, at + BLOCK * S::F32_LANES);
    }
    for single in singles {
        let base = base.get(at..at + S::F32_LANES);
        let mut sum = base.map_or(simd.splat_f32s(0.0), |own| S::as_simd_f32s(own).0[0]);
        for start in starts {
            sum = simd.add_f32s(sum, S::as_simd_f32s(&values[start + at..][..S::F32_LANES]).0[0]);
        }
        (*single, at) = (sum, at + S::F32_LANES);
    }
    if !tail.is_empty() {
        let mut sum = simd.partial_load_f32s(base.get(at..).unwrap_or_default());
        for start in starts {
            sum = simd.add_f32s(sum, simd.partial_load_f32s(&values[start + at..][..tail.len()]));
        }
        simd.partial_store_f32s(tail, sum);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::{noise, seeded};

    proptest! {
        #![proptest_config(seeded(60))]

        #[test]
        fn rings_match_plain_sums_beside_a_huge_peak(n in 4usize..120, m in 1usize..12, sizes: [u8; 4], wraps: bool, seed: u64) {
            let mut power: Vec<f32> = noise(seed, n * m).iter().map(|z| z.norm_sqr()).collect();
            power[n * m / 2] = 1e14;
            let [a, b, c, d] = sizes.map(usize::from);
            let outer = [a % n.div_ceil(2), b % m.div_ceil(2)];
            let ring = Ring { outer, inner: [c % (outer[0] + 1), d % (outer[1] + 1)] };
            let (mut sums, mut got) = (RingSums::default(), vec![0.0; n]);
            sums.write(Ring { outer: [2, 0], inner: [0, 0] }, &[7.0; 9], |_| 0, true, &mut [0.0; 9]);
            for row in 0..m {
                let start = |i: usize| (row + m + i - outer[1]) % m * n;
                sums.write(ring, &power, start, wraps, &mut got);
                for (column, &got) in got.iter().enumerate() {
                    let mut want = 0.0;
                    for (i, j) in (0..=2 * outer[1]).flat_map(|i| (0..=2 * outer[0]).map(move |j| (i, j))) {
                        let guarded = i.abs_diff(outer[1]) <= ring.inner[1] && j.abs_diff(outer[0]) <= ring.inner[0];
                        let at = n + column + j - outer[0];
                        if !guarded && (wraps || at / n == 1) {
                            want += f64::from(power[start(i) + at % n]);
                        }
                    }
                    prop_assert!((f64::from(got) - want).abs() <= 2e-6 * want);
                }
            }
        }
    }
}

//! The part of a map that is worth showing.

use std::ops::RangeInclusive;

use crate::flowgraph::Frame;
use crate::sensing::Position;
use crate::waveform::Numerology;

/// Cells shown before range zero, and around whatever is of interest.
const MARGIN: i64 = 4;
const MIN_RANGE_CELLS: i64 = 16;
/// Doppler cells on each side of zero that are always shown.
const MIN_DOPPLER_CELLS: i64 = 16;
/// The extent grows in steps of this many cells, so that the axes do not creep along with a target.
const STEP: i64 = 8;

/// The first and last cell in range and in Doppler.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) q: [i64; 2],
    pub(crate) k: [i64; 2],
}

impl Extent {
    pub(super) fn whole(numerology: &Numerology) -> Self {
        let axis = |size: usize| [-(size as i64 / 2), (size as i64 - 1) / 2];
        Self { q: axis(numerology.subcarriers()), k: axis(numerology.symbols()) }
    }

    /// The ranges that the cyclic prefix covers, the slow velocities, the declared regions, and `targets`.
    pub(crate) fn useful(frame: &Frame, targets: impl Iterator<Item = Position>) -> Self {
        Self::holding(frame, targets, (frame.numerology.cp() as i64).max(MIN_RANGE_CELLS) + MARGIN)
    }

    /// As [`useful`](Self::useful), but no further out than `targets` and the regions need, if there are any.
    pub(crate) fn around(frame: &Frame, targets: impl Iterator<Item = Position>) -> Self {
        let mut targets = targets.peekable();
        if targets.peek().is_none() {
            Self::useful(frame, targets)
        } else {
            Self::holding(frame, targets, STEP)
        }
    }

    fn holding(frame: &Frame, targets: impl Iterator<Item = Position>, reach: i64) -> Self {
        let declared = frame.regions.iter().take(frame.declared_regions).flat_map(|region| {
            let (half_q, half_k) = (region.half_q as i64, region.half_k as i64);
            [(region.q - half_q, region.k - half_k), (region.q + half_q, region.k + half_k)]
        });
        let (mut near, mut far, mut fast) = (MARGIN, reach, MIN_DOPPLER_CELLS);
        let hold = |edge: &mut i64, cell: i64| {
            // On a long axis, a ring and its label cover many cells.
            let margin = MARGIN.max(cell / 6);
            if cell + margin / 2 > *edge {
                *edge = (cell + margin + STEP - 1) / STEP * STEP;
            }
        };
        for (q, k) in declared.chain(targets.map(|position| position.cell())) {
            hold(&mut near, -q);
            hold(&mut far, q);
            hold(&mut fast, k.abs());
        }
        let whole = Self::whole(&frame.numerology);
        Self {
            q: [whole.q[0].max(-near), whole.q[1].min(far)],
            k: [whole.k[0].max(-fast), whole.k[1].min(fast)],
        }
    }

    pub(super) fn union(self, other: Self) -> Self {
        let axis = |a: [i64; 2], b: [i64; 2]| [a[0].min(b[0]), a[1].max(b[1])];
        Self { q: axis(self.q, other.q), k: axis(self.k, other.k) }
    }

    /// Its cells in range and in Doppler.
    pub(crate) fn size(&self) -> [usize; 2] {
        [self.q, self.k].map(|[first, last]| (last - first + 1) as usize)
    }

    /// Its rows of a map's `power`, from the most negative velocity up.
    pub(crate) fn rows<'a>(
        &self,
        numerology: &'a Numerology,
        power: &'a [f32],
    ) -> impl Iterator<Item = &'a [f32]> + use<'a> {
        let (first, columns) = (self.q[0], self.size()[0]);
        RangeInclusive::new(self.k[0], self.k[1])
            .map(move |k| &power[numerology.map_index(first, k)..][..columns])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::seeded;
    use crate::sensing::testing::numerology;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn it_holds_the_target_and_stays_on_the_map(n in 4usize..200, m in 1usize..100, place: usize) {
            let numerology = numerology(n, m);
            let (q, k) = numerology.map_cell(place % (n * m));
            let target = [Position::new(q as f64, k as f64)];
            let extent = Extent::useful(&Frame::new(0, numerology), target.into_iter());
            let mut power = vec![0.0; n * m];
            power[place % (n * m)] = 1.0;
            let rows: Vec<&[f32]> = extent.rows(&numerology, &power).collect();
            prop_assert_eq!(rows[(k - extent.k[0]) as usize][(q - extent.q[0]) as usize], 1.0);
            prop_assert_eq!(extent.union(Extent::whole(&numerology)), Extent::whole(&numerology));
        }
    }
}

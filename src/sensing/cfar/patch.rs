//! One region cut out of the map, so that its cells train on each other alone.

use super::table::SummedArea;
use super::{Ring, Training};
use crate::sensing::Region;
use crate::waveform::Numerology;

/// Fewer training cells than this make a threshold too high to be of use.
const FEWEST_TRAINING_CELLS: usize = 8;

#[derive(Default)]
pub(super) struct Patch {
    /// Each cell's index in the map.
    indices: Vec<usize>,
    power: Vec<f32>,
    table: SummedArea,
}

impl Patch {
    /// Calls `visit` with the map index of each cell of `region`, and with the part of its ring that
    /// lies in the region, if that is enough. `trained_on` gives the powers of a row of the map.
    pub(super) fn train<'a>(
        &mut self,
        numerology: &Numerology,
        region: &Region,
        ring: Ring,
        trained_on: impl Fn(usize) -> &'a [f32],
        mut visit: impl FnMut(usize, Option<Training>),
    ) {
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        let (width, height) = (2 * region.half_q + 1, 2 * region.half_k + 1);
        let first =
            numerology.map_index(region.q - region.half_q as i64, region.k - region.half_k as i64);
        let axis = |first: usize, length: usize, size: usize| {
            (first..first + length).map(move |i| if i >= size { i - size } else { i })
        };
        let columns = axis(first % n, width, n);
        self.indices.clear();
        self.power.clear();
        for row in axis(first / n, height, m) {
            let power = trained_on(row);
            self.indices.extend(columns.clone().map(|column| row * n + column));
            self.power.extend(columns.clone().map(|column| power[column]));
        }
        self.table.fill(width, height, |row| &self.power[row * width..][..width]);

        for (row, indices) in self.indices.chunks_exact(width).enumerate() {
            for (column, &index) in indices.iter().enumerate() {
                let clipped = |[half_q, half_k]: [usize; 2]| {
                    let columns = column.saturating_sub(half_q)..width.min(column + half_q + 1);
                    let rows = row.saturating_sub(half_k)..height.min(row + half_k + 1);
                    (columns.len() * rows.len(), self.table.sum_inside(columns, rows))
                };
                let (outer, inner) = (clipped(ring.outer), clipped(ring.inner));
                let cells = outer.0 - inner.0;
                let training = || Training { mean: (outer.1 - inner.1) / cells as f64, cells };
                visit(index, (cells >= FEWEST_TRAINING_CELLS).then(training));
            }
        }
    }
}

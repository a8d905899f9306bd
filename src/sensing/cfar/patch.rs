//! One region cut out of the map, so that its cells train on each other alone.

use super::table::SummedArea;
use super::{Ring, Training};
use crate::sensing::{Map, Region};

/// Fewer training cells than this make a threshold too high to be of use.
const FEWEST_TRAINING_CELLS: usize = 8;

#[derive(Default)]
pub(super) struct Patch {
    power: Vec<f32>,
    table: SummedArea,
    /// The running sums along one row's outer and inner band.
    bands: [Vec<f64>; 2],
}

impl Patch {
    /// Trains each cell of `region` on the part of its ring that lies in the region. Calls `visit`
    /// with the index of each that is over `least_factor` times the mean, and of each that has too
    /// few to train on. `trained_on` gives the powers to train on in a row of the map.
    pub(super) fn train<'a>(
        &mut self,
        map: &Map,
        region: &Region,
        ring: Ring,
        least_factor: f64,
        trained_on: impl Fn(usize) -> &'a [f32],
        mut visit: impl FnMut(usize, Option<Training>),
    ) {
        let numerology = map.numerology;
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        let (width, height) = (2 * region.half_q + 1, 2 * region.half_k + 1);
        let first =
            numerology.map_index(region.q - region.half_q as i64, region.k - region.half_k as i64);
        let axis = |first: usize, length: usize, size: usize| {
            (first..first + length).map(move |i| if i >= size { i - size } else { i })
        };
        let columns = axis(first % n, width, n);
        let rows = axis(first / n, height, m);
        self.power.clear();
        for power in rows.clone().map(trained_on) {
            self.power.extend(columns.clone().map(|column| power[column]));
        }
        self.table.fill(width, height, |row| &self.power[row * width..][..width]);

        let clipped = |centre: usize, half: usize, size: usize| {
            centre.saturating_sub(half)..size.min(centre + half + 1)
        };
        for (row, map_row) in rows.enumerate() {
            let (boxes, mut heights) = ([ring.outer, ring.inner], [0; 2]);
            for (i, band) in self.bands.iter_mut().enumerate() {
                let rows = clipped(row, boxes[i][1], height);
                heights[i] = rows.len();
                band.clear();
                band.extend(self.table.band(rows));
            }
            let bands = [&self.bands[0][..=width], &self.bands[1][..=width]];
            let power = &map.power()[map_row * n..][..n];
            for (column, map_column) in columns.clone().enumerate() {
                let sum = |i: usize| {
                    let columns = clipped(column, boxes[i][0], width);
                    (columns.len() * heights[i], bands[i][columns.end] - bands[i][columns.start])
                };
                let (outer, inner) = (sum(0), sum(1));
                let (cells, sum) = (outer.0 - inner.0, outer.1 - inner.1);
                if cells < FEWEST_TRAINING_CELLS {
                    visit(map_row * n + map_column, None);
                } else if f64::from(power[map_column]) * f64::from(cells as u32)
                    > least_factor * sum
                {
                    visit(
                        map_row * n + map_column,
                        Some(Training { mean: sum / cells as f64, cells }),
                    );
                }
            }
        }
    }
}

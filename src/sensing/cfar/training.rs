//! The training cells of one tested cell, and the threshold that follows from them.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{CfarKind, CfarOptions};
use crate::dsp::vector;
use crate::sensing::{Map, NotchSet, Position, Region};

/// Fewer training cells than this make a threshold too high to be of use.
const MIN_CELLS_IN_REGION: usize = 8;
/// Behind a canceller the floor is even. A cell with this many times its power, which noise has once
/// in 22 000, is a target or a residue and is censored.
const CENSORED: f32 = 10.0;
/// The order statistic is the upper quartile, as Rohling recommends.
const QUANTILE: f64 = 0.75;

/// The floor around a cell.
pub(super) struct Floor {
    pub(super) mean: f64,
    /// The threshold over `mean`.
    pub(super) factor: f64,
}

pub(super) struct Training {
    options: CfarOptions,
    /// −ln of the false-alarm probability of one test.
    log_odds: f64,
    /// The order statistic's factor, by the number of independent cells.
    factors: HashMap<usize, f64>,
}

/// The half-sizes in range and Doppler of the guard, and of the whole window.
type Window = [[i64; 2]; 2];

/// The window for a map of these `sizes`, with so many cells in a resolution cell.
pub(super) fn window(options: &CfarOptions, sizes: [usize; 2], resolution: [f64; 2]) -> Window {
    let stretch = |axis: usize, cells: usize| {
        ((cells as f64 * resolution[axis]).round() as usize).min((sizes[axis] - 1) / 2) as i64
    };
    let CfarOptions { guard, training, .. } = *options;
    let outer = |axis: usize| stretch(axis, guard[axis].saturating_add(training[axis]));
    [[0, 1].map(|axis| stretch(axis, guard[axis])), [0, 1].map(outer)]
}

/// The cells between the guard and the edge of a window.
pub(super) fn ring_cells(window: Window) -> i64 {
    let [inner, outer] = window.map(|[q, k]| (2 * q + 1) * (2 * k + 1));
    outer - inner
}

impl Training {
    pub(super) fn new(options: CfarOptions, log_odds: f64) -> Self {
        Self { options, log_odds, factors: HashMap::new() }
    }

    /// The floor of `cell`, if it has any training cells. Inside a region it trains on that alone.
    /// `dependence` is the number of cells for each independent one.
    pub(super) fn floor(
        &mut self,
        map: &Map,
        cell: (i64, i64),
        regions: &[Region],
        (window, dependence): (Window, f64),
    ) -> Option<Floor> {
        let (grid, outer) = (&map.numerology, window[1]);
        let room = regions.iter().map(|region| region.fitted(grid)).find_map(|region| {
            let (q, k) = region.locate(cell, grid)?;
            let sides = |offset: i64, half: usize, reach: i64| {
                (-(half as i64) - offset).max(-reach)..=(half as i64 - offset).min(reach)
            };
            Some([sides(q, region.half_q, outer[0]), sides(k, region.half_k, outer[1])])
        });
        let gather = |offsets, notched| gather(map, cell, (offsets, window[0]), notched);
        let inside =
            room.map(|own| gather(own, false)).filter(|own| own.len() >= MIN_CELLS_IN_REGION);
        let mut cells = inside.unwrap_or_else(|| gather(outer.map(|reach| -reach..=reach), true));
        if map.is_cancelled && map.notches.is_none() {
            let noise = map.noise() as f32;
            cells
                .iter_mut()
                .for_each(|own| *own = if *own > CENSORED * noise { noise } else { *own });
        }
        (!cells.is_empty()).then(|| self.summarise(cells, dependence))
    }

    fn summarise(&mut self, mut cells: Vec<f32>, dependence: f64) -> Floor {
        let (count, log_odds) = (cells.len(), self.log_odds);
        let independent = (count as f64 / dependence).max(1.0);
        match self.options.kind {
            CfarKind::CellAveraging => Floor {
                mean: vector::sum(&cells) / count as f64,
                factor: independent * (log_odds / independent).exp_m1(),
            },
            CfarKind::OrderStatistic => {
                let level = *cells.select_nth_unstable_by(rank(count) - 1, f32::total_cmp).1;
                let cells = independent.round() as usize;
                let factor =
                    *self.factors.entry(cells).or_insert_with(|| order_factor(cells, log_odds));
                // The quantile of an exponential variable over its mean.
                let scale = -(1.0 - QUANTILE).ln();
                Floor { mean: f64::from(level) / scale, factor: factor * scale }
            }
        }
    }
}

/// The powers at these `offsets` from cell (q, k), but for those within the `guard` and those that the map knows
/// to be raised. With `skips_notches`, it also leaves out those that notches made quieter than the cell.
fn gather(
    map: &Map,
    (q, k): (i64, i64),
    (offsets, guard): ([RangeInclusive<i64>; 2], [i64; 2]),
    skips_notches: bool,
) -> Vec<f32> {
    let (grid, notches) = (&map.numerology, map.notches.as_deref().filter(|_| skips_notches));
    let (n, [columns, rows]) = (grid.subcarriers(), offsets);
    let mut cells = Vec::with_capacity(columns.clone().count() * rows.clone().count());
    let ridge = map.ridge_columns().filter(|_| notches.is_none()).unwrap_or(-1);
    let columns = columns.filter(|by| (q + by).abs() > ridge);
    let columns = Vec::from_iter(
        columns.map(|by| (by, (q + by + n as i64 / 2).rem_euclid(n as i64) as usize)),
    );
    for row in rows {
        let start = grid.map_index(-(n as i64 / 2), k + row);
        let is_quieter = |by: i64, (set, centres): &(Arc<NotchSet>, Vec<Position>)| {
            let mut shifts = centres.iter().map(|own| (own.cell().0 - q, own.cell().1 - k));
            shifts.any(|(q, k)| set.contains(q - by, k - row) && !set.contains(q, k))
        };
        if !map.is_static_row(grid.map_cell(start).1) {
            let (power, inner) = (
                &map.residual_power[start..][..n],
                if row.abs() <= guard[1] { guard[0] } else { -1 },
            );
            let kept = columns.iter().filter(|(by, _)| {
                by.abs() > inner && !notches.is_some_and(|own| is_quieter(*by, own))
            });
            kept.for_each(|own| cells.push(power[own.1]));
        }
    }
    cells
}

/// The rank of the order statistic among so many cells, from 1.
fn rank(cells: usize) -> usize {
    (QUANTILE * cells as f64).ceil() as usize
}

/// The α for which P_fa = Π (n − i)/(n − i + α), over i under the rank. The logarithm of that
/// product is convex in α, so Newton's steps rise to it from zero.
fn order_factor(cells: usize, log_odds: f64) -> f64 {
    let counts = || (0..rank(cells)).map(|i| (cells - i) as f64);
    (0..100).fold(0.0, |factor: f64, _| {
        let reached: f64 = counts().map(|count| (factor / count).ln_1p()).sum();
        factor + (log_odds - reached) / counts().map(|count| (count + factor).recip()).sum::<f64>()
    })
}

//! The training cells of one tested cell, and the threshold that follows from them.

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};

use super::{CfarKind, CfarOptions};
use crate::dsp::simd::vectorised;
use crate::dsp::vector;
use crate::sensing::{Map, Position, Region};

/// The fewest training cells taken from a region alone. Fewer would make the threshold too high.
const MIN_CELLS_IN_REGION: usize = 8;
/// A training cell above this multiple of the noise is censored as a target or a residue. After the
/// canceller the floor is uniform, and noise exceeds this level in one cell of 22 000.
const CENSORED: f32 = 10.0;
/// The order statistic is the upper quartile, as Rohling recommends.
const QUANTILE: f64 = 0.75;
/// A gap that lies beyond every run of cells.
const NOWHERE: (i64, i64) = (1 << 40, 1 << 40);

/// The floor around a cell.
pub(super) struct Floor {
    pub(super) mean: f64,
    /// The ratio of the threshold to `mean`.
    pub(super) factor: f64,
}

pub(super) struct Training {
    options: CfarOptions,
    /// −ln of the false-alarm probability of one test.
    log_odds: f64,
    cells: Vec<f32>,
    /// The order statistic's factor, by the number of independent cells.
    factors: HashMap<usize, f64>,
}

/// The half-sizes in range and Doppler of the guard, and of the whole window.
type Window = [[i64; 2]; 2];
/// A box of cells, counted from the tested one in range and Doppler.
type Offsets = [RangeInclusive<i64>; 2];

/// The window for a map of these `sizes`, with `resolution` cells per resolution cell.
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
        Self { options, log_odds, cells: Vec::new(), factors: HashMap::new() }
    }

    /// The floor of `cell`, if it has any training cells. A cell inside a region takes them from that
    /// region alone, if there are enough. `dependence` is the number of cells per independent cell.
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
        let cells = &mut self.cells;
        cells.clear();
        room.into_iter().for_each(|room| gather(cells, map, cell, room, window[0]));
        match map.notches {
            _ if cells.len() >= MIN_CELLS_IN_REGION => {}
            Some(_) => gather_beside_notches(cells, map, cell, window),
            None => gather(cells, map, cell, outer.map(|reach| -reach..=reach), window[0]),
        }
        if map.is_cancelled && map.notches.is_none() {
            let (noise, each) = (map.noise() as f32, cells.iter_mut());
            vectorised(move || {
                each.for_each(|own| *own = if *own > CENSORED * noise { noise } else { *own })
            });
        }
        (!cells.is_empty()).then(|| self.summarise(dependence))
    }

    fn summarise(&mut self, dependence: f64) -> Floor {
        let cells = &mut self.cells;
        let (count, log_odds) = (cells.len(), self.log_odds);
        let independent = (count as f64 / dependence).max(1.0);
        match self.options.kind {
            CfarKind::CellAveraging => Floor {
                mean: vector::sum(cells) / count as f64,
                factor: independent * (log_odds / independent).exp_m1(),
            },
            CfarKind::OrderStatistic => {
                let level = *cells.select_nth_unstable_by(rank(count) - 1, f32::total_cmp).1;
                let cells = independent.round() as usize;
                let factor =
                    *self.factors.entry(cells).or_insert_with(|| order_factor(cells, log_odds));
                // The ratio of an exponential variable's quantile to its mean.
                let scale = -(1.0 - QUANTILE).ln();
                Floor { mean: f64::from(level) / scale, factor: factor * scale }
            }
        }
    }
}

/// Writes the powers at these `offsets` from cell (q, k). It skips the `guard` cells, the ridge of
/// the direct path's phase noise, and the static row.
fn gather(cells: &mut Vec<f32>, map: &Map, (q, k): (i64, i64), offsets: Offsets, guard: [i64; 2]) {
    let (n, m) = (map.numerology.subcarriers() as i64, map.numerology.symbols() as i64);
    let [(left, right), (top, bottom)] = offsets.map(RangeInclusive::into_inner);
    let ridge = map.ridge_columns().map_or(NOWHERE, |own| (-own - q, own - q));
    // The runs of columns in a row beside the guard, and in any other row. A run is split where the axis wraps.
    let runs = [(-guard[0], guard[0]), NOWHERE].map(|guarded| {
        let mut runs = Vec::with_capacity(4);
        for (from, to) in
            without((left, right), guarded).into_iter().flat_map(|run| without(run, ridge))
        {
            let first = (q + from + n / 2).rem_euclid(n);
            let parts = [first..n.min(first + to - from + 1), 0..first + to - from + 1 - n];
            runs.extend(parts.into_iter().filter(|part| !part.is_empty()));
        }
        runs
    });
    cells.clear();
    for by in top..bottom + 1 {
        let row = (k + by + m / 2).rem_euclid(m);
        if !map.is_static_row(row - m / 2) {
            for Range { start, end } in &runs[usize::from(by.abs() > guard[1])] {
                cells.extend_from_slice(
                    &map.residual_power[(row * n + start) as usize..(row * n + end) as usize],
                );
            }
        }
    }
}

/// The parts of a `run` of cells before a `gap` and after it. Either may be empty.
fn without(run: (i64, i64), gap: (i64, i64)) -> [(i64, i64); 2] {
    [(run.0, run.1.min(gap.0 - 1)), (run.0.max(gap.1 + 1), run.1)]
}

/// Writes the powers of the whole ring, except cells that notches made quieter than the tested one.
fn gather_beside_notches(cells: &mut Vec<f32>, map: &Map, (q, k): (i64, i64), window: Window) {
    let (Some((notches, centres)), [inner, outer]) = (map.notches.as_deref(), window) else {
        return;
    };
    let is_notched = |centre: &Position, (q, k): (i64, i64)| {
        notches.contains(centre.cell().0 - q, centre.cell().1 - k)
    };
    let counts = |cell: &(i64, i64)| {
        let is_guarded = (cell.0 - q).abs() <= inner[0] && (cell.1 - k).abs() <= inner[1];
        let is_quieter =
            |centre: &Position| is_notched(centre, *cell) && !is_notched(centre, (q, k));
        !is_guarded && !centres.iter().any(is_quieter) && !map.is_static_row(cell.1)
    };
    let ring = Region::new(q, k, outer[0] as usize, outer[1] as usize).cells();
    cells.clear();
    cells.extend(ring.filter(counts).map(|cell| map.power_at(cell)));
}

/// The rank of the order statistic among `cells` cells, counted from 1.
fn rank(cells: usize) -> usize {
    (QUANTILE * cells as f64).ceil() as usize
}

/// The α for which P_fa = Π (n − i)/(n − i + α), over i below the rank. The logarithm of that
/// product is convex in α, so Newton's method converges from below when it starts at zero.
fn order_factor(cells: usize, log_odds: f64) -> f64 {
    let counts = || (0..rank(cells)).map(|i| (cells - i) as f64);
    (0..100).fold(0.0, |factor: f64, _| {
        let reached: f64 = counts().map(|count| (factor / count).ln_1p()).sum();
        factor + (log_odds - reached) / counts().map(|count| (count + factor).recip()).sum::<f64>()
    })
}

//! The training cells of one tested cell, and the threshold that follows from them.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::{CfarKind, CfarOptions};
use crate::dsp::simd::vectorised;
use crate::dsp::vector;
use crate::sensing::{Map, Position, Region};

/// Fewer training cells than this make a threshold too high to be of use.
const MIN_CELLS_IN_REGION: usize = 8;
/// Behind a canceller the floor is even. A cell with this many times its power, which noise has once
/// in 22 000, is a target or a residue and is censored.
const CENSORED: f32 = 10.0;
/// The order statistic is the upper quartile, as Rohling recommends.
const QUANTILE: f64 = 0.75;

/// A gap that is behind every run of cells.
const NOWHERE: (i64, i64) = (1 << 40, 1 << 40);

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
    cells: Vec<f32>,
    /// The order statistic's factor, by the number of independent cells.
    factors: HashMap<usize, f64>,
}

/// Half-sizes of the window in range and Doppler: of the guard, and of the whole.
pub(super) fn window(
    options: &CfarOptions,
    sizes: [usize; 2],
    resolution: [f64; 2],
) -> [[i64; 2]; 2] {
    let stretch = |axis: usize, cells: usize| {
        ((cells as f64 * resolution[axis]).round() as usize).min((sizes[axis] - 1) / 2) as i64
    };
    let CfarOptions { guard, training, .. } = *options;
    let outer = |axis: usize| stretch(axis, guard[axis].saturating_add(training[axis]));
    [[0, 1].map(|axis| stretch(axis, guard[axis])), [0, 1].map(outer)]
}

/// The cells between the guard and the edge of a window.
pub(super) fn ring_cells(window: [[i64; 2]; 2]) -> i64 {
    let [inner, outer] = window.map(|[q, k]| (2 * q + 1) * (2 * k + 1));
    outer - inner
}

impl Training {
    pub(super) fn new(options: CfarOptions, log_odds: f64) -> Self {
        Self { options, log_odds, cells: Vec::new(), factors: HashMap::new() }
    }

    /// The floor of `cell`, if it has any training cells. Inside a region it trains on that alone.
    /// `dependence` is the number of cells for each independent one.
    pub(super) fn floor(
        &mut self,
        map: &Map,
        cell: (i64, i64),
        regions: &[Region],
        (window, dependence): ([[i64; 2]; 2], f64),
    ) -> Option<Floor> {
        let (grid, outer) = (&map.numerology, window[1]);
        let room = regions.iter().map(|region| region.fitted(grid)).find_map(|region| {
            let (q, k) = region.locate(cell, grid)?;
            let sides = |offset: i64, half: usize, reach: i64| {
                (-(half as i64) - offset).max(-reach)..=(half as i64 - offset).min(reach)
            };
            Some([sides(q, region.half_q, outer[0]), sides(k, region.half_k, outer[1])])
        });
        self.cells.clear();
        room.iter().for_each(|room| self.gather(map, cell, room, window[0]));
        if self.cells.len() < MIN_CELLS_IN_REGION {
            self.cells.clear();
            match &map.notches {
                Some(_) => self.gather_beside_notches(map, cell, window),
                None => self.gather(map, cell, &outer.map(|reach| -reach..=reach), window[0]),
            }
        }
        if map.is_cancelled && map.notches.is_none() {
            let (noise, cells) = (map.noise() as f32, &mut self.cells);
            vectorised(
                #[inline(always)]
                || {
                    cells
                        .iter_mut()
                        .for_each(|own| *own = if *own > CENSORED * noise { noise } else { *own })
                },
            );
        }
        (!self.cells.is_empty()).then(|| self.summarise(dependence))
    }

    /// Adds the cells at these `offsets` from `cell`, but for those within the `guard` and those that the
    /// map knows to be raised.
    fn gather(
        &mut self,
        map: &Map,
        (q, k): (i64, i64),
        offsets: &[RangeInclusive<i64>; 2],
        guard: [i64; 2],
    ) {
        let (grid, (left, right)) = (&map.numerology, offsets[0].clone().into_inner());
        let (n, ridge) =
            (grid.subcarriers(), map.ridge_columns().map_or(NOWHERE, |own| (-own - q, own - q)));
        for row in offsets[1].clone() {
            let start = grid.map_index(-(n as i64 / 2), k + row);
            if map.is_static_row(grid.map_cell(start).1) {
                continue;
            }
            let power = &map.residual_power[start..][..n];
            let guarded = if row.abs() <= guard[1] { (-guard[0], guard[0]) } else { NOWHERE };
            let runs =
                without((left, right), guarded).into_iter().flat_map(|run| without(run, ridge));
            for (from, to) in runs.filter(|(from, to)| from <= to) {
                let (first, count) = (
                    (q + from + n as i64 / 2).rem_euclid(n as i64) as usize,
                    (to - from + 1) as usize,
                );
                self.cells.extend_from_slice(&power[first..n.min(first + count)]);
                self.cells.extend_from_slice(&power[..(first + count).saturating_sub(n)]);
            }
        }
    }

    /// Adds the whole ring, but for cells that the notches made quieter than the tested one.
    fn gather_beside_notches(
        &mut self,
        map: &Map,
        (q, k): (i64, i64),
        [inner, outer]: [[i64; 2]; 2],
    ) {
        let Some((notches, centres)) = map.notches.as_deref() else { return };
        let quiet = |(q, k): (i64, i64)| {
            centres
                .iter()
                .map(Position::cell)
                .map(move |centre| notches.contains(centre.0 - q, centre.1 - k))
        };
        let counts = |cell: &(i64, i64)| {
            let is_guarded = (cell.0 - q).abs() <= inner[0] && (cell.1 - k).abs() <= inner[1];
            let is_like = quiet(*cell).zip(quiet((q, k))).all(|(there, here)| here || !there);
            !is_guarded && is_like && !map.is_static_row(cell.1)
        };
        let ring = Region::new(q, k, outer[0] as usize, outer[1] as usize).cells();
        self.cells.extend(ring.filter(counts).map(|cell| map.power_at(cell)));
    }

    fn summarise(&mut self, dependence: f64) -> Floor {
        let (count, log_odds) = (self.cells.len(), self.log_odds);
        let independent = (count as f64 / dependence).max(1.0);
        match self.options.kind {
            CfarKind::CellAveraging => Floor {
                mean: vector::sum(&self.cells) / count as f64,
                factor: independent * (log_odds / independent).exp_m1(),
            },
            CfarKind::OrderStatistic => {
                let level = *self.cells.select_nth_unstable_by(rank(count) - 1, f32::total_cmp).1;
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

/// The parts of a `run` of cells before a `gap` and behind it. Either may be empty.
fn without(run: (i64, i64), gap: (i64, i64)) -> [(i64, i64); 2] {
    [(run.0, run.1.min(gap.0 - 1)), (run.0.max(gap.1 + 1), run.1)]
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

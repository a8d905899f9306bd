//! Two-dimensional cell-averaging CFAR. Cost: D, whatever the window.
//!
//! A cell is a detection if it is a peak and exceeds α times the mean of a ring of training cells,
//! with α = n(P_fa^(−1/n) − 1) for n independent cells (Richards, "Fundamentals of Radar Signal
//! Processing"). Both axes wrap.

mod patch;
mod peak;
mod ring;
mod screen;
mod table;
#[cfg(test)]
mod tests;

use patch::Patch;
pub(crate) use peak::Dependence;
use peak::Peak;
use ring::{Ring, RingSums};
use table::SummedArea;

use super::{Clutter, Detection, Map, NotchSet, Position, Region};
use crate::Result;
use crate::dsp::{Buffer, vector};
use crate::error::require;
use crate::order::sort_falling;
use crate::waveform::Numerology;

/// The test points that belong to each cell: the cell itself and three half-bin points.
const HALF_BIN_POINTS: f64 = 4.0;
/// A half-bin test point has at most four times the power of the strongest cell around it.
const HALF_BIN_SHARE: f64 = 0.25;
/// Single precision leaves a floor this far under the mean of the map, even with no noise.
const ROUNDING_FLOOR: f64 = 1e-11;

/// Settings of the [`Cfar`] detector.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct CfarOptions {
    /// The probability of a false alarm in each cell.
    pub pfa: f64,
    /// Cells left out on each side of the tested one, in range and Doppler. Like `training`, they
    /// are stretched by as much as windows and unused subcarriers widen the mainlobe.
    pub guard: [usize; 2],
    /// Training cells beyond the guard on each side, in range and Doppler.
    pub training: [usize; 2],
    /// Also test half-way between cells, which cuts the worst straddle loss from 7.8 to 1.8 dB.
    pub between_cells: bool,
    /// Test only the regions, if there are any.
    pub regions_only: bool,
    /// Keep at most this many detections, the strongest.
    pub max_detections: usize,
}

impl Default for CfarOptions {
    fn default() -> Self {
        Self {
            pfa: 1e-6,
            guard: [2, 1],
            training: [8, 3],
            between_cells: false,
            regions_only: false,
            max_detections: 1024,
        }
    }
}

impl CfarOptions {
    /// The settings of the `cfar` block. They differ from [`default`](Self::default), which is the
    /// paper's detector, only in testing between cells.
    pub fn recommended() -> Self {
        Self { between_cells: true, ..Self::default() }
    }
}

/// What earlier stages did to the map's floor.
#[derive(Default, Clone, Copy)]
pub(crate) struct Floor<'a> {
    /// The notches in force and the scatterers whose leakage they remove.
    pub(crate) notches: Option<(&'a NotchSet, &'a [Position])>,
    /// What was cancelled before the map was made.
    pub(crate) clutter: Option<&'a Clutter>,
}

impl Floor<'_> {
    /// Whether the zero-Doppler row was emptied, so that it says nothing about the noise.
    fn statics_removed(&self) -> bool {
        self.clutter.is_some_and(Clutter::statics_removed)
    }

    /// An emptied row is trained on as if it were the row furthest from it.
    fn trained_on(&self, row: usize, rows: usize) -> usize {
        if self.statics_removed() && row == rows / 2 { 0 } else { row }
    }
}

/// The detector.
pub struct Cfar {
    numerology: Numerology,
    options: CfarOptions,
    rings: RingSums,
    table: SummedArea,
    /// One for each of the first regions, since they mostly keep their sizes from frame to frame.
    patches: [Patch; 8],
    sums: Buffer<f32>,
}

/// The mean of the training cells, and how many they were.
struct Training {
    mean: f64,
    cells: usize,
}

impl Cfar {
    /// Plans the detector for maps of one size.
    pub fn new(numerology: Numerology, options: CfarOptions) -> Result<Self> {
        require!(
            options.pfa > 0.0 && options.pfa < 1.0,
            "the false-alarm probability is {}; it must lie between 0 and 1, such as 1e-6",
            options.pfa
        );
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        let cfar = Self {
            numerology,
            options,
            rings: RingSums::default(),
            table: SummedArea::default(),
            patches: Default::default(),
            sums: Buffer::zeros(n),
        };
        require!(
            cfar.ring([1.0; 2]).cells() > 0,
            "the CFAR window has no training cells on a {n} × {m} map; use a smaller guard or more training cells"
        );
        Ok(cfar)
    }

    /// The peaks of `map`, strongest first. A cell inside one of `regions` trains inside it.
    ///
    /// # Panics
    /// If the map is not of the planned size.
    pub fn detect(&mut self, map: &Map, regions: &[Region]) -> Vec<Detection> {
        self.detect_over(map, regions, Floor::default())
    }

    /// As [`detect`](Self::detect), for the map of what a canceller left. The scatterers of
    /// `clutter` are among the result.
    pub fn detect_residual(
        &mut self,
        map: &Map,
        regions: &[Region],
        clutter: &Clutter,
    ) -> Vec<Detection> {
        self.detect_over(map, regions, Floor { notches: None, clutter: Some(clutter) })
    }

    pub(crate) fn detect_over(
        &mut self,
        map: &Map,
        regions: &[Region],
        floor: Floor<'_>,
    ) -> Vec<Detection> {
        let mut found = self.peaks(map, regions, floor);
        if let Some(clutter) = floor.clutter {
            clutter.merge_into(map, &mut found, self.known_floor_factor());
            self.limit(&mut found, regions);
        }
        found
    }

    /// Keeps the first detections of those that lie where the detector tests.
    pub(crate) fn limit(&self, found: &mut Vec<Detection>, regions: &[Region]) {
        if self.options.regions_only && !regions.is_empty() {
            let inside =
                |cell| regions.iter().any(|region| region.locate(cell, &self.numerology).is_some());
            found.retain(|found| inside(found.position.cell()));
        }
        found.truncate(self.options.max_detections);
    }

    /// The peaks of the map alone, without what was cancelled before it.
    pub(crate) fn peaks(
        &mut self,
        map: &Map,
        regions: &[Region],
        floor: Floor<'_>,
    ) -> Vec<Detection> {
        let (n, m) = (self.numerology.subcarriers(), self.numerology.symbols());
        assert_eq!(
            (map.numerology.subcarriers(), map.numerology.symbols()),
            (n, m),
            "not the planned size"
        );
        let power = map.power();
        let trained_on = |row: usize| floor.trained_on(row, m) * n;
        let ring = self.ring(map.axes.map(|axis| axis.resolution));
        let noise = Dependence::of(map, floor.clutter.and_then(Clutter::dependence));
        let share = if self.options.between_cells { HALF_BIN_SHARE } else { 1.0 };
        let min_floor = ROUNDING_FLOOR * vector::sum(power) / (n * m) as f64;
        // The threshold for a known floor is the lowest of all, and most cells already fail it.
        let (mut found, min_factor) = (Vec::new(), share * self.known_floor_factor());
        let test = |cfar: &Self, index: usize, training: Training| {
            let mean = training.mean.max(min_floor);
            let peak = Peak::at(map, index, noise, cfar.options.between_cells);
            (peak.statistic > mean * cfar.factor(noise, training.cells))
                .then(|| Detection::new(cfar.position(map, index), peak.power, mean))
        };
        // Leaving out notched cells is slow and raises the floor, so it is only done for a hit.
        let test_around = |cfar: &Self, index: usize, whole_ring: Training| {
            let found = test(cfar, index, whole_ring)?;
            let Some(notches) = floor.notches else { return Some(found) };
            test(cfar, index, cfar.train_around(map, index, ring, notches, floor.statics_removed()))
        };

        let (mut inside, numerology) = (Vec::new(), self.numerology);
        // A cell in two regions belongs to the first.
        let in_any = |regions: &[Region], index: usize| {
            let holds = |region: &Region| {
                region.fitted(&numerology).locate(numerology.map_cell(index), &numerology).is_some()
            };
            regions.iter().any(holds)
        };
        for (number, region) in regions.iter().enumerate() {
            let region = region.fitted(&numerology);
            let patch = &mut self.patches[number.min(self.patches.len() - 1)];
            patch.train(map, &region, ring, min_factor as f32, trained_on, |index, training| {
                if map.is_peak(index) && !in_any(&regions[..number], index) {
                    inside.push((index, training));
                }
            });
        }
        let (count, whole_map) = (ring.cells(), regions.is_empty() || !self.options.regions_only);
        if !ring.is_small() && (whole_map || inside.iter().any(|(_, training)| training.is_none()))
        {
            self.table.fill(n, m, |row| &power[trained_on(row)..][..n]);
        }
        let sum_rings = |cfar: &mut Self, row: usize| {
            if !ring.is_small() {
                return cfar.table.ring_sums(row, ring.outer, ring.inner, &mut cfar.sums);
            }
            let top = (row + m - ring.outer[1]) % m;
            let start = |i: usize| trained_on(if top + i < m { top + i } else { top + i - m });
            cfar.rings.write(ring, power, start, true, &mut cfar.sums);
        };
        let whole_ring = |sum: f32| Training { mean: f64::from(sum) / count as f64, cells: count };
        let mut summed_row = None;
        for (index, training) in inside {
            if let Some(training) = training {
                found.extend(test(self, index, training));
            } else if count > 0 {
                if summed_row.replace(index / n) != Some(index / n) {
                    sum_rings(self, index / n);
                }
                found.extend(test_around(self, index, whole_ring(self.sums[index % n])));
            }
        }

        if whole_map && count > 0 {
            let factor = (self.factor(noise, count) / count as f64) as f32;
            // Behind a canceller the floor is noise, unless notches have lowered parts of it.
            let is_even = floor.clutter.is_some() && floor.notches.is_none();
            let wanted = (is_even && self.options.between_cells)
                .then(|| screen::rows_to_test(map, noise, self.known_floor_factor(), trained_on))
                .flatten();
            let is_wanted = |&(row, _): &(usize, _)| wanted.as_ref().is_none_or(|rows| rows[row]);
            for (row, cells) in power.chunks_exact(n).enumerate().filter(is_wanted) {
                sum_rings(self, row);
                for_each_above(cells, &self.sums, share as f32 * factor, |column| {
                    let (index, sum) = (row * n + column, self.sums[column]);
                    if (!self.options.between_cells || Peak::may_exceed(map, index, factor * sum))
                        && map.is_peak(index)
                        && !in_any(regions, index)
                    {
                        found.extend(test_around(self, index, whole_ring(sum)));
                    }
                });
            }
        }
        sort_falling(&mut found, |own| own.power);
        found.truncate(self.options.max_detections);
        if self.options.between_cells {
            drop_twins(map, &mut found);
        }
        found
    }

    /// The threshold over a floor that is known exactly.
    pub(crate) fn known_floor_factor(&self) -> f64 {
        -(self.options.pfa / if self.options.between_cells { HALF_BIN_POINTS } else { 1.0 }).ln()
    }

    fn factor(&self, noise: Dependence, cells: usize) -> f64 {
        let independent = (cells as f64 / noise.cells).max(1.0);
        independent * (self.known_floor_factor() / independent).exp_m1()
    }

    fn ring(&self, resolution: [f64; 2]) -> Ring {
        let sizes = [self.numerology.subcarriers(), self.numerology.symbols()];
        let stretch = |axis: usize, cells: usize| {
            ((cells as f64 * resolution[axis]).round() as usize).min((sizes[axis] - 1) / 2)
        };
        let CfarOptions { guard, training, .. } = self.options;
        Ring {
            outer: [0, 1].map(|axis| stretch(axis, guard[axis].saturating_add(training[axis]))),
            inner: [0, 1].map(|axis| stretch(axis, guard[axis])),
        }
    }

    /// Trains on the whole ring, but for cells that the notches made quieter than the tested one.
    fn train_around(
        &self,
        map: &Map,
        index: usize,
        ring: Ring,
        (notches, centres): (&NotchSet, &[Position]),
        statics_removed: bool,
    ) -> Training {
        let (q, k) = self.numerology.map_cell(index);
        let quiet = |(q, k): (i64, i64)| {
            let cells = centres.iter().map(Position::cell);
            cells.map(move |centre| notches.contains(centre.0 - q, centre.1 - k))
        };
        let (mut sum, mut cells) = (0.0, 0);
        for cell in Region::new(q, k, ring.outer[0], ring.outer[1]).cells() {
            let guarded = cell.0.abs_diff(q) <= ring.inner[0] as u64
                && cell.1.abs_diff(k) <= ring.inner[1] as u64;
            let emptied = statics_removed && cell.1 == 0;
            if !guarded
                && !emptied
                && quiet(cell).zip(quiet((q, k))).all(|(there, here)| here || !there)
            {
                sum += f64::from(map.power_at(cell));
                cells += 1;
            }
        }
        Training { mean: if cells > 0 { sum / cells as f64 } else { f64::INFINITY }, cells }
    }

    fn position(&self, map: &Map, index: usize) -> Position {
        let (q, k) = self.numerology.map_cell(index);
        if self.options.between_cells {
            map.interpolate(index)
        } else {
            Position::new(q as f64, k as f64)
        }
    }
}

/// Calls `visit` with each index at which `values` exceeds `scale` times `thresholds`, which few do.
fn for_each_above(values: &[f32], thresholds: &[f32], scale: f32, mut visit: impl FnMut(usize)) {
    for (block, (values, thresholds)) in values.chunks(64).zip(thresholds.chunks(64)).enumerate() {
        let mut above = crate::dsp::simd::above(values, thresholds, scale);
        while above != 0 {
            visit(64 * block + above.trailing_zeros() as usize);
            above &= above - 1;
        }
    }
}

/// Two peaks can share the half-bin test point between them. The weaker one is then dropped.
fn drop_twins(map: &Map, found: &mut Vec<Detection>) {
    let mut kept = 0;
    for next in 0..found.len() {
        let twin = found[..kept].iter().any(|stronger| {
            let offset = found[next].position.offset_from(stronger.position, &map.numerology);
            offset.q.abs() < 1.1 * map.axes[0].resolution
                && offset.k.abs() < 1.1 * map.axes[1].resolution
        });
        if !twin {
            found[kept] = found[next];
            kept += 1;
        }
    }
    found.truncate(kept);
}

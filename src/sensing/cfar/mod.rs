//! Two-dimensional CFAR, by cell averaging or by an order statistic.
//!
//! The candidates are the peaks of the map's residual and the points that were drawn into the map. Each
//! faces the same test: its power must exceed α times the power that is expected there with no target.
//! The expected power is the floor of a ring of training cells, plus the residue of stronger echoes.
//! For the mean of n independent cells, α = n(P_fa^(−1/n) − 1) (Richards, "Fundamentals of Radar Signal
//! Processing"). The order statistic is Rohling's (1983). Both axes wrap.
//!
//! Cost: one pass over the map, and a ring for each peak that comes near the threshold.

mod peak;
mod screen;
#[cfg(test)]
mod tests;
mod training;

use std::f64::consts::FRAC_PI_2;

use peak::{Dependence, Peak};
use training::{Training, ring_cells, window};

use super::{Detection, Map, Position, Region};
use crate::Result;
use crate::error::require;
use crate::order::sort_falling;
use crate::waveform::Numerology;

/// The number of test points per cell: the cell itself and three half-bin points.
const HALF_BIN_POINTS: f64 = 4.0;
/// Two peaks within this many resolution cells can share a half-bin test point, and count as one.
const TWIN_CELLS: f64 = 1.1;

/// How a [`Cfar`] detector measures the floor on its training cells.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum CfarKind {
    /// The mean of the cells. It has the least CFAR loss on a uniform floor.
    #[default]
    CellAveraging,
    /// The upper quartile of the cells. Other targets in up to a quarter of them do not raise it.
    OrderStatistic,
}

/// Settings of the [`Cfar`] detector.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct CfarOptions {
    /// How the floor is measured.
    pub kind: CfarKind,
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
            kind: CfarKind::CellAveraging,
            pfa: 1e-6,
            guard: [2, 1],
            training: [8, 3],
            between_cells: false,
            regions_only: false,
            max_detections: 1024,
        }
    }
}

/// A detection, and its index in the map's lobes if it is a lobe.
pub(crate) type Found = (Detection, Option<usize>);

/// The detector.
pub struct Cfar {
    sizes: [usize; 2],
    options: CfarOptions,
    training: Training,
    /// −ln of the false-alarm probability of one test. It is the threshold factor for an exactly known floor.
    pub(crate) log_odds: f64,
}

impl Cfar {
    /// Plans the detector for maps of one size.
    pub fn new(numerology: Numerology, options: CfarOptions) -> Result<Self> {
        require!(
            options.pfa > 0.0 && options.pfa < 1.0,
            "the false-alarm probability is {}; it must lie between 0 and 1, such as 1e-6",
            options.pfa
        );
        let sizes @ [n, m] = [numerology.subcarriers(), numerology.symbols()];
        require!(
            ring_cells(window(&options, sizes, [1.0; 2])) > 0,
            "the CFAR window has no training cells on a {n} × {m} map; use a smaller guard or more training cells"
        );
        let log_odds =
            -(options.pfa / if options.between_cells { HALF_BIN_POINTS } else { 1.0 }).ln();
        Ok(Self { sizes, options, training: Training::new(options, log_odds), log_odds })
    }

    /// The targets of `map`, strongest first, each at the cell or the half cell that was tested. A
    /// cell inside one of `regions` takes its training cells from that region.
    ///
    /// # Panics
    /// If the map is not of the planned size.
    pub fn detect(&mut self, map: &Map, regions: &[Region]) -> Vec<Detection> {
        self.find(map, regions).into_iter().map(|found| found.0).collect()
    }

    pub(crate) fn find(&mut self, map: &Map, regions: &[Region]) -> Vec<Found> {
        let grid = map.numerology;
        assert_eq!([grid.subcarriers(), grid.symbols()], self.sizes, "not the planned size");
        let CfarOptions { between_cells, regions_only, .. } = self.options;
        let window = window(&self.options, self.sizes, map.axes().map(|axis| axis.resolution));
        let (noise, whole_map) = (Dependence::of(map), regions.is_empty() || !regions_only);
        let factors = screen::least_factors(self.log_odds, ring_cells(window) as f64 / noise.cells);
        let peaks = screen::peaks_to_test(map, noise, between_cells, factors, (regions, whole_map));
        let peaks = peaks.into_iter().filter(|&index| !map.is_static_row(grid.map_cell(index).1));
        let peaks = peaks.map(|index| (Peak::at(map, index, noise, between_cells), None));
        let lobes =
            (0..).zip(&map.lobes).map(|(i, own)| (Peak::of_lobe(map, own, between_cells), Some(i)));
        let mut candidates: Vec<(Peak, Option<usize>)> = lobes.chain(peaks).collect();
        sort_falling(&mut candidates, |own| own.0.power);

        let (mut found, least_floor) = (Vec::<Found>::new(), map.rounding_floor());
        let mut stronger = Vec::new();
        for (peak, lobe) in candidates {
            let amplitude = peak.statistic.sqrt() - sidelobes_at(map, &stronger, peak.position);
            if amplitude <= 0.0 {
                continue;
            }
            // A peak has sidelobes even if it is only the residue of a point.
            if lobe.is_none() && amplitude * amplitude > self.log_odds * map.noise() {
                stronger.push((peak.position, peak.power));
            }
            let is_inside =
                |region: &Region| region.fitted(&grid).locate(peak.cell, &grid).is_some();
            let is_searched =
                map.searched_ranges().is_none_or(|own| own.contains(&peak.position.q));
            let is_wanted = (whole_map || regions.iter().any(is_inside))
                && found.len() < self.options.max_detections;
            let train = || self.training.floor(map, peak.cell, regions, (window, noise.cells));
            let Some(floor) = (is_searched && is_wanted).then(train).flatten() else { continue };
            let (mean, place) = (
                floor.mean.max(least_floor),
                lobe.map_or(peak.position, |i| map.lobes[i].position),
            );
            let is_under = |statistic: f64, level: f64| {
                // The most residue that may be expected here, if the peak is to be a target.
                let most = (statistic / floor.factor - level) * peak.power / peak.statistic;
                most <= 0.0 || map.residue_exceeds(place, peak.power, most)
            };
            // The level of a ridge includes the sidelobes, so they are not subtracted for this test.
            let is_under_ridge = |ridge: f64| ridge > mean && is_under(peak.statistic, ridge);
            if is_under(amplitude * amplitude, mean) || is_under_ridge(map.ridge_at(place)) {
                continue;
            }
            let is_twin = |(own, other): &Found| {
                between_cells
                    && lobe.or(*other).is_none()
                    && map.is_within(TWIN_CELLS, own.position, peak.position)
            };
            if !found.iter().any(is_twin) {
                found.push((Detection::new(peak.position, peak.power, mean), lobe));
            }
        }
        if let Some(ambiguity) = &map.ambiguity {
            let peaks = found.iter_mut().filter(|own| own.1.is_none());
            peaks.for_each(|(own, _)| own.position = ambiguity.nearest(own));
        }
        found
    }
}

/// The amplitude of the sidelobes that the `stronger` peaks of the residual have at `place`. The training
/// cells include these sidelobes only in a full grid with no canceller; otherwise they are censored.
fn sidelobes_at(map: &Map, stronger: &[(Position, f64)], place: Position) -> f64 {
    let power = |&(position, power): &(Position, f64)| {
        let offset = place.offset_from(position, &map.numerology);
        match &map.ambiguity {
            // A lobe's strongest cell may lie half a cell from its true peak.
            Some(ambiguity) => FRAC_PI_2.powi(2) * power * ambiguity.share_at(offset),
            None if map.is_cancelled && map.notches.is_none() => power * map.envelope(offset),
            None => 0.0,
        }
    };
    stronger.iter().map(power).fold(0.0, f64::max).sqrt()
}

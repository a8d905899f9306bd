//! The paper's balanced staggered pilot placement.
//!
//! Some symbols carry a comb, each at an offset, and every offset is used equally often. So all
//! subcarriers have the same number of pilots, and a boost leaves no lobe at zero Doppler.

use std::f64::consts::TAU;
use std::sync::Arc;

use rand::Rng;
use rand::seq::SliceRandom;
use rustfft::{Fft, FftDirection};

use super::{CellBox, Goals, random_stream};
use crate::dsp::planner;
use crate::error::require;
use crate::order::{sort_falling, sort_rising};
use crate::waveform::{Element, PilotMask};
use crate::{Complex64, Result};

// The weights of the cost and the size of the search are the paper's.
const TOP_CELLS: usize = 24;
const TOP_WEIGHT: f64 = 0.25;
const REGION_PEAK_WEIGHT: f64 = 0.60;
const REGION_MEAN_WEIGHT: f64 = 0.15;
const RESTARTS: usize = 600;
const REFINED: usize = 8;
const SWAPS: usize = 500;

/// The cost evaluates only this many of the strongest range cells inside the regions, and as many
/// outside.
const MAX_COLUMNS: usize = 64;

/// Cells that one search may evaluate. Very long frames get fewer restarts and swaps.
const CELL_BUDGET: usize = 1 << 26;

/// Each symbol's comb offset, if it has pilots.
type Offsets = Vec<Option<usize>>;

/// A balanced mask for `symbols` symbols on the `active` subcarriers, with a low ambiguity.
///
/// It follows the goals' pilot density, comb factor, regions and seed. Balance needs a whole
/// number of pilots on each subcarrier, so the density is the nearest multiple of 1/`symbols`.
pub(crate) fn place_pilots(symbols: usize, active: &[bool], goals: &Goals) -> Result<PilotMask> {
    goals.check()?;
    // This refuses sizes that no frame may have, before any work depends on them.
    PilotMask::comb(symbols, active, 0)?;
    require!(symbols >= 2, "balanced pilots leave no room for data in 1 symbol; use 2 or more");
    check_regions(&goals.regions, active.len(), symbols)?;
    let repeats = ((goals.pilot_density * symbols as f64).round() as usize).clamp(1, symbols / 2);
    let max_factor = (symbols / repeats).min(active.len());
    let factor = goals.comb_factor.unwrap_or((symbols + repeats) / (2 * repeats)).max(1);
    let factor = if goals.comb_factor.is_none() { factor.min(max_factor) } else { factor };
    require!(
        goals.comb_factor != Some(0) && factor <= max_factor,
        "the comb factor does not fit: with {repeats} pilots on each subcarrier in {symbols} symbols, use 1 to {max_factor}"
    );
    let rng = &mut random_stream(goals.seed, u64::MAX - 1);

    // The zero-range column depends only on which symbols have pilots, so they are chosen first.
    let bearing = |symbol: usize| (symbol < repeats * factor).then_some(0);
    let everywhere: Vec<usize> = (0..symbols).collect();
    let mut offsets = Cost::new(symbols, active, 1, &goals.regions).minimise(
        (0..symbols).map(bearing).collect(),
        &everywhere,
        rng,
    );
    let chosen: Vec<usize> = (0..symbols).filter(|&symbol| offsets[symbol].is_some()).collect();
    for (rank, &symbol) in chosen.iter().enumerate() {
        offsets[symbol] = Some(rank % factor);
    }
    let offsets =
        Cost::new(symbols, active, factor, &goals.regions).minimise(offsets, &chosen, rng);

    let row = |offset: Option<usize>| {
        active.iter().enumerate().map(move |(column, &used)| match used {
            false => Element::Unused,
            true if offset == Some(column % factor) => Element::Pilot,
            true => Element::Data,
        })
    };
    PilotMask::new(active.len(), offsets.into_iter().flat_map(row).collect())
}

fn check_regions(regions: &[CellBox], subcarriers: usize, symbols: usize) -> Result<()> {
    let (max_q, max_k) = (subcarriers / 2, symbols / 2);
    for CellBox { q, k, .. } in regions {
        require!(
            q.unsigned_abs() as usize <= max_q && k.unsigned_abs() as usize <= max_k,
            "the region at ({q}, {k}) is off the map; keep its centre within ±{max_q} range cells and ±{max_k} Doppler cells"
        );
    }
    Ok(())
}

/// The weighted ambiguity cost, evaluated on the few range cells at which a comb has a lobe.
struct Cost {
    columns: Vec<Column>,
    region_cells: usize,
    doppler: Arc<dyn Fft<f64>>,
    /// The mean number of pilots in one symbol's comb.
    comb_pilots: f64,
}

struct Column {
    /// The response of the comb at each offset.
    responses: Vec<Complex64>,
    /// Whether each Doppler cell lies in a region.
    in_region: Vec<bool>,
}

impl Cost {
    fn new(symbols: usize, active: &[bool], factor: usize, regions: &[CellBox]) -> Self {
        let subcarriers = active.len();
        let mut covered = vec![false; subcarriers * symbols];
        for [ranges, dopplers] in regions.iter().map(|region| region.wrapped(subcarriers, symbols))
        {
            for q in ranges {
                dopplers.iter().for_each(|k| covered[q * symbols + k] = true);
            }
        }
        let in_region = |q: usize| &covered[q * symbols..][..symbols];
        let used = || (0..subcarriers).filter(|&n| active[n]);

        // The combs differ mainly in phase, so any non-empty one shows where all have their lobes.
        let sample = used().next().map(|n| n % factor);
        let tooth = |n: usize| Complex64::from(f64::from(active[n] && Some(n % factor) == sample));
        let mut spectrum: Vec<Complex64> = (0..subcarriers).map(tooth).collect();
        planner::portable(subcarriers, FftDirection::Forward).process(&mut spectrum);
        let strength = |q: usize| spectrum[q].norm_sqr() / spectrum[0].norm_sqr();
        let mut ranked: Vec<usize> = (0..subcarriers).filter(|&q| strength(q) > 1e-9).collect();
        sort_falling(&mut ranked, |&own| strength(own));
        let (inside, outside): (Vec<usize>, Vec<usize>) =
            ranked.into_iter().partition(|&q| in_region(q).contains(&true));
        let outside = outside.into_iter().take_while(|&q| strength(q) > 0.02);

        let column = |q: usize| {
            let mut responses = vec![Complex64::ZERO; factor];
            for n in used() {
                let turns = (q * n % subcarriers) as f64 / subcarriers as f64;
                responses[n % factor] += Complex64::cis(-TAU * turns);
            }
            Column { responses, in_region: in_region(q).to_vec() }
        };
        let kept = inside.into_iter().take(MAX_COLUMNS).chain(outside.take(MAX_COLUMNS));
        Self {
            columns: kept.map(column).collect(),
            region_cells: covered.iter().filter(|&&covered| covered).count(),
            doppler: planner::portable(symbols, FftDirection::Forward),
            comb_pilots: used().count() as f64 / factor as f64,
        }
    }

    fn of(&self, offsets: &[Option<usize>]) -> f64 {
        let pilots = self.comb_pilots * offsets.iter().flatten().count() as f64;
        let mut sums = Vec::with_capacity(self.columns.len() * offsets.len());
        for column in &self.columns {
            let response = |offset: usize| column.responses[offset];
            sums.extend(offsets.iter().map(|offset| offset.map_or(Complex64::ZERO, response)));
        }
        self.doppler.process(&mut sums);
        let (mut cells, mut region_peak, mut region_sum) = (Vec::new(), 0.0f64, 0.0);
        for (column, sums) in self.columns.iter().zip(sums.chunks(offsets.len())) {
            // A balanced mask has no response at zero Doppler.
            for (sum, &in_region) in sums.iter().zip(&column.in_region).skip(1) {
                let cell = sum.norm_sqr() / (pilots * pilots);
                cells.push(cell);
                if in_region {
                    (region_peak, region_sum) = (region_peak.max(cell), region_sum + cell);
                }
            }
        }
        let count = TOP_CELLS.min(cells.len());
        cells.select_nth_unstable_by(count - 1, |a, b| b.total_cmp(a));
        let top = &cells[..count];
        top.iter().copied().fold(0.0, f64::max)
            + TOP_WEIGHT * top.iter().sum::<f64>() / TOP_CELLS as f64
            + REGION_PEAK_WEIGHT * region_peak
            + REGION_MEAN_WEIGHT * region_sum / self.region_cells.max(1) as f64
    }

    /// The permutation of the offsets at the `movable` symbols that has the lowest cost found.
    fn minimise(&self, start: Offsets, movable: &[usize], rng: &mut impl Rng) -> Offsets {
        let cells = self.columns.len() * start.len() * (RESTARTS + REFINED * SWAPS);
        let divisor = cells.div_ceil(CELL_BUDGET);
        let mut entries: Offsets = movable.iter().map(|&symbol| start[symbol]).collect();
        let mut shuffled = |_| {
            let mut offsets = start.clone();
            entries.shuffle(rng);
            movable.iter().zip(&entries).for_each(|(&symbol, &entry)| offsets[symbol] = entry);
            (self.of(&offsets), offsets)
        };
        let mut tried: Vec<_> = (0..RESTARTS.div_ceil(divisor)).map(&mut shuffled).collect();
        sort_rising(&mut tried, |own| own.0);
        tried.truncate(REFINED);
        for (cost, offsets) in &mut tried {
            for _ in 0..SWAPS.div_ceil(divisor) {
                let [a, b] = [(); 2].map(|()| movable[rng.random_range(0..movable.len())]);
                if offsets[a] != offsets[b] {
                    offsets.swap(a, b);
                    match self.of(offsets) {
                        lower if lower < *cost => *cost = lower,
                        _ => offsets.swap(a, b),
                    }
                }
            }
        }
        tried.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map_or(start, |best| best.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::design::mask_ambiguity;
    use crate::waveform::{Numerology, active_subcarriers};

    #[test]
    fn any_frame_gets_a_balanced_mask_with_no_zero_doppler_lobe() {
        let rng = &mut random_stream(1, 0);
        for seed in 0..24 {
            let (subcarriers, symbols) = (rng.random_range(4..70), rng.random_range(2..24));
            let mut active: Vec<bool> = (0..subcarriers).map(|_| rng.random_bool(0.8)).collect();
            active[seed as usize % subcarriers] = true;
            let goals =
                Goals { seed, pilot_density: rng.random_range(0.01..0.5), ..Goals::default() };
            let mask = place_pilots(symbols, &active, &goals).unwrap();
            assert_eq!(mask.active(), active);
            assert!((mask.pilot_density() - goals.pilot_density).abs() < 1.0 / symbols as f64);
            let zero_doppler = &mask_ambiguity(&mask)[symbols / 2 * subcarriers..][..subcarriers];
            assert!(zero_doppler.iter().all(|&cell| cell < 1e-20), "{subcarriers} × {symbols}");
        }
    }

    fn in_region(ambiguity: &[f64], region: CellBox) -> Vec<f64> {
        let [ranges, dopplers] = region.wrapped(256, 32);
        let cell = |q: usize, k: usize| ambiguity[Numerology::PAPER.map_index(q as i64, k as i64)];
        ranges.iter().flat_map(|&q| dopplers.iter().map(move |&k| cell(q, k))).collect()
    }

    fn peak(cells: &[f64]) -> f64 {
        cells.iter().copied().fold(0.0, f64::max)
    }

    #[test]
    fn the_quick_cost_is_the_papers_cost_of_the_whole_ambiguity() {
        let region = CellBox { q: -60, k: 2, half_q: 6, half_k: 3 };
        let goals = Goals { regions: vec![region], ..Goals::default() };
        for central in [None, Some(200)] {
            let active = active_subcarriers(256, central, &[]).unwrap();
            let mask = place_pilots(32, &active, &goals).unwrap();
            let offset = |row: &String| row.find('1').map(|column| column % 4);
            let offsets: Offsets = mask.to_rows().iter().map(offset).collect();
            let mut cells = mask_ambiguity(&mask);
            let inside = in_region(&cells, region);
            sort_falling(&mut cells, |own| *own);
            let expected = cells[0]
                + 0.25 * cells[..24].iter().sum::<f64>() / 24.0
                + 0.60 * peak(&inside)
                + 0.15 * inside.iter().sum::<f64>() / 91.0;
            assert!((Cost::new(32, &active, 4, &[region]).of(&offsets) - expected).abs() < 1e-12);
        }
    }

    #[test]
    fn the_search_spreads_the_lobes_and_clears_a_region() {
        let place = |regions: Vec<CellBox>| {
            let goals = Goals { regions, ..Goals::default() };
            mask_ambiguity(&place_pilots(32, &[true; 256], &goals).unwrap())
        };
        // By Parseval a harmonic's 31 cells sum to 2. A periodic pattern would peak at 1.
        let plain = place(Vec::new());
        assert!((2.0 / 31.0..0.16).contains(&peak(&plain)), "{}", peak(&plain));
        let region = CellBox { q: 64, k: 5, half_q: 2, half_k: 1 };
        let cleared = peak(&in_region(&place(vec![region]), region));
        assert!(cleared < 0.5 * peak(&in_region(&plain, region)), "{cleared}");
    }
}

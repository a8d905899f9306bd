//! The ambiguity function of a grid that is filled only in part.
//!
//! A scheduler's allocations, or pilots alone, give a point sidelobes that no envelope along the two
//! axes describes, and a comb gives it grating lobes as high as its peak. So the response is measured:
//! it is the map of |x|².

use std::f64::consts::TAU;

use super::search::peaks_of;
use super::sidelobes::is_static;
use crate::dsp::matrix::{self, Matrix};
use crate::dsp::{Buffer, range_steering, vector, widen};
use crate::sensing::detection::Origin;
use crate::sensing::fit::{NOISE_REACH, Weights};
use crate::sensing::{Dependence, Detection, Map, Position, RangeDoppler};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// With this share of its band filled, a grid has no sidelobe over a full one's −13 dB from its holes.
const DENSE_SHARE: f64 = 0.82;
/// A lobe with this share of the peak's power is a grating lobe.
const GRATING_LOBE: f64 = 0.5;
/// With this log-likelihood ratio between two places, the wrong one wins once in a hundred times.
const MIN_EVIDENCE: f64 = 11.0;
/// A lobe's strongest cell may lie half a cell from its top.
const STRADDLE: f64 = std::f64::consts::FRAC_PI_2;
/// Resolution cells before range zero in which a true echo can still seem to lie.
const PRECURSOR_CELLS: f64 = 2.0;

/// The top of so many lobes is measured between the cells, to within this share.
const MAX_MEASURED_LOBES: usize = 64;
const TOP_ERROR: f64 = 1e-3;

/// The top of the lobe near `place` in the map of `grid`, by a parabola along each axis.
fn top(grid: &[Complex32], numerology: &Numerology, place: Position) -> f64 {
    const STEP: f64 = 0.1;
    let (n, m) = (numerology.subcarriers(), numerology.symbols());
    let (mut steering, mut rows) = (Buffer::dirty(n), Buffer::dirty(m));
    let mut at = |q: f64, k: f64| {
        range_steering(&mut steering, place.q + q);
        matrix::dots(&mut rows, &steering, Matrix { values: grid, pitch: n });
        let turn =
            |row: usize| Complex64::cis(TAU * (place.k + k) * numerology.row_time(row) / m as f64);
        (0..m).map(|row| widen(rows[row]) * turn(row)).sum::<Complex64>().norm_sqr()
    };
    let centre = at(0.0, 0.0);
    let rise = |before: f64, after: f64| {
        ((after - before).powi(2) / (8.0 * (2.0 * centre - before - after)))
            .clamp(0.0, centre)
            .max(0.0)
    };
    centre + rise(at(-STEP, 0.0), at(STEP, 0.0)) + rise(at(0.0, -STEP), at(0.0, STEP))
}

#[derive(Debug)]
pub(super) struct Ambiguity {
    map: Map,
    /// The grating lobes, each with its share of the peak's power.
    lobes: Vec<Detection>,
    resolution: [f64; 2],
    /// The used share of the band's elements.
    fill: f64,
    pub(super) dependence: Dependence,
}

impl Weights {
    /// Whether so much of the band is empty that the grid's marginals do not describe it.
    pub(crate) fn is_sparse(&self) -> bool {
        let is_below =
            |columns: usize| self.used_elements < DENSE_SHARE * (columns * self.rows.len()) as f64;
        is_below(self.columns.len()) && is_below(self.band.len())
    }
}

impl Ambiguity {
    /// `None` if the grid is dense.
    pub(super) fn of(
        transform: &mut RangeDoppler,
        weights: &Weights,
        sent: &[Complex32],
    ) -> Option<Self> {
        (weights.is_sparse() && weights.total.is_normal()).then(|| {
            let mut power = Buffer::dirty(sent.len());
            vector::conj_multiply(&mut power, sent, sent);
            let map = transform.transform_scaled(&power, weights.total.recip() as f32);
            let mut lobes = peaks_of(&map, 1.0, GRATING_LOBE);
            lobes.retain(|lobe| lobe.position.cell() != (0, 0));
            for lobe in lobes.iter_mut().take(MAX_MEASURED_LOBES) {
                lobe.power = top(&power, &map.numerology, lobe.position) / weights.total.powi(2);
            }
            // The noise of two cells is correlated as a point's response at their distance.
            let dependence = Dependence {
                cells: sent.len() as f64 / weights.used_elements,
                correlations: [(1, 0), (0, 1)].map(|cell| map.power_at(cell).sqrt()),
            };
            let fill = weights.used_elements / (weights.band.len() * weights.rows.len()) as f64;
            Self { map, lobes, resolution: weights.resolution, fill, dependence }
        })
    }

    fn offset(&self, source: &Detection, place: Position) -> Position {
        place.offset_from(source.position, &self.map.numerology)
    }

    /// The power that `source` puts at `place` if it is not cancelled.
    pub(super) fn of_source(&self, source: &Detection, place: Position) -> f64 {
        source.power * f64::from(self.map.power_around(self.offset(source, place)))
    }

    /// Whether `found` is a lobe of the stronger `source`. One that was cancelled leaves only what
    /// no fit can tell from it, at its grating lobes.
    pub(super) fn is_lobe(&self, source: &Detection, found: &Detection) -> bool {
        let offset = self.offset(source, found.position);
        if source.origin == Origin::Fitted && found.origin == Origin::Profile && !is_static(source)
        {
            // Where a subcarrier is seldom used, a mover can be at rest, and the error of its range
            // stays there. The fit has that range from a band of `fill`, and an error of one
            // deviation has at most 6/fill² of the floor across the whole.
            let error = 6.0 * source.floor / (self.fill * self.fill);
            if offset.q.abs() < self.resolution[0] / self.fill && found.power < NOISE_REACH * error
            {
                return true;
            }
        }
        if offset.q.abs() < self.resolution[0] && offset.k.abs() < self.resolution[1] {
            return false;
        }
        let power = self.of_source(source, found.position);
        (source.origin == Origin::Map || power > GRATING_LOBE * source.power)
            && found.power.sqrt() < STRADDLE * power.sqrt() + (NOISE_REACH * found.floor).sqrt()
    }

    /// The nearest and slowest of the places that the grid cannot tell from that of `found`.
    pub(super) fn nearest(&self, found: &Detection) -> Position {
        let (numerology, here) = (&self.map.numerology, found.position);
        let (columns, rows) = (numerology.subcarriers() as f64, numerology.symbols() as f64);
        let cost = |place: &Position| {
            (place.q + PRECURSOR_CELLS * self.resolution[0]).rem_euclid(columns)
                + place.k.abs() / rows
        };
        let is_rival = |lobe: &&Detection| {
            found.power * (1.0 - TOP_ERROR - lobe.power) < MIN_EVIDENCE * found.floor
        };
        let rivals = self.lobes.iter().filter(is_rival).map(|lobe| {
            Position::new(here.q + lobe.position.q, here.k + lobe.position.k).wrapped(numerology)
        });
        rivals.fold(here, |best, rival| if cost(&rival) < cost(&best) { rival } else { best })
    }
}

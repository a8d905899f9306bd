//! The ambiguity function of a frame whose sidelobes do not follow from its bandwidth and duration alone.
//!
//! A scheduler's allocations, or pilots alone, give a point sidelobes that no envelope along the two
//! axes describes, and a comb gives it grating lobes as high as its peak. In a correlator, prefixes
//! and pilots give it further peaks. So the response is measured on what was sent.

use std::f64::consts::PI;

use super::{Map, RangeDoppler};
use crate::Complex32;
use crate::dsp::{Buffer, vector, vertex, wrap};
use crate::order::sort_falling;
use crate::sensing::fit::{DENSE_SHARE, value_at};
use crate::sensing::{Detection, Position};
use crate::waveform::Numerology;

/// A lobe with at least this fraction of the peak's power is a grating lobe. By `MIN_EVIDENCE`, any echo 13
/// dB over the floor is told from a weaker lobe.
const GRATING_LOBE: f64 = 0.5;
/// The log-likelihood ratio that decides between two positions. It picks the wrong one once in a hundred.
const MIN_EVIDENCE: f64 = 11.0;
/// Resolution cells before range zero in which a true echo can still seem to lie. This is the main lobe of a
/// Hann window.
const PRECURSOR_CELLS: f64 = 2.0;

/// The most lobes whose peak power is measured between the cells, and the relative error of that power.
const MAX_MEASURED_LOBES: usize = 64;
const TOP_ERROR: f64 = 1e-3;

/// The peak power of the lobe near a position in the map of `grid`, by a parabola along each axis.
fn top(grid: &[Complex32], numerology: &Numerology, Position { q, k }: Position) -> f64 {
    const STEP: f64 = 0.1;
    let at = |q: f64, k: f64| value_at(grid, Position::new(q, k), numerology).norm_sqr();
    let centre = at(q, k);
    let rise =
        |before: f64, after: f64| (vertex([before, centre, after]).1 - centre).max(0.0).min(centre);
    centre + rise(at(q - STEP, k), at(q + STEP, k)) + rise(at(q, k - STEP), at(q, k + STEP))
}

#[derive(Debug)]
pub(crate) struct Ambiguity {
    /// The response to a point of unit power at range zero and at rest.
    map: Map,
    /// The grating lobes, each with its power as a fraction of the peak's.
    lobes: Vec<Detection>,
    /// The ratio of all elements of the grid to those that hold signal.
    pub(crate) sparsity: f64,
    /// The numbers of frames and rows in a dwell, if `map` describes only one of its frames.
    dwell: Option<[usize; 2]>,
}

impl Ambiguity {
    /// The ambiguity function of a grid with holes, which is the map of |x|². `None` if the grid is
    /// dense. `transform` must have the grid's aperture.
    pub(crate) fn of(transform: &mut RangeDoppler, sent: &[Complex32]) -> Option<Self> {
        let aperture = transform.aperture();
        let band = (aperture.band().len() * aperture.rows.len()) as f64;
        let used = vector::count_nonzero(sent) as f64;
        (used > 0.0 && used < DENSE_SHARE * band).then(|| {
            let (mut power, total) = (Buffer::dirty(sent.len()), vector::energy(sent));
            vector::scaled_conj_multiply(&mut power, total.recip() as f32, sent, sent);
            let map = transform.transform_scaled(&power, 1.0);
            let peaks = map.peaks_over(GRATING_LOBE).into_iter();
            let lobe = |index: usize| {
                Detection::new(map.interpolate(index), map.residual_power[index].into(), 1.0)
            };
            let mut lobes: Vec<_> =
                peaks.map(lobe).filter(|own| own.position.cell() != (0, 0)).collect();
            sort_falling(&mut lobes, |own| own.power);
            for lobe in lobes.iter_mut().take(MAX_MEASURED_LOBES) {
                lobe.power = top(&power, &map.numerology, lobe.position);
            }
            Self { map, lobes, sparsity: sent.len() as f64 / used, dwell: None }
        })
    }

    /// Wraps the measured ambiguity `map` of one frame, for use on that frame or on a `dwell` of [frames,
    /// rows]. In a dwell, what repeats in every frame adds up at whole multiples of the frame rate.
    pub(crate) fn measured(map: Map, dwell: Option<[usize; 2]>) -> Self {
        Self { map, lobes: Vec::new(), sparsity: 1.0, dwell }
    }

    /// The fraction of a point's power that appears at `offset` from it.
    pub(crate) fn share_at(&self, offset: Position) -> f64 {
        // An ambiguity function is even, and a correlator measures it only at positive delays.
        let offset = if offset.q < 0.0 { Position::new(-offset.q, -offset.k) } else { offset };
        let Some([frames, rows]) = self.dwell else { return self.map.power_around(offset).into() };
        let lines = self.map.numerology.symbols() as i64;
        let line = |k: i64| {
            let apart = wrap(offset.k - (k * frames as i64) as f64, rows);
            let power = self.map.power_around(Position::new(offset.q, k as f64));
            f64::from(power) * (PI * apart).powi(-2).min(1.0)
        };
        (-lines / 2..lines - lines / 2).map(line).fold(0.0, f64::max)
    }

    /// The correlation of the noise in neighbouring cells, in range and in Doppler. It equals the
    /// magnitude of a point's response one cell from its peak.
    pub(crate) fn correlations(&self) -> [f32; 2] {
        [(1, 0), (0, 1)].map(|cell| self.map.power_at(cell).sqrt())
    }

    /// Whether a static echo at range `q` is indistinguishable from one at a nearer range.
    pub(crate) fn is_alias(&self, q: f64) -> bool {
        self.nearest(&Detection::new(Position::new(q, 0.0), 1.0, 1e-3)).q != q
    }

    /// The nearest and slowest of the positions that grating lobes make indistinguishable from `found`.
    pub(crate) fn nearest(&self, found: &Detection) -> Position {
        let (numerology, here) = (&self.map.numerology, found.position);
        let (columns, rows) = (numerology.subcarriers() as f64, numerology.symbols() as f64);
        let cost = |place: &Position| {
            (place.q + PRECURSOR_CELLS * self.map.axes()[0].null).rem_euclid(columns)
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

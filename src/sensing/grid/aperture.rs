//! Which subcarriers and symbols hold signal, and the point response that follows.

use std::f64::consts::TAU;
use std::ops::Range;

use crate::dsp::{narrow, sinc};
use crate::waveform::{Element, Numerology, PilotMask};
use crate::{Complex32, Complex64};

/// The subcarriers and the rows of a grid that hold signal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Aperture {
    pub(crate) subcarriers: Vec<bool>,
    pub(crate) rows: Vec<bool>,
    /// How far a correlator has searched. The rest of its map holds only parts of echoes.
    pub(crate) max_range_cells: Option<usize>,
}

impl Aperture {
    /// The whole grid.
    pub fn full(numerology: &Numerology) -> Self {
        let [subcarriers, rows] =
            [numerology.subcarriers(), numerology.symbols()].map(|size| vec![true; size]);
        Self { subcarriers, rows, max_range_cells: None }
    }

    /// The subcarriers and rows in which `sent` is not all zero.
    pub fn of(numerology: &Numerology, sent: &[Complex32]) -> Self {
        let mut subcarriers = vec![false; numerology.subcarriers()];
        let mut rows = vec![false; numerology.symbols()];
        for (row, row_used) in sent.chunks_exact(subcarriers.len()).zip(&mut rows) {
            for (used, element) in subcarriers.iter_mut().zip(row) {
                let holds = *element != Complex32::ZERO;
                *used |= holds;
                *row_used |= holds;
            }
        }
        Self { subcarriers, rows, max_range_cells: None }
    }

    /// The subcarriers and rows that a mask uses.
    pub(crate) fn of_mask(mask: &PilotMask) -> Self {
        let used = |row: &[Element]| row.iter().any(|&element| element != Element::Unused);
        let rows = mask.elements().chunks(mask.subcarriers()).map(used).collect();
        Self { subcarriers: mask.active(), rows, max_range_cells: None }
    }

    /// Whether each subcarrier is used, in ascending frequency.
    pub fn subcarriers(&self) -> &[bool] {
        &self.subcarriers
    }

    /// From the lowest used subcarrier to the highest.
    pub(crate) fn band(&self) -> Range<usize> {
        span(&self.subcarriers)
    }
}

/// From the first used entry to the last, or everything if none is used.
pub(crate) fn span(used: &[bool]) -> Range<usize> {
    let first = used.iter().position(|&used| used).unwrap_or(0);
    first..used.iter().rposition(|&used| used).map_or(used.len(), |last| last + 1)
}

/// The response to a point along one axis of a map, which follows from that axis's weights.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct AxisResponse {
    /// Cells per independent cell: 1 for a full, unwindowed axis. Also the mainlobe's width.
    pub(crate) resolution: f64,
    /// The factor that aligns the phase of a point's response in the next cell with that in this cell.
    pub(crate) alignment: Complex32,
    /// The correlation of the noise in neighbouring cells, once aligned.
    pub(crate) correlation: f32,
    /// The amplitude half a cell from the peak.
    pub(crate) half_cell_gain: f32,
    /// The cells from the peak to the first null of a sinc with that amplitude.
    pub(crate) null: f64,
    /// The phase at the weights' centroid, in radians per cell of offset: relative to the first element, and
    /// relative to the carrier or the middle of the grid.
    centre: [f64; 2],
    interpolation_gain: f64,
}

impl AxisResponse {
    /// `middle` is the element to which the phase of a point refers.
    pub(crate) fn new(weights: &[f32], middle: f64) -> Self {
        let size = weights.len() as f64;
        let terms =
            || (0..).zip(weights).map(|(i, &own)| (TAU * f64::from(i) / size, f64::from(own)));
        let sum =
            |f: &dyn Fn(f64, f64) -> f64| terms().map(|(angle, own)| f(angle, own)).sum::<f64>();
        let (total, energy) = (sum(&|_, w| w).max(1e-30), sum(&|_, w| w * w).max(1e-30));
        let centre = sum(&|angle, w| w * angle) / total;
        let gain = |cells: f64| sum(&|angle, w| w * (cells * (angle - centre)).cos()) / total;
        let slope = sum(&|angle, w| w * (angle - centre) * (angle - centre).sin()) / total;
        let half_cell_gain = gain(0.5).min(0.9999);
        let bisect =
            |x: f64, bit: i32| x + (sinc(x) - half_cell_gain).signum() * 0.25 / f64::from(1 << bit);
        Self {
            resolution: (size * sum(&|_, w| w.powi(4)) / (energy * energy)).max(1.0),
            alignment: narrow(Complex64::cis(-centre)),
            correlation: (sum(&|angle, w| w * w * (angle - centre).cos()) / energy) as f32,
            half_cell_gain: half_cell_gain as f32,
            null: 0.5 / (0..20).fold(0.5, bisect),
            centre: [centre, centre - TAU * middle / size],
            interpolation_gain: f64::from(weights.len() > 2) * (1.0 + gain(1.0)) / slope.max(1e-9),
        }
    }

    /// A point's complex response in the map, at an offset of `cells` from it. It is 0 outside the main lobe.
    pub(crate) fn main_lobe(&self, cells: f64) -> Complex64 {
        let gain = if cells.abs() < self.null { sinc(cells / self.null) } else { 0.0 };
        Complex64::from_polar(gain, cells * self.centre[0])
    }

    /// The weighted mean of the response of a point at `cells`.
    pub(crate) fn gain_at(&self, cells: f64) -> Complex64 {
        Complex64::from_polar(sinc(cells / self.null), -cells * self.centre[1])
    }

    /// How far a point lies from the middle one of three cells. For a plain DFT this is
    /// Jacobsen's estimator.
    pub(crate) fn interpolate(&self, [before, peak, after]: [Complex32; 3]) -> f64 {
        let (before, after) = (before * self.alignment.conj(), after * self.alignment);
        let offset = f64::from((after - before).fdiv(2.0 * peak + after + before).re)
            * self.interpolation_gain;
        if offset.is_finite() { offset.clamp(-0.5, 0.5) } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interpolation_finds_a_point_whatever_the_band() {
        for (band, resolution) in [(0..256, 1.0), (28..228, 1.28), (128..192, 4.0)] {
            let weights: Vec<f32> = (0..256).map(|i| f32::from(band.contains(&i))).collect();
            let axis = AxisResponse::new(&weights, 0.0);
            assert!((axis.resolution - resolution).abs() < 1e-9);
            for offset in [-0.45, 0.0, 0.2] {
                let turn = |q: f64, i: usize| Complex64::cis(TAU * (q - offset) * i as f64 / 256.0);
                let cell = |q: f64| narrow(band.clone().map(|i| turn(q, i)).sum());
                assert!((axis.interpolate([-1.0, 0.0, 1.0].map(cell)) - offset).abs() < 0.02);
            }
        }
    }
}

//! The range-Doppler map: the whole picture of a frame, and the power expected with no target.
//!
//! The picture has three layers. The first is the residual, which is the 2-D DFT of the filtered
//! echo. A [`Restorer`] adds the other two: the main lobe of each point that a canceller
//! subtracted, and the static profile at zero Doppler. The layers are stored separately, so that
//! the detector can distinguish a weak peak from the lobe of a strong neighbour.

mod ambiguity;
mod clutter_map;
mod expected;
mod lobe;
mod restore;
mod statics;
#[cfg(test)]
mod tests;
mod transform;
mod window;

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

pub(crate) use ambiguity::Ambiguity;
pub(crate) use expected::RESIDUE_MARGIN;
use expected::Residues;
pub(crate) use lobe::{Lobe, LobeKind};
pub use restore::Restorer;
use statics::StaticLayer;
pub use transform::RangeDoppler;
use transform::Shape;
pub use window::Window;

use super::grid::{AxisResponse, searched_ranges};
use super::{Aperture, GridHistory, NotchSet, Position};
use crate::dsp::{Buffer, vector, widen};
use crate::error::require;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Result};

/// χ(q, k) at unit mainlobe gain, laid out as [`Numerology::map_index`] says.
#[derive(Debug, Clone)]
pub struct Map {
    pub(crate) numerology: Numerology,
    /// The transform of the filtered echo, and its power.
    pub(crate) residual: Buffer,
    pub(crate) residual_power: Buffer<f32>,
    shape: Arc<Shape>,
    /// The subtracted points, and the paths and peaks of the static profile.
    pub(crate) lobes: Vec<Lobe>,
    /// The rest of the static profile, which replaces the residual's zero-Doppler row.
    statics: Option<StaticLayer>,
    residues: Residues,
    /// Whether a canceller has removed the strong echoes, so that the residual's floor is uniform.
    pub(crate) is_cancelled: bool,
    /// The response to a point, if the grid has holes.
    pub(crate) ambiguity: Option<Arc<Ambiguity>>,
    /// The notches of the ROI-MMF, and the scatterers whose sidelobes they remove.
    pub(crate) notches: Option<Arc<(Arc<NotchSet>, Vec<Position>)>>,
    noise: OnceLock<f64>,
    /// The sum of the layers and its power, computed on first use.
    whole: OnceLock<(Buffer, Buffer<f32>)>,
}

impl Map {
    /// A map from your own transform. `values` is χ at unit mainlobe gain, laid out as
    /// [`Numerology::map_index`] says.
    ///
    /// The detector sizes its guard cells by the map's point response. It is taken to be that of a
    /// 2-D DFT over `aperture`, with `windows` in range and in Doppler.
    ///
    /// ```
    /// use fullframe::Complex32;
    /// use fullframe::sensing::{Aperture, Map, Window};
    /// use fullframe::waveform::Numerology;
    ///
    /// let numerology = Numerology::PAPER;
    /// let mut values = vec![Complex32::ZERO; numerology.elements()];
    /// values[numerology.map_index(18, 8)] = Complex32::new(0.0, 3.0);
    /// let map = Map::new(numerology, &values, &Aperture::full(&numerology), [Window::None; 2])?;
    /// assert_eq!(map.power()[numerology.map_index(18, 8)], 9.0);
    /// # Ok::<(), fullframe::Error>(())
    /// ```
    pub fn new(
        numerology: Numerology,
        values: &[Complex32],
        aperture: &Aperture,
        windows: [Window; 2],
    ) -> Result<Self> {
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        require!(
            values.len() == n * m,
            "the map has {} values; give one for each of its {n} × {m} cells",
            values.len()
        );
        require!(
            (aperture.subcarriers.len(), aperture.rows.len()) == (n, m),
            "the aperture is for another frame size; make it from the map's numerology"
        );
        let power = vector::powers(values);
        require!(
            power.iter().all(|power| power.is_finite()),
            "the map holds a value whose power is not finite; replace it with zero"
        );
        Ok(Self::of(numerology, values.into(), power, Arc::new(Shape::new(aperture, windows))))
    }

    fn of(numerology: Numerology, residual: Buffer, power: Buffer<f32>, shape: Arc<Shape>) -> Self {
        Self {
            numerology,
            residual,
            residual_power: power,
            shape,
            lobes: Vec::new(),
            statics: None,
            residues: Residues::default(),
            is_cancelled: false,
            ambiguity: None,
            notches: None,
            noise: OnceLock::new(),
            whole: OnceLock::new(),
        }
    }

    /// The map's dimensions and units.
    pub fn numerology(&self) -> &Numerology {
        &self.numerology
    }

    /// χ, with its phase taken at the lowest subcarrier of the first symbol.
    pub fn values(&self) -> &[Complex32] {
        self.whole().map_or(&self.residual, |whole| &whole.0)
    }

    /// |χ|²: a scatterer's own cell reads its |α|².
    pub fn power(&self) -> &[f32] {
        self.whole().map_or(&self.residual_power, |whole| &whole.1)
    }

    /// The sum of the layers and its power. `None` if the residual is the only layer.
    fn whole(&self) -> Option<&(Buffer, Buffer<f32>)> {
        let add_layers = || {
            let mut values = self.residual.clone();
            self.statics.iter().for_each(|layer| layer.draw(self, &mut values));
            self.lobes.iter().for_each(|lobe| lobe.draw(self, &mut values));
            let power = vector::powers(&values);
            (values, power)
        };
        let has_layers = self.statics.is_some() || !self.lobes.is_empty();
        has_layers.then(|| self.whole.get_or_init(add_layers))
    }

    pub(crate) fn aperture(&self) -> &Aperture {
        &self.shape.aperture
    }

    /// The point response in range, and in Doppler.
    pub(crate) fn axes(&self) -> &[AxisResponse; 2] {
        &self.shape.axes
    }

    /// The range cells in which a correlator captures whole echoes. `None` if all cells are valid.
    pub(crate) fn searched_ranges(&self) -> Option<RangeInclusive<f64>> {
        self.shape.aperture.max_range_cells.map(searched_ranges)
    }

    /// Whether the static profile stands in for this row of the residual.
    pub(crate) fn is_static_row(&self, k: i64) -> bool {
        k == 0 && self.statics.is_some()
    }

    /// The offset from `origin` to `place`, in resolution cells.
    pub(crate) fn apart(&self, place: Position, origin: Position) -> [f64; 2] {
        let (offset, [range, doppler]) = (place.offset_from(origin, &self.numerology), self.axes());
        [offset.q / range.null, offset.k / doppler.null]
    }

    /// Whether two positions are less than `cells` resolution cells apart on both axes.
    pub(crate) fn is_within(&self, cells: f64, a: Position, b: Position) -> bool {
        self.apart(a, b).iter().all(|apart| apart.abs() < cells)
    }

    /// Gives the first of several channels' `maps` the mean of their residual powers.
    pub(crate) fn average_power(maps: &mut [Self]) {
        let [first, others @ ..] = maps else { return };
        for (count, map) in (2u8..).zip(others) {
            let cells = first.residual_power.iter_mut().zip(map.residual_power.iter());
            cells.for_each(|(mean, power)| *mean += (power - *mean) * f32::from(count).recip());
        }
    }

    /// Records the `lobes` that the cancellers subtracted, and what else leaves a residue in the map.
    pub(crate) fn set_lobes(
        &mut self,
        lobes: Vec<Lobe>,
        holes: Option<Arc<Ambiguity>>,
        history: GridHistory<'_>,
    ) {
        (self.lobes, self.ambiguity, self.is_cancelled) = (lobes, holes, true);
        self.residues.note(history, &self.numerology);
        (self.noise, self.whole) = Default::default();
    }

    /// The sum of the channels' `maps` weighted by `gains`. `residual` is that sum of their residuals.
    pub(crate) fn beam(maps: &[&Self], gains: &[Complex32], residual: Buffer) -> Self {
        let (first, weighted) = (maps[0], || maps.iter().zip(gains));
        let lobe = |(i, lobe): (usize, &Lobe)| {
            let own =
                weighted().filter_map(|(map, &by)| Some(map.lobes.get(i)?.amplitude * widen(by)));
            Lobe { amplitude: own.sum(), ..*lobe }
        };
        let layers = weighted().filter_map(|(map, &gain)| Some((map.statics.as_ref()?, gain)));
        let power = vector::powers(&residual);
        Self {
            lobes: first.lobes.iter().enumerate().map(lobe).collect(),
            statics: StaticLayer::sum(layers),
            residues: first.residues.clone(),
            is_cancelled: first.is_cancelled,
            ambiguity: first.ambiguity.clone(),
            notches: first.notches.clone(),
            ..Self::of(first.numerology, residual, power, Arc::clone(&first.shape))
        }
    }

    /// The residual's power in one cell.
    pub(crate) fn power_at(&self, (q, k): (i64, i64)) -> f32 {
        self.residual_power[self.numerology.map_index(q, k)]
    }

    /// The strongest of the residual's cells that surround a position.
    pub(crate) fn power_around(&self, position: Position) -> f32 {
        let (q, k) = (position.q, position.k);
        let sides = |cell: f64| [(cell + 0.1).floor() as i64, (cell - 0.1).ceil() as i64];
        sides(q).iter().flat_map(|&q| sides(k).map(|k| self.power_at((q, k)))).fold(0.0, f32::max)
    }

    /// The indices of the 3 × 3 cells around `index`, as `[Doppler][range]`.
    #[inline]
    pub(crate) fn neighbours(&self, index: usize) -> [[usize; 3]; 3] {
        // A map has fewer than 2³² cells, and 32-bit division is faster.
        let (n, cells) = (self.numerology.subcarriers(), self.numerology.elements());
        let column = (index as u32 % n as u32) as usize;
        let left = if column == 0 { n - 1 } else { column - 1 };
        let right = if column + 1 == n { 0 } else { column + 1 };
        let (start, row) = (index - column, |start| [start + left, start + column, start + right]);
        let above = if start == 0 { cells - n } else { start - n };
        [row(above), row(start), row(if start + n == cells { 0 } else { start + n })]
    }

    /// Whether no neighbour in the residual is stronger. Of equal cells, the first is the peak.
    #[inline]
    pub(crate) fn is_peak(&self, index: usize) -> bool {
        let power = &*self.residual_power;
        let lower = |&other: &usize| {
            power[other] < power[index] || (power[other] == power[index] && other >= index)
        };
        self.neighbours(index).as_flattened().iter().all(lower)
    }

    /// The residual's peaks that have more power than `level`.
    pub(crate) fn peaks_over(&self, level: f64) -> Vec<usize> {
        let mut peaks = Vec::new();
        vector::for_each_above(&self.residual_power, level as f32, |index| peaks.push(index));
        peaks.retain(|&index| self.is_peak(index));
        peaks
    }

    /// The position of the residual's peak at `index`, to a fraction of a cell.
    pub(crate) fn interpolate(&self, index: usize) -> Position {
        let (cells, (q, k)) = (self.neighbours(index), self.numerology.map_cell(index));
        // A stronger neighbour belongs to another peak.
        let is_other = |cell: usize| self.residual_power[cell] > self.residual_power[index];
        let value =
            |cell: usize| if is_other(cell) { Complex32::ZERO } else { self.residual[cell] };
        let lines = [cells[1], cells.map(|row| row[1])];
        let [range, doppler] = [0, 1].map(|i| self.axes()[i].interpolate(lines[i].map(value)));
        Position::new(q as f64 + range, k as f64 + doppler)
    }

    /// α of a point at `place` in the residual, from the four cells around it, and the factor by
    /// which its noise exceeds that of a cell.
    pub(crate) fn amplitude_at(&self, place: Position) -> (Complex64, f64) {
        let (mut sum, mut gain, cell) = (Complex64::ZERO, 0.0, (place.q.floor(), place.k.floor()));
        let unit = Lobe::new(place, Complex64::ONE, LobeKind::Point);
        for [q, k] in [[0, 0], [1, 0], [0, 1], [1, 1]] {
            let cell = (cell.0 as i64 + q, cell.1 as i64 + k);
            let response = unit.value_at(self, cell);
            sum +=
                response.conj() * widen(self.residual[self.numerology.map_index(cell.0, cell.1)]);
            gain += response.norm_sqr();
        }
        let shared: f32 = self.axes().iter().map(|axis| 1.0 + axis.correlation.max(0.0)).product();
        (sum / gain, f64::from(shared) / gain)
    }

    /// Subtracts the sidelobes of the zero-Doppler row from the other rows. They arise with a
    /// Doppler window, or where rows of the grid are empty.
    pub(crate) fn remove_static_sidelobes(&mut self) {
        let n = self.numerology.subcarriers();
        let centre = self.numerology.symbols() / 2 * n;
        let at_rest = Buffer::from(&self.residual[centre..][..n]);
        for &(row, gain) in &self.shape.static_sidelobes {
            let cells = row * n..(row + 1) * n;
            vector::add_scaled(&mut self.residual[cells.clone()], -gain, &at_rest);
            vector::power(&mut self.residual_power[cells.clone()], &self.residual[cells]);
        }
    }
}

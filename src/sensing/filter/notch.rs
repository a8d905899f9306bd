//! The notch set: the shifts at which the ROI-MMF suppresses its response.

use crate::dsp::to_db;
use crate::error::require;
use crate::order::sort_falling;
use crate::sensing::{Map, Position, RangeDoppler, Region, Window};
use crate::waveform::{Element, FrameFormat, Numerology};
use crate::{Complex32, Result};

/// The weakest pilot harmonic that is notched, relative to the mainlobe. Any payload's floor is higher.
const MIN_HARMONIC_DB: f64 = -80.0;

/// A set of shifts (the paper's S). The zero shift, which is the mainlobe, is never in it.
#[derive(Debug, Clone, PartialEq)]
pub struct NotchSet {
    numerology: Numerology,
    /// Laid out as a map.
    notched: Vec<bool>,
    count: usize,
}

impl NotchSet {
    /// No shifts, which makes the ROI-MMF the matched filter.
    pub(crate) fn empty(numerology: Numerology) -> Self {
        Self { numerology, notched: vec![false; numerology.elements()], count: 0 }
    }

    /// Every shift from a cell of `regions` to one of the scatterer `centres`.
    pub fn new(numerology: Numerology, regions: &[Region], centres: &[Position]) -> Result<Self> {
        let mut set = Self::empty(numerology);
        for region in regions {
            for &centre in centres {
                set.cover(region, centre, [0, 0]);
            }
        }
        set.check_size(numerology.elements())?;
        Ok(set)
    }

    /// Adds the shifts that keep one scatterer out of one region, widened by `margin` cells in
    /// range and Doppler. A centre between cells is covered from both sides.
    pub(crate) fn cover(&mut self, region: &Region, centre: Position, margin: [usize; 2]) {
        let (region, centre) = (region.fitted(&self.numerology), centre.wrapped(&self.numerology));
        let axis = |centre: f64, cell: i64, half: usize, size: usize| {
            let (low, high) = ((centre + 0.05).floor() as i64, (centre - 0.05).ceil() as i64);
            let half = half.min(size / 2) as i64;
            low - cell - half..=high - cell + half
        };
        let (n, m) = (self.numerology.subcarriers(), self.numerology.symbols());
        for k in axis(centre.k, region.k, region.half_k + margin[1], m) {
            axis(centre.q, region.q, region.half_q + margin[0], n).for_each(|q| self.insert(q, k));
        }
    }

    /// Adds the shifts at which boosted pilots put deterministic lobes. Pilots at the data's power
    /// cause none. For an irregular mask, only the strongest D/16 lobes are added.
    pub(crate) fn add_pilot_harmonics(&mut self, format: &FrameFormat) {
        let size = (format.mask().subcarriers(), format.mask().symbols());
        let is_boosted = (format.pilot_power() - format.data_power()).abs() > 1e-6;
        if !is_boosted || size != (self.numerology.subcarriers(), self.numerology.symbols()) {
            return;
        }
        let lobes = pilot_lobes(format, self.numerology, self.notched.len() as f64).residual_power;
        let mut strong: Vec<usize> =
            (0..lobes.len()).filter(|&i| to_db(lobes[i].into()) > MIN_HARMONIC_DB).collect();
        sort_falling(&mut strong, |&own| lobes[own].into());
        for &index in strong.iter().take(lobes.len() / 16) {
            let (q, k) = self.numerology.map_cell(index);
            self.insert(q, k);
        }
    }

    fn insert(&mut self, q: i64, k: i64) {
        let index = self.numerology.map_index(q, k);
        if !self.notched[index] && index != self.numerology.map_index(0, 0) {
            self.notched[index] = true;
            self.count += 1;
        }
    }

    /// Fails if the set takes more than half of the `used_elements`, the filter's degrees of freedom.
    pub(crate) fn check_size(&self, used_elements: usize) -> Result<()> {
        require!(
            self.count <= used_elements / 2,
            "the regions and scatterers need {} notches, and a frame of {used_elements} used elements has room for {}; \
             declare smaller regions or fewer scatterers, or use the reciprocal filter (rf), which clears the whole map",
            self.count,
            used_elements / 2
        );
        Ok(())
    }

    /// The number of shifts, |S|.
    pub fn len(&self) -> usize {
        self.count
    }

    /// Whether there are no shifts.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Whether the shift (q, k) is notched. Both axes wrap.
    pub fn contains(&self, q: i64, k: i64) -> bool {
        self.notched[self.numerology.map_index(q, k)]
    }

    /// Every shift (q, k).
    pub fn shifts(&self) -> impl Iterator<Item = (i64, i64)> + '_ {
        let indices = (0..self.notched.len()).filter(|&index| self.notched[index]);
        indices.map(|index| self.numerology.map_cell(index))
    }

    pub(crate) fn numerology(&self) -> &Numerology {
        &self.numerology
    }
}

/// The mean response that boosted pilots add to that of the band, relative to a main lobe of `elements`.
pub(crate) fn pilot_lobes(format: &FrameFormat, grid: Numerology, elements: f64) -> Map {
    let excess = |role: &Element| match role {
        Element::Pilot => Complex32::from((format.pilot_power() - 1.0) as f32),
        Element::Data => Complex32::from((format.data_power() - 1.0) as f32),
        Element::Unused => Complex32::ZERO,
    };
    let profile: Vec<Complex32> = format.mask().elements().iter().map(excess).collect();
    let mut transform = RangeDoppler::new(grid, Window::None, Window::None);
    transform.transform_scaled(&profile, elements.recip() as f32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::testing::{PAPER, PAPER_CENTRES, PAPER_REGIONS};
    use crate::waveform::{Constellation, PilotMask};

    #[test]
    fn the_papers_scene_has_538_shifts() {
        let set = NotchSet::new(PAPER, &PAPER_REGIONS, &PAPER_CENTRES).unwrap();
        assert_eq!((set.len(), set.shifts().count()), (538, 538));
        assert!(set.contains(24, 0) && set.contains(-18, -8) && !set.contains(0, 0));
    }

    #[test]
    fn a_set_that_fills_the_map_is_refused_with_a_remedy() {
        let error = NotchSet::new(PAPER, &[Region::new(0, 0, 1 << 40, 10)], &PAPER_CENTRES[..1])
            .unwrap_err();
        assert!(error.to_string().contains("smaller regions"));
    }

    #[test]
    fn only_a_boosted_comb_adds_its_harmonics() {
        let format = FrameFormat::new(
            Constellation::qam(16).unwrap(),
            PilotMask::comb(32, &[true; 256], 8).unwrap(),
        );
        let mut set = NotchSet::empty(PAPER);
        set.add_pilot_harmonics(&format);
        assert!(set.is_empty());
        set.add_pilot_harmonics(&format.with_pilot_energy_fraction(0.2).unwrap());
        assert_eq!(
            set.shifts().collect::<Vec<_>>(),
            [-128, -96, -64, -32, 32, 64, 96].map(|q| (q, 0))
        );
    }
}

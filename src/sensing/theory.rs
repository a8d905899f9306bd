//! Closed forms to compare measurements with: floors, noise enhancement, bounds and detection.
//!
//! The floors and the objective are those of Yang, Meng, Liu, Masouros and Han, "Full-Frame
//! OFDM-ISAC". They assume scatterers on the grid. Every SNR here is a power ratio.
//!
//! ```
//! use fullframe::sensing::{LinearFilter, theory::Floor};
//! use fullframe::waveform::{Constellation, FrameFormat, PilotMask};
//!
//! let format = FrameFormat::new(Constellation::qam(16)?, PilotMask::comb(32, &[true; 256], 8)?);
//! let excess = Floor::linear(&format, LinearFilter::Matched).excess(1e4);
//! assert!((10.0 * excess.log10() - 34.5).abs() < 0.05);
//! # Ok::<(), fullframe::Error>(())
//! ```

use std::f64::consts::PI;

use super::{LinearFilter, NotchSet};
use crate::design::uncovered_leakage;
use crate::waveform::{Element, FrameFormat, Numerology};

/// What a filter leaves in a cell that holds no scatterer and no lobe of the pilots.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Floor {
    /// The fraction of the scatterers' power that the payload spreads: κ₂ᵉᶠᶠ for the matched filter.
    pub leakage: f64,
    /// The filter's output noise relative to the matched filter's (δ_N).
    pub noise_enhancement: f64,
    /// The number of used elements (D).
    pub elements: f64,
}

impl Floor {
    /// The floor of an element-wise filter.
    pub fn linear(format: &FrameFormat, filter: LinearFilter) -> Self {
        // hᴴx of one element, before the frame is scaled to unit gain.
        let gain = |power: f64| match filter {
            _ if power == 0.0 => 0.0,
            LinearFilter::Matched => power,
            LinearFilter::Reciprocal => 1.0,
            LinearFilter::Wiener { snr } => {
                let occupancy = used_elements(format) / format.mask().elements().len() as f64;
                power / (power + occupancy / snr)
            }
        };
        let (points, density) = (format.constellation().points(), format.mask().pilot_density());
        let over_data = |of: &dyn Fn(f64) -> f64| {
            let powers = points.iter().map(|point| format.data_power() * point.norm_sqr());
            powers.map(of).sum::<f64>() / points.len() as f64
        };
        let over_frame = |of: &dyn Fn(f64) -> f64| {
            density * of(format.pilot_power()) + (1.0 - density) * over_data(of)
        };
        let (data_gain, scale) = (over_data(&gain), over_frame(&gain).powi(-2));
        let variance = over_data(&|power| (gain(power) - data_gain).powi(2));
        Self {
            leakage: scale * (1.0 - density) * variance,
            noise_enhancement: scale * over_frame(&|power| gain(power).powi(2) / power.max(1e-300)),
            elements: used_elements(format),
        }
    }

    /// The ROI-MMF's floor at the notched shifts, to first order in |S|/D. The noise includes what
    /// notching the pilots' lobes costs.
    ///
    /// # Panics
    /// If `notches` and `format` are for grids of different sizes.
    pub fn roi_mmf(format: &FrameFormat, notches: &NotchSet, regularisation: f64) -> Self {
        let (variance, elements) = (format.effective_power_variance(), used_elements(format));
        let removed = variance * notches.len() as f64 / elements + pilot_lobes(format, notches);
        Self {
            leakage: variance * notch_depth(regularisation, elements),
            noise_enhancement: (1.0 - removed).max(0.0).recip(),
            elements,
        }
    }

    /// The ROI-MMF's floor at the other shifts, when `notches` hold the lobes of boosted pilots.
    ///
    /// The paper takes it to be the matched filter's. It is a little higher, and gains nothing
    /// from a boost, because notching the lobes evens out the frame's power.
    ///
    /// # Panics
    /// If `notches` and `format` are for grids of different sizes.
    pub(crate) fn roi_mmf_uncovered(format: &FrameFormat, notches: &NotchSet) -> Self {
        let (density, share) =
            (format.mask().pilot_density(), notches.len() as f64 / used_elements(format));
        let leakage = uncovered_leakage(format.constellation(), density, share);
        Self { leakage, ..Self::roi_mmf(format, notches, 0.0) }
    }

    /// A cell's mean power relative to that of the noise alone, with scatterers of this total SNR.
    pub fn excess(&self, snr: f64) -> f64 {
        snr * self.leakage + self.noise_enhancement
    }

    /// A cell's mean power, in units of the noise power per element.
    pub fn power(&self, snr: f64) -> f64 {
        self.excess(snr) / self.elements
    }
}

/// The three terms of the design objective, λ‖h‖² + Σ |hᴴ(x ⊙ φ)|² over the notch set.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Objective {
    /// λ E‖h‖².
    pub(crate) noise: f64,
    /// The mean response at the notched shifts, which boosted pilots cause.
    pub(crate) pilots: f64,
    /// The variance of the response there, which the payload causes.
    pub(crate) payload: f64,
}

impl Objective {
    /// The terms for the matched filter, with hᴴx = D.
    ///
    /// # Panics
    /// If `notches` and `format` are for grids of different sizes.
    pub(crate) fn matched(format: &FrameFormat, notches: &NotchSet, regularisation: f64) -> Self {
        let elements = used_elements(format);
        Self {
            noise: regularisation * elements,
            pilots: elements * elements * pilot_lobes(format, notches),
            payload: elements * notches.len() as f64 * format.effective_power_variance(),
        }
    }

    /// The terms for the ROI-MMF, whose notches lower the pilots' term as much as the payload's.
    ///
    /// # Panics
    /// If `notches` and `format` are for grids of different sizes.
    pub(crate) fn roi_mmf(format: &FrameFormat, notches: &NotchSet, regularisation: f64) -> Self {
        let matched = Self::matched(format, notches, regularisation);
        let floor = Floor::roi_mmf(format, notches, regularisation);
        let depth = notch_depth(regularisation, floor.elements);
        Self {
            noise: matched.noise * floor.noise_enhancement,
            pilots: matched.pilots * depth,
            payload: matched.payload * depth,
        }
    }
}

fn used_elements(format: &FrameFormat) -> f64 {
    (format.mask().elements().len() - format.mask().count(Element::Unused)) as f64
}

fn notch_depth(regularisation: f64, elements: f64) -> f64 {
    (regularisation / (regularisation + elements)).powi(2)
}

/// The power of the pilots' lobes at the notched shifts, relative to the mainlobe's.
fn pilot_lobes(format: &FrameFormat, notches: &NotchSet) -> f64 {
    let lobes = super::filter::pilot_lobes(format, *notches.numerology(), used_elements(format));
    notches.shifts().map(|shift| f64::from(lobes.power_at(shift))).sum()
}

/// The power of a vertical comb's grating lobes at this format's powers, relative to the mainlobe.
pub(crate) fn grating_lobe(format: &FrameFormat) -> f64 {
    ((format.pilot_power() - format.data_power()) * format.mask().pilot_density()).powi(2)
}

/// The square root of the Cramér-Rao bound on a lone scatterer's range, in metres, when the `active`
/// subcarriers of every symbol are used. For a frame of one symbol, this is the paper's bound.
pub fn range_bound_m(numerology: &Numerology, active: &[bool], snr: f64) -> f64 {
    numerology.range_cell_m() * bound_in_cells(active, snr * numerology.symbols() as f64)
}

/// The same bound on its velocity, in metres per second.
pub fn velocity_bound_mps(numerology: &Numerology, active: &[bool], snr: f64) -> f64 {
    let subcarriers = active.iter().filter(|&&used| used).count() as f64;
    numerology.velocity_cell_mps()
        * bound_in_cells(&vec![true; numerology.symbols()], snr * subcarriers)
}

/// The bound on a tone's frequency, in bins, from the `used` samples at `snr` each.
fn bound_in_cells(used: &[bool], snr: f64) -> f64 {
    let places = || (0..used.len()).filter(|&i| used[i]).map(|i| i as f64);
    let mean = places().sum::<f64>() / places().count() as f64;
    let spread: f64 = places().map(|place| (place - mean).powi(2)).sum();
    used.len() as f64 / (8.0 * PI * PI * snr * spread).sqrt()
}

/// The probability that CA-CFAR finds a steady target that is `cell_snr` above the floor.
///
/// With `None` for `training_cells` the floor is known, and this is Marcum's Q.
pub fn detection_probability(cell_snr: f64, pfa: f64, training_cells: Option<usize>) -> f64 {
    // The cell is a gamma variable of order k + 1, with k Poisson. It crosses the threshold if a
    // count that is Poisson (known floor) or negative binomial (trained) is at most k.
    let ratio = |k: f64| match training_cells.map(|cells| cells as f64) {
        None => -pfa.ln() / k,
        Some(cells) => -(pfa.ln() / cells).exp_m1() * (cells + k - 1.0) / k,
    };
    let snr = cell_snr.clamp(0.0, 1e7);
    let (mut log_weight, mut term, mut crossing) = (-snr, pfa, pfa);
    let mut miss = log_weight.exp() * (1.0 - crossing);
    for k in (1..(snr + 10.0 * snr.sqrt()) as u32 + 30).map(f64::from) {
        log_weight += (snr / k).ln();
        term *= ratio(k);
        crossing += term;
        miss += log_weight.exp() * (1.0 - crossing);
        if crossing > 1.0 - 1e-14 {
            break;
        }
    }
    (1.0 - miss).clamp(0.0, 1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::{Position, Region};
    use crate::waveform::{Constellation, PilotMask};

    fn comb() -> FrameFormat {
        let mask = PilotMask::comb(32, &[true; 256], 8).unwrap();
        FrameFormat::new(Constellation::qam(16).unwrap(), mask)
    }

    fn close(got: f64, want: f64, tolerance: f64) {
        assert!((got - want).abs() <= tolerance * want.abs(), "{got} against {want}");
    }

    #[test]
    fn the_linear_floors_of_16_qam_are_the_hand_computed_ones() {
        // Its powers are 0.2, 1 and 1.8, on a quarter, a half and a quarter of the points.
        let floor = |filter| Floor::linear(&comb(), filter);
        close(floor(LinearFilter::Matched).power(1e4), 2801.0 / 8192.0, 1e-12);
        close(floor(LinearFilter::Reciprocal).excess(1e4), 0.125 + 0.875 * 17.0 / 9.0, 1e-12);
        close(floor(LinearFilter::Wiener { snr: 1e-9 }).excess(1e4), 2801.0, 1e-6);
        close(floor(LinearFilter::Wiener { snr: 1e9 }).excess(1e4), 16.0 / 9.0, 1e-6);
    }

    #[test]
    fn notching_a_grating_lobe_costs_its_power() {
        let boosted = comb().with_pilot_energy_fraction(0.25).unwrap();
        let lobe = [Region::new(32, 0, 1, 0)];
        let notches = NotchSet::new(Numerology::PAPER, &lobe, &[Position::default()]).unwrap();
        // The powers are 2 and 6/7, so the lobe is (8/7 · 1/8)².
        close(grating_lobe(&boosted), 1.0 / 49.0, 1e-12);
        close(Objective::matched(&boosted, &notches, 0.1).pilots, 8192.0 * 8192.0 / 49.0, 1e-5);
        let removed = 1.0 / 49.0 + 3.0 * 0.28 * 36.0 / 49.0 / 8192.0;
        close(Objective::roi_mmf(&boosted, &notches, 0.1).noise, 819.2 / (1.0 - removed), 1e-6);
    }

    #[test]
    fn the_bounds_are_the_classical_ones() {
        // Rife and Boorstyn: 6 / (SNR · L(L² − 1)) in radians², for L samples.
        let cells = |length: f64, snr: f64| {
            length / (2.0 * PI) * (6.0 / (snr * length * (length * length - 1.0))).sqrt()
        };
        let paper = Numerology::PAPER;
        close(range_bound_m(&paper, &[true; 256], 10.0), 2.997_924_58 * cells(256.0, 320.0), 1e-9);
        close(velocity_bound_mps(&paper, &[true; 256], 10.0), 29.0443 * cells(32.0, 2560.0), 1e-5);
        let half: Vec<bool> = (0..256).map(|n| n < 128).collect();
        close(range_bound_m(&paper, &half, 10.0), 2.0 * 2.997_924_58 * cells(128.0, 320.0), 1e-9);
    }

    #[test]
    fn detection_probability_matches_scipy() {
        // scipy.stats: ncx2.sf(−2 ln Pfa, 2, 2 SNR), and ncf.sf(α, 2, 2n, 2 SNR).
        close(detection_probability(15.0, 1e-4, None), 0.901_289_034, 1e-8);
        close(detection_probability(15.0, 1e-4, Some(76)), 0.869_711_139, 1e-8);
        close(detection_probability(2000.0, 1e-6, Some(2)), 0.594_535_356, 1e-8);
        close(detection_probability(0.0, 1e-4, Some(8)), 1e-4, 1e-8);
        close(detection_probability(1e30, 1e-4, None), 1.0, 1e-12);
    }
}

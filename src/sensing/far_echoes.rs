//! Identifies the ghost detections that an echo from beyond the map causes at a wrong position.
//!
//! An echo from beyond the middle of the range axis appears N cells too near. It fills the FFT
//! window partly with the previous symbol, so it also correlates with that symbol, which a true
//! echo at the detection's range does not. An echo delayed by more than a whole symbol appears only
//! where its pilots resemble later ones, so its detection comes from the pilots alone.

use std::f64::consts::TAU;
use std::sync::Arc;

use super::fit::value_at;
use super::grid::subtract_static_channel;
use super::{Detection, Position};
use crate::dsp::{Buffer, excerpt, vector};
use crate::waveform::{Demodulator, Numerology};
use crate::{Complex32, Complex64};

/// The threshold over the mean interference power. Interference exceeds it once in a million.
const SIGNIFICANCE: f64 = 14.0;
/// The cap on the ratio of the window's samples from the previous symbol to those from the echo's own,
/// which is otherwise unbounded. A near echo gives at most the pilots' fraction, which is below 1.
const MAX_RATIO: f64 = 4.0;
/// The frames compared to find pilots. A QPSK payload repeats in all of them in one element of 64.
const PILOT_FRAMES: usize = 4;
/// The largest fraction of the sent energy on pilots for which the pilot test works. A near echo
/// has that fraction of its amplitude on the pilots, and it must be clearly below a half.
const MAX_PILOT_SHARE: f64 = 1.0 / 3.0;

/// Finds the pilots as the elements that are the same in the first few frames.
pub(crate) struct PilotFinder {
    demodulator: Demodulator,
    /// The first frame's grid, with zeros where a later one differed.
    common: Buffer,
    energy: f64,
    frames: usize,
    /// The number of subcarriers.
    n: usize,
    found: Option<Arc<Pilots>>,
}

/// Where the pilots are: the elements that are the same in every frame.
#[derive(Debug)]
pub struct Pilots {
    /// Masks of 1 and 0: the elements that are pilots, and the subcarriers that carry only pilots.
    elements: Buffer,
    columns: Buffer,
}

impl PilotFinder {
    pub(crate) fn new(numerology: Numerology) -> Self {
        let (demodulator, common) =
            (Demodulator::new(numerology), Buffer::zeros(numerology.elements()));
        Self {
            demodulator,
            common,
            energy: 0.0,
            frames: 0,
            n: numerology.subcarriers(),
            found: None,
        }
    }

    /// Takes a frame's sent samples, and returns the pilots as far as they are known.
    pub(crate) fn observe(&mut self, tx: &[Complex32]) -> Option<Arc<Pilots>> {
        if self.frames == PILOT_FRAMES || !vector::energy(tx).is_normal() {
            return self.found.clone();
        }
        let mut grid = Buffer::dirty(self.common.len());
        self.demodulator.demodulate(tx, &mut grid);
        if self.frames == 0 {
            (self.energy, self.common) = (vector::energy(&grid), grid);
        } else {
            // Neighbouring points of 256-QAM differ by more than this fraction of any point's power.
            let differs = |a: Complex32, b: &Complex32| (a - b).norm_sqr() > 0.005 * a.norm_sqr();
            let pairs = self.common.iter_mut().zip(grid.iter());
            pairs.filter(|(a, b)| differs(**a, b)).for_each(|(a, _)| *a = Complex32::ZERO);
        }
        let (mut elements, share) =
            (self.common.clone(), vector::energy(&self.common) / self.energy);
        elements.iter_mut().for_each(|x| *x = f32::from(*x != Complex32::ZERO).into());
        let mut columns = Buffer::from(&elements[..self.n]);
        elements.chunks_exact(self.n).for_each(|row| vector::multiply_in_place(&mut columns, row));
        // In a looped frame so many elements repeat that the pilot test cannot work.
        let are_useful = share > 0.0 && share < MAX_PILOT_SHARE;
        (self.frames, self.found) =
            (self.frames + 1, are_useful.then(|| Pilots { elements, columns }.into()));
        self.found.clone()
    }
}

/// An echo grid after a filter that is matched to a different grid from the sent one.
#[derive(Debug, Clone)]
pub struct Probe {
    products: Buffer,
    /// The energy of a whole sent grid.
    sent_energy: f64,
    /// The mean power of a cell of the map of `products`.
    floor: f64,
    /// An upper bound on the power of any cell of that map.
    max_power: f64,
}

impl Probe {
    /// The probe for the symbols that were sent one row earlier, in a single frame.
    pub(crate) fn previous_symbols(sent: &[Complex32], echo: &[Complex32], n: usize) -> Self {
        Self::new(&sent[..sent.len() - n], &echo[n..])
    }

    /// The grids that a dwell sums for that probe: one frame's sent grid delayed by a row, and its
    /// echo without the static channel, which would mask everything else.
    pub(crate) fn previous_grids(sent: &[Complex32], echo: &[Complex32], n: usize) -> [Buffer; 2] {
        let mut moving = Buffer::from(echo);
        subtract_static_channel(sent, None, &mut moving, n);
        [excerpt(sent, -(n as i64), sent.len()), moving]
    }

    /// The probe for the pilots alone. A dwell's rows sum symbols, so it uses only all-pilot subcarriers.
    pub(crate) fn pilots(
        pilots: &Pilots,
        grid: &Numerology,
        [sent, echo]: [&[Complex32]; 2],
    ) -> Self {
        let mask = if grid.rows_are_symbols() { &pilots.elements } else { &pilots.columns };
        let mut masked = Buffer::dirty(sent.len());
        for (out, sent) in masked.chunks_exact_mut(mask.len()).zip(sent.chunks_exact(mask.len())) {
            vector::multiply(out, sent, mask);
        }
        let (probe, sent_energy) = (Self::new(&masked, echo), vector::energy(sent));
        let scale = (probe.sent_energy / sent_energy.max(1e-30)).powi(2);
        // In a frame that is mostly pilots, every echo comes mostly from them.
        let can_tell = probe.sent_energy < MAX_PILOT_SHARE * sent_energy;
        let max_power = if can_tell { probe.max_power * scale } else { 0.0 };
        Self { sent_energy, floor: probe.floor * scale, max_power, ..probe }
    }

    pub(crate) fn new(probe: &[Complex32], echo: &[Complex32]) -> Self {
        let mut products = Buffer::dirty(echo.len());
        vector::conj_multiply(&mut products, probe, echo);
        let [sent_energy, echo_energy, energy] = [probe, echo, &products].map(vector::energy);
        let [floor, max_power] =
            [energy, sent_energy * echo_energy].map(|own| own / sent_energy.max(1e-30).powi(2));
        Self { products, sent_energy, floor, max_power }
    }

    /// The beam of several channels' probes, for a wave with this phase step.
    pub(crate) fn steered(probes: &[&Self], phase_step: f64) -> Self {
        let products: Vec<_> = probes.iter().map(|probe| &*probe.products).collect();
        let (products, sent_energy) = (super::steer(&products, phase_step), probes[0].sent_energy);
        let floor = vector::energy(&products) * sent_energy.max(1e-30).powi(-2);
        let max_power = probes.iter().map(|probe| probe.max_power).fold(0.0, f64::max);
        Self { products, sent_energy, floor, max_power }
    }

    /// Whether the probe's map exceeds `threshold` at the position of `found` plus `shift` range cells.
    fn exceeds(&self, threshold: f64, found: &Detection, shift: f64, grid: &Numerology) -> bool {
        // Strong echoes that were not cancelled raise this map's floor above the detector's.
        let threshold = threshold.max(SIGNIFICANCE * (self.floor - found.floor));
        let place = Position::new(found.position.q + shift, found.position.k);
        threshold < self.max_power
            && value_at(&self.products, place, grid).norm_sqr()
                > threshold * self.sent_energy.powi(2)
    }

    /// Whether `found` is an echo from N cells further out. `previous` gives the previous symbols'
    /// probe, and is called only if the range allows an alias. The FFT window started `advance`
    /// samples before range zero.
    pub(crate) fn is_alias<'a>(
        previous: impl FnOnce() -> Option<&'a Self>,
        found: &Detection,
        numerology: &Numerology,
        advance: f64,
    ) -> bool {
        let (n, cp) = (numerology.subcarriers() as f64, numerology.cp() as f64);
        // The samples of the window that would hold the detection's own symbol.
        let own = cp - advance - found.position.q;
        let ratio = ((n - own) / own.max(0.0)).min(MAX_RATIO);
        // The threshold is half-way in amplitude between a near echo and a far one.
        let power = found.power * ratio * ratio / 4.0;
        (-1.0..n).contains(&own)
            && previous().is_some_and(|probe| probe.exceeds(power, found, -cp, numerology))
    }

    /// Whether the pilots give more than half of the amplitude of `found`. `self` must be their probe.
    pub(crate) fn is_from_pilots(&self, found: &Detection, numerology: &Numerology) -> bool {
        self.exceeds(found.power / 4.0, found, 0.0, numerology)
    }
}

/// How the echo of a dwell changes within its rows, which are sums of symbols.
///
/// An echo too fast for the row rate aliases to a slower velocity, but rotates at its true rate in a row.
#[derive(Debug)]
pub struct RowSlopes {
    sums: Probe,
    slopes: Buffer,
    ramp: Vec<f32>,
}

impl RowSlopes {
    /// `slopes` holds Σx*y over the symbols of each row, weighted by `ramp`.
    pub(crate) fn new([sent, echo]: [&[Complex32]; 2], slopes: Buffer, ramp: Vec<f32>) -> Self {
        Self { sums: Probe::new(sent, echo), slopes, ramp }
    }

    /// Whether the rotation of `found` within a row disagrees with its measured velocity. For an alias,
    /// the squared difference between the measured and the predicted slope is about four times its power.
    pub(crate) fn is_alias(&self, found: &Detection, numerology: &Numerology) -> bool {
        let step = -TAU * found.position.k / (numerology.symbols() * self.ramp.len()) as f64;
        let turns = (0..self.ramp.len()).map(|symbol| Complex64::cis(step * symbol as f64));
        let slope: Complex64 =
            turns.clone().zip(&self.ramp).map(|(turn, &weight)| turn * f64::from(weight)).sum();
        let at = |values| value_at(values, found.position, numerology) / self.sums.sent_energy;
        let difference =
            at(&self.slopes) - at(&self.sums.products) * slope / turns.sum::<Complex64>();
        // The second term has up to 1.2 times the noise of the first.
        difference.norm_sqr()
            > found.power.max(2.2 * SIGNIFICANCE * self.sums.floor.min(4.0 * found.floor))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::with_each_instruction_set;
    use crate::dsp::testing::{largest_error, noise};
    use crate::dsp::widen;

    #[test]
    fn a_probe_has_its_products_and_their_levels() {
        let (sent, echo) = (noise(1, 2051), noise(2, 2051));
        let want: Vec<Complex32> = sent.iter().zip(&echo).map(|(x, y)| x.conj() * y).collect();
        let energy =
            |values: &[Complex32]| values.iter().map(|&own| widen(own).norm_sqr()).sum::<f64>();
        with_each_instruction_set(|| {
            let probe = Probe::new(&sent, &echo);
            assert!(largest_error(&probe.products, &want) < 1e-5);
            assert!((probe.floor * energy(&sent).powi(2) / energy(&want) - 1.0).abs() < 1e-5);
            assert!((probe.max_power * energy(&sent) / energy(&echo) - 1.0).abs() < 1e-5);
        });
    }
}

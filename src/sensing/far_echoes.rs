//! Tells the detections that an echo from beyond the map makes at a wrong place.
//!
//! An echo from past the middle of the range axis shows N cells too near. It fills the FFT window
//! partly with the symbol before, so it also correlates with that symbol, which no echo from the
//! detection's own place does. An echo from past a whole symbol shows only where its pilots
//! resemble later ones, so its detection rests on the pilots alone.

use std::f64::consts::TAU;

use super::Detection;
use super::integrator::remove_static_channel;
use crate::dsp::matrix::{self, Matrix};
use crate::dsp::{Buffer, range_steering, vector, widen};
use crate::waveform::{Demodulator, Numerology};
use crate::{Complex32, Complex64};

/// Interference passes this many times its mean once in a million.
const SIGNIFICANCE: f64 = 14.0;
/// At the very end of a symbol the window holds none of it, so the ratio of the two parts has no
/// bound. A near echo gives at most the pilots' share, which is under 1.
const MAX_RATIO: f64 = 4.0;
/// In this many frames a QPSK payload repeats by chance in one element of 64.
const PILOT_FRAMES: usize = 4;
/// A near echo has this share of its amplitude on the pilots, and must be clearly under a half.
const MAX_PILOT_SHARE: f64 = 1.0 / 3.0;

/// Finds the pilots as the elements that are the same in the first few frames.
pub(crate) struct PilotFinder {
    demodulator: Demodulator,
    /// The first frame's grid, with zeros where a later one differed.
    common: Buffer,
    energy: f64,
    frames: usize,
}

/// Where the pilots are.
pub(crate) struct Pilots {
    /// 1 for a pilot and otherwise 0, for each element, and for each subcarrier that is all pilots.
    elements: Buffer,
    columns: Buffer,
}

impl PilotFinder {
    pub(crate) fn new(numerology: Numerology) -> Self {
        let common = Buffer::zeros(numerology.elements());
        Self { demodulator: Demodulator::new(numerology), common, energy: 0.0, frames: 0 }
    }

    /// Takes a frame's sent samples, and returns whether the pilots may have changed.
    pub(crate) fn observe(&mut self, tx: &[Complex32]) -> bool {
        if self.frames == PILOT_FRAMES {
            return false;
        }
        let mut grid = Buffer::dirty(self.common.len());
        self.demodulator.demodulate(tx, &mut grid);
        if self.frames == 0 {
            (self.energy, self.common) = (vector::energy(&grid), grid);
        } else {
            // Neighbouring points of 256-QAM differ by more than this share of any point's power.
            let differs = |a: Complex32, b: &Complex32| (a - b).norm_sqr() > 0.005 * a.norm_sqr();
            let pairs = self.common.iter_mut().zip(grid.iter());
            pairs.filter(|(a, b)| differs(**a, b)).for_each(|(a, _)| *a = Complex32::ZERO);
        }
        self.frames += 1;
        true
    }

    /// `None` if there are none, or too many to tell anything, as in a looped frame.
    pub(crate) fn pilots(&self, subcarriers: usize) -> Option<Pilots> {
        let share = vector::energy(&self.common) / self.energy;
        let (mut elements, mut columns) = (self.common.clone(), Buffer::dirty(subcarriers));
        elements.iter_mut().for_each(|x| *x = f32::from(*x != Complex32::ZERO).into());
        columns.fill(Complex32::ONE);
        elements
            .chunks_exact(subcarriers)
            .for_each(|row| vector::multiply_in_place(&mut columns, row));
        (share > 0.0 && share < MAX_PILOT_SHARE).then_some(Pilots { elements, columns })
    }
}

/// An echo grid, matched to some other grid than the one that was sent.
pub(crate) struct Probe {
    products: Buffer,
    /// The energy of a whole sent grid.
    sent_energy: f64,
    /// The mean power of a cell of the map of `products`.
    floor: f64,
    /// No cell of that map has more.
    max_power: f64,
}

impl Probe {
    /// The symbols that were sent one row earlier, in a single frame.
    pub(crate) fn previous_symbols(sent: &[Complex32], echo: &[Complex32], n: usize) -> Self {
        let earlier = &sent[..sent.len() - n];
        Self::new(earlier, &echo[n..], vector::energy(earlier))
    }

    /// For a dwell to sum: one frame's sent grid moved down a row, and its echo without the static
    /// channel, which would drown the rest.
    pub(crate) fn previous_grids(sent: &[Complex32], echo: &[Complex32], n: usize) -> [Buffer; 2] {
        let (mut earlier, mut moving) = (Buffer::dirty(sent.len()), Buffer::from(echo));
        earlier[..n].fill(Complex32::ZERO);
        earlier[n..].copy_from_slice(&sent[..sent.len() - n]);
        remove_static_channel(sent, &mut moving, n);
        [earlier, moving]
    }

    /// The pilots alone. A dwell's rows mix them with the payload, but for whole subcarriers.
    pub(crate) fn pilots(
        pilots: &Pilots,
        numerology: &Numerology,
        sent: &[Complex32],
        echo: &[Complex32],
    ) -> Self {
        let mask = if numerology.rows_are_symbols() { &pilots.elements } else { &pilots.columns };
        let mut masked = Buffer::dirty(sent.len());
        for (out, sent) in masked.chunks_exact_mut(mask.len()).zip(sent.chunks_exact(mask.len())) {
            vector::multiply(out, sent, mask);
        }
        let probe = Self::new(&masked, echo, vector::energy(sent));
        // In a frame that is mostly pilots, every echo rests on them.
        let can_tell = vector::energy(&masked) < MAX_PILOT_SHARE * probe.sent_energy;
        Self { max_power: if can_tell { probe.max_power } else { 0.0 }, ..probe }
    }

    pub(crate) fn new(probe: &[Complex32], echo: &[Complex32], sent_energy: f64) -> Self {
        let (mut products, scale) = (Buffer::dirty(echo.len()), sent_energy.max(1e-30).powi(-2));
        vector::conj_multiply(&mut products, probe, echo);
        let floor = vector::energy(&products) * scale;
        let max_power = vector::energy(probe) * vector::energy(echo) * scale;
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

    /// Whether the map has over `threshold` at `found`, moved by `shift` cells in range.
    fn exceeds(
        &self,
        threshold: f64,
        found: &Detection,
        shift: f64,
        numerology: &Numerology,
    ) -> bool {
        // Strong echoes that nothing has cancelled lift this map's floor over the detector's.
        let threshold = threshold.max(SIGNIFICANCE * (self.floor - found.floor));
        if threshold >= self.max_power {
            return false;
        }
        let mut steering = Buffer::dirty(numerology.subcarriers());
        range_steering(&mut steering, found.position.q + shift);
        let step = Complex64::cis(-TAU * found.position.k / numerology.symbols() as f64);
        let mut rows = Buffer::dirty(self.products.len() / steering.len());
        matrix::dots(
            &mut rows,
            &steering,
            Matrix { values: &self.products, pitch: steering.len() },
        );
        let sum = rows.iter().fold(Complex64::ZERO, |sum, &row| sum * step + widen(row));
        sum.norm_sqr() > threshold * self.sent_energy.powi(2)
    }

    /// Whether `found` is an echo from N cells further out. It asks for the probe of the `previous`
    /// symbols only if that is possible. The FFT window started `advance` samples before range zero.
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
        // Half-way in amplitude between a near echo and a far one.
        let power = found.power * ratio * ratio / 4.0;
        (-1.0..n).contains(&own)
            && previous().is_some_and(|probe| probe.exceeds(power, found, -cp, numerology))
    }

    /// For the pilots: whether they give over half of the amplitude of `found`.
    pub(crate) fn is_from_pilots(&self, found: &Detection, numerology: &Numerology) -> bool {
        self.exceeds(found.power / 4.0, found, 0.0, numerology)
    }
}

//! Demodulates one frame at a given start, and corrects the residual carrier frequency offset (CFO)
//! and sampling frequency offset (SFO) that its pilots show.
//!
//! A CFO rotates symbol m by a·m, and an SFO rotates its subcarrier n by b·m·n. Both come from a
//! weighted least-squares fit to the pilots' phases against the channel estimate.

use std::f64::consts::TAU;

use super::super::fitter::{ChannelFitter, Fit};
use super::images::Images;
use crate::dsp::{Buffer, phasors, vector};
use crate::waveform::{Demodulator, FrameFormat, Numerology};
use crate::{Complex32, Complex64, Result};

/// The iteration ends once a correction rotates no element by more than this, in radians.
const CONVERGED_RAD: f64 = 0.03;
const MAX_CORRECTIONS: usize = 4;
/// Rounds of filling in lost pilots from the fit. Each at least halves their error.
const REFILLS: usize = 8;

/// A phase ramp comes from the one before, but for one in so many. Rounding then stays under −110 dB.
const EXACT_EVERY: usize = 16;

/// The receiver's offsets from the transmitter.
#[derive(Debug, Clone, Copy)]
pub(super) struct Offsets {
    /// The CFO in cycles per sample.
    pub(super) carrier: f64,
    /// The SFO, as the delay in samples that each sample adds.
    pub(super) clock: f64,
}

pub(super) struct Aligner {
    pub(super) grid: Vec<Complex32>,
    pub(super) lost_symbols: Vec<usize>,
    /// A recent fit, whose channel model is tried first.
    pub(super) earlier: Option<Fit>,
    numerology: Numerology,
    demodulator: Demodulator,
    fitter: ChannelFitter,
    /// The pilots' mean symbol index, if they span enough of the frame to show a phase slope.
    pivot: Option<f64>,
    mixer: Vec<Complex32>,
    images: Images,
}

impl Aligner {
    pub(super) fn new(numerology: Numerology, format: &FrameFormat) -> Result<Self> {
        let fitter = ChannelFitter::new(&numerology, format)?;
        let symbols = fitter.pilots.list.iter().map(|pilot| pilot.symbol as f64);
        let count = symbols.len() as f64;
        let mean = symbols.clone().sum::<f64>() / count;
        let spread = (symbols.map(|symbol| (symbol - mean).powi(2)).sum::<f64>() / count).sqrt();
        Ok(Self {
            grid: vec![Complex32::ZERO; numerology.elements()],
            lost_symbols: Vec::new(),
            earlier: None,
            numerology,
            demodulator: Demodulator::new(numerology),
            fitter,
            pivot: (spread > numerology.symbols() as f64 / 16.0).then_some(mean),
            mixer: vec![Complex32::ZERO; numerology.frame_samples()],
            images: Images::default(),
        })
    }

    pub(super) fn pilot_count(&self) -> usize {
        self.fitter.pilots.list.len()
    }

    /// Sets `grid` from one frame of samples, and improves `offsets`. There is no fit if the
    /// frame is silent, or if over half of its pilots are lost.
    pub(super) fn align(
        &mut self,
        samples: &mut [Complex32],
        offsets: &mut Offsets,
    ) -> Option<Fit> {
        self.images.remove_from_samples(samples);
        let fit = self.correct_offsets(samples, offsets)?;
        self.images.remove_from_grid(&mut self.grid, &self.fitter.response, &fit);
        Some(fit)
    }

    /// Measures the IQ images on a whole frame whose offsets are known, and returns whether they have
    /// changed. It overwrites `grid`.
    pub(super) fn measure_images(&mut self, samples: &mut [Complex32], offsets: &Offsets) -> bool {
        let mut conjugate = Buffer::from(&*samples);
        conjugate.iter_mut().for_each(|sample| *sample = sample.conj());
        self.demodulate(&mut conjugate, offsets);
        let conjugate = Buffer::from(&self.grid[..]);
        self.images.remove_from_samples(samples);
        self.demodulate(samples, offsets);
        let Some(fit) = self.fitter.fit(&self.grid) else { return false };
        self.images.remove_from_grid(&mut self.grid, &self.fitter.response, &fit);
        let Some(fit) = self.fitter.fit_among(&self.grid, Some(&fit)) else { return false };
        self.images.update(&self.grid, &conjugate, &self.fitter, &fit)
    }

    /// The phase slope in cycles per symbol and subcarrier that a unit SFO makes.
    fn tilt_per_clock(&self) -> f64 {
        -(self.numerology.symbol_samples() as f64) / self.numerology.subcarriers() as f64
    }

    /// Sets `grid`, with `offsets` taken out.
    fn demodulate(&mut self, samples: &mut [Complex32], offsets: &Offsets) {
        phasors(&mut self.mixer, Complex64::ONE, -offsets.carrier);
        vector::multiply_in_place(samples, &self.mixer);
        self.demodulator.demodulate(samples, &mut self.grid);
        if let Some(pivot) = self.pivot {
            self.turn_back(pivot, 0.0, offsets.clock * self.tilt_per_clock());
        }
    }

    fn correct_offsets(&mut self, samples: &mut [Complex32], offsets: &mut Offsets) -> Option<Fit> {
        let (n, cp) = (self.numerology.subcarriers(), self.numerology.cp());
        self.lost_symbols.clear();
        for (i, symbol) in samples.chunks_exact_mut(n + cp).enumerate() {
            if !vector::energy(&symbol[cp..]).is_finite() {
                symbol.fill(Complex32::ZERO);
                self.lost_symbols.push(i);
            }
        }
        self.demodulate(samples, offsets);
        let mut fit = self.fit()?;
        let Some(pivot) = self.pivot else { return Some(fit) };
        for _ in 0..MAX_CORRECTIONS {
            let (common, tilt) = self.slopes(pivot);
            self.turn_back(pivot, common, tilt);
            offsets.carrier += common / (n + cp) as f64;
            offsets.clock += tilt / self.tilt_per_clock();
            let edge =
                (common.abs() + tilt.abs() * n as f64 / 2.0) * self.numerology.symbols() as f64;
            if TAU * edge / 2.0 < CONVERGED_RAD {
                break;
            }
            fit = self.fit()?;
        }
        Some(fit)
    }

    /// Fits the channel, with the pilots of lost symbols filled in from the fit itself.
    fn fit(&mut self) -> Option<Fit> {
        if !self.lost_symbols.is_empty() {
            let mut lost = self.fitter.pilots.list.clone();
            lost.retain(|pilot| self.lost_symbols.binary_search(&pilot.symbol).is_ok());
            if 2 * lost.len() > self.pilot_count() {
                return None;
            }
            for _ in 0..REFILLS {
                self.fitter.fit(&self.grid)?;
                for pilot in &lost {
                    self.grid[pilot.index] = self.fitter.response[pilot.column] * pilot.value;
                }
            }
        }
        self.fitter.fit_like(&self.grid, self.earlier.as_ref())
    }

    /// The phase slopes in cycles: per symbol for the CFO, and per symbol and subcarrier for the
    /// SFO.
    fn slopes(&self, pivot: f64) -> (f64, f64) {
        let middle = (self.numerology.subcarriers() / 2) as f64;
        let [mut aa, mut ab, mut bb, mut ay, mut by] = [0.0; 5];
        for pilot in &self.fitter.pilots.list {
            let expected = self.fitter.response[pilot.column] * pilot.value;
            let weight = f64::from(expected.norm_sqr());
            let phase = f64::from((self.grid[pilot.index] * expected.conj()).im) / TAU;
            let a = pilot.symbol as f64 - pivot;
            let b = a * (pilot.column as f64 - middle);
            (aa, ab, bb) = (aa + weight * a * a, ab + weight * a * b, bb + weight * b * b);
            (ay, by) = (ay + a * phase, by + b * phase);
        }
        match aa * bb - ab * ab {
            det if det > 1e-6 * aa * bb => ((bb * ay - ab * by) / det, (aa * by - ab * ay) / det),
            _ => (0.0, 0.0),
        }
    }

    fn turn_back(&mut self, pivot: f64, common: f64, tilt: f64) {
        let n = self.numerology.subcarriers();
        let ramp = |out: &mut [Complex32], symbols: f64| {
            let lowest = common - tilt * (n / 2) as f64;
            phasors(out, Complex64::cis(TAU * symbols * lowest), symbols * tilt);
        };
        let [mut step, mut own] = [n; 2].map(Buffer::dirty);
        ramp(&mut step, -1.0);
        for (symbol, row) in self.grid.chunks_exact_mut(n).enumerate() {
            match symbol % EXACT_EVERY {
                0 => ramp(&mut own, pivot - symbol as f64),
                _ => vector::multiply_in_place(&mut own, &step),
            }
            vector::multiply_in_place(row, &own);
        }
    }
}

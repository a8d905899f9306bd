//! Acquisition: the candidate frame starts and carrier offsets, with no prior knowledge.
//!
//! The cyclic prefix gives the fractional carrier offset (van de Beek, Sandell and Börjesson,
//! 1997). The samples are then correlated with the pilots' waveform at every integer offset. Combs
//! and Zadoff-Chu pilots have strong false peaks, so all high peaks are kept.

use std::f64::consts::TAU;

use rustfft::FftDirection;

use crate::dsp::{RowFft, phasors, vector, widen};
use crate::error::require;
use crate::order::sort_falling;
use crate::waveform::{FrameFormat, Modulator, Numerology};
use crate::{Complex32, Complex64, Result};

const MAX_PEAKS: usize = 48;
/// With this many prefix samples, no prefix correlation means a signal too weak to decode.
const AMPLE_PREFIX: usize = 512;
/// Samples that one search may transform, which is a few seconds' work.
const MAX_WORK: f64 = 1e9;

#[derive(Debug, Clone, Copy)]
pub(super) struct Peak {
    /// Where the strongest path's frame starts.
    pub(super) start: usize,
    /// The carrier offset in cycles per sample.
    pub(super) carrier: f64,
    strength: f32,
}

/// The result of the cyclic prefix's autocorrelation.
struct Prefix {
    /// The fractional carrier offset in cycles per sample, and its uncertainty.
    carrier: f64,
    uncertainty: f64,
    /// The timing metric at each sample of one symbol's length, up to 1.
    timing: Vec<f32>,
}

pub(super) struct Search {
    numerology: Numerology,
    /// The largest carrier offset, in cycles per sample.
    max_offset: f64,
    forward: RowFft,
    inverse: RowFft,
    pilots: Vec<Complex32>,
    spectrum: Vec<Complex32>,
    work: Vec<Complex32>,
    powers: Vec<f32>,
}

impl Search {
    pub(super) fn new(
        numerology: Numerology,
        format: &FrameFormat,
        subcarriers: f64,
    ) -> Result<Self> {
        let (n, frame) = (numerology.subcarriers() as f64, numerology.frame_samples());
        require!(
            (0.0..=1024.0).contains(&subcarriers),
            "the largest carrier offset is {subcarriers} subcarriers; use 0 to 1024"
        );
        let (max_offset, size) = ((subcarriers / n).min(0.5), (2 * frame).next_power_of_two());
        require!(
            has_ample_prefix(&numerology) || 4.0 * max_offset * (frame * size) as f64 <= MAX_WORK,
            "with so short a cyclic prefix, the search for the carrier of so long a frame would take too long; lengthen the prefix, or lower the largest carrier offset"
        );
        let mut forward = RowFft::new(size, FftDirection::Forward);
        let mut pilots = vec![Complex32::ZERO; size];
        Modulator::new(numerology).modulate(&format.pilot_grid(), &mut pilots[..frame]);
        forward.in_place(&mut pilots);
        Ok(Self {
            numerology,
            max_offset,
            forward,
            inverse: RowFft::new(size, FftDirection::Inverse),
            pilots,
            spectrum: vec![Complex32::ZERO; size],
            work: vec![Complex32::ZERO; size],
            powers: vec![0.0; frame + 1],
        })
    }

    /// The likely starts within the first of two frames of samples, from the strongest.
    pub(super) fn peaks(&mut self, samples: &mut [Complex32]) -> Vec<Peak> {
        let (n, frame) = (self.numerology.subcarriers() as f64, self.numerology.frame_samples());
        if !normalise(samples) {
            return Vec::new();
        }
        let prefix = match self.read_prefix(samples) {
            Some(prefix) => prefix,
            None if has_ample_prefix(&self.numerology) => return Vec::new(),
            None => Prefix { carrier: 0.0, uncertainty: 0.5 / n, timing: vec![1.0] },
        };
        let (used, padding) = self.spectrum.split_at_mut(samples.len());
        phasors(used, Complex64::ONE, -prefix.carrier);
        vector::multiply_in_place(used, samples);
        padding.fill(Complex32::ZERO);
        self.forward.in_place(&mut self.spectrum);

        // This leaves the pilots at most a quarter cycle over the frame to correct.
        let step = 0.5 / frame as f64;
        let (wholes, steps) =
            ((self.max_offset * n).ceil() as i64, (prefix.uncertainty / step).round() as i64);
        let mut peaks = Vec::new();
        for (whole, fine) in (-wholes..=wholes).flat_map(|a| (-steps..=steps).map(move |b| (a, b)))
        {
            let shift = whole as f64 / n + fine as f64 * step;
            if (prefix.carrier + shift).abs() <= self.max_offset + step {
                self.correlate(shift);
                self.keep_peaks(prefix.carrier + shift, &prefix.timing, &mut peaks);
            }
        }
        peaks
    }

    fn read_prefix(&self, samples: &[Complex32]) -> Option<Prefix> {
        let (n, cp) = (self.numerology.subcarriers(), self.numerology.cp());
        if cp == 0 {
            return None;
        }
        let mut folded = vec![Complex32::ZERO; n + cp];
        for (early, late) in samples.chunks(n + cp).zip(samples[n..].chunks(n + cp)) {
            vector::add_conj_product(&mut folded[..late.len()], &early[..late.len()], late);
        }
        let mut sum: Complex64 = folded[..cp].iter().copied().map(widen).sum();
        let slide = |start: usize| {
            let here = sum;
            sum += widen(folded[(start + cp) % (n + cp)] - folded[start]);
            here
        };
        let sums: Vec<Complex64> = (0..n + cp).map(slide).collect();
        let best = *sums.iter().max_by(|a, b| a.norm_sqr().total_cmp(&b.norm_sqr()))?;
        // The samples have unit power, so noise alone gives a squared coherence of 1/count.
        let count = (2 * self.numerology.symbols() * cp) as f64;
        let coherence = (best.norm() / count).powi(2);
        let deviation = ((1.0 - coherence).max(0.0) / (2.0 * count * coherence)).sqrt();
        (coherence * count > 10.0).then(|| Prefix {
            carrier: best.arg() / TAU / n as f64,
            uncertainty: 3.0 * deviation / TAU / n as f64,
            timing: sums.iter().map(|sum| (sum.norm() / best.norm()) as f32).collect(),
        })
    }

    /// Sets `powers` to the correlation at a further carrier offset, rounded to a bin.
    fn correlate(&mut self, shift: f64) {
        let size = self.spectrum.len();
        let bins = ((shift * size as f64).round() as i64).rem_euclid(size as i64) as usize;
        let (low, high) = self.work.split_at_mut(size - bins);
        vector::conj_multiply(low, &self.pilots[..size - bins], &self.spectrum[bins..]);
        vector::conj_multiply(high, &self.pilots[size - bins..], &self.spectrum[..bins]);
        self.inverse.in_place(&mut self.work);
        let lags = self.powers.len();
        vector::power(&mut self.powers, &self.work[..lags]);
    }

    /// Merges the correlation's peaks into `peaks`, and drops those 3 dB below the highest.
    fn keep_peaks(&self, carrier: f64, timing: &[f32], peaks: &mut Vec<Peak>) {
        let mut highest = peaks.first().map_or(0.0, |peak| peak.strength);
        let mut before = 0.0;
        for (start, (pair, weight)) in self.powers.windows(2).zip(timing.iter().cycle()).enumerate()
        {
            // A path between two samples shares its energy between them.
            let strength = (pair[0] + pair[1].max(before)) * weight;
            if strength > highest / 2.0 && pair[0] >= pair[1].max(before) {
                highest = highest.max(strength);
                peaks.push(Peak { start, carrier, strength });
            }
            before = pair[0];
        }
        peaks.retain(|peak| peak.strength > highest / 2.0);
        sort_falling(peaks, |own| own.strength.into());
        peaks.truncate(MAX_PEAKS);
    }
}

fn has_ample_prefix(numerology: &Numerology) -> bool {
    2 * numerology.symbols() * numerology.cp() >= AMPLE_PREFIX
}

/// Zeroes lost samples, removes the DC offset and scales to unit power. Returns false if all is
/// silent.
fn normalise(samples: &mut [Complex32]) -> bool {
    let is_heard = |sample: &Complex32| sample.norm_sqr().is_finite();
    let received_symbols = samples.iter().copied().filter(is_heard);
    let (sum, count) =
        received_symbols.fold((Complex64::ZERO, 0.0), |(sum, n), x| (sum + widen(x), n + 1.0));
    let mean = crate::dsp::narrow(sum / count);
    for sample in samples.iter_mut() {
        *sample = if is_heard(sample) { *sample - mean } else { Complex32::ZERO };
    }
    let gain = (samples.len() as f64 / vector::energy(samples)).sqrt() as f32;
    samples.iter_mut().for_each(|sample| *sample *= gain);
    gain.is_normal()
}

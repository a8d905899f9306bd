//! The strongest path, by cross-correlation. Cost: the samples searched, times the log of the template.

use rustfft::FftDirection;

use crate::dsp::{Buffer, RowFft, excerpt, floor_level, vector, widen, windowed_sinc};
use crate::{Complex32, Complex64};

/// The threshold for a peak, relative to the floor. Noise exceeds it once in 10⁹ searches of a million lags.
pub(super) const SIGNIFICANCE: f64 = 35.0;
/// Lags on each side that the interpolation between samples uses.
pub(super) const REACH: i64 = 16;
/// The longest template, in samples. A longer one gains little, and a Doppler shift would smear its peak.
pub(super) const MAX_TEMPLATE: usize = 1 << 16;

/// Where in `received` the strongest copy of `sent` starts, to a fraction of a sample.
/// `None` if nothing stands out from chance. Samples that are not finite count as zero.
pub fn find_delay(sent: &[Complex32], received: &[Complex32]) -> Option<f64> {
    Correlator::new(sent).search(received).strongest().map(|path| path.delay)
}

/// A template, ready to be searched for.
pub(super) struct Correlator {
    template: Vec<Complex32>,
    spectrum: Buffer,
    /// This FFT also does the inverse transform, on conjugates, since planning costs more than a search.
    forward: RowFft,
}

/// A template's correlation at every lag at which it overlaps the received samples.
pub(super) struct Correlation<'a> {
    template: &'a [Complex32],
    received: &'a [Complex32],
    values: Buffer,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Path {
    pub(crate) delay: f64,
    /// The fraction of the received power that the path's nearest sample explains.
    pub(crate) coherence: f64,
    /// The carrier offset at which it was found, in cycles per sample.
    pub(crate) carrier: f64,
}

impl Path {
    /// The delay in whole samples.
    pub(crate) fn lag(&self) -> i64 {
        self.delay.round() as i64
    }
}

pub(super) fn finite(sample: Complex32) -> Complex32 {
    if sample.norm_sqr().is_finite() { sample } else { Complex32::ZERO }
}

impl Correlator {
    pub(crate) fn new(sent: &[Complex32]) -> Self {
        let template: Vec<Complex32> =
            sent.iter().take(MAX_TEMPLATE).copied().map(finite).collect();
        // Searches are mostly short, so a small FFT plan matters more than a long overlap-save hop.
        let size = (template.len() + template.len().div_ceil(2)).next_power_of_two();
        let mut forward = RowFft::new(size, FftDirection::Forward);
        // The template is scaled to unit energy, so that the products cannot overflow at any TX scale.
        let scale = (vector::energy(&template).sqrt() * size as f64).max(1e-30).recip() as f32;
        let (mut padded, mut spectrum) = (Buffer::zeros(size), Buffer::dirty(size));
        vector::scale(&mut padded[..template.len()], scale.into(), &template);
        forward.copy(&padded, &mut spectrum);
        Self { template, spectrum, forward }
    }

    /// Correlates by overlap-save.
    pub(crate) fn search<'a>(&'a mut self, received: &'a [Complex32]) -> Correlation<'a> {
        let (length, size) = (self.template.len(), self.spectrum.len());
        let mut values = Buffer::<Complex32>::dirty(received.len() + length);
        let mut spectrum = Buffer::dirty(size);
        for (start, out) in (0..).step_by(size - length).zip(values.chunks_mut(size - length)) {
            let mut block = excerpt(received, start - length as i64, size);
            block.iter_mut().for_each(|sample| *sample = finite(*sample));
            self.forward.copy(&block, &mut spectrum);
            vector::conj_multiply(&mut block, &spectrum, &self.spectrum);
            self.forward.copy(&block, &mut spectrum);
            out.iter_mut().zip(spectrum.iter()).for_each(|(out, value)| *out = value.conj());
        }
        Correlation { template: &self.template, received, values }
    }
}

impl Correlation<'_> {
    pub(super) fn at(&self, lag: i64) -> Complex64 {
        let index = usize::try_from(lag + self.template.len() as i64).ok();
        index.and_then(|index| self.values.get(index)).copied().map_or(Complex64::ZERO, widen)
    }

    /// The strongest path, if it is significant.
    pub(crate) fn strongest(&self) -> Option<Path> {
        let length = self.template.len();
        let powers = vector::powers(&self.values);
        // Floats that are not negative sort in the same order as their bit patterns.
        let top = powers.iter().map(|power| power.to_bits()).max()?;
        let peak = powers.iter().rposition(|power| power.to_bits() == top)?;
        // The floor is measured near the peak, since a recording may be silent elsewhere.
        let near =
            &powers[peak.saturating_sub(length / 2)..powers.len().min(peak + length / 2 + 1)];
        let path = self.path_at(peak as i64 - length as i64);
        let over_floor = f64::from(powers[peak]) > SIGNIFICANCE * f64::from(floor_level(near));
        // A DC offset does not correlate by chance, so its power is left out of the threshold.
        let window = self.window(peak as i64 - length as i64).iter().map(|&x| widen(finite(x)));
        let sum: Complex64 = window.clone().sum();
        let energy: f64 = window.clone().map(|own| own.norm_sqr()).sum();
        let changing = 1.0 - sum.norm_sqr() / (window.len() as f64 * energy);
        (over_floor && path.coherence * length as f64 > SIGNIFICANCE * changing.max(1e-6))
            .then_some(path)
    }

    /// A looped transmitter's echo repeats. Of the copies of `path` that are whole `period`s from
    /// it, this is the first from `earliest` on, or else `path` itself.
    pub(crate) fn first_repeat(&self, path: Path, period: usize, earliest: i64) -> Path {
        let (lag, period) = (path.lag(), period as i64);
        let lags = (earliest + (lag - earliest).rem_euclid(period)..self.received.len() as i64)
            .step_by(period as usize);
        let mut copies =
            lags.filter(|&other| self.at(other).norm_sqr() > 0.5 * self.at(lag).norm_sqr());
        copies.next().filter(|&first| first != lag).map_or(path, |first| self.path_at(first))
    }

    /// The received samples under the template at `lag`.
    fn window(&self, lag: i64) -> &[Complex32] {
        let edge = |at: i64| at.clamp(0, self.received.len() as i64) as usize;
        &self.received[edge(lag)..edge(lag + self.template.len() as i64)]
    }

    pub(super) fn path_at(&self, lag: i64) -> Path {
        let window = self.window(lag);
        let energy: f64 = window.iter().map(|&sample| f64::from(finite(sample).norm_sqr())).sum();
        let coherence = if energy > 0.0 { self.at(lag).norm_sqr() / energy } else { 0.0 };
        let delay = lag as f64 + peak_offset(|offset| self.at(lag + offset));
        Path { delay, coherence, carrier: 0.0 }
    }
}

/// Where, within a sample of lag 0, the band-limited curve through `at` is largest.
pub(super) fn peak_offset(at: impl Fn(i64) -> Complex64) -> f64 {
    let values: Vec<Complex64> = (-REACH..=REACH).map(at).collect();
    let power = |offset: f64| {
        let weight = |lag: i64| windowed_sinc(offset - lag as f64, REACH as usize + 1, 4.0);
        let terms = (-REACH..).zip(&values).map(|(lag, value)| value * weight(lag));
        terms.sum::<Complex64>().norm_sqr()
    };
    let (mut low, mut high) = (-0.75, 0.75);
    while high - low > 1e-4 {
        let middle = f64::midpoint(low, high);
        if power(middle + 1e-3) > power(middle - 1e-3) { low = middle } else { high = middle }
    }
    f64::midpoint(low, high)
}

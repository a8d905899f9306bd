//! Running correlations of the residual with each basis, and of each basis with itself.

use super::basis::Basis;
use super::blocks::Blocks;
use super::shared::Transformed;
use crate::dsp::{Buffer, vector, widen};
use crate::sensing::InterferenceWeights;
use crate::{Complex32, Complex64};

/// A bin with less than this fraction of the mean sent power is in a guard band.
const GUARD_BAND: f32 = 0.03;

/// Sums over frames, by frequency.
#[derive(Default)]
pub(super) struct Correlations {
    /// For each basis, Σ X*E and Σ|X|², the latter scaled to the samples that were correlated.
    /// They are empty for a basis that was not made.
    sums: [(Buffer, Buffer<f32>); Basis::ALL.len()],
    /// Σ|E|²
    residual: Vec<f32>,
    pub(super) samples: f64,
    frames: f64,
}

impl Correlations {
    /// Adds `gain` times one frame's residual. `tapered` spends two more transforms on each
    /// basis, so that a step converges in a stopband too.
    pub(super) fn add(
        &mut self,
        blocks: &mut Blocks,
        sent: &Transformed,
        (residual, gain): (&[Complex32], Complex32),
        weights: Option<&InterferenceWeights>,
        tapered: bool,
    ) {
        let (size, errors) = (blocks.size, blocks.transform_residual(residual, gain));
        // A weighted residual gives the gradient of weighted least squares, so the Hessian is weighted too.
        let weights = weights.map_or_else(|| vec![1.0; size], |own| own.spectrum(size));
        let mut power = Buffer::zeros(size);
        errors.chunks_exact(size).for_each(|error| vector::add_power(&mut power, 1.0, error));
        self.residual.resize(size, 0.0);
        (0..size).for_each(|bin| self.residual[bin] += power[bin] / weights[bin]);
        for basis in (0..Basis::ALL.len()).filter(|&basis| sent.wanted[basis]) {
            let ((cross, sum), spectra) = (&mut self.sums[basis], &sent.instruments[basis]);
            if cross.is_empty() {
                (*cross, *sum) = (Buffer::zeros(size), Buffer::zeros(size));
            }
            power.fill(0.0);
            let pairs = spectra.chunks_exact(size).zip(errors.chunks_exact(size));
            for ((spectrum, error), span) in pairs.zip(blocks.spans()) {
                vector::add_conj_product(cross, spectrum, error);
                if !tapered {
                    vector::add_power(&mut power, span.len() as f32 / size as f32, spectrum);
                }
            }
            let own =
                tapered.then(|| sent.tapered[basis].get_or_init(|| blocks.tapered_power(spectra)));
            let weighted = own.unwrap_or(&power).iter().zip(&weights).map(|(a, b)| a * b);
            sum.iter_mut().zip(weighted).for_each(|(sum, own)| *sum += own);
        }
        (self.samples, self.frames) = (self.samples + residual.len() as f64, self.frames + 1.0);
    }

    pub(super) fn has(&self, basis: Basis) -> bool {
        !self.sums[basis as usize].0.is_empty()
    }

    /// The mean power of the residual.
    pub(super) fn residual_power(&self) -> f64 {
        vector::sum(&self.residual) / (self.residual.len() as f64 * self.samples).max(1.0)
    }

    /// The energy that an unneeded tap removes by chance. If the sent frame is looped, a mover's echo
    /// correlates with a basis in the same way in every frame, and so adds up coherently.
    pub(super) fn chance_gain(&self) -> f64 {
        let residual = self.residual_power();
        let noise = self.noise_power().unwrap_or(residual).min(residual);
        noise + (residual - noise) * self.frames
    }

    /// The power of the white noise in the residual, if the signal has guard bands to measure it in. The part
    /// of the residual that is proportional to the sent spectrum is removed by linear extrapolation.
    pub(super) fn noise_power(&self) -> Option<f64> {
        let sent = &self.sums[Basis::Linear as usize].1;
        let edge = GUARD_BAND * (vector::sum(sent) / sent.len() as f64) as f32;
        let mut sides = [[0.0; 3]; 2];
        for (&sent, &residual) in sent.iter().zip(self.residual.iter()) {
            let side = &mut sides[usize::from(sent > edge)];
            *side = [side[0] + 1.0, side[1] + f64::from(sent), side[2] + f64::from(residual)];
        }
        let [guard, band] = sides.map(|[bins, sent, residual]| [sent / bins, residual / bins]);
        let slope = ((band[1] - guard[1]) / (band[0] - guard[0])).max(0.0);
        // The extrapolation is not trusted to lower the level by more than 10 dB.
        let level = (guard[1] - slope * guard[0]).max(0.1 * guard[1]) / self.samples;
        (sides[0][0] > 0.02 * sent.len() as f64 && level.is_finite()).then_some(level)
    }

    /// Σ x*(t − lag)·e(t) and Σ x*(t − lag)·x(t), by [`Blocks::index`].
    pub(super) fn by_lag(&self, basis: Basis, blocks: &mut Blocks) -> [Vec<Complex64>; 2] {
        let (cross, power) = &self.sums[basis as usize];
        let power: Vec<Complex32> = power.iter().map(|&power| power.into()).collect();
        let mut lags = Buffer::dirty(blocks.size);
        [&**cross, &power].map(|spectrum| {
            blocks.inverse.copy(spectrum, &mut lags);
            lags.iter().map(|&value| widen(value) / blocks.size as f64).collect()
        })
    }

    /// The energy of `basis` after a filter with this frequency `response`.
    pub(super) fn energy_through(&self, basis: Basis, response: &[Complex32]) -> f64 {
        let bins = self.sums[basis as usize].1.iter().zip(response);
        let sum: f64 = bins.map(|(&power, &gain)| f64::from(power) * widen(gain).norm_sqr()).sum();
        sum / response.len() as f64
    }

    /// For each lag, the energy that a tap there would remove, with the basis made white. Noise
    /// alone gives the residual's power.
    pub(super) fn gains(&self, basis: Basis, blocks: &mut Blocks) -> Buffer<f32> {
        let ((cross, power), size) = (&self.sums[basis as usize], blocks.size);
        let ([mut white, mut lags], mut gains) =
            ([size; 2].map(Buffer::dirty), Buffer::dirty(size));
        for ((white, cross), power) in white.iter_mut().zip(cross.iter()).zip(power.iter()) {
            *white = cross / (power.sqrt() * size as f32).max(f32::MIN_POSITIVE);
        }
        blocks.inverse.copy(&white, &mut lags);
        vector::power(&mut gains, &lags);
        gains
    }
}

//! The subtraction of the model from one frame, with the frame's own gain, DC offset and phase.
//!
//! Interference and clipping would spoil those fits. So the cells that they take are filled with the model
//! and the fits are repeated, which is the EM algorithm for missing data.

use super::gain::Gain;
use super::model::{Model, Samples};
use super::phase_noise;
use super::shared::Transformed;
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, narrow, vector};
use crate::sensing::InterferenceWeights;
use crate::sensing::interference::{Sent, clipped_samples};
use crate::{Complex32, Complex64};

/// A piece of this many samples has over four times its mean power once in 10²³ on noise.
const EDGE_PIECE: usize = 32;
const EDGE_EXCESS: f64 = 4.0;

/// Each repeat multiplies the error of a fit by the share of the cells that is missing.
const REPEATS: usize = 2;

/// What the model leaves of one frame.
pub(super) struct Subtraction {
    /// It is weighed, if there are weights.
    pub(super) residual: Buffer,
    /// The weights, and the residual without them.
    pub(super) weighed: Option<(InterferenceWeights, Buffer)>,
    /// The number of clipped samples, at which the residual is zero.
    pub(super) clipped: usize,
    pub(super) static_echo: Buffer,
    /// The frame's gain over the taps, and whether that was fitted to this frame.
    pub(super) gain: Complex32,
    pub(super) follows_gain: bool,
    pub(super) dc: Complex32,
    /// The power of the static echo, and of the phase noise that was removed.
    pub(super) static_power: f64,
    pub(super) phase_noise: f64,
}

impl Subtraction {
    pub(super) fn weights(&self) -> Option<&InterferenceWeights> {
        self.weighed.as_ref().map(|own| &own.0)
    }
}

/// What is fitted to a frame.
#[derive(Clone, Copy)]
struct Fits {
    gain: bool,
    /// Whether to decide anew about phase noise.
    spacing: bool,
}

impl Model {
    /// Subtracts the model, from the frame's `spectra` if they were made. With `choose_spacing` it
    /// also decides anew about phase noise.
    pub(super) fn subtract(
        &mut self,
        samples: &Samples,
        spectra: Option<&Transformed>,
        choose_spacing: bool,
    ) -> Subtraction {
        self.subtract_with(
            samples,
            spectra,
            Fits { gain: self.has_gain_reference, spacing: choose_spacing },
        )
    }

    fn subtract_with(
        &mut self,
        samples: &Samples,
        spectra: Option<&Transformed>,
        fits: Fits,
    ) -> Subtraction {
        let echo = self.echo(samples, spectra);
        let mut left = self.follow(samples, &samples.received, (echo, self.gain, self.dc), fits);
        let Some(screen) = &mut self.screen else { return left };
        let clipped = clipped_samples(&samples.received, &left.residual);
        let (sent, mut weights) = (Sent::new(&samples.sent, self.advance), None);
        if clipped.is_empty() {
            weights = screen.check(&left.residual, &sent);
            if weights.is_none() {
                return left;
            }
        }
        // The phase's fit spreads a part of the interference over the whole band, so it is undone. But if it took
        // more than it left, that was phase noise, which would pass for bursts.
        let power = vector::energy(&left.residual) / left.residual.len() as f64;
        if (left.phase_noise > 0.0 && left.phase_noise < power) || !clipped.is_empty() {
            vector::subtract(&mut left.residual, &samples.received, &left.static_echo);
            left.residual.iter_mut().for_each(|own| *own -= left.dc);
            let mut blanked = left.residual.clone();
            blank(&mut blanked, &clipped);
            weights = screen.measure(&blanked, &sent).0;
        }
        self.repeat(samples, left, (weights, &clipped), Some(&sent), fits)
    }

    /// Subtracts the model from the part of a frame that is as the frames before it were, whose residual
    /// had at most this `power`.
    pub(super) fn subtract_undisturbed(
        &mut self,
        samples: &Samples,
        power: f64,
    ) -> Option<Subtraction> {
        let mut left = self.subtract_with(samples, None, Fits { gain: false, spacing: false });
        let mut weights = self.screen.as_ref()?.gate(&left.residual, power);
        if let Some((against_others, residual)) = left.weighed.take() {
            (weights, left.residual) = (weights.and(&against_others), residual);
        }
        let clipped = clipped_samples(&samples.received, &left.residual);
        Some(self.repeat(
            samples,
            left,
            (Some(weights), &clipped),
            None,
            Fits { gain: self.has_gain_reference, spacing: false },
        ))
    }

    /// Repeats the fits of `left` without what the `weights` and the `clipped` samples take. With
    /// `sent`, the weights are renewed after the first repeat.
    fn repeat(
        &mut self,
        samples: &Samples,
        mut left: Subtraction,
        (mut weights, clipped): (Option<InterferenceWeights>, &[usize]),
        sent: Option<&Sent<'_>>,
        fits: Fits,
    ) -> Subtraction {
        let [mut taken, mut filled] = [left.residual.len(); 2].map(Buffer::dirty);
        let weighed = |residual: &Buffer, weights: &Option<InterferenceWeights>| {
            let mut quiet = residual.clone();
            blank(&mut quiet, clipped);
            weights.iter().for_each(|own| own.weigh(&mut quiet));
            quiet
        };
        for repeat in 0..REPEATS {
            vector::subtract(&mut taken, &left.residual, &weighed(&left.residual, &weights));
            vector::subtract(&mut filled, &samples.received, &taken);
            let again =
                self.follow(samples, &filled, (left.static_echo, Complex32::ONE, left.dc), fits);
            left = Subtraction {
                gain: left.gain * again.gain,
                follows_gain: left.follows_gain | again.follows_gain,
                ..again
            };
            vector::add_scaled(&mut left.residual, Complex32::ONE, &taken);
            if let (0, Some(screen), Some(sent)) = (repeat, &mut self.screen, sent) {
                weights = screen.measure(&weighed(&left.residual, &None), sent).0;
            }
        }
        blank(&mut left.residual, clipped);
        let quiet = weighed(&left.residual, &weights);
        Subtraction {
            residual: quiet,
            weighed: weights.map(|own| (own, left.residual)),
            clipped: clipped.len(),
            ..left
        }
    }

    /// Fits a gain, a DC offset and a phase to `received`, from the static echo and the values that they had.
    fn follow(
        &mut self,
        samples: &Samples,
        received: &[Complex32],
        (mut static_echo, gain, dc): (Buffer, Complex32, Complex32),
        fits: Fits,
    ) -> Subtraction {
        let length = received.len();
        // The samples whose echo depends only on sent samples that are known.
        let [head, tail] = [self.blocks.lags.end, -self.blocks.lags.start]
            .map(|edge| (edge as usize).min(length / 4));
        let sure = head * usize::from(!samples.sent.known[0])
            ..length - tail * usize::from(!samples.sent.known[1]);

        let mut residual = Buffer::dirty(length);
        let last = Gain { gain, slope: Complex32::ZERO, dc };
        let (fitted, power) = last.fitted(&static_echo, received, sure.clone(), &self.times);
        let fitted = fitted.filter(|_| fits.gain);
        let own = fitted.unwrap_or(last);
        let mut subtract =
            |range| own.subtract(range, &mut static_echo, received, &mut residual, &self.times);
        let [_, moments, _] = [0..sure.start, sure.clone(), sure.end..length].map(&mut subtract);
        let Gain { gain, dc, .. } = own;
        let static_power = power * f64::from(gain.norm_sqr());
        let dc = dc + remove_mean(&mut residual, moments, sure.len());

        if sure.len() < length {
            let limit = EDGE_EXCESS * vector::energy(&residual[sure.clone()]) / sure.len() as f64;
            for edge in [0..sure.start, sure.end..length] {
                let pieces = residual[edge.clone()].chunks_mut(EDGE_PIECE);
                for (r, s) in pieces.zip(static_echo[edge].chunks_mut(EDGE_PIECE)) {
                    if vector::energy(r) > limit * r.len() as f64 {
                        r.fill(Complex32::ZERO);
                        s.fill(Complex32::ZERO);
                    }
                }
            }
        }

        if fits.spacing {
            let energy = vector::energy(&residual);
            self.phase_spacing = phase_noise::best_spacing(&static_echo, &residual, energy);
        }
        let remove = |spacing| phase_noise::remove(spacing, &static_echo, &mut residual);
        let phase_noise = self.phase_spacing.map_or(0.0, remove) / length as f64;
        let follows_gain = fitted.is_some();
        Subtraction {
            residual,
            weighed: None,
            clipped: 0,
            static_echo,
            gain,
            follows_gain,
            dc,
            static_power,
            phase_noise,
        }
    }
}

fn blank(residual: &mut [Complex32], clipped: &[usize]) {
    clipped.iter().for_each(|&i| residual[i] = Complex32::ZERO);
}

/// Subtracts the James-Stein share of the mean of `count` samples with this sum and energy, and
/// returns it.
fn remove_mean(
    residual: &mut [Complex32],
    (sum, energy): (Complex64, f64),
    count: usize,
) -> Complex32 {
    let mean = sum / count as f64;
    // On noise alone, a mean has over four times its variance in one frame of 55.
    let share = 1.0 - 4.0 * energy / sum.norm_sqr();
    if share.is_nan() || share <= 0.0 {
        return Complex32::ZERO;
    }
    let offset = narrow(mean * share);
    vectorised(
        #[inline(always)]
        move || residual.iter_mut().for_each(|sample| *sample -= offset),
    );
    offset
}

//! The subtraction of the model from one frame, with the frame's own gain, DC offset and phase.
//!
//! Interference and clipping would bias those fits. So the affected cells and samples are replaced by the
//! model and the fits are repeated, which is the EM algorithm for missing data.

use super::gain::Gain;
use super::model::{Model, Samples};
use super::phase_noise;
use super::shared::Transformed;
use crate::Complex32;
use crate::dsp::{Buffer, vector, widen};
use crate::sensing::InterferenceWeights;
use crate::sensing::interference::{Sent, clipped_samples};

/// Where the sent samples beyond a frame's edge are unknown, the edge is tested in pieces of this many
/// samples, and a piece with over `EDGE_EXCESS` times the mean power is zeroed. Noise has that once in 10²³.
const EDGE_PIECE: usize = 32;
const EDGE_EXCESS: f64 = 4.0;

/// The number of EM iterations. Each multiplies a fit's error by the fraction of the cells that is missing.
const REPEATS: usize = 2;

/// What the model leaves of one frame.
#[derive(Default)]
pub(super) struct Subtraction {
    /// The residual, with the interference weights applied if there are any.
    pub(super) residual: Buffer,
    /// The weights, and the residual without them.
    pub(super) weighed: Option<(InterferenceWeights, Buffer)>,
    /// The number of clipped samples, at which the residual is zero.
    pub(super) clipped: usize,
    pub(super) static_echo: Buffer,
    /// The frame's gain relative to the taps, and whether it was fitted to this frame.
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

impl Model {
    /// Subtracts the model, using the frame's `spectra` if they were made. With `reviews` it also
    /// decides anew how much phase noise to remove.
    pub(super) fn subtract(
        &mut self,
        samples: &Samples,
        spectra: Option<&Transformed>,
        reviews: bool,
    ) -> Subtraction {
        let static_echo = self.echo(samples, spectra);
        let mut left = Subtraction {
            static_echo,
            gain: Complex32::ONE,
            dc: self.dc,
            ..Subtraction::default()
        };
        self.follow(samples, &samples.received, &mut left, (self.gain, reviews));
        let Some(screen) = &mut self.screen else { return left };
        let clipped = clipped_samples(&samples.received, &left.residual);
        let sent = Sent::new(&samples.sent, self.advance);
        // The fitted phase spreads some interference over the whole band, so it is undone. If it removed more
        // power than it left, that was real phase noise, which would be mistaken for bursts.
        let undone = || {
            let power = vector::energy(&left.residual) / left.residual.len() as f64;
            let is_spread = left.phase_noise > 0.0 && left.phase_noise < power;
            (is_spread || !clipped.is_empty()).then(|| {
                let mut residual = vector::difference(&samples.received, &left.static_echo);
                residual.iter_mut().for_each(|own| *own -= left.dc);
                residual
            })
        };
        // After a frame with interference more is likely, so the phase is undone before the first measurement.
        let was_interfered = std::mem::take(&mut self.was_interfered);
        let check =
            || screen.check(&left.residual, &sent, || was_interfered.then(undone).flatten());
        let mut weights = clipped.is_empty().then(check).flatten();
        if clipped.is_empty() && weights.is_none() {
            return left;
        }
        if let Some(residual) = undone() {
            if !was_interfered || !clipped.is_empty() {
                weights = screen.measure(&suppressed(&residual, &clipped, None), &sent).0;
            }
            left.residual = residual;
        }
        let left = self.repeat(samples, left, (weights, &clipped), Some(&sent), reviews);
        self.was_interfered = left.weighed.is_some();
        left
    }

    /// Subtracts the model from a frame with a jump in it, and leaves out the times at which the residual
    /// exceeds this `power`.
    pub(super) fn subtract_undisturbed(
        &mut self,
        samples: &Samples,
        power: f64,
    ) -> Option<Subtraction> {
        // The jump shows only against the gain of the frames before.
        let has_gain_reference = std::mem::take(&mut self.has_gain_reference);
        let mut left = self.subtract(samples, None, false);
        self.has_gain_reference = has_gain_reference;
        let mut weights = self.screen.as_ref()?.gate(&left.residual, power);
        if let Some((against_others, residual)) = left.weighed.take() {
            (weights, left.residual) = (weights.and(&against_others), residual);
        }
        let clipped = clipped_samples(&samples.received, &left.residual);
        Some(self.repeat(samples, left, (Some(weights), &clipped), None, false))
    }

    /// Repeats the fits of `left` without the `clipped` samples and the cells that the `weights` suppress.
    /// With `sent`, the weights are measured again after the first repeat.
    fn repeat(
        &mut self,
        samples: &Samples,
        mut left: Subtraction,
        (mut weights, clipped): (Option<InterferenceWeights>, &[usize]),
        sent: Option<&Sent<'_>>,
        reviews: bool,
    ) -> Subtraction {
        let [mut taken, mut filled] = [left.residual.len(); 2].map(Buffer::dirty);
        for repeat in 0..REPEATS {
            let quiet = suppressed(&left.residual, clipped, weights.as_ref());
            vector::subtract(&mut taken, &left.residual, &quiet);
            vector::subtract(&mut filled, &samples.received, &taken);
            self.follow(samples, &filled, &mut left, (Complex32::ONE, reviews));
            vector::add_scaled(&mut left.residual, Complex32::ONE, &taken);
            if let (0, Some(screen), Some(sent)) = (repeat, &mut self.screen, sent) {
                weights = screen.measure(&suppressed(&left.residual, clipped, None), sent).0;
            }
        }
        clipped.iter().for_each(|&i| left.residual[i] = Complex32::ZERO);
        let residual = suppressed(&left.residual, clipped, weights.as_ref());
        let weighed = weights.map(|own| (own, left.residual));
        Subtraction { residual, weighed, clipped: clipped.len(), ..left }
    }

    /// Fits a gain, a DC offset and a phase to `received`, and writes them and the residual to `left`. On
    /// entry, the static echo in `left` has not yet been multiplied by `gain`.
    fn follow(
        &mut self,
        samples: &Samples,
        received: &[Complex32],
        left: &mut Subtraction,
        (gain, reviews): (Complex32, bool),
    ) {
        let (length, [has_past, has_future]) =
            (received.len(), samples.sent.known.map(usize::from));
        // The samples whose echo depends only on sent samples that are known.
        let [head, tail] = [self.blocks.lags.end, -self.blocks.lags.start]
            .map(|edge| (edge as usize).min(length / 4));
        let sure = head * (1 - has_past)..length - tail * (1 - has_future);
        let (static_echo, mut residual) = (&mut left.static_echo, Buffer::dirty(length));
        let last = Gain { gain, slope: Complex32::ZERO, dc: left.dc };
        let (fitted, power) = last.fitted([static_echo, received], sure.clone());
        let fitted = fitted.filter(|_| self.has_gain_reference);
        let own = fitted.unwrap_or(last);
        own.subtract(static_echo, received, &mut residual);
        left.gain *= own.gain;
        left.follows_gain |= fitted.is_some();
        left.static_power = power * f64::from(own.gain.norm_sqr());

        // James-Stein shrinkage. On noise, |mean|² exceeds four times its variance in one frame of 55.
        let (sum, energy) =
            (vector::total(&residual[sure.clone()]), vector::energy(&residual[sure.clone()]));
        let mean =
            sum / sure.len() as f32 * (1.0 - 4.0 * energy / widen(sum).norm_sqr()).max(0.0) as f32;
        if mean != Complex32::ZERO {
            residual.iter_mut().for_each(|sample| *sample -= mean);
            left.dc += mean;
        }
        for edge in [0..sure.start, sure.end..length].into_iter().filter(|edge| !edge.is_empty()) {
            let limit = EDGE_EXCESS * vector::energy(&residual[sure.clone()]) / sure.len() as f64;
            let pieces = residual[edge.clone()].chunks_mut(EDGE_PIECE);
            for (r, s) in pieces.zip(static_echo[edge].chunks_mut(EDGE_PIECE)) {
                if vector::energy(r) > limit * r.len() as f64 {
                    r.fill(Complex32::ZERO);
                    s.fill(Complex32::ZERO);
                }
            }
        }
        if reviews {
            self.phase_spacing = phase_noise::best_spacing(static_echo, &residual);
        }
        let remove = |spacing| phase_noise::remove(spacing, static_echo, &mut residual);
        left.phase_noise = self.phase_spacing.map_or(0.0, remove) / length as f64;
        left.residual = residual;
    }
}

/// `residual` with zeros at the `clipped` samples, and with the `weights` applied.
fn suppressed(
    residual: &Buffer,
    clipped: &[usize],
    weights: Option<&InterferenceWeights>,
) -> Buffer {
    let mut quiet = residual.clone();
    clipped.iter().for_each(|&i| quiet[i] = Complex32::ZERO);
    weights.inspect(|own| own.weigh(&mut quiet));
    quiet
}

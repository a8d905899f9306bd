//! The model of the radio's impairments and of the static echoes, and how it is fitted.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::basis::{Basis, Envelope};
use super::blocks::{Blocks, Wanted};
use super::correlations::Correlations;
use super::profile::Taps;
use super::shared::{Shared, Transformed};
use super::subtraction::Subtraction;
use super::taps::{Averaging, Filter, GROUP};
use crate::Complex32;
use crate::dsp::{Buffer, vector};
use crate::sensing::InContext;
use crate::sensing::interference::Screen;

/// The blocks cover this many lags beyond the distortion's taps, so that its interpolation error at a block's
/// edge is below −43 dB. Beyond other taps they cover one group, in which new taps are looked for.
const MARGIN: i64 = 2 * GROUP;
/// The most steps in a fit. A step cancels 10 dB or more, and new taps need one too. This allows for 100 dB.
const MAX_STEPS: usize = 40;
/// The first taps must explain this fraction of the received power. A mover's first Doppler sidelobe, 4.7 %,
/// also looks static, and must not switch them on.
const MIN_STATIC_SHARE: f64 = 0.1;
/// A further basis must remove this fraction of the noise power to be worth its transforms: 0.2 dB.
const MIN_BASIS_GAIN: f64 = 0.05;
/// A step that raises the residual by this factor has overshot. Chance gives a tenth of that rise.
const OVERSHOOT: f64 = 1.1;
/// The taps within this many samples of range zero hold nine tenths of the power of a path at range zero.
const DIRECT_LAGS: f64 = 2.5;

/// One frame's samples.
pub(super) struct Samples {
    pub(super) index: u64,
    pub(super) sent: InContext,
    pub(super) received: Buffer,
}

impl Samples {
    /// The frame's own sent samples.
    pub(super) fn tx(&self) -> &[Complex32] {
        &self.sent.samples[self.sent.start..][..self.received.len()]
    }
}

pub(super) struct Model {
    pub(super) blocks: Blocks,
    pub(super) envelope: Envelope,
    pub(super) filters: [Filter; Basis::ALL.len()],
    pub(super) gain: Complex32,
    pub(super) dc: Complex32,
    /// The spacing in samples of the knots of the phase fit, while phase noise is removed.
    pub(super) phase_spacing: Option<usize>,
    /// The samples by which the received frames start before range zero.
    pub(super) advance: f64,
    /// Whether the static echo is known to be at rest, so that its changes are the radio's.
    pub(super) has_gain_reference: bool,
    /// The fraction of each step that is taken. All bases step at once, and overshoot together where they are
    /// correlated, as they are in the band of an oversampled signal.
    damping: f64,
    /// The lags at which there may be taps.
    lags: Range<i64>,
    /// Half a symbol: no echo shows a copy of itself closer than this.
    reach: i64,
    frame_samples: usize,
    /// The interference detector. It is `None` until the taps have been fitted once.
    pub(super) screen: Option<Screen>,
    /// Whether the last frame had weights against interference.
    pub(super) was_interfered: bool,
    /// The transforms that are shared with the models of other receive channels, if there are any.
    pub(super) shared: Option<Arc<Mutex<Shared>>>,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Model {
    /// A model with no taps, for signals like those of `frames`.
    pub(super) fn new(frames: &[&Samples], lags: Range<i64>, subcarriers: usize) -> Self {
        let frame_samples = frames[0].received.len();
        Self {
            blocks: Blocks::new(frame_samples, -MARGIN..MARGIN),
            envelope: Envelope::of(frames.iter().flat_map(|frame| frame.tx())),
            filters: Default::default(),
            gain: Complex32::ONE,
            dc: Complex32::ZERO,
            phase_spacing: None,
            advance: 0.0,
            has_gain_reference: false,
            damping: 1.0,
            lags,
            reach: (subcarriers as i64 / 2).max(GROUP),
            frame_samples,
            screen: None,
            was_interfered: false,
            shared: None,
        }
    }

    /// The bases in use and, with `probing`, also those that may be switched on next.
    fn wanted(&self, probing: bool) -> Wanted {
        let is_on = |basis: Basis| self.filters[basis as usize].is_on();
        let probed = |basis: Basis| probing && basis.parent().is_none_or(is_on);
        Basis::ALL.map(|basis| basis == Basis::Linear || is_on(basis) || probed(basis))
    }

    /// The spectra of the [`wanted`](Self::wanted) bases and of their instruments, for a frame to learn from.
    pub(super) fn spectra(&mut self, samples: &Samples, probing: bool) -> Transformed {
        let mut own = self.transform(samples, probing);
        let distorts = own.wanted[Basis::Cubic as usize];
        if let Some(envelope) = distorts.then(|| self.envelope.instruments(samples.tx())).flatten()
        {
            own.instruments = self.blocks.spectra((&samples.sent, &envelope), own.wanted).into();
        }
        own
    }

    fn transform(&mut self, samples: &Samples, probing: bool) -> Transformed {
        let (wanted, sent) = (self.wanted(probing), (&samples.sent, &self.envelope));
        match &self.shared {
            Some(shared) => lock(shared).spectra(&mut self.blocks, (samples.index, sent), wanted),
            None => Transformed::new(&mut self.blocks, sent, wanted),
        }
    }

    /// The static echo at the taps' own gain, from the frame's `spectra` if they were made.
    pub(super) fn echo(&mut self, samples: &Samples, spectra: Option<&Transformed>) -> Buffer {
        let shared =
            (spectra.is_none() && self.shared.is_some()).then(|| self.transform(samples, false));
        let known = spectra.or(shared.as_ref()).map(|own| &*own.spectra);
        let responses = self.filters.each_ref().map(|filter| &*filter.response);
        self.blocks.filter((&samples.sent, &self.envelope), known, responses)
    }

    pub(super) fn tap_count(&self) -> usize {
        self.filters.iter().map(|filter| filter.len()).sum()
    }

    pub(super) fn linear_taps(&self) -> Arc<Taps> {
        Taps::new(self.filters[Basis::Linear as usize].taps().collect(), self.advance)
    }

    /// Whether most of the static echo comes from range zero, which is at rest by definition. Any other
    /// path may be a slow target until the taps have averaged it away.
    pub(super) fn is_mostly_direct(&self) -> bool {
        let (mut direct, mut all) = (0.0, 0.0);
        for (lag, tap) in self.filters[Basis::Linear as usize].taps() {
            let is_direct = (lag as f64 - self.advance).abs() < DIRECT_LAGS;
            (direct, all) = (direct + tap.norm_sqr() * f32::from(is_direct), all + tap.norm_sqr());
        }
        direct > all / 2.0
    }

    /// Fits the model to `frames`, starting from the present taps.
    pub(super) fn learn(&mut self, frames: &[&Samples]) {
        let mut spectra: Vec<Transformed> = Vec::new();
        let mut best: Option<(f64, [Filter; Basis::ALL.len()], Complex32)> = None;
        for _ in 0..MAX_STEPS {
            let (mut correlations, mut residuals) = (Correlations::default(), Vec::new());
            if spectra.is_empty() {
                spectra = frames.iter().map(|frame| self.spectra(frame, true)).collect();
            }
            for (number, (frame, spectra)) in frames.iter().zip(&spectra).enumerate() {
                let left = self.subtract(frame, Some(spectra), number == 0);
                let residual = (&*left.residual, self.accept(&left).unwrap_or(Complex32::ZERO));
                correlations.add(&mut self.blocks, spectra, residual, left.weights(), true);
                residuals.push(left.residual);
            }
            let power = correlations.residual_power();
            if let Some((_, filters, gain)) =
                best.take_if(|best| power > OVERSHOOT * best.0 && self.screen.is_none())
            {
                (self.filters, self.gain, self.damping) = (filters, gain, self.damping / 2.0);
                self.replan();
                spectra.clear();
                continue;
            }
            if best.as_ref().is_none_or(|best| power < best.0) {
                best = Some((power, self.filters.clone(), self.gain));
            }
            let made_for = |model: &Self| (model.blocks.lags.clone(), model.wanted(true));
            let before = made_for(self);
            // The same frames come again, so there is nothing to average with.
            let changed = self.update(&correlations, correlations.samples, None) > 0.0
                || self.survey((0..frames.len()).map(|i| {
                    (&frames[i].sent, &frames[(i + 1) % frames.len()].sent, &*residuals[i])
                }));
            self.has_gain_reference = self.is_mostly_direct();
            if !changed {
                break;
            }
            if made_for(self) != before {
                spectra.clear();
            }
        }
    }

    /// Keeps a frame's gain and DC offset for the next frame. Returns the factor that scales its residual to
    /// the taps' gain, or `None` if the two gains differ too much.
    pub(super) fn accept(&mut self, left: &Subtraction) -> Option<Complex32> {
        (self.gain, self.dc) = (left.gain, left.dc);
        (0.5..2.0).contains(&left.gain.norm()).then(|| left.gain.inv())
    }

    /// Looks for new taps, and takes one step. Returns the fraction of the residual's energy that the step
    /// removes beyond chance. Each basis that has new taps adds 1 to it.
    ///
    /// `linear`, if given, sets how the linear taps are averaged.
    pub(super) fn update(
        &mut self,
        correlations: &Correlations,
        max_memory: f64,
        linear: Option<Averaging>,
    ) -> f64 {
        let probed = Basis::ALL.into_iter().filter(|&basis| correlations.has(basis));
        let gains: Vec<_> =
            probed.map(|basis| (basis, correlations.gains(basis, &mut self.blocks))).collect();
        let remaining: f64 = (gains.iter())
            .map(|(basis, gains)| self.filters[*basis as usize].remaining_gain(gains))
            .sum();
        let lags =
            self.blocks.lags.start.max(self.lags.start)..self.blocks.lags.end.min(self.lags.end);
        let energy = (correlations.residual_power() * correlations.samples).max(f64::MIN_POSITIVE);
        let mut gained = 0.0;
        for (basis, gains) in &gains {
            let min_gain = self.min_gain(*basis, correlations, remaining);
            let filter = &mut self.filters[*basis as usize];
            gained +=
                f64::from(filter.grow(gains, correlations, lags.clone(), self.reach, min_gain));
            if filter.is_on() {
                let slow = linear.filter(|_| *basis == Basis::Linear);
                let step = (slow.unwrap_or(Averaging::Following { max_memory }), self.damping);
                gained += filter.step(*basis, correlations, &mut self.blocks, step) / energy;
            }
        }
        self.replan();
        gained
    }

    /// The energy that a group of taps must remove to switch a basis on. The taps in use can still remove the
    /// energy `remaining`.
    fn min_gain(&self, basis: Basis, correlations: &Correlations, remaining: f64) -> f64 {
        let residual = correlations.residual_power();
        let noise = correlations.noise_power().unwrap_or(0.0).min(residual);
        match basis {
            _ if self.filters[basis as usize].is_on() => 0.0,
            Basis::Linear => MIN_STATIC_SHARE * residual * correlations.samples,
            // What another basis has yet to learn can look like this one, as x* does for a real x.
            _ => remaining.max(MIN_BASIS_GAIN * noise * correlations.samples),
        }
    }

    /// Looks for static echoes at every lag, and returns whether there are new ones. Each frame
    /// comes with its sent samples, those of another frame, and its residual.
    pub(super) fn survey<'a>(
        &mut self,
        frames: impl Iterator<Item = (&'a InContext, &'a InContext, &'a [Complex32])>,
    ) -> bool {
        let mut blocks = Blocks::new(self.frame_samples, self.lags.clone());
        let mut correlations = Correlations::default();
        let mut has_pilots = false;
        for (sent, other, residual) in frames {
            let payload = without_pilots(sent, other);
            has_pilots |= payload.is_none();
            let sent = (payload.as_ref().unwrap_or(sent), &self.envelope);
            let spectra =
                Transformed::new(&mut blocks, sent, Basis::ALL.map(|own| own == Basis::Linear));
            correlations.add(&mut blocks, &spectra, (residual, Complex32::ONE), None, false);
        }
        let gains = correlations.gains(Basis::Linear, &mut blocks);
        let remaining = self.filters[Basis::Linear as usize].remaining_gain(&gains);
        // Until the taps in use have converged, their error also correlates at longer lags.
        let min_gain = self.min_gain(Basis::Linear, &correlations, remaining).max(remaining);
        // Pilots with less than a third of the energy give a mover false peaks below a tenth of its power.
        let movers = correlations.residual_power() - correlations.noise_power().unwrap_or(0.0);
        let ambiguous = MIN_STATIC_SHARE * movers * correlations.samples * f64::from(has_pilots);
        let (least, lags) = (min_gain.max(ambiguous), self.lags.clone());
        let grown = self.filters[0].grow(&gains, &correlations, lags, self.reach, least);
        self.replan();
        grown
    }

    /// Moves the gain into the taps. They must be [replanned](Self::replan) afterwards.
    pub(super) fn fold_gain(&mut self) {
        let gain = std::mem::replace(&mut self.gain, Complex32::ONE);
        self.filters.iter_mut().for_each(|filter| filter.scale(gain));
    }

    /// Resizes the blocks to cover the taps, and recomputes the filters' responses.
    pub(super) fn replan(&mut self) {
        let covered = Basis::ALL.into_iter().filter_map(|basis| {
            let margin = if matches!(basis, Basis::Linear | Basis::Image) { GROUP } else { MARGIN };
            self.filters[basis as usize].lags().map(|own| own.start - margin..own.end + margin)
        });
        let mut lags = covered
            .fold(-MARGIN..MARGIN, |all, own| all.start.min(own.start)..all.end.max(own.end));
        if let Some(shared) = &self.shared {
            lags = lock(shared).cover(lags);
        }
        if lags != self.blocks.lags {
            self.blocks = Blocks::new(self.frame_samples, lags);
        }
        self.filters.iter_mut().for_each(|filter| filter.transform(&mut self.blocks));
    }
}

/// `sent` minus `other`, or `None` if the two are mostly the same, as looped frames are.
///
/// Pilots are the same in every frame, and their echo from a mover can look like a static echo at another
/// range: a Doppler shift delays a Zadoff-Chu sequence. The difference holds only payload.
fn without_pilots(sent: &InContext, other: &InContext) -> Option<InContext> {
    let mut samples = sent.samples.clone();
    vector::add_scaled(&mut samples, -Complex32::ONE, &other.samples);
    // If half of a frame's energy is payload, the difference has the energy of one frame.
    (vector::energy(&samples) > vector::energy(&sent.samples))
        .then_some(InContext { samples, ..*sent })
}

//! Checks in every frame that the delay still holds.
//!
//! A slip anywhere in a frame moves its tail, and one before it moves its head too. So the two ends
//! are correlated at three lags, which costs far less than a search.

use std::ops::Range;

use super::correlate::{Path, REACH, SIGNIFICANCE, peak_offset};
use super::search::Rotation;
use crate::dsp::{vector, widen};
use crate::{Complex32, Complex64};

/// Each end is made long enough for this ratio of the path's correlation power to that of noise. It gives the
/// path's amplitude to 5 %.
const END_GAIN: f64 = 200.0;
const MIN_END_SAMPLES: usize = 768;
/// Below this correlation gain, a fade cannot be told from a slip, and the frame is accepted unchecked. At
/// this gain, the limit of a fade is six standard deviations away.
const MIN_GAIN: f64 = 60.0;
/// The path's phase is followed from this correlation gain on, at which it has a deviation of 10°. A path that
/// the search finds in one frame has twice that gain.
const MIN_PHASE_GAIN: f64 = SIGNIFICANCE / 2.0;
/// A slip of one sample changes the early-late discriminator by more than this, even when the
/// signal is oversampled four times.
const MAX_DISCRIMINATOR_CHANGE: f64 = 0.17;
/// A frame with less than this fraction of the template's power holds only a reference channel's own noise.
const IDLE_POWER: f64 = 0.01;
/// Silence at a frame's ends is skipped in steps of this many samples.
const SILENCE_STEP: usize = 64;

pub(super) struct Lock {
    /// The delay is `whole + fraction`. Frames are cut at whole samples.
    pub(super) whole: i64,
    pub(super) fraction: f64,
    pub(super) rotation: Rotation,
    pub(super) coherence: f64,
    /// The power and the bandwidth of the template that found the path.
    power: f64,
    bandwidth: f64,
    /// The early-late discriminator, when the delay was last measured.
    discriminator: Option<f64>,
    /// Whether the delay has been seen to move by a fraction of a sample, which no slip can cause.
    pub(super) has_crept: bool,
    /// The power gain of the path at the last check.
    gain: f64,
}

fn power(samples: &[Complex32]) -> f64 {
    vector::energy(samples) / samples.len() as f64
}

/// A number that is proportional to the rms bandwidth, wherever the band lies.
fn bandwidth(samples: &[Complex32]) -> f64 {
    let neighbours = widen(vector::dot(&samples[1..], &samples[..samples.len() - 1])).norm();
    (1.0 - neighbours / vector::energy(samples)).max(1e-6).sqrt()
}

/// The correlation of `sent` with `echo`, if its phase is reliable. The DC offset is left out, since it can be
/// far stronger than the path.
fn clear_correlation(sent: &[Complex32], echo: &[Complex32]) -> Option<Complex64> {
    let mean = widen(vector::total(echo)) / echo.len() as f64;
    let sum = widen(vector::dot(sent, echo)) - widen(vector::total(sent)).conj() * mean;
    let chance = vector::energy(sent) * (power(echo) - mean.norm_sqr());
    (sum.norm_sqr() > MIN_PHASE_GAIN * chance).then_some(sum)
}

/// `range` without any silence at its ends, such as packets and TDD signals have.
fn without_silence(sent: &[Complex32], mut range: Range<usize>, mean_power: f64) -> Range<usize> {
    let is_silent = |start: usize| power(&sent[start..][..SILENCE_STEP]) < mean_power / 10.0;
    while range.len() > 2 * SILENCE_STEP && is_silent(range.start) {
        range.start += SILENCE_STEP;
    }
    while range.len() > 2 * SILENCE_STEP && is_silent(range.end - SILENCE_STEP) {
        range.end -= SILENCE_STEP;
    }
    range
}

impl Lock {
    pub(super) fn new(path: Path, template: &[Complex32]) -> Self {
        Self {
            whole: path.lag(),
            fraction: path.delay - path.lag() as f64,
            rotation: Rotation::default(),
            coherence: path.coherence,
            power: power(template),
            bandwidth: bandwidth(template),
            discriminator: None,
            has_crept: false,
            gain: 0.0,
        }
    }

    pub(super) fn delay(&self) -> f64 {
        self.whole as f64 + self.fraction
    }

    /// Whether a frame of this mean power sends next to nothing.
    pub(super) fn is_idle(&self, sent_power: f64) -> bool {
        sent_power < IDLE_POWER * self.power
    }

    /// Whether `echo`, which starts `lead` samples before the delay's nearest sample, is still aligned. Its
    /// first `unusable` samples may hold anything.
    pub(super) fn holds(
        &mut self,
        sent: &[Complex32],
        sent_power: f64,
        echo: &[Complex32],
        lead: usize,
        unusable: usize,
    ) -> bool {
        let margin = REACH as usize + 3;
        let usable = unusable + margin..sent.len().saturating_sub(lead + margin);
        let usable = without_silence(sent, usable, sent_power);
        let length = ((END_GAIN / self.coherence) as usize).max(MIN_END_SAMPLES).min(usable.len());
        if length == 0 || self.is_idle(sent_power) {
            return true;
        }
        let ends = [usable.start..usable.start + length, usable.end - length..usable.end];
        let (echo, head) = (&echo[lead..], ends[0].clone());
        if let Some(gain) = clear_correlation(&sent[head.clone()], &echo[head]) {
            self.rotation.push(gain);
        }
        if length as f64 * self.coherence < MIN_GAIN {
            return true;
        }
        // An end still correlates if only its last part slipped, so that part is tested alone.
        let tip = usable.end - ((MIN_GAIN / self.coherence) as usize).min(length)..usable.end;
        (self.is_covered(&sent[tip.clone()], &echo[tip.clone()])
            || !self.has_faded(&sent[tip.clone()], &echo[tip]))
            && ends.into_iter().all(|end| self.end_holds(sent, echo, end))
    }

    /// Whether interference has at least doubled the received power, while the path's gain is unchanged to
    /// within what can still be measured.
    fn is_covered(&self, sent: &[Complex32], echo: &[Complex32]) -> bool {
        let (expected, received) = (self.gain * vector::energy(sent), vector::energy(echo));
        if self.gain == 0.0 || received < 2.0 * expected / self.coherence {
            return false;
        }
        let chance = received / sent.len() as f64;
        let found = widen(vector::dot(sent, echo)).norm() / vector::energy(sent).sqrt();
        (found - expected.sqrt()).powi(2) < SIGNIFICANCE * chance
    }

    /// Whether a frame holds nothing that was sent, but only a reference channel's own noise.
    pub(super) fn is_off(&self, sent: &[Complex32], sent_power: f64, echo: &[Complex32]) -> bool {
        let sent = &sent[..echo.len()];
        self.is_idle(sent_power)
            && widen(vector::dot(sent, echo)).norm_sqr()
                <= SIGNIFICANCE * vector::energy(sent) * power(echo)
    }

    fn has_faded(&self, sent: &[Complex32], echo: &[Complex32]) -> bool {
        // Where less power is sent, noise may be a larger fraction of the echo.
        let coherence = self.coherence * (power(sent) / self.power).min(1.0);
        let least = 0.2 * coherence * vector::energy(sent) * vector::energy(echo);
        widen(vector::dot(sent, echo)).norm_sqr() < least
    }

    fn end_holds(&mut self, sent: &[Complex32], echo: &[Complex32], end: Range<usize>) -> bool {
        let shifted = |lag: i64| &echo[(end.start as i64 + lag) as usize..][..end.len()];
        let sent = &sent[end.clone()];
        let at = |lag: i64| widen(vector::dot(sent, shifted(lag)));
        let [early, centre, late] = [-1, 0, 1].map(|lag| at(lag).norm_sqr());
        if vector::energy(sent) == 0.0 || self.is_covered(sent, shifted(0)) {
            return true;
        }
        if centre == 0.0 || self.has_faded(sent, shifted(0)) {
            return false;
        }
        self.gain = centre / vector::energy(sent).powi(2);
        let now = (late - early) / (early + centre + late);
        if self.discriminator.is_some_and(|known| (now - known).abs() < MAX_DISCRIMINATOR_CHANGE) {
            return true;
        }
        let nearest =
            (-2..=2).max_by(|&a, &b| at(a).norm_sqr().total_cmp(&at(b).norm_sqr())).unwrap_or(0);
        let measured = nearest as f64 + peak_offset(|lag| at(nearest + lag));
        // A narrower band merges the path with its neighbours, which moves the peak.
        let ratio = bandwidth(sent) / self.bandwidth;
        let holds = (measured - self.fraction).abs() < 0.6 * ratio.max(ratio.recip());
        if holds {
            self.has_crept |= (measured - self.fraction).abs() > 0.25;
            self.discriminator = Some(self.discriminator.map_or(now, |known| known.midpoint(now)));
        }
        holds
    }
}

//! Finds the direct path when the receiver's carrier may be far off.
//!
//! A carrier offset of more than a cycle over a template ruins its correlation. The offset only adds a
//! constant phase to the products x[n]·conj(x[n − D]), so a second correlation, of those products, finds the
//! delay. The offset is then the strongest tone in the received samples times the conjugate template. This
//! needs a direct path with about a tenth of the received power.

use std::f64::consts::TAU;

use rustfft::FftDirection;

use super::correlate::{Correlator, MAX_TEMPLATE, Path, REACH, finite};
use crate::dsp::{Buffer, RowFft, excerpt, narrow, phasors, vector, vertex, widen};
use crate::{Complex32, Complex64};

/// The lag D of the products. It is odd, so that no comb of pilots in a usual FFT repeats at it.
const PRODUCT_LAG: usize = 5;
/// The largest carrier offset, in cycles per sample: 20 ppm of a carrier at 6000 times the sample rate.
const MAX_CARRIER: f64 = 0.125;
/// No other path can be stronger than one with this fraction of the received power.
const DOMINANT_COHERENCE: f64 = 0.5;

/// Whether the transmitter and the receiver run on one crystal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Clocks {
    /// The clocks are taken to be shared until the direct path shows otherwise.
    #[default]
    Unknown,
    Shared,
    Separate,
}

/// A template, ready to be searched for at a carrier offset.
pub(crate) struct Search {
    template: Vec<Complex32>,
    plain: Correlator,
    /// The correlator for the lag products, which is planned when it is first needed.
    products: Option<Correlator>,
}

/// A looped transmitter's echo repeats with this `period`. The first copy at or after `earliest` is wanted.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Repeats {
    pub(crate) period: usize,
    pub(crate) earliest: i64,
}

/// The finite samples without their mean, at unit power.
fn normalised(samples: &[Complex32]) -> Vec<Complex32> {
    let count = samples.len().max(1) as f64;
    let mean = narrow(samples.iter().map(|&x| widen(finite(x))).sum::<Complex64>() / count);
    let mut centred: Vec<Complex32> = samples.iter().map(|&x| finite(x - mean)).collect();
    let scale = (vector::energy(&centred) / count).sqrt().max(1e-30).recip() as f32;
    centred.iter_mut().for_each(|sample| *sample *= scale);
    centred
}

fn lag_products(samples: &[Complex32]) -> Vec<Complex32> {
    let samples = normalised(samples);
    let later = samples.get(PRODUCT_LAG..).unwrap_or_default();
    normalised(&samples.iter().zip(later).map(|(a, b)| a.conj() * b).collect::<Vec<_>>())
}

/// `length` samples from `start` on, derotated by `carrier` cycles per sample. Samples that are missing or
/// not finite are zero.
pub(super) fn derotated(samples: &[Complex32], start: i64, length: usize, carrier: f64) -> Buffer {
    let (mut out, held) = (Buffer::dirty(length), excerpt(samples, start, length));
    phasors(&mut out, Complex64::ONE, -carrier);
    out.iter_mut().zip(&*held).for_each(|(out, &own)| *out *= finite(own));
    out
}

/// The samples derotated by the carrier of `path`, from `margin` samples before the path to as many after a
/// template of this `length`. The DC offset is removed first, since derotation would make it a strong tone.
pub(super) fn at_baseband(
    samples: &[Complex32],
    path: &Path,
    length: usize,
    margin: i64,
) -> Buffer {
    let mut window = derotated(samples, path.lag() - margin, length + 2 * margin as usize, 0.0);
    let count = vector::count_nonzero(&window).max(1) as f64;
    let mean = narrow(window.iter().map(|&own| widen(own)).sum::<Complex64>() / count);
    window.iter_mut().filter(|own| **own != Complex32::ZERO).for_each(|own| *own -= mean);
    derotated(&window, 0, window.len(), path.carrier)
}

impl Search {
    pub(crate) fn new(sent: &[Complex32]) -> Self {
        let template = normalised(&sent[..sent.len().min(MAX_TEMPLATE)]);
        Self { template, plain: Correlator::new(sent), products: None }
    }

    /// The strongest path. Its `carrier` is zero unless the clocks are, or prove to be, separate.
    pub(crate) fn find(
        &mut self,
        received: &[Complex32],
        repeats: Option<Repeats>,
        clocks: Clocks,
    ) -> Option<Path> {
        let strongest = |correlator: &mut Correlator, received: &[Complex32]| {
            let correlation = correlator.search(received);
            let path = correlation.strongest()?;
            Some(repeats.map_or(path, |r| correlation.first_repeat(path, r.period, r.earliest)))
        };
        let at_rest = strongest(&mut self.plain, received);
        let is_dominant = at_rest.is_some_and(|path| path.coherence >= DOMINANT_COHERENCE);
        if clocks == Clocks::Shared || (clocks == Clocks::Unknown && is_dominant) {
            return at_rest;
        }
        let products =
            self.products.get_or_insert_with(|| Correlator::new(&lag_products(&self.template)));
        let coarse = strongest(products, &lag_products(received)).or(at_rest)?;
        let turning = self.refine(received, coarse.lag()).filter(|path| {
            path.carrier.abs() <= MAX_CARRIER
                && (clocks == Clocks::Separate
                    || (self.turns_throughout(received, path)
                        && at_rest.is_none_or(|rest| self.is_sidelobe(received, &rest, path))))
        });
        turning.or(at_rest)
    }

    /// The path near `lag`, with its carrier offset.
    fn refine(&mut self, received: &[Complex32], lag: i64) -> Option<Path> {
        let (carrier, margin) = (self.carrier_at(received, lag), 4 * REACH);
        let window = at_baseband(
            received,
            &Path { delay: lag as f64, coherence: 0.0, carrier },
            self.template.len(),
            margin,
        );
        let path = self.plain.search(&window).strongest()?;
        Some(Path { delay: path.delay + (lag - margin) as f64, carrier, ..path })
    }

    /// The frequency of the strongest tone in conj(template) · received, in cycles per sample.
    fn carrier_at(&self, received: &[Complex32], lag: i64) -> f64 {
        let length = self.template.len();
        let mut spectrum = vec![Complex32::ZERO; (4 * length).next_power_of_two()];
        let window = normalised(&derotated(received, lag, length, 0.0));
        vector::conj_multiply(&mut spectrum[..length], &self.template, &window);
        let size = spectrum.len();
        RowFft::new(size, FftDirection::Forward).in_place(&mut spectrum);
        let power = |bin: usize| f64::from(spectrum[bin % size].norm_sqr());
        let peak = (0..size).max_by(|&a, &b| power(a).total_cmp(&power(b))).unwrap_or(0);
        let shift = vertex([size - 1, 0, 1].map(|offset| power(peak + offset).sqrt())).0;
        crate::dsp::wrap(peak as f64 + if shift.is_finite() { shift } else { 0.0 }, size)
            / size as f64
    }

    /// Whether the path's phase rotates by half a cycle, which no weaker path can cause, and rotates in both
    /// halves of the template, which rules out a phase jump.
    fn turns_throughout(&self, received: &[Complex32], path: &Path) -> bool {
        let half = self.template.len() / 2;
        let gains = |start: usize| {
            let power = |carrier: f64| {
                let window = derotated(received, path.lag() + start as i64, half, carrier);
                widen(vector::dot(&self.template[start..][..half], &window)).norm_sqr()
            };
            // A half in which nothing was sent is ignored.
            vector::energy(&self.template[start..][..half]) < 0.01 * half as f64
                || power(path.carrier) > power(0.0)
        };
        path.carrier.abs() * self.template.len() as f64 >= 0.5 && gains(0) && gains(half)
    }

    /// Whether the peak at zero offset, `rest`, is only a sidelobe of the ambiguity function of `turning`. If
    /// it is a separate path, the clock is shared and `turning` is a strong mover. But no echo precedes the
    /// direct path, so if `rest` comes later, it is a mover whose Doppler shift cancels the carrier offset.
    fn is_sidelobe(&self, received: &[Complex32], rest: &Path, turning: &Path) -> bool {
        let (length, distance) = (self.template.len(), turning.lag() - rest.lag());
        let ambiguity = |lag: i64| {
            let shifted = derotated(&self.template, -lag, length, -turning.carrier);
            widen(vector::dot(&self.template, &shifted)).norm_sqr() / (length as f64).powi(2)
        };
        let predicted = (distance - 1..=distance + 1).map(ambiguity).fold(0.0, f64::max);
        // A second path of the same strength could double the predicted amplitude.
        !(-1..=length as i64 / 4).contains(&distance)
            || rest.coherence < 4.0 * predicted * turning.coherence
            || self.carrier_at(received, rest.lag()).abs() * length as f64 > 1.0
    }
}

/// Whether `path` is the echo of `own`, and not of some other frame with the same pilots. `other`
/// is such a frame. If the two are alike, it makes no difference.
pub(crate) fn is_own_echo(
    own: &[Complex32],
    other: &[Complex32],
    received: &[Complex32],
    path: &Path,
) -> bool {
    let skipped = (-path.lag()).max(0) as usize;
    let held = (received.len() as i64 - path.lag()).max(0) as usize;
    let length = own.len().min(other.len()).min(held).min(MAX_TEMPLATE);
    let echo = derotated(received, path.lag(), length, path.carrier);
    let product = |a: &[Complex32], b: &[Complex32]| {
        let pairs = a.iter().zip(b).take(length).skip(skipped);
        pairs.map(|(&a, &b)| widen(finite(a)).conj() * widen(finite(b))).sum::<Complex64>().norm()
    };
    let likeness = product(own, other) / product(own, own);
    likeness.is_nan()
        || likeness > 0.8
        || product(other, &echo) < f64::midpoint(likeness, 1.0) * product(own, &echo)
}

/// Detects a steady rotation of the direct path's phase that is too slow to show within one template.
#[derive(Default)]
pub(super) struct Rotation {
    last: Option<Complex64>,
    /// The sum of the latest phase steps that all had one sign, and the largest of them.
    total: f64,
    largest: f64,
    /// The number of steps in that run, and the number of all steps.
    run: u64,
    steps: u64,
}

impl Rotation {
    /// Takes the direct path's gain in the next frame.
    pub(super) fn push(&mut self, gain: Complex64) {
        let step = self.last.replace(gain).map_or(0.0, |last| (gain * last.conj()).arg());
        if step * self.total <= 0.0 {
            (self.total, self.largest, self.run) = (0.0, 0.0, 0);
        }
        (self.total, self.run, self.steps) = (self.total + step, self.run + 1, self.steps + 1);
        self.largest = self.largest.max(step.abs());
    }

    /// Whether the rotation may yet prove steady within this many `frames` of its start.
    pub(super) fn may_become_steady(&self, frames: u64) -> bool {
        let pace = (self.total.abs() - self.largest) / self.run.saturating_sub(1).max(1) as f64;
        (1..3).contains(&self.steps)
            || (self.run > 1 && self.run < frames && pace * frames as f64 > TAU / 2.0)
    }

    /// Whether the phase has rotated by half a cycle, not counting the largest step, which may be a jump.
    pub(super) fn is_steady(&self) -> bool {
        self.total.abs() - self.largest > TAU / 2.0
    }
}

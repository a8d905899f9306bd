//! One Gauss-Newton step on a frame's phase, frequency, delay and sample rate.
//!
//! With y the expected signal, g its complex gain and t the time from the frame's middle in frames,
//! the received samples are g·y + j(φ + ωt)·g·y + (τ + ρt)·g·y′ to first order.

use std::f64::consts::PI;
use std::ops::Range;

use nalgebra::{Matrix4, Vector4};

use super::resample::filter;
use crate::dsp::{kaiser, narrow, vector, widen};
use crate::{Buffer, Complex32, Complex64};

/// Time is taken as constant within each of this many segments of a frame.
const SEGMENTS: usize = 32;
/// Taps on each side of the differentiator, which is within 1 % up to 0.39 of the sample rate.
const DIFFERENTIATOR_REACH: usize = 8;
/// Damping of the slopes, as a share of the information in an evenly filled frame. It keeps them
/// in place when a frame holds one short packet.
const DAMPING: f64 = 0.01;

/// A segment with more than this many times the lower quartile of their powers holds interference.
const INTERFERED: f64 = 2.0;

/// The signal that the static response predicts, and its derivative by time.
pub(super) struct Expected {
    signal: Buffer,
    derivative: Buffer,
}

pub(super) struct Step {
    /// Radians at the frame's middle, and radians per frame.
    pub(super) phase: [f64; 2],
    /// Samples by which the signal comes early at the frame's middle, and their change per frame.
    pub(super) advance: [f64; 2],
    /// The energy of the error that the step removes.
    pub(super) energy: f64,
    /// The energy of the expected signal at its fitted gain.
    pub(super) explained: f64,
    /// The received samples less the expected signal, over the fitted range.
    pub(super) residual: Buffer,
    /// Its energy, with that of each segment which holds interference cut down to the others'.
    pub(super) quiet_energy: f64,
    gain: Complex64,
}

/// The segments of `range`, each with the time of its middle in frames of `length` samples.
fn segments(range: Range<usize>, length: usize) -> impl Iterator<Item = (Range<usize>, f64)> {
    let size = range.len().div_ceil(SEGMENTS).max(1);
    range.clone().step_by(size).map(move |start| {
        let end = range.end.min(start + size);
        (start..end, (start + end) as f64 / 2.0 / length as f64 - 0.5)
    })
}

impl Expected {
    pub(super) fn new(signal: Buffer) -> Self {
        const REACH: usize = DIFFERENTIATOR_REACH;
        let taps: [f32; 2 * REACH + 1] = std::array::from_fn(|tap| {
            let lag = tap as f64 - REACH as f64;
            let ideal = if tap == REACH { 0.0 } else { -(PI * lag).cos() / lag };
            (ideal * kaiser(lag / (REACH + 1) as f64, 4.0)) as f32
        });
        let mut derivative = Buffer::zeros(signal.len());
        filter(&mut derivative[REACH..signal.len() - REACH], &taps, &signal);
        Self { signal, derivative }
    }

    /// Fits `received` over `range`.
    pub(super) fn fit(&self, received: &[Complex32], range: Range<usize>) -> Step {
        let signal = &self.signal[range.clone()];
        let energy = vector::energy(signal).max(f64::MIN_POSITIVE);
        let gain = widen(vector::dot(signal, &received[range.clone()])) / energy;
        let mut residual = Buffer::from(&received[range.clone()]);
        vector::add_scaled(&mut residual, narrow(-gain), signal);

        let (mut normal, mut gradient) = (Matrix4::zeros(), Vector4::zeros());
        let error_in =
            |segment: &Range<usize>| &residual[segment.start - range.start..][..segment.len()];
        // What a step could explain is no interference.
        let power = |segment: &Range<usize>| {
            let along = |basis: &[Complex32]| {
                widen(vector::dot(basis, error_in(segment))).norm_sqr()
                    / vector::energy(basis).max(f64::MIN_POSITIVE)
            };
            let explained =
                along(&self.signal[segment.clone()]) + along(&self.derivative[segment.clone()]);
            (vector::energy(error_in(segment)) - explained).max(0.1 * explained)
                / segment.len() as f64
        };
        let powers: Vec<f64> =
            segments(range.clone(), received.len()).map(|own| power(&own.0)).collect();
        let sent = segments(range.clone(), received.len()).zip(&powers).filter(|(own, _)| {
            vector::energy(&self.signal[own.0.clone()]) > 0.1 * energy / SEGMENTS as f64
        });
        let mut sorted: Vec<f64> = sent.map(|own| *own.1).collect();
        crate::order::sort_rising(&mut sorted, |own| *own);
        let (limit, mut quiet_energy) =
            (INTERFERED * sorted.get(sorted.len() / 4).unwrap_or(&f64::INFINITY), 0.0);
        for ((segment, time), power) in segments(range.clone(), received.len()).zip(powers) {
            let (error, weight) =
                (error_in(&segment), if power > limit { limit / power } else { 1.0 });
            quiet_energy += weight * vector::energy(error);
            let (y, slope) = (&self.signal[segment.clone()], &self.derivative[segment]);
            let coupling = f64::from(vector::dot(y, slope).im);
            let products = [[vector::energy(y), coupling], [coupling, vector::energy(slope)]];
            let along = |basis| gain.conj() * widen(vector::dot(basis, error));
            let (projections, times) = ([along(y).im, along(slope).re], [1.0, time]);
            normal += Matrix4::from_fn(|a, b| {
                products[a / 2][b / 2] * times[a % 2] * times[b % 2] * weight
            });
            gradient += Vector4::from_fn(|a, _| projections[a / 2] * times[a % 2] * weight);
        }
        normal *= gain.norm_sqr();
        for slope in [1, 3] {
            normal[(slope, slope)] += DAMPING * normal[(slope - 1, slope - 1)] / 12.0;
        }
        let step = normal.cholesky().map_or(Vector4::zeros(), |factor| factor.solve(&gradient));
        let explained = gain.norm_sqr() * energy;
        Step {
            phase: [gain.arg() + step[0], step[1]],
            advance: [step[2], step[3]],
            energy: step.dot(&gradient) + explained * gain.arg().powi(2),
            explained,
            quiet_energy,
            residual,
            gain,
        }
    }

    /// Takes a small step's error out of `received`, to first order.
    pub(super) fn remove(&self, step: &Step, received: &mut [Complex32]) {
        for (segment, time) in segments(0..received.len(), received.len()) {
            let at = |[middle, slope]: [f64; 2]| -step.gain * (middle + slope * time);
            let out = &mut received[segment.clone()];
            let turn = narrow(at(step.phase) * Complex64::I);
            vector::add_scaled(out, turn, &self.signal[segment.clone()]);
            vector::add_scaled(out, narrow(at(step.advance)), &self.derivative[segment]);
        }
    }
}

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

/// Time is taken as constant within each of this many segments of a frame. That loses 0.1 % of a slope's
/// energy.
const SEGMENTS: usize = 32;
/// Taps on each side of the differentiator, which is within 1 % up to 0.39 of the sample rate.
const DIFFERENTIATOR_REACH: usize = 8;
/// Damping of the frequency and sample-rate steps, as a fraction of the information in an evenly filled
/// frame. It keeps them small when a frame holds one short packet.
const DAMPING: f64 = 0.01;

/// A segment with more than this many times the lower quartile of the segments' powers holds interference.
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
    /// The received samples minus the expected signal, over the fitted range.
    pub(super) residual: Buffer,
    /// The residual's energy, with the segments that hold interference weighted down.
    pub(super) quiet_energy: f64,
    gain: Complex64,
}

/// One segment's error energy, the error power that no step explains, and its terms of the normal equations.
struct Segment {
    time: f64,
    left: f64,
    power: f64,
    products: [[f64; 2]; 2],
    projections: [f64; 2],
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

        let measure = |(own, time): (Range<usize>, f64)| {
            let error = &residual[own.start - range.start..][..own.len()];
            let bases = [&self.signal[own.clone()], &self.derivative[own]];
            let (energies, along) =
                (bases.map(vector::energy), bases.map(|own| widen(vector::dot(own, error))));
            // Error that a step could explain does not count as interference.
            let explained: f64 =
                (0..2).map(|i| along[i].norm_sqr() / energies[i].max(f64::MIN_POSITIVE)).sum();
            let (left, coupling) =
                (vector::energy(error), f64::from(vector::dot(bases[0], bases[1]).im));
            Segment {
                time,
                left,
                power: (left - explained).max(0.1 * explained) / error.len() as f64,
                products: [[energies[0], coupling], [coupling, energies[1]]],
                projections: [(gain.conj() * along[0]).im, (gain.conj() * along[1]).re],
            }
        };
        let all: Vec<Segment> = segments(range.clone(), received.len()).map(measure).collect();
        let sent = all.iter().filter(|own| own.products[0][0] > 0.1 * energy / SEGMENTS as f64);
        let mut powers: Vec<f64> = sent.map(|own| own.power).collect();
        crate::order::sort_rising(&mut powers, |own| *own);
        let limit = INTERFERED * powers.get(powers.len() / 4).unwrap_or(&f64::INFINITY);
        let (mut normal, mut gradient, mut quiet_energy) =
            (Matrix4::zeros(), Vector4::zeros(), 0.0);
        for Segment { time, left, power, products, projections } in all {
            let (weight, times) = (if power > limit { limit / power } else { 1.0 }, [1.0, time]);
            quiet_energy += weight * left;
            normal += Matrix4::from_fn(|a, b| products[a / 2][b / 2] * times[a % 2] * times[b % 2])
                * weight;
            gradient += Vector4::from_fn(|a, _| projections[a / 2] * times[a % 2]) * weight;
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

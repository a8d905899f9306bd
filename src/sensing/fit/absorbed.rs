//! The part of a point's echo that `self_interference` has absorbed into the radio's gain and phase.
//!
//! That block fits a complex gain and its slope to the static echo in every frame, and a faster
//! phase if there is phase noise. A point's response overlaps the static one by a coefficient ρ, which is
//! large within a cell of the direct path. So the echo holds the point minus ρ times the static response, as
//! far as those fits could follow the point's Doppler shift. The model of a point includes the same term.
//! Without it a near walker would seem weaker and further away, and would have a ghost at range zero.

use std::f64::consts::PI;

use super::Weights;
use super::passes::Factors;
use crate::Complex32;
use crate::dsp::{Buffer, narrow, sinc, vector};
use crate::sensing::StaticProfile;
use crate::waveform::Numerology;

/// What `self_interference` fitted to one receive channel.
pub(super) struct Absorbed {
    /// The static response over the band, at unit mean power.
    pub(super) shape: Buffer,
    /// `shape` times each subcarrier's fraction of the energy, and times that fraction's first moment.
    probes: [Buffer; 2],
    frames: usize,
    has_gain: bool,
    /// The spacing of the phase's knots as a fraction of the grid's duration, if phase noise was removed.
    phase_spacing: Option<f64>,
}

impl Absorbed {
    /// Returns `None` if neither a gain nor a phase was fitted. The grid spans `frames` frames.
    pub(super) fn of(
        profile: &StaticProfile,
        grid: &Numerology,
        weights: &Weights,
        frames: usize,
    ) -> Option<Self> {
        let (axis, has_gain) = (&weights.axes[0], profile.follows_gain);
        let phase_spacing =
            profile.phase_spacing.map(|own| own as f64 / grid.frame_samples() as f64);
        let response = (has_gain || phase_spacing.is_some()).then(|| profile.response(grid))?;
        let response = &response[axis.span.clone()];
        let scale =
            vector::dot(response, &vector::product(response, &axis.moments[0])).re.sqrt().recip();
        let mut shape = Buffer::dirty(response.len());
        vector::scale(&mut shape, scale.into(), response);
        let probes = [0, 1].map(|order| vector::product(&shape, &axis.moments[order]));
        scale.is_normal().then_some(Self { shape, probes, frames, has_gain, phase_spacing })
    }

    /// The response, at Doppler cell `k`, of the piecewise-linear fit between the phase's knots.
    fn phase_response(&self, k: f64) -> f64 {
        self.phase_spacing.map_or(0.0, |spacing| {
            sinc(k * spacing).powi(4) / (1.0 - 2.0 / 3.0 * (PI * k * spacing).sin().powi(2))
        })
    }

    /// ρ of a point's `range` factors and of their derivative by q. Both are scaled by the square root
    /// of the fraction of the point's energy that the gain and phase fits follow at Doppler cell `k`.
    pub(super) fn overlaps(&self, range: &[Complex32], k: f64) -> [Complex32; 2] {
        let (cells, turn) = (k / self.frames as f64, PI * k / self.frames as f64);
        let slope = if turn.abs() < 1e-3 { 0.0 } else { (sinc(cells) - turn.cos()) / turn };
        let line = (sinc(cells).powi(2) + 3.0 * slope * slope) * f64::from(self.has_gain);
        // The phase fit absorbs only the half that is in quadrature.
        let share = line + (1.0 - line) * self.phase_response(k) / 2.0;
        let [plain, tilted] = self.probes.each_ref().map(|own| vector::dot(own, range));
        [plain, -Complex32::I * tilted].map(|own| own * share.sqrt() as f32)
    }

    /// For each row, the multiple of `shape` that the absorption adds to the points' echo in this channel.
    pub(super) fn gains(&self, factors: &Factors<'_>, channel: usize) -> Buffer {
        let [mut slow, mut fast] = [factors.fit.numerology.symbols(); 2].map(Buffer::zeros);
        for (i, point) in factors.fit.points.iter().enumerate() {
            let overlap = vector::dot(&self.probes[0], factors.of_point(0, i));
            let (gain, course) =
                (-overlap * narrow(point.amplitudes[channel]), factors.of_point(1, i));
            vector::add_scaled(&mut slow, gain, course);
            vector::add_scaled(
                &mut fast,
                gain * self.phase_response(point.position.k) as f32,
                course,
            );
        }
        let ([mut gains, _], [_, quadrature]) =
            (self.split(factors, &slow), self.split(factors, &fast));
        vector::add_scaled(&mut gains, Complex32::ONE, &quadrature);
        gains
    }

    /// Removes from `gradient` the part that no point can explain, since it would have been
    /// absorbed. `along` is the inner product of each row's error with the echo of `shape`.
    pub(super) fn correct(
        &self,
        factors: &Factors<'_>,
        along: &mut [Complex32],
        gradient: &mut [Complex32],
    ) {
        let (moments, count) = (&factors.fit.weights.axes[1].moments, factors.fit.points.len());
        for (own, share) in along.iter_mut().zip(moments[0].iter()) {
            *own = if share.re > 0.0 { *own / share.re } else { Complex32::ZERO };
        }
        let parts = self.split(factors, along);
        let weighted =
            [0, 1].map(|order| parts.each_ref().map(|own| vector::product(own, &moments[order])));
        for (i, point) in factors.fit.points.iter().enumerate() {
            let [range, tilted] =
                self.probes.each_ref().map(|own| vector::dot(factors.of_point(0, i), own));
            let (own, followed) =
                (factors.of_point(1, i), self.phase_response(point.position.k) as f32);
            let sum = |[slow, fast]: &[Buffer; 2]| {
                vector::dot(own, slow) + vector::dot(own, fast) * followed
            };
            let course = sum(&weighted[0]);
            gradient[i] -= range * course;
            if factors.has_slopes {
                gradient[count + 2 * i] -= Complex32::I * tilted * course;
                gradient[count + 2 * i + 1] -= Complex32::I * range * sum(&weighted[1]);
            }
        }
    }

    /// Splits `values`, one per row, into the straight line that each frame's gain fit follows, and
    /// the quadrature part of the remainder.
    fn split(&self, factors: &Factors<'_>, values: &[Complex32]) -> [Buffer; 2] {
        let [mut lines, mut rest] = [values.len(); 2].map(Buffer::<Complex32>::zeros);
        let (shares, length) =
            (&factors.fit.weights.axes[1].moments[0], (values.len() / self.frames).max(1));
        let frames = lines.chunks_mut(length).zip(values.chunks(length)).zip(shares.chunks(length));
        for ((line, values), shares) in frames.filter(|_| self.has_gain) {
            let [first, slope] = line_through(values, shares);
            (0i32..).zip(line).for_each(|(row, out)| *out = first + slope * row as f32);
        }
        rest.iter_mut().zip(values).zip(&*lines).for_each(|((out, a), b)| out.im = a.im - b.im);
        [lines, rest]
    }
}

/// The first value and the slope of the weighted least-squares line through `values`.
fn line_through(values: &[Complex32], weights: &[Complex32]) -> [Complex32; 2] {
    let (mut moments, mut sums) = ([1e-30f32, 0.0, 0.0], [Complex32::ZERO; 2]);
    for (row, (value, weight)) in values.iter().zip(weights).enumerate() {
        let (time, weight) = (row as f32, weight.re);
        moments =
            [moments[0] + weight, moments[1] + weight * time, moments[2] + weight * time * time];
        sums = [sums[0] + value * weight, sums[1] + value * weight * time];
    }
    let (middle, mean) = (moments[1] / moments[0], sums[0] / moments[0]);
    let spread = moments[2] - middle * moments[1];
    let has_slope = spread > 1e-3 * moments[0];
    let slope = if has_slope { (sums[1] - mean * moments[1]) / spread } else { Complex32::ZERO };
    [mean - slope * middle, slope]
}

//! The IQ images of both radios.
//!
//! The receiver's image is the conjugate of its samples, and is removed before the carrier is
//! corrected. The transmitter's goes through the channel with the signal, so it is removed on the
//! grid, from an estimate of the mirror subcarrier's symbol. Both gains are fitted to what the
//! channel estimate leaves of the pilots.

use nalgebra::{Matrix2, Vector2};

use super::super::fitter::{ChannelFitter, Fit};
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, narrow, vector, widen};
use crate::{Complex32, Complex64};

/// Noise alone gives a fit of two gains this many times its power once in 10 000.
const SIGNIFICANCE: f64 = 12.0;
/// In a flat channel with no carrier offset the two images are one, and this shares it between them.
const LOADING: f64 = 0.01;
/// No radio's image is as strong as this, in power. A larger fit has found something else.
const MAX_IMAGE: f32 = 0.1;

/// Each image's gain against the signal.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Images {
    receiver: Complex32,
    transmitter: Complex32,
}

/// Writes the echo of a transmitter's image of unit gain in `grid`.
fn transmitter_image(out: &mut [Complex32], grid: &[Complex32], response: &[Complex32], fit: &Fit) {
    let n = response.len();
    // The lowest subcarrier of an even number has no mirror.
    let first = 1 - n % 2;
    let mut weights = Buffer::zeros(n);
    for ((weight, own), mirror) in
        weights[first..].iter_mut().zip(&response[first..]).zip(response.iter().rev())
    {
        *weight = own * (mirror / (mirror.norm_sqr() + fit.noise_power));
    }
    vectorised(
        #[inline(always)]
        || {
            for (out, row) in out.chunks_exact_mut(n).zip(grid.chunks_exact(n)) {
                out[0] = Complex32::ZERO;
                let mirrored = weights[first..].iter().zip(row.iter().rev());
                for (out, (weight, mirror)) in out[first..].iter_mut().zip(mirrored) {
                    *out = weight * mirror.conj();
                }
            }
        },
    );
}

impl Images {
    pub(super) fn remove_from_samples(&self, samples: &mut [Complex32]) {
        let gain = self.receiver;
        if gain != Complex32::ZERO {
            vectorised(
                #[inline(always)]
                move || samples.iter_mut().for_each(|sample| *sample -= gain * sample.conj()),
            );
        }
    }

    pub(super) fn remove_from_grid(
        &self,
        grid: &mut [Complex32],
        response: &[Complex32],
        fit: &Fit,
    ) {
        if self.transmitter != Complex32::ZERO {
            let mut image = Buffer::dirty(grid.len());
            transmitter_image(&mut image, grid, response, fit);
            vector::add_scaled(grid, -self.transmitter, &image);
        }
    }

    /// Fits what is left of both images in `grid`, and returns whether there was any. `conjugate` is
    /// the grid of the conjugated samples.
    pub(super) fn update(
        &mut self,
        grid: &[Complex32],
        conjugate: &[Complex32],
        fitter: &ChannelFitter,
        fit: &Fit,
    ) -> bool {
        let mut image = Buffer::dirty(grid.len());
        transmitter_image(&mut image, grid, &fitter.response, fit);
        let (mut normal, mut gradient) = (Matrix2::zeros(), Vector2::zeros());
        for pilot in &fitter.pilots.list {
            let bases = Vector2::new(conjugate[pilot.index], image[pilot.index]).map(widen);
            let error = grid[pilot.index] - fitter.response[pilot.column] * pilot.value;
            normal += bases.conjugate() * bases.transpose();
            gradient += bases.conjugate() * widen(error);
        }
        let loading: Complex64 = normal.trace() * LOADING;
        let Some(factor) = (normal + Matrix2::identity() * loading).cholesky() else {
            return false;
        };
        let step = factor.solve(&gradient);
        let next = Self {
            receiver: self.receiver + narrow(step[0]),
            transmitter: self.transmitter + narrow(step[1]),
        };
        let gains = step.dotc(&gradient).re > SIGNIFICANCE * f64::from(fit.noise_power)
            && next.receiver.norm_sqr().max(next.transmitter.norm_sqr()) < MAX_IMAGE;
        if gains {
            *self = next;
        }
        gains
    }
}

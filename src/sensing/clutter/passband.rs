//! The frequency response of the radio's filters, which shapes the echo of every mover alike.
//!
//! It is the power-weighted mean of the movers' [ripples](super::ripple). Later frames fit their
//! movers through it, so that the ripple of one no longer biases another, and needs no pass of its own.
//! Static paths cannot show it, since it is not told from the clutter around them.

use std::ops::Range;
use std::sync::Arc;

use super::ripple::{MAX_ORDER, MAX_SHARE};
use crate::Complex32;
use crate::dsp::{Buffer, matrix, vector};
use crate::sensing::fit::Weights;

/// The coefficients of the Legendre polynomials from order 1 on, over that of order 0.
pub(super) type Shape = [Complex32; MAX_ORDER];

/// The energy of a shape, over that of the echo that has it.
pub(super) fn share_of(shape: &Shape) -> f64 {
    (1..).zip(shape).map(|(order, own)| f64::from(own.norm_sqr()) / f64::from(2 * order + 1)).sum()
}

#[derive(Debug, Clone)]
pub(super) struct Passband {
    band: Range<usize>,
    shape: Shape,
    /// For each subcarrier, at unit mean power.
    pub(super) gains: Arc<Buffer>,
}

impl Passband {
    /// Whether it describes the band of this frame. The holes of a sparse grid would leave it loose.
    pub(super) fn suits(&self, weights: &Weights) -> bool {
        self.band == weights.band && !weights.is_sparse()
    }

    /// The `known` response plus what the `ripples` that it left have in common, if they agree. Each
    /// comes with its echo's energy, strongest first. An energy over `threshold` is no noise.
    pub(super) fn corrected(
        known: Option<&Self>,
        ripples: &[(f64, Shape)],
        threshold: f64,
        (polynomials, weights): (&[Complex32], &Weights),
    ) -> Option<Self> {
        let total: f64 = ripples.iter().map(|(energy, _)| energy).sum();
        let common: Shape = std::array::from_fn(|order| {
            ripples.iter().map(|(energy, own)| own[order] * (energy / total) as f32).sum()
        });
        // The strongest mover may have a length of its own, which the others must not be given.
        let harm = |(energy, own): &(f64, Shape)| {
            energy * (share_of(&std::array::from_fn(|i| own[i] - common[i])) - share_of(own))
        };
        if ripples.len() < 2 || ripples[1..].iter().map(harm).sum::<f64>() > threshold {
            return None;
        }
        let mut shape: Shape =
            std::array::from_fn(|i| common[i] + known.map_or(Complex32::ZERO, |own| own.shape[i]));
        // A slope of the phase is a delay, and would move every range.
        shape[0].im = 0.0;
        if weights.is_sparse() || share_of(&shape) > MAX_SHARE {
            return None;
        }
        let (band, mut gains) = (weights.band.clone(), Buffer::zeros(weights.columns.len()));
        matrix::combine(
            &mut gains[band.clone()],
            &shape[..polynomials.len() / band.len()],
            polynomials,
        );
        gains.iter_mut().for_each(|gain| *gain += 1.0);
        let mut scaled = Buffer::dirty(gains.len());
        vector::scale(&mut scaled, ((1.0 + share_of(&shape)).powf(-0.5) as f32).into(), &gains);
        Some(Self { band, shape, gains: Arc::new(scaled) })
    }
}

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

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use rand::{Rng, SeedableRng};

    use super::super::tests::{filtered_echo, radio_frame, radio_response};
    use super::super::{Canceller, CancellerOptions, Clutter, Hints, WarmStart};
    use super::*;
    use crate::sensing::Position;
    use crate::sensing::testing::{PAPER, bound, channel, error, through};

    /// Cancels frames that each start from the one before, and returns the last one's results.
    fn run(
        frames: u64,
        movers: &[(f64, f64, f64)],
        echo: impl Fn(u64, &[Complex32]) -> Vec<Complex32>,
    ) -> (Clutter, WarmStart) {
        let mut canceller = Canceller::new(PAPER, CancellerOptions::default()).unwrap();
        let seeds: Vec<Position> = movers.iter().map(|&(q, k, _)| Position::new(q, k)).collect();
        let frame = |last: Option<(Clutter, WarmStart)>, index| {
            let mut sent = radio_frame(&PAPER, index);
            let hints =
                Hints { earlier: last.map(|own| own.1).unwrap_or_default(), ..Hints::default() };
            let grids = [&sent.clone()[..], &echo(index, &sent)];
            let (clutter, byproducts) = canceller.cancel_with(hints, grids, &seeds, &mut sent);
            Some((clutter, byproducts.start))
        };
        (0..frames).fold(None, frame).unwrap()
    }

    /// The range error over its bound of weak movers that are `gap` cells behind strong ones, in
    /// the first frame and in the eighth.
    fn errors_beside_strong_movers(gap: f64) -> [f64; 2] {
        let mut squares = [0.0; 2];
        for seed in 0..10 {
            // In each of four rows, a mover of 25 dB, and one of -5 dB behind it.
            let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed);
            let pair = |row: f64| {
                let (q, k) = (rng.random_range(4.0..12.0), row + rng.random_range(-0.3..0.3));
                [(q, k, 25.0), (q + gap + rng.random_range(-0.5..0.5), k, -5.0)]
            };
            let movers = [-7.0, -3.0, 2.0, 6.0].map(pair).concat();
            let echo = |index, sent: &[_]| filtered_echo(&PAPER, sent, 100 * seed + index, &movers);
            let [first, later] = [1, 8].map(|frames| run(frames, &movers, echo));
            for (sum, (clutter, _)) in squares.iter_mut().zip([&first, &later]) {
                // The filter's group delay moves both of a pair alike.
                let range = |&(q, k, _): &(f64, f64, f64)| error(clutter.scatterers(), q, k).0;
                let errors = movers.chunks(2).map(|pair| range(&pair[1]) - range(&pair[0]));
                *sum += errors.map(|own| own * own / 40.0).sum::<f64>();
            }
            let gains = later.1.passband.unwrap().gains;
            let ratio = |n: usize| f64::from(gains[n].norm()) / radio_response(n, 256).norm();
            let mean = (28..228).map(ratio).sum::<f64>() / 200.0;
            let error: f64 = (28..228).map(|n| (ratio(n) / mean - 1.0).powi(2)).sum();
            // An error is corrected while a mover of 25 dB shows it at 19 times the noise.
            assert!(316.0 * 32.0 * error < 19.0, "{seed}: {error}");
        }
        // The band has 200 subcarriers of 256, which lowers the energy and widens the cells.
        let least = bound(256.0, -5.0) * (256.0f64 / 200.0).powf(1.5);
        squares.map(|own| own.sqrt() / least)
    }

    #[test]
    fn the_passband_is_learnt_and_ends_the_bias_of_weak_movers() {
        // The rms of 40 errors deviates by 11 %.
        let [first, later] = errors_beside_strong_movers(8.0);
        assert!(first > 5.0 && later < 1.35, "{first} {later}");
        // This close, the ripple's highest order is nearly the weak mover's own echo.
        let [first, later] = errors_beside_strong_movers(5.0);
        assert!(later < first / 5.0, "{first} {later}");
    }

    #[test]
    fn one_targets_own_length_is_not_taken_for_the_radio() {
        let movers = [(6.3, 4.2, 30.0), (14.6, -5.7, 20.0), (9.1, -2.4, 15.0)];
        for count in [1, 3] {
            let echo = |index, sent: &[_]| {
                let mut sum = channel(&PAPER, index, &movers[1..count]);
                for (i, own) in channel(&PAPER, index + 10, &movers[..1]).into_iter().enumerate() {
                    let f = (i % 256) as f64 / 256.0 - 0.5;
                    sum[i] += own * (1.0 + 0.05 * (TAU * 1.2 * f).cos());
                }
                through(sent, &sum, index)
            };
            let (clutter, start) = run(3, &movers[..count], echo);
            assert!(start.passband.is_none() && clutter.scatterers().len() == count, "{count}");
        }
    }
}

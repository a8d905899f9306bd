//! The FIR filter of each basis: which taps are in use, and Newton steps towards least squares.
//!
//! The gradient comes from the exact residual, and the Hessian is taken to be Toeplitz. An error in
//! the Hessian only slows the steps, so they reach any depth of cancellation.

use std::collections::BTreeMap;
use std::ops::Range;

use super::basis::Basis;
use super::blocks::Blocks;
use super::correlations::Correlations;
use crate::dsp::{Buffer, narrow, solve_toeplitz};
use crate::order::sort_falling;
use crate::{Complex32, Complex64};

/// Taps are switched on in groups of this many.
pub(super) const GROUP: i64 = 16;
/// A group is significant if it removes this many times the residual's power. On noise that ratio is a sum of
/// 16 exponentials, which exceeds this (its mean plus six standard deviations) five times in a million.
const SIGNIFICANT_GAIN: f64 = 40.0;
/// A group must remove this fraction of the noise power to be worth computing: 0.02 dB.
const MIN_GAIN: f64 = 0.005;
/// The most adjacent groups that are solved together. The cost of Levinson's recursion grows with the square.
const MAX_RUN: usize = 32;
/// A basis has at most this many groups, and one for every `SAMPLES_PER_GROUP` that were seen.
const MAX_GROUPS: usize = 128;
/// With 8 samples for each tap, the taps' errors add at most 0.5 dB.
const SAMPLES_PER_GROUP: f64 = 128.0;
/// Diagonal loading, just above the single-precision rounding error of an autocorrelation.
const LOADING: f64 = 3e-6;

/// How a step is averaged with the earlier steps.
#[derive(Clone, Copy)]
pub(super) enum Averaging {
    /// A gradient that is only noise is averaged over at most `max_memory` samples. A significant one is
    /// applied with James-Stein shrinkage, so that the taps keep up with a change at any speed.
    Following { max_memory: f64 },
    /// The taps are a running mean, in which each step has at least the weight `least_share`. Taps from lag
    /// `reach` on are off the map, where they cannot cancel a target, so they follow changes quickly.
    Slow { least_share: f64, reach: i64 },
}

/// The taps of one basis.
#[derive(Default, Clone)]
pub(super) struct Filter {
    /// The groups in use, by their first lag.
    groups: BTreeMap<i64, [Complex32; GROUP as usize]>,
    /// The spectrum of the taps for the present blocks. It is empty if there are no taps.
    pub(super) response: Buffer,
    /// The number of samples that the taps are averaged over.
    pub(super) memory: f64,
}

impl Filter {
    pub(super) fn is_on(&self) -> bool {
        !self.groups.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.groups.len() * GROUP as usize
    }

    /// From the first tap to past the last.
    pub(super) fn lags(&self) -> Option<Range<i64>> {
        Some(*self.groups.first_key_value()?.0..self.groups.last_key_value()?.0 + GROUP)
    }

    /// Each tap in use, with its lag.
    pub(super) fn taps(&self) -> impl Iterator<Item = (i64, Complex32)> {
        self.groups.iter().flat_map(|(&first, taps)| (first..).zip(*taps))
    }

    pub(super) fn scale(&mut self, gain: Complex32) {
        self.groups.values_mut().flatten().for_each(|tap| *tap *= gain);
    }

    /// Renews [`response`](Self::response), once the taps or the blocks have changed.
    pub(super) fn transform(&mut self, blocks: &mut Blocks) {
        if self.is_on() {
            let (scale, lead) = (1.0 / blocks.size as f32, blocks.lead() as i64);
            let advanced = self.taps().map(|(lag, tap)| (lag - lead, tap * scale));
            self.response = spectrum(advanced, blocks);
        }
    }

    /// Switches on the groups within `lags` that would lower the residual. Returns whether there were any.
    ///
    /// `gains` are indexed by [`Blocks::index`]. Only groups within `reach` of the best one are taken, since
    /// a cyclic prefix or a looped signal repeats every echo at longer lags. The best group must remove more
    /// energy than `min_gain`.
    pub(super) fn grow(
        &mut self,
        gains: &[f32],
        correlations: &Correlations,
        lags: Range<i64>,
        reach: i64,
        min_gain: f64,
    ) -> bool {
        let residual = correlations.residual_power();
        let noise = correlations.noise_power().unwrap_or(0.0).min(residual);
        let threshold = (SIGNIFICANT_GAIN * residual).max(MIN_GAIN * noise * correlations.samples);
        let mut found: Vec<(i64, f64)> = firsts(lags)
            .filter(|first| !self.groups.contains_key(first))
            .map(|first| (first, group_gain(gains, first)))
            .filter(|&(_, gain)| gain > threshold)
            .collect();
        sort_falling(&mut found, |own| own.1);
        let best = found.first().map_or(0.0, |best| best.1);
        // Of copies that are about as strong, the nearest is the echo.
        let strong = found.iter().filter(|(_, gain)| 2.0 * gain > best && best > min_gain);
        let Some(anchor) = strong.map(|&(first, _)| first).min_by_key(|first| first.abs()) else {
            return false;
        };
        let (count, seen) = (self.groups.len(), self.memory.max(correlations.samples));
        let room = MAX_GROUPS.min((seen / SAMPLES_PER_GROUP) as usize).saturating_sub(count);
        let near = found.iter().filter(|(first, _)| (first - anchor).abs() <= reach);
        self.groups.extend(near.take(room).map(|&(first, _)| (first, Default::default())));
        self.groups.len() > count
    }

    /// The energy that further steps of the taps in use can still remove.
    pub(super) fn remaining_gain(&self, gains: &[f32]) -> f64 {
        self.groups.keys().map(|&first| group_gain(gains, first)).sum()
    }

    /// Takes one step, shortened by `damping`. Returns the energy that it removes beyond what chance would.
    pub(super) fn step(
        &mut self,
        basis: Basis,
        correlations: &Correlations,
        blocks: &mut Blocks,
        (averaging, damping): (Averaging, f64),
    ) -> f64 {
        let [gradient, mut autocorrelation] = correlations.by_lag(basis, blocks);
        autocorrelation[0] *= 1.0 + LOADING;
        let (max_memory, first_following) = match averaging {
            Averaging::Following { max_memory } => (max_memory, i64::MIN),
            Averaging::Slow { least_share, reach } => (correlations.samples / least_share, reach),
        };
        self.memory = (self.memory + correlations.samples).min(max_memory);
        let averaging = (correlations.samples / self.memory).min(1.0);
        let chance = correlations.chance_gain();
        let firsts: Vec<i64> = self.groups.keys().copied().collect();
        let runs = firsts.chunk_by(|a, b| a + GROUP == *b).flat_map(|run| run.chunks(MAX_RUN));
        let (mut change, mut descent, mut followed, mut excess) = (Vec::new(), 0.0, 0.0f64, 0.0);
        for run in runs {
            let lags = run[0]..run[0] + GROUP * run.len() as i64;
            let right: Vec<Complex64> =
                lags.clone().map(|lag| gradient[blocks.index(lag)]).collect();
            let Some(newton) = solve_toeplitz(&autocorrelation[..right.len()], &right) else {
                continue;
            };
            let gain: f64 = right.iter().zip(&newton).map(|(g, d)| (g.conj() * d).re).sum();
            // On noise, twice the mean gain is at least four standard deviations above the mean.
            let shrunk = 1.0 - 2.0 * right.len() as f64 * chance / gain;
            let shrunk = if run[0] >= first_following { shrunk } else { 0.0 };
            let share = shrunk.max(averaging);
            (descent, followed) = (descent + share * gain, followed.max(share));
            excess += (shrunk * gain).max(0.0);
            change.extend(lags.zip(newton).map(|(lag, step)| (lag, narrow(step * share))));
        }
        // Runs that are solved separately can overshoot together, so a line search limits the step.
        let curvature =
            correlations.energy_through(basis, &spectrum(change.iter().copied(), blocks));
        let length = ((descent / curvature).min(1.0) * damping) as f32;
        for (lag, step) in change.into_iter().filter(|(_, step)| (step * length).is_finite()) {
            if let Some(taps) = self.groups.get_mut(&(lag - lag.rem_euclid(GROUP))) {
                taps[lag.rem_euclid(GROUP) as usize] += step * length;
            }
        }
        if followed > averaging && first_following == i64::MIN {
            self.memory = correlations.samples / followed;
        }
        excess
    }
}

/// The first lag of each whole group within `lags`.
fn firsts(lags: Range<i64>) -> impl Iterator<Item = i64> {
    (-(-lags.start).div_euclid(GROUP)..lags.end.div_euclid(GROUP)).map(|group| group * GROUP)
}

fn group_gain(gains: &[f32], first: i64) -> f64 {
    gains[first as usize & (gains.len() - 1)..][..GROUP as usize].iter().sum::<f32>().into()
}

fn spectrum(taps: impl Iterator<Item = (i64, Complex32)>, blocks: &mut Blocks) -> Buffer {
    let (mut padded, mut spectrum) = (Buffer::zeros(blocks.size), Buffer::dirty(blocks.size));
    taps.for_each(|(lag, tap)| padded[blocks.index(lag)] = tap);
    blocks.forward.copy(&padded, &mut spectrum);
    spectrum
}

//! Subcarriers close to half the sample rate, which a radio does not pass cleanly.
//!
//! Its filters, and any delay between samples, ring for longer than the prefix there. Symbols then
//! interfere with each other, and every strong scatterer grows a trail of ghosts.

use std::ops::Range;

use crate::dsp::widen;
use crate::{Complex32, Complex64};

/// The fraction of the sample rate that radios pass cleanly: 200 subcarriers of 256.
pub(crate) const CLEAN_SHARE: f64 = 0.785;
/// A band within this fraction of the sample rate already has guard bands, and is not tested.
const GUARDED_SHARE: f64 = 0.9;
/// The numbers of subcarriers that are tested at each edge, and in the middle.
const EDGE_COLUMNS: usize = 4;
const MIDDLE_COLUMNS: usize = 16;
/// The edges are spoilt if the time-varying part of their echo has this many times the middle's energy.
const EXCESS: f64 = 5.0;
/// The edges are also spoilt if their power gain is below this fraction of the lowest gain in the middle.
const ROLL_OFF: f64 = 0.75;
/// Roll-off is tested only if the lowest gain in the middle is at least this fraction of the highest.
const FLATNESS: f64 = 0.3;
/// The rounding error as a fraction of an echo's energy, with a wide margin.
const ROUNDING: f64 = 1e-10;

/// The subcarriers within the central fraction `share` of the sample rate, and at least the middle three.
pub(crate) fn central(subcarriers: usize, share: f64) -> Range<usize> {
    let half = ((share * subcarriers as f64 / 2.0) as usize).max(1);
    (subcarriers / 2).saturating_sub(half)..(subcarriers / 2 + half + 1).min(subcarriers)
}

/// Whether the ends of the used `band` show inter-symbol interference, or a filter's roll-off. `statics` is
/// the response of any static paths that were subtracted from `echo`.
pub(crate) fn edges_are_spoilt(
    subcarriers: usize,
    band: Range<usize>,
    sent: &[Complex32],
    (echo, statics): (&[Complex32], Option<&[Complex32]>),
) -> bool {
    let (guarded, clean) = (central(subcarriers, GUARDED_SHARE), central(subcarriers, CLEAN_SHARE));
    let inner = band.start.max(clean.start)..band.end.min(clean.end);
    if inner.len() < MIDDLE_COLUMNS || sent.len() < 4 * subcarriers {
        return false;
    }
    let column = |n: usize| {
        let cancelled = statics.map_or(Complex32::ZERO, |own| own[n]);
        Column::of([&sent[n..], &echo[n..]], subcarriers, cancelled)
    };
    let low = Vec::from_iter((band.start..guarded.start).take(EDGE_COLUMNS).filter_map(column));
    let high = Vec::from_iter((guarded.end..band.end).rev().take(EDGE_COLUMNS).filter_map(column));
    if low.is_empty() && high.is_empty() {
        return false;
    }
    let spread = |i: usize| inner.start + (2 * i + 1) * inner.len() / (2 * MIDDLE_COLUMNS);
    let middle = Vec::from_iter((0..MIDDLE_COLUMNS).map(spread).filter_map(column));
    let changing =
        |all: &[Column]| all.iter().map(|own| own.changing).sum::<f64>() / all.len() as f64;
    let least = |all: &[Column]| all.iter().map(|own| own.gain).fold(f64::INFINITY, f64::min);
    // The roll-off is visible only with one dominant path. Several paths make dips of their own.
    let is_steady = middle.iter().map(|own| own.steady - EXCESS * own.changing).sum::<f64>() > 0.0;
    let is_one_path = is_steady && middle.iter().all(|own| least(&middle) > FLATNESS * own.gain);
    let is_low = |edge: &[Column]| edge.is_empty() || least(edge) < ROLL_OFF * least(&middle);
    let rolls_off = is_one_path && is_low(&low) && is_low(&high);
    rolls_off || changing(&[low, high].concat()) > EXCESS * changing(&middle)
}

/// One subcarrier's power gain, and its echo's energy split into what a static channel explains and the rest.
#[derive(Clone)]
struct Column {
    gain: f64,
    steady: f64,
    changing: f64,
}

impl Column {
    fn of([sent, echo]: [&[Complex32]; 2], stride: usize, cancelled: Complex32) -> Option<Self> {
        let (mut cross, mut sent_energy, mut echo_energy) = (Complex64::ZERO, 0.0, 0.0);
        for (&x, &y) in sent.iter().zip(echo).step_by(stride) {
            let (x, y) = (widen(x), widen(y) + widen(x) * widen(cancelled));
            cross += x.conj() * y;
            sent_energy += x.norm_sqr();
            echo_energy += y.norm_sqr();
        }
        let steady = cross.norm_sqr() / sent_energy;
        let changing = (1.0 + ROUNDING) * echo_energy - steady;
        (sent_energy > 0.0).then_some(Self { gain: steady / sent_energy, steady, changing })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::testing::{PAPER, scene};

    #[test]
    fn the_clean_band_is_that_of_200_subcarriers_around_dc() {
        assert_eq!(central(256, CLEAN_SHARE), 28..229);
        assert_eq!((central(256, 1.0), central(5, 1.0), central(4, 0.1)), (0..256, 0..5, 1..4));
    }

    #[test]
    fn a_roll_off_counts_but_not_the_dips_of_two_paths_or_noise() {
        for seed in 0..200 {
            let (sent, mut echo) = scene(&PAPER, seed, None, &[(0.3, 0.0, 20.0)]);
            assert!(!edges_are_spoilt(256, 0..256, &sent, (&echo, None)));
            for row in echo.chunks_exact_mut(256) {
                [0, 1, 254, 255].into_iter().for_each(|n| row[n] *= 0.6);
            }
            for band in [0..256, 0..229, 28..256] {
                assert!(edges_are_spoilt(256, band, &sent, (&echo, None)));
            }

            let pair = [(3.0, 0.0, 20.0), (3.5 + (seed % 10) as f64 / 2.0, 0.0, 20.0)];
            for echoes in [&pair[..], &[]] {
                let (sent, echo) = scene(&PAPER, seed, None, echoes);
                assert!(!edges_are_spoilt(256, 0..256, &sent, (&echo, None)), "{seed} {echoes:?}");
            }
        }
    }

    #[test]
    fn interference_counts_only_in_a_band_without_guards() {
        let echoes = [(0.4, 0.0, 60.0), (9.0, 2.0, 20.0), (10.0, 2.0, 20.0)];
        for seed in 0..50 {
            let (sent, mut echo) = scene(&PAPER, seed, None, &echoes);
            assert!(!edges_are_spoilt(256, 0..256, &sent, (&echo, None)));
            // The edges receive the previous symbol too, at a tenth of the leakage's amplitude.
            for i in (256..echo.len()).filter(|i| !(4..252).contains(&(i % 256))) {
                echo[i] += 100.0 * sent[i - 256];
            }
            assert!(edges_are_spoilt(256, 0..256, &sent, (&echo, None)));
            assert!(!edges_are_spoilt(256, 28..229, &sent, (&echo, None)));
        }
    }
}

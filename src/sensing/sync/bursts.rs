//! The gain and the phase that a transmitter gives each packet, or each symbol of a grid.
//!
//! Wi-Fi starts each packet with a new phase, and NR rotates each symbol by a phase that depends on the
//! carrier (3GPP TS 38.211, 5.4). These gains are measured on the static response and applied to the sent
//! samples. Cost: four transforms of a frame that has such pieces (packets or symbols).

use std::ops::Range;

use super::clock::{EARLY_TAPS, LATE_TAPS, Response};
use super::correlate::Path;
use super::search::derotated;
use crate::dsp::{Buffer, narrow, vector, widen};
use crate::{Complex32, Complex64};

/// Packets are separated by at least this many samples that are 30 dB below the frame's mean power. The
/// shortest gap of 802.11, 2 µs, has 40 samples at 20 MS/s.
const SILENCE: usize = 16;
const SILENT_SHARE: f64 = 1e-3;
/// A fitted complex value must explain this many times the noise power. Noise alone does so once in 10¹³.
const SIGNIFICANCE: f64 = 30.0;
/// A fit must explain this fraction of the residual to matter: 0.2 dB.
const MIN_SHARE: f64 = 0.05;
/// The rounds that fit the gains and the response alternately. Each lowers the error by about 20 dB.
const LEARNING_ROUNDS: usize = 4;
/// While all pieces have the same gain, only the first frames and then one frame in this many are checked.
const CHECK_FRAMES: u64 = 16;

/// The packets of `sent`, with half of the silence around them. With no silence there is one.
pub(super) fn packets(sent: &[Complex32], mean_power: f64) -> Vec<Range<usize>> {
    let is_silent = |samples: &[Complex32]| {
        vector::energy(samples) < SILENT_SHARE * mean_power * samples.len() as f64
    };
    // Testing the first sample is enough to show that most chunks are not silent.
    let quiet = (SILENT_SHARE * mean_power * SILENCE as f64) as f32;
    let (mut starts, mut silence) = (vec![0], None);
    for (at, piece) in (0..).step_by(SILENCE).zip(sent.chunks(SILENCE)) {
        if piece[0].norm_sqr() < quiet && is_silent(piece) {
            silence.get_or_insert(at);
        } else if let Some(first @ 1..) = silence.take() {
            starts.push((first + at) / 2);
        }
    }
    starts.push(sent.len());
    starts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// The energy that `path` explains in `received`, if each of the `pieces` of `sent` has a gain of its own.
pub(super) fn explained(
    sent: &[Complex32],
    pieces: &[Range<usize>],
    received: &[Complex32],
    path: &Path,
) -> f64 {
    let echo = derotated(received, path.lag(), sent.len(), path.carrier);
    let own = |piece: &Range<usize>| Fit::of(&sent[piece.clone()], &echo[piece.clone()]);
    pieces.iter().map(own).map(|fit| fit.gain.norm_sqr() * fit.energy).sum()
}

/// The least-squares gain of an expected signal, and that signal's energy.
#[derive(Clone, Copy)]
struct Fit {
    gain: Complex64,
    energy: f64,
}

impl Fit {
    fn of(expected: &[Complex32], echo: &[Complex32]) -> Self {
        let energy = vector::energy(expected).max(f64::MIN_POSITIVE);
        Self { gain: widen(vector::dot(expected, echo)) / energy, energy }
    }
}

#[derive(Default)]
pub(super) struct PieceGains {
    response: Option<Response>,
    /// Whether the pieces' gains have been seen to differ, and the number of frames that had several pieces.
    differ: bool,
    frames: u64,
}

impl PieceGains {
    /// Whether the next frame, which has this number of `pieces`, is to be measured.
    pub(super) fn is_due(&mut self, pieces: usize) -> bool {
        self.frames += u64::from(pieces > 1);
        self.differ
            || (pieces > 1 && (self.frames <= 4 || self.frames.is_multiple_of(CHECK_FRAMES)))
    }

    /// Gives each of the `pieces` of `sent` the gain that it has in `echo`, which starts at range zero. A
    /// carrier offset is kept out of the gains. Unless the offset `is_tracked`, a frame with one is left
    /// unchanged.
    pub(super) fn apply(
        &mut self,
        sent: &mut [Complex32],
        pieces: &[Range<usize>],
        echo: &[Complex32],
        is_tracked: bool,
    ) {
        if echo.len() < 4 * (EARLY_TAPS + LATE_TAPS) {
            return;
        }
        // The echo of the frames before and after is unknown at the ends, and a DC offset is no echo.
        let (sure, mean) =
            (LATE_TAPS..echo.len() - EARLY_TAPS, vector::total(echo) / echo.len() as f32);
        let echo: Vec<Complex32> = echo.iter().map(|sample| sample - mean).collect();
        let inside = |piece: &Range<usize>| {
            piece.start.clamp(sure.start, sure.end)..piece.end.clamp(sure.start, sure.end)
        };
        let fit = |expected: &[Complex32], piece: Range<usize>| {
            Fit::of(&expected[piece.clone()], &echo[piece])
        };

        let (mut scaled, mut expected) = (Buffer::from(&*sent), Buffer::from(&*sent));
        let mut gains = vec![Complex64::ONE; pieces.len()];
        let learns = self.response.is_none() || !self.differ;
        let mut response = self.response.clone().unwrap_or(Response::ZERO);
        for round in 0..if learns { LEARNING_ROUNDS } else { 2 } {
            let is_first = round == 0 && self.response.is_none();
            if learns && round > 0 {
                response.learn(&scaled, &echo, sure.clone(), 1.0);
            }
            if !is_first {
                response.apply(&scaled, &mut expected);
            }
            let fits: Vec<Fit> = pieces.iter().map(|piece| fit(&expected, inside(piece))).collect();
            let energy: f64 = fits.iter().map(|own| own.energy).sum();
            let explained: f64 = fits.iter().map(|own| own.gain.norm_sqr() * own.energy).sum();
            let rms = if is_first { (explained / energy).sqrt() } else { 1.0 };
            for ((piece, own), gain) in pieces.iter().zip(fits).zip(&mut gains) {
                // A very short piece at the frame's end has too little energy to be measured.
                let is_stump = own.energy * sent.len() as f64 <= energy;
                let step = if is_stump { Complex64::ONE } else { own.gain / rms };
                *gain *= step;
                vector::scale(&mut scaled[piece.clone()], narrow(*gain), &sent[piece.clone()]);
                expected[piece.clone()].iter_mut().for_each(|sample| *sample *= narrow(step));
            }
        }
        if !vector::energy(&scaled).is_normal() {
            return;
        }

        let residual =
            vector::energy(&vector::difference(&echo[sure.clone()], &expected[sure.clone()]));
        let matters = |energy: f64, values: usize| {
            energy > residual * MIN_SHARE.max(SIGNIFICANCE * values as f64 / sure.len() as f64)
        };
        // The phase change between the halves of each piece gives the carrier offset, in radians per sample.
        let (mut moment, mut inertia, mut whole) =
            (0.0, f64::MIN_POSITIVE, (Complex64::ZERO, 0.0, 0.0));
        for (piece, gain) in pieces.iter().map(inside).zip(&gains) {
            let middle = piece.start.midpoint(piece.end);
            let [early, late] =
                [piece.start..middle, middle..piece.end].map(|half| fit(&expected, half));
            let weight = early.energy * late.energy / (early.energy + late.energy);
            let apart = piece.len() as f64 / 2.0;
            moment += weight * apart * (early.gain.conj() * late.gain).arg();
            inertia += weight * apart * apart;
            let energy = (early.energy + late.energy) / gain.norm_sqr().max(f64::MIN_POSITIVE);
            whole = (whole.0 + gain * energy, whole.1 + gain.norm_sqr() * energy, whole.2 + energy);
        }
        let turn = if matters(moment * moment / inertia, 1) { moment / inertia } else { 0.0 };
        if turn != 0.0 && !is_tracked {
            return;
        }
        self.differ |= matters(whole.1 - whole.0.norm_sqr() / whole.2, pieces.len());
        self.response = Some(response);
        for (piece, gain) in pieces.iter().zip(gains).filter(|_| self.differ) {
            let time = (piece.start + piece.end) as f64 / 2.0 - sent.len() as f64 / 2.0;
            let gain = narrow(gain * Complex64::cis(-turn * time));
            sent[piece.clone()].iter_mut().for_each(|sample| *sample *= gain);
        }
    }
}

//! A transmitter with a crystal of its own, which shifts both its carrier and its sample clock.

use std::f64::consts::TAU;

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::faults::stream;
use super::fir::{HALF_TAPS, MAX_DELAY_DRIFT, Taps, whole_blocks};
use super::noise::stream_seed;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// The wander forgets its past in this time.
const WANDER_S: f64 = 1.0;
/// The delay is renewed at least this often, in samples. Steps that are further apart than a symbol
/// would show as movers beside a strong direct path.
const MAX_PIECE: usize = 128;
/// Samples that are kept on each side of those being read.
const MARGIN: usize = HALF_TAPS + 2;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Crystal {
    /// How much faster it runs than the receiver's.
    pub(super) offset_ppm: f64,
    /// The RMS of a Gauss-Markov process on top of that.
    pub(super) wander_ppm: f64,
}

/// Turns the transmitter's samples into those that the receiver's clock would take of them.
pub(super) struct Resampler {
    crystal: Crystal,
    numerology: Numerology,
    rng: Xoshiro256PlusPlus,
    /// The wander, in units of its RMS.
    wander: f64,
    /// Sent samples, and where among them the next output lies.
    pending: Vec<Complex32>,
    position: f64,
    /// The outputs so far less the samples that they used up.
    gained: f64,
    turns: f64,
    taps: Taps,
}

impl Resampler {
    pub(super) fn new(crystal: Crystal, numerology: &Numerology, seed: u64) -> Self {
        Self {
            crystal,
            numerology: *numerology,
            rng: Xoshiro256PlusPlus::seed_from_u64(stream_seed(seed, stream::CRYSTAL)),
            wander: 0.0,
            pending: vec![Complex32::ZERO; MARGIN],
            position: MARGIN as f64,
            gained: 0.0,
            turns: 0.0,
            taps: Taps::default(),
        }
    }

    /// Forgets what was sent. The delay that has built up is lost with it, as in a slip.
    pub(super) fn clear(&mut self) {
        (self.pending, self.position, self.gained) =
            (vec![Complex32::ZERO; MARGIN], MARGIN as f64, 0.0);
    }

    /// How late a slow crystal has made the stream.
    pub(super) fn lag_samples(&self) -> usize {
        self.gained.ceil() as usize + MARGIN
    }

    /// Replaces `line[start..]` by as many resampled samples as can be made so far.
    pub(super) fn replace(&mut self, line: &mut Vec<Complex32>, start: usize) {
        self.pending.extend(line.drain(start..));
        let rate = self.numerology.sample_rate_hz();
        loop {
            let offset = 1e-6 * (self.crystal.offset_ppm + self.crystal.wander_ppm * self.wander);
            let length = whole_blocks((MAX_DELAY_DRIFT / offset.abs()).min(MAX_PIECE as f64));
            let now = self.position as usize + 1;
            if now + length + MARGIN > self.pending.len() {
                break;
            }
            let (end, turns) = (line.len(), offset * self.numerology.center_freq_hz() / rate);
            line.resize(end + length, Complex32::ZERO);
            self.taps.set_delay(now as f64 - self.position - offset * length as f64 / 2.0);
            self.taps.add_to(
                &mut line[end..],
                &self.pending,
                now,
                Complex64::cis(TAU * self.turns),
                turns,
            );

            self.position += (1.0 + offset) * length as f64;
            self.gained -= offset * length as f64;
            self.turns = (self.turns + turns * length as f64).fract();
            let kept = (-(length as f64) / rate / WANDER_S).exp();
            self.wander = kept * self.wander
                + (1.0 - kept * kept).sqrt() * self.rng.sample::<f64, _>(StandardNormal);
        }
        let spent = (self.position as usize).saturating_sub(MARGIN);
        self.pending.drain(..spent);
        self.position -= spent as f64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{narrow, widen};

    #[test]
    fn a_tone_moves_by_the_offset_of_its_whole_frequency() {
        let numerology = Numerology::PAPER;
        for offset_ppm in [20.0, -7.0] {
            let mut resampler =
                Resampler::new(Crystal { offset_ppm, wander_ppm: 0.0 }, &numerology, 1);
            let mut line = Vec::new();
            for part in 0..100 {
                let start = line.len();
                line.extend(
                    (0..1000)
                        .map(|i| narrow(Complex64::cis(TAU * 0.3 * f64::from(1000 * part + i)))),
                );
                resampler.replace(&mut line, start);
            }
            let turns = 0.3 + 1e-6 * offset_ppm * (0.3 + 28e9 / 50e6);
            assert!(line.len() > 99_000);
            for (i, sample) in line.iter().enumerate().skip(MARGIN) {
                assert!(
                    (widen(*sample) - Complex64::cis(TAU * turns * i as f64)).norm() < 3e-3,
                    "{i}"
                );
            }
        }
    }
}

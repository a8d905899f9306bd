use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::dsp::testing::noise;
use crate::dsp::{from_db, to_db};

const LENGTH: usize = 4608;
const LEAD: usize = 8;

/// A sum of tones has an exact value at any time, and any channel is a gain for each tone.
struct Tones(Vec<(Complex64, f64)>);

impl Tones {
    fn sampled(&self, first: f64, step: f64, count: usize) -> Vec<Complex64> {
        let start = |&(gain, frequency): &(Complex64, f64)| {
            (gain * Complex64::cis(TAU * frequency * first), Complex64::cis(TAU * frequency * step))
        };
        let mut tones: Vec<_> = self.0.iter().map(start).collect();
        let next =
            |(value, turn): &mut (Complex64, Complex64)| std::mem::replace(value, *value * *turn);
        (0..count).map(|_| tones.iter_mut().map(next).sum()).collect()
    }
}

#[test]
fn the_corrected_signal_is_time_invariant_to_well_under_the_noise() {
    for seed in 0..6 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (level_db, frames) = (rng.random_range(40.0..50.0), 8);
        let drift = rng.random_range(-20e-6..20e-6);
        let (carrier, delay) = (-drift * 290.0, rng.random_range(100.0..200.0));
        let tone = |gain: Complex32| (widen(gain) / 20.0, rng.random_range(-0.39..0.39));
        let tx = Tones(noise(seed, 400).into_iter().map(tone).collect());
        let wall = rng.random_range(2.0..20.0);
        let response =
            |f: f64| from_db(level_db).sqrt() * (1.0 + 0.3 * Complex64::cis(-TAU * f * wall));
        let echo = Tones(tx.0.iter().map(|&(gain, f)| (gain * response(f), f)).collect());
        let sent: Vec<_> = tx.sampled(0.0, 1.0, frames * LENGTH).into_iter().map(narrow).collect();

        // Received sample i holds the echo at the sent time (i − delay)/(1 + drift).
        let (count, step) = (frames * LENGTH + 400, 1.0 / (1.0 + drift));
        let impair = |((i, echo), noise): ((usize, Complex64), Complex32)| {
            let mixed = echo * Complex64::cis(TAU * carrier * (i as f64 - delay) * step);
            narrow(mixed + 0.006 * mixed.conj() + Complex64::new(30.0, -20.0)) + noise
        };
        let echoes = echo.sampled(-delay * step, step, count).into_iter().enumerate();
        let rx: Vec<Complex32> = echoes.zip(noise(99, count)).map(impair).collect();

        // The initial estimate has no drift, and its carrier is off by a twentieth of a cycle per frame.
        let coarse =
            ClockState { delay, carrier: carrier + 0.05 / LENGTH as f64, ..ClockState::default() };
        let (mut tracker, mut out) = (ClockTracker::new(coarse, LENGTH, LEAD), Vec::new());
        for (start, sent) in (0..).step_by(LENGTH).zip(sent.chunks(LENGTH)) {
            let span = tracker.span(start);
            match tracker.track(start, sent, &rx[span.start as usize..span.end as usize]) {
                Tracked::Corrected(samples) => out.extend(samples.iter().map(|&x| widen(x))),
                _ => panic!("seed {seed}: the frame at {start} was not corrected"),
            }
        }
        let clocks = tracker.clocks();
        assert!((clocks.drift - drift).abs() < 0.2e-6, "{clocks:?} for {drift}");
        assert!((clocks.carrier - carrier).abs() < 1e-7, "{clocks:?} for {carrier}");

        // One delay and one gain for the whole run must explain all but the unit noise.
        let want = echo.sampled(-(LEAD as f64), 1.0, out.len());
        let residual = |shift: f64| {
            let want = echo.sampled(shift - LEAD as f64, 1.0, want.len());
            let product: Complex64 = want.iter().zip(&out).map(|(a, b)| a.conj() * b).sum();
            let energy = |x: &[Complex64]| x.iter().map(Complex64::norm_sqr).sum::<f64>();
            (energy(&out) - product.norm_sqr() / energy(&want)) / out.len() as f64
        };
        let mut shift = 0.0;
        for width in [0.02, 0.002] {
            let [early, middle, late] = [-width, 0.0, width].map(|offset| residual(shift + offset));
            shift += width * (early - late) / (2.0 * (early + late - 2.0 * middle));
        }
        let excess_db = to_db(residual(shift));
        assert!(
            excess_db < 0.1,
            "seed {seed}: {excess_db:.2} dB over the noise at {level_db:.0} dB"
        );
    }
}

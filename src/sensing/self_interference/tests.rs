use proptest::prelude::*;

use super::*;
use crate::Complex64;
use crate::dsp::testing::{noise, seeded};
use crate::dsp::{narrow, to_db, widen};
use crate::sensing::testing::{PAPER, frame, numerology, scene};
use crate::waveform::Modulator;

fn transmit(numerology: Numerology, frames: u64) -> Vec<Complex32> {
    let central = Some(numerology.subcarriers() * 25 / 64 * 2);
    let grids: Vec<Complex32> =
        (0..frames).flat_map(|seed| frame(&numerology, seed, central)).collect();
    let mut samples = vec![Complex32::ZERO; frames as usize * numerology.frame_samples()];
    Modulator::new(numerology).modulate(&grids, &mut samples);
    samples
}

/// `x` through taps (lag, gain at each time), by the defining sum, plus noise of unit power.
fn through(x: &[Complex32], taps: impl Fn(usize) -> Vec<(i64, Complex64)>) -> Vec<Complex32> {
    let at = |t: i64| {
        usize::try_from(t).ok().and_then(|t| x.get(t)).map_or(Complex64::ZERO, |&x| widen(x))
    };
    let echo =
        |t: usize| taps(t).iter().map(|(lag, gain)| gain * at(t as i64 - lag)).sum::<Complex64>();
    noise(99, x.len()).iter().enumerate().map(|(t, noise)| narrow(echo(t)) + noise).collect()
}

fn cancel(
    numerology: Numerology,
    tx: &[Complex32],
    rx: &[Complex32],
) -> (Vec<Cancelled>, Option<Cancellation>) {
    let mut canceller = SelfInterference::new(numerology, SelfInterferenceOptions::default());
    let (length, mut done) = (numerology.frame_samples(), Vec::new());
    for (index, (tx, rx)) in (0..).zip(tx.chunks(length).zip(rx.chunks(length))) {
        done.extend(canceller.push(index, tx, Buffer::from(rx)));
    }
    done.extend(canceller.finish());
    assert!(done.iter().map(|frame| frame.index).eq(0..(tx.len() / length) as u64));
    (done, canceller.figures())
}

fn left_db(frames: &[Cancelled]) -> f64 {
    let power = |frame: &Cancelled| vector::energy(&frame.rx) / frame.rx.len() as f64;
    to_db(frames.iter().map(power).sum::<f64>() / frames.len() as f64)
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn any_frame_size_scale_and_paths_go_down_to_the_noise(
        n in 32usize..300, m in 1usize..20, lags in [-200i64..0, 30i64..2000], exponent in -4i32..5,
    ) {
        let numerology = numerology(n, m);
        let tx = transmit(numerology, 60_000 / numerology.frame_samples() as u64);
        let taps = vec![(2, Complex64::from_polar(3000.0, 1.0)), (lags[0], 20.0.into()), (lags[1], 50.0.into())];
        let rx: Vec<Complex32> = through(&tx, |_| taps.clone()).iter().map(|y| y + 40.0).collect();
        let scaled: Vec<Complex32> = tx.iter().map(|x| x * 10f32.powi(exponent)).collect();
        let (frames, _) = cancel(numerology, &scaled, &rx);
        prop_assert!(frames.iter().all(|frame| frame.loss.is_none()));
        prop_assert!(left_db(&frames).abs() < 0.2, "{}", left_db(&frames));
    }
}

#[test]
fn the_residual_and_the_profile_add_up_to_the_grid_and_a_slow_path_stays_in_the_residual() {
    // The path rotates by 0.02 cycle in a frame, so it averages to zero over 100 frames.
    let (tx, turn) =
        (transmit(PAPER, 100), |t: f64| Complex64::from_polar(5.0, -0.1257 * t / 9216.0));
    let rx = through(&tx, |t| vec![(12, 1000.0.into()), (22, turn(t as f64))]);
    let mut demodulator = Demodulator::new(PAPER);
    let [mut sent, mut echo, mut plain] = [(); 3].map(|()| Buffer::zeros(8192));
    for (frame, (tx, rx)) in
        cancel(PAPER, &tx, &rx).0.iter().zip(tx.chunks(9216).zip(rx.chunks(9216)))
    {
        for (samples, grid) in [(tx, &mut sent), (&frame.rx, &mut echo), (rx, &mut plain)] {
            demodulator.demodulate(samples, grid);
        }
        let (left, sent_energy) = (vector::energy(&echo), vector::energy(&sent));
        assert!(
            frame.index < 95 || (left / (25.0 * sent_energy + 8192.0) - 1.0).abs() < 0.2,
            "{left}"
        );
        let response = frame.profile.as_ref().unwrap().response(&PAPER);
        echo.chunks_mut(256)
            .zip(sent.chunks(256))
            .for_each(|(y, x)| vector::add_product(y, x, &response));
        // Both paths lie within the prefix, so the plain demodulator is exact.
        vector::add_scaled(&mut echo, -Complex32::ONE, &plain);
        assert!(
            vector::energy(&echo) < 0.05 * 8192.0,
            "{} in frame {}",
            vector::energy(&echo),
            frame.index
        );
    }
}

#[test]
fn a_far_path_that_drifts_is_followed() {
    // With fixed taps, a 30 dB path that rotates a radian in 600 frames would leave 19 dB by the end.
    let tx = transmit(PAPER, 200);
    let far = |t: usize| Complex64::from_polar(36.0, t as f64 / 9216.0 / 600.0);
    let (frames, _) =
        cancel(PAPER, &tx, &through(&tx, |t| vec![(2, 1000.0.into()), (300, far(t))]));
    assert!(left_db(&frames[100..]) < 1.5, "{}", left_db(&frames[100..]));
}

#[test]
fn a_real_signal_is_its_own_image_and_still_converges() {
    let tx: Vec<Complex32> = transmit(PAPER, 8).iter().map(|x| x.re.into()).collect();
    let (frames, figures) =
        cancel(PAPER, &tx, &through(&tx, |_| vec![(4, Complex64::new(900.0, 500.0))]));
    assert!(left_db(&frames).abs() < 0.2 && figures.unwrap().image_db.is_none());
}

#[test]
fn the_papers_channel_is_left_to_the_grid() {
    let (mut tx, mut rx) = (vec![Complex32::ZERO; 5 * 9216], vec![Complex32::ZERO; 5 * 9216]);
    for (seed, (tx, rx)) in (0..).zip(tx.chunks_mut(9216).zip(rx.chunks_mut(9216))) {
        let sent = scene(&PAPER, seed, None, &[]).0;
        let channel = crate::sensing::testing::channel(&PAPER, 1, &[(0.3, 0.2, 40.0)]);
        let echo = crate::sensing::testing::through(&sent, &channel, seed);
        Modulator::new(PAPER).modulate(&sent, tx);
        Modulator::new(PAPER).modulate(&echo, rx);
    }
    let (frames, figures) = cancel(PAPER, &tx, &rx);
    assert!(figures.is_none() && frames.iter().all(|frame| frame.profile.is_none()));
}

#[test]
fn silence_and_noiseless_frames_are_no_upsets() {
    let (tx, silence) = (transmit(PAPER, 8), vec![Complex32::ZERO; 8 * 9216]);
    for (tx, rx) in [(&tx, &silence), (&silence, &tx), (&tx, &tx)] {
        let (frames, _) = cancel(PAPER, tx, rx);
        assert!(
            frames
                .iter()
                .all(|frame| frame.loss.is_none() && vector::energy(&frame.rx).is_finite())
        );
    }
}

use std::f64::consts::TAU;

use proptest::prelude::*;

use super::*;
use crate::Complex64;
use crate::dsp::testing::{noise, seeded};
use crate::dsp::{narrow, to_db, widen};
use crate::sensing::testing::{PAPER, bound, channel, error, frame, numerology, scene, through};
use crate::sensing::{
    Aperture, Cfar, CfarOptions, Detection, Evidence, LinearFilter, Map, MaxLikelihood,
    RangeDoppler, Restorer, Window,
};
use crate::waveform::{Demodulator, Modulator};

type Scatterer = (f64, f64, f64);

struct Outcome {
    detections: Vec<Detection>,
    /// The residual's power over the used elements, in dB.
    left_db: f64,
    subtracted: SubtractedPoints,
    map: Map,
}

/// The default chain on one frame.
fn process(
    numerology: Numerology,
    sent: &[Complex32],
    echo: &[Complex32],
    seeds: &[Position],
    advance_samples: f64,
) -> Outcome {
    let mut canceller = Canceller::new(numerology, CancellerOptions::default()).unwrap();
    let history = GridHistory { advance_samples, ..GridHistory::default() };
    let (mut residual, mut filtered) = (Buffer::from(echo), echo.to_vec());
    let subtracted = canceller.cancel(sent, &mut [&mut residual], seeds, history);
    let snr = subtracted.left.map_or(0.0, |left| left.all.scatterers / left.all.noise);
    LinearFilter::Wiener { snr }.apply(sent, &residual, &mut filtered);
    let mut transform = RangeDoppler::new(numerology, Window::None, Window::None);
    transform.set_aperture(&Aperture::of(&numerology, sent));
    let mut map = transform.transform(&filtered);
    Restorer::new(numerology).restore(&mut [&mut map], sent, Some(&subtracted), history);
    let options = CfarOptions { pfa: 1e-8, between_cells: true, ..CfarOptions::default() };
    let mut detections = Cfar::new(numerology, options).unwrap().detect(&map, &[]);
    let evidence = Evidence { sent, echoes: &[&residual], maps: &[&map], ..Evidence::default() };
    MaxLikelihood::new(numerology).estimate(evidence, &mut detections);
    let used = residual.iter().zip(sent).filter(|(_, x)| **x != Complex32::ZERO);
    let used: Vec<Complex32> = used.map(|(e, _)| *e).collect();
    Outcome {
        detections,
        left_db: to_db(vector::energy(&used) / used.len() as f64),
        subtracted,
        map,
    }
}

#[track_caller]
fn assert_finds_only(outcome: &Outcome, scatterers: &[Scatterer], reach: f64) {
    let found: Vec<_> = outcome
        .detections
        .iter()
        .map(|found| (found.position.q, found.position.k, found.snr_db()))
        .collect();
    let near = |&(q, k, _): &Scatterer| {
        let (error_q, error_k) = error(&outcome.detections, q, k);
        error_q.hypot(error_k) < reach
    };
    assert!(
        found.len() == scatterers.len() && scatterers.iter().all(near),
        "{found:.2?} for {scatterers:.2?}"
    );
}

/// A radio's response on one of `n` subcarriers: a droop, a slope and a short reflection.
fn radio_response(subcarrier: usize, n: usize) -> Complex64 {
    let f = subcarrier as f64 / n as f64 - 0.5;
    (1.0 + 0.1 * f - 0.9 * f * f) * (1.0 + Complex64::from_polar(0.04, 1.0 - TAU * 1.4 * f))
}

fn filtered_echo(
    numerology: &Numerology,
    sent: &[Complex32],
    seed: u64,
    scatterers: &[Scatterer],
) -> Vec<Complex32> {
    let n = numerology.subcarriers();
    let mut channel = channel(numerology, seed, scatterers);
    for (i, value) in channel.iter_mut().enumerate() {
        *value *= radio_response(i % n, n);
    }
    through(sent, &channel, seed)
}

/// Guard bands, and an empty centre.
fn radio_frame(numerology: &Numerology, seed: u64) -> Vec<Complex32> {
    let mut sent = frame(numerology, seed, Some(200));
    sent.chunks_exact_mut(256).for_each(|row| row[128] = Complex32::ZERO);
    sent
}

#[test]
fn off_grid_clutter_goes_down_to_the_noise_and_is_still_reported() {
    for clutter_db in [20.0, 40.0, 80.0] {
        let scatterers = [
            (0.4, 0.0, clutter_db),
            (7.2, 1.5, clutter_db - 10.0),
            (25.6, 0.0, -18.0),
            (16.5, -5.5, -19.0),
        ];
        for seed in 0..20 {
            let (sent, echo) = scene(&PAPER, seed, None, &scatterers);
            let outcome = process(PAPER, &sent, &echo, &[], 0.0);
            assert_finds_only(&outcome, &scatterers, 0.2);
            assert!(outcome.left_db.abs() < 0.25, "{}", outcome.left_db);
            assert!((outcome.detections[0].power_db() - clutter_db).abs() < 0.03);
        }
    }
}

#[test]
fn estimates_are_at_the_bound_with_good_seeds_wrong_seeds_or_none() {
    let scatterers = [(0.3, -0.35, 40.0), (-24.3, 0.1, 10.0), (18.4, 7.6, 10.0)];
    let good = scatterers.map(|(q, k, _)| Position::new(q + 0.01, k - 0.01));
    let wrong = [
        Position::new(1.0, 0.0),
        Position::new(60.0, 3.0),
        Position::new(18.0, 8.0),
        Position::new(18.0, 8.0),
    ];
    for seeds in [&good[..], &wrong, &[]] {
        let mut squares = [0.0; 2];
        for seed in 0..100 {
            let (sent, echo) = scene(&PAPER, seed, None, &scatterers);
            let outcome = process(PAPER, &sent, &echo, seeds, 0.0);
            assert_finds_only(&outcome, &scatterers, 0.01);
            for &(q, k, _) in &scatterers[1..] {
                let (error_q, error_k) = error(&outcome.detections, q, k);
                squares = [
                    squares[0] + error_q * error_q / 200.0,
                    squares[1] + error_k * error_k / 200.0,
                ];
            }
        }
        let ratios =
            [squares[0].sqrt() / bound(256.0, 10.0), squares[1].sqrt() / bound(32.0, 10.0)];
        assert!(ratios.iter().all(|ratio| (0.85..1.15).contains(ratio)), "{ratios:?}");
    }
}

#[test]
fn the_ripple_of_a_radios_filter_makes_no_ghosts() {
    let scenes: [&[Scatterer]; 2] = [
        &[(9.6, 4.4, 30.0), (15.0, -1.5, -15.0)],
        &[(5.2, -7.0, 20.0), (21.0, -7.1, -12.0), (0.7, -3.3, -15.0)],
    ];
    for scatterers in scenes {
        let exact: Vec<Position> =
            scatterers.iter().map(|&(q, k, _)| Position::new(q, k)).collect();
        for seed in 0..20 {
            let sent = radio_frame(&PAPER, seed);
            let seeds = if seed % 2 == 0 { &exact[..] } else { &[] };
            let outcome =
                process(PAPER, &sent, &filtered_echo(&PAPER, &sent, seed, scatterers), seeds, 0.0);
            assert_finds_only(&outcome, scatterers, 0.3);
            assert!(outcome.subtracted.points.len() <= scatterers.len());
        }
    }
}

#[test]
fn a_dwell_with_lost_frames_shows_a_walker_beside_a_wall() {
    let dwell = PAPER.dwell(256, 8).unwrap();
    let scatterers = [(0.0, 0.0, 60.0), (4.8, 0.0, 35.0), (4.5, 3.4, -22.0)];
    for seed in 0..4 {
        let mut sent = radio_frame(&dwell, seed);
        sent[40 * 256..64 * 256].fill(Complex32::ZERO);
        assert_finds_only(
            &process(
                dwell,
                &sent,
                &through(&sent, &channel(&dwell, seed, &scatterers), seed),
                &[],
                0.0,
            ),
            &scatterers,
            0.3,
        );
    }
}

/// The echo grid of movers, simulated in the time domain so that their phase rotates within each
/// symbol. Each mover is a delay, a Doppler cell and a gain.
fn echo_with_ici(
    seed: u64,
    sent: &[Complex32],
    movers: &[(usize, f64, Complex64)],
    advance: usize,
) -> Vec<Complex32> {
    let mut tx = vec![Complex32::ZERO; PAPER.frame_samples()];
    Modulator::new(PAPER).modulate(sent, &mut tx);
    let mut rx = noise(seed, tx.len());
    for &(delay, k, gain) in movers {
        for (t, y) in rx.iter_mut().enumerate().skip(delay + advance) {
            let turn = Complex64::cis(-TAU * k * t as f64 / tx.len() as f64);
            *y += narrow(widen(tx[t - delay - advance]) * gain * turn);
        }
    }
    let (mut demodulator, mut echo) = (Demodulator::new(PAPER), sent.to_vec());
    demodulator.set_advance(advance as f64);
    demodulator.demodulate(&rx, &mut echo);
    echo
}

#[test]
fn a_fast_movers_spread_between_subcarriers_goes() {
    // The mover's ICI is 22 dB above the noise.
    let (sent, (delay, k), advance) = (frame(&PAPER, 1, None), (6, 8.3), 8);
    let echo = echo_with_ici(2, &sent, &[(delay, k, 31.6.into())], advance);
    let outcome = process(PAPER, &sent, &echo, &[], advance as f64);
    assert_finds_only(&outcome, &[(delay as f64, k, 30.0)], 0.01);
    assert!(outcome.left_db < 1.0, "{}", outcome.left_db);
}

#[test]
fn a_restored_map_reads_each_scatterers_power() {
    let (sent, echo) = scene(&PAPER, 1, None, &[(0.0, 0.0, 40.0), (18.5, 8.0, 10.0)]);
    let outcome = process(PAPER, &sent, &echo, &[], 0.0);
    let power = outcome.map.power();
    assert!((power[PAPER.map_index(0, 0)] / 1e4 - 1.0).abs() < 1e-3);
    // Half a cell off, the gain is (2/π)².
    assert!((power[PAPER.map_index(19, 8)] / 4.053 - 1.0).abs() < 0.03);
}

#[test]
fn a_drawn_lobe_has_the_values_of_the_point_that_was_subtracted() {
    for (numerology, central) in [(PAPER, Some(200)), (numerology(75, 9), None)] {
        let (sent, echo) = scene(&numerology, 1, central, &[(7.3, -2.4, 30.0)]);
        let (outcome, mut filtered) = (process(numerology, &sent, &echo, &[], 0.0), echo.clone());
        LinearFilter::Reciprocal.apply(&sent, &echo, &mut filtered);
        let plain = RangeDoppler::new(numerology, Window::None, Window::None).transform(&filtered);
        for index in [(7, -2), (8, -2), (7, -3)].map(|(q, k)| numerology.map_index(q, k)) {
            let (drawn, want) = (outcome.map.values()[index], plain.values()[index]);
            assert!((drawn - want).norm() < 0.03 * want.norm(), "{drawn} for {want}");
        }
    }
}

#[test]
fn silence_and_noiseless_frames_give_no_ghosts() {
    let (sent, silence) = (frame(&PAPER, 1, None), vec![Complex32::ZERO; 8192]);
    assert!(process(PAPER, &sent, &silence, &[], 0.0).detections.is_empty());
    assert!(process(PAPER, &silence, &sent, &[], 0.0).detections.is_empty());
    assert_finds_only(&process(PAPER, &sent, &sent, &[], 0.0), &[(0.0, 0.0, 0.0)], 1e-4);
    let scatterers = [(0.3, 0.0, 0.0), (11.2, 3.4, -50.0)];
    let echo: Vec<Complex32> =
        sent.iter().zip(channel(&PAPER, 1, &scatterers)).map(|(x, h)| x * narrow(h)).collect();
    assert_finds_only(&process(PAPER, &sent, &echo, &[], 0.0), &scatterers, 1e-3);
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn any_size_and_scale_finds_two_scatterers(
        n in 40usize..200, m in 1usize..24, q in 6.0..15.0, k in -0.45..0.45, exponent in -5i32..5, seed: u64,
    ) {
        let numerology = numerology(n, m);
        let k: f64 = if m > 2 { k * m as f64 } else { 0.0 };
        let scatterers = [(0.35, 0.0, 40.0), (q, k, 15.0)];
        let (sent, mut echo) = scene(&numerology, seed, None, &scatterers);
        echo.iter_mut().for_each(|y| *y *= 10f32.powi(exponent));
        assert_finds_only(&process(numerology, &sent, &echo, &[], 0.0), &scatterers, 0.1);
    }
}

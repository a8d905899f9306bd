//! References that fill their grid only in part, or are on no symbol grid at all.

use std::f64::consts::TAU;

use fullframe::Complex64;
use fullframe::waveform::Numerology;
use rand::Rng;

use super::transmitters::{Trial, nr_30khz, plain};
use crate::common::{assert_says, command, detections, json_lines, text};

const CORRELATED: &str = "samples are correlated";

#[track_caller]
fn assert_correlates(trial: &Trial, tx: &[Complex64], rx: &[Complex64], flags: &str, count: usize) {
    let (_, log) = trial.assert_replays(tx, rx, flags, count);
    assert_eq!(log.matches(CORRELATED).count(), 1, "{log}");
}

#[test]
fn silent_symbols_and_a_scheduler_leave_no_ghosts() {
    for seed in 0..3 {
        let mut trial = Trial::new(seed, nr_30khz(), -5.0);
        let bands: Vec<(i64, i64)> = (0..16)
            .map(|_| (trial.rng.random_range(-200..0), trial.rng.random_range(96..200)))
            .collect();
        // The last eight symbols of each frame are the uplink's, and the first two of a slot are control.
        let tx = trial.ofdm(8, |symbol, carrier| {
            let (first, width) = bands[symbol / 14];
            symbol % 28 < 20 && (symbol % 14 < 2 || (first..first + width).contains(&carrier))
        });
        let rx = trial.receive(&tx);
        assert!(!trial.assert_replays(&tx, &rx, "", 8).1.contains(CORRELATED));
    }
}

/// Eight frames whose slots have two full control symbols, and a narrow band in the others.
fn narrow_allocations(trial: &mut Trial) -> Vec<Complex64> {
    let mut band = || (trial.rng.random_range(-200..60), trial.rng.random_range(48..140));
    let bands: Vec<(i64, i64)> = (0..16).map(|_| band()).collect();
    trial.ofdm(8, |symbol, carrier| {
        let (first, width) = bands[symbol / 14];
        symbol % 14 < 2 || (first..first + width).contains(&carrier)
    })
}

#[test]
fn narrow_allocations_beside_wide_control_symbols_leave_no_ghosts() {
    for seed in 3..11 {
        let mut trial = Trial::new(seed, nr_30khz(), -2.0);
        let tx = narrow_allocations(&mut trial);
        let rx = trial.receive(&tx);
        trial.assert_replays(&tx, &rx, "", 8);
    }
}

#[test]
fn a_mover_is_not_taken_for_distortion_where_the_sent_power_varies() {
    for (seed, compression) in [(0, 0.0), (1, 0.0), (2, 0.01), (3, 0.01)] {
        let mut trial = Trial::new(seed, nr_30khz(), 10.0);
        // The power repeats twice in a frame, so these Doppler shifts are near its harmonics.
        (trial.echoes[1].1, trial.echoes[2].1) = (4.2, -1.8);
        let tx = narrow_allocations(&mut trial);
        let amplified = Vec::from_iter(tx.iter().map(|x| x * (1.0 - compression * x.norm_sqr())));
        let rx = trial.receive(&amplified);
        trial.assert_replays(&tx, &rx, "", 8);
    }
}

#[test]
fn narrow_allocations_keep_the_false_alarm_rate() {
    let (pfa, mut alarms, mut cells) = (1e-5, 0, 0);
    for seed in 0..8 {
        let mut trial = Trial::new(seed, nr_30khz(), 0.0);
        trial.echoes.truncate(1);
        let tx = narrow_allocations(&mut trial);
        let rx = trial.receive(&tx);
        trial.write(&tx, &rx);
        for line in json_lines(trial.folder.path(), &format!("{} --pfa {pfa}", trial.arguments())) {
            // One detection is the direct path.
            alarms += detections(&line).len() - 1;
            cells += trial.size.elements();
        }
    }
    // The count is Poisson, and is allowed four deviations.
    let expected = pfa * cells as f64;
    assert!(expected > 9.0 && (alarms as f64) < expected + 4.0 * expected.sqrt(), "{alarms}");
}

#[test]
fn a_comb_of_subcarriers_shows_each_echo_once_at_its_nearest_place() {
    for (seed, mover_db) in [(1, 0.0), (2, -13.0)] {
        let mut trial = Trial::new(seed, nr_30khz(), mover_db);
        let tx = trial.ofdm(6, |_, carrier| carrier.rem_euclid(6) == 1);
        let rx = trial.receive(&tx);
        trial.assert_replays(&tx, &rx, "", 6);
    }
}

#[test]
fn a_reference_in_mid_symbol_off_frequency_or_noisy() {
    let mut trial = Trial::new(1, plain(), -12.0);
    let tx = trial.ofdm(7, |_, _| true);
    let rx = trial.receive(&tx);
    assert_correlates(&trial, &tx[100..], &rx[100..], "", 6);
    let [tx_off, rx_off] = [&tx, &rx].map(|signal| trial.on_other_clock(signal, 1.5, 1.0));
    assert_correlates(&trial, &tx_off, &rx_off, "", 7);
    // The reference's noise comes back at the level of the direct path, so that is weak here.
    trial.echoes[0].2 = 15.0;
    let rx = trial.receive(&tx);
    let noisy: Vec<Complex64> = tx.iter().map(|x| x + 0.15 * trial.noise()).collect();
    assert_correlates(&trial, &noisy, &rx, "", 7);
}

#[test]
fn packets_with_gaps_and_a_padded_loop() {
    let mut trial = Trial::new(2, Numerology::new(64, 128, 16, 20e6, 5.8e9).unwrap(), -10.0);
    let symbols = trial.ofdm(7, |_, _| true);
    let mut gap = || vec![Complex64::ZERO; trial.rng.random_range(320..900)];
    let packets: Vec<Complex64> =
        symbols.chunks(40 * 80).flat_map(|packet| [packet, &gap()].concat()).collect();
    let rx = trial.receive(&packets);
    assert_correlates(&trial, &packets, &rx, "", 8);

    // The first turn of this loop is on the grid.
    let packet = [&symbols[..128 * 80], &[Complex64::ZERO; 500]].concat();
    let rx = trial.receive(&packet.repeat(8));
    assert_correlates(&trial, &packet, &rx, "--loop-tx", 8);
}

#[test]
fn a_reference_that_is_not_ofdm() {
    let mut trial = Trial::new(3, plain(), -10.0);
    // Noise in the inner two thirds of the band.
    let white: Vec<Complex64> = (0..6 * 9216 + 40).map(|_| trial.noise()).collect();
    let tap = |at: usize| {
        let time = at as f64 - 20.0;
        let sinc = if at == 20 { 2.0 / 3.0 } else { (time * TAU / 3.0).sin() / (time * TAU / 2.0) };
        1.22 * sinc * (time * TAU / 84.0).cos().powi(2)
    };
    let filtered =
        |window: &[Complex64]| window.iter().enumerate().map(|(at, x)| x * tap(at)).sum();
    let tx: Vec<Complex64> = white.windows(41).map(filtered).collect();
    let rx = trial.receive(&tx);
    assert_correlates(&trial, &tx, &rx, "", 6);
}

#[test]
fn a_pipe_that_leaves_the_grid_is_stopped_with_a_flag_that_works() {
    let mut trial = Trial::new(4, plain(), -12.0);
    let mut tx = trial.ofdm(7, |_, _| true);
    tx.drain(3 * 9216..3 * 9216 + 100);
    let rx = trial.receive(&tx);
    trial.write(&tx, &rx);
    let piped = |flags: &str| {
        let args = format!(
            "{} --tx-format cf32 --json {flags}",
            trial.arguments().replace("tx.cf32", "-")
        );
        let tx = std::fs::File::open(trial.folder.path().join("tx.cf32")).unwrap();
        command(trial.folder.path(), &args).stdin(tx).output().unwrap()
    };
    let (stopped, correlated) = (piped(""), piped("--correlate"));
    assert_eq!(stopped.status.code(), Some(2));
    assert_says(&text(&stopped.stderr), &["frame 3", "--correlate"]);
    assert!(correlated.status.success() && text(&correlated.stdout).lines().count() == 6);
}

#[test]
fn the_passive_flowgraph_finds_each_aircraft_once_in_every_dwell() {
    let folder = tempfile::tempdir().unwrap();
    let lines = json_lines(folder.path(), "run passive --frames 64");
    assert_eq!(lines.len(), 2);
    for line in &lines {
        // The scene's aircraft, half-way through a dwell of 0.258 s.
        let time = line["time_s"].as_f64().unwrap() + 0.129;
        let mut moving: Vec<_> = detections(line).into_iter().filter(|d| d.1.abs() > 2.0).collect();
        moving.sort_by(|a, b| a.0.total_cmp(&b.0));
        assert_eq!(moving.len(), 3, "{moving:?}");
        for (found, (range, velocity)) in
            moving.iter().zip([(1800.0, 45.0), (5200.0, -190.0), (9500.0, 130.0)])
        {
            let errors = (found.0 - range - velocity * time, found.1 - velocity);
            assert!(errors.0.abs() < 8.0 && errors.1.abs() < 0.5, "{moving:?}");
        }
    }
}

#[test]
fn two_movers_at_one_range_on_a_lobe_of_the_control_symbols_leave_no_ghosts() {
    let mut trial = Trial::new(3, nr_30khz(), -2.0);
    // Two slots make lobes at every second Doppler cell.
    trial.echoes = vec![trial.echoes[0], (18.4, 4.0, -2.0), (20.6, -2.0, -2.0)];
    let firsts: Vec<i64> = (0..16).map(|_| trial.rng.random_range(-140..60)).collect();
    let tx = trial.ofdm(8, |symbol, carrier| {
        symbol % 14 < 2 || (0..80).contains(&(carrier - firsts[symbol / 14]))
    });
    let rx = trial.receive(&tx);
    trial.assert_replays(&tx, &rx, "", 8);
}

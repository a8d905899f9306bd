//! What goes wrong in real captures gives the right answer, no answer, or the cause.

use fullframe::Complex32;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde_json::{Value, json};

use super::rig::{Capture, Echo, indoor, scene, transmit};
use crate::common::{assert_says, fails, json_lines, read_json, text};

const FRAME: usize = 9216;
const RADIO: &str = "latency_samples = 300.4";
const ECHOES: [Echo; 2] = [(0.0, 0.0, 40.0), (9.3, 4.4, -8.0)];
const NUMEROLOGY: &str = "--subcarriers 256 --symbols 32 --cp 32 --sample-rate 20M";

fn capture(frames: usize, echoes: &[Echo]) -> Capture {
    Capture::new(indoor(256, 32, 32), frames, &scene(RADIO, echoes))
}

#[track_caller]
fn assert_right(capture: &Capture, flags: &str, at_least: usize) {
    let lines = capture.replay(&format!("--pfa 1e-9 {flags}"));
    assert!(lines.len() >= at_least, "{} frames", lines.len());
    capture.assert_finds_only(&lines, &ECHOES, [0.3; 2]);
}

#[track_caller]
fn assert_refused(capture: &Capture, flags: &str, words: &[&str]) {
    let output = capture.output(flags);
    assert!(!output.status.success());
    assert_says(&text(&output.stderr), words);
}

#[test]
fn range_zero_is_the_first_path_and_no_sidelobe_of_a_later_one() {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    for _ in 0..6 {
        let wall = (rng.random_range(3.0..22.0), 0.0, 40.0 + rng.random_range(-6.0..12.0));
        let capture = capture(6, &[ECHOES[0], ECHOES[1], wall]);
        capture.assert_finds_only(
            &capture.replay("--pfa 1e-9"),
            &[ECHOES[0], ECHOES[1], wall],
            [0.3; 2],
        );
    }
}

#[test]
fn neither_a_dc_offset_nor_a_tone_passes_for_a_path_before_a_weak_direct_one() {
    let (folder, rng) = (tempfile::tempdir().unwrap(), &mut Xoshiro256PlusPlus::seed_from_u64(1));
    for trial in 0..16 {
        // The offset is 31 dB over the noise, and the pilots are 625 kHz apart.
        let other = if trial % 2 == 0 {
            format!("transmitter.clock_ppm = {}", rng.random_range(-15.0..15.0))
        } else {
            let hertz = 625e3 * f64::from(rng.random_range(1..12)) + rng.random_range(-3e4..3e4);
            format!("interferer = [{{ snr_db = 15, frequency_hz = {hertz} }}]")
        };
        let (delay, snr_db) = (rng.random_range(100.0..300.0), rng.random_range(6.0..15.0));
        let scene = format!(
            "radio = {{ preset = 'typical', latency_samples = {delay} }}\nleakage.snr_db = {snr_db}\n{other}"
        );
        std::fs::write(folder.path().join("s.toml"), &scene).unwrap();
        let run = "run simulate --set channel.scene=s.toml --frames 6 --set waveform.sample_rate=20M --set waveform.center_freq=5.8G";
        let found = json_lines(folder.path(), run)[0]["delay_samples"].as_f64().unwrap();
        assert!((found - delay).abs() < 1.0, "{found} in {scene}");
    }
}

#[test]
fn each_channel_locks_beside_a_dc_offset_and_a_crystal_gives_no_movers() {
    let (folder, rng) = (tempfile::tempdir().unwrap(), &mut Xoshiro256PlusPlus::seed_from_u64(1));
    for (snr_db, ppm) in [(9, 18.0), (9, 0.0), (56, 4.0)].repeat(4) {
        let scene = format!(
            "radio.preset = 'linear'\narray.channels = 4\nleakage.snr_db = {snr_db}\ntransmitter.clock_ppm = {}",
            rng.random_range(0.25..1.0) * ppm
        );
        std::fs::write(folder.path().join("s.toml"), &scene).unwrap();
        let run = "run simulate --set channel.scene=s.toml --frames 12 --pfa 1e-9 --set waveform.sample_rate=20M --set waveform.center_freq=5.8G";
        let lines = json_lines(folder.path(), run);
        let found: Vec<_> = lines.iter().flat_map(crate::common::detections).collect();
        assert!(
            lines.len() >= 11 && found.iter().all(|own| own.1.abs() < 28.0),
            "{found:?} in {scene}"
        );
    }
}

#[test]
fn a_mover_whose_doppler_shift_cancels_the_crystals_offset_is_not_taken_for_the_direct_path() {
    let folder = tempfile::tempdir().unwrap();
    // A path that shortens by twice 150 m/s is shifted by 1 ppm.
    let scene = "radio.preset = 'typical'\nleakage.snr_db = 18\ntransmitter.clock_ppm = -1\nscatterer = [{ range_m = 50, velocity_mps = -150, snr_db = 6 }]";
    std::fs::write(folder.path().join("s.toml"), scene).unwrap();
    let run = "run simulate --set channel.scene=s.toml --frames 8 --set waveform.sample_rate=20M --set waveform.center_freq=5.8G";
    let found = crate::common::detections(&json_lines(folder.path(), run)[1]);
    assert!(
        found.iter().any(|own| (own.0 - 50.0).abs() < 1.0 && (own.1 + 150.0).abs() < 5.0),
        "{found:?}"
    );
}

/// For each count of channels, a random mover must be all that moves in every dwell. `rest` gives the scene's
/// other lines.
#[track_caller]
fn assert_one_mover(
    channels: &[usize],
    snr_db: f64,
    rest: impl Fn(&mut Xoshiro256PlusPlus) -> String,
) {
    let (folder, rng) = (tempfile::tempdir().unwrap(), &mut Xoshiro256PlusPlus::seed_from_u64(1));
    for channels in channels {
        let (range_m, speed) = (rng.random_range(40.0..140.0), rng.random_range(5.0..25.0));
        let scene = format!(
            "array.channels = {channels}\n{}\nscatterer = [{{ range_m = {range_m}, velocity_mps = {speed}, snr_db = {snr_db} }}]",
            rest(rng)
        );
        std::fs::write(folder.path().join("s.toml"), &scene).unwrap();
        let run = "run simulate --set channel.scene=s.toml --frames 128 --integrate 32 --pfa 1e-9 --set waveform.sample_rate=20M --set waveform.center_freq=5.8G";
        let lines = json_lines(folder.path(), run);
        let found = lines.iter().flat_map(crate::common::detections);
        let moving: Vec<_> = found.filter(|own| own.1.abs() > 1.0).collect();
        let is_true = moving.iter().all(|own| (own.0 - range_m).abs() < 3.0);
        assert!(moving.len() == lines.len() && is_true, "{moving:?} in {scene}");
    }
}

fn two_crystals(rng: &mut Xoshiro256PlusPlus, leakage_db: f64) -> String {
    format!(
        "leakage.snr_db = {leakage_db}\ntransmitter.clock_ppm = {}",
        rng.random_range(2.0..18.0)
    )
}

#[test]
fn a_strong_mover_in_a_dwell_has_no_twin_at_range_zero_with_two_crystals() {
    assert_one_mover(&[1, 4, 1, 4], 5.0, |rng| two_crystals(rng, 45.0));
}

#[test]
fn a_mover_13_db_under_the_direct_path_has_no_harmonics_with_two_crystals() {
    assert_one_mover(&[1, 1, 1], -1.0, |rng| two_crystals(rng, 12.0));
}

#[test]
fn a_small_carrier_offset_is_found_on_a_direct_path_far_under_the_dc_offset() {
    let folder = tempfile::tempdir().unwrap();
    let scene = "radio.preset = 'typical'\nleakage.snr_db = 3\ntransmitter.clock_ppm = 0.1";
    std::fs::write(folder.path().join("s.toml"), scene).unwrap();
    for seed in 0..6 {
        let run = format!(
            "run simulate --set channel.scene=s.toml --set channel.seed={seed} --frames 24 --pfa 1e-9 --set waveform.sample_rate=20M --set waveform.center_freq=5.8G"
        );
        let lines = json_lines(folder.path(), &run);
        // Untracked, the direct path would seem to move at 15 m/s.
        let found = Vec::from_iter(lines.iter().flat_map(crate::common::detections));
        assert!(
            found.len() == 24 && found.iter().all(|own| own.1.abs() < 1.0),
            "{seed}: {found:?}"
        );
    }
}

#[test]
fn the_mirror_image_that_the_phase_fit_makes_of_a_mover_shows_in_no_beam() {
    assert_one_mover(&[4, 4], 12.0, |_| "leakage.snr_db = 56\nradio.preset = 'typical'".into());
}

#[test]
fn a_simulated_scene_without_leakage_has_its_true_ranges_also_when_replayed() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("s.toml"), "[radio]\nlatency_samples = 50.5\n[[scatterer]]\nrange_m = 60\nvelocity_mps = 100\nsnr_db = 0\n").unwrap();
    for run in ["run simulate --set channel.scene=s.toml --frames 4 --record take", "replay take"] {
        let found = crate::common::detections(&json_lines(folder.path(), run)[1])[0];
        assert!((found.0 - 60.0).abs() < 0.3 && (found.1 - 100.0).abs() < 2.0, "{found:?}");
    }
}

#[test]
fn an_unmarked_loss_costs_only_its_own_frames() {
    let mut capture = capture(60, &ECHOES);
    capture.rx.drain(10 * FRAME + 4000..30 * FRAME + 1234);
    assert_right(&capture, "", 38);
}

#[test]
fn stale_samples_from_later_in_the_same_signal_cost_only_their_own_frames() {
    let mut capture = capture(60, &ECHOES);
    capture.rx.copy_within(30 * FRAME..32 * FRAME, 0);
    assert_right(&capture, "", 57);
}

#[test]
fn a_loop_is_found_and_played_from_the_first_whole_frame() {
    let tx = transmit(indoor(256, 32, 32), 8);
    let mut capture = Capture::of(indoor(256, 32, 32), tx.repeat(4), &scene(RADIO, &ECHOES));
    capture.tx = tx;
    assert_right(&capture, "", 32);
    capture.rx.drain(..2 * FRAME + 777);
    assert_right(&capture, "--loop-tx", 29);
}

#[test]
fn a_gap_at_any_place_in_a_loop_costs_only_its_own_frames() {
    let (tx, rng) = (transmit(indoor(256, 32, 32), 1), &mut Xoshiro256PlusPlus::seed_from_u64(1));
    let mut capture = Capture::of(indoor(256, 32, 32), tx.repeat(300), &scene(RADIO, &ECHOES[..1]));
    capture.tx = tx;
    for at in
        (1..=24).rev().map(|gap| 12 * gap * FRAME + rng.random_range(0..FRAME)).collect::<Vec<_>>()
    {
        capture.rx.drain(at..at + rng.random_range(100..FRAME - 100));
    }
    let (lines, whole) = (capture.replay("--loop-tx --pfa 1e-9"), capture.rx.len() / FRAME);
    assert!((whole - 2 * 24..=whole).contains(&lines.len()), "{} of {whole}", lines.len());
    let mut delays: Vec<i64> = lines.iter().map(|own| own.delay_samples.round() as i64).collect();
    delays.dedup();
    assert_eq!(delays.len(), 25, "{delays:?}");
}

#[test]
fn a_dwell_ends_at_a_gap_in_a_loop() {
    let (tx, slow) = (transmit(indoor(256, 32, 32), 1), (12.3, 9.0 / 56.085, -15.0));
    let mut capture =
        Capture::of(indoor(256, 32, 32), tx.repeat(150), &scene(RADIO, &[ECHOES[0], slow]));
    capture.tx = tx;
    for at in [100, 70, 30] {
        capture.rx.drain(at * FRAME + 500..(at + 3) * FRAME + 41 * at);
    }
    let lines = capture.replay("--loop-tx --integrate 64 --pfa 1e-9");
    let speeds: Vec<f64> = lines
        .iter()
        .flat_map(|line| &line.detections)
        .map(|own| own.velocity_mps)
        .filter(|own| own.abs() > 0.5)
        .collect();
    assert!(
        speeds.len() == lines.len() && speeds.iter().all(|own| (own - 9.0).abs() < 0.5),
        "{speeds:?}"
    );
}

#[test]
fn a_mover_that_is_too_fast_for_a_dwell_is_at_no_wrong_speed_and_the_summary_gives_the_limit() {
    let capture = capture(256, &[ECHOES[0], (5.3, 130.0 / 56.085, -10.0)]);
    let (lines, summary) = capture.replay_with_summary("--integrate 256 --pfa 1e-9");
    assert!(lines[0].detections.iter().all(|own| own.velocity_mps.abs() < 0.5), "{lines:.1?}");
    let limits = ["range_m", "velocity_mps"]
        .map(|key| summary["unambiguous"][key].as_f64().unwrap().round());
    assert_eq!(limits, [959.0, 112.0]);
}

#[test]
fn the_frames_before_a_transmitter_starts_teach_nothing() {
    let mut tx = transmit(indoor(256, 32, 32), 40);
    tx[..20 * FRAME].fill(Complex32::ZERO);
    let mut capture = Capture::of(indoor(256, 32, 32), tx, &scene(RADIO, &ECHOES));
    // A reference channel has noise of its own.
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(3);
    capture.tx[..20 * FRAME].fill_with(|| Complex32::from_polar(2e-3, rng.random_range(0.0..6.3)));
    assert_right(&capture, "--set recording.lead_in=0", 20);
}

#[test]
fn a_stream_that_loses_one_number_ends_with_that_cause() {
    let mut capture = capture(30, &ECHOES);
    let numbers: &mut [f32] = bytemuck::cast_slice_mut(&mut capture.rx);
    numbers.copy_within(20 * FRAME + 5001.., 20 * FRAME + 5000);
    let output = capture.output("--pfa 1e-9");
    assert_says(&text(&output.stderr), &["about frame 10", "lost or gained one number"]);
    assert_eq!((output.status.code(), text(&output.stdout).lines().count()), (Some(1), 10));
}

#[test]
fn each_packet_and_each_symbol_may_have_a_gain_and_a_phase_of_its_own() {
    let (numerology, rng) = (indoor(256, 32, 32), &mut Xoshiro256PlusPlus::seed_from_u64(2));
    let mut turned = |tx: &[Complex32], piece: usize, ppm: f64| {
        let gained = |own: &[Complex32]| {
            let gain =
                Complex32::from_polar(rng.random_range(0.8..1.2), rng.random_range(0.0..6.3));
            own.iter().map(|sample| sample * gain).collect::<Vec<_>>()
        };
        Capture::of(
            numerology,
            tx.chunks(piece).flat_map(gained).collect(),
            &scene(&format!("{RADIO}\n[transmitter]\nclock_ppm = {ppm:?}"), &ECHOES),
        )
    };
    let mut packets = transmit(numerology, 20);
    packets
        .chunks_mut(11 * 288)
        .for_each(|own| own.iter_mut().skip(9 * 288).for_each(|own| *own = Complex32::ZERO));
    for ppm in [0.0, 1.0] {
        assert_right(&Capture { tx: packets.clone(), ..turned(&packets, 11 * 288, ppm) }, "", 19);
    }
    let tx = transmit(numerology, 12);
    let mut grids = vec![Complex32::ZERO; 12 * 8192];
    let mut demodulator = fullframe::waveform::Demodulator::new(numerology);
    tx.chunks(FRAME)
        .zip(grids.chunks_mut(8192))
        .for_each(|(samples, grid)| demodulator.demodulate(samples, grid));
    assert_right(&Capture { tx: grids, ..turned(&tx, 288, 0.0) }, "--tx-is-grid", 12);
}

#[test]
fn a_slow_crystal_has_no_frame_reported_uncorrected() {
    let capture = Capture::new(
        indoor(256, 32, 32),
        40,
        &scene(&format!("{RADIO}\n[transmitter]\nclock_ppm = 0.01"), &ECHOES),
    );
    let [auto, separate] = ["auto", "separate"]
        .map(|clocks| capture.replay(&format!("--pfa 1e-9 --set sync.clocks={clocks}")));
    let speed = |lines: &[super::rig::Line]| {
        lines[..10]
            .iter()
            .map(|line| capture.find(line, ECHOES[1], [0.5; 2]).unwrap().velocity_mps)
            .sum::<f64>()
            / 10.0
    };
    // Uncorrected, 58 Hz would be 1.5 m/s.
    assert!(
        auto.len() == 40 && (speed(&auto) - speed(&separate)).abs() < 0.1,
        "{} {}",
        speed(&auto),
        speed(&separate)
    );
}

#[test]
fn wrong_pairs_of_files_are_refused_with_their_cause() {
    let mirrored = |samples: &[Complex32]| samples.iter().map(Complex32::conj).collect::<Vec<_>>();
    let mut own = capture(6, &ECHOES);
    own.tx = mirrored(&own.tx);
    assert_refused(&own, "", &["--swap-iq", "--swap-tx-iq"]);
    assert_right(&own, "--swap-tx-iq", 6);
    own.rx = mirrored(&own.rx);
    assert_right(&own, "--swap-tx-iq --swap-iq", 6);
    own.rx.truncate(5000);
    assert_refused(&own, "", &["shorter than one frame"]);
    own.rx.clone_from(&own.tx);
    assert_refused(&own, "", &["the same samples"]);
    let mut own = Capture::new(indoor(256, 32, 32), 6, &scene("", &ECHOES));
    std::mem::swap(&mut own.rx, &mut own.tx);
    assert_refused(&own, "", &["swapped"]);
}

#[test]
fn carriers_that_differ_in_the_metadata_are_used() {
    let capture = capture(6, &ECHOES);
    let turned = capture.rx.iter().enumerate().map(|(at, own)| {
        own * Complex32::cis(std::f32::consts::TAU * (at % 20) as f32 * 3.0 / 20.0)
    });
    for (name, samples, carrier) in
        [("rx", turned.collect(), 5.797e9), ("tx", capture.tx.clone(), 5.8e9)]
    {
        let meta = json!({ "global": { "core:datatype": "cf32_le" }, "captures": [{ "core:sample_start": 0, "core:frequency": carrier }] });
        std::fs::write(capture.folder.path().join(format!("{name}.sigmf-meta")), meta.to_string())
            .unwrap();
        std::fs::write(
            capture.folder.path().join(format!("{name}.sigmf-data")),
            bytemuck::cast_slice::<Complex32, u8>(&samples),
        )
        .unwrap();
    }
    let lines =
        json_lines(capture.folder.path(), &format!("replay rx --tx tx {NUMEROLOGY} --pfa 1e-9"));
    let lines: Vec<_> =
        lines.into_iter().map(|line| serde_json::from_value(line).unwrap()).collect();
    capture.assert_finds_only(&lines, &ECHOES, [0.1; 2]);
}

/// Replays three interleaved channels with a mover at 20°, after `change` has edited each.
fn array(change: impl Fn(usize, &mut Vec<Complex32>)) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let scene = "[array]\nchannels = 3\n[radio]\nlatency_samples = 90.2\n[leakage]\nsnr_db = 40\n[[scatterer]]\nrange_m = 80\nvelocity_mps = 250\nsnr_db = 0\nazimuth_deg = 20\n";
    std::fs::write(folder.path().join("s.toml"), scene).unwrap();
    json_lines(
        folder.path(),
        "run simulate --set channel.scene=s.toml --set waveform.sample_rate=20M --set waveform.center_freq=5.8G --frames 24 --record take",
    );
    let all: Vec<Complex32> = crate::common::complex_values(
        &std::fs::read(folder.path().join("take.sigmf-data")).unwrap(),
    );
    let mut channels =
        [0, 2, 3, 1].map(|own| all.iter().skip(own).step_by(4).copied().collect::<Vec<_>>());
    channels.iter_mut().take(3).enumerate().for_each(|(index, own)| change(index, own));
    let all: Vec<Complex32> =
        (0..channels[0].len()).flat_map(|at| channels.each_ref().map(|own| own[at])).collect();
    std::fs::write(folder.path().join("all.cf32"), bytemuck::cast_slice(&all)).unwrap();
    (
        folder,
        format!(
            "replay all.cf32 --channels 4 --rx-channel 0,1,2 --tx-channel 3 {NUMEROLOGY} --center-freq 5.8G --pfa 1e-9"
        ),
    )
}

/// The azimuths of the leakage and of the mover in each line.
fn azimuths(lines: &[Value]) -> Vec<[Option<f64>; 2]> {
    lines
        .iter()
        .map(|line| {
            [0, 1].map(|own| line["detections"].as_array().unwrap()[own]["azimuth_deg"].as_f64())
        })
        .collect()
}

#[test]
fn only_calibrated_channels_give_an_azimuth_and_never_to_the_leakage() {
    let (folder, replay) = array(|_, _| ());
    assert_eq!(azimuths(&json_lines(folder.path(), &replay)), [[None; 2]; 24]);
    let (folder, replay) = array(|channel, own| {
        own.iter_mut().for_each(|own| *own *= Complex32::cis(2.0 * (channel % 2) as f32))
    });
    assert_eq!(
        azimuths(&json_lines(folder.path(), &format!("{replay} --calibration ideal"))),
        [[None; 2]; 24]
    );
}

#[test]
fn each_channel_may_slip_and_a_dead_one_is_named() {
    for (slipping, by) in [(0, 1), (2, 1), (1, 1020)] {
        let (folder, replay) = array(|channel, own| {
            own[10 * FRAME..].rotate_left(by * usize::from(channel == slipping))
        });
        let found = azimuths(&json_lines(
            folder.path(),
            &format!("{replay} --calibration ideal --summary s.json"),
        ));
        assert!(
            found.len() >= 21
                && found.iter().all(|own| own[0].is_none() && (own[1].unwrap() - 20.0).abs() < 1.0),
            "{slipping}: {found:?}"
        );
        assert!(
            read_json(folder.path().join("s.json"))["sync"]["channel_slips"].as_u64() > Some(0)
        );
    }
    let (folder, replay) = array(|channel, own| {
        if channel == 2 {
            own.reverse()
        }
    });
    assert_says(&fails(folder.path(), &replay, 1), &["receive channel 2", "no echo"]);
}

#[test]
fn a_run_that_would_not_fit_in_memory_is_refused_with_its_figure() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("s.toml"),
        "[array]\nchannels = 16\n[leakage]\nsnr_db = 40\n",
    )
    .unwrap();
    let run = "run simulate --set channel.scene=s.toml --threads 2 --max-range";
    assert_says(&fails(folder.path(), &format!("{run} 75000"), 2), &["GiB", "fewer channels"]);
    assert_says(&fails(folder.path(), &format!("{run} 1e6"), 2), &["over the limit of"]);
}

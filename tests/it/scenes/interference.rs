//! Other people's signals cost only the cells that they take.

use fullframe::Complex32;

use super::rig::{Capture, Echo, LEAKAGE, indoor, scene, transmit};
use crate::common::{json_lines, read_json};

const RADIO: &str = "preset = \"typical\"\nlatency_samples = 217.3";
/// 6 dB over what the noise allows.
const MOVERS: [Echo; 2] = [(9.3, 4.4, -15.0), (21.6, -7.2, -15.0)];
const WIFI: &str = "snr_db = 30\nbandwidth_hz = 16.6e6\nburst_s = 100e-6\nduty = 0.2";

fn capture(radio: &str, interferer: &str, echoes: &[Echo], seed: u64) -> Capture {
    let scene = format!("{}[[interferer]]\n{interferer}\n", scene(radio, echoes));
    Capture::seeded(indoor(256, 32, 32), 40, &scene, seed)
}

#[track_caller]
fn assert_sees(capture: &Capture, flags: &str, echoes: &[Echo], case: &str) -> serde_json::Value {
    let (lines, summary) = capture.replay_with_summary(flags);
    assert!(lines.len() >= 38, "{case}: {summary}");
    for &echo in echoes {
        assert!(
            capture.hit_rate(&lines, echo) >= 0.9,
            "{case}: {echo:?} in {}",
            capture.hit_rate(&lines, echo)
        );
    }
    let ghosts = capture.moving_ghosts(&lines, echoes);
    assert!(ghosts.len() <= 3, "{case}: {ghosts:.1?}");
    summary
}

#[test]
fn each_kind_is_weighed_down_from_the_first_sample_on_the_grid_and_in_the_correlator() {
    let kinds = [
        (WIFI, 0.15..0.35),
        ("snr_db = 30\nfrequency_hz = 3.1e6", 0.02..0.2),
        (
            "snr_db = 30\nbandwidth_hz = 1e6\nburst_s = 366e-6\nduty = 0.6\nhop_hz = 14e6",
            0.03..0.25,
        ),
        ("snr_db = 25\nburst_s = 300e-6\nsweep_hz = 12e6", 0.02..0.3),
        ("snr_db = 20\nfrequency_hz = -4e6\nbandwidth_hz = 3e6", 0.15..0.35),
        ("snr_db = 50\nbandwidth_hz = 20e6\nburst_s = 100e-9\nduty = 4e-4", 0.02..0.3),
    ];
    for (seed, (interferer, shares)) in (1..).zip(kinds) {
        let capture = capture(RADIO, interferer, &[LEAKAGE, MOVERS[0], MOVERS[1]], seed);
        let summary = assert_sees(&capture, "", &MOVERS, interferer);
        assert!(
            shares.contains(&summary["interference"]["share"].as_f64().unwrap()),
            "{interferer}: {summary}"
        );
        assert_eq!(summary["self_interference"]["limited_by"], "interference", "{interferer}");
        assert_sees(&capture, "--correlate", &MOVERS, interferer);
    }
}

#[test]
fn a_neighbour_on_half_of_the_band_makes_no_static_ghosts() {
    let neighbour = "snr_db = 20\nfrequency_hz = 3.9e6\nbandwidth_hz = 7.8e6";
    let (lines, _) = capture(RADIO, neighbour, &[LEAKAGE], 7).replay_with_summary("");
    let ghosts = lines.iter().map(|line| line.detections.len() - 1).sum::<usize>();
    assert!(lines.len() >= 38 && ghosts <= 2, "{lines:.1?}");
}

#[test]
fn the_phase_noise_of_very_strong_leakage_is_no_interference() {
    let (radio, mover) = (format!("{RADIO}\nbits = 16"), (12.4, 2.3, 0.0));
    let capture =
        Capture::seeded(indoor(256, 32, 32), 40, &scene(&radio, &[(0.0, 0.0, 90.0), mover]), 1);
    assert_sees(&capture, "", &[mover], "90 dB");
}

#[test]
fn the_summary_gives_a_tones_level_and_frequency() {
    let capture = capture(RADIO, "snr_db = 20\nfrequency_hz = -2.7e6", &[LEAKAGE], 1);
    let found = &capture.replay_with_summary("").1["interference"];
    assert!((found["strongest_db"].as_f64().unwrap() - 20.0).abs() < 2.0, "{found}");
    assert!((found["strongest_hz"].as_f64().unwrap() - 5.7973e9).abs() < 50e3, "{found}");
}

#[test]
fn the_loss_is_that_of_the_cells_that_are_taken() {
    let mover = (9.3, 4.4, -5.0);
    let snr_db = |duty: f64| {
        let bursts = format!("snr_db = 30\nbandwidth_hz = 20e6\nburst_s = 150e-6\nduty = {duty:?}");
        let capture = capture(RADIO, &bursts, &[LEAKAGE, mover], 1);
        let lines = capture.replay("");
        let found = lines.iter().filter_map(|line| capture.find(line, mover, [0.6; 2]));
        10.0 * (found.map(|own| 10f64.powf(own.snr_db / 10.0)).sum::<f64>() / lines.len() as f64)
            .log10()
    };
    let clean = snr_db(1e-9);
    for duty in [0.1, 0.3, 0.5] {
        let excess = clean - snr_db(duty) + 10.0 * (1.0 - duty).log10();
        assert!(excess < 1.0, "{duty}: {excess} dB");
    }
}

#[test]
fn a_strong_mover_gets_no_sidelobes_from_the_holes() {
    let echoes = [LEAKAGE, (14.2, 9.7, 15.0), MOVERS[0], MOVERS[1]];
    assert_sees(&capture(RADIO, WIFI, &echoes, 2), "", &echoes[1..], "strong");
}

#[test]
fn sync_and_the_clock_tracker_hold_under_bursts_that_are_stronger_than_the_direct_path() {
    let (echoes, bursts) = ([(0.0, 0.0, 25.0), MOVERS[0], MOVERS[1]], WIFI.replace("30", "38"));
    assert_sees(
        &capture("latency_samples = 217.3", &bursts, &echoes, 3),
        "",
        &MOVERS,
        "one crystal",
    );
    let capture = capture(
        "latency_samples = 217.3\n[transmitter]\nclock_ppm = 1.5",
        WIFI,
        &[(0.0, 0.0, 40.0), MOVERS[0], MOVERS[1]],
        3,
    );
    assert_sees(&capture, "", &MOVERS, "two crystals");
}

#[test]
fn clipped_samples_are_left_out() {
    let mut capture = Capture::seeded(
        indoor(256, 32, 32),
        40,
        &scene(RADIO, &[LEAKAGE, MOVERS[0], MOVERS[1]]),
        4,
    );
    let rail = 2.7
        * (capture.rx.iter().map(|own| own.re * own.re).sum::<f32>() / capture.rx.len() as f32)
            .sqrt();
    capture.rx.iter_mut().for_each(|own| {
        *own = Complex32::new(own.re.clamp(-rail, rail), own.im.clamp(-rail, rail))
    });
    assert_eq!(
        assert_sees(&capture, "", &MOVERS, "clipping")["self_interference"]["limited_by"],
        "clipping"
    );
}

#[test]
fn an_oversampled_and_compressed_amplifier_is_cancelled() {
    let numerology = indoor(256, 32, 32);
    let wide = transmit(indoor(256, 32, 32), 2);
    // Five times oversampled, through Rapp's model at 3 dB of back-off.
    let mut spectrum: Vec<_> =
        wide.iter().map(|own| fullframe::Complex64::new(own.re.into(), own.im.into())).collect();
    crate::common::fft(&mut spectrum, rustfft::FftDirection::Forward);
    let half = spectrum.len() / 2;
    spectrum.splice(half..half, vec![Default::default(); 8 * half]);
    crate::common::fft(&mut spectrum, rustfft::FftDirection::Inverse);
    let tx: Vec<_> = spectrum
        .iter()
        .map(|own| Complex32::new(own.re as f32, own.im as f32) / wide.len() as f32)
        .collect();
    let mut capture = Capture::of(numerology, tx, &scene("", &[]));
    for (y, x) in capture.rx[3..].iter_mut().zip(&capture.tx) {
        *y += 1e3 * x / (1.0 + (x.norm_sqr() / 3.0).powi(2)).powf(0.25);
    }
    let (lines, summary) = capture.replay_with_summary("");
    assert!(
        lines.len() == 10
            && summary["self_interference"]["cancellation_db"].as_f64().unwrap() > 33.0,
        "{summary}"
    );
}

#[test]
fn an_array_is_calibrated_and_gives_azimuths_in_a_busy_band() {
    let folder = tempfile::tempdir().unwrap();
    let scene = format!(
        "[array]\nchannels = 4\nphase_deg = [0, 70, -130, 20]\n[radio]\n{RADIO}\n[leakage]\nsnr_db = 45\n[[interferer]]\n{WIFI}\nazimuth_deg = -50\n\
         [[scatterer]]\nrange_m = 90\nsnr_db = 15\nazimuth_deg = 10\n[[scatterer]]\nrange_m = 150\nvelocity_mps = 250\nsnr_db = -12\nazimuth_deg = 25\n"
    );
    std::fs::write(folder.path().join("scene.toml"), scene).unwrap();
    json_lines(
        folder.path(),
        "run simulate --set channel.scene=scene.toml --set waveform.sample_rate=20M --set waveform.center_freq=5.8G --frames 30 --record take",
    );
    crate::common::succeeds(
        folder.path(),
        "calibrate take --range 90 --azimuth 10 --output array.json",
    );
    let lines = json_lines(folder.path(), "replay take --calibration array.json --summary s.json");
    let is_mover = |own: &serde_json::Value| {
        own["velocity_mps"].as_f64().unwrap() > 200.0
            && own["azimuth_deg"].as_f64().is_some_and(|own| (own - 25.0).abs() < 3.0)
    };
    let right = lines
        .iter()
        .filter(|line| line["detections"].as_array().unwrap().iter().any(is_mover))
        .count();
    assert!(right >= 28, "{right}: {}", read_json(folder.path().join("s.json")));
}

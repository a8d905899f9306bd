//! Each of a radio's faults, and diffuse clutter, against its closed form.

use std::f64::consts::{PI, TAU};

use rustfft::FftDirection;

use super::tests::{PAPER, RATE, WIRE, inner_error, play, power_db, scene, signal, tone};
use super::*;
use crate::dsp::{from_db, narrow, to_db, vector, widen};
use crate::{Complex32, Complex64};

fn radio(keys: &str) -> Scene {
    scene(&format!("{WIRE}radio = {{ {keys} }}"))
}

/// The complex amplitude at `frequency`, over 1000 samples away from the ends.
fn line(rx: &[Complex32], frequency: f64) -> Complex64 {
    let term = |time: usize| widen(rx[time]) * tone(-frequency)(time as f64);
    (300..1300).map(term).sum::<Complex64>() / 1000.0
}

fn line_db(rx: &[Complex32], frequency: f64) -> f64 {
    to_db(line(rx, frequency).norm_sqr())
}

/// A Gaussian signal of unit power density on `share` of the band.
fn band_limited(share: f64, length: usize) -> Vec<Complex32> {
    let mut samples = vec![Complex32::ZERO; length];
    noise::Noise::new(3, 0).add(&mut samples, 1.0 / length as f32);
    let edge = (share * length as f64 / 2.0) as usize;
    samples[edge..length - edge].fill(Complex32::ZERO);
    crate::dsp::planner::portable(length, FftDirection::Inverse).process(&mut samples);
    samples
}

#[test]
fn the_radios_filter_has_its_response() {
    let low_pass = scene(&format!("{WIRE}radio = {{ filter_bandwidth = 0.6, filter_order = 3 }}"));
    let taps = scene(&format!("{WIRE}radio.filter_taps = [1, [0, 0.5]]"));
    for frequency in [0.0, -0.2, 0.3, 0.4] {
        let tx = signal(1000, tone(frequency));
        let want = -to_db(1.0 + ((PI * frequency).tan() / (PI * 0.3).tan()).powi(6));
        assert!((power_db(&play(&low_pass, 0, &tx)[300..]) - want).abs() < 0.01);
        let want = |time| tone(frequency)(time) + 0.5 * Complex64::I * tone(frequency)(time - 1.0);
        assert!(inner_error(&play(&taps, 0, &tx), want) < 1e-6);
    }
}

#[test]
fn the_mixer_adds_an_image_and_an_offset() {
    let faults = "radio = { iq_gain_db = 1, iq_phase_deg = 5, dc_offset_db = -20 }";
    let rx = play(&scene(&format!("{WIRE}{faults}")), 0, &signal(1000, tone(0.1)));
    let line = |frequency| {
        to_db(vector::dot(&signal(1000, tone(frequency)), &rx).norm_sqr().into()) - 60.0
    };
    let (gain, cos) = (10f64.powf(0.05), 5f64.to_radians().cos());
    let image = (1.0 - 2.0 * gain * cos + gain * gain) / (1.0 + 2.0 * gain * cos + gain * gain);
    assert!((line(-0.1) - line(0.1) - to_db(image)).abs() < 0.01);
    assert!((line(0.0) + 20.0).abs() < 0.01);
}

#[test]
fn the_converter_clips_and_rounds() {
    let tx = [Complex32::new(0.3, -0.4), Complex32::new(7.0, -7.0)];
    let converted = |keys| play(&scene(&format!("{WIRE}radio = {{ {keys} }}")), 0, &tx);
    assert_eq!(converted("full_scale_db = 0"), [tx[0], Complex32::new(1.0, -1.0)]);
    let rounded = [Complex32::new(0.25, -0.5), Complex32::new(0.75, -1.0)];
    assert_eq!(converted("full_scale_db = 0, bits = 3"), rounded);
}

#[test]
fn phase_noise_has_its_size_and_its_bandwidth() {
    let faults = "radio = { phase_noise_deg = 2, phase_noise_bandwidth_hz = 50e3 }";
    let rx = play(&scene(&format!("{WIRE}{faults}")), 0, &vec![Complex32::ONE; 2_000_000]);
    let phase: Vec<f64> = rx.iter().map(|z| f64::from(z.arg()).to_degrees()).collect();
    let covariance =
        |lag: usize| phase.iter().zip(&phase[lag..]).map(|(a, b)| a * b).sum::<f64>() / 2e6;
    assert!((covariance(0).sqrt() - 2.0).abs() < 0.08);
    // One time constant is 159 samples.
    assert!((covariance(159) / covariance(0) - (-1f64).exp()).abs() < 0.04);
}

#[test]
fn distortion_has_its_level_and_leaves_the_gain_alone() {
    for share in [0.3, 200.0 / 256.0] {
        let tx = band_limited(share, 1 << 20);
        // The fifth order's power rests on rare peaks, so its estimate scatters more.
        for (key, level, tolerance) in
            [("distortion_db", -32.0, 0.2), ("fifth_order_db", -45.0, 0.6)]
        {
            let channel = PhysicalChannel::new(PAPER, &radio(&format!("{key} = {level}")), 1);
            let mut channel = channel.unwrap().with_occupancy(share).unwrap();
            let mut error = tx.clone();
            channel.send(&tx);
            channel.receive(&mut error);
            vector::add_scaled(&mut error, -Complex32::ONE, &tx);
            let measured = power_db(&error) - power_db(&tx);
            assert!((measured - level).abs() < tolerance, "{key} at {share}: {measured}");
            let gain_error = f64::from(vector::dot(&tx, &error).norm()) / vector::energy(&tx);
            assert!(to_db(gain_error.powi(2)) < level - 35.0, "{key} at {share}: {gain_error}");
        }
    }
}

#[test]
fn intermodulation_outside_the_band_does_not_alias_and_memory_shapes_it() {
    let tx = signal(1500, |time| tone(0.1)(time) + tone(0.35)(time));
    // Two thirds of the third order's power of 2 lie in the band. Each product has amplitude c.
    let product_db = -30.0 - to_db(4.0 / 3.0);
    let rx = play(&radio("distortion_db = -30"), 0, &tx);
    assert!((line_db(&rx, -0.15) - product_db).abs() < 0.01);
    // The product at 0.6 would alias to −0.4.
    assert!(line_db(&rx, -0.4) < product_db - 70.0);
    let shaped = play(&radio("distortion_db = -30, distortion_taps = [1, [0, 0.5]]"), 0, &tx);
    let response = 1.0 + 0.5 * Complex64::I * Complex64::cis(TAU * 0.15);
    assert!((line(&shaped, -0.15) / line(&rx, -0.15) - response).norm() < 1e-3);
}

#[test]
fn each_side_has_its_own_image() {
    // An echo shifted by −0.01 tells them apart: the receiver mirrors the shift too.
    let keys = "noise.enabled = false\nradio = { tx_image_db = -40, rx_image_db = -50 }\n\
                scatterer = { range_m = 30, velocity_cells = 92.16, snr_db = 0 }";
    let rx = play(&scene(keys), 0, &signal(1500, tone(0.1)));
    assert!(line_db(&rx, 0.09).abs() < 0.01);
    assert!((line_db(&rx, -0.11) + 40.0).abs() < 0.1);
    assert!((line_db(&rx, -0.09) + 50.0).abs() < 0.1);
}

#[test]
fn a_synthesiser_has_its_rms_and_the_spectrum_of_a_second_order_loop() {
    let ones = vec![Complex32::ONE; 2_000_000];
    for (keys, corner) in [
        ("tx_phase_noise_deg = 2", 0.004),
        ("rx_phase_noise_deg = 2, phase_noise_corner_hz = 1e6", 1e6 / RATE),
        ("tx_phase_noise_deg = 1.2, rx_phase_noise_deg = 1.6", 0.004),
    ] {
        let rx = play(&radio(keys), 0, &ones);
        let phase: Vec<f64> = rx.iter().map(|z| f64::from(z.arg()).to_degrees()).collect();
        for periods in [0.0, 0.1, 0.24, 0.7] {
            let lag = (periods / corner).round();
            let pairs = phase.iter().zip(&phase[lag as usize..]);
            let covariance = pairs.map(|(a, b)| a * b).sum::<f64>() / 2e6;
            // The Fourier transform of 1 / (1 + (f / corner)⁴).
            let x = TAU * corner * lag / 2f64.sqrt();
            let want = 4.0 * (-x).exp() * (x.cos() + x.sin());
            assert!((covariance - want).abs() < 0.15, "{keys}, {lag}: {covariance} for {want}");
        }
    }
}

#[test]
fn a_slow_synthesiser_starts_with_its_full_variance() {
    let slow = radio("rx_phase_noise_deg = 2, phase_noise_corner_hz = 10");
    let square = |seed| {
        let (mut channel, mut rx) =
            (PhysicalChannel::new(PAPER, &slow, seed).unwrap(), [0.0.into()]);
        channel.send(&[Complex32::ONE]);
        channel.receive(&mut rx);
        f64::from(rx[0].arg()).to_degrees().powi(2)
    };
    // The mean of 800 squares scatters by 5 %.
    assert!(((0..800).map(square).sum::<f64>() / 800.0 - 4.0).abs() < 0.6);
}

#[test]
fn the_presets_filter_has_its_response_and_no_delay() {
    for (frequency, edge) in [(0.0, 1.0), (0.2, 1.0), (-0.39, 1.0), (0.46, 0.5)] {
        let rx = play(&radio("preset = 'linear'"), 0, &signal(1500, tone(frequency)));
        let reflection = Complex64::from_polar(0.03, PI / 2.0 - TAU * 1.7 * frequency);
        let mut want = edge * (1.0 - 0.8 * frequency * frequency) * (1.0 + reflection);
        if frequency == 0.0 {
            want += Complex64::from_polar(from_db(31.0).sqrt(), PI / 4.0);
        }
        assert!((line(&rx, frequency) - want).norm() < 5e-3, "{frequency}");
    }
}

#[test]
fn the_filters_precursor_is_heard_before_the_first_sample() {
    let late = radio("preset = 'linear', dc_offset_db = false, latency_samples = 100");
    let mut impulse = vec![Complex32::ZERO; 400];
    impulse[0] = Complex32::ONE;
    let first = play(&late, 0, &impulse);
    impulse.rotate_right(200);
    assert_eq!(first[..200], play(&late, 0, &impulse)[200..]);
    assert!(first[99].norm() > 0.05);
}

#[test]
fn headroom_sets_the_quantisation_noise() {
    let tx = band_limited(1.0, 1 << 16);
    let keys = "noise.enabled = false\nleakage = { snr_db = 60, phase_deg = 0 }\n\
                radio = { headroom_db = 14, bits = 12 }";
    let mut error = play(&scene(keys), 0, &tx);
    vector::add_scaled(&mut error, narrow((-1000.0).into()), &tx);
    // A step is the full scale over 2¹¹, and rounding adds a twelfth of its square.
    let want = 60.0 + 14.0 - to_db(12.0 * 2f64.powi(22));
    assert!((power_db(&error) - want).abs() < 0.05);
}

#[test]
fn the_typical_preset_is_its_documented_keys() {
    let degrees = 0.4 / 2f64.sqrt();
    let spelled = radio(&format!(
        "preset = 'linear', distortion_db = -32, tx_image_db = -45, rx_image_db = -45, bits = 12, \
         headroom_db = 14, tx_phase_noise_deg = {degrees}, rx_phase_noise_deg = {degrees}"
    ));
    assert_eq!(radio("preset = 'typical'").faults, spelled.faults);
    let stripped = radio(
        "preset = 'typical', distortion_db = 'off', tx_image_db = 'off', rx_image_db = 'off', \
         tx_phase_noise_deg = 0, rx_phase_noise_deg = 'off', filter_taps = 'off', \
         dc_offset_db = 'off', headroom_db = 'off', bits = 'off'",
    );
    assert!(!stripped.has_faults());
}

#[test]
fn clutter_has_its_power_its_extent_and_its_decay() {
    let room = scene("clutter = { snr_db = 35, paths = 1000, range_m = 6, depth_m = 30 }");
    let powers = |seed| -> Vec<(f64, f64)> {
        let paths = room.paths(&PAPER, seed).unwrap();
        paths.iter().map(|path| (path.range_m, path.gain_at(path.range_m).norm_sqr())).collect()
    };
    let paths = powers(1);
    assert!(paths.len() == 1000 && paths == powers(1) && paths != powers(2));
    assert!(paths.iter().all(|path| (6.0..36.0).contains(&path.0)));
    let between = |from: f64, to: f64| {
        to_db(paths.iter().filter(|path| (from..to).contains(&path.0)).map(|path| path.1).sum())
    };
    assert!((between(6.0, 36.0) - 35.0).abs() < 1e-9);
    // Half of the depth is half of the 30 dB. The ratio scatters by 0.6 dB.
    assert!((between(6.0, 21.0) - between(21.0, 36.0) - 15.0).abs() < 2.0);
}

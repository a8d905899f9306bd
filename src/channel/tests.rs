use std::f64::consts::{PI, TAU};

use proptest::prelude::*;

use super::*;
use crate::dsp::testing::{largest_error, noise, seeded};
use crate::dsp::{narrow, to_db, vector, widen};
use crate::waveform::{Demodulator, Modulator, Numerology, SPEED_OF_LIGHT};
use crate::{Complex32, Complex64};

pub(super) const PAPER: Numerology = Numerology::PAPER;
pub(super) const RATE: f64 = 50e6;
const WAVELENGTH: f64 = SPEED_OF_LIGHT / 28e9;
/// A path that changes nothing, with no noise.
pub(super) const WIRE: &str = "noise.enabled = false\nleakage = { snr_db = 0, phase_deg = 0 }\n";

pub(super) fn scene(text: &str) -> Scene {
    Scene::from_toml(text).unwrap()
}

pub(super) fn signal(length: usize, at: impl Fn(f64) -> Complex64) -> Vec<Complex32> {
    (0..length).map(|time| narrow(at(time as f64))).collect()
}

pub(super) fn tone(frequency: f64) -> impl Fn(f64) -> Complex64 {
    move |time| Complex64::cis(TAU * frequency * time)
}

pub(super) fn power_db(samples: &[Complex32]) -> f64 {
    to_db(vector::energy(samples) / samples.len() as f64)
}

/// What is received while `tx` is sent, from sample `clock` of the scene on.
pub(super) fn play(scene: &Scene, clock: u64, tx: &[Complex32]) -> Vec<Complex32> {
    let mut channel = PhysicalChannel::new(PAPER, scene, 1).unwrap();
    channel.restart_at(clock);
    channel.send(tx);
    let mut rx = noise(9, tx.len());
    channel.receive(&mut rx);
    rx
}

/// The largest error, away from where the signal starts and stops.
pub(super) fn inner_error(got: &[Complex32], want: impl Fn(f64) -> Complex64) -> f32 {
    let inner = 300..got.len() - 100;
    largest_error(&got[inner.clone()], &signal(got.len(), want)[inner])
}

fn elementwise(scene: &Scene, seed: u64, index: u64, sent: &[Complex32]) -> Vec<Complex32> {
    let mut echo = noise(9, sent.len());
    ElementwiseChannel::new(PAPER, scene, seed).unwrap().apply(index, sent, &mut echo);
    echo
}

#[test]
fn the_elementwise_model_is_the_papers_equation_in_every_frame() {
    let cells = [(-24.0, 0.0, 0.0), (18.3, -7.6, -20.0)];
    let scatterers = cells.map(|(q, k, snr)| Scatterer::in_cells(q, k, snr).with_phase_deg(90.0));
    let (scene, sent) = (Scene::new(scatterers).without_noise(), noise(1, 8192));
    for index in [0, 1_000_001] {
        let want = signal(8192, |i| {
            let (n, m) = (i % 256.0 - 128.0, (i / 256.0).floor() + 32.0 * index as f64);
            let echo = |&(q, k, snr): &(f64, f64, f64)| {
                Complex64::from_polar(10f64.powf(snr / 20.0), -TAU * (q * n / 256.0 + k * m / 32.0))
            };
            Complex64::I * widen(sent[i as usize]) * cells.iter().map(echo).sum::<Complex64>()
        });
        assert!(largest_error(&elementwise(&scene, 1, index, &sent), &want) < 3e-6);
    }
}

#[test]
fn noise_has_its_level_and_follows_the_seed_and_the_frame() {
    let (quiet, silence) = (scene("noise.power_db = -30"), [Complex32::ZERO; 8192]);
    let first = elementwise(&quiet, 1, 0, &silence);
    assert!((power_db(&first) + 30.0).abs() < 0.15);
    assert!((power_db(&play(&quiet, 0, &silence)) + 30.0).abs() < 0.15);
    assert_eq!(first, elementwise(&quiet, 1, 0, &silence));
    assert_ne!(first, elementwise(&quiet, 1, 1, &silence));
    assert_ne!(first, elementwise(&quiet, 2, 0, &silence));
}

#[test]
fn the_models_agree_on_static_scatterers_within_the_prefix() {
    let scene = Scene::new([0.0, 7.0, 32.0].map(|q| Scatterer::in_cells(q, 0.0, 0.0)));
    let (scene, sent) = (scene.without_noise(), noise(1, 8192));
    let (mut tx, mut echo) = (noise(2, 9216), noise(3, 8192));
    Modulator::new(PAPER).modulate(&sent, &mut tx);
    Demodulator::new(PAPER).demodulate(&play(&scene, 0, &tx), &mut echo);
    assert!(largest_error(&echo, &elementwise(&scene, 1, 0, &sent)) < 1e-5);
}

#[test]
fn a_mover_follows_its_range_across_frames_repeats_and_the_radio() {
    let scene = scene(
        "repeat_s = 1.8432\ngap_s = 0\nnoise.enabled = false\nradio.latency_samples = 5.3\n[scatterer]\n\
         range_m = 60\nvelocity_mps = -80\nsnr_db = 0\nphase_deg = 0\nswing_m = 0.1\nswing_hz = 30",
    );
    // 1 s is after it has passed the radio, and the scene repeats after 10 000 frames.
    for (frame, scene_frame) in [(0, 0), (2000, 2000), (5400, 5400), (12_000, 2000)] {
        let rx = play(&scene, frame * 9216, &signal(3 * 9216, tone(0.3)));
        let error = inner_error(&rx, |sample| {
            let time = (f64::from(scene_frame * 9216) + sample) / RATE;
            let range = (60.0 - 80.0 * time + 0.1 * (TAU * 30.0 * time).sin()).abs();
            let delay = 5.3 + 2.0 * range / SPEED_OF_LIGHT * RATE;
            tone(0.3)(sample - delay) * Complex64::cis(-4.0 * PI * (range - 60.0) / WAVELENGTH)
        });
        // The delay is within 0.001 sample, which at this tone is 0.0019 rad.
        assert!(error < 2.3e-3, "frame {frame}: {error}");
    }
}

#[test]
fn the_radar_equation_gives_the_snr() {
    let scene = scene(
        "noise.enabled = false\nscatterer = { range_cells = 10, velocity_mps = 30, rcs_m2 = 2 }\n\
         [budget]\ntx_power_dbm = 20\ntx_gain_dbi = 13\nrx_gain_dbi = 10\nlosses_db = 3\nnoise_figure_db = 10",
    );
    let snr_db = |range: f64| {
        let watts = 0.1 * 100.0 * WAVELENGTH.powi(2) * 2.0 / ((4.0 * PI).powi(3) * range.powi(4));
        to_db(watts / (1.380_649e-23 * 290.0 * RATE * 10.0))
    };
    let ones = [Complex32::ONE; 8192];
    assert!((power_db(&elementwise(&scene, 1, 0, &ones)) - snr_db(29.979)).abs() < 0.01);
    let after_a_second = play(&scene, 50_000_000, &ones);
    assert!((power_db(&after_a_second[100..8000]) - snr_db(59.979)).abs() < 0.01);
}

#[test]
fn a_measured_channel_is_played_at_its_delay_and_doppler() {
    // Antenna 1 over antenna 0 is a delay of 25 ns that turns by −50 Hz.
    let mut values = Vec::new();
    for (snapshot, jump) in noise(1, 20).iter().enumerate() {
        for tone in -16..16 {
            let turns = f64::from(tone) * 1.25e6 * 25e-9 + snapshot as f64 / 20.0;
            let jump = jump / jump.norm();
            values.extend([jump, jump * narrow(Complex64::cis(-TAU * turns))]);
        }
    }
    let text = "noise.enabled = false\n[measured]\nfile = 'a.npy'\nsnr_db = 0\nrate_hz = 1000\n\
                spacing_hz = 1.25e6\nantenna = 1\nreference_antenna = 0\nrange_cells = 2.5";
    let table = crate::settings::parse(text, "f").unwrap();
    let scene = Scene::from_table(&table, &mut |_| Ok((vec![20, 32, 2], values.clone()))).unwrap();
    // The last start is past the end of the file, which loops.
    for (clock, frequency) in [(0, 0.11), (170_000, -0.3), (1_290_000, 0.02)] {
        let rx = play(&scene, clock, &signal(20_000, tone(frequency)));
        let doppler = |time| tone(-50.0 / RATE)(clock as f64 + time);
        let error = inner_error(&rx, |time| tone(frequency)(time - 3.75) * doppler(time));
        // A chord between snapshots 18° apart sags by 0.012.
        assert!(error < 0.016, "{clock}: {error}");
    }
}

#[test]
fn mistakes_are_named_with_their_line() {
    let target = "[[scatterer]]\nrange_m = 3\n";
    for (text, want) in [
        ("version = 2".into(), "scene:1: `version` is 2"),
        ("[[scatterers]]".into(), "did you mean `scatterer`?"),
        (target.into(), "scene:1: its strength is missing"),
        (format!("{target}range_cells = 1"), "scene:3: `range_cells` says the same as `range_m`"),
        (format!("{target}rcs_m2 = 1"), "scene:3: `rcs_m2` needs a link budget"),
        (format!("{target}snr_db = nan"), "scene:3: `snr_db` is"),
        (format!("{target}snr_db = 1\nswing_m = 1"), "no effect without `swing_hz`"),
        ("[radio]\nbits = 8".into(), "scene:2: `bits` has no effect without `full_scale_db`"),
        ("radio.preset = 'typcal'".into(), "did you mean `typical`?"),
        ("radio.distortion_db = 32".into(), "`distortion_db` is 32"),
        ("radio.distortion_taps = [1]".into(), "no effect without `distortion_db`"),
        ("radio.phase_noise_corner_hz = 1e3".into(), "no effect without `tx_phase_noise_deg`"),
        ("radio = { preset = 'typical', phase_noise_corner_hz = 6e6 }".into(), "under 5000000"),
        ("radio = { rx_image_db = -40, iq_gain_db = 1 }".into(), "says the same as"),
        ("radio = { headroom_db = 9, full_scale_db = 9 }".into(), "says the same as"),
        ("[clutter]\npaths = 5".into(), "scene:1: `snr_db` is missing"),
        ("clutter = { snr_db = 0, range_m = -90 }".into(), "scene:1: the clutter: its range"),
        ("radio.filter_taps = []".into(), "has 0 taps"),
        ("\n[scatterer]\nname = 'a'\nrange_m = -3\nsnr_db = 0".into(), "scene:2: `a`: its range"),
        ("scatterer = { range_m = 1e8, snr_db = 0 }".into(), "keep it under"),
    ] {
        let built =
            Scene::from_toml(&text).and_then(|scene| PhysicalChannel::new(PAPER, &scene, 1));
        let error = built.err().unwrap().to_string();
        assert!(error.contains(want), "{error}");
    }
    let lost = Scene::new([Scatterer::new(1.0, f64::NAN, 0.0)]);
    assert!(ElementwiseChannel::new(PAPER, &lost, 1).is_err());
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn the_stream_does_not_depend_on_how_it_is_cut(
        cuts in prop::collection::vec(1..700usize, 1..12),
        range in 0.0..900.0,
        latency in 0.0..300.0,
        radio in prop::sample::select(&[
            "filter_bandwidth = 0.8, phase_noise_deg = 3",
            "preset = 'typical', dc_offset_db = 'off', headroom_db = 'off', distortion_taps = [1, 0.3]",
        ]),
    ) {
        let scene = scene(&format!(
            "{WIRE}scatterer = {{ range_m = {range}, velocity_mps = 0.5, snr_db = 0 }}\n\
             radio = {{ latency_samples = {latency}, {radio} }}"
        ));
        let tx = noise(1, cuts.iter().sum());
        let mut channel = PhysicalChannel::new(Numerology::new(64, 2, 8, RATE, 28e9).unwrap(), &scene, 1).unwrap();
        let (mut rx, mut sent) = (Vec::new(), 0);
        for cut in cuts {
            channel.send(&tx[sent..sent + cut]);
            sent += cut;
            let (start, tail) = (rx.len(), channel.tail_samples());
            rx.resize(if sent == tx.len() { sent + tail } else { start + channel.ready() }, Complex32::ONE);
            channel.receive(&mut rx[start..]);
        }
        let padded: Vec<_> = tx.iter().copied().chain([Complex32::ZERO; 2000]).collect();
        let whole = play(&scene, 0, &padded);
        prop_assert!(largest_error(&rx, &whole[..rx.len()]) < 2e-4);
        prop_assert_eq!(vector::energy(&whole[rx.len()..]), 0.0, "the tail holds the whole echo");
    }
}

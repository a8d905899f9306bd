//! Seeded random radios and rooms: the noise, and not the radio, must be the limit.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::rig::{Capture, Echo, indoor, scene};

const ROOM: &str = "[clutter]\nsnr_db = 36.6\n";
/// 200 subcarriers of 32 symbols, in dB.
const FRAME_GAIN_DB: f64 = 38.06;

/// A radio whose faults lie within 4 dB of a typical one's, some with memory and a fifth order.
/// It has 14 bits, since under 60 dB of leakage 12 bits add 1.6 dB of noise that nothing can cancel.
fn random_radio(rng: &mut impl Rng) -> String {
    let mut about = |level: f64| level + rng.random_range(-4.0..4.0);
    let mut radio = format!(
        "preset = \"typical\"\nheadroom_db = 16\nbits = 14\ndistortion_db = {}\ntx_image_db = {}\nrx_image_db = {}\ndc_offset_db = {}\n",
        about(-32.0),
        about(-45.0),
        about(-45.0),
        about(30.0),
    );
    for side in ["tx", "rx"] {
        radio += &format!("{side}_phase_noise_deg = {}\n", rng.random_range(0.1..0.35));
    }
    if rng.random() {
        radio += "fifth_order_db = -48\ndistortion_taps = [1.0, [0.2, -0.1], 0.05]\n";
    }
    radio + &format!("latency_samples = {}", rng.random_range(40.0..900.0))
}

/// Movers off the grid, each in a Doppler row of its own.
fn random_movers(rng: &mut impl Rng, rows: &[f64], snr_db: f64) -> Vec<Echo> {
    let mover =
        |row: &f64| (rng.random_range(4.0..22.0), row + rng.random_range(-0.3..0.3), snr_db);
    rows.iter().map(mover).collect()
}

fn in_a_room(radio: &str, leakage_db: f64, movers: &[Echo], frames: usize, seed: u64) -> Capture {
    let echoes = [&[(0.0, 0.0, leakage_db)], movers].concat();
    Capture::seeded(indoor(256, 32, 32), frames, &(scene(radio, &echoes) + ROOM), seed)
}

/// What the whole chain loses of a mover's SNR in dB, beside the same chain with no leakage, no
/// room and no fault.
fn loss_db(radio: &str, leakage_db: f64, frames: usize, seed: u64) -> f64 {
    let movers = random_movers(&mut Xoshiro256PlusPlus::seed_from_u64(seed), &[-7.0, 3.0], -10.0);
    let mean_snr = |capture: Capture| {
        let lines = capture.replay("--pfa 1e-9");
        assert_eq!(lines.len(), frames);
        assert!(capture.moving_ghosts(&lines, &movers).is_empty(), "{radio}\n{lines:.1?}");
        let snr = |line| {
            movers
                .iter()
                .map(|&echo| {
                    capture
                        .find(line, echo, [0.3; 2])
                        .unwrap_or_else(|| panic!("{echo:?} {line:.1?}"))
                        .snr_db
                })
                .sum::<f64>()
        };
        lines.iter().map(snr).sum::<f64>() / (2 * frames) as f64
    };
    let clean = scene("preset = \"linear\"", &[(0.0, 0.0, 10.0), movers[0], movers[1]]);
    let best = mean_snr(Capture::seeded(indoor(256, 32, 32), frames, &clean, seed));
    // The radio's filter droops by 0.4 dB over the band.
    assert!((best - (FRAME_GAIN_DB - 10.4)).abs() < 0.5, "{best}");
    best - mean_snr(in_a_room(radio, leakage_db, &movers, frames, seed))
}

#[test]
fn a_random_radio_costs_about_a_decibel_at_60_db_of_leakage() {
    for seed in 0..6 {
        let radio = random_radio(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
        let loss = loss_db(&radio, 60.0, 24, seed);
        assert!(loss < 1.5, "{loss} dB with\n{radio}");
    }
}

#[test]
fn a_linear_radio_costs_under_a_decibel_at_90_db_of_leakage() {
    for seed in 0..3 {
        let loss = loss_db(
            &format!("preset = \"linear\"\nlatency_samples = 50.{}", 3 * seed + 2),
            90.0,
            24,
            seed,
        );
        assert!(loss < 1.0, "{loss} dB");
    }
}

#[test]
fn three_frames_are_enough() {
    let loss = loss_db("preset = \"typical\"\nbits = 14\nlatency_samples = 300.4", 60.0, 3, 1);
    assert!(loss < 1.5, "{loss} dB");
}

#[test]
fn the_whole_chain_keeps_the_false_alarm_rate() {
    let (mut alarms, mut cells) = (0, 0);
    for seed in 10..14 {
        let radio = random_radio(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
        let capture = in_a_room(&radio, 60.0, &[], 100, seed);
        let lines = capture.replay("--pfa 1e-4");
        alarms += capture.moving_ghosts(&lines, &[]).len();
        cells += lines.len() * 256 * 31;
    }
    // At most 317 are due. With guard bands only 200 of 256 range cells are independent, which
    // makes at least 248. Their count deviates by 6 %.
    let ratio = alarms as f64 / (1e-4 * cells as f64);
    assert!(
        (0.85 * 200.0 / 256.0..1.15).contains(&ratio),
        "{alarms} false alarms in {cells} cells"
    );
}

#[test]
fn a_strong_mover_near_the_radio_hides_no_weak_one() {
    for seed in 20..24 {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let strong = (rng.random_range(1.0..6.0), rng.random_range(1.5..8.0), 25.0);
        // The strong one carries the amplifier's distortion and disturbs the first taps, which
        // raises the floor by up to 5 dB. The weak one is 24 dB over the noise alone.
        let movers = [strong, random_movers(rng, &[-11.0], -14.0)[0]];
        let capture = in_a_room(&random_radio(rng), 60.0, &movers, 30, seed);
        let lines = capture.replay("--pfa 1e-8");
        let rates = movers.map(|echo| capture.hit_rate(&lines, echo));
        assert!(rates.iter().all(|&rate| rate >= 0.9), "{rates:?} for {movers:?}");
        assert!(capture.moving_ghosts(&lines, &movers).is_empty(), "{lines:.1?} for {movers:?}");
    }
}

#[test]
fn a_slow_walker_is_whole_however_near_and_strong() {
    for (seed, q, snr_db) in [(1, 3.4, -30.0), (2, 0.6, -5.0), (3, 1.7, 15.0)] {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let walker = (q, rng.random_range(2.5..3.5) / 128.0, snr_db);
        let capture = in_a_room(&random_radio(rng), 60.0, &[walker], 128, seed);
        let dwell = &capture.replay("--integrate 128 --pfa 1e-10")[0];
        let mut movers = dwell.detections.iter().filter(|found| found.velocity_mps.abs() > 0.2);
        let found = movers.next().unwrap_or_else(|| panic!("{dwell:.2?}"));
        let [range, doppler] = capture.error(found, walker);
        assert!(
            range.abs() < 0.2 && doppler.abs() < 0.1 / 128.0 && movers.next().is_none(),
            "{dwell:.2?}"
        );
        let down_db = dwell.detections[0].power_db - found.power_db;
        assert!(
            (down_db - (60.0 - snr_db)).abs() < 1.5,
            "{down_db} dB under the leakage for {walker:?}"
        );
    }
}

#[test]
fn the_summary_gives_the_radios_faults_and_switches_off_the_rest() {
    let figures = |radio: &str, movers: &[Echo]| {
        in_a_room(radio, 55.0, movers, 40, 1).replay_with_summary("").1["self_interference"].clone()
    };
    let typical = figures("preset = \"typical\"", &[]);
    let number = |key: &str| typical[key].as_f64().unwrap_or_else(|| panic!("{typical}"));
    // 55 dB on 200 of 256 subcarriers, less the filter's droop, is 53.5 dB in a sample.
    assert!((number("cancellation_db") - 53.5).abs() < 1.0, "{typical}");
    assert!((number("distortion_db") + 32.0).abs() < 1.0, "{typical}");
    assert!((number("phase_noise_deg") - 0.4).abs() < 0.1, "{typical}");
    assert_eq!(typical["limited_by"], "noise");

    let linear = figures("preset = \"linear\"", &[(9.0, 4.0, 15.0)]);
    assert!(
        ["image_db", "distortion_db", "phase_noise_deg"].iter().all(|key| linear[key].is_null()),
        "{linear}"
    );
    assert_eq!(linear["limited_by"], "movers");
    let wideband = "preset = \"linear\"\nrx_phase_noise_deg = 1\nphase_noise_corner_hz = 1.9e6";
    assert_eq!(figures(wideband, &[])["limited_by"], "phase noise");
    let clipped = "preset = \"linear\"\nheadroom_db = 7";
    assert_eq!(figures(clipped, &[])["limited_by"], "clipping");
}

#[test]
fn twenty_movers_are_all_found() {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(5);
    let mover = |i: usize| {
        let q = [4.0, 15.0][i % 2] + rng.random_range(0.0..7.0);
        let row = [-10.0, -8.0, -6.0, -4.0, -2.0, 2.0, 4.0, 6.0, 8.0, 10.0][i / 2];
        (q, row + rng.random_range(-0.3..0.3), rng.random_range(-10.0..25.0))
    };
    let movers: Vec<Echo> = (0..20).map(mover).collect();
    let capture = in_a_room("preset = \"typical\"", 50.0, &movers, 30, 5);
    let lines = capture.replay("--pfa 1e-8");
    for &echo in &movers {
        assert!(capture.hit_rate(&lines, echo) >= 0.9, "{echo:?}");
    }
    assert!(
        capture.moving_ghosts(&lines, &movers).len() <= 3,
        "{:.1?}",
        capture.moving_ghosts(&lines, &movers)
    );
}

#[test]
fn a_strong_mover_on_a_doppler_cell_is_not_learnt_from_its_pilots() {
    // On a whole cell, its pilots are in every frame those of a static echo some symbols away.
    let mover = (8.3, 3.0, 15.0);
    let capture = in_a_room("preset = \"typical\"", 50.0, &[mover], 100, 1);
    let (lines, summary) = capture.replay_with_summary("--pfa 1e-9");
    let snr_db = capture.find(&lines[99], mover, [0.2; 2]).unwrap().snr_db;
    assert!(snr_db > FRAME_GAIN_DB + 15.0 - 2.5, "{snr_db}");
    assert_eq!(summary["far_echoes"], 0);
}

#[test]
fn the_keystone_transform_makes_no_movers_of_phase_noise() {
    let (walker, car) = ((3.4, 5.3 / 256.0, -34.0), (9.0, -0.6, 0.0));
    let capture = in_a_room("preset = \"typical\"", 60.0, &[walker, car], 256, 1);
    for flags in ["", "--movers"] {
        let dwell = &capture.replay(&format!("--integrate 256 --pfa 1e-9 {flags}"))[0];
        let movers = dwell.detections.iter().filter(|found| found.velocity_mps.abs() > 0.3);
        assert_eq!(movers.count(), 2, "{dwell:.2?}");
    }
}

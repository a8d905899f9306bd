//! Echoes past the cyclic prefix, and past one symbol.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::rig::{Capture, Echo, LEAKAGE, indoor, lines, scene};

const RADIO: &str = "preset = \"typical\"\nlatency_samples = 211.6";

fn capture(frames: usize, echoes: &[Echo], seed: u64) -> Capture {
    Capture::seeded(indoor(256, 32, 32), frames, &scene(RADIO, echoes), seed)
}

#[test]
fn a_building_at_any_range_hides_nothing_and_is_at_no_wrong_place() {
    for q in [70.4, 200.3, 262.0, 700.7] {
        let (building, mover) = ((q, 0.0, 30.0), (11.3, 4.4, -15.0));
        let capture = capture(12, &[LEAKAGE, building, mover], 1);
        let on_map = [LEAKAGE, mover, building];
        let shown = &on_map[..2 + usize::from(q < 128.0)];
        capture.assert_finds_only(&capture.replay("--pfa 1e-9"), shown, [0.3; 2]);
    }
}

#[test]
fn max_range_finds_every_echo_at_its_place_and_power() {
    for seed in 0..3 {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut echo = |q: f64, k: f64, snr_db| {
            (q + rng.random_range(-9.0..9.0), k * rng.random_range(0.9..1.1), snr_db)
        };
        // The strong mover's own sidelobes would bury the weak ones, unless they are subtracted.
        let far = [
            echo(300.0, 0.0, 25.0),
            echo(150.0, 6.0, 20.0),
            echo(260.0, -3.0, -15.0),
            echo(385.0, 9.0, -15.0),
        ];
        let echoes = [&[LEAKAGE], &far[..]].concat();
        let capture = capture(10, &echoes, seed);
        let lines = capture.replay("--pfa 1e-9 --max-range 3000");
        capture.assert_finds_only(&lines, &echoes, [0.3; 2]);
        for echo in &far[..2] {
            let down_db = lines[5].detections[0].power_db
                - capture.find(&lines[5], *echo, [0.3; 2]).unwrap().power_db;
            assert!((down_db - (LEAKAGE.2 - echo.2)).abs() < 1.0, "{down_db} dB for {echo:?}");
        }
    }
}

#[test]
fn without_max_range_a_far_mover_is_at_its_place_or_not_reported() {
    for (q, snr_db) in
        [(100.4, -10.0), (140.2, -10.0), (215.6, 0.0), (262.3, 10.0), (275.0, 15.0), (400.0, 5.0)]
    {
        let mover = (q, 3.3, snr_db);
        let capture = capture(12, &[LEAKAGE, mover], 2);
        let output = capture.output("--pfa 1e-9");
        let shown = [LEAKAGE, mover];
        capture.assert_finds_only(&lines(&output), &shown[..1 + usize::from(q < 128.0)], [0.3; 2]);
        let advises = String::from_utf8_lossy(&output.stderr).contains("--max-range");
        assert!(q > 270.0 || advises == (q > 128.0), "{q}");
    }
}

#[test]
fn a_dwell_shows_a_far_walker_at_its_place_or_not_at_all() {
    let echoes = [LEAKAGE, (5.2, -3.0 / 64.0, -20.0), (205.3, 4.3 / 64.0, -15.0)];
    let capture = capture(64, &echoes, 3);
    let reach = [0.3, 0.3 / 64.0];
    capture.assert_finds_only(&capture.replay("--pfa 1e-10 --integrate 64"), &echoes[..2], reach);
    capture.assert_finds_only(
        &capture.replay("--pfa 1e-10 --integrate 64 --max-range 2000"),
        &echoes,
        reach,
    );
}

#[test]
fn a_range_too_far_for_a_map_is_refused() {
    let output = capture(2, &[LEAKAGE], 1).output("--max-range 1e9");
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains(" m or less"));
}

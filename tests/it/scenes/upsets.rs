//! A disturbed frame is dropped or read right, and counted. It never gives ghosts.

use fullframe::Complex32;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::rig::{Capture, Echo, LEAKAGE, indoor, scene};

const FRAME: usize = 9216;
const FRAMES: usize = 24;
const ECHOES: [Echo; 3] = [LEAKAGE, (13.4, 0.0, 20.0), (7.7, 2.6, -5.0)];

fn capture(frames: usize, echoes: &[Echo], seed: u64) -> Capture {
    let radio = "preset = \"typical\"\nheadroom_db = 16\nlatency_samples = 417.3";
    Capture::seeded(indoor(256, 32, 32), frames, &scene(radio, echoes), seed)
}

fn scale(samples: &mut [Complex32], gain: Complex32) {
    samples.iter_mut().for_each(|sample| *sample *= gain);
}

/// Replays, and returns the events that were counted.
#[track_caller]
fn events(capture: &Capture, flags: &str, echoes: &[Echo]) -> u64 {
    let (lines, summary) = capture.replay_with_summary(&format!("--pfa 1e-9 {flags}"));
    capture.assert_finds_only(&lines, echoes, [0.3; 2]);
    let count = |value: &serde_json::Value| value.as_u64().unwrap_or(0);
    let dropped = count(&summary["dropped_frames"]);
    assert!(dropped <= 2 && lines.len() + dropped as usize == FRAMES, "{summary}");
    assert_eq!(count(&summary["frames"]), lines.len() as u64);
    dropped
        + ["gain_jumps", "cut_frames"]
            .map(|key| count(&summary["self_interference"][key]))
            .iter()
            .sum::<u64>()
}

#[test]
fn a_step_in_gain_or_phase_of_any_size_at_any_time() {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    let gains = [(0.5, 0.0), (10.0, 1.0), (1.0, 2.0), (1.01, 0.0), (1.002, 0.0), (0.7, -1.0)];
    for (seed, (gain, phase)) in (0..).zip(gains) {
        let mut capture = capture(FRAMES, &ECHOES, seed);
        // The last step falls between two frames.
        let at = if seed == 5 { 12 * FRAME + 417 } else { rng.random_range(8 * FRAME..16 * FRAME) };
        scale(&mut capture.rx[at..], Complex32::from_polar(gain, phase));
        let count = events(&capture, "", &ECHOES);
        // The smallest step is 4 dB under the noise, and need not be counted.
        if gain != 1.002 {
            assert!(count > 0, "{gain} {phase}");
            events(&capture, "--movers", &ECHOES[2..]);
        }
    }
}

#[test]
fn a_gap_that_was_filled_with_zeros() {
    for (at, length) in [(10 * FRAME + 3000, 2040), (11 * FRAME, 700), (9 * FRAME + 5000, 40)] {
        let mut capture = capture(FRAMES, &ECHOES, 1);
        capture.rx[at..at + length].fill(Complex32::ZERO);
        assert!(events(&capture, "", &ECHOES) > 0);
    }
}

#[test]
fn stale_samples_at_the_start() {
    for length in [1500, 6000] {
        let (mut capture, stale) = (capture(FRAMES, &ECHOES, 1), capture(3, &ECHOES, 2).rx);
        capture.rx[..length].copy_from_slice(&stale[FRAME + 100..][..length]);
        assert!(events(&capture, "", &ECHOES) > 0);
    }
}

#[test]
fn a_target_that_appears_within_a_frame() {
    for (seed, new) in
        (0..).zip([(17.2, -6.3, 25.0), (17.2, -6.3, 0.0), (17.2, -6.3, -6.0), (19.5, 0.0, 10.0)])
    {
        let all = [&ECHOES[..], &[new]].concat();
        // With one seed the two captures differ only by the last scatterer, and the rounding.
        let (mut capture, later) = (capture(FRAMES, &ECHOES, seed), capture(FRAMES, &all, seed));
        let at = 12 * FRAME + 417 + 1700 * (seed as usize + 1);
        capture.rx.splice(at.., later.rx[at..].iter().copied());
        let (lines, summary) = capture.replay_with_summary("--pfa 1e-9");
        let (before, after) = (
            lines.partition_point(|line| line.frame < 12),
            lines.partition_point(|line| line.frame < 13),
        );
        capture.assert_finds_only(&lines[..before], &ECHOES, [0.3; 2]);
        capture.assert_finds_only(&lines[after..], &all, [0.3; 2]);
        assert_eq!(lines.len() - (after - before), FRAMES - 1);
        if after > before {
            // The frame is cut where the target appears, or else has it.
            let is_cut = summary["self_interference"]["cut_frames"] == 1;
            capture.assert_finds_only(
                &lines[before..after],
                if is_cut { &ECHOES } else { &all },
                [0.3, 0.6],
            );
        } else {
            assert_eq!(summary["self_interference"]["upset_frames"], 1);
        }
    }
}

#[test]
fn a_dwell_keeps_its_longer_coherent_part() {
    let echoes = [ECHOES[0], ECHOES[1], (5.0, 6.4 / 64.0, -20.0)];
    for frame in [20, 45] {
        let mut capture = capture(64, &echoes, 1);
        scale(&mut capture.rx[frame * FRAME + 2000..], Complex32::from_polar(0.6, 1.0));
        capture.assert_finds_only(
            &capture.replay("--pfa 1e-10 --integrate 64"),
            &echoes,
            [0.3, 0.3 / 64.0],
        );
    }
}

#[test]
fn a_high_crest_in_the_amplifier_is_no_upset() {
    let numerology = indoor(256, 32, 32);
    let mut tx = super::rig::transmit(numerology, FRAMES);
    // A pulse within the band, inside one symbol's body, makes a crest of 13 dB.
    let at = 12 * FRAME + 5 * 288 + 120;
    let rise = 4.0 - tx[at];
    for lag in -40..=40i32 {
        let angle = std::f32::consts::PI * 0.7 * lag as f32 + 1e-6;
        tx[at.strict_add_signed(lag as isize)] += rise * angle.sin() / angle;
    }
    let radio = "preset = \"typical\"\nfifth_order_db = -60";
    let capture = Capture::of(numerology, tx, &scene(radio, &[(0.0, 0.0, 55.0)]));
    assert_eq!(capture.replay("").len(), FRAMES);
}

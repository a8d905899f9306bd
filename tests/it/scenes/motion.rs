//! What takes many frames: integration, the background, the spectrogram and tracks.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use fullframe::Complex32;

use super::rig::{Capture, Echo, Line, RADIO, indoor, scene};

const STATICS: [Echo; 2] = [(0.0, 0.0, 40.0), (5.3, 0.0, 20.0)];
/// Samples in a small frame of 128 × 8, which keeps long recordings cheap.
const FRAME: usize = 8 * 160;
const DWELL_REACH: [f64; 2] = [0.3, 0.3 / 128.0];

/// A walker in the wall's cell, 3.4 cells of a 128-frame dwell from it.
fn walker(frames: usize, snr_db: f64) -> (Capture, [Echo; 3]) {
    let echoes = [STATICS[0], STATICS[1], (5.0, 3.4 / 128.0, snr_db)];
    (Capture::new(indoor(128, 8, 32), frames, &scene(RADIO, &echoes)), echoes)
}

#[test]
fn a_dwell_shows_a_walker_and_the_last_incomplete_one_is_not_reported() {
    let (capture, echoes) = walker(3 * 128 - 1, -24.0);
    let lines = capture.replay("--integrate 128 --pfa 1e-10");
    assert_eq!(lines.iter().map(|line| line.frame).collect::<Vec<_>>(), [0, 128]);
    assert!((lines[1].time_s - 128.0 * FRAME as f64 / 20e6).abs() < 1e-12);
    capture.assert_finds_only(&lines, &echoes, DWELL_REACH);
    // −24 dB, and the 50.1 dB of 128 × 8 × 100 elements.
    assert!((lines[1].detections[2].snr_db - 26.1).abs() < 2.0, "{:?}", lines[1]);
}

#[test]
fn lost_frames_keep_their_place_in_a_dwell() {
    let (mut capture, echoes) = walker(256, -20.0);
    // Closing up the first gap would turn the walker's phase by half a cycle.
    capture.rx[50 * FRAME..68 * FRAME].fill(Complex32::new(f32::NAN, 0.0));
    capture.rx.drain(190 * FRAME..190 * FRAME + 333);
    let lines = capture.replay("--integrate 128 --pfa 1e-10");
    assert_eq!(lines.iter().map(|line| line.frame).collect::<Vec<_>>(), [0, 128]);
    capture.assert_finds_only(&lines, &echoes, DWELL_REACH);
}

#[test]
fn background_subtraction_leaves_only_the_movers() {
    let mover = (9.4, 2.3, -5.0);
    let echoes = [STATICS[0], STATICS[1], mover];
    let capture = Capture::new(indoor(128, 8, 32), 100, &scene(RADIO, &echoes));
    capture.assert_finds_only(&capture.replay("--pfa 1e-9"), &echoes, [0.3; 2]);
    capture.assert_finds_only(&capture.replay("--pfa 1e-9 --movers"), &[mover], [0.3; 2]);
}

#[test]
fn the_spectrogram_follows_a_swinging_limb() {
    let (swing_m, swing_hz) = (0.1, 8.0);
    let limb = format!(
        "[[scatterer]]\nrange_cells = 5\nsnr_db = 0\nswing_m = {swing_m}\nswing_hz = {swing_hz}"
    );
    let capture = Capture::new(indoor(128, 8, 32), 2048, &(scene(RADIO, &STATICS) + &limb));
    capture.replay("--integrate 256 --spectrogram s.npy --spectrogram-range 37.5");
    let bytes = std::fs::read(capture.folder.path().join("s.npy")).unwrap();
    let header = 10 + usize::from(u16::from_le_bytes([bytes[8], bytes[9]]));
    let power: Vec<f32> =
        bytes[header..].as_chunks().0.iter().map(|word| f32::from_le_bytes(*word)).collect();
    assert_eq!(power.len(), 29 * 256);
    let (step_mps, frame_s) = (capture.numerology.velocity_cell_mps() / 256.0, FRAME as f64 / 20e6);
    for (row, spectrum) in power.chunks(256).enumerate() {
        let peak = (0..256).max_by(|&a, &b| spectrum[a].total_cmp(&spectrum[b])).unwrap();
        let time_s = (128 + 64 * row) as f64 * frame_s;
        let want = swing_m * TAU * swing_hz * (TAU * swing_hz * time_s).cos() / step_mps;
        assert!((peak as f64 - 128.0 - want).abs() <= 1.0, "row {row}: {peak} for {want}");
    }
}

/// The ids that the tracks within `reach_mps` of a velocity have, once there has been time to confirm.
fn ids_at(lines: &[Line], velocity_mps: f64, reach_mps: f64) -> BTreeSet<u64> {
    let ids = |line: &Line| {
        let near = line.tracks.iter().filter(|t| (t.velocity_mps - velocity_mps).abs() < reach_mps);
        let ids: Vec<u64> = near.map(|track| track.id).collect();
        assert!(!ids.is_empty(), "no track at {velocity_mps} m/s in {line:.2?}");
        ids
    };
    lines[2..].iter().flat_map(ids).collect()
}

#[test]
fn two_crossing_targets_keep_their_ids() {
    // Alike but for their direction, they swap places in 300 frames of 0.32 ms.
    let numerology = indoor(128, 40, 32).retuned(20e6, 1e9).unwrap();
    let k = 400.0 / numerology.velocity_cell_mps();
    let echoes = [STATICS[0], (6.0, k, -10.0), (11.0, -k, -10.0)];
    let lines = Capture::new(numerology, 300, &scene(RADIO, &echoes)).replay("--pfa 1e-9");
    let ids = [400.0, -400.0].map(|velocity| ids_at(&lines, velocity, 100.0));
    assert!(ids.iter().all(|ids| ids.len() == 1) && ids[0] != ids[1], "{ids:?}");
    for (ids, range_m) in ids.iter().zip([44.97 + 38.3, 82.44 - 38.3]) {
        let track = lines[299].tracks.iter().find(|track| ids.contains(&track.id)).unwrap();
        assert!((track.range_m - range_m).abs() < 1.0, "{track:?}");
    }
}

#[test]
fn the_indoor_flowgraph_tracks_two_people_and_the_walls() {
    let lines = crate::common::json_lines(&std::env::temp_dir(), "run indoor --frames 2560");
    assert_eq!(lines.len(), 10);
    for (range_m, velocity_mps) in [(0.0, 0.0), (17.0, 0.0), (41.0, 0.0), (9.0, 1.2), (32.0, -0.9)]
    {
        let id = |line: &serde_json::Value| {
            let now_m = range_m + velocity_mps * (line["time_s"].as_f64().unwrap() + 0.059);
            let is_it = |own: &&serde_json::Value| {
                (own["range_m"].as_f64().unwrap() - now_m).abs() < 2.0
                    && own["moving"] == (velocity_mps != 0.0)
                    && (own["velocity_mps"].as_f64().unwrap() - velocity_mps).abs() < 0.3
            };
            line["tracks"]
                .as_array()
                .unwrap()
                .iter()
                .find(is_it)
                .unwrap_or_else(|| panic!("{range_m}: {}", line["tracks"]))["id"]
                .as_u64()
        };
        assert_eq!(lines[2..].iter().map(id).collect::<BTreeSet<_>>().len(), 1, "{range_m}");
    }
    assert!(
        lines.iter().all(|line| crate::common::detections(line)[0].0.abs() < 0.05),
        "the leakage"
    );
}

#[test]
fn both_walkers_are_in_every_dwell_and_no_mover_is_far_from_them() {
    let mut stray_snrs = Vec::new();
    for (seed, frames) in [(1, 1280), (3, 1792), (6, 768)] {
        let run = format!("run indoor --frames {frames} --set channel.seed={seed}");
        let dwells = crate::common::json_lines(&std::env::temp_dir(), &run);
        assert_eq!(dwells.len(), frames / 256);
        for dwell in &dwells {
            let time_s = dwell["time_s"].as_f64().unwrap() + 0.059;
            let walkers = [(9.0 + 1.2 * time_s, 1.2), (32.0 - 0.9 * time_s, -0.9)];
            let found = crate::common::detections(dwell);
            let is_near = |a: (f64, f64), b: (f64, f64), reach: (f64, f64)| {
                (a.0 - b.0).abs() < reach.0 && (a.1 - b.1).abs() < reach.1
            };
            // Both turn round at time zero, which takes them a quarter of a second.
            for walker in walkers.into_iter().filter(|_| time_s > 0.3) {
                assert!(
                    found.iter().any(|&own| is_near(own, walker, (2.0, 0.3))),
                    "{seed}: {found:.1?}"
                );
            }
            // A resolution cell is 9.6 m by 0.22 m/s, a foot has up to four times its walker's speed, and the fan is at 52 m.
            let is_real = |own: (f64, f64)| {
                (own.0 - 52.0).abs() < 9.6
                    || walkers
                        .iter()
                        .any(|&walker| is_near(own, walker, (9.6, 3.0 * walker.1.abs())))
            };
            let all = found.iter().zip(dwell["detections"].as_array().unwrap());
            let strays = all.filter(|(own, _)| own.1.abs() >= 0.11 && !is_real(**own));
            stray_snrs.extend(strays.map(|(_, own)| own["snr_db"].as_f64().unwrap()));
        }
    }
    // The 15 dwells have 0.04 false alarms on average, which lie at the threshold of 13.3 dB.
    assert!(stray_snrs.len() <= 1 && stray_snrs.iter().all(|&snr| snr < 14.0), "{stray_snrs:?}");
}

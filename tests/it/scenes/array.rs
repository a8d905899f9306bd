//! Several receive channels: azimuth, calibration, tracks in x and y, and scores.

use std::f64::consts::PI;
use std::path::Path;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{assert_says, command, fails, json_lines, read_json, succeeds, text};

/// At 5.8 GHz and 20 MS/s, where a cell is 7.5 m by 56 m/s.
const RUN: &str = "run simulate --set channel.scene=scene.toml --set waveform.sample_rate=20M \
    --set waveform.center_freq=5.8G";

/// Writes a scene with a typical radio. Each target is a range, a range rate, an SNR and an azimuth.
fn write_scene(folder: &Path, array: &str, targets: &[[f64; 4]]) {
    let entry = |[range, rate, snr, azimuth]: &[f64; 4]| {
        format!(
            "[[scatterer]]\nrange_m = {range:?}\nvelocity_mps = {rate:?}\nsnr_db = {snr:?}\nazimuth_deg = {azimuth:?}\n"
        )
    };
    let targets: String = targets.iter().map(entry).collect();
    let scene = format!(
        "[array]\n{array}\n[radio]\npreset = \"typical\"\n[leakage]\nsnr_db = 45\n{targets}"
    );
    std::fs::write(folder.join("scene.toml"), scene).unwrap();
}

fn number(value: &Value, key: &str) -> f64 {
    value[key].as_f64().unwrap_or_else(|| panic!("no {key} in {value}"))
}

/// For each line, the error of the azimuth that is nearest to the target's, in its cell.
fn errors(lines: &[Value], [range, rate, _, azimuth]: [f64; 4]) -> Vec<f64> {
    let error = |line: &Value| {
        let now = range + rate * number(line, "time_s");
        let is_near = |found: &&Value| {
            (number(found, "range_m") - now).abs() < 7.5
                && (number(found, "velocity_mps") - rate).abs() < 56.0
        };
        let found = line["detections"].as_array().unwrap().iter().filter(is_near);
        let errors = found.map(|found| number(found, "azimuth_deg") - azimuth);
        errors.min_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(f64::INFINITY)
    };
    lines.iter().map(error).collect()
}

fn share_within(errors: &[f64], degrees: f64) -> f64 {
    errors.iter().filter(|error| error.abs() < degrees).count() as f64 / errors.len() as f64
}

fn random_target(rng: &mut Xoshiro256PlusPlus, snr_db: f64) -> [f64; 4] {
    let rate = rng.random_range(120.0..450.0) * if rng.random() { 1.0 } else { -1.0 };
    [rng.random_range(70.0..150.0), rate, snr_db, rng.random_range(-45.0..45.0)]
}

#[test]
fn azimuth_is_at_its_bound_with_two_to_sixteen_channels() {
    let (folder, mut rng) = (TempDir::new().unwrap(), Xoshiro256PlusPlus::seed_from_u64(1));
    for channels in [2.0, 5.0, 16.0] {
        let target = random_target(&mut rng, -8.0);
        write_scene(folder.path(), &format!("channels = {channels}"), &[target]);
        let errors = errors(&json_lines(folder.path(), &format!("{RUN} --frames 80")), target);
        let rmse = (errors.iter().map(|error| error * error).sum::<f64>() / 80.0).sqrt();
        let snr = 6400.0 * 10f64.powf(-0.8);
        let step = (6.0 / (snr * channels * (channels * channels - 1.0))).sqrt();
        let bound = (step / (PI * target[3].to_radians().cos())).to_degrees();
        // The RMSE of 80 errors itself deviates by 8 %.
        assert!((0.75..1.25).contains(&(rmse / bound)), "{channels}: {rmse} against {bound}");
    }
}

#[test]
fn four_channels_find_what_one_misses_and_split_a_cell() {
    let (folder, mut rng) = (TempDir::new().unwrap(), Xoshiro256PlusPlus::seed_from_u64(2));
    // It has 11 dB in one channel, and 17 dB in the beam.
    let weak = random_target(&mut rng, -27.0);
    let first = [40.0, 200.0, -5.0, -20.0];
    let second = [40.5, 205.0, -8.0, 12.0];
    write_scene(folder.path(), "channels = 4", &[weak, first, second]);
    let lines = json_lines(folder.path(), &format!("{RUN} --frames 60"));
    assert!(share_within(&errors(&lines, weak), 8.0) > 0.85);
    assert!([first, second].iter().all(|own| share_within(&errors(&lines, *own), 3.0) > 0.95));
}

#[test]
fn a_wide_spacing_states_its_ambiguity() {
    let folder = TempDir::new().unwrap();
    write_scene(folder.path(), "channels = 2\nspacing_m = 0.0516884", &[[90.0, 200.0, 0.0, 45.0]]);
    let output = command(folder.path(), &format!("{RUN} --frames 5 --json")).output().unwrap();
    assert_says(&text(&output.stderr), &["unambiguous only within ±30.0°"]);
    let lines: Vec<Value> =
        text(&output.stdout).lines().map(|own| serde_json::from_str(own).unwrap()).collect();
    // sin 45° − 1 is sin −17.03°.
    assert_eq!(share_within(&errors(&lines, [90.0, 200.0, 0.0, -17.03]), 1.0), 1.0);
}

const CHAINS: &str = "channels = 3\ngain_db = [0, 1.5, -2]\ndelay_samples = [0, 0.3, 2.6]";

#[test]
fn a_calibration_measures_the_chains_and_is_carried_over_a_new_tuning() {
    let temporary = TempDir::new().unwrap();
    let folder = temporary.path();
    write_scene(
        folder,
        &format!("{CHAINS}\nphase_deg = [0, 100, -140]"),
        &[[101.0, 0.0, 15.0, -14.0]],
    );
    succeeds(folder, &format!("{RUN} --frames 20 --record reflector"));
    let calibrate = "calibrate reflector.sigmf-meta --azimuth -14 --output array.json";
    assert_says(&fails(folder, &format!("{calibrate} --range 200"), 1), &["channel 0"]);
    assert_says(&fails(folder, &format!("{calibrate} --range 20"), 2), &["clear of the leakage"]);
    assert!(!folder.join("array.json").exists());
    succeeds(folder, &format!("{calibrate} --range 100"));
    assert_says(&fails(folder, &format!("{calibrate} --range 100"), 2), &["--force"]);
    let file = read_json(folder.join("array.json"));
    for (channel, want) in [(1, [1.5, 100.0, 15.0]), (2, [-2.0, -140.0, 130.0])] {
        let got =
            ["gain_db", "phase_deg", "delay_ns"].map(|key| number(&file["channels"][channel], key));
        assert!((0..3).all(|i| (got[i] - want[i]).abs() < [0.05, 0.3, 0.5][i]), "{got:?}");
    }

    let target = [80.0, -250.0, -5.0, 33.0];
    write_scene(folder, &format!("{CHAINS}\nphase_deg = [40, -20, 75]"), &[target]);
    let run = format!("{RUN} --frames 20 --summary s.json --calibration array.json");
    for more in ["", "--movers", "--max-range 600", "--integrate 2"] {
        let lines = json_lines(folder, &format!("{run} {more}"));
        assert_eq!(share_within(&errors(&lines, target), 1.5), 1.0, "{more}");
        assert_eq!(read_json(folder.join("s.json"))["calibration"]["state"], "carried");
    }
    // Another seed draws another leakage, as moving an antenna would.
    let output = command(folder, &format!("{run} --set channel.seed=5")).output().unwrap();
    assert_says(&text(&output.stderr), &["the calibration is stale"]);
    let lines = json_lines(folder, &format!("{run} --set channel.seed=5"));
    assert!(lines.iter().all(|line| !line.to_string().contains("azimuth_deg")));
    assert_says(
        &fails(folder, &format!("{run} --set waveform.center_freq=5.7G"), 2),
        &["5800 MHz"],
    );
    write_scene(folder, "channels = 2", &[]);
    assert_says(&fails(folder, &run, 2), &["is for 3 channels"]);
}

#[test]
fn movers_confirm_a_calibration_of_four_channels_only_if_its_phases_still_hold() {
    let temporary = TempDir::new().unwrap();
    let (folder, target) = (temporary.path(), [80.0, -250.0, -5.0, 33.0]);
    let chains = |phases: &str| format!("channels = 4\nphase_deg = {phases}");
    write_scene(folder, &chains("[0, 100, -140, 60]"), &[[101.0, 0.0, 15.0, -14.0]]);
    succeeds(folder, &format!("{RUN} --frames 20 --record reflector"));
    succeeds(folder, "calibrate reflector.sigmf-meta --azimuth -14 --range 100 -o array.json");
    // Another seed draws another leakage, which then cannot carry the phases.
    let run =
        format!("{RUN} --frames 20 --summary s.json --calibration array.json --set channel.seed=5");
    write_scene(folder, &chains("[0, 100, -140, 60]"), &[target]);
    assert_eq!(share_within(&errors(&json_lines(folder, &run)[6..], target), 1.5), 1.0);
    assert_eq!(read_json(folder.join("s.json"))["calibration"]["state"], "confirmed");

    write_scene(folder, &chains("[0, 100, -120, 80]"), &[target]);
    assert!(json_lines(folder, &run).iter().all(|line| !line.to_string().contains("azimuth_deg")));
    assert_eq!(read_json(folder.join("s.json"))["calibration"]["state"], "stale");
}

#[test]
fn a_calibration_of_version_1_still_applies() {
    let temporary = TempDir::new().unwrap();
    let (folder, target) = (temporary.path(), [80.0, -250.0, -5.0, 33.0]);
    std::fs::write(folder.join("array.json"), include_str!("../../data/calibration-v1.json"))
        .unwrap();
    write_scene(folder, &format!("{CHAINS}\nphase_deg = [0, 100, -140]"), &[target]);
    let lines = json_lines(folder, &format!("{RUN} --frames 5 --calibration array.json"));
    assert_eq!(share_within(&errors(&lines, target), 1.5), 1.0);
}

#[test]
fn targets_that_cross_in_range_and_doppler_keep_their_tracks_by_azimuth() {
    let temporary = TempDir::new().unwrap();
    let folder = temporary.path();
    // They share a range and a range rate throughout, and pass behind each other in x.
    let scene = "[array]\nchannels = 4\n[leakage]\nsnr_db = 40\n\
        [[scatterer]]\nx_m = -40\ny_m = 60\nvx_mps = 30\nvy_mps = 250\nsnr_db = -5\n\
        [[scatterer]]\nx_m = 40\ny_m = 60\nvx_mps = -30\nvy_mps = 250\nsnr_db = -5\n";
    std::fs::write(folder.join("scene.toml"), scene).unwrap();
    let truth = "time_s,id,x_m,y_m\n0,left,-40,60\n1,left,-10,310\n0,right,40,60\n1,right,10,310\n";
    std::fs::write(folder.join("truth.csv"), truth).unwrap();
    let lines =
        json_lines(folder, &format!("{RUN} --frames 400 --score --summary a.json --record both"));
    let tracks = lines[399]["tracks"].as_array().unwrap().iter();
    let movers: Vec<&Value> = tracks.filter(|own| number(own, "velocity_mps") > 100.0).collect();
    assert_eq!(movers.len(), 2, "{movers:?}");
    for track in movers {
        let side = number(track, "x_m").signum();
        let got = ["x_m", "y_m", "vx_mps", "vy_mps"].map(|key| number(track, key));
        let want = [side * 34.48, 106.02, -side * 30.0, 250.0];
        assert!((0..4).all(|i| (got[i] - want[i]).abs() < [0.5, 0.5, 5.0, 2.0][i]), "{got:?}");
    }

    // The scene and a table of the same courses give the same score.
    succeeds(folder, "replay both.sigmf-meta --truth truth.csv --summary b.json");
    let [own, replayed] =
        ["a.json", "b.json"].map(|name| read_json(folder.join(name))["score"]["tracks"].clone());
    for score in [&own, &replayed] {
        // Each track is confirmed in its third frame.
        assert_eq!([&score["missed_rate"], &score["false_rate"]], [0.005, 0.0], "{score}");
        assert_eq!(score["track_switches"], 0);
        assert!(number(&score["position_error_m"], "p95") < 0.5, "{score}");
    }
    assert_says(&fails(folder, "replay both.sigmf-meta --score", 2), &["--truth"]);
}

#[test]
fn each_walker_is_one_track() {
    let folder = TempDir::new().unwrap();
    let lines = json_lines(folder.path(), "run indoor --frames 5120 --score --summary s.json");
    let tracks = lines.iter().flat_map(|line| line["tracks"].as_array().unwrap());
    let movers = tracks.filter(|own| own["moving"] == true && number(own, "range_m") < 45.0);
    let ids: std::collections::BTreeSet<_> = movers.map(|own| own["id"].as_u64()).collect();
    assert_eq!(ids.len(), 2, "{ids:?}");
    assert_eq!(read_json(folder.path().join("s.json"))["score"]["tracks"]["track_switches"], 0);
}

#[test]
fn the_drones_meet_the_targets_of_the_study() {
    let folder = TempDir::new().unwrap();
    succeeds(folder.path(), "run drone --frames 300 --summary s.json");
    let score = &read_json(folder.path().join("s.json"))["score"]["detections"];
    assert!(number(score, "missed_rate") < 0.05 && number(score, "false_rate") < 0.05, "{score}");
    assert!(number(&score["position_error_m"], "p90") < 10.0, "{score}");
}

#[test]
fn a_replay_places_targets_by_the_recorded_transmitter() {
    let folder = TempDir::new().unwrap();
    write_scene(
        folder.path(),
        "channels = 2\n[transmitter]\nx_m = -40",
        &[[90.0, 200.0, 0.0, 30.0]],
    );
    json_lines(folder.path(), &format!("{RUN} --frames 4 --record take"));
    let lines = json_lines(folder.path(), "replay take");
    let is_there = |own: &Value| (number(own, "x_m") - 45.0).hypot(number(own, "y_m") - 77.9) < 2.0;
    assert!(lines[0]["detections"].as_array().unwrap().iter().any(is_there), "{}", lines[0]);

    let path = folder.path().join("take.sigmf-meta");
    let recorded = read_json(&path);
    for (key, value) in [
        ("fullframe:transmitter_m", json!([-40])),
        ("fullframe:transmitter_m", json!([-40, 0, 5])),
        ("fullframe:transmitter_m", json!("-40, 0")),
        ("fullframe:array_spacing_m", json!("0.03")),
        ("fullframe:array_spacing_m", json!(-0.03)),
    ] {
        let mut spoilt = recorded.clone();
        spoilt["global"][key] = value;
        std::fs::write(&path, spoilt.to_string()).unwrap();
        assert_says(&fails(folder.path(), "replay take", 2), &[key, "remove it"]);
    }
}

#[test]
fn a_bistatic_receiver_places_targets_by_the_baseline() {
    let folder = TempDir::new().unwrap();
    let lines = json_lines(folder.path(), "run bistatic --frames 120 --summary s.json");
    let (last, summary) = (lines.last().unwrap(), read_json(folder.path().join("s.json")));
    // flowgraphs/scenes/bistatic.toml has these.
    let time_s = number(last, "time_s");
    for [x, y] in
        [[-12.0 + 8.0 * time_s, 45.0 + 50.0 * time_s], [15.0 - 20.0 * time_s, 72.0 - 35.0 * time_s]]
    {
        let is_there = |own: &Value| (number(own, "x_m") - x).hypot(number(own, "y_m") - y) < 1.5;
        assert!(last["tracks"].as_array().unwrap().iter().any(is_there), "{x} {y}: {last}");
    }
    assert!((number(&summary["sync"], "clock_offset_ppm") + 4.2).abs() < 0.05, "{summary}");
}

#[test]
fn the_manuals_link_budget_finds_its_target() {
    let (folder, page) = (TempDir::new().unwrap(), include_str!("../../../docs/scenes.md"));
    let example = page.split("```").find(|own| own.starts_with("toml\n[budget]")).unwrap();
    std::fs::write(folder.path().join("scene.toml"), &example[4..]).unwrap();
    succeeds(
        folder.path(),
        "run simulate --set channel.scene=scene.toml --frames 100 --score --summary s.json",
    );
    assert_eq!(read_json(folder.path().join("s.json"))["score"]["detections"]["missed_rate"], 0.0);
}

//! The flowgraphs in the binary, and the commands that describe them.

use std::path::Path;

use serde_json::Value;
use tempfile::tempdir;

use crate::common::*;

const C: f64 = 299_792_458.0;
/// At 50 MS/s and 28 GHz, with 32 symbols of 288 samples.
const CELL: (f64, f64) = (C / 100e6, C / (2.0 * 28e9 * 9216.0 / 50e6));

/// The share of lines with a detection within `within` of where `place` says at that time.
fn seen(lines: &[Value], place: impl Fn(f64) -> (f64, f64), within: (f64, f64)) -> f64 {
    let has = |line: &&Value| {
        let (range, velocity) = place(line["time_s"].as_f64().unwrap());
        let near =
            |&(r, v): &(f64, f64)| (r - range).abs() < within.0 && (v - velocity).abs() < within.1;
        detections(line).iter().any(near)
    };
    lines.iter().filter(has).count() as f64 / lines.len() as f64
}

#[test]
fn demo_ends_by_itself_and_only_the_roi_mmf_finds_the_drone() {
    let folder = tempdir().unwrap();
    let drone = |time: f64| (72.0 - 87.0 * time, -87.0);
    let found = json_lines(folder.path(), "run");
    assert_eq!(found.len(), 1000);
    assert!(seen(&found, drone, (1.5, 15.0)) > 0.95);
    let missed = json_lines(folder.path(), "run demo --set filter.kind=mf");
    assert!(seen(&missed, drone, CELL) < 0.02);
    assert!(seen(&missed, |time| (36.0 + 60.0 * time, 60.0), (1.5, 15.0)) > 0.95);
}

#[test]
fn paper_finds_both_targets_in_every_frame() {
    let folder = tempdir().unwrap();
    let lines = json_lines(folder.path(), "run paper --frames 50 --maps m.npy --summary s.json");
    for (q, k) in [(-24.0, 0.0), (18.0, 8.0)] {
        assert_eq!(seen(&lines, |_| (q * CELL.0, k * CELL.1), (0.1, 1.0)), 1.0);
    }
    assert_eq!(lines[7]["frame"], 7);
    assert!((lines[7]["time_s"].as_f64().unwrap() - 7.0 * 184.32e-6).abs() < 1e-12);

    // The clutter is 30 dB above each target.
    let (shape, power) = read_npy(folder.path().join("m.npy"));
    assert_eq!(shape, [50, 32, 256]);
    let cell = |q: i32, k: i32| power[((k + 16) * 256 + q + 128) as usize];
    assert!((10.0 * (cell(0, 0) / cell(18, 8)).log10() - 30.0).abs() < 0.2);

    let summary = read_json(folder.path().join("s.json"));
    assert_eq!((&summary["frames"], &summary["dropped_frames"]), (&50.into(), &0.into()));
    let shares = summary["blocks"].as_array().unwrap().iter().filter_map(|b| b["share"].as_f64());
    assert!((shares.sum::<f64>() - 1.0).abs() < 1e-9);
    let signal_s =
        summary["realtime_factor"].as_f64().unwrap() * summary["wall_s"].as_f64().unwrap();
    assert!((signal_s - 50.0 * 184.32e-6).abs() < 1e-9);
}

#[test]
fn the_dense_solver_finds_what_the_fast_one_does() {
    let folder = tempdir().unwrap();
    let strongest = |more: &str| {
        let lines = json_lines(folder.path(), &format!("run paper --frames 1 {more}"));
        let mut found = detections(&lines[0])[..2].to_vec();
        found.sort_by(|a, b| a.0.total_cmp(&b.0));
        found
    };
    for (dense, fast) in strongest("--set filter.solver=dense").iter().zip(strongest("")) {
        assert!((dense.0 - fast.0).abs() < 0.005 && (dense.1 - fast.1).abs() < 0.05);
    }
}

#[test]
fn every_shipped_flowgraph_is_listed_shown_and_valid_from_any_folder() {
    let folder = tempdir().unwrap();
    let listing = succeeds(folder.path(), "show");
    let files =
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("flowgraphs")).unwrap();
    let files: Vec<_> =
        files.map(|file| file.unwrap().path()).filter(|path| path.is_file()).collect();
    assert!(files.len() >= 6);
    for path in files {
        let name = path.file_stem().unwrap().to_str().unwrap();
        assert_says(&listing, &[name]);
        let shown = succeeds(folder.path(), &format!("show {name}"));
        assert_eq!(shown, std::fs::read_to_string(&path).unwrap());
        std::fs::write(folder.path().join("mine.toml"), shown).unwrap();
        assert_says(&succeeds(folder.path(), "check mine.toml"), &["is valid"]);
    }
    assert_says(&succeeds(folder.path(), "check replay"), &["--set recording.rx="]);
    assert_says(&fails(folder.path(), "run replay", 2), &["--set recording.rx="]);
}

#[test]
fn results_do_not_depend_on_the_threads() {
    let folder = tempdir().unwrap();
    succeeds(folder.path(), "run demo --frames 150 --record r --quiet");
    for call in ["run demo --frames 150", "replay r.sigmf-meta --default-chain"] {
        let one = succeeds(folder.path(), &format!("{call} --json --threads 1"));
        assert_eq!(one.lines().count(), 150);
        for threads in [2, 3, 7] {
            assert!(one == succeeds(folder.path(), &format!("{call} --json --threads {threads}")));
        }
    }
}

#[test]
fn the_reference_page_is_what_the_blocks_declare() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/blocks.md");
    let declared = succeeds(Path::new("."), "blocks --markdown");
    let written = std::fs::read_to_string(page).unwrap();
    assert!(declared == written, "run `fullframe blocks --markdown > docs/blocks.md`");
}

#[test]
fn every_command_has_an_example_and_completes() {
    let here = Path::new(".");
    let help = succeeds(here, "--help");
    let listed = help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap();
    let names = listed.lines().filter(|line| !line.starts_with("   "));
    let names: Vec<&str> = names.filter_map(|line| line.split_whitespace().next()).collect();
    assert!(names.len() > 10);
    let script = succeeds(here, "completions bash");
    for name in names.into_iter().filter(|name| *name != "help") {
        let help = succeeds(here, &format!("{name} --help"));
        assert_says(help.split("Example").last().unwrap(), &[&format!("  fullframe {name}")]);
        assert_says(&script, &[name]);
    }
}

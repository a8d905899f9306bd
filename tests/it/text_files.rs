//! Flowgraphs, scenes, designs and profiles, as people and their editors save them.

use std::path::Path;

use crate::common::{assert_says, command, detections, fails, json_lines, succeeds, text};

const FLOWGRAPH: &str = include_str!("../data/flowgraph-v1.toml");
const SCENE: &str = include_str!("../data/flowgraph-v1-scene.toml");
const SCENE_NAME: &str = "flowgraph-v1-scene.toml";

fn saved_forms(text: &str) -> [Vec<u8>; 5] {
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{FEFF}{windows}");
    [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.trim_end().replace('\n', "\r").into_bytes(),
        marked.into_bytes(),
        windows.into_bytes(),
    ]
}

fn run(flowgraph: impl AsRef<[u8]>, scene: impl AsRef<[u8]>) -> Vec<serde_json::Value> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), flowgraph).unwrap();
    std::fs::write(folder.path().join(SCENE_NAME), scene).unwrap();
    json_lines(folder.path(), "run a.toml")
}

#[test]
fn a_version_1_flowgraph_runs_and_a_later_one_is_refused() {
    let lines = run(FLOWGRAPH, SCENE);
    assert_eq!(lines.len(), 2);
    // Cell (5, 2) of 32 × 8 with a prefix of 8, at 10 MS/s and 6 GHz.
    let (range, velocity) = detections(&lines[1])[1];
    assert!((range - 74.95).abs() < 1.0 && (velocity - 1561.4).abs() < 40.0, "{}", lines[1]);

    let folder = tempfile::tempdir().unwrap();
    let later = FLOWGRAPH.replace("version = 1", "version = 2\nnew_key = true");
    std::fs::write(folder.path().join("a.toml"), later).unwrap();
    assert_says(&fails(folder.path(), "run a.toml", 2), &["a.toml:2", "update fullframe"]);
}

#[test]
fn encodings_letter_case_and_spellings_make_no_difference() {
    let expected = run(FLOWGRAPH, SCENE);
    for (flowgraph, scene) in saved_forms(FLOWGRAPH).into_iter().zip(saved_forms(SCENE)) {
        assert_eq!(run(flowgraph, scene), expected);
    }
    let shouted = FLOWGRAPH.to_uppercase().replace(&SCENE_NAME.to_uppercase(), SCENE_NAME);
    assert_eq!(run(shouted, SCENE.to_uppercase()), expected);
    for rate in ["10000000", "10_000_000.0", "'10M'", "\" 10 MS/s \""] {
        let respelled = FLOWGRAPH.replace("10e6", rate).replace("cp = 8", "cp = 8.0");
        assert_eq!(run(respelled, SCENE), expected, "{rate}");
    }
}

#[test]
fn designs_and_profiles_are_read_in_every_encoding() {
    let folder = tempfile::tempdir().unwrap();
    let design = succeeds(folder.path(), "show designs/shaped16.json");
    let run =
        |name: &str| json_lines(folder.path(), &format!("run paper --frames 1 --design {name}"));
    let expected = run("builtin:designs/shaped16.json");
    assert_ne!(expected, run("builtin:designs/paper.json"));
    let profile = "args = 'driver=virtual'\n\n[tx]\nbackoff_db = -3\n";
    for (design, profile) in saved_forms(&design).into_iter().zip(saved_forms(profile)) {
        std::fs::write(folder.path().join("design.json"), design).unwrap();
        assert_eq!(run("design.json"), expected);
        std::fs::write(folder.path().join("radio.toml"), profile).unwrap();
        let said = fails(folder.path(), "check live --set tx.device=radio.toml", 2);
        assert_says(&said, &["radio.toml:4: `backoff_db` is -3"]);
    }
}

#[test]
fn paths_are_relative_to_their_file_and_may_hold_anything() {
    let folder = tempfile::tempdir().unwrap();
    let home = folder.path().join("мои опыты");
    std::fs::create_dir_all(home.join("場 面")).unwrap();
    std::fs::write(home.join("場 面/مشهد #1.toml"), SCENE).unwrap();
    let flowgraph = FLOWGRAPH
        .replace(SCENE_NAME, "場 面/مشهد #1.toml")
        .replace("channel -> sync", "channel -> record -> sync")
        + "[blocks.record]\npath = '../λήψη 1'\n";
    std::fs::write(home.join("a b.toml"), flowgraph).unwrap();
    for (verb, path) in [("run", home.join("a b.toml")), ("replay", folder.path().join("λήψη 1"))]
    {
        let elsewhere = Path::new(env!("CARGO_TARGET_TMPDIR"));
        let output = command(elsewhere, verb).arg(path).arg("--json").output().unwrap();
        assert_eq!(text(&output.stdout).lines().count(), 2, "{}", text(&output.stderr));
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let with = |from: &str, to: &str| FLOWGRAPH.replace(from, to).into_bytes();
    for (bytes, says) in [
        ([b"# caf\xE9\n", FLOWGRAPH.as_bytes()].concat(), ["line 1", "UTF-8"]),
        (with("\"qpsk\"", "“qpsk”"), ["a.toml:17", "straight quotes"]),
        (with("= 0.3", "=\u{a0}0.3"), ["a.toml:19", "no-break"]),
        (b" \n".to_vec(), ["a.toml", "is empty"]),
        (with("= 0.3", "= 0,3"), ["a.toml:19", "0,3"]),
        (with("10e6", "'10m'"), ["a.toml:15", "\"50M\""]),
        (with(SCENE_NAME, "C:\\Users\\scene.toml"), ["a.toml:30", "single quotes"]),
    ] {
        std::fs::write(folder.path().join("a.toml"), bytes).unwrap();
        assert_says(&fails(folder.path(), "check a.toml", 2), &says);
    }
}

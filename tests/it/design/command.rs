//! What `fullframe design` prints, writes and refuses.

use std::fs;
use std::path::Path;

use super::read;
use crate::common::{command, succeeds, text};

/// Goals that PSK meets, so that there is nothing to search.
const QUICK: &str = "design --qos 0.5";

fn refusal(folder: &Path, arguments: &str) -> String {
    let done = command(folder, arguments).output().unwrap();
    assert_eq!((done.status.code(), text(&done.stdout)), (Some(2), String::new()), "{arguments}");
    text(&done.stderr)
}

#[test]
fn a_seed_gives_the_same_file_on_any_number_of_threads() {
    let folder = tempfile::tempdir().unwrap();
    let made = |seed: u32, threads: &str| {
        let mut command = command(folder.path(), &format!("design -o - --seed {seed}"));
        let done = command.env("RAYON_NUM_THREADS", threads).output().unwrap();
        assert!(done.status.success(), "{}", text(&done.stderr));
        done.stdout
    };
    let mask = |file: &[u8]| {
        serde_json::from_slice::<serde_json::Value>(file).unwrap()["pilot_mask"].take()
    };
    let first = made(5, "1");
    assert_eq!(first, made(5, "3"));
    assert_ne!(mask(&first), mask(&made(6, "1")));
}

#[test]
fn every_flag_is_recorded_in_a_command_that_makes_the_same_file() {
    let folder = tempfile::tempdir().unwrap();
    let flags = "design -o first.json --method Levels --order 8 --qos 60% --reference-order 64 \
        --rate-metric bitwise --filter rf --snr-db -2 --shaping-snr-db 8 --taps 3 --max-boost-db 1 \
        --min-spacing 0.3 --seed 9 --subcarriers 45 --symbols 14 --active-subcarriers 36 \
        --unused-subcarriers -5:-3,7 --pilot-density 1/8 --comb-factor 5 --roi -9,1,2,1";
    let report = succeeds(folder.path(), flags);
    for expected in ["(32 active)", "η = 0.1429 (the nearest", "in 10 of the symbols", "chosen"] {
        assert!(report.contains(expected), "{report}");
    }
    let first = read(folder.path().join("first.json"));
    succeeds(folder.path(), &first.command().unwrap()["fullframe".len()..]);
    assert_eq!(read(folder.path().join("design.json")), first);
}

#[test]
fn an_impossible_request_names_a_limit_that_can_be_had_and_is_tight() {
    let folder = tempfile::tempdir().unwrap();
    for (flag, cause, before) in [
        ("--qos", "rate requirement", "keep is "),
        ("--method levels --qos", "rate requirement", "keep is "),
        ("--qos 0.5 --min-spacing", "minimum spacing", "reach is "),
    ] {
        let ask = |value: f64| format!("design -o out.json --order 8 {flag} {value}");
        let error = refusal(folder.path(), &ask(1.5));
        assert!(error.contains(cause) && !folder.path().join("out.json").exists(), "{error}");
        let most = error.split(before).nth(1).unwrap().split([' ', ';']).next().unwrap();
        let most: f64 = most.parse().unwrap();
        refusal(folder.path(), &ask(most + 0.002));
        succeeds(folder.path(), &ask(most));
        fs::remove_file(folder.path().join("out.json")).unwrap();
    }
}

#[test]
fn senseless_goals_are_refused_with_their_cause() {
    let folder = tempfile::tempdir().unwrap();
    for (flags, cause) in [
        ("--order 12", "8, 16, 32 or 64"),
        ("--qos 98", "such as 0.98"),
        ("--qos 0/0", "such as 0.98"),
        ("--snr-db nan", "not a number"),
        ("--pilot-density 0", "pilot density"),
        ("--comb-factor 9", "use 1 to 8"),
        ("--comb-factor 0", "use 1 to 8"),
        ("--symbols 1", "use 2 or more"),
        ("--symbols 0", "0 symbols"),
        ("--subcarriers 6", "at most 6 taps"),
        ("--subcarriers 99999999999", "use 4 to"),
        ("--unused-subcarriers -128:127", "every subcarrier is unused"),
        ("--unused-subcarriers 200", "no subcarrier 200"),
        ("--roi 400,0,1,1", "off the map"),
        ("--roi 4,0,-1,1", "half-widths"),
        ("--max-boost-db -1", "boost cap"),
    ] {
        let error = refusal(folder.path(), &format!("design -o out.json {flags}"));
        assert!(error.contains(cause), "{flags}: {error}");
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn only_a_design_or_a_png_is_replaced_unasked() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, notes) = (folder.path(), r#"{"version": 1, "notes": "mine"}"#);
    for name in ["notes.json", "notes.png"] {
        fs::write(folder.join(name), notes).unwrap();
    }
    for (flags, cause) in [
        ("-o notes.json", "not an earlier result"),
        ("-o new.json --plot notes.png", "not an earlier result"),
        ("-o same.png --plot ./same.png", "would replace the design"),
        ("-o new.json --plot plot.svg", "end its name in .png"),
        ("-o missing/new.json", "folder does not exist"),
        ("-o .", "is a folder"),
    ] {
        let error = refusal(folder, &format!("{QUICK} {flags}"));
        assert!(error.contains(cause), "{flags}: {error}");
    }
    assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
    assert_eq!(fs::read_to_string(folder.join("notes.json")).unwrap(), notes);

    succeeds(folder, &format!("{QUICK} -o notes.json --plot notes.png --force"));
    succeeds(folder, &format!("{QUICK} -o notes.json --plot notes.png --seed 2"));
    refusal(folder, "design -o notes.json --qos 2");
    assert_eq!(read(folder.join("notes.json")).goals().unwrap().seed, 2);
    let png = std::io::Cursor::new(fs::read(folder.join("notes.png")).unwrap());
    assert_eq!(png::Decoder::new(png).read_info().unwrap().info().width, 1800);
}

#[test]
fn inspecting_prints_the_papers_figures() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let report = succeeds(root, "design --inspect flowgraphs/designs/paper.json");
    for expected in ["κ₂ = 0.127", "γ = 0.166", "98.00 % of 16-QAM's", "4.42 dB", "538 notches"]
    {
        assert!(report.contains(expected), "{report}");
    }
    assert!(
        refusal(root, "design --inspect flowgraphs/designs/paper.json --qos 0.9").contains("--qos")
    );
}

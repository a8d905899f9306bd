//! `fullframe study`, at few trials.

use std::fs;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::common::{assert_says, command, fails, read_json, succeeds};

/// A small frame and a scene of the user's.
const OWN: &str = "--design frame.json --scene <b>.toml --quick";

fn own_setup() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    succeeds(
        folder.path(),
        "design -o frame.json --subcarriers 96 --symbols 16 --order 8 --qos 0.76",
    );
    let scene =
        "leakage.snr_db = 30\nscatterer = { range_cells = 20, velocity_cells = -4, snr_db = 0 }";
    fs::write(folder.path().join("<b>.toml"), scene).unwrap();
    folder
}

fn claim(results: &Value, name: &str) -> Value {
    let found = results.as_array().unwrap().iter().find(|claim| claim["name"] == name);
    found.unwrap_or_else(|| panic!("there is no `{name}`")).clone()
}

fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

#[test]
fn the_papers_figures_are_measured_and_each_disagreement_has_its_reason() {
    let folder = tempfile::tempdir().unwrap();
    let table = succeeds(folder.path(), "study levels maps detection -o out --trials 120");
    let results = read_json(folder.path().join("out/results.json"));
    let db = |power: f64| 10.0 * power.log10();
    // 16-QAM's κ₂ is 0.32 and its ν₋₂ is 17/9, on 7/8 of 8192 elements under 40 dB of clutter.
    for (name, expected, tolerance, agrees) in [
        ("The design's γ", 0.167, 0.001, true),
        ("16-QAM MF floor around the targets", db(0.28 / 8192.0), 0.2, true),
        ("16-QAM MF response at the target cells", db(1e-3 + 0.28 / 8192.0), 0.3, false),
        ("Full joint: targets over the notch level", db(10.0 * 8192.0), 0.3, true),
        ("Floor excess: 16-QAM MF", db(2801.0), 0.2, true),
        ("Floor excess: 16-QAM RF", db(0.125 + 0.875 * 17.0 / 9.0), 0.2, true),
        ("SNR for 90 % detection: full joint", -27.0, 0.8, true),
    ] {
        let claim = claim(&results, name);
        assert!((claim["measured"].as_f64().unwrap() - expected).abs() < tolerance, "{claim}");
        assert_eq!(claim["agrees"], agrees, "{claim}");
        assert!(table.contains(name));
    }
    for claim in results.as_array().unwrap().iter().filter(|claim| claim["agrees"] == false) {
        assert!(claim["note"].as_str().is_some_and(|note| note.len() > 40), "{claim}");
    }
}

#[test]
fn each_experiment_runs_alone_on_the_users_setup_and_adds_to_the_page() {
    let folder = own_setup();
    let out = folder.path().join("out");
    let names = ["pilots", "cuts", "maps", "floors", "rmse", "detection", "tradeoff", "off-grid"];
    for name in names {
        succeeds(folder.path(), &format!("study {name} -o out --trials 20 {OWN}"));
    }
    let page = text(out.join("index.html"));
    for name in names {
        assert!(page.contains(&format!("src=\"{name}.png\"")), "{name}");
        let png = std::io::Cursor::new(fs::read(out.join(format!("{name}.png"))).unwrap());
        assert!(png::Decoder::new(png).read_info().unwrap().info().width >= 1000);
        let table = text(out.join(format!("{name}.csv")));
        let columns: Vec<usize> = table.lines().map(|row| row.split(',').count()).collect();
        assert!(columns.len() > 4 && columns.iter().all(|&count| count == columns[0]), "{name}");
    }
    assert!(page.contains("&lt;b&gt;.toml") && !page.contains("<b>"));

    // The paper's numbers do not apply, and the measurements are of this scene and this frame.
    let results = read_json(out.join("results.json"));
    assert!(results.as_array().unwrap().iter().all(|claim| claim["agrees"].is_null()));
    let floor = claim(&results, "16-QAM MF floor around the targets")["measured"].as_f64();
    assert!((floor.unwrap() - 10.0 * (0.281f64 / 1536.0).log10()).abs() < 0.4, "{floor:?}");
}

#[test]
fn a_seed_gives_the_same_table_on_any_number_of_threads() {
    let folder = own_setup();
    let table = |seed: u32, threads: &str| {
        let mut study =
            command(folder.path(), &format!("study cuts -o out --seed {seed} --trials 50 {OWN}"));
        assert!(study.env("RAYON_NUM_THREADS", threads).output().unwrap().status.success());
        text(folder.path().join("out/cuts.csv"))
    };
    let first = table(4, "1");
    assert!(first == table(4, "3") && first != table(5, "1"));
}

#[test]
fn files_that_no_study_wrote_are_kept() {
    let folder = own_setup();
    let study = |out: &str| format!("study cuts -o {out} --trials 2 {OWN}");
    for (out, name) in
        [("a", "index.html"), ("b", "results.json"), ("c", "cuts.csv"), ("d", "cuts.png")]
    {
        let file = folder.path().join(out).join(name);
        fs::create_dir(folder.path().join(out)).unwrap();
        fs::write(&file, "[]").unwrap();
        assert_says(&fails(folder.path(), &study(out), 2), &[name, "--force"]);
        assert_eq!(text(&file), "[]");
        assert_eq!(fs::read_dir(folder.path().join(out)).unwrap().count(), 1);
    }

    let file = |name: &str| folder.path().join("c").join(name);
    fs::write(file("maps.csv"), "mine").unwrap();
    succeeds(folder.path(), &(study("c") + " --force"));
    succeeds(folder.path(), &study("c"));
    assert_eq!(text(file("maps.csv")), "mine");

    // A study's file becomes the user's once it is edited.
    for name in ["cuts.csv", "cuts.png", "results.json", "index.html"] {
        let original = fs::read(file(name)).unwrap();
        let edited = [&original[..], b"\n"].concat();
        fs::write(file(name), &edited).unwrap();
        assert_says(&fails(folder.path(), &study("c"), 2), &[name, "--force"]);
        assert_eq!(fs::read(file(name)).unwrap(), edited);
        fs::write(file(name), original).unwrap();
    }
}

#[test]
fn a_wrong_call_is_refused_before_anything_is_written() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lone.toml"), "leakage.snr_db = 30").unwrap();
    for (flags, cause) in [
        ("-o out detektion", "did you mean `detection`"),
        ("-o out --trials 1", "--trials"),
        ("-o out --scene lone.toml", "0 inside and 1 outside"),
        ("-o out --design lone.toml", "not a design file"),
        ("-o out --roi 60,0,3,3", "0 inside and 3 outside"),
        ("-o out --roi 64,0,60,15", "declare smaller regions"),
        ("-o lone.toml", "choose another --output"),
    ] {
        assert_says(&fails(folder.path(), &format!("study {flags}"), 2), &[cause]);
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

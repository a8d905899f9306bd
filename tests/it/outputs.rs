//! What the output flags write, and which files they may replace.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use fullframe::Complex32;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tempfile::TempDir;

use crate::common::{assert_says, fails, json_lines, read_json, read_npy, succeeds};

const RUN: &str = "run simulate --set channel.scene=scene.toml --set waveform.sample_rate=20M --set waveform.center_freq=5.8G";

/// A folder whose scene has leakage and one slow target, 12 range cells out.
fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    let scene = "[radio]\nlatency_samples = 40.3\n[leakage]\nsnr_db = 40\n[[scatterer]]\nrange_cells = 12\nvelocity_mps = 168.255\nsnr_db = 10\n";
    std::fs::write(folder.path().join("scene.toml"), scene).unwrap();
    folder
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    std::fs::read_dir(folder)
        .unwrap()
        .map(|own| own.unwrap().path())
        .map(|own| (own.clone(), std::fs::read(own).unwrap()))
        .collect()
}

fn read_complex(path: PathBuf) -> (Vec<u64>, Vec<Complex32>) {
    let bytes = std::fs::read(path).unwrap();
    let shape = npyz::NpyFile::new(&bytes[..]).unwrap().shape().to_vec();
    let values = crate::common::complex_values(
        &bytes[bytes.len() - 8 * shape.iter().product::<u64>() as usize..],
    );
    (shape, values)
}

const OUTPUTS: [&str; 7] = [
    "--maps a.npy",
    "--maps b.npy --complex",
    "--csi c.npy",
    "--spectrogram d.npy --spectrogram-range 90 --set spectrogram.frames=4",
    "--plot e.png",
    "--csv f.csv",
    "--summary g.json",
];

#[test]
fn a_result_replaces_only_an_earlier_one_of_its_own_kind() {
    let folder = folder();
    let (path, name) = (folder.path(), |flags: &str| flags.split(' ').nth(1).unwrap().to_owned());
    for flags in OUTPUTS.iter().chain(&OUTPUTS) {
        succeeds(path, &format!("{RUN} --frames 5 {flags}"));
    }
    succeeds(path, "design --output h.json --plot h.png --subcarriers 16 --symbols 4");
    // NumPy's own header for an array like the maps.
    let header =
        format!("{:117}\n", "{'descr': '<f4', 'fortran_order': False, 'shape': (1, 1, 1), }");
    std::fs::write(
        path.join("i.npy"),
        [b"\x93NUMPY\x01\x00\x76\x00", header.as_bytes(), &[0; 4]].concat(),
    )
    .unwrap();
    let before = contents(path);
    for flags in OUTPUTS {
        let others =
            OUTPUTS.map(name).into_iter().chain(["h.json", "h.png", "i.npy"].map(String::from));
        for other in others.filter(|own| *own != name(flags) && own[1..] == name(flags)[1..]) {
            assert_says(
                &fails(
                    path,
                    &format!("{RUN} --frames 5 {}", flags.replace(&name(flags), &other)),
                    2,
                ),
                &[&other, "--force"],
            );
        }
    }
    fails(path, "design --inspect h.json --plot e.png", 2);
    fails(path, "run link --set payload.path=h.json --set received.path=f.csv", 2);
    assert!(contents(path) == before);
}

#[cfg(unix)]
#[test]
fn a_run_that_fails_and_a_full_disk_leave_the_earlier_files_whole() {
    let folder = folder();
    let (path, all) =
        (folder.path(), format!("{} {} --record take", OUTPUTS[0], OUTPUTS[2..].join(" ")));
    succeeds(path, &format!("{RUN} --frames 5 {all}"));
    std::fs::write(path.join("silence.cf32"), vec![0; 8 * 50_000]).unwrap();
    let before = contents(path);
    let arrays = format!("{} {}", OUTPUTS[0], OUTPUTS[2..6].join(" "));
    fails(path, &format!("replay silence.cf32 --tx take.sigmf-meta --tx-channel 1 {arrays}"), 1);
    for flags in OUTPUTS[2..].iter().chain(&[OUTPUTS[0], "--record take"]) {
        let script = format!(
            "trap '' XFSZ; ulimit -f 0; exec \"$0\" {RUN} --frames 5 --quiet --force {flags}"
        );
        let output = std::process::Command::new("bash")
            .args(["-c", &script, env!("CARGO_BIN_EXE_fullframe")])
            .current_dir(path)
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(1), "{flags}");
    }
    let after = contents(path);
    assert!(
        after == before,
        "{:?}",
        after
            .iter()
            .filter(|own| before.get(own.0) != Some(own.1))
            .map(|own| own.0)
            .collect::<Vec<_>>()
    );
}

#[test]
fn complex_results_have_the_targets_phase_and_their_axes() {
    let folder = folder();
    let path = folder.path();
    let lines = json_lines(path, &format!("{RUN} --frames 8 --maps m.npy --complex --csi c.npy"));
    succeeds(path, &format!("{RUN} --frames 8 --maps p.npy"));
    let ((shape, maps), (_, power)) =
        (read_complex(path.join("m.npy")), read_npy(path.join("p.npy")));
    assert_eq!(shape, [8, 1, 32, 256]);
    assert!(
        maps.iter().zip(power).all(|(own, power)| (own.norm_sqr() - power).abs() <= 1e-4 * power)
    );
    let axes = read_json(path.join("m.axes.json"));
    assert_eq!(axes["axes"], serde_json::json!(["time_s", "channel", "velocity_mps", "range_m"]));
    let at = |key: &str, index: usize| axes[key][index].as_f64().unwrap();
    assert!(
        (at("range_m", 140) - 89.94).abs() < 0.01
            && (at("velocity_mps", 19) - 168.25).abs() < 0.01
            && (at("time_s", 7) - 7.5 * 9216.0 / 20e6).abs() < 1e-12
    );

    // A target in Doppler cell 3 turns by whole cycles in a frame, so the channel's mean holds only the leakage.
    let (shape, csi) = read_complex(path.join("c.npy"));
    assert_eq!(shape, [8, 1, 256]);
    let leakage = |frame: usize| {
        Complex32::from_polar(
            100.0,
            (lines[frame]["detections"][0]["phase_deg"].as_f64().unwrap() as f32).to_radians(),
        )
    };
    for (index, gain) in csi.iter().enumerate() {
        let is_used = (1..=100).contains(&(index % 256).abs_diff(128));
        assert!(
            if is_used {
                (gain - leakage(index / 256)).norm() < 3.0
            } else {
                *gain == Complex32::ZERO
            },
            "{index}: {gain}"
        );
    }
    succeeds(path, &format!("{RUN} --frames 8 --csi c.npy --movers"));
    assert!(read_complex(path.join("c.npy")).1.iter().all(|gain| gain.norm() < 3.0));
}

#[test]
fn the_table_has_every_detection_and_track_and_a_name_stays_text() {
    let folder = folder();
    let path = folder.path();
    succeeds(path, &format!("{RUN} --frames 30 --record =1+1,x"));
    let lines = json_lines(path, "replay =1+1,x --csv t.csv --start 0.0046 --duration 0.0046");
    assert_eq!(
        lines.iter().map(|line| line["frame"].as_u64().unwrap()).collect::<Vec<_>>(),
        Vec::from_iter(10..20)
    );
    let rows: Vec<BTreeMap<String, String>> = csv::Reader::from_path(path.join("t.csv"))
        .unwrap()
        .deserialize()
        .map(Result::unwrap)
        .collect();
    let listed = lines
        .iter()
        .flat_map(|line| ["detections", "tracks"].map(|key| line[key].as_array().unwrap()))
        .flatten();
    let ranges = rows.iter().map(|row| row["range_m"].parse::<f64>().ok());
    assert!(
        ranges.eq(listed.map(|own| own["range_m"].as_f64()))
            && rows.iter().all(|row| row["label"] == "'=1+1,x")
    );
    assert!(rows.iter().any(|row| row["kind"] == "track"
        && row["moving"] == "true"
        && !row["track_id"].is_empty()));
    assert_says(&fails(path, "replay =1+1,x --start 1", 2), &["--start"]);
}

#[test]
fn a_users_own_waveform_is_sent_in_a_loop_and_drawn_against_time() {
    let folder = folder();
    let path = folder.path();
    // Random phases at any scale, of a length that fits no frame.
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let chips: Vec<Complex32> =
        (0..20_011).map(|_| Complex32::from_polar(3e-4, rng.random_range(0.0..6.3))).collect();
    std::fs::write(path.join("own.cf32"), bytemuck::cast_slice(&chips)).unwrap();
    assert_eq!(json_lines(path, &format!("{RUN} --tx own.cf32")).len(), 3);
    for kind in ["range-time", "spectrogram --spectrogram-range 90 --set spectrogram.frames=8"] {
        let lines = json_lines(
            path,
            &format!("{RUN} --tx own.cf32 --loop-tx --frames 20 --plot p.png --plot-kind {kind}"),
        );
        let is_target =
            |own: &(f64, f64)| (own.0 - 90.5).abs() < 2.0 && (own.1 - 168.3).abs() < 5.0;
        assert!(
            lines.len() == 20
                && lines.iter().all(|line| crate::common::detections(line).iter().any(is_target))
        );
        assert!(std::fs::read(path.join("p.png")).unwrap().starts_with(b"\x89PNG"));
        std::fs::remove_file(path.join("p.png")).unwrap();
    }
}

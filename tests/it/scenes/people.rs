//! People and vehicles have one track each, and what stays in its place has none under `--movers`.

use std::collections::BTreeSet;
use std::path::Path;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde_json::Value;

use super::rig::{Capture, indoor, scene, transmit};
use crate::common::{json_lines, read_json, read_npy};

const ROOM: &str = "[radio]\npreset = \"typical\"\nlatency_samples = 37.4\n[leakage]\nsnr_db = 50\n[clutter]\nsnr_db = 36\n";
/// A track is confirmed by its third dwell, and a fan is known to stay by its sixth.
const SETTLED: usize = 6;

/// The lines of `indoor` on so many dwells of a room with these `objects`.
fn dwells(folder: &Path, objects: &str, count: usize, flags: &str) -> Vec<Value> {
    std::fs::write(folder.join("scene.toml"), format!("{ROOM}{objects}")).unwrap();
    let frames = 256 * count;
    json_lines(
        folder,
        &format!("run indoor --set channel.scene=scene.toml --frames {frames} {flags}"),
    )
}

fn object(kind: &str, course: &str, snr_db: f64) -> String {
    format!("[[scatterer]]\nkind = \"{kind}\"\n{course}\nsnr_db = {snr_db}\n")
}

fn moving_ids(line: &Value) -> Vec<u64> {
    let tracks = line["tracks"].as_array().unwrap().iter();
    tracks.filter(|own| own["moving"] == true).map(|own| own["id"].as_u64().unwrap()).collect()
}

#[test]
fn five_people_have_five_tracks_beside_a_fan_and_a_tree() {
    for seed in 0..2 {
        let (rng, folder) =
            (&mut Xoshiro256PlusPlus::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let person = |i: u32| {
            let range = 8.0 + 14.0 * f64::from(i) + rng.random_range(0.0..2.0);
            let speed = rng.random_range(0.8..1.5) * if rng.random() { 1.0 } else { -1.0 };
            object(
                "person",
                &format!("range_m = {range}\nvelocity_mps = {speed}"),
                rng.random_range(-20.0..-8.0),
            )
        };
        let objects = (0..5).map(person).collect::<String>()
            + &object("fan", "range_m = 85", -12.0)
            + &object("tree", "range_m = 105", 0.0);
        let lines = dwells(
            folder.path(),
            &objects,
            20,
            &format!("--movers --score --summary s.json --set channel.seed={seed}"),
        );
        let ids: BTreeSet<_> = lines[SETTLED..].iter().map(moving_ids).collect();
        assert!(ids.len() == 1 && ids.iter().all(|own| own.len() == 5), "{seed}: {ids:?}");
        let score = &read_json(folder.path().join("s.json"))["score"]["tracks"];
        assert!(
            score["range_error_m"]["p90"].as_f64().unwrap() < 2.5 && score["track_switches"] == 0,
            "{score}"
        );
    }
}

#[test]
fn someone_who_stops_is_held_until_the_time_limit_and_leaves_no_phantom() {
    let folder = tempfile::tempdir().unwrap();
    let course = "waypoints = [[0, 0, 20], [1.5, 0, 21.8], [2.5, 0, 21.8], [4, 0, 20.1]]";
    let lines = dwells(
        folder.path(),
        &object("person", course, -15.0),
        60,
        "--movers --set tracker.hold_s=2",
    );
    let ids: Vec<_> = lines.iter().map(moving_ids).collect();
    // The last stop is at 4.2 s, which is dwell 36, and two seconds are 17 dwells.
    assert!(ids[SETTLED..50].iter().all(|own| own.len() == 1 && *own == ids[SETTLED]), "{ids:?}");
    assert!(ids[56..].iter().all(Vec::is_empty), "{ids:?}");
}

#[test]
fn a_car_that_crosses_has_one_track_and_no_more_power_than_it_sends_back() {
    let folder = tempfile::tempdir().unwrap();
    let car = object("point", "x_m = -12\ny_m = 40\nvx_mps = 12", 0.0);
    let lines = dwells(folder.path(), &car, 16, "--movers --maps m.npy");
    assert!(
        lines[2..]
            .iter()
            .all(|line| moving_ids(line) == moving_ids(&lines[2]) && moving_ids(line).len() == 1)
    );
    let found = lines[1..].iter().flat_map(|line| line["detections"].as_array().unwrap());
    assert!(found.map(|own| own["power_db"].as_f64().unwrap()).all(|power_db| power_db < 1.0));
    let (shape, power) = read_npy(folder.path().join("m.npy"));
    assert!(power[shape[1] * shape[2]..].iter().all(|&cell| cell < 1.26));
}

#[test]
fn a_looped_frame_gives_a_near_walker_no_ghosts() {
    let (numerology, walker) = (indoor(256, 32, 32), (0.8, 1.2 / 56.085, 5.0));
    let tx = transmit(numerology, 1).repeat(6 * 256);
    let radio = "preset = \"typical\"\nlatency_samples = 40.3";
    let lines = Capture::of(numerology, tx, &scene(radio, &[(0.0, 0.0, 50.0), walker]))
        .replay("--integrate 256 --movers --pfa 1e-9");
    for line in &lines[1..] {
        assert!(
            matches!(&line.detections[..], [found] if (found.velocity_mps - 1.2).abs() < 0.1),
            "{line:.2?}"
        );
    }
}

#[test]
fn each_shipped_scene_has_its_moving_tracks_and_no_more_as_it_repeats() {
    // A lower rate makes a scene's seconds cheaper, and its cells coarser.
    for (run, objects, share) in [
        ("demo --frames 3400", 2, 0.9),
        ("indoor --frames 16384 --set waveform.sample_rate=10M --integrate 128", 2, 0.9),
        ("drone --frames 4400", 5, 0.6),
    ] {
        let lines = json_lines(&std::env::temp_dir(), &format!("run {run}"));
        let counts: Vec<usize> =
            lines[SETTLED..].iter().map(|line| moving_ids(line).len()).collect();
        let right = counts.iter().filter(|&&count| count == objects).count() as f64;
        assert!(
            counts.iter().all(|&count| count <= objects) && right >= share * counts.len() as f64,
            "{run}: {counts:?}"
        );
    }
}

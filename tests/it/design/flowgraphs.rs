//! What designs do to the maps of a running flowgraph.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{assert_says, fails, read_json, read_npy, succeeds};

const FRAMES: usize = 300;

fn shipped(name: &str) -> Value {
    read_json(format!("{}/flowgraphs/designs/{name}.json", env!("CARGO_MANIFEST_DIR")))
}

fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let scene = "leakage.snr_db = 60";
    fs::write(folder.path().join("lone.toml"), scene).unwrap();
    folder
}

/// The mean map of one scatterer at the origin, against its peak.
struct MeanMap(Vec<f64>);

impl MeanMap {
    fn of(folder: &Path, design: &str, filter: &str) -> Self {
        let run = format!(
            "run paper --frames {FRAMES} --quiet --force --maps maps.npy --set waveform.design={design} \
             --set channel.scene=lone.toml --set filter.kind={filter} --set estimator.kind=none"
        );
        succeeds(folder, &run);
        let (shape, maps) = read_npy(folder.join("maps.npy"));
        assert_eq!(shape, [FRAMES, 32, 256]);
        let sum = |cell: usize| maps[cell..].iter().step_by(8192).map(|&p| f64::from(p)).sum();
        Self((0..8192).map(sum).map(|sum: f64| sum / (FRAMES as f64 * 1e6)).collect())
    }

    fn db(&self, q: i32, k: i32) -> f64 {
        10.0 * self.0[((k + 16) * 256 + q + 128) as usize].log10()
    }

    fn highest_db(&self, dopplers: impl Iterator<Item = i32>) -> f64 {
        let cells = dopplers.flat_map(|k| (-128..128).map(move |q| (q, k)));
        cells.filter(|&cell| cell != (0, 0)).map(|(q, k)| self.db(q, k)).fold(f64::MIN, f64::max)
    }

    /// Over cells that no notch reaches, and that lie away from the pilots' harmonics.
    fn floor_db(&self) -> f64 {
        let rows = (-16..16).filter(|k: &i32| k.abs() > 11);
        let cells = rows.flat_map(|k| (-128..128).filter(|q| q % 32 != 0).map(move |q| (q, k)));
        let powers: Vec<f64> = cells.map(|(q, k)| 10f64.powf(self.db(q, k) / 10.0)).collect();
        10.0 * (powers.iter().sum::<f64>() / powers.len() as f64).log10()
    }
}

#[test]
fn a_boosted_comb_has_grating_lobes_and_the_balanced_mask_has_none() {
    let (folder, mut design) = (folder(), shipped("paper"));
    design["pilot_mask"] = json!(vec!["10000000".repeat(32); 32]);
    fs::write(folder.path().join("comb.json"), design.to_string()).unwrap();
    let gamma = design["gamma"].as_f64().unwrap();
    let lobe_db = 20.0 * ((gamma / 0.125 - (1.0 - gamma) / 0.875) * 0.125).log10();

    let comb = MeanMap::of(folder.path(), "comb.json", "mf");
    assert!(lobe_db > comb.floor_db() + 20.0);
    for q in [-128, -96, -64, -32, 32, 64, 96] {
        assert!((comb.db(q, 0) - lobe_db).abs() < 0.15, "{q}: {} for {lobe_db}", comb.db(q, 0));
    }

    // A mean of 300 frames scatters by 0.25 dB, so no cell of a floor stands 1.3 dB over it.
    let balanced = MeanMap::of(folder.path(), "builtin:designs/paper.json", "mf");
    assert!(balanced.highest_db(0..1) < balanced.floor_db() + 1.3);
    // The lobes have moved to other Doppler shifts, where the ROI-MMF notches them.
    let moved_db = design["figures"]["pilot_lobe_db"].as_f64().unwrap();
    let expected_db =
        10.0 * (10f64.powf(moved_db / 10.0) + 10f64.powf(balanced.floor_db() / 10.0)).log10();
    assert!((balanced.highest_db(-16..16) - expected_db).abs() < 0.3);
    let notched = MeanMap::of(folder.path(), "builtin:designs/paper.json", "roi-mmf");
    assert!(notched.highest_db(-16..16) < notched.floor_db() + 1.3);
}

#[test]
fn the_floor_outside_the_regions_drops_as_the_designer_predicts() {
    let folder = folder();
    for (filter, figure) in
        [("mf", "floor_reduction_db"), ("roi-mmf", "roi_mmf_floor_reduction_db")]
    {
        let reference_db = MeanMap::of(folder.path(), "none", filter).floor_db();
        for name in ["paper", "shaped16", "shaped32"] {
            let map = MeanMap::of(folder.path(), &format!("builtin:designs/{name}.json"), filter);
            let (measured, predicted) =
                (reference_db - map.floor_db(), shipped(name)["figures"][figure].as_f64().unwrap());
            println!("{name}, {filter}: {measured:.3} dB measured, {predicted:.3} dB predicted");
            assert!((measured - predicted).abs() < 0.2, "{name}, {filter}: {measured}");
        }
    }
}

#[test]
fn a_design_that_is_damaged_or_does_not_fit_is_refused() {
    let folder = folder();
    fs::write(folder.path().join("cut.json"), &shipped("paper").to_string()[..900]).unwrap();
    for (flags, parts) in [
        ("--design cut.json", ["cut.json", "cut short"]),
        ("--design lone.toml", ["lone.toml", "not a design file"]),
        ("--design gone.json", ["gone.json", "cannot"]),
        ("--set waveform.subcarriers=64", ["64", "256 subcarriers × 32 symbols"]),
        ("--set waveform.constellation=qpsk", ["constellation", "beside the design"]),
    ] {
        assert_says(&fails(folder.path(), &format!("run paper --frames 1 {flags}"), 2), &parts);
    }
}

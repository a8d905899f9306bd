//! Flowgraphs and recordings that name a removed block still run.

use crate::common::*;

const STORED: &str = include_str!("../../data/flowgraph-v1-background.toml");

/// The stored flowgraph has leakage, a wall, a DC offset and one mover.
#[track_caller]
fn assert_shows_only_the_mover(lines: &[serde_json::Value]) {
    assert_eq!(lines.len(), 6);
    for found in lines.iter().map(detections) {
        assert!(
            found.len() == 1 && (found[0].0 - 45.0).abs() < 1.0 && (found[0].1 - 170.0).abs() < 3.0,
            "{found:?}"
        );
    }
}

#[test]
fn dc_offset_and_background_run_from_a_file_and_from_a_recording() {
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path();
    let scene = "[radio]\ndc_offset_db = 30\n[leakage]\nsnr_db = 40\n[[scatterer]]\nrange_m = 90\nsnr_db = 15\n\
                 [[scatterer]]\nrange_m = 45\nvelocity_mps = 170\nsnr_db = -10\n";
    std::fs::write(folder.join("scene.toml"), scene).unwrap();
    std::fs::write(folder.join("g.toml"), STORED).unwrap();
    assert_shows_only_the_mover(&json_lines(folder, "run g.toml --record take"));

    // This is the chain as the recordings of version 2 hold it.
    let (path, (_, chain)) =
        (folder.join("take.sigmf-meta"), STORED.split_once("[blocks.sync]").unwrap());
    let connections = "sync -> demodulator -> dc_offset -> still -> regions -> canceller -> filter -> map -> cfar -> estimator";
    let mut recorded = read_json(&path);
    let chain = format!("version = 1\nconnections = [\"{connections}\"]\n[blocks.sync]{chain}");
    recorded["global"]["fullframe:flowgraph"] = chain.replace("[blocks.report]", "").into();
    std::fs::write(&path, recorded.to_string()).unwrap();
    assert_shows_only_the_mover(&json_lines(folder, "replay take"));

    std::fs::write(folder.join("g.toml"), STORED.replace("memory_s", "memory")).unwrap();
    assert_says(&fails(folder, "check g.toml", 2), &["`memory_s`"]);
}

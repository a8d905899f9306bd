//! What drivers do that their interface does not say, a busy band, and what a live run records.

use serde_json::Value;

use super::rig::Live;
use crate::common::{detections, json_lines, read_json};

#[test]
fn a_stream_through_soapyremote_has_no_clock_steps() {
    let run = Live::new("remote=1,jump=0.01,gap=700").run(40);
    run.assert_echo("remote", 60.0, 170.0);
    assert_eq!((run.health("time_jumps"), run.health("lost_samples")), (1.0, 700.0));
    assert!(run.frames.len() >= 37, "{}", run.summary);
}

#[test]
fn a_b210s_dc_tracking_is_off_unless_it_is_asked_for() {
    let b210 = || Live::new("like=uhd,type=b200,num_send_frames=512");
    assert!(b210().run(3).log.contains("rx0 dc_tracking=off"));
    assert!(b210().set("rx.dc_tracking=true").run(3).log.contains("rx0 dc_tracking=on"));
    assert!(!Live::new("like=lime").run(3).log.contains("dc_tracking"));
}

#[test]
fn a_tone_and_bursts_hide_no_echo_and_are_reported() {
    let run = Live::new("preset=typical,tone_db=-45,tone_hz=3e6,burst_db=-35").run(60);
    let is_echo = |own: &(f64, f64)| (own.0 - 62.0).abs() < 4.0 && (own.1 - 170.0).abs() < 5.0;
    assert!(run.frames.iter().filter(|own| detections(own).iter().any(is_echo)).count() >= 58);
    let share = run.summary["interference"]["share"].as_f64().unwrap();
    assert!((0.2..0.4).contains(&share), "{share}");
}

#[test]
fn a_capture_is_replayed_later_and_says_when_and_how_it_was_made() {
    let mut live = Live::of("capture", "").set("rx.gain_db=37").args(&["--frames", "20"]);
    let before = std::time::SystemTime::now();
    let output = live.command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let lines = json_lines(live.folder.path(), "replay capture");
    let has_echo = |line: &Value| detections(line).iter().any(|own| (own.1 - 170.0).abs() < 2.0);
    assert!(lines.len() == 20 && lines.iter().all(has_echo));

    let meta = read_json(live.path("capture.sigmf-meta"));
    assert!(meta["global"]["core:hw"].as_str().unwrap().contains("virtual"), "{meta}");
    assert_eq!(meta["global"]["fullframe:radio"]["rx"]["gain_db"], 37.0, "{meta}");
    let started =
        humantime::parse_rfc3339(meta["captures"][0]["core:datetime"].as_str().unwrap()).unwrap();
    assert!(
        started + std::time::Duration::from_secs(1) > before
            && started < std::time::SystemTime::now()
    );
}

#[test]
fn a_users_file_is_sent_in_a_loop() {
    let folder = tempfile::tempdir().unwrap();
    json_lines(folder.path(), "run simulate --frames 3 --record own");
    let samples = crate::common::complex_values(
        &std::fs::read(folder.path().join("own.sigmf-data")).unwrap(),
    );
    let tx: Vec<_> = samples.into_iter().skip(1).step_by(2).take(3 * 9216).collect();
    let mut live = Live::new("").args(&["--tx", "own.cf32", "--loop-tx"]);
    std::fs::write(live.path("own.cf32"), bytemuck::cast_slice(&tx)).unwrap();
    let run = live.run(20);
    let has_echo = |line: &Value| detections(line).iter().any(|own| (own.1 - 170.0).abs() < 2.0);
    assert!(run.frames.len() == 20 && run.frames.iter().all(has_echo), "{}", run.errors);
}

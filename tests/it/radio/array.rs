//! Several receive channels on one stream.

use super::rig::{Live, ROOT, fullframe};

/// The azimuths of the virtual radio's target.
fn azimuths(frames: &[serde_json::Value]) -> Vec<f64> {
    let found = frames.iter().flat_map(|frame| frame["detections"].as_array().unwrap());
    let movers = found.filter(|own| own["velocity_mps"].as_f64().unwrap() > 100.0);
    movers.map(|own| own["azimuth_deg"].as_f64().unwrap()).collect()
}

#[test]
fn each_driver_streams_two_channels_and_a_calibration_survives_its_restart() {
    for driver in ["uhd,type=b200,num_send_frames=512", "uhd", "lime", "bladerf"] {
        let reflector = format!("like={driver},velocity=0,range=90,azimuth=-10");
        let mut first =
            Live::new(&reflector).set("rx.channel=0,1").args(&["--record", "reflector"]);
        let outcome = first.run(20);
        assert!(outcome.errors.contains("not calibrated"), "{driver}: {}", outcome.errors);
        // The second transmitter of a B210 or a LimeSDR is on the stream, and stays at its lowest gain.
        let gains: Vec<_> =
            outcome.log.lines().filter(|line| line.starts_with("tx1 gain=")).collect();
        assert_eq!(
            gains,
            vec!["tx1 gain=0"; if driver.contains("b200") || driver == "lime" { 2 } else { 0 }]
        );
        let mut calibrate = fullframe();
        calibrate.args(
            "calibrate reflector.sigmf-meta --range 90 --azimuth -10 -o array.json".split(' '),
        );
        let output = calibrate.current_dir(&first.folder).output().unwrap();
        assert!(output.status.success(), "{output:?}");

        // Another seed gives the channels other phases.
        let second =
            Live::new(&format!("like={driver},seed=3,azimuth=27")).set("rx.channel=[0, 1]");
        let outcome =
            second.args(&["--calibration", first.path("array.json").to_str().unwrap()]).run(30);
        outcome.assert_echo(driver, 60.0, 170.0);
        assert!(azimuths(&outcome.frames).iter().all(|own| (own - 27.0).abs() < 0.5), "{driver}");
        assert!(
            outcome.summary["calibration"]["phase_changes_deg"][1].as_f64().unwrap().abs() > 5.0,
            "{driver}: {}",
            outcome.summary["calibration"]
        );
        assert!(!outcome.errors.contains("WARN"), "{}", outcome.errors);
    }
}

#[test]
fn a_radio_that_cannot_is_refused_before_it_transmits() {
    for (args, words) in [("like=pluto", "no RX channel 1"), ("like=uhd,type=b200", "30.72 MS/s")] {
        let outcome = Live::new(args).set("rx.channel=0,1").set("waveform.sample_rate=40M").run(5);
        outcome.assert_failed(2, words);
        assert!(!outcome.log.contains("burst start"));
    }
    let profile = format!("{ROOT}/hw/virtual.toml");
    Live::on("live", &profile).set("rx.channel=0,0").run(5).assert_failed(2, "different numbers");
}

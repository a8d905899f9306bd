//! The self-test gives back the faults that the virtual radio was given.

use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::rig::{Live, fullframe, tx_gains, wait_for};
use super::stopping::send;

struct SelfTest {
    command: Command,
    folder: TempDir,
}

impl SelfTest {
    /// A short test at the profile's rate alone, unless `flags` say otherwise.
    fn new(device: &str, args: &str, flags: &str) -> Self {
        let (mut command, folder) = (fullframe(), tempfile::tempdir().unwrap());
        let args = format!("driver=virtual,clock=stepped,seed=1,log=radio.log,{args}");
        command.current_dir(folder.path()).args(["selftest", "--json"]);
        command.args(["--device", device, "--args", &args]).args(flags.split_whitespace());
        for default in [["--max-rate", "1"], ["--seconds", "0.05"]] {
            if !flags.contains(default[0]) {
                command.args(default);
            }
        }
        Self { command, folder }
    }

    /// The exit status, the report and standard error.
    fn run(&mut self) -> (Option<i32>, Value, String) {
        let output = self.command.output().unwrap();
        let report = serde_json::from_slice(&output.stdout).unwrap_or_default();
        (output.status.code(), report, String::from_utf8(output.stderr).unwrap())
    }

    fn passes(&mut self) -> Value {
        let (status, report, errors) = self.run();
        assert!(status == Some(0) && report["passed"] == true, "{errors}\n{}", report["checks"]);
        report
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap_or_default()
    }
}

#[track_caller]
fn assert_near(value: &Value, want: f64, tolerance: f64) {
    assert!(
        value.as_f64().is_some_and(|got| (got - want).abs() <= tolerance),
        "{value} for {want}"
    );
}

fn check<'a>(report: &'a Value, name: &str) -> &'a Value {
    let checks = report["checks"].as_array().unwrap();
    checks.iter().find(|check| check["name"] == name).unwrap_or_else(|| panic!("{checks:?}"))
}

#[test]
fn it_recovers_the_faults_that_the_radio_was_given() {
    // Beside 2° of phase noise, weak distortion is measured only to about 1 dB, so that case has none.
    for (distortion, side, image, degrees) in
        [(-32.0, "tx", -45.0, 0.4), (-40.0, "rx", -50.0, 0.2), (-300.0, "rx", -30.0, 2.0)]
    {
        let args = format!(
            "preset=linear,clutter_db=off,echo_db=off,latency=77.3,distortion_db={distortion},\
             {side}_image_db={image},{side}_phase_noise_deg={degrees}"
        );
        let report = SelfTest::new("virtual", &args, "").passes();
        let (measured, radio) = (&report["measured"], &report["radio"]);
        let drive_db = radio["tx_gain_db"].as_f64().unwrap() - 40.0;
        // Of the distortion, 0.788 lies within the sample rate and 2/3 on the subcarriers.
        let on_subcarriers_db = 10.0 * (2.0 / 3.0 / 0.788f64).log10();
        let want_db = distortion + 2.0 * drive_db + on_subcarriers_db;
        if distortion > -300.0 {
            assert_near(&measured["distortion_db"], want_db, 0.5);
        } else {
            assert!(measured["distortion_db"].is_null(), "{}", measured["distortion_db"]);
        }
        // For a Gaussian signal, x − a·x|x|² has 2(aP)² of distortion, and compresses an image in
        // its input by 2aP more than it does the signal.
        let compression = (10f64.powf((distortion + 2.0 * drive_db) / 10.0) / 0.788 * 2.0).sqrt();
        let image_db = image + if side == "tx" { 20.0 * (1.0 - compression).log10() } else { 0.0 };
        assert_near(&measured["image_db"], image_db, 0.3);
        assert_near(&measured["phase_noise_deg"], degrees, 0.05 * degrees);
        assert_near(&measured["latency_samples"], 77.3, 0.03);
        assert_near(&measured["dc_offset_dbfs"], -38.0, 0.3);
        assert_near(&report["latency_drift_samples"], 0.0, 0.01);
        // The signal is at −13.1 dBFS, and the path and the filter's droop take 1 and 0.35 dB.
        let rx_db = radio["rx_gain_db"].as_f64().unwrap() - 40.0;
        assert_near(&measured["leakage_dbfs"], -14.4 + drive_db + rx_db, 0.4);
        assert_near(&measured["snr_db"], 54.6 + drive_db, 1.5);

        let response = measured["response"].as_array().unwrap();
        let gain_db = |point: &Value| {
            let f = point["offset_hz"].as_f64().unwrap() / 20e6;
            let reflection = 1.0009 + 0.06 * (std::f64::consts::TAU * 1.7 * f).sin();
            point["gain_db"].as_f64().unwrap()
                - 10.0 * ((1.0 - 0.8 * f * f).powi(2) * reflection).log10()
        };
        assert_eq!(response.len(), 200);
        assert!(
            response.iter().all(|point| (gain_db(point) - gain_db(&response[100])).abs() < 0.15)
        );
        let verdict = if degrees > 1.0 { "warn" } else { "pass" };
        for name in ["IQ images", "phase noise"] {
            assert_eq!(check(&report, name)["verdict"], verdict);
            assert_eq!(check(&report, name)["remedy"].is_string(), degrees > 1.0);
        }
    }
}

#[test]
fn it_finds_no_fault_in_an_ideal_radio_and_takes_the_highest_gain_allowed() {
    let mut test =
        SelfTest::new("virtual", "preset=ideal,echo_db=off", "--max-tx-gain 33 --max-rate 30M");
    let report = test.passes();
    for fault in ["distortion_db", "image_db", "phase_noise_deg"] {
        assert!(report["measured"][fault].is_null(), "{fault}: {}", report["measured"][fault]);
    }
    // The signal is at −13.1 dBFS, the leakage at −10 dB and the noise at −62 dBFS.
    assert_near(&report["measured"]["cancellation_db"], 38.9 - 7.0, 0.3);
    assert_near(&report["measured"]["leakage_dbfs"], -15.0, 1.5);
    assert_eq!(
        (&report["radio"]["tx_gain_db"], &report["max_rate_hz"]),
        (&33.0.into(), &30e6.into())
    );
    let gains = tx_gains(&test.read("radio.log"));
    assert!(gains.iter().all(|gain| *gain <= 33.0) && gains.last() == Some(&0.0), "{gains:?}");
}

#[test]
fn it_stops_below_the_gain_at_which_the_amplifier_saturates_and_its_files_work() {
    let mut test = SelfTest::new("virtual", "echo_db=-40", "--max-tx-gain 80");
    let report = test.passes();
    // The peaks, 11 dB over the mean, reach saturation at a gain of 41 dB.
    assert_near(&report["radio"]["tx_gain_db"], 33.0, 10.0);
    assert!(tx_gains(&test.read("radio.log")).iter().all(|gain| *gain <= 50.0));
    assert_eq!(serde_json::from_str::<Value>(&test.read("selftest/report.json")).unwrap(), report);

    let profile = test.folder.path().join("selftest/profile.toml");
    let run = Live::on("live", profile.to_str().unwrap()).run(8);
    assert_eq!((run.status, run.frames.len()), (Some(0), 8), "{}", run.errors);
    for gain in ["tx_gain_db", "rx_gain_db"] {
        assert_eq!(report["radio"][gain], run.health(gain));
    }
    let replayed =
        crate::common::json_lines(test.folder.path(), "replay selftest/recording.sigmf-meta");
    // The target starts at 60 m. The recording skips 40 frames of 512 µs, and has 15 whole echoes.
    // The room moves range zero by under a tenth of a cell.
    let is_target = |&(range, velocity): &(f64, f64)| {
        (range - (60.0 + 170.0 * 512e-6 * (40.0 + 14.5))).abs() < 0.75
            && (velocity - 170.0).abs() < 10.0
    };
    assert!(crate::common::detections(replayed.last().unwrap()).iter().any(is_target));

    let log = test.read("radio.log");
    let (status, _, errors) = test.run();
    assert!(status == Some(2) && errors.contains("--force"), "{errors}");
    assert_eq!(test.read("radio.log"), log);
}

#[test]
fn every_shipped_profile_passes_with_its_drivers_habits() {
    for (profile, like) in [
        ("usrp-b210", "uhd"),
        ("usrp-x310", "uhd"),
        ("limesdr", "lime"),
        ("bladerf2", "bladerf"),
        ("pluto", "pluto"),
    ] {
        let args = format!("preset=typical,like={like}");
        let report = SelfTest::new(profile, &args, "--center-freq 2.4G --max-tx-gain 29").passes();
        let checks = report["checks"].as_array().unwrap();
        assert!(checks.iter().all(|check| check["verdict"] == "pass"), "{profile}: {checks:?}");
        assert_eq!(report["radio"]["timestamps"], like != "pluto");
    }
}

#[test]
fn the_cancellation_is_what_a_live_run_then_reaches() {
    // The phase noise alone is 41 dB under the leakage, so a model without it would stop there.
    let args = "preset=typical,echo_db=off,tx_phase_noise_deg=0.5,rx_phase_noise_deg=0";
    let mut test = SelfTest::new("virtual", args, "");
    let cancellation = &test.passes()["measured"]["cancellation_db"];
    assert!(cancellation.as_f64().unwrap() > 45.0, "{cancellation}");
    let profile = test.folder.path().join("selftest/profile.toml");
    let run = Live::on("live", profile.to_str().unwrap()).run(40);
    let live = run.summary["self_interference"]["cancellation_db"].as_f64().unwrap();
    assert_near(cancellation, live, 1.5);
}

#[test]
fn it_opens_no_radio_without_a_frequency_and_a_gain() {
    for (flags, missing) in [
        ("", "give --center-freq HZ and --max-tx-gain DB."),
        ("--center-freq 2.4G", "give --max-tx-gain DB."),
        ("--max-tx-gain 20", "give --center-freq HZ."),
        ("--center-freq 2.4G --max-tx-gain loud", "--max-tx-gain"),
    ] {
        let mut test = SelfTest::new("usrp-b210", "like=uhd", flags);
        let (status, _, errors) = test.run();
        assert!(status == Some(2) && errors.contains(missing), "{errors}");
        assert_eq!(std::fs::read_dir(test.folder.path()).unwrap().count(), 0);
    }
}

#[test]
fn each_failure_is_reported_with_its_remedy() {
    for (args, max_gain, name, remedy) in [
        ("leakage_db=off,echo_db=off", 15, "gains", "check the cables"),
        ("dc_offset_db=10", 15, "gains", "add attenuation"),
        ("busy=1", 15, "radio", "close the other program"),
        ("jump=0.09", 25, "streaming", "lower --sample-rate"),
        ("like=pluto,jump=0.1,gap=100", 25, "latency", "loses samples"),
    ] {
        let flags = format!("--max-tx-gain {max_gain} --seconds 0.2");
        let mut test = SelfTest::new("virtual", &format!("preset=ideal,{args}"), &flags);
        let (status, report, errors) = test.run();
        assert_eq!((status, &report["passed"]), (Some(1), &false.into()), "{args}: {errors}");
        let check = check(&report, name);
        assert!(
            check["verdict"] == "fail" && check["remedy"].to_string().contains(remedy),
            "{check}"
        );
        assert!(test.read("selftest/report.json").contains(remedy));
    }
}

#[test]
fn a_signal_stops_it_with_the_gain_at_its_minimum() {
    let mut test = SelfTest::new("virtual", "like=uhd", "--seconds 3600");
    let child = test.command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_for(|| test.read("radio.log").contains("burst start"));
    send(&["INT"], &child);
    assert_eq!(child.wait_with_output().unwrap().status.code(), Some(130));
    assert_eq!(tx_gains(&test.read("radio.log")).last(), Some(&0.0));
}

#[test]
fn it_listens_first_and_says_whether_the_channel_is_busy() {
    let flags = "--max-tx-gain 20";
    let quiet = SelfTest::new("virtual", "preset=typical", flags).passes();
    assert_eq!(check(&quiet, "channel")["result"], "quiet");
    let busy = SelfTest::new("virtual", "preset=typical,tone_db=-45,tone_hz=3e6", flags).run().1;
    let result = check(&busy, "channel")["result"].as_str().unwrap();
    assert!(result.starts_with("busy") && result.contains("5.803 GHz"), "{result}");
}

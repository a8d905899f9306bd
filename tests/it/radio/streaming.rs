//! The echo under every driver's habits, and after every fault.

use std::path::PathBuf;

use fullframe::flowgraph::{Block, BlockType, Flowgraph, Frame, Registry};

use super::rig::{DRIVERS, FRAME_SAMPLES, Live, assert_silenced, fullframe};
use super::rig::{passed_with_plugins, wait_for};
use crate::common::{detections, json_lines};

#[test]
fn every_driver_shows_the_echo_in_every_frame_whatever_the_latency() {
    let mut delays = Vec::new();
    for (seed, like) in DRIVERS.iter().enumerate() {
        let (range, velocity) = (45.0 + 21.3 * seed as f64, [170.0, -140.0][seed % 2]);
        let args = format!(
            "like={like},seed={seed},range={range},velocity={velocity},partial={}",
            seed % 2
        );
        let run = Live::new(&args).run(40);
        run.assert_echo(like, range, velocity);
        assert_eq!(run.assert_recovered(like, 40), 0, "{like}");
        assert_silenced(&run.log);

        let latency = run.log.lines().find_map(|line| line.strip_prefix("open latency=")).unwrap();
        let (latency, delay) =
            (latency.parse::<f64>().unwrap(), run.frames[0]["delay_samples"].as_f64().unwrap());
        assert_eq!(run.summary["radio"]["timestamps"], *like != "pluto");
        assert!(*like == "pluto" || (delay - latency).abs() < 0.05, "{like}: {delay}, {latency}");
        delays.push(latency);
    }
    assert!(delays.windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn an_ideal_radio_shows_its_leakage_and_its_echo_alone_at_any_fraction_of_latency() {
    for latency in [60.1, 60.3, 60.5, 60.7, 60.9] {
        let run = Live::new(&format!("latency={latency}")).run(40);
        let found: usize = run.frames.iter().map(|frame| detections(frame).len()).sum();
        // Noise gives these frames 0.3 false alarms.
        assert!((80..=82).contains(&found), "{latency}: {found}");
    }
}

#[test]
fn the_papers_chain_finds_the_mover_on_a_typical_radio() {
    let run = Live::of("paper-radio", "preset=typical").run(40);
    for frame in &run.frames {
        let range = 60.0 + 170.0 * frame["time_s"].as_f64().unwrap();
        // A cell is 7.5 m by 56 m/s.
        let is_mover =
            |own: &(f64, f64)| (own.0 - range).abs() < 1.0 && (own.1 - 170.0).abs() < 4.0;
        assert!(detections(frame).iter().any(is_mover), "{frame}");
    }
    assert_eq!(run.assert_recovered("paper-radio", 40), 0);
}

#[test]
fn a_seed_gives_the_same_detections_however_the_reads_cut_the_stream() {
    let run = |partial: u8| Live::new(&format!("preset=typical,partial={partial}")).run(20).frames;
    let whole = run(0);
    assert!(whole.len() == 20 && whole == run(1));
}

/// Strikes each driver with a fault 10 ms in. `counter` names the figure that must show it.
fn survives(fault: &str, counter: fn(&str) -> Option<&'static str>) {
    for like in DRIVERS {
        let case = format!("like={like},{fault}");
        // Without timestamps, the echo trails by some 20 frames and the lock takes longer.
        let frames = if like == "pluto" { 200 } else { 120 };
        let run = Live::new(&case).run(frames);
        run.assert_echo(&case, 60.0, 170.0);
        assert!(run.assert_recovered(&case, frames) > 0, "{case}");
        assert!(
            counter(like).is_none_or(|key| run.health(key) >= 1.0),
            "{case}: {}",
            run.summary["radio"]
        );
    }
}

#[test]
fn an_overflow_is_survived() {
    survives("overflow=0.01", |like| match like {
        "pluto" => None,
        "lime" => Some("time_jumps"),
        _ => Some("overflows"),
    });
}

#[test]
fn a_silent_loss_of_whole_frames_is_survived() {
    // The samples after this gap line up with the frame boundaries, but belong to later frames.
    survives("jump=0.01,gap=18432,partial=1", |like| (like != "pluto").then_some("time_jumps"));
}

#[test]
fn an_underflow_is_survived() {
    survives("underflow=0.01,gap=300", |like| (like != "pluto").then_some("underflows"));
}

#[test]
fn a_pause_costs_little_more_than_it_outlasts_the_buffer_whatever_the_lead() {
    for like in ["uhd", "uhd,type=b200,num_send_frames=512", "lime", "bladerf"] {
        for lead_s in [0.02, 0.2] {
            let case = format!("like={like},underflow=0.01,gap=92160");
            let run = Live::new(&case).set(&format!("tx.lead_s={lead_s}")).run(80);
            run.assert_echo(&case, 60.0, 170.0);
            // The pause covers 10 frames and the restart's 3 ms another 6.5. At each end, a frame is
            // cut, and one lies in a packet that the driver may hold or has its echo in the gap.
            let dropped = run.assert_recovered(&case, 80);
            assert!((10..=20).contains(&dropped), "{case}, {lead_s} s: {dropped}");
            assert_eq!(run.health("underflows") + run.health("late"), 1.0, "{case}");
        }
    }
}

#[test]
fn a_late_packet_is_survived() {
    survives("late=0.01", |like| match like {
        "pluto" => None,
        // It reports nothing, so only its clock shows the fault.
        "bladerf" => Some("underflows"),
        _ => Some("late"),
    });
}

#[test]
fn a_stall_is_survived() {
    survives("stall=0.01,stall_s=0.25", |_| Some("stalls"));
}

#[test]
fn a_gap_costs_only_the_frames_that_it_touches() {
    // Samples 200 000 to 200 009 lie in frame 21, and frame 20's echo ends in that interval.
    let run = Live::new("jump=0.01,gap=10").run(40);
    run.assert_echo("gap", 60.0, 170.0);
    assert_eq!(run.indices(), (0..20).chain(22..40).collect::<Vec<_>>());
    assert_eq!((run.health("lost_samples"), run.health("broken")), (10.0, 1.0));
}

#[test]
fn long_losses_a_clock_that_is_set_and_a_restarted_stream_are_survived() {
    for (case, key) in [
        ("like=uhd,overflow=0.01,gap=400000", "skipped"),
        ("like=pluto,overflow=0.01,gap=400000", "received"),
        ("like=pluto,underflow=0.01,gap=400000", "realigned"),
        ("like=lime,clock_step=0.01", "time_jumps"),
        ("like=uhd,stall=0.01,stall_s=1.3", "stalls"),
    ] {
        // The target stays in place: without timestamps, `time_s` lags by the length of an underflow.
        let run = Live::new(&format!("{case},span=0.001")).run(220);
        run.assert_echo_at(case, |_| 60.0, 170.0);
        assert!(run.assert_recovered(case, 220) > 0 && run.health(key) >= 1.0, "{case}");
    }
}

/// Holds up its first frame until the radio has logged the end of its burst.
struct Blocked(PathBuf);

impl Block for Blocked {
    fn process(&mut self, _: Frame, _: &mut Vec<Frame>) -> fullframe::Result<()> {
        wait_for(|| std::fs::read_to_string(&self.0).unwrap().contains("burst end"));
        Ok(())
    }
}

#[test]
fn frames_are_shed_while_the_processing_stands_still_and_the_radio_streams_on() {
    let name = "frames_are_shed_while_the_processing_stands_still_and_the_radio_streams_on";
    if passed_with_plugins(&format!("radio::streaming::{name}")) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("radio.log");
    let mut flowgraph = Flowgraph::parse(
        r#"
        connections = ["payload -> mapper -> modulator -> tx", "rx -> record -> blocked"]
        [blocks]
        payload = { type = "random_payload", frames = 400 }
        mapper = {}
        modulator = {}
        tx = { type = "sdr_sink", device = "virtual", timeout_s = 60 }
        rx = { type = "sdr_source", buffer_s = 0.05 }
        record = {}
        blocked = {}
        "#,
    )
    .unwrap();
    flowgraph.set("tx.args", &format!("clock=stepped,log={}", log.display())).unwrap();
    flowgraph.set("record.path", folder.path().join("take").to_str().unwrap()).unwrap();
    // The blocked block takes the only worker thread, so the transmitter must not need one.
    flowgraph.set_threads(1);
    let mut registry = Registry::default();
    let blocked = BlockType::declare("blocked", "").needs(&["rx"]).sink();
    registry.add_with(blocked, move |_| Ok(Box::new(Blocked(log.clone())))).unwrap();
    let summary = flowgraph.build(&registry).unwrap().run().unwrap().to_json();
    let count = |key: &str| summary["radio"][key].as_u64().unwrap();
    assert!(count("shed") > 0 && count("received") == 400, "{summary}");
    assert_eq!(json_lines(folder.path(), "replay take").len(), 400, "shed frames are recorded");
    assert_eq!((count("transmitted"), count("underflows"), count("overflows")), (400, 0, 0));
}

#[test]
fn a_loss_within_one_read_of_a_limesdr_never_reaches_a_frame() {
    // Samples 200 000 to 200 009 lie in frame 21, and a read is 12 500 samples long.
    let mut live = Live::new("like=lime,jump=0.01,gap=10").args(&["--record", "take"]);
    let run = live.run(40);
    let metadata = std::fs::read(live.path("take.sigmf-meta")).unwrap();
    let metadata: serde_json::Value = serde_json::from_slice(&metadata).unwrap();
    let [first, second] = &metadata["captures"].as_array().unwrap()[..] else {
        panic!("{metadata}")
    };
    let number = |capture: &serde_json::Value, key: &str| capture[key].as_u64().unwrap();
    assert_eq!(number(first, "core:global_index"), 0);
    assert!(number(second, "core:sample_start") <= 200_000, "{second}");
    assert!(number(second, "core:global_index") >= 200_010, "{second}");
    assert!(run.health("broken") <= 3.0);
}

#[test]
fn a_low_rate_shows_the_echo_too() {
    // A hundredth of the usual rate and velocity, so a hundred times the range per cell.
    let run = Live::new("range=6000,velocity=1.7")
        .set("waveform.sample_rate=200e3")
        .set("tx.lead_s=0.2")
        .run(30);
    assert!(run.status == Some(0) && !run.frames.is_empty(), "{}", run.errors);
    for frame in &run.frames {
        let near = |found: &serde_json::Value, key: &str, want: f64| {
            (found[key].as_f64().unwrap() / want - 1.0).abs() < 0.01
        };
        let mut detections = frame["detections"].as_array().unwrap().iter();
        assert!(
            detections
                .any(|found| near(found, "range_m", 6000.0) && near(found, "velocity_mps", 1.7)),
            "{frame}"
        );
        let time_s = frame["frame"].as_f64().unwrap() * FRAME_SAMPLES / 200e3;
        assert!((frame["time_s"].as_f64().unwrap() - time_s).abs() < 1e-6);
    }
}

#[test]
fn a_recording_with_gaps_replays_to_the_same_detections() {
    for case in ["like=uhd,overflow=0.005,late=0.02", "like=pluto,jump=0.02"] {
        let mut live =
            Live::new(case).set("waveform.sample_rate=20.3e6").args(&["--record", "take"]);
        let run = live.run(150);
        assert!(run.assert_recovered(case, 150) > 0);
        let replay =
            fullframe().arg("replay").arg(live.path("take.sigmf-meta")).arg("--json").output();
        let replay = live.outcome(replay.unwrap());
        assert_eq!(replay.indices(), run.indices(), "{case}: {}", replay.errors);
        for (again, frame) in replay.frames.iter().zip(&run.frames) {
            // The replay demodulates the recorded TX, so the two differ by the rounding of an FFT.
            let (again, live) = (detections(again), detections(frame));
            let same = |(a, b): (&(f64, f64), &(f64, f64))| (a.0 - b.0).hypot(a.1 - b.1) < 1e-3;
            assert!(again.len() == live.len() && again.iter().zip(&live).all(same), "{frame}");
        }
    }
}

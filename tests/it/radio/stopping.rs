//! The transmitter stops on every way out. A USRP is the hard case: only an ended burst stops it.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use fullframe::flowgraph::{Block, BlockType, Flowgraph, Frame, Registry};

use super::rig::{Live, assert_silenced, plugins};

/// The limit only keeps a broken build from hanging the suite.
pub fn wait_for(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(120), "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// An endless run in real time, once it is on the air.
fn on_air() -> (Live, Child) {
    let mut live =
        Live::new("like=uhd,clock=real").set("waveform.sample_rate=1M").set("tx.lead_s=0.2");
    let child =
        live.command.arg("--json").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_for(|| live.log().contains("burst start"));
    (live, child)
}

#[test]
fn signals_stop_the_transmitter() {
    for signals in [&["INT"][..], &["TERM"], &["HUP"], &["INT", "TERM", "INT"]] {
        let (live, child) = on_air();
        for signal in signals {
            let kill = format!("kill -{signal} {}", child.id());
            Command::new("sh").args(["-c", &kill]).output().unwrap();
        }
        let output = child.wait_with_output().unwrap();
        assert!(output.status.code().is_some(), "{signals:?} killed it");
        assert_silenced(&live.log());
    }
}

#[test]
fn a_closed_pipe_stops_the_transmitter() {
    let (live, mut child) = on_air();
    drop(child.stdout.take());
    child.wait_with_output().unwrap();
    assert_silenced(&live.log());
}

#[test]
fn an_unplugged_radio_fails_the_run() {
    for like in ["uhd", "pluto"] {
        let run = Live::new(&format!("like={like},unplug=0.01")).set("tx.timeout_s=1").run(10_000);
        run.assert_failed(1, "unplugged");
        assert!(run.log.contains("deactivate tx"), "{}", run.log);
    }
}

struct Panics;

impl Block for Panics {
    fn process(&mut self, _: Frame, _: &mut Vec<Frame>) -> fullframe::Result<()> {
        panic!("on purpose")
    }
}

#[test]
fn a_panic_in_a_block_stops_the_transmitter() {
    // SoapySDR finds modules through the environment, so the test starts itself again.
    if std::env::var("SOAPY_SDR_PLUGIN_PATH").as_deref() != Ok(plugins()) {
        let again = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "radio::stopping::a_panic_in_a_block_stops_the_transmitter"])
            .env("SOAPY_SDR_PLUGIN_PATH", plugins())
            .output();
        let report = String::from_utf8(again.unwrap().stdout).unwrap();
        return assert!(report.contains(" 1 passed"), "{report}");
    }
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("radio.log");
    let mut flowgraph = Flowgraph::parse(
        r#"
        connections = ["payload -> mapper -> modulator -> sdr_sink", "sdr_source -> panics"]
        blocks = { payload = {}, mapper = {}, modulator = {}, sdr_sink.device = "virtual", sdr_source = {}, panics = {} }
        "#,
    )
    .unwrap();
    flowgraph
        .set("sdr_sink.args", &format!("like=uhd,clock=stepped,log={}", log.display()))
        .unwrap();
    let mut registry = Registry::default();
    registry
        .add(BlockType::new("panics", "", |_| Ok(Box::new(Panics))).needs(&["rx"]).sink())
        .unwrap();
    let error = flowgraph.build(&registry).unwrap().run().unwrap_err();
    assert!(error.to_string().contains("on purpose"), "{error}");
    assert_silenced(&std::fs::read_to_string(log).unwrap());
}

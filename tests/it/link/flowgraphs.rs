//! The `link` and `receive` flowgraphs, as a user runs them.

use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use super::*;

/// The user's bytes in a frame at the default rate: two packets of 896 − 17.
const FRAME_BYTES: usize = 1758;
const FILES: &str = "link --force --set payload.path=in.bin --set received.path=out.bin";

/// A folder that holds `in.bin`.
struct Folder(TempDir);

struct Outcome {
    status: Option<i32>,
    output: Vec<u8>,
    errors: String,
}

impl Folder {
    fn with(bytes: &[u8]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("in.bin", bytes);
        folder
    }

    fn write(&self, name: &str, bytes: &[u8]) {
        std::fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    fn names(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_fullframe"));
        command.current_dir(self.0.path()).arg("run").args(args.split(' '));
        command
    }

    fn run(&self, args: &str) -> Outcome {
        let output = self.command(args).output().unwrap();
        Outcome {
            status: output.status.code(),
            output: output.stdout,
            errors: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Runs to success, and returns the summary.
    fn summary(&self, args: &str) -> Value {
        self.run(&format!("{args} --summary summary.json")).assert(0, "");
        serde_json::from_slice(&self.read("summary.json")).unwrap()
    }
}

impl Outcome {
    #[track_caller]
    fn assert(&self, status: i32, words: &str) {
        assert!(
            self.status == Some(status) && self.errors.contains(words),
            "{:?}: {}",
            self.status,
            self.errors
        );
    }

    fn lines(&self) -> Vec<Value> {
        self.output.lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect()
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn a_file_of_any_length_arrives_while_targets_are_detected() {
    // One folder, so each run also replaces the output of the one before.
    let folder = Folder::with(&[]);
    for length in [100_000, 0, 1, FRAME_BYTES, FRAME_BYTES + 1] {
        let data = random_bytes(length as u64, length);
        folder.write("in.bin", &data);
        let outcome = folder.run(&format!("{FILES} --set user_channel.snr_db=25 --json"));
        outcome.assert(0, &format!("received {length} bytes"));
        assert!(folder.read("out.bin") == data);
        assert_eq!(folder.names(), ["in.bin", "out.bin"]);
        let lines = outcome.lines();
        assert_eq!(
            lines.len(),
            4 + length / FRAME_BYTES + 1 + usize::from(length % FRAME_BYTES > 879) + 8
        );
        for line in lines {
            let mut ranges = line["detections"]
                .as_array()
                .unwrap()
                .iter()
                .map(|found| number(&found["range_m"]));
            assert!(ranges.any(|range| (range - 36.0).abs() < 1.5), "no car in {line}");
        }
    }
}

#[test]
fn every_design_carries_a_file_and_reports_its_figures() {
    let data = random_bytes(1, 50_000);
    let folder = Folder::with(&data);
    for design in ["paper", "shaped16", "shaped32", "bitwise16", "guard200"] {
        let channel = "--set user_channel.model=flat --set user_channel.snr_db=15 --set user_channel.delay_samples=8000.3";
        let summary = folder.summary(&format!(
            "{FILES} {channel} --design builtin:designs/{design}.json --set payload.code_rate=2/3"
        ));
        assert!(folder.read("out.bin") == data);
        let figure = |name: &str| number(&summary["link"][name]);
        assert_eq!(summary["link"]["code_rate"], "2/3");
        assert_eq!(
            (figure("packet_errors"), figure("bit_errors"), figure("payload_bytes")),
            (0.0, 0.0, 5e4)
        );
        assert!(figure("raw_bit_errors") > 0.0 && figure("measured_frames") == figure("frames"));
        assert!((figure("sinr_db") - figure("formula_sinr_db")).abs() < 0.2, "{summary}");
        assert!((figure("symbolwise_rate") - figure("formula_rate")).abs() < 0.02, "{summary}");
        assert!(figure("bitwise_rate") < figure("symbolwise_rate") + 1e-3);
        assert!((figure("carrier_offset_hz") - 5e3).abs() < 20.0);
    }
}

#[test]
fn goodput_is_the_bytes_over_their_air_time() {
    let summary = Folder::with(&vec![0; 20 * FRAME_BYTES]).summary(FILES);
    let want = 8.0 * FRAME_BYTES as f64 / 184.32e-6;
    assert!((number(&summary["link"]["goodput_bps"]) / want - 1.0).abs() < 1e-3, "{summary}");
}

#[test]
fn zeros_leave_the_sensing_floor_where_random_symbols_have_it() {
    let folder = Folder::with(&vec![0; 60 * FRAME_BYTES]);
    folder.write("scene.toml", b"version = 1\n[leakage]\nsnr_db = 40\n");
    let floor_db = |payload: &str| {
        let sensing =
            "--set channel.scene=scene.toml --plain --filter mf --maps maps.npy --frames 60";
        folder.run(&format!("link {payload} {sensing}"));
        let file = folder.read("maps.npy");
        let cells = file[file.len() - 60 * 8192 * 4..]
            .as_chunks()
            .0
            .iter()
            .map(|&bytes| f32::from_le_bytes(bytes));
        let others = cells.enumerate().filter(|(i, _)| i % 8192 != 16 * 256 + 128);
        db(others.map(|(_, power)| f64::from(power)).sum::<f64>() / (60.0 * 8191.0))
    };
    // The paper's floor: the clutter's power times κ₂ᵉᶠᶠ/D, plus the noise's 1/D.
    let want = db((1e4 * 0.28 + 1.0) / 8192.0);
    for payload in ["--set payload.path=in.bin", "--set payload.path=none"] {
        let floor = floor_db(payload);
        assert!((floor - want).abs() < 0.05, "{floor} against {want}");
    }
}

#[test]
fn an_incomplete_file_fails_says_what_is_missing_and_replaces_nothing() {
    let data: Vec<u8> = random_bytes(2, 80_000).iter().map(|byte| byte | 1).collect();
    let folder = Folder::with(&data);
    folder.write("out.bin", b"earlier");
    folder.run(&FILES.replace("--force ", "")).assert(2, "out.bin already exists");
    let outcome = folder.run(&format!("{FILES} --set user_channel.snr_db=10"));
    let mut partial = folder.read("out.bin.partial");
    partial.resize(data.len(), 0);
    assert!(
        partial.iter().zip(&data).all(|(got, sent)| *got == 0 || got == sent),
        "damage was delivered"
    );
    let missing = partial.iter().filter(|&&byte| byte == 0).count();
    let first = partial.iter().position(|&byte| byte == 0).unwrap();
    outcome.assert(1, &format!("{missing} of 80000 bytes are missing (bytes {first} to "));

    folder.run(&format!("{FILES} --frames 10")).assert(1, "the end never arrived");
    folder.run(&format!("{FILES} --set user_channel.snr_db=-3")).assert(1, "lower code rate");
    folder
        .run(&format!("{FILES} --set user_channel.snr_db=-40"))
        .assert(1, "everything is missing");
    assert_eq!(folder.read("out.bin"), b"earlier");
    assert_eq!(folder.names(), ["in.bin", "out.bin", "out.bin.partial", "out.bin.partial2"]);
}

#[test]
fn standard_input_goes_to_standard_output() {
    let (data, folder) = (random_bytes(3, 30_000), Folder::with(&[]));
    let mut command = folder.command("link --set payload.path=- --set received.path=- --quiet");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    // The first part must arrive while the input is still open, carried along by idle packets.
    input.write_all(&data[..10]).unwrap();
    let mut early = [0; 10];
    std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut early).unwrap();
    // Another thread writes the rest, so that it need not fit in the pipes.
    let rest = data[10..].to_vec();
    let writer = std::thread::spawn(move || input.write_all(&rest).unwrap());
    let output = child.wait_with_output().unwrap();
    writer.join().unwrap();
    assert!(output.status.success() && [&early[..], &output.stdout].concat() == data);
}

#[test]
fn datagrams_cross_from_port_to_port() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let (folder, port) = (Folder::with(&[]), socket.local_addr().unwrap().port());
    let mut command =
        folder.command(&format!("link --set payload.udp=0 --set received.udp={port} --quiet"));
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let address =
        log.find_map(|line| Some(line.split_once("datagrams on ")?.1.to_owned())).unwrap();
    let datagrams = [1, 0, 1400, 9000, 20].map(|length| random_bytes(4, length));
    let mut buffer = [0; 10_000];
    let echo = |datagram: &Vec<u8>| {
        socket.send_to(datagram, &address).ok()?;
        socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())
    };
    let got: Vec<_> = datagrams.iter().map_while(echo).collect();
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(address.starts_with("127.0.0.1:") && got == datagrams);
}

#[test]
fn a_recording_is_received_with_no_tx_file() {
    let data = random_bytes(5, 20_000);
    let folder = Folder::with(&data);
    let chain = r#"version = 1
        connections = ["payload -> mapper -> modulator -> user_channel -> record"]
        blocks = { payload = { path = "in.bin", code_rate = "3/4" }, mapper = {}, modulator = {}, user_channel = { carrier_offset_hz = -400e3 }, record = { path = "user" } }"#;
    folder.write("send.toml", chain.as_bytes());
    folder.run("send.toml").assert(0, "");
    let summary =
        folder.summary("receive --set recording.rx=user.sigmf-meta --set received.path=out.bin");
    assert!(folder.read("out.bin") == data);
    assert_eq!(summary["link"]["reference"], "decoded");
    assert!((number(&summary["link"]["sinr_db"]) - 25.0).abs() < 1.5, "{summary}");

    // The RX channel alone, from the middle of a frame, and with frame 6 lost.
    let recorded = folder.read("user.sigmf-data");
    let mut samples: Vec<&[u8]> = recorded.chunks(16).map(|pair| &pair[..8]).collect();
    samples[6 * 9216..7 * 9216].fill(&[0xFF; 8]);
    folder.write("cut.cf32", &samples[5000..].concat());
    let outcome = folder.run("receive --set recording.rx=cut.cf32 --set waveform.sample_rate=50M --set waveform.center_freq=28G --set received.path=cut.bin");
    // The third frame of data: three codewords of 9557 bits at rate 3/4, each less 17 bytes.
    outcome.assert(1, "2634 of 20000 bytes are missing (bytes 5268 to 7901)");
}

#[test]
fn wrong_calls_are_refused_before_anything_is_written() {
    let folder = Folder::with(b"bytes");
    for (args, words) in [
        ("--set payload.path=nothing.bin", "no such file"),
        ("--set payload.path=.", "it is a folder"),
        ("--set received.path=in.bin", "is an input of this run"),
        ("--set received.path=no/out.bin", "folder does not exist"),
        ("--set received.path=-", "report.format=none"),
        ("--set payload.udp=0", "keep one"),
        ("--set payload.path=none --set payload.udp=70000", "give a port"),
        ("--set payload.code_rate=0.55", "use 1/4, 1/3"),
        ("--set user_channel.taps=40", "use 1 to 33"),
        ("--set user_channel.delay_samples=1e4", "one frame"),
        ("--set waveform.pilot_spacing=0", "at least 32 pilots"),
    ] {
        folder.run(&format!("{FILES} {args}")).assert(2, words);
    }
    assert_eq!((folder.names(), folder.read("in.bin")), (vec!["in.bin".into()], b"bytes".to_vec()));
}

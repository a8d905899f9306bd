//! The live page's server, and `--plot`. tests/browser tests the page itself.

mod client;
mod plot;

use std::io::Read;
use std::net::TcpListener;
use std::path::Path;

use client::{Served, Socket, UPGRADE};
use serde_json::{Value, json};
use tempfile::tempdir;

use crate::common::{assert_says, command, fails, json_lines, read_json, read_npy, succeeds};

fn serve(folder: &Path, args: &str) -> Served {
    Served::start(&mut command(folder, args))
}

/// For runs that write nothing.
fn demo(flags: &str) -> Served {
    serve(&std::env::temp_dir(), &format!("run builtin:demo {flags}"))
}

fn status(served: &Served, path: &str, headers: &str) -> u16 {
    served.request(path, headers).0[9..12].parse().unwrap()
}

fn download(served: &Served) -> String {
    let headers = format!("Host: {}\r\nConnection: close\r\n", served.host);
    let mut text = String::new();
    served
        .request(&format!("{}flowgraph.toml", served.root), &headers)
        .1
        .read_to_string(&mut text)
        .unwrap();
    text
}

fn snapshot_where(
    socket: &mut Socket,
    holds: impl Fn(&Value, &[f64]) -> bool,
) -> (Value, Vec<f64>) {
    let mut snapshots = std::iter::from_fn(|| socket.snapshot()).take(600);
    snapshots.find(|(header, levels)| holds(header, levels)).expect("no such snapshot came")
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// The centre of a cell of one of a snapshot's axes.
fn centre(axis: &Value, cell: usize) -> f64 {
    number(&axis["low"]) + (cell as f64 + 0.5) * number(&axis["step"])
}

fn map_cells(header: &Value) -> usize {
    (number(&header["map"]["range"]["count"]) * number(&header["map"]["velocity"]["count"]))
        as usize
}

#[test]
fn a_foreign_host_or_origin_is_refused() {
    let served = demo("--view 0");
    let own = &served.host;
    assert!(own.starts_with("127.0.0.1:") && served.root == "/");
    for host in [own, "localhost:9000", "[::1]:9000", "LOCALHOST"] {
        assert_eq!(status(&served, "/", &format!("Host: {host}\r\n")), 200, "{host}");
    }
    let foreign = [
        String::new(),
        "Host: radar.example\r\n".into(),
        "Host: localhost.example:80\r\n".into(),
        "Host: 127.0.0.1.example\r\n".into(),
        "Host: 192.0.2.1\r\n".into(),
        format!("Host: {own}\r\nHost: radar.example\r\n"),
        format!("Host: {own}\r\nOrigin: http://radar.example\r\n"),
        format!("Host: {own}\r\nOrigin: http://127.0.0.1:1\r\n"),
        format!("Host: {own}\r\nOrigin: null\r\n"),
    ];
    for headers in foreign {
        for (path, more) in [("/", ""), ("/flowgraph.toml", ""), ("/socket", UPGRADE)] {
            assert_eq!(status(&served, path, &format!("{headers}{more}")), 403, "{path} {headers}");
        }
    }
    let host = format!("Host: {own}\r\n");
    assert_eq!(status(&served, "/../Cargo.toml", &host), 404);
    assert_says(&served.request("/", &host).0, &["default-src 'self'", "frame-ancestors 'none'"]);
}

#[test]
fn beyond_loopback_everything_needs_the_token() {
    let [served, other] = [(); 2].map(|()| demo("--view 0.0.0.0:0"));
    let (host, token) = (format!("Host: {}\r\n", served.host), served.root.trim_matches('/'));
    assert!(token.len() == 32 && served.root != other.root);
    for root in ["/", "//", &other.root, &format!("/{}/", &token[..31]), &format!("/{token}0/")] {
        for (path, more) in [("", ""), ("main.js", ""), ("flowgraph.toml", ""), ("socket", UPGRADE)]
        {
            assert_eq!(status(&served, &format!("{root}{path}"), &format!("{host}{more}")), 403);
        }
    }
    assert_eq!(status(&served, &served.root, "Host: 192.0.2.1:8470\r\n"), 200);
    assert_eq!(status(&served, &served.root, "Host: radar.example\r\n"), 403);
    assert_eq!(status(&served, &format!("/{token}"), &host), 307);
    assert!(served.socket().snapshot().is_some());
}

#[test]
fn a_bad_command_is_refused_and_changes_nothing() {
    let served = demo("--view 0");
    let (before, mut socket) = (download(&served), served.socket());
    let region = |range: [f64; 2], rate: [f64; 2]| json!({ "type": "add_region", "range_m": range, "velocity_mps": rate });
    for (message, reason) in [
        (json!("filter"), "not a command"),
        (json!({ "type": "set", "name": "tx.gain_db", "value": 60 }), "unknown variant"),
        (json!({ "type": "filter", "kind": "mf", "path": "x" }), "unknown field"),
        (json!({ "type": "filter", "kind": "mf\"\n[blocks.record]" }), "`kind`"),
        (json!({ "type": "pfa", "value": 0.9 }), "from 1e-30 to 0.5"),
        (json!({ "type": "pfa", "value": "1e-3" }), "not a command"),
        (region([1e300, 0.0], [0.0, 1.0]), "off the map"),
        (region([5e3, 6e3], [0.0, 1.0]), "off the map"),
        (region([-380.0, 380.0], [-450.0, 430.0]), "region"),
        (json!({ "type": "delete_region", "id": 0 }), "no region R0"),
        (json!({ "type": "delete_region", "id": 2 }), "no region R2"),
        (json!({ "type": "pin", "place": [1e300, 0] }), "off the map"),
    ] {
        socket.send(&message.to_string());
        assert_says(socket.next("refused").unwrap().0["reason"].as_str().unwrap(), &[reason]);
    }
    assert!(socket.snapshot().is_some());

    // The limit is 1024 bytes.
    socket.send(&format!("{:1024}", r#"{"type":"next"}"#));
    assert!(socket.next("snapshot").is_some());
    socket.send(&format!("{:1025}", r#"{"type":"filter","kind":"mf"}"#));
    assert!(socket.snapshot().is_none());
    assert_eq!(download(&served), before);
}

#[test]
fn a_seventeenth_browser_is_turned_away() {
    let served = demo("--view 0");
    let _seated: Vec<Socket> = (0..16).map(|_| served.socket()).collect();
    let mut late = served.socket();
    assert_eq!(late.receive().unwrap().0, json!({ "type": "full", "limit": 16 }));
    assert!(late.receive().is_none());
}

#[test]
fn a_browser_that_never_reads_holds_up_neither_the_run_nor_others() {
    let folder = tempdir().unwrap();
    let mut served = serve(folder.path(), "run demo --view 0 --summary summary.json");
    let mut stuck = served.socket();
    // Each is answered at length, to fill the socket's buffers.
    let unknown = format!(r#"{{"type":"{}"}}"#, "x".repeat(1000));
    for _ in 0..30 {
        stuck.send(r#"{"type":"next"}"#);
        stuck.send(&unknown);
    }
    let mut other = served.socket();
    let first = number(&other.snapshot().unwrap().0["frame"]);
    snapshot_where(&mut other, |header, _| number(&header["frame"]) > first + 300.0);
    let interrupt = format!("kill -INT {}", served.child.id());
    assert!(std::process::Command::new("sh").args(["-c", &interrupt]).status().unwrap().success());
    assert!(served.child.wait().unwrap().success());
    let summary = read_json(folder.path().join("summary.json"));
    assert!(number(&summary["frames"]) > 300.0 && summary["dropped_frames"] == 0, "{summary}");
}

#[test]
fn a_wrong_address_or_token_is_explained() {
    let (folder, taken) = (tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = taken.local_addr().unwrap().to_string();
    let refusal = |args: &str| fails(folder.path(), args, 2);
    assert_says(
        &refusal(&format!("run demo --view {address}")),
        &[&address, "in use", "another port"],
    );
    assert_says(&refusal("run --view demo"), &["`demo`", "before --view"]);
    assert_says(&refusal("run demo --view 70000"), &["give a port"]);
    assert_says(&refusal("run demo --view 0 --set view.token=short"), &["16 to 128"]);
}

#[test]
fn watching_changes_no_result() {
    let folder = tempdir().unwrap();
    let [plain, watched] = ["", "--view 0"]
        .map(|view| json_lines(folder.path(), &format!("run demo --frames 40 {view}")));
    assert_eq!((plain.len(), plain), (40, watched));
}

#[test]
fn a_snapshot_holds_the_saved_map_at_the_right_places() {
    let folder = tempdir().unwrap();
    let (header, levels) = serve(folder.path(), "run demo --view 0").socket().snapshot().unwrap();
    let frame = number(&header["frame"]) as usize;
    succeeds(folder.path(), &format!("run demo --frames {} --maps maps.npy", frame + 2));
    let (map, saved) = (&header["map"], read_npy(folder.path().join("maps.npy")).1);
    let (metres, mps) = (299_792_458.0 / 100e6, 299_792_458.0 / (2.0 * 28e9 * 32.0 * 288.0 / 50e6));
    let columns = number(&map["range"]["count"]) as usize;
    assert!((32..64).contains(&columns) && map_cells(&header) == 32 * columns);
    for (index, level) in levels[..map_cells(&header)].iter().enumerate() {
        let q = (centre(&map["range"], index % columns) / metres + 128.0).round() as usize;
        let k = (centre(&map["velocity"], index / columns) / mps + 16.0).round() as usize;
        let want = 10.0 * f64::from(saved[(frame * 32 + k) * 256 + q]).log10();
        assert!((level - want).abs() < 0.006, "{level} is not {want}");
    }
}

#[test]
fn the_waterfall_follows_a_mover_and_can_be_pinned() {
    let served = demo("--view 0 --set throttle.speed=0.1");
    let mut socket = served.socket();
    let (header, levels) = snapshot_where(&mut socket, |header, levels| {
        let settled = number(&header["frame"]) > 600.0 && header["waterfall"]["track"].is_number();
        settled && levels.len() > map_cells(header)
    });
    let (waterfall, spectrum) = (&header["waterfall"], &levels[levels.len() - 256..]);
    let peak = (0..256).max_by(|a, b| spectrum[*a].total_cmp(&spectrum[*b])).unwrap();
    assert!((number(&waterfall["range_m"]) - 42.0).abs() < 9.0, "{waterfall}");
    // The car's 60 m/s, less two Doppler cells of 29.04 m/s.
    assert!((centre(&waterfall["velocity"], peak) - 1.91).abs() < 0.12, "{peak}");

    socket.send(r#"{"type":"pin","place":[60,0]}"#);
    snapshot_where(&mut socket, |header, _| {
        (number(&header["waterfall"]["range_m"]) - 60.0).abs() < 1e-9
    });
}

#[test]
fn the_download_runs_beside_the_run_and_spares_its_recording_and_token() {
    let folder = tempdir().unwrap();
    let token = "a-token-of-my-own-choice";
    let served = serve(
        folder.path(),
        &format!("run demo --view 0 --record kept --force --set view.token={token}"),
    );
    assert_eq!(served.root, format!("/{token}/"));
    let mut socket = served.socket();
    socket.send(r#"{"type":"add_region","range_m":[60,30.00004],"velocity_mps":[100,200]}"#);
    socket.send(r#"{"type":"delete_region","id":1}"#);
    socket.send(r#"{"type":"filter","kind":"rf"}"#);
    socket.snapshot().unwrap();
    let toml = download(&served);
    assert_says(
        &toml,
        &[
            "regions = [{ range_m = [30, 60], velocity_mps = [100, 200] }]",
            "kind = \"rf\"",
            "endless",
        ],
    );
    assert!([token, "kept", "overwrite"].iter().all(|word| !toml.contains(word)), "{toml}");

    let elsewhere = tempdir().unwrap();
    std::fs::write(elsewhere.path().join("saved.toml"), toml).unwrap();
    assert_eq!(json_lines(elsewhere.path(), "run saved.toml --frames 5").len(), 5);
}

#[test]
fn a_replay_is_paced_and_shows_what_was_really_sent() {
    let folder = tempdir().unwrap();
    succeeds(
        folder.path(),
        "run demo --design none --set waveform.constellation=qpsk --frames 300 --record walk",
    );
    let served = serve(
        folder.path(),
        "replay walk.sigmf-meta --view 0 --integrate 2 --set throttle.speed=0.002",
    );
    assert_says(&download(&served), &["\"recording -> throttle\"", "frame_rate = 200"]);
    let mut socket = served.socket();
    assert!(socket.next("hello").unwrap().0["format"].is_null());
    socket.snapshot().unwrap();
    let sent = socket.next("status").unwrap().0["sent"].take();
    let sizes: Vec<f64> = sent
        .as_array()
        .unwrap()
        .iter()
        .map(|point| number(&point[0]).hypot(number(&point[1])))
        .collect();
    assert!(sizes.len() == 512 && sizes.iter().all(|size| (size / sizes[0] - 1.0).abs() < 0.01));
}

#[test]
fn a_live_source_is_not_paced() {
    let folder = tempdir().unwrap();
    let mut from_pipe = command(folder.path(), "run link --view 0 --set payload.path=-");
    let served = Served::start(from_pipe.stdin(std::process::Stdio::piped()));
    let toml = download(&served);
    assert!(toml.contains("[blocks.view]") && !toml.contains("throttle"), "{toml}");
}

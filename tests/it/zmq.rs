//! One fullframe sends to another on loopback. tests/gnuradio_peers.py has the other programs.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Stdio;

use tempfile::tempdir;

use crate::common::*;

const TUNING: &str = "--sample-rate 50M --center-freq 28G";
const SENDER: &str = r#"
connections = ["payload -> mapper -> modulator -> channel -> rx -> tx -> zmq_sink"]
waveform.active_subcarriers = 200
[blocks]
payload = { type = "random_payload", frames = 20 }
mapper = {}
modulator = {}
channel = {}
rx = { type = "iq_sink", path = "rx.cf32", overwrite = true }
tx = { type = "iq_sink", path = "tx.cf32", stream = "tx", overwrite = true }
zmq_sink = { stream = "both", timeout_s = 120 }
"#;

fn listener() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

#[test]
fn samples_sent_to_another_process_give_what_their_files_give() {
    let folder = tempdir().unwrap();
    std::fs::write(folder.path().join("send.toml"), SENDER).unwrap();
    for (socket, tags) in [("push", false), ("push", true), ("rep", true)] {
        let port = listener().1;
        let sets = format!(
            "--set zmq_sink.address={port} --set zmq_sink.socket={socket} --set zmq_sink.tags={tags}"
        );
        let mut sender = command(folder.path(), &format!("run send.toml {sets}"));
        let sender = sender.stderr(Stdio::piped()).spawn().unwrap();
        let call =
            format!("replay tcp://{port} --channels 2 --tx-channel 1 --timeout 120 {TUNING}");
        let got = json_lines(folder.path(), &call);
        let sent = sender.wait_with_output().unwrap();
        assert!(sent.status.success(), "{}", text(&sent.stderr));
        let want = json_lines(folder.path(), &format!("replay rx.cf32 --tx tx.cf32 {TUNING}"));
        assert!(got == want && got.len() == 20, "{socket}, {tags}: {} frames", got.len());
    }
}

#[test]
fn a_wrong_address_or_an_absent_peer_is_named() {
    let (folder, (_taken, taken), free) = (tempdir().unwrap(), listener(), listener().1);
    std::fs::write(folder.path().join("send.toml"), SENDER).unwrap();
    let replay = |address: &str| {
        format!("replay {address} --channels 2 --tx-channel 1 --timeout 0.1 {TUNING}")
    };
    let send = |address: &str| {
        format!("run send.toml --set zmq_sink.timeout_s=0.1 --set zmq_sink.address={address}")
    };
    for (call, status, words) in [
        (replay(&format!("tcp://127.0.0.1:{free}")), 1, "start the sender"),
        (replay(&format!("tcp://127.0.0.1:{taken}")), 1, "no ZeroMQ socket answered"),
        (replay("tcp://127.0.0.1"), 2, "tcp://HOST:PORT"),
        (replay("tcp://*:5555"), 2, "give that sender's host"),
        (send(&free.to_string()), 1, "no PULL socket has read"),
        (send(&taken.to_string()), 1, "cannot bind"),
        (send("everywhere"), 2, "write a port"),
    ] {
        assert_says(&fails(folder.path(), &call, status), &[words]);
    }
    // A PUB socket needs no peer.
    succeeds(folder.path(), &format!("run paper --frames 2 --publish {free}"));
}

#[test]
fn a_peer_that_waits_for_ready_and_sends_a_ping_is_answered() {
    let (folder, (server, port)) = (tempdir().unwrap(), listener());
    let call = format!("replay tcp://{port} --channels 2 --tx-channel 1 --timeout 60 {TUNING}");
    let mut child = command(folder.path(), &call).stderr(Stdio::null()).spawn().unwrap();
    let mut peer = server.accept().unwrap().0;
    let mut greeting = [0; 64];
    peer.read_exact(&mut greeting).unwrap();
    peer.write_all(&greeting).unwrap();
    let mut exchange = |sent: &[u8]| {
        let mut head = [0; 2];
        peer.write_all(sent).and_then(|()| peer.read_exact(&mut head)).unwrap();
        let mut body = vec![0; head[1].into()];
        peer.read_exact(&mut body).map(|()| body).unwrap()
    };
    assert_eq!(exchange(&[]), b"\x05READY\x0bSocket-Type\0\0\0\x04PULL");
    let ready_and_ping = b"\x04\x1a\x05READY\x0bSocket-Type\0\0\0\x04PUSH\x04\x09\x04PING\0\0hi";
    assert_eq!(exchange(ready_and_ping), b"\x04PONGhi");
    child.kill().and_then(|()| child.wait()).unwrap();
}

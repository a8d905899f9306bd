//! Signals, pipes, sockets, stray files and memory, seen from outside the process.

use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use tempfile::tempdir;

use crate::common::*;

/// An endless run, and its JSON lines.
fn start(folder: &Path, more: &str) -> (Child, Lines<BufReader<ChildStdout>>) {
    let mut command =
        command(folder, &format!("run demo --set payload.frames=endless --json {more}"));
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    (child, lines)
}

fn ends_quietly(child: Child) {
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), String::new()));
}

#[test]
fn an_interrupt_drains_the_graph_and_leaves_valid_files() {
    for signal in ["-INT", "-TERM"] {
        let folder = tempdir().unwrap();
        let (child, mut lines) = start(folder.path(), "--maps m.npy --summary s.json --record r");
        lines.nth(19).unwrap().unwrap();
        let kill = format!("kill {signal} {}", child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        let frames = 20 + lines.count();
        assert!(child.wait_with_output().unwrap().status.success());
        assert_eq!(read_npy(folder.path().join("m.npy")).0, [frames, 32, 256]);
        assert_eq!(read_json(folder.path().join("s.json"))["frames"], frames);
        assert_eq!(json_lines(folder.path(), "replay r.sigmf-meta").len(), frames);
    }
}

#[test]
fn no_socket_is_opened_no_stray_config_is_read_and_a_closed_pipe_is_quiet() {
    for config in ["ctrlport_enable = true\nctrlport_bind = '127.0.0.1:0'", "queue_size = 'x' ]["] {
        let folder = tempdir().unwrap();
        std::fs::write(folder.path().join("config.toml"), config).unwrap();
        let (child, mut lines) = start(folder.path(), "--maps m.npy");
        lines.nth(9).unwrap().unwrap();
        let open = std::fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap();
        let open: Vec<_> = open.flat_map(|fd| std::fs::read_link(fd.unwrap().path())).collect();
        assert!(open.contains(&folder.path().canonicalize().unwrap().join("m.npy")), "{open:?}");
        assert!(open.iter().all(|file| !file.to_string_lossy().starts_with("socket:")), "{open:?}");
        drop(lines);
        ends_quietly(child);
    }
}

#[test]
fn memory_stays_flat() {
    let folder = tempdir().unwrap();
    let (child, mut lines) = start(folder.path(), "--threads 2");
    let mut peak_kib_after = |frames: usize| {
        lines.nth(frames).unwrap().unwrap();
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next();
        peak.unwrap().parse::<u64>().unwrap()
    };
    // The queues take up to 21 MiB, and may fill at any time. Keeping one buffer of each frame
    // would add 200 MiB.
    let (early, late) = (peak_kib_after(300), peak_kib_after(3000));
    assert!(late < early + 32_000 && late < 100_000, "{early} KiB, then {late} KiB");
    drop(lines);
    ends_quietly(child);
}

#[test]
fn a_result_replaces_an_earlier_one_of_its_kind_and_no_other() {
    let folder = tempdir().unwrap();
    let flags = ["--maps", "--spectrogram-range 36 --spectrogram", "--summary"];
    let call = |flag: &str, file: usize| format!("run demo --frames 300 --quiet {flag} {file}.npy");
    for (own, flag) in flags.iter().enumerate() {
        succeeds(folder.path(), &call(flag, own));
        succeeds(folder.path(), &call(flag, own));
    }
    for (own, flag) in flags.iter().enumerate() {
        for other in (0..flags.len()).filter(|other| *other != own) {
            assert_says(&fails(folder.path(), &call(flag, other), 2), &["--force"]);
        }
    }
}

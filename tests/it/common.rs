//! Runs the binary as a user would.

use std::path::Path;
use std::process::{Command, Output, Stdio};

use fullframe::Complex64;
use rustfft::algorithm::{BluesteinsAlgorithm, Radix4};
use rustfft::{Fft, FftDirection};
use serde_json::Value;

/// The binary with these arguments, which are split at spaces, in `folder`.
pub fn command(folder: &Path, args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fullframe"));
    command.current_dir(folder).args(args.split_whitespace()).stdin(Stdio::null());
    command
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn ended(folder: &Path, args: &str, status: i32) -> Output {
    let output = command(folder, args).output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{args}\n{}", text(&output.stderr));
    output
}

/// The standard output of a call that must succeed.
pub fn succeeds(folder: &Path, args: &str) -> String {
    text(&ended(folder, args, 0).stdout)
}

/// The standard error of a call that must end with `status`.
pub fn fails(folder: &Path, args: &str, status: i32) -> String {
    text(&ended(folder, args, status).stderr)
}

/// The lines of a call that must succeed, with `--json` added.
pub fn json_lines(folder: &Path, args: &str) -> Vec<Value> {
    let lines = succeeds(folder, &format!("{args} --json"));
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The range and velocity of each detection in a line.
pub fn detections(line: &Value) -> Vec<(f64, f64)> {
    let found = line["detections"].as_array().unwrap().iter();
    found.map(|d| (d["range_m"].as_f64().unwrap(), d["velocity_mps"].as_f64().unwrap())).collect()
}

pub fn read_json(path: impl AsRef<Path>) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// The shape and values of a little-endian float32 .npy file.
pub fn read_npy(path: impl AsRef<Path>) -> (Vec<usize>, Vec<f32>) {
    let bytes = std::fs::read(path).unwrap();
    assert_eq!(&bytes[..8], b"\x93NUMPY\x01\x00");
    let (header, data) =
        bytes[10..].split_at(usize::from(u16::from_le_bytes([bytes[8], bytes[9]])));
    let header = text(header);
    assert!(header.contains("'<f4'"), "{header}");
    let shape = header.split(['(', ')']).nth(1).unwrap().split(',');
    let shape: Vec<usize> = shape.filter_map(|size| size.trim().parse().ok()).collect();
    assert_eq!(data.len(), 4 * shape.iter().product::<usize>(), "{header}");
    (shape, data.chunks(4).map(|value| f32::from_le_bytes(value.try_into().unwrap())).collect())
}

#[track_caller]
pub fn assert_says(message: &str, parts: &[&str]) {
    for part in parts {
        assert!(message.contains(part), "`{part}` is not in: {message}");
    }
}

/// An unscaled DFT. RustFFT's planner would compile all of its algorithms into the tests.
pub fn fft(values: &mut [Complex64], direction: FftDirection) {
    let length = values.len();
    if length.is_power_of_two() {
        return Radix4::new(length, direction).process(values);
    }
    let inner = Radix4::new((2 * length).next_power_of_two(), direction);
    BluesteinsAlgorithm::new(length, std::sync::Arc::new(inner)).process(values);
}

pub fn complex_values(bytes: &[u8]) -> Vec<fullframe::Complex32> {
    bytes.chunks(8).map(bytemuck::pod_read_unaligned).collect()
}

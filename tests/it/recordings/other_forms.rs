//! Several channels in one file, NumPy's bundles, HDF5, and the files of GNU Radio and SDRangel.

use std::path::{Path, PathBuf};

use fullframe::Complex32;
use fullframe::recording::{OpenOptions, Recording};
use serde_json::{Value, json};

use super::capture::{Capture, FRAME, FRAMES, LATENCY, SIZE, TUNING, parse_lines, read};
use super::formats::{encode, meta, npy, sdriq, wav, zip};
use crate::common::{assert_says, command, detections, fails, succeeds};

/// A file that tests/write_samples.py made with the format's own library.
pub fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

/// The samples in those files.
fn ramp(channel: usize) -> Vec<Complex32> {
    (0..40).map(|n| Complex32::new(n as f32, -(channel as f32)) / 64.0).collect()
}

#[test]
fn channels_that_are_interleaved_or_along_an_axis() {
    let capture = Capture::new();
    let (expected, both, length) = (capture.expected(), capture.interleaved(), capture.rx.len());
    let four: Vec<Complex32> =
        both.chunks(2).flat_map(|pair| [pair[1], -pair[0], pair[0], pair[1]]).collect();
    let by_rows: Vec<Complex32> =
        (0..4).flat_map(|row| four[row..].iter().step_by(4).copied()).collect();
    let array =
        |samples: &[Complex32]| npy("<c8", &[samples.len()], false, &encode(samples, "cf32_le"));
    let bundle = [("tx.npy", &array(&capture.tx)[..]), ("rx.npy", &array(&capture.rx)[..])];
    let (chosen, named) = ("--rx-channel 2 --tx-channel 3", "--variable rx --tx-variable tx");
    for (name, bytes, flags) in [
        ("two.ci16", encode(&both, "ci16_le"), "--channels 2 --tx-channel 1"),
        ("four.cf32", encode(&four, "cf32_le"), "--channels 4 --rx-channel 2 --tx tx.cf32"),
        ("columns.npy", npy("<c8", &[length, 4], false, &encode(&four, "cf32_le")), chosen),
        ("rows.npy", npy("<c8", &[4, length], false, &encode(&by_rows, "cf32_le")), chosen),
        ("plain.npz", zip(&bundle, false), named),
        ("packed.npz", zip(&bundle, true), named),
        ("16.sdriq", sdriq(&capture.rx, 16), "--tx tx.cf32"),
        ("24.sdriq", sdriq(&capture.rx, 24), "--tx tx.cf32"),
    ] {
        capture.write(name, bytes);
        assert_eq!(capture.replay(&format!("{name} {flags} {SIZE} {TUNING}")), expected, "{name}");
    }
    assert_eq!(capture.replay(&format!("24.sdriq --tx tx.cf32 {SIZE}")), expected);

    let args = format!("replay - --format ci16 --channels 2 --tx-channel 1 {SIZE} {TUNING} --json");
    let piped = std::fs::File::open(capture.path().join("two.ci16")).unwrap();
    let output = command(capture.path(), &args).stdin(piped).output().unwrap();
    assert_eq!(parse_lines(&output.stdout), expected);

    capture.write("bad.sdriq", &sdriq(&capture.rx, 16)[1..]);
    for (args, says) in [
        ("info plain.npz", "tx, rx"),
        ("info rows.npy --channels 2", "says that it has 4"),
        ("info rx.cf32 --channels 0", "from 1 to 256"),
        ("info bad.sdriq", "header is damaged"),
    ] {
        assert_says(&fails(capture.path(), args, 2), &[says]);
    }
}

#[test]
fn a_header_that_python_2_wrote() {
    let folder = tempfile::tempdir().unwrap();
    let mut bytes = npy("<c8", &[400], false, &encode(&ramp(0), "cf32_le"));
    let at = bytes.windows(4).position(|text| text == b"400,").unwrap();
    bytes[at + 2] = b'L';
    std::fs::write(folder.path().join("a.npy"), bytes).unwrap();
    assert_eq!(read(&folder.path().join("a.npy"), 0).unwrap(), ramp(0));
}

#[test]
fn hdf5_and_matlab_7_3_in_each_layout() {
    for (file, variable, channels, shape) in [
        ("samples.h5", "plain", 1, &[40][..]),
        ("samples.h5", "/radio/chunked", 3, &[40, 3]),
        ("samples.h5", "radio/pairs", 1, &[40, 2]),
        ("samples-7.3.mat", "column", 1, &[40, 1]),
        ("samples-7.3.mat", "columns", 3, &[40, 3]),
    ] {
        let mut options = OpenOptions::default();
        options.variable = Some(variable.into());
        let recording = Recording::open(&stored(file), &options).unwrap();
        assert_eq!(
            (recording.info().channels, recording.info().shape.as_deref()),
            (channels, Some(shape))
        );
        for channel in 0..channels {
            let mut samples = [Complex32::ZERO; 40];
            assert_eq!(recording.reader(&[channel]).unwrap().read(&mut [&mut samples]), Ok(40));
            assert_eq!(samples[..], ramp(channel), "{variable}");
        }
    }
    let several = Recording::open(&stored("samples.h5"), &OpenOptions::default()).unwrap_err();
    assert_says(&several.to_string(), &["plain, radio/chunked", "--variable"]);
}

#[test]
fn gnu_radios_headers_give_the_rate_the_gaps_and_the_carriers() {
    for name in ["inline.meta", "detached.meta"] {
        let samples = read(&stored(name), 0).unwrap();
        assert_eq!([&samples[..20], &samples[25..]].concat(), ramp(0));
        let info: Value = succeeds(&stored(""), &format!("info {name} --json")).parse().unwrap();
        assert_eq!((&info["sample_rate_hz"], &info["center_freq_hz"]), (&json!(1e6), &json!(1e8)));
        assert_eq!(info["gaps"], json!([{ "start": 20, "samples": 5 }]));
        assert_eq!(info["retunes"], json!([{ "start": 35, "center_freq_hz": 2e8 }]));
    }
}

#[test]
fn a_carrier_that_changes_is_followed_and_survives_conversion() {
    let capture = Capture::new();
    let (expected, mut tuned) = (capture.expected(), meta("cf32_le"));
    let change = json!({ "core:sample_start": LATENCY + 5 * FRAME + 700, "core:frequency": 4.8e9 });
    tuned["captures"].as_array_mut().unwrap().push(change);
    capture.write("hop.sigmf-meta", tuned.to_string());
    capture.write("hop.sigmf-data", encode(&capture.rx, "cf32_le"));
    succeeds(capture.path(), "convert hop copy");
    for name in ["hop", "copy"] {
        let (lines, _) = capture.logged(&format!("{name} --tx tx.cf32 {SIZE}"));
        let frames = lines.iter().map(|line| line["frame"].as_u64().unwrap() as usize);
        assert!(frames.clone().eq((0..FRAMES).filter(|&frame| frame != 5)), "{name}");
        for (frame, line) in frames.zip(&lines) {
            let fastest =
                |line: &Value| detections(line).iter().map(|found| found.1).fold(0.0, f64::max);
            // The same Doppler shift at twice the carrier is half the velocity.
            let ratio =
                fastest(line) / fastest(&expected[frame]) * if frame < 5 { 1.0 } else { 2.0 };
            assert!((ratio - 1.0).abs() < 0.02, "{name}, frame {frame}: {ratio}");
        }
    }
}

#[test]
fn a_segment_that_another_tag_ends_makes_no_gap() {
    assert_eq!(read(&stored("tagged.meta"), 0).unwrap(), ramp(0));
}

#[test]
fn a_carrier_that_32_bits_cannot_tell_is_asked_for() {
    let folder = tempfile::tempdir().unwrap();
    for (carrier, read) in [(5_800_000_000_u64, Value::Null), (2_400_000_000, json!(2.4e9))] {
        let mut file = wav(&ramp(0), "i16_le", false);
        let at = file.windows(4).position(|name| name == b"auxi").unwrap() + 40;
        file[at..at + 4].copy_from_slice(&(carrier as u32).to_le_bytes());
        std::fs::write(folder.path().join("take.wav"), file).unwrap();
        let info: Value = succeeds(folder.path(), "info take.wav --json").parse().unwrap();
        assert_eq!(info["center_freq_hz"], read);
    }
}

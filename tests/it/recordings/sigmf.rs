//! The corners of SigMF.

use std::path::Path;

use fullframe::Complex32;
use fullframe::recording::{OpenOptions, Recording};
use serde_json::{Value, json};
use sha2::{Digest, Sha512};

use super::capture::{Capture, FRAME, LATENCY, SIZE, assert_finds_target, read};
use super::formats::{encode, gzip, meta, tar};
use crate::common::{assert_says, fails, succeeds};

fn ramp() -> Vec<Complex32> {
    (0..64).map(|n| Complex32::new(1.0, -1.0) * n as f32 / 64.0).collect()
}

fn write(folder: &Path, stem: &str, meta: &Value, data: &[u8]) {
    std::fs::write(folder.join(format!("{stem}.sigmf-meta")), meta.to_string()).unwrap();
    std::fs::write(folder.join(format!("{stem}.sigmf-data")), data).unwrap();
}

#[test]
fn headers_add_up_and_trailing_bytes_are_left_out() {
    let folder = tempfile::tempdir().unwrap();
    let (mut meta, data) = (meta("ci16_le"), encode(&ramp(), "ci16_le"));
    meta["global"]["core:dataset"] = "other name.dat".into();
    meta["global"]["core:trailing_bytes"] = 9.into();
    meta["captures"] = json!([
        { "core:sample_start": 0, "core:header_bytes": 5 },
        { "core:sample_start": 20, "core:header_bytes": 7 },
    ]);
    write(folder.path(), "a", &meta, &[]);
    let stored = [&[9; 5], &data[..80], &[9; 7], &data[80..], &[9; 9]].concat();
    std::fs::write(folder.path().join("other name.dat"), stored).unwrap();
    assert_eq!(read(&folder.path().join("a"), 0).unwrap(), ramp());
}

#[test]
fn a_gap_costs_only_the_frames_that_it_touches_also_after_convert() {
    let capture = Capture::new();
    let (from, to) = (LATENCY + 3 * FRAME + 400, LATENCY + 6 * FRAME + 300);
    let mut meta = meta("cf32_le");
    meta["captures"] = json!([
        { "core:sample_start": 0, "core:global_index": 5000, "core:frequency": 2.4e9 },
        { "core:sample_start": from, "core:global_index": 5000 + to },
    ]);
    let kept = [&capture.rx[..from], &capture.rx[to..]].concat();
    write(capture.path(), "gap", &meta, &encode(&kept, "cf32_le"));
    succeeds(capture.path(), "convert gap copy");
    for name in ["gap", "copy"] {
        let info: Value = succeeds(capture.path(), &format!("info {name} --json")).parse().unwrap();
        assert_eq!(info["gaps"], json!([{ "start": from, "samples": to - from }]));
        let (lines, _) = capture.logged(&format!("{name} --tx tx.cf32 {SIZE}"));
        assert_finds_target(&lines, [0, 1, 2, 7, 8, 9, 10, 11]);
    }
}

#[test]
fn a_collections_recordings_are_its_channels() {
    let folder = tempfile::tempdir().unwrap();
    let negated: Vec<Complex32> = ramp().iter().map(|x| -x).collect();
    write(folder.path(), "one", &meta("cf32_be"), &encode(&ramp(), "cf32_be"));
    write(folder.path(), "two", &meta("ci8"), &encode(&negated, "ci8"));
    let hash = format!("{:x}", Sha512::digest(meta("ci8").to_string()));
    let streams = json!([{ "name": "two", "hash": hash }, { "name": "one" }]);
    let path = folder.path().join("pair.sigmf-collection");
    std::fs::write(&path, json!({ "collection": { "core:streams": streams } }).to_string())
        .unwrap();
    assert_eq!([0, 1].map(|channel| read(&path, channel).unwrap()), [negated, ramp()]);
}

#[test]
fn a_checksum_is_checked_unless_waived() {
    let folder = tempfile::tempdir().unwrap();
    let (mut meta, mut data) = (meta("ci8"), encode(&ramp(), "ci8"));
    meta["global"]["core:sha512"] = format!("{:X}", Sha512::digest(&data)).into();
    write(folder.path(), "a", &meta, &data);
    assert_says(&succeeds(folder.path(), "info a"), &["verified"]);
    data[50] ^= 1;
    write(folder.path(), "a", &meta, &data);
    assert_says(&fails(folder.path(), "info a", 2), &["core:sha512", "--no-checksum"]);
    assert_says(&succeeds(folder.path(), "info a --no-checksum"), &["not checked"]);
}

#[test]
fn the_rate_the_frequency_and_optional_extensions_may_be_anything() {
    let folder = tempfile::tempdir().unwrap();
    let extensions = json!([{ "name": "other", "version": "1.0.0", "optional": true }]);
    let global = json!({ "core:datatype": "cu8", "core:extensions": extensions, "other:x": [{}] });
    write(folder.path(), "a", &json!({ "global": global }), &encode(&ramp(), "cu8"));
    let recording = Recording::open(&folder.path().join("a"), &OpenOptions::default()).unwrap();
    assert_eq!((recording.info().sample_rate_hz, recording.info().center_freq_hz), (None, None));
    assert_eq!(read(&folder.path().join("a"), 0).unwrap(), ramp());
}

#[test]
fn what_cannot_be_read_is_refused_with_its_reason() {
    let folder = tempfile::tempdir().unwrap();
    for (key, value, says) in [
        ("core:datatype", json!("rf16"), "`rf16` is not a core SigMF type"),
        ("core:datatype", json!("ri16_le"), "I and Q are needed"),
        ("core:datatype", json!(null), "--format"),
        ("core:extensions", json!([{ "name": "odd", "optional": false }]), "extension `odd`"),
        ("core:dataset", json!("../elsewhere.dat"), "not a plain file name"),
        ("core:dataset", json!("gone.dat"), "gone.dat is missing"),
        ("core:num_channels", json!(0), "0 channels"),
        ("core:sample_rate", json!("fast"), "core:sample_rate"),
    ] {
        let mut meta = meta("ci8");
        meta["global"][key] = value;
        write(folder.path(), "a", &meta, &[1; 64]);
        assert_says(&fails(folder.path(), "info a", 2), &[says]);
    }
    std::fs::remove_file(folder.path().join("a.sigmf-meta")).unwrap();
    assert_says(&fails(folder.path(), "info a.sigmf-data", 2), &[".sigmf-meta file is missing"]);
}

#[test]
fn an_archive_that_is_cut_short_gives_what_it_has_and_a_damaged_one_nothing() {
    let capture = Capture::new();
    let (meta, data) = (meta("ci16_le").to_string(), encode(&capture.rx, "ci16_le"));
    let plain = tar(&[("a.sigmf-meta", meta.as_bytes()), ("a.sigmf-data", &data)]);
    let mut packed = gzip(&plain);
    for (name, bytes) in [("a.sigmf", &plain), ("a.sigmf.gz", &packed)] {
        capture.write(name, &bytes[..bytes.len() * 3 / 4]);
        let samples = read(&capture.path().join(name), 0).unwrap();
        assert!(samples.len() > capture.rx.len() / 3 && capture.rx.starts_with(&samples));
        assert_says(
            &succeeds(capture.path(), &format!("info {name} --json")),
            &["\"cut_short\":true"],
        );
    }
    let checksum = packed.len() - 8;
    packed[checksum] ^= 1;
    capture.write("a.sigmf.gz", packed);
    assert_says(&fails(capture.path(), "info a.sigmf.gz", 2), &["damaged"]);
}

#[test]
fn an_overflow_that_only_the_time_of_day_marks_is_a_gap() {
    let (folder, mut meta) = (tempfile::tempdir().unwrap(), meta("cf32_le"));
    meta["global"]["core:sample_rate"] = 1e6.into();
    let capture = |start: u32, fraction: &str| json!({ "core:sample_start": start, "core:datetime": format!("2026-05-01T12:00:00.{fraction}Z") });
    meta["captures"] =
        json!([capture(0, "100000000"), capture(20, "100020000"), capture(40, "100750000")]);
    write(folder.path(), "a", &meta, &encode(&ramp(), "cf32_le"));
    let info: Value = succeeds(folder.path(), "info a --json").parse().unwrap();
    assert_eq!(info["gaps"], json!([{ "start": 40, "samples": 710 }]));
}

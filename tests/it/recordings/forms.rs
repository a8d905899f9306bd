//! The same signal gives the same detections in every form.

use fullframe::Complex32;
use serde_json::Value;

use super::capture::{Capture, FRAME, FRAMES, M, N, SIZE, TUNING, assert_finds_target};
use super::formats::{DATATYPES, encode, fortran_order, gzip, mat, meta, npy, tar, wav, xz, zip};
use crate::common::{assert_says, fails, json_lines, succeeds};

#[test]
fn raw_files_under_their_usual_names() {
    let capture = Capture::new();
    let expected = capture.expected();
    for (ending, datatype, flags) in [
        ("cfile", "cf32_le", ""),
        ("FC32", "cf32_le", ""),
        ("cf64", "cf64_le", ""),
        ("cs16", "ci16_le", ""),
        ("Sc16", "ci16_le", ""),
        ("cs8", "ci8", ""),
        ("CU8", "cu8", ""),
        ("dat", "ci16_le", "--format ci16"),
        ("bin", "ci16_be", "--format CI16_BE"),
    ] {
        capture.write(&format!("受信.{ending}"), encode(&capture.rx, datatype));
        capture.write(&format!("sent.{ending}"), encode(&capture.tx, datatype));
        let args = format!("受信.{ending} --tx sent.{ending} {flags} {SIZE} {TUNING}");
        assert_eq!(capture.replay(&args), expected, "{ending}");
    }
    // --format is for the file that needs it.
    let args = format!("受信.dat --format ci16 --tx tx.cf32 {SIZE} {TUNING}");
    assert_eq!(capture.replay(&args), expected);
    let gqrx = "gqrx_20240101_120000_2400000000_20000000_fc.raw";
    capture.write(gqrx, encode(&capture.rx, "cf32_le"));
    assert_eq!(capture.replay(&format!("{gqrx} --tx tx.cf32 {SIZE}")), expected);
}

#[test]
fn sigmf_of_every_datatype_and_by_every_name() {
    let capture = Capture::new();
    let expected = capture.expected();
    let names = ["rx_2.4GHz", "rx_2.4GHz.sigmf-meta", "rx_2.4GHz.sigmf-data"];
    for (datatype, name) in DATATYPES.into_iter().zip(names.into_iter().cycle()) {
        capture.write(names[1], meta(datatype).to_string());
        capture.write(names[2], encode(&capture.rx, datatype));
        assert_eq!(capture.replay(&format!("{name} --tx tx.cf32 {SIZE}")), expected, "{datatype}");
    }
}

#[test]
fn sigmf_archives_with_both_channels() {
    let capture = Capture::new();
    let expected = capture.expected();
    let mut both = meta("ci16_le");
    both["global"]["core:num_channels"] = 2.into();
    let (both, data) = (both.to_string(), encode(&capture.interleaved(), "ci16_le"));
    let members = [("a/a.sigmf-data", &data[..]), ("a/a.sigmf-meta", both.as_bytes())];
    for (name, bytes, flags) in [
        ("a.sigmf", tar(&members), "--tx-channel 1"),
        ("a.sigmf.gz", gzip(&tar(&members)), "--rx-channel 0"),
        ("a.SIGMF.XZ", xz(&tar(&members)), "--rx-channel 0 --tx-channel 1"),
        ("a.sigmf.zip", zip(&members, true), "--tx-channel 1"),
        ("stored.sigmf.zip", zip(&members, false), "--tx-channel 1"),
    ] {
        capture.write(name, bytes);
        assert_eq!(capture.replay(&format!("{name} {flags} {SIZE}")), expected, "{name}");
    }
    assert_says(&fails(capture.path(), &format!("replay a.sigmf {SIZE}"), 2), &["--tx-channel"]);
}

#[test]
fn wav_and_rf64() {
    let capture = Capture::new();
    let expected = capture.expected();
    for (kind, rf64) in
        [("u8", false), ("i16", false), ("i24", false), ("f32", false), ("i16", true)]
    {
        capture.write("rx.WAV", wav(&capture.rx, kind, rf64));
        assert_eq!(capture.replay(&format!("rx.WAV --tx tx.cf32 {SIZE}")), expected, "{kind}");
    }
}

#[test]
fn numpy_and_matlab_arrays() {
    let capture = Capture::new();
    let (expected, rx, length) = (capture.expected(), &capture.rx, capture.rx.len());
    let tx_shape = [capture.tx.len(), 1];
    let both = [("rx", &[1, length][..], &rx[..]), ("tx", &tx_shape, &capture.tx)];
    let two_columns = npy("<c8", &[length, 2], false, &encode(&capture.interleaved(), "cf32_le"));
    for (name, bytes, flags) in [
        ("a.npy", npy("<c8", &[length], false, &encode(rx, "cf32_le")), "--tx tx.cf32"),
        ("b.npy", npy(">c16", &[1, length], true, &encode(rx, "cf64_be")), "--tx tx.cf32"),
        ("c.npy", npy("<i2", &[length, 2], false, &encode(rx, "ci16_le")), "--tx tx.cf32"),
        ("d.npy", two_columns, "--tx-channel 1"),
        ("a.mat", mat(&both[..1], false), "--tx tx.cf32"),
        ("b.mat", mat(&both, true), "--variable rx --tx-variable tx"),
    ] {
        capture.write(name, bytes);
        assert_eq!(capture.replay(&format!("{name} {flags} {SIZE} {TUNING}")), expected, "{name}");
    }
    assert_says(&fails(capture.path(), "replay b.mat", 2), &["rx, tx", "--variable"]);
    capture.write("new.mat", [format!("{:124}", "MATLAB 7.3").as_bytes(), b"\x00\x02IM"].concat());
    assert_says(&fails(capture.path(), "replay new.mat", 2), &["damaged", "HDF5"]);
}

#[test]
fn a_grid_of_sent_symbols_in_any_layout() {
    let capture = Capture::new();
    let (grid, shape) = (&capture.grid, [FRAMES, M, N]);
    let (bytes, reordered) = (encode(grid, "cf32_le"), fortran_order(grid, shape));
    let mut results = Vec::new();
    for (name, bytes, flags) in [
        ("a.npy", npy("<c8", &shape, false, &bytes), ""),
        ("b.npy", npy("<c8", &[FRAMES * M, N], false, &bytes), ""),
        ("c.npy", npy("<c8", &shape, true, &encode(&reordered, "cf32_le")), ""),
        ("a.mat", mat(&[("X", &[N, M, FRAMES], grid)], true), ""),
        ("b.mat", mat(&[("X", &shape, &reordered)], false), ""),
        ("grid.cf32", bytes.clone(), "--tx-is-grid"),
    ] {
        capture.write(name, bytes);
        results.push(capture.replay(&format!("rx.cf32 --tx {name} {flags} {SIZE} {TUNING}")));
    }
    assert_finds_target(&results[0], 0..FRAMES as u64);
    assert!(results.iter().all(|lines| *lines == results[0]));
}

#[test]
fn a_looped_reference_and_a_late_start() {
    let capture = Capture::new();
    let args = format!("--tx tx.cf32 {SIZE} {TUNING}");
    capture.write("thrice.cf32", encode(&capture.rx[..FRAMES * FRAME].repeat(3), "cf32_le"));
    // Each of the two joints damages a part of a frame, which is suppressed.
    let call = format!("replay thrice.cf32 --loop-tx --delay 137 {args}");
    let looped = json_lines(capture.path(), &call);
    assert_eq!(looped.len(), 3 * FRAMES - 1);
    assert_finds_target(&looped[2 * FRAMES..], 2 * FRAMES as u64..3 * FRAMES as u64 - 1);

    let late = [capture.rx[..100].repeat(15_000), capture.rx.clone()].concat();
    capture.write("late.cf32", encode(&late, "cf32_le"));
    let lines = capture.replay(&format!("late.cf32 {args}"));
    assert_finds_target(&lines, 0..FRAMES as u64);
    assert_eq!(lines[0]["delay_samples"].as_f64().unwrap().round(), 1_500_137.0);
}

#[test]
fn a_strong_weak_or_clipped_signal_is_not_taken_for_a_mistake() {
    let capture = Capture::new();
    let scaled = |gain: f32, top: f32| -> Vec<Complex32> {
        let part = |part: f32| (part * gain).clamp(-top, top * 127.0 / 128.0);
        capture.rx.iter().map(|x| Complex32::new(part(x.re), part(x.im))).collect()
    };
    for (ending, datatype, gain, top) in [
        ("cs8", "ci8", 100.0, 1.0),
        ("cu8", "cu8", 5.0, 1.0),
        ("cs16", "ci16_le", 1e-3, 1.0),
        ("cf32", "cf32_le", 32768.0, 1e9),
        ("cf32", "cf32_le", 1e-9, 1.0),
    ] {
        capture.write(&format!("x.{ending}"), encode(&scaled(gain, top), datatype));
        let lines = capture.replay(&format!("x.{ending} --tx tx.cf32 {SIZE} {TUNING}"));
        assert_eq!(lines.len(), FRAMES, "{datatype} at {gain}");
    }
}

#[cfg(unix)]
#[test]
fn standard_input_and_named_pipes() {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::capture::parse_lines;
    use crate::common::command;

    let capture = Capture::new();
    let expected = capture.expected();
    let start = |args: &str| {
        let mut command = command(capture.path(), &format!("replay {args} {SIZE} {TUNING} --json"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
    };
    let mut child = start("- --format ci16 --tx tx.cf32");
    // In pieces that end inside a sample.
    let mut pipe = child.stdin.take().unwrap();
    encode(&capture.rx, "ci16_le").chunks(1001).for_each(|piece| pipe.write_all(piece).unwrap());
    drop(pipe);
    assert_eq!(parse_lines(&child.wait_with_output().unwrap().stdout), expected);

    // One writer opens TX first, and fills it before it gives any RX.
    let paths = ["t.cf32", "r.cf32"].map(|name| capture.path().join(name));
    assert!(Command::new("mkfifo").args(&paths).status().unwrap().success());
    let child = start("r.cf32 --tx t.cf32");
    let contents = [&capture.tx, &capture.rx].map(|samples| encode(samples, "cf32_le"));
    std::thread::spawn(move || {
        paths.iter().zip(contents).for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    });
    assert_eq!(parse_lines(&child.wait_with_output().unwrap().stdout), expected);

    let both = fails(capture.path(), "replay - --tx - --format cf32", 2);
    assert_says(&both, &["standard input", "pipe of its own"]);
}

#[test]
fn info_describes_a_file_and_convert_keeps_it() {
    let capture = Capture::new();
    capture.write("rx.wav", wav(&capture.rx, "i16", false));
    for (flags, datatype) in [("", "cf32_le"), ("--to ci16 --force", "ci16_le")] {
        succeeds(capture.path(), &format!("convert rx.wav out {flags}"));
        let data = std::fs::read(capture.path().join("out.sigmf-data")).unwrap();
        assert!(data == encode(&capture.rx, datatype));
        let info: Value = succeeds(capture.path(), "info out --json").parse().unwrap();
        assert_eq!(info["sample_type"], datatype);
        assert_eq!(info["samples"], capture.rx.len());
        assert_eq!(
            (&info["sample_rate_hz"], &info["center_freq_hz"]),
            (&20e6.into(), &2.4e9.into())
        );
    }
    assert_says(
        &succeeds(capture.path(), "info rx.wav"),
        &["WAV", "ci16_le", "20 MS/s", "2400 MHz"],
    );
    assert_says(&fails(capture.path(), "convert rx.wav out", 2), &["exists", "--force"]);
    assert_says(&fails(capture.path(), "convert out ./out --force", 2), &["is the input"]);
    assert_eq!(capture.replay(&format!("out --tx tx.cf32 {SIZE}")), capture.expected());
}

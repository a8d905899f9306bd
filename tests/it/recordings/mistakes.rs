//! Each damaged file and each mistake gets a message that points at its cause.

use fullframe::Complex32;

use super::capture::{Capture, FRAME, FRAMES, LATENCY, M, N, SIZE, TUNING, assert_finds_target};
use super::formats::{encode, meta, npy, wav};
use crate::common::{assert_says, command, fails, text};

fn refusal(capture: &Capture, args: &str, status: i32) -> String {
    fails(capture.path(), &format!("replay {args} {SIZE} {TUNING}"), status)
}

#[test]
fn a_file_that_is_cut_short_is_read_up_to_its_last_whole_frame() {
    let capture = Capture::new();
    let kept = LATENCY + 7 * FRAME + 500;
    let cut = |bytes: Vec<u8>, size: usize| {
        bytes[..bytes.len() - size * (capture.rx.len() - kept) + 1].to_vec()
    };
    let raw = encode(&capture.rx, "cf32_le");
    capture.write("cut.cf32", cut(raw.clone(), 8));
    capture.write("even.cf32", &raw[..8 * kept]);
    capture.write("cut.wav", cut(wav(&capture.rx, "i16", false), 4));
    capture.write("cut.npy", cut(npy("<c8", &[capture.rx.len()], false, &raw), 8));
    capture.write("sent.cf32", encode(&capture.tx[..7 * FRAME + 500], "cf32_le"));
    let mut both = meta("cf32_le");
    both["global"]["core:num_channels"] = 2.into();
    capture.write("both.sigmf-meta", both.to_string());
    capture.write("both.sigmf-data", encode(&capture.interleaved()[..2 * kept], "cf32_le"));
    for args in [
        "cut.cf32 --tx tx.cf32",
        "even.cf32 --tx tx.cf32",
        "cut.wav --tx tx.cf32",
        "cut.npy --tx tx.cf32",
        "rx.cf32 --tx sent.cf32",
        "both --tx-channel 1",
    ] {
        let (lines, log) = capture.logged(&format!("{args} {SIZE} {TUNING}"));
        assert_finds_target(&lines, 0..7);
        assert_says(&log, &["cut short"]);
    }
}

#[test]
fn samples_that_are_not_numbers_cost_only_their_own_frames() {
    let capture = Capture::new();
    let (mut rx, mut tx) = (capture.rx.clone(), capture.tx.clone());
    rx[LATENCY + 600].re = f32::NAN;
    rx[LATENCY + 4 * FRAME + 600].im = f32::INFINITY;
    tx[9 * FRAME + 600].re = f32::NAN;
    capture.write("r.cf32", encode(&rx, "cf32_le"));
    capture.write("t.cf32", encode(&tx, "cf32_le"));
    let (lines, log) = capture.logged(&format!("r.cf32 --tx t.cf32 {SIZE} {TUNING}"));
    assert_finds_target(&lines, [1, 2, 3, 5, 6, 7, 8, 10, 11]);
    assert_says(&log, &["NaN", "3 dropped"]);
}

#[test]
fn nothing_to_read_or_to_hear() {
    let capture = Capture::new();
    capture.write("empty.cf32", []);
    capture.write("zeros.cf32", vec![0; 8 * capture.rx.len()]);
    capture.write("short.cf32", encode(&capture.tx[..1000], "cf32_le"));
    capture.write("rx.dat", [1; 64]);
    let other: Vec<Complex32> = capture.rx[..100].repeat(150);
    capture.write("other.cf32", encode(&other, "cf32_le"));
    for (args, status, says) in [
        ("empty.cf32 --tx tx.cf32", 2, "empty.cf32: the file is empty"),
        ("rx.cf32 --tx empty.cf32", 2, "empty.cf32: the file is empty"),
        ("- --format cf32 --tx tx.cf32", 2, "standard input: it ended with no samples"),
        ("absent.cf32 --tx tx.cf32", 2, "absent.cf32: there is no such file"),
        (". --tx tx.cf32", 2, "folder"),
        ("rx.cf32", 2, "--tx FILE"),
        ("rx.dat --tx tx.cf32", 2, "--format"),
        ("zeros.cf32 --tx tx.cf32", 1, "RX is silent"),
        ("zeros.cf32 --tx tx.cf32 --plain", 1, "RX is silent"),
        ("rx.cf32 --tx zeros.cf32", 2, "TX is silent"),
        ("rx.cf32 --tx short.cf32", 2, "shorter than one frame"),
        ("other.cf32 --tx tx.cf32", 1, "no correlation"),
    ] {
        assert_says(&refusal(&capture, args, status), &[says]);
    }
    let untuned = fails(capture.path(), &format!("replay rx.cf32 --tx tx.cf32 {SIZE}"), 2);
    assert_says(&untuned, &["--sample-rate"]);
}

#[test]
fn swapped_tx_and_rx() {
    let capture = Capture::new();
    assert_says(&refusal(&capture, "tx.cf32 --tx rx.cf32", 2), &["TX and RX seem to be swapped"]);
    // With no latency both are OFDM from their first sample, and only noise tells them apart.
    capture.write("prompt.cf32", encode(&capture.rx[LATENCY..], "cf32_le"));
    assert_says(
        &refusal(&capture, "tx.cf32 --tx prompt.cf32", 2),
        &["TX and RX seem to be swapped"],
    );
    capture.replay(&format!("prompt.cf32 --tx tx.cf32 {SIZE} {TUNING}"));
}

/// The capture's pilots look the same mirrored and shifted, so some correlation always remains.
#[test]
fn swapped_i_and_q_and_a_grid_in_fft_order() {
    let capture = Capture::new();
    let swapped: Vec<Complex32> = capture.rx.iter().map(|x| Complex32::new(x.im, x.re)).collect();
    capture.write("qi.cf32", encode(&swapped, "cf32_le"));
    for flags in ["", "--delay 137"] {
        let said = refusal(&capture, &format!("qi.cf32 --tx tx.cf32 {flags}"), 2);
        assert_says(&said, &["add --swap-iq"]);
    }
    let mended = capture.replay(&format!("qi.cf32 --tx tx.cf32 --swap-iq {SIZE} {TUNING}"));
    assert_eq!(mended, capture.expected());
    assert_says(&refusal(&capture, "rx.cf32 --tx tx.cf32 --swap-iq", 2), &["leave --swap-iq out"]);

    let mut grid = capture.grid.clone();
    grid.chunks_mut(N).for_each(|row| row.rotate_left(N / 2));
    capture.write("grid.npy", npy("<c8", &[FRAMES, M, N], false, &encode(&grid, "cf32_le")));
    assert_says(&refusal(&capture, "rx.cf32 --tx grid.npy", 2), &["fftshift"]);
}

#[test]
fn the_wrong_sample_type_is_named_with_flags_that_mend_it() {
    let capture = Capture::new();
    let expected = capture.expected();
    let types = ["cf32_le", "cf64_le", "ci16_le", "ci8", "cu8"];
    let pairs = types.iter().flat_map(|real| types.map(|named| (*real, named)));
    for (case, (real, named)) in pairs.filter(|(real, named)| real != named).enumerate() {
        let (rx, tx) = (format!("r.{named}"), format!("t.{named}"));
        capture.write(&rx, encode(&capture.rx, real));
        capture.write(&tx, encode(&capture.tx, real));
        let args = match case % 3 {
            0 => format!("{rx} --tx {tx}"),
            1 => format!("{rx} --tx tx.cf32"),
            _ => format!("rx.cf32 --tx {tx}"),
        };
        let said = refusal(&capture, &args, 2);
        assert_says(&said, &["wrong sample type", &format!("fits as {real}")]);
        let flags = said.rsplit_once("; use ").unwrap().1;
        assert_eq!(
            capture.logged(&format!("{args} {flags} {SIZE} {TUNING}")).0,
            expected,
            "{said}"
        );
    }
}

#[test]
fn a_stream_is_inspected_too() {
    let capture = Capture::new();
    let swapped: Vec<Complex32> = capture.rx.iter().map(|x| Complex32::new(x.im, x.re)).collect();
    for (bytes, flags, says) in [
        (encode(&capture.rx, "cu8"), format!("--format ci8 {SIZE}"), "wrong sample type"),
        (encode(&capture.rx, "cu8"), "--format cu8 --symbols 4".into(), "--subcarriers 64 --cp 16"),
        (encode(&swapped, "cu8"), format!("--format cu8 {SIZE}"), "--swap-iq"),
    ] {
        capture.write("piped", bytes);
        let piped = std::fs::File::open(capture.path().join("piped")).unwrap();
        let mut command =
            command(capture.path(), &format!("replay - --tx tx.cf32 {flags} {TUNING}"));
        let output = command.stdin(piped).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{flags}");
        assert_says(&text(&output.stderr), &[says]);
    }
}

#[test]
fn the_wrong_numerology_is_answered_with_the_right_one() {
    let capture = Capture::new();
    for size in [
        "",
        "--subcarriers 64",
        "--subcarriers 64 --cp 0",
        "--subcarriers 72 --cp 8",
        "--subcarriers 128 --cp 32",
    ] {
        let said =
            fails(capture.path(), &format!("replay rx.cf32 --tx tx.cf32 {size} {TUNING}"), 2);
        assert_says(&said, &["numerology", "it fits --subcarriers 64 --cp 16"]);
    }
    capture.write("symbols.cf32", encode(&capture.grid, "cf32_le"));
    assert_says(&refusal(&capture, "rx.cf32 --tx symbols.cf32", 2), &["--tx-is-grid"]);
    capture.write("narrow.npy", npy("<c8", &[16, 48], false, &[0; 16 * 48 * 8]));
    assert_says(&refusal(&capture, "rx.cf32 --tx narrow.npy", 2), &["[16, 48]", "64 subcarriers"]);
}

//! A small capture, made without the crate. Its samples are multiples of 1/128, so that every
//! sample type holds exactly the same values.

use std::f64::consts::TAU;
use std::path::Path;

use fullframe::recording::{OpenOptions, Recording};
use fullframe::{Complex32, Complex64};
use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;
use serde_json::Value;
use tempfile::TempDir;

use super::formats::encode;
use crate::common::{command, detections, text};

pub const N: usize = 64;
pub const M: usize = 16;
pub const CP: usize = 16;
pub const FRAME: usize = M * (N + CP);
pub const FRAMES: usize = 12;
pub const LATENCY: usize = 137;
pub const SIZE: &str = "--subcarriers 64 --symbols 16 --cp 16";
pub const TUNING: &str = "--sample-rate 20M --center-freq 2.4G";
/// The target's range cell and Doppler cell.
const TARGET: (usize, f64) = (7, 3.0);
const LIGHT: f64 = 299_792_458.0;

pub struct Capture {
    /// The sent symbols: [frame, symbol, subcarrier].
    pub grid: Vec<Complex32>,
    pub tx: Vec<Complex32>,
    pub rx: Vec<Complex32>,
    folder: TempDir,
}

fn rounded(x: Complex64) -> Complex32 {
    let part = |part: f64| f32::from((part * 128.0).round() as i8) / 128.0;
    Complex32::new(part(x.re), part(x.im))
}

impl Capture {
    /// QPSK with a comb of equal pilots, leakage and one target. It writes rx.cf32 and tx.cf32.
    pub fn new() -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(5);
        let mut sign = || if rng.random() { 0.7 } else { -0.7 };
        let symbol = |at: usize| {
            if at.is_multiple_of(8) { 1.0.into() } else { Complex64::new(sign(), sign()) }
        };
        let grid: Vec<Complex64> = (0..FRAMES * M * N).map(symbol).collect();
        let mut tx = Vec::new();
        for row in grid.chunks(N) {
            for time in (0..N + CP).map(|at| at as f64 - CP as f64) {
                let tone = |at: usize| Complex64::cis(TAU * (at as f64 / N as f64 - 0.5) * time);
                tx.push((0..N).map(|at| row[at] * tone(at)).sum::<Complex64>() / 32.0);
            }
        }
        let late = |at: usize, by: usize| {
            at.checked_sub(LATENCY + by).and_then(|at| tx.get(at).copied()).unwrap_or_default()
        };
        let rx = (0..tx.len() + LATENCY + 50).map(|at| {
            let noise = Complex64::new(rng.sample(StandardNormal), rng.sample(StandardNormal));
            let doppler = Complex64::cis(-TAU * TARGET.1 * at as f64 / FRAME as f64);
            rounded(0.8 * late(at, 0) + 0.05 * doppler * late(at, TARGET.0) + 0.015 * noise)
        });
        let capture = Self {
            rx: rx.collect(),
            tx: tx.iter().copied().map(rounded).collect(),
            grid: grid.iter().map(|x| Complex32::new(x.re as f32, x.im as f32)).collect(),
            folder: tempfile::tempdir().unwrap(),
        };
        capture.write("rx.cf32", encode(&capture.rx, "cf32_le"));
        capture.write("tx.cf32", encode(&capture.tx, "cf32_le"));
        capture
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path().join(name), bytes).unwrap();
    }

    /// TX, silent from its end to that of RX, and RX, sample by sample: RX first.
    pub fn interleaved(&self) -> Vec<Complex32> {
        let tx = self.tx.iter().copied().chain(std::iter::repeat(Complex32::ZERO));
        self.rx.iter().zip(tx).flat_map(|(&rx, tx)| [rx, tx]).collect()
    }

    /// The lines and the log of a replay that must succeed.
    #[track_caller]
    pub fn logged(&self, args: &str) -> (Vec<Value>, String) {
        let output = command(self.path(), &format!("replay {args} --json")).output().unwrap();
        assert!(output.status.success(), "{args}\n{}", text(&output.stderr));
        (parse_lines(&output.stdout), text(&output.stderr))
    }

    /// The lines of a replay that must succeed with no warning.
    #[track_caller]
    pub fn replay(&self, args: &str) -> Vec<Value> {
        let (lines, log) = self.logged(args);
        assert!(!log.contains("WARN"), "{args}\n{log}");
        lines
    }

    /// What rx.cf32 and tx.cf32 give, checked against the scene.
    pub fn expected(&self) -> Vec<Value> {
        let lines = self.replay(&format!("rx.cf32 --tx tx.cf32 {SIZE} {TUNING}"));
        assert_finds_target(&lines, 0..FRAMES as u64);
        lines
    }
}

pub fn parse_lines(stdout: &[u8]) -> Vec<Value> {
    text(stdout).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Exactly these frames are there, and each has the target within a tenth of a cell.
#[track_caller]
pub fn assert_finds_target(lines: &[Value], frames: impl IntoIterator<Item = u64>) {
    let found: Vec<u64> = lines.iter().map(|line| line["frame"].as_u64().unwrap()).collect();
    assert_eq!(found, frames.into_iter().collect::<Vec<_>>());
    let cells = (LIGHT / 40e6, LIGHT * 20e6 / (2.0 * 2.4e9 * FRAME as f64));
    for line in lines {
        let is_target = |(range, velocity): (f64, f64)| {
            (range / cells.0 - TARGET.0 as f64).hypot(velocity / cells.1 - TARGET.1) < 0.1
        };
        assert!(detections(line).into_iter().any(is_target), "{line}");
    }
}

/// All of one channel, through the library.
pub fn read(path: &Path, channel: usize) -> fullframe::Result<Vec<Complex32>> {
    let mut reader = Recording::open(path, &OpenOptions::default())?.reader(&[channel])?;
    let mut samples = vec![Complex32::ZERO; reader.remaining().unwrap() as usize];
    assert_eq!(reader.read(&mut [&mut samples])?, samples.len());
    Ok(samples)
}

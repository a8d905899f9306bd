//! Signals that standard transmitters send, as people record them. The signals and the channel are
//! made here, without the crate's modulator and simulator.

use std::f64::consts::TAU;

use fullframe::waveform::Numerology;
use fullframe::{Complex32, Complex64};
use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;
use rustfft::FftDirection::{Forward, Inverse};

use crate::common::fft;
use serde_json::Value;

use crate::common::{command, detections, text};

/// Range cell, Doppler cell, and SNR per sample in dB.
type Echo = (f64, f64, f64);

/// One seeded experiment: a transmitter, a direct path at 40 dB and two movers.
pub struct Trial {
    pub rng: Xoshiro256PlusPlus,
    pub size: Numerology,
    pub echoes: Vec<Echo>,
    pub folder: tempfile::TempDir,
}

pub fn nr_30khz() -> Numerology {
    let prefixes = [&[44][..], &[36; 13]].concat();
    Numerology::new(512, 28, 0, 15.36e6, 3.5e9).unwrap().with_prefixes(&prefixes).unwrap()
}

pub fn plain() -> Numerology {
    Numerology::new(256, 32, 32, 20e6, 5.8e9).unwrap()
}

/// The value of a band-limited signal between its samples.
fn interpolated(signal: &[Complex64], at: f64) -> Complex64 {
    let (whole, sine) = (at.floor() as i64, (at.fract() * TAU / 2.0).sin());
    let mut window = Complex64::cis((-31.0 - at.fract()) * TAU / 128.0);
    let step = Complex64::cis(TAU / 128.0);
    let term = |tap: i64| {
        let offset = tap as f64 - at.fract();
        let sign = if tap % 2 == 0 { -1.0 } else { 1.0 };
        let sinc = if offset == 0.0 { 1.0 } else { sign * sine / (offset * TAU / 2.0) };
        let weight = sinc * window.re.powi(4);
        window *= step;
        signal.get((whole + tap) as usize).map_or(Complex64::ZERO, |sample| sample * weight)
    };
    (-31..=32).map(term).sum()
}

impl Trial {
    pub fn new(seed: u64, size: Numerology, mover_db: f64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut mover = |sign: f64| {
            (
                rng.random_range(4.0..size.cp() as f64 * 0.6),
                sign * rng.random_range(2.0..10.0),
                mover_db,
            )
        };
        let echoes = vec![(0.0, 0.0, 40.0), mover(1.0), mover(-1.0)];
        Self { rng, size, echoes, folder: tempfile::tempdir().unwrap() }
    }

    pub fn noise(&mut self) -> Complex64 {
        Complex64::new(self.rng.sample(StandardNormal), self.rng.sample(StandardNormal))
            / 2f64.sqrt()
    }

    /// 16-QAM on the elements (symbol, subcarrier from DC) that are `used`, inside 78 % of the band.
    pub fn ofdm(&mut self, frames: usize, used: impl Fn(usize, i64) -> bool) -> Vec<Complex64> {
        let (n, mut samples) = (self.size.subcarriers(), Vec::new());
        let edge = n as i64 * 39 / 100;
        for symbol in 0..frames * self.size.symbols() {
            let mut body = vec![Complex64::ZERO; n];
            for carrier in (-edge..=edge).filter(|&carrier| carrier != 0 && used(symbol, carrier)) {
                let mut level = || f64::from(2 * self.rng.random_range(0..4) - 3);
                let point = Complex64::new(level(), level()) / (20.0 * edge as f64).sqrt();
                body[carrier.rem_euclid(n as i64) as usize] = point;
            }
            fft(&mut body, Inverse);
            samples.extend(body[n - self.size.prefix(symbol)..].iter().chain(&body));
        }
        samples
    }

    /// `tx` through the scene and a radio's filter, with a latency, noise and a DC offset.
    pub fn receive(&mut self, tx: &[Complex64]) -> Vec<Complex64> {
        let (latency, size) =
            (self.rng.random_range(40.0..900.0), (tx.len() + 4096).next_power_of_two());
        let mut rx: Vec<Complex64> = (0..tx.len() + 2048).map(|_| self.noise() + 30.0).collect();
        let mut spectrum = tx.to_vec();
        spectrum.resize(size, Complex64::ZERO);
        fft(&mut spectrum, Forward);
        for &(q, k, snr_db) in &self.echoes {
            let gain =
                Complex64::from_polar(10f64.powf(snr_db / 20.0), self.rng.random_range(0.0..TAU));
            let filtered = |(bin, value): (usize, &Complex64)| {
                let frequency = (bin as f64 / size as f64 + 0.5).fract() - 0.5;
                let edge = ((0.5 - frequency.abs()) / 0.08).min(1.0);
                value
                    * Complex64::cis(-TAU * frequency * (q + latency))
                    * edge
                    * edge
                    * (3.0 - 2.0 * edge)
            };
            let mut echo: Vec<Complex64> = spectrum.iter().enumerate().map(filtered).collect();
            fft(&mut echo, Inverse);
            let turns = -k / self.size.frame_samples() as f64;
            for (at, (rx, echo)) in rx.iter_mut().zip(echo).enumerate() {
                *rx += gain * echo * Complex64::cis(TAU * turns * at as f64) / size as f64;
            }
        }
        rx
    }

    /// `signal` as a receiver samples it whose crystal is `ppm` slow. Its DC offset stays in place.
    /// `carrier` is 1, or 0 if the carrier offset has been taken out.
    pub fn on_other_clock(&self, signal: &[Complex64], ppm: f64, carrier: f64) -> Vec<Complex64> {
        let dc = signal.iter().sum::<Complex64>() / signal.len() as f64;
        let centred: Vec<Complex64> = signal.iter().map(|sample| sample - dc).collect();
        let turns = carrier * ppm * 1e-6 * self.size.center_freq_hz() / self.size.sample_rate_hz();
        let times = (0..signal.len()).map(|at| at as f64 * (1.0 + ppm * 1e-6));
        times.map(|at| dc + interpolated(&centred, at) * Complex64::cis(TAU * turns * at)).collect()
    }

    pub fn write(&self, tx: &[Complex64], rx: &[Complex64]) {
        for (name, samples) in [("tx.cf32", tx), ("rx.cf32", rx)] {
            let narrow: Vec<_> =
                samples.iter().map(|x| Complex32::new(x.re as f32, x.im as f32)).collect();
            std::fs::write(self.folder.path().join(name), bytemuck::cast_slice(&narrow)).unwrap();
        }
    }

    /// The arguments that replay the written files.
    pub fn arguments(&self) -> String {
        let size = self.size;
        let prefixes: Vec<String> =
            (0..size.symbols()).map(|m| size.prefix(m).to_string()).collect();
        format!(
            "replay rx.cf32 --tx tx.cf32 --subcarriers {} --symbols {} --cp {} --sample-rate {} --center-freq {}",
            size.subcarriers(),
            size.symbols(),
            prefixes.join(","),
            size.sample_rate_hz(),
            size.center_freq_hz()
        )
    }

    /// Runs a command. At least `count` lines must come out, each with every echo and nothing else.
    /// Returns the lines and the log.
    #[track_caller]
    pub fn assert_senses(&self, arguments: &str, count: usize) -> (Vec<Value>, String) {
        let output = command(self.folder.path(), &format!("{arguments} --json --pfa 1e-9"))
            .output()
            .unwrap();
        let log = text(&output.stderr);
        let lines: Vec<Value> =
            text(&output.stdout).lines().map(|line| line.parse().unwrap()).collect();
        assert!(output.status.success() && lines.len() >= count, "{} lines\n{log}", lines.len());
        let (range_cell, velocity_cell) = (self.size.range_cell_m(), self.size.velocity_cell_mps());
        for line in &lines {
            let found: Vec<_> =
                detections(line).iter().map(|d| (d.0 / range_cell, d.1 / velocity_cell)).collect();
            let is_found = |&(q, k, _): &Echo| {
                found.iter().any(|d| (d.0 - q).abs().max((d.1 - k).abs()) < 0.5)
            };
            let is_right = self.echoes.iter().all(is_found) && found.len() == self.echoes.len();
            assert!(
                is_right,
                "frame {}: {found:.2?} for {:.2?}\n{log}",
                line["frame"], self.echoes
            );
        }
        (lines, log)
    }

    #[track_caller]
    pub fn assert_replays(
        &self,
        tx: &[Complex64],
        rx: &[Complex64],
        flags: &str,
        count: usize,
    ) -> (Vec<Value>, String) {
        self.write(tx, rx);
        self.assert_senses(&format!("{} {flags}", self.arguments()), count)
    }
}

#[test]
fn prefixes_of_two_lengths_by_number_and_by_preset() {
    let mut trial = Trial::new(1, nr_30khz(), -12.0);
    let tx = trial.ofdm(6, |_, _| true);
    let rx = trial.receive(&tx);
    let (lines, _) = trial.assert_replays(&tx, &rx, "", 6);
    let named = "replay rx.cf32 --tx tx.cf32 --preset nr-10mhz-30khz --center-freq 3.5G";
    assert_eq!(trial.assert_senses(named, 6).0, lines);
    assert_eq!(lines[5]["time_s"], 5e-3);
}

#[test]
fn a_receiver_on_its_own_crystal_is_tracked_and_reported() {
    for (seed, ppm) in [(1, 20.0), (2, -20.0), (3, 12.0), (4, -1.3), (5, 0.25)] {
        let mut trial = Trial::new(seed, plain(), -12.0);
        trial.echoes[0].2 = trial.rng.random_range(40.0..50.0);
        let tx = trial.ofdm(10, |_, _| true);
        let rx = trial.receive(&tx);
        let rx = trial.on_other_clock(&rx, ppm, 1.0);
        let (lines, log) = trial.assert_replays(&tx, &rx, "--summary s.json", 10);
        assert!(log.contains("crystal of its own"), "{log}");
        let sync = &crate::common::read_json(trial.folder.path().join("s.json"))["sync"];
        assert!((sync["carrier_offset_hz"].as_f64().unwrap() - 5800.0 * ppm).abs() < 2.0, "{sync}");
        assert!((sync["clock_offset_ppm"].as_f64().unwrap() + ppm).abs() < 0.1, "{sync}");
        let delay = |line: usize| lines[line]["delay_samples"].as_f64().unwrap();
        assert!((delay(9) - delay(0) + ppm * 9.0 * 9216e-6).abs() < 0.01);
    }
}

#[test]
fn a_sample_clock_alone_is_noticed_or_can_be_declared() {
    let mut trial = Trial::new(6, plain(), -12.0);
    let tx = trial.ofdm(16, |_, _| true);
    let rx = trial.receive(&tx);
    let rx = trial.on_other_clock(&rx, 18.0, 0.0);
    trial.assert_replays(&tx, &rx, "--set sync.clocks=separate", 16);
    let log = text(&command(trial.folder.path(), &trial.arguments()).output().unwrap().stderr);
    assert!(log.contains("crystal of its own"), "{log}");
}

#[test]
fn a_receiver_that_starts_late_gives_every_frame_that_it_holds_whole() {
    let mut trial = Trial::new(7, plain(), -12.0);
    let tx = trial.ofdm(40, |_, _| true);
    let rx = trial.receive(&tx);
    for (ppm, missed) in [(0.0, 2000), (0.0, 300_000), (7.0, 300_000)] {
        let late = trial.on_other_clock(&rx[missed..], ppm, 1.0);
        let first = missed.div_ceil(9216);
        let (lines, _) = trial.assert_replays(&tx, &late, "", 40 - first);
        assert_eq!(lines[0]["frame"], first);
        let latency = lines[0]["delay_samples"].as_f64().unwrap() + missed as f64;
        assert!((40.0..900.0).contains(&latency), "{latency}");
    }
}

//! Makes recordings of a scene, and replays them through the binary.

use std::process::{Command, Output};

use fullframe::Complex32;
use fullframe::channel::{ElementwiseChannel, PhysicalChannel, Scatterer, Scene};
use fullframe::waveform::{
    Constellation, FrameFormat, Mapper, Modulator, Numerology, PilotMask, active_subcarriers,
};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Deserialize;
use tempfile::TempDir;

/// Range cell, Doppler cell, and SNR per element in dB.
pub type Echo = (f64, f64, f64);

pub const LEAKAGE: Echo = (0.0, 0.0, 50.0);
/// A radio that is late by a fraction of a sample, droops and has a DC offset.
pub const RADIO: &str =
    "latency_samples = 417.3\nfilter_taps = [0.02, 1.0, [0.03, 0.02], -0.01]\ndc_offset_db = 30";

/// 5.8 GHz and 20 MS/s, where a cell of the paper's frame is 7.5 m by 56 m/s.
pub fn indoor(subcarriers: usize, symbols: usize, cp: usize) -> Numerology {
    Numerology::new(subcarriers, symbols, cp, 20e6, 5.8e9).unwrap()
}

/// A scene file with these lines under `[radio]`.
pub fn scene(radio: &str, echoes: &[Echo]) -> String {
    let entry = |(q, k, snr): &Echo| {
        format!("[[scatterer]]\nrange_cells = {q:?}\nvelocity_cells = {k:?}\nsnr_db = {snr:?}\n")
    };
    format!("version = 1\n[radio]\n{radio}\n{}", echoes.iter().map(entry).collect::<String>())
}

#[derive(Debug, Deserialize)]
pub struct Line {
    pub frame: u64,
    pub time_s: f64,
    pub delay_samples: f64,
    pub detections: Vec<Found>,
    #[serde(default)]
    pub tracks: Vec<Followed>,
}

#[derive(Debug, Deserialize)]
pub struct Found {
    pub range_m: f64,
    pub velocity_mps: f64,
    pub power_db: f64,
    pub snr_db: f64,
    pub track_id: Option<u64>,
}

#[derive(Debug, Deserialize)]
pub struct Followed {
    pub id: u64,
    pub range_m: f64,
    pub velocity_mps: f64,
}

pub fn lines(output: &Output) -> Vec<Line> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8_lossy(&output.stdout);
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn fullframe() -> Command {
    Command::new(env!("CARGO_BIN_EXE_fullframe"))
}

pub struct Capture {
    pub numerology: Numerology,
    pub tx: Vec<Complex32>,
    pub rx: Vec<Complex32>,
    pub folder: TempDir,
    /// Ranges change with velocity, as they do not in the paper's model.
    pub moves: bool,
}

/// Grids of fresh 16-QAM under a pilot comb.
fn grids(numerology: Numerology, active: Option<usize>, frames: usize) -> Vec<Complex32> {
    let used = active_subcarriers(numerology.subcarriers(), active, &[]).unwrap();
    let mask = PilotMask::comb(numerology.symbols(), &used, 8).unwrap();
    let mapper = Mapper::new(&FrameFormat::new(Constellation::qam(16).unwrap(), mask));
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(7);
    let mut labels = vec![0u8; mapper.payload_symbols()];
    let mut grids = vec![Complex32::ZERO; frames * numerology.elements()];
    for grid in grids.chunks_mut(numerology.elements()) {
        rng.fill(&mut labels[..]);
        labels.iter_mut().for_each(|label| *label &= 15);
        mapper.map(&labels, grid);
    }
    grids
}

fn modulate(numerology: Numerology, grids: &[Complex32]) -> Vec<Complex32> {
    let symbols = grids.len() / numerology.subcarriers();
    let mut samples = vec![Complex32::ZERO; symbols * numerology.symbol_samples()];
    Modulator::new(numerology).modulate(grids, &mut samples);
    samples
}

/// Samples whose band has guards of a tenth on each side.
pub fn transmit(numerology: Numerology, frames: usize) -> Vec<Complex32> {
    modulate(numerology, &grids(numerology, Some(numerology.subcarriers() * 25 / 64 * 2), frames))
}

/// Samples that use every subcarrier.
pub fn unguarded(numerology: Numerology, frames: usize) -> Vec<Complex32> {
    modulate(numerology, &grids(numerology, None, frames))
}

impl Capture {
    /// `frames` frames through the physical model.
    pub fn new(numerology: Numerology, frames: usize, scene: &str) -> Self {
        Self::of(numerology, transmit(numerology, frames), scene)
    }

    /// As [`new`](Self::new), with the amplifier scaled to the used subcarriers. The seed draws the
    /// noise, the phases and any room.
    pub fn seeded(numerology: Numerology, frames: usize, scene: &str, seed: u64) -> Self {
        let channel = PhysicalChannel::new(numerology, &Scene::from_toml(scene).unwrap(), seed);
        let channel = channel.unwrap().with_occupancy(200.0 / 256.0).unwrap();
        Self::through(numerology, transmit(numerology, frames), channel)
    }

    pub fn of(numerology: Numerology, tx: Vec<Complex32>, scene: &str) -> Self {
        let scene = Scene::from_toml(scene).unwrap();
        Self::through(numerology, tx, PhysicalChannel::new(numerology, &scene, 1).unwrap())
    }

    fn through(numerology: Numerology, tx: Vec<Complex32>, mut channel: PhysicalChannel) -> Self {
        channel.send(&tx);
        let mut rx = vec![Complex32::ZERO; tx.len() + channel.tail_samples()];
        channel.receive(&mut rx);
        Self { numerology, tx, rx, folder: TempDir::new().unwrap(), moves: true }
    }

    /// The paper's frame through the paper's model. `echoes` gives the scene of each frame.
    pub fn on_grid(frames: usize, echoes: impl Fn(usize) -> Vec<Echo>) -> Self {
        let numerology = Numerology::PAPER;
        let sent = grids(numerology, None, frames);
        let mut echo = sent.clone();
        let size = numerology.elements();
        for (index, (sent, echo)) in sent.chunks(size).zip(echo.chunks_mut(size)).enumerate() {
            let points =
                echoes(index).into_iter().map(|(q, k, snr)| Scatterer::in_cells(q, k, snr));
            let channel = ElementwiseChannel::new(numerology, &Scene::new(points), 1).unwrap();
            channel.apply(index as u64, sent, echo);
        }
        let (tx, rx) = (modulate(numerology, &sent), modulate(numerology, &echo));
        Self { numerology, tx, rx, folder: TempDir::new().unwrap(), moves: false }
    }

    /// Runs `replay` with the flags, which spaces separate.
    pub fn output(&self, flags: &str) -> Output {
        for (name, samples) in [("tx.cf32", &self.tx), ("rx.cf32", &self.rx)] {
            std::fs::write(self.folder.path().join(name), bytemuck::cast_slice(samples)).unwrap();
        }
        let size = self.numerology;
        let arguments = format!(
            "replay rx.cf32 --tx tx.cf32 --json --subcarriers {} --symbols {} --cp {} --sample-rate {} --center-freq {} {flags}",
            size.subcarriers(),
            size.symbols(),
            size.cp(),
            size.sample_rate_hz(),
            size.center_freq_hz()
        );
        fullframe().args(arguments.split_whitespace()).current_dir(&self.folder).output().unwrap()
    }

    pub fn replay(&self, flags: &str) -> Vec<Line> {
        lines(&self.output(flags))
    }

    /// The lines and the summary of one replay.
    pub fn replay_with_summary(&self, flags: &str) -> (Vec<Line>, serde_json::Value) {
        let lines = self.replay(&format!("{flags} --summary summary.json"));
        (lines, crate::common::read_json(self.folder.path().join("summary.json")))
    }

    /// The share of the lines in which `echo` is found.
    pub fn hit_rate(&self, lines: &[Line], echo: Echo) -> f64 {
        let hits = lines.iter().filter(|line| self.find(line, echo, [0.6; 2]).is_some());
        hits.count() as f64 / lines.len() as f64
    }

    /// The moving detections that are within a cell of none of `echoes`.
    pub fn moving_ghosts<'a>(&self, lines: &'a [Line], echoes: &[Echo]) -> Vec<&'a Found> {
        let cell = self.numerology.velocity_cell_mps();
        let is_ghost = |line: &Line, found: &Found| {
            let is_near = |&echo: &Echo| self.is_near(line, found, echo, [1.0; 2]);
            found.velocity_mps.abs() > 0.5 * cell && !echoes.iter().any(is_near)
        };
        let ghosts =
            |line: &'a Line| line.detections.iter().filter(move |found| is_ghost(line, found));
        lines.iter().flat_map(ghosts).collect()
    }

    /// How far a detection is from an echo, in cells of one frame.
    pub fn error(&self, found: &Found, (q, k, _): Echo) -> [f64; 2] {
        [
            found.range_m / self.numerology.range_cell_m() - q,
            found.velocity_mps / self.numerology.velocity_cell_mps() - k,
        ]
    }

    fn is_near(&self, line: &Line, found: &Found, echo: Echo, reach: [f64; 2]) -> bool {
        let metres = echo.1 * self.numerology.velocity_cell_mps() * line.time_s;
        let cells = if self.moves { metres / self.numerology.range_cell_m() } else { 0.0 };
        let errors = self.error(found, (echo.0 + cells, echo.1, echo.2));
        errors.iter().zip(reach).all(|(error, reach)| error.abs() < reach)
    }

    /// The strongest detection within `reach` cells of an echo.
    pub fn find<'a>(&self, line: &'a Line, echo: Echo, reach: [f64; 2]) -> Option<&'a Found> {
        line.detections.iter().find(|found| self.is_near(line, found, echo, reach))
    }

    /// Every line has each of `echoes`, and nothing else.
    #[track_caller]
    pub fn assert_finds_only(&self, lines: &[Line], echoes: &[Echo], reach: [f64; 2]) {
        assert!(!lines.is_empty(), "nothing was reported");
        for line in lines {
            let all = echoes.iter().all(|&echo| self.find(line, echo, reach).is_some());
            assert!(all && line.detections.len() == echoes.len(), "{line:.2?} for {echoes:?}");
        }
    }
}

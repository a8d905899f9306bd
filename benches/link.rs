//! The link's kernels on the paper's frame, in samples per second on one core.
//!
//! 20 Melem/s is real time at 20 MS/s. Run it with `cargo bench --features benches --bench link`.

#![allow(missing_docs)]

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use fullframe::Complex32;
use fullframe::channel::{UserChannel, UserChannelOptions};
use fullframe::link::{Decoder, Demapper, Equaliser, Framing, Synchroniser, Transmitter};
use fullframe::waveform::{
    Constellation, Element, FrameFormat, Mapper, Modulator, Numerology, PilotMask,
};

const PAPER: Numerology = Numerology::PAPER;
/// Frames that the receiver's benchmarks go round.
const FRAMES: usize = 16;

/// Bytes in, samples out.
struct Sender {
    transmitter: Transmitter,
    bytes: Vec<u8>,
    labels: Vec<u8>,
    mapper: Mapper,
    grid: Vec<Complex32>,
    modulator: Modulator,
    samples: Vec<Complex32>,
}

impl Sender {
    fn new(format: &FrameFormat, rate: &str) -> Self {
        let transmitter = Transmitter::new(format, rate.parse().unwrap(), Framing::Bytes).unwrap();
        Self {
            bytes: vec![0; transmitter.frame_bytes()],
            transmitter,
            labels: vec![0; format.mask().count(Element::Data)],
            mapper: Mapper::new(format),
            grid: vec![Complex32::ZERO; PAPER.elements()],
            modulator: Modulator::new(PAPER),
            samples: vec![Complex32::ZERO; PAPER.frame_samples()],
        }
    }

    fn encode(&mut self) {
        self.transmitter.push(&self.bytes);
        self.transmitter.next_frame(black_box(&mut self.labels));
    }

    fn send(&mut self) {
        self.encode();
        self.mapper.map(&self.labels, &mut self.grid);
        self.modulator.modulate(&self.grid, black_box(&mut self.samples));
    }

    /// Frames as they arrive over 8 taps, or over a flat channel.
    fn received(&mut self, fading: bool, snr_db: f64) -> Vec<Vec<Complex32>> {
        let mut options = UserChannelOptions::default();
        (options.taps, options.snr_db) = (fading.then_some(8), snr_db);
        let mut channel = UserChannel::new(PAPER, options).unwrap();
        let next = |_| {
            self.send();
            let mut rx = self.samples.clone();
            channel.apply(&self.samples, &mut rx);
            rx
        };
        (0..FRAMES).map(next).collect()
    }
}

fn link(criterion: &mut Criterion) {
    let mask = PilotMask::comb(32, &[true; 256], 8).unwrap();
    let format = FrameFormat::new(Constellation::qam(16).unwrap(), mask);
    let mut group = criterion.benchmark_group("link");
    group.throughput(Throughput::Elements(PAPER.frame_samples() as u64));
    group.warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));

    for rate in ["1/4", "1/2", "5/6"] {
        let mut sender = Sender::new(&format, rate);
        group.bench_function(format!("encoder {rate}"), |bencher| bencher.iter(|| sender.encode()));
    }
    let mut sender = Sender::new(&format, "1/2");
    group.bench_function("whole transmitter 1/2", |bencher| bencher.iter(|| sender.send()));

    let synchroniser = || Synchroniser::new(PAPER, &format, 4.0).unwrap();
    let synced = |chunks: &[Vec<Complex32>]| {
        let mut sync = synchroniser();
        sync.push(&chunks.concat());
        std::iter::from_fn(|| sync.pull()).collect::<Vec<_>>()
    };
    let mut equaliser = Equaliser::new(PAPER, &format).unwrap();
    let mut demapper = Demapper::new(format.constellation());

    // With room to spare, close to each code's threshold, and where every codeword fails.
    for (rate, fading, snr_db) in [
        ("1/2", true, 25.0),
        ("5/6", true, 25.0),
        ("1/2", false, 7.0),
        ("5/6", false, 12.8),
        ("1/2", false, 4.0),
    ] {
        let frames = synced(&Sender::new(&format, rate).received(fading, snr_db));
        let soft: Vec<_> =
            frames.iter().map(|frame| demapper.demap(&equaliser.equalise(frame))).collect();
        let mut decoder = Decoder::new(&format, rate.parse().ok()).unwrap();
        let mut frames = soft.iter().cycle();
        let name = format!("decoder {rate} {} {snr_db} dB", if fading { "fading" } else { "flat" });
        group.bench_function(name, |bencher| {
            bencher.iter(|| decoder.decode(frames.next().unwrap()))
        });
    }

    let chunks = sender.received(true, 25.0);
    let (frame, mut stream, mut sync) =
        (synced(&chunks).remove(0), chunks.iter().cycle(), synchroniser());
    group.bench_function("synchroniser", |bencher| {
        bencher.iter(|| {
            sync.push(stream.next().unwrap());
            std::iter::from_fn(|| sync.pull()).count()
        });
    });
    group.bench_function("equaliser", |bencher| bencher.iter(|| equaliser.equalise(&frame)));
    let equalised = equaliser.equalise(&frame);
    group.bench_function("demapper", |bencher| bencher.iter(|| demapper.demap(&equalised)));
}

criterion_group!(benches, link);
criterion_main!(benches);

//! Each sensing kernel on one frame: `cargo bench --features benches --bench kernels [-- FILTER]`.
//!
//! `kernel/…` is the paper's frame with leakage and three scatterers, `size/…` sweeps the frame,
//! and `notches/…` the ROI-MMF's notch set. Throughput is in resource elements.

use std::hint::black_box;
use std::time::Duration;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, Throughput};
use fullframe::channel::{ElementwiseChannel, Scatterer, Scene};
use fullframe::sensing::{
    Aperture, Canceller, CancellerOptions, Cfar, CfarOptions, Detection, GridHistory, Integrator,
    LinearFilter, MatrixPencil, MaxLikelihood, NotchSet, Position, RangeDoppler, Region, RoiMmf,
    RoiMmfOptions, Tracker, TrackerOptions, Window, clear_unused, find_delay,
};
use fullframe::waveform::{Constellation, Demodulator, Modulator, Numerology};
use fullframe::{Buffer, Complex32, Result};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

type Group<'a> = BenchmarkGroup<'a, WallTime>;

/// Range cell, Doppler cell and SNR in dB.
const SCENE: [(f64, f64, f64); 4] =
    [(0.3, 0.0, 40.0), (13.4, 0.0, 20.0), (-24.2, 2.3, 10.0), (18.3, -5.6, 10.0)];
const SIZES: [(usize, usize); 7] =
    [(64, 16), (256, 32), (600, 14), (1024, 64), (3300, 28), (2048, 128), (4096, 256)];

struct Frame {
    numerology: Numerology,
    sent: Buffer,
    echo: Buffer,
}

impl Frame {
    fn new(numerology: Numerology) -> Result<Self> {
        let (qam, mut rng) = (Constellation::qam(16)?, Xoshiro256PlusPlus::seed_from_u64(1));
        let mut sent = Buffer::zeros(numerology.elements());
        sent.fill_with(|| {
            let point = qam.points()[rng.random_range(0..16)];
            Complex32::new(point.re as f32, point.im as f32)
        });
        let scene = Scene::new(SCENE.map(|(q, k, snr_db)| Scatterer::in_cells(q, k, snr_db)));
        let mut echo = sent.clone();
        ElementwiseChannel::new(numerology, &scene, 1)?.apply(0, &sent, &mut echo);
        Ok(Self { numerology, sent, echo })
    }

    /// The filter that keeps the first scatterer out of one region.
    fn roi_mmf(&self, half_q: usize, half_k: usize) -> Result<(RoiMmf, usize)> {
        let region = Region::new(half_q as i64 + 4, 0, half_q, half_k);
        let notches = NotchSet::new(self.numerology, &[region], &[Position::default()])?;
        let mut filter = RoiMmf::new(self.numerology, RoiMmfOptions::default());
        filter.set_notches(&notches);
        Ok((filter, notches.len()))
    }
}

fn bench<T>(group: &mut Group<'_>, name: impl Into<String>, mut body: impl FnMut() -> T) {
    group.bench_function(name.into(), |bencher| bencher.iter(&mut body));
}

fn places() -> [Position; 4] {
    SCENE.map(|(q, k, _)| Position::new(q, k))
}

/// The kernels that every frame of the default chain passes through. `size` ends each name.
fn chain(group: &mut Group<'_>, frame: &Frame, size: &str) -> Result<()> {
    let &Frame { numerology, ref sent, ref echo } = frame;
    group.throughput(Throughput::Elements(numerology.elements() as u64));
    let (mut out, mut samples) = (echo.clone(), Buffer::zeros(numerology.frame_samples()));
    Modulator::new(numerology).modulate(echo, &mut samples);
    let mut demodulator = Demodulator::new(numerology);
    bench(group, format!("demodulator{size}"), || demodulator.demodulate(&samples, &mut out));

    let mut canceller = Canceller::new(numerology, CancellerOptions::default())?;
    bench(group, format!("canceller{size}"), || {
        canceller.cancel(sent, &mut [&mut echo.clone()], &places(), GridHistory::default())
    });
    let mut filter = frame.roi_mmf(8, 3)?.0;
    bench(group, format!("roi_mmf{size}"), || filter.apply(sent, echo, &mut out));

    LinearFilter::Reciprocal.apply(sent, echo, &mut out);
    let mut transform = RangeDoppler::new(numerology, Window::None, Window::None);
    bench(group, format!("map{size}"), || transform.transform(&out));
    let map = transform.transform(&out);
    let mut cfar = Cfar::new(numerology, CfarOptions::default())?;
    bench(group, format!("cfar{size}"), || cfar.detect(&map, &[]));
    Ok(())
}

/// The kernels that a chain may leave out, or runs only now and then.
fn others(group: &mut Group<'_>, frame: &Frame) -> Result<()> {
    let &Frame { numerology, ref sent, ref echo } = frame;
    let (mut out, aperture) = (sent.clone(), Aperture::full(&numerology));
    bench(group, "reference", || clear_unused(&mut out, numerology.subcarriers()));
    let (mut tx, mut rx) = (Buffer::zeros(numerology.frame_samples()), Vec::new());
    Modulator::new(numerology).modulate(sent, &mut tx);
    rx.extend(tx[1000..].iter().chain(tx.iter()));
    bench(group, "delay_search", || find_delay(&tx, &rx));
    let mut canceller = Canceller::new(numerology, CancellerOptions::default())?;
    bench(group, "canceller_unseeded", || {
        canceller.cancel(sent, &mut [&mut echo.clone()], &[], GridHistory::default())
    });
    for (name, filter) in [
        ("matched", LinearFilter::Matched),
        ("wiener", LinearFilter::Wiener { snr: 1e4 }),
        ("reciprocal", LinearFilter::Reciprocal),
    ] {
        bench(group, name, || filter.apply(sent, echo, &mut out));
    }

    LinearFilter::Reciprocal.apply(sent, echo, &mut out);
    let cell = |place: Position| Position::new(place.q.round(), place.k.round());
    let found = places().map(|place| Detection::new(cell(place), 10.0, 1e-4));
    let mut pencil = MatrixPencil::new(numerology, 3);
    bench(group, "matrix_pencil", || pencil.refine(&out, &aperture, &[], &mut found.to_vec()));
    let mut fit = MaxLikelihood::new(numerology);
    bench(group, "max_likelihood", || fit.refine(sent, echo, &[], &mut found.clone()));

    let (mut tracker, mut times) = (Tracker::new(TrackerOptions::default()), 0u32..);
    let mut time_s = || f64::from(times.next().unwrap_or(0)) * numerology.duration_s();
    bench(group, "tracker", || tracker.update(&numerology, time_s(), &mut found.clone()));
    let (mut integrator, mut index) = (Integrator::new(numerology, 256)?, 0);
    bench(group, "integrator", || {
        index += 1;
        integrator.push(index, sent, echo, |dwell| drop(black_box(dwell)));
    });
    Ok(())
}

fn main() -> Result<()> {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20)
        .configure_from_args();
    let paper = Frame::new(Numerology::PAPER)?;
    let mut group = criterion.benchmark_group("kernel");
    chain(&mut group, &paper, "")?;
    others(&mut group, &paper)?;
    group.finish();

    let mut group = criterion.benchmark_group("size");
    for (n, m) in SIZES {
        let frame = Frame::new(Numerology::new(n, m, n / 8, 50e6, 28e9)?)?;
        chain(&mut group, &frame, &format!("/{n}x{m}"))?;
    }
    group.finish();

    let (mut group, mut out) = (criterion.benchmark_group("notches"), paper.echo.clone());
    for (half_q, half_k) in [(2, 1), (8, 3), (20, 6), (40, 10)] {
        let (mut filter, shifts) = paper.roi_mmf(half_q, half_k)?;
        bench(&mut group, shifts.to_string(), || filter.apply(&paper.sent, &paper.echo, &mut out));
    }
    group.finish();
    Ok(())
}

//! The simulators on one frame of the paper's size: `cargo bench --features benches --bench channel`.

use criterion::{Criterion, Throughput};
use fullframe::channel::{ElementwiseChannel, PhysicalChannel, Scene};
use fullframe::waveform::Numerology;
use fullframe::{Buffer, Complex32};

fn main() -> fullframe::Result<()> {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("channel");
    let paper = Numerology::PAPER;
    group.throughput(Throughput::Elements(paper.frame_samples() as u64));
    let built_in = |name: &str| Scene::load(format!("builtin:scenes/{name}.toml"));
    let ones = vec![Complex32::ONE; paper.frame_samples()];
    let mut out = Buffer::zeros(paper.frame_samples());

    for (name, scene) in [("noise", Scene::new([])), ("paper", built_in("paper")?)] {
        let (channel, grid) = (ElementwiseChannel::new(paper, &scene, 1)?, ..paper.elements());
        group.bench_function(format!("elementwise/{name}"), |bencher| {
            bencher.iter(|| channel.apply(1, &ones[grid], &mut out[grid]));
        });
    }
    for (name, numerology) in [("demo", paper), ("indoor", paper.retuned(20e6, 5.8e9)?)] {
        let mut channel = PhysicalChannel::new(numerology, &built_in(name)?, 1)?;
        channel.send(&ones);
        group.bench_function(format!("physical/{name}"), |bencher| {
            bencher.iter(|| {
                channel.send(&ones);
                channel.receive(&mut out);
            });
        });
    }
    group.finish();
    Ok(())
}

//! The library as another program uses it.

mod kernels;
mod replacement;
mod streaming;

use std::ops::ControlFlow;

use fullframe::channel::{PhysicalChannel, Scatterer, Scene};
use fullframe::flowgraph::{BlockType, Flowgraph, Registry};
use fullframe::sensing::{Aperture, Map, RangeDoppler, Window};
use fullframe::waveform::{Constellation, FrameFormat, Mapper, Modulator, Numerology, PilotMask};
use fullframe::{Complex32, Error, SenseOptions, sense, sense_each};
use rand::{Rng, SeedableRng};
use tempfile::{TempDir, tempdir};

use crate::common::*;

const NUMEROLOGY: Numerology = Numerology::PAPER;
const FLAGS: &str = "--sample-rate 50M --center-freq 28G";
/// Range in metres, range rate in m/s and SNR in dB.
const TARGETS: [(f64, f64, f64); 2] = [(31.0, 70.0, 10.0), (64.0, -130.0, -12.0)];

/// The received and sent samples of 16-QAM frames, with leakage and the targets.
fn samples(numerology: Numerology, frames: usize) -> [Vec<Complex32>; 2] {
    let n = numerology.subcarriers();
    let active = fullframe::waveform::active_subcarriers(n, Some(n * 25 / 32), &[]).unwrap();
    let mask = PilotMask::comb(numerology.symbols(), &active, 8).unwrap();
    let mapper = Mapper::new(&FrameFormat::new(Constellation::qam(16).unwrap(), mask));
    let mut rng = rand::rngs::StdRng::seed_from_u64(5);
    let mut grids = vec![Complex32::ZERO; frames * numerology.elements()];
    for grid in grids.chunks_mut(numerology.elements()) {
        let labels: Vec<u8> =
            (0..mapper.payload_symbols()).map(|_| rng.random_range(0..16)).collect();
        mapper.map(&labels, grid);
    }
    let mut tx = vec![Complex32::ZERO; frames * numerology.frame_samples()];
    Modulator::new(numerology).modulate(&grids, &mut tx);
    let scatterers = [(0.0, 0.0, 35.0)].into_iter().chain(TARGETS);
    let scene = Scene::new(scatterers.map(|(range, rate, snr)| Scatterer::new(range, rate, snr)));
    let mut channel = PhysicalChannel::new(numerology, &scene, 5).unwrap();
    let mut rx = vec![Complex32::ZERO; tx.len()];
    channel.send(&tx);
    channel.receive(&mut rx);
    [rx, tx]
}

/// A folder with rx.cf32 and tx.cf32.
fn saved([rx, tx]: &[Vec<Complex32>; 2]) -> TempDir {
    let folder = tempdir().unwrap();
    for (name, samples) in [("rx.cf32", rx), ("tx.cf32", tx)] {
        std::fs::write(folder.path().join(name), bytemuck::cast_slice(samples)).unwrap();
    }
    folder
}

#[test]
fn sense_gives_what_replay_gives() {
    let streams = samples(NUMEROLOGY, 24);
    let (folder, options) = (saved(&streams), SenseOptions::new(&NUMEROLOGY).with_maps());
    for (flags, options) in [
        ("", options.clone()),
        ("--plain --roi -3,0,6,3", options.clone().switch("plain").flag("roi", "-3,0,6,3")),
        ("--integrate 4 --pfa 1e-3", options.flag("integrate", 4).flag("pfa", 1e-3)),
    ] {
        let call = format!("replay rx.cf32 --tx tx.cf32 {FLAGS} {flags} --maps maps.npy --json");
        let reports = sense(&streams[0], &streams[1], &options).unwrap();
        let lines = reports.iter().map(|report| serde_json::to_string(report).unwrap() + "\n");
        assert_eq!(lines.collect::<String>(), succeeds(folder.path(), &call));
        let maps = reports.iter().flat_map(|report| report.map.clone().unwrap().power);
        assert!(maps.eq(read_npy(folder.path().join("maps.npy")).1));
        assert!(reports.len() >= 5);
    }
}

#[test]
fn sense_finds_the_targets_with_any_prefixes() {
    for numerology in [NUMEROLOGY, NUMEROLOGY.with_prefixes(&[40, 32, 32, 32]).unwrap()] {
        let [rx, tx] = samples(numerology, 4);
        let reports = sense(&rx, &tx, &SenseOptions::new(&numerology)).unwrap();
        for (range_m, velocity_mps, _) in TARGETS {
            let found = reports[1].detections.iter().any(|found| {
                (found.range_m - range_m).abs() < 0.5
                    && (found.velocity_mps - velocity_mps).abs() < 5.0
            });
            assert!(found, "{range_m} m is not in {:?}", reports[1]);
        }
    }
}

#[test]
fn sense_can_be_stopped() {
    let ([rx, tx], mut calls) = (samples(NUMEROLOGY, 200), 0);
    let options = SenseOptions::new(&NUMEROLOGY).flag("threads", 1);
    let summary = sense_each(&rx, &tx, &options, |_| {
        calls += 1;
        ControlFlow::Break(())
    });
    assert!(calls == 1 && summary.unwrap().frames < 200);
}

#[test]
fn sense_names_a_mistake() {
    let ([rx, tx], options) = (samples(NUMEROLOGY, 2), SenseOptions::new(&NUMEROLOGY));
    let refusal = |rx: &[Complex32], options: SenseOptions| match sense(rx, &tx, &options) {
        Err(Error::Invalid(message)) => message,
        other => panic!("{other:?}"),
    };
    assert_says(&refusal(&[], options.clone()), &["<rx>", "no samples"]);
    assert_says(&refusal(&rx, options.clone().flag("filtr", "mf")), &["--filtr", "--filter"]);
    assert_says(&refusal(&rx, options.clone().flag("pfa", 2)), &["--pfa", "0.5"]);
    assert_says(&refusal(&rx, options.flag("format", "ci16")), &["--format", "leave it out"]);
    assert_says(&refusal(&rx, SenseOptions::default()), &["--sample-rate"]);
}

/// No test of this binary may install a logger either.
#[test]
fn a_run_installs_no_logger() {
    let mut flowgraph = Flowgraph::open("paper".as_ref()).unwrap();
    flowgraph.set("payload.frames", "2").and(flowgraph.set("report.format", "none")).unwrap();
    assert_eq!(flowgraph.build(&Registry::default()).unwrap().run().unwrap().frames, 2);
    assert!(!tracing::dispatcher::has_been_set());
}

#[test]
fn a_type_with_no_builder_is_refused() {
    let refused = Registry::default().add(BlockType::declare("mine", "Has no builder."));
    assert_says(&refused.unwrap_err().to_string(), &["`mine`", "add_with"]);
}

#[test]
fn a_map_from_values_is_the_transforms_own() {
    let [rx, _] = samples(NUMEROLOGY, 1);
    let (aperture, windows) = (Aperture::full(&NUMEROLOGY), [Window::Hann, Window::Hamming]);
    let own = RangeDoppler::new(NUMEROLOGY, windows[0], windows[1]).transform(&rx[..8192]);
    let made = Map::new(NUMEROLOGY, own.values(), &aperture, windows).unwrap();
    let close = |(a, b): (&f32, &f32)| (a - b).abs() <= 1e-6 * b;
    assert!(made.values() == own.values() && made.power().iter().zip(own.power()).all(close));
    assert!(Map::new(NUMEROLOGY, &own.values()[1..], &aperture, windows).is_err());
    assert!(
        Map::new(NUMEROLOGY, &[Complex32::new(f32::NAN, 0.0); 8192], &aperture, windows).is_err()
    );
}

//! A user's block takes the place of each block of the default chain, and its work shows.

use std::path::Path;
use std::sync::{Arc, Mutex};

use fullframe::flowgraph::{BlockType, Flowgraph, Frame, Registry, from_fn};
use fullframe::sensing::{
    Cfar, CfarOptions, Position, RangeDoppler, Region, Tracker, TrackerOptions, Window,
};
use fullframe::waveform::Demodulator;
use fullframe::{Buffer, Complex32};

use super::{NUMEROLOGY, samples, saved};

/// What a block does to a frame, given a setting of 1 or 2.
type Step = fn(&mut Frame, u8);

fn scale(values: &mut [Complex32], setting: u8) {
    values.iter_mut().for_each(|value| *value *= f32::from(setting));
}

fn demodulated(samples: &[Complex32], advance: f64, setting: u8) -> Buffer {
    let (mut demodulator, mut grid) =
        (Demodulator::new(NUMEROLOGY), Buffer::zeros(NUMEROLOGY.elements()));
    demodulator.set_advance(advance);
    demodulator.demodulate(samples, &mut grid);
    scale(&mut grid, setting);
    grid
}

/// The default chain in order, between its source and its report.
const REPLACEMENTS: &[(&str, Step)] = &[
    ("sync", |frame, setting| scale(&mut frame.rx, setting)),
    ("self_interference", |frame, setting| scale(&mut frame.rx, setting)),
    ("reference", |frame, setting| frame.sent = demodulated(&frame.tx, 0.0, setting)),
    ("demodulator", |frame, setting| {
        frame.echo = demodulated(&frame.rx, frame.advance_samples, setting);
    }),
    ("band_edges", |frame, setting| scale(&mut frame.echo, setting)),
    ("regions", |frame, setting| {
        // Around one target or the other.
        frame.regions =
            vec![[Region::new(21, -4, 4, 2), Region::new(10, 2, 4, 2)][usize::from(setting) - 1]];
        frame.scatterers = vec![Position::new(0.0, 0.0)];
        (frame.declared_regions, frame.declared_scatterers) = (1, 1);
    }),
    ("canceller", |frame, setting| scale(&mut frame.echo, setting)),
    ("filter", |frame, setting| {
        frame.filtered = frame.echo.clone();
        frame.filtered.iter_mut().zip(frame.sent.iter()).for_each(|(y, x)| *y *= x.conj());
        scale(&mut frame.filtered, setting);
    }),
    ("map", |frame, setting| {
        let window = [Window::None, Window::Hann][usize::from(setting) - 1];
        frame.map = Some(RangeDoppler::new(NUMEROLOGY, window, window).transform(&frame.filtered));
    }),
    ("cfar", |frame, setting| {
        let mut options = CfarOptions::default();
        options.pfa = [1e-6, 1e-2][usize::from(setting) - 1];
        let mut cfar = Cfar::new(NUMEROLOGY, options).unwrap();
        frame.detections = cfar.detect(frame.map.as_ref().unwrap(), &[]);
    }),
    ("far_echoes", |frame, setting| frame.detections.truncate(setting.into())),
    ("estimator", |frame, setting| {
        frame.detections.iter_mut().for_each(|found| found.position.q += f64::from(setting));
    }),
    ("tracker", |frame, setting| {
        let mut options = TrackerOptions::default();
        options.confirm = setting.into();
        let time_s = frame.mid_time_s();
        frame.tracks = Tracker::new(options).update(&NUMEROLOGY, time_s, &mut frame.detections);
    }),
];

const REPLAY: &str = include_str!("../../../flowgraphs/replay.toml");

/// A further block, which does nothing until it is replaced.
const OWN: BlockType =
    BlockType::new("own", "A user's block.", |_| Ok(from_fn(|_| Ok(())))).needs(&["echo"]);

/// The detections and tracks that reach the report of `toml`, with one block replaced.
fn results(toml: &str, folder: &Path, replaced: Option<(&str, Step, u8)>) -> Vec<String> {
    let (mut registry, results) = (Registry::default(), Arc::new(Mutex::new(Vec::new())));
    let kept = Arc::clone(&results);
    let report = move |_: &mut fullframe::flowgraph::Setup<'_>| {
        let kept = Arc::clone(&kept);
        Ok(from_fn(move |frame| {
            kept.lock().unwrap().push(format!("{:?} {:?}", frame.detections, frame.tracks));
            Ok(())
        }))
    };
    registry.add_with(*registry.find("report").unwrap(), report).unwrap();
    registry.add(OWN).unwrap();
    if let Some((name, step, setting)) = replaced {
        let block = move |frame: &mut Frame| {
            step(frame, setting);
            Ok(())
        };
        registry.add_with(*registry.find(name).unwrap(), move |_| Ok(from_fn(block))).unwrap();
    }
    let mut flowgraph = super::reading(Flowgraph::parse(toml).unwrap(), folder);
    // The weak target is left to the map, since a cancelled one does not pass through it.
    flowgraph.set("canceller.threshold_db", "35").unwrap();
    // The canceller leaves the filter nothing to notch, so the regions show in where CFAR looks.
    if replaced.is_some_and(|(name, ..)| name == "regions") {
        flowgraph.set("cfar.regions_only", "true").unwrap();
    }
    flowgraph.build(&registry).unwrap().run().unwrap();
    results.lock().unwrap().clone()
}

#[test]
fn replacing_any_block_of_the_default_chain_changes_the_output() {
    let folder = saved(&samples(NUMEROLOGY, 6));
    let built_in = results(REPLAY, folder.path(), None);
    assert_eq!(built_in, results(REPLAY, folder.path(), None));
    for &(name, step) in REPLACEMENTS {
        // If a later block ignored this one's output, both settings would give the same.
        let [first, second] =
            [1, 2].map(|setting| results(REPLAY, folder.path(), Some((name, step, setting))));
        assert!(first.len() >= 5 && second.len() >= 5, "{name}");
        assert!(first != second && second != built_in, "replacing `{name}` changes nothing");
    }
}

#[test]
fn a_block_behind_the_canceller_is_not_bypassed_by_what_that_has_worked_out() {
    let folder = saved(&samples(NUMEROLOGY, 6));
    let steps: [(&str, Step); 3] = [
        ("canceller", |frame, setting| scale(&mut frame.echo, setting)),
        ("canceller", |frame, setting| scale(&mut frame.sent, setting)),
        ("filter", |frame, setting| scale(&mut frame.filtered, setting)),
    ];
    for (number, (before, step)) in steps.into_iter().enumerate() {
        let toml = REPLAY.replace(&format!("{before} -> "), &format!("{before} -> own -> "));
        // The canceller works out only the matched filter.
        let toml = toml.replace("kind = \"roi-mmf\"", "kind = \"mf\"") + "[blocks.own]\n";
        let [first, second] =
            [1, 2].map(|setting| results(&toml, folder.path(), Some(("own", step, setting))));
        assert!(first.len() >= 5 && first != second, "{number}");
    }
}

#[test]
fn every_block_of_the_default_chain_is_replaced() {
    let ids = REPLAY.lines().filter_map(|line| line.strip_prefix("[blocks.")?.split(']').next());
    let replaced = REPLACEMENTS.iter().map(|(name, _)| *name);
    let chain: Vec<&str> = ["recording"].into_iter().chain(replaced).chain(["report"]).collect();
    assert_eq!(ids.collect::<Vec<_>>(), chain);
}

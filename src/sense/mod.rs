//! `fullframe replay` as a function, from samples in memory to detections.
//!
//! It builds the command's own flowgraph from the command's own flags, so the two cannot differ.

mod options;
mod sensor;
mod steps;

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use crossbeam_channel::Sender;
pub use options::SenseOptions;
pub use sensor::Sensor;

use crate::error::require;
use crate::flowgraph::{
    Board, FrameReport, MapReport, Opened, PartArray, Pipeline, Registry, Summary, from_fn,
};
use crate::options::replay;
use crate::recording::Recording;
use crate::{Complex32, Error, Result};

/// What messages call the two streams.
const NAMES: [&str; 2] = ["<rx>", "<tx>"];
/// The chain runs at most this many reports ahead of the caller.
const QUEUED_REPORTS: usize = 16;

/// Senses on received samples and the samples that were sent, and returns one report for each frame
/// or dwell. The results are those of `fullframe replay --json` on the same samples.
///
/// ```
/// use fullframe::channel::{PhysicalChannel, Scatterer, Scene};
/// use fullframe::waveform::{Modulator, Numerology};
/// use fullframe::{Complex32, SenseOptions, sense};
/// use rand::{Rng, SeedableRng};
///
/// // Four frames of QPSK, and their echo from leakage and from a target at 60 m.
/// let numerology = Numerology::PAPER;
/// let mut rng = rand::rngs::StdRng::seed_from_u64(1);
/// let mut qpsk = || Complex32::cis(std::f32::consts::FRAC_PI_2 * rng.random_range(0..4) as f32);
/// let grids: Vec<Complex32> = (0..4 * numerology.elements()).map(|_| qpsk()).collect();
/// let mut tx = vec![Complex32::ZERO; 4 * numerology.frame_samples()];
/// Modulator::new(numerology).modulate(&grids, &mut tx);
/// let scene = Scene::new([Scatterer::new(0.0, 0.0, 30.0), Scatterer::new(60.0, 90.0, 0.0)]);
/// let mut rx = vec![Complex32::ZERO; tx.len()];
/// let mut channel = PhysicalChannel::new(numerology, &scene, 1)?;
/// channel.send(&tx);
/// channel.receive(&mut rx);
///
/// let reports = sense(&rx, &tx, &SenseOptions::new(&numerology).pfa(1e-8))?;
/// assert!(reports[0].detections.iter().any(|found| (found.range_m - 60.0).abs() < 0.5));
/// # Ok::<(), fullframe::Error>(())
/// ```
pub fn sense(
    rx: &[Complex32],
    tx: &[Complex32],
    options: &SenseOptions,
) -> Result<Vec<FrameReport>> {
    let mut reports = Vec::new();
    sense_each(rx, tx, options, |report| {
        reports.push(report);
        ControlFlow::Continue(())
    })?;
    Ok(reports)
}

/// As [`sense`], but hands each report to `each` as soon as it is ready, on the calling thread.
/// `each` may end the run early. The summary counts the frames that were dropped.
pub fn sense_each(
    rx: &[Complex32],
    tx: &[Complex32],
    options: &SenseOptions,
    each: impl FnMut(FrameReport) -> ControlFlow<()>,
) -> Result<Summary> {
    let ([rx_name, tx_name], channels) = (NAMES.map(Path::new), options.channels()?);
    check_whole_samples(rx, channels)?;
    let recordings =
        [Recording::of_samples(rx_name, rx, channels)?, Recording::of_samples(tx_name, tx, 1)?];
    let (sender, receiver) = crossbeam_channel::bounded(QUEUED_REPORTS);
    let pipeline = build(recordings, options, sender.clone())?;
    let context = pipeline.context().clone();
    std::thread::scope(|scope| {
        let running = scope.spawn(move || {
            let outcome = pipeline.run();
            let _ = sender.send(None);
            outcome
        });
        // This drops the receiver, also on a panic in `each`, which stops the report block.
        if receiver.into_iter().map_while(|report| report).try_for_each(each).is_break() {
            context.stop();
        }
        running.join().unwrap_or_else(|_| Err(Error::failed("the runtime panicked")))
    })
}

fn check_whole_samples(rx: &[Complex32], channels: usize) -> Result<()> {
    require!(
        rx.len().is_multiple_of(channels),
        "RX has {} values, which are not whole samples of {channels} channels; check --channels",
        rx.len()
    );
    Ok(())
}

/// The chain on RX and TX. It sends its reports to `sender`, on which `None` will mark the end.
fn build(
    recordings: [Recording; 2],
    options: &SenseOptions,
    sender: Sender<Option<FrameReport>>,
) -> Result<Pipeline> {
    let in_memory = NAMES.map(Into::into).into_iter().zip(recordings.map(Arc::new)).collect();
    let opened = Opened { in_memory, ..Opened::default() };
    let (mut registry, args) =
        (with_report_to(sender, options)?, replay::Args::parse(&options.arguments()?)?);
    let mut flowgraph = args.flowgraph(opened, &registry)?;
    steps::apply(&options.edits, &mut flowgraph, &mut registry)?;
    args.pipeline(flowgraph, &registry)
}

/// The built-in blocks, with a `report` that sends its results instead of printing them.
fn with_report_to(sender: Sender<Option<FrameReport>>, options: &SenseOptions) -> Result<Registry> {
    options.kept.iter().try_for_each(|name| PartArray::check_name(name))?;
    let (mut registry, maps, kept) = (Registry::default(), options.maps, options.kept.clone());
    let kind =
        *registry.find("report").ok_or_else(|| Error::failed("there is no `report` block"))?;
    registry.add_with(kind, move |setup| {
        let (sender, context) = (sender.clone(), setup.context().clone());
        let (tracked, kept) = (setup.input_has("tracks"), kept.clone());
        Ok(from_fn(move |frame| {
            let mut report = FrameReport::of(frame, tracked);
            let power = maps.then(|| frame.map_power()).flatten();
            report.map = power
                .map(|power| MapReport { numerology: frame.numerology, power: power.into_owned() });
            report.arrays = kept.iter().map(|name| frame.array(name)).collect::<Result<_>>()?;
            Board::count(&context.board().detections, report.detections.len() as u64);
            if sender.send(Some(report)).is_err() {
                context.stop();
            }
            Ok(())
        }))
    })?;
    Ok(registry)
}

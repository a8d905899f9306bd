//! Where signals come from: the designer, the simulator and recordings.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use fullframe::design::{Design, Goals};
use fullframe::flowgraph::{BlockType, Flowgraph, Frame, Registry, from_fn};
use fullframe::recording::{OpenOptions, Recording};
use fullframe::waveform::{Numerology, active_subcarriers};
use fullframe::{Complex32, Error};
use pyo3::prelude::*;
use serde_json::json;

use crate::{Array, array, exception, interruptible};

const SIMULATOR: &str = r#"
connections = ["payload -> mapper -> modulator -> channel -> keep"]
blocks = { payload.type = "random_payload", mapper = {}, modulator = {}, channel = {}, keep = {} }
"#;

const FILE_SIMULATOR: &str = r#"
connections = ["tx_file -> channel -> keep"]
blocks = { tx_file = {}, channel = {}, keep = {} }
"#;

/// The design file for goals in that file's own JSON form.
#[pyfunction]
pub(crate) fn design(
    py: Python<'_>,
    goals: String,
    shape: (usize, usize),
    active: Option<usize>,
    unused: Vec<i64>,
) -> PyResult<String> {
    let (symbols, subcarriers) = shape;
    interruptible(py, move |_| {
        let goals: Goals = serde_json::from_str(&goals).map_err(|error| {
            let text = error.to_string();
            Error::invalid(text.rsplit_once(" at line").map_or(&*text, |(cause, _)| cause))
        })?;
        let active = active_subcarriers(subcarriers, active, &unused)?;
        Ok(Design::new(symbols, &active, &goals)?.to_json())
    })
}

/// A design file as the designer writes it, with its figures computed anew.
#[pyfunction]
pub(crate) fn check_design(py: Python<'_>, text: &str) -> PyResult<String> {
    py.detach(|| Design::from_json(text).map(|design| design.to_json())).map_err(exception)
}

/// Room for `count` more samples, or an error instead of an abort.
fn reserve(samples: &mut Vec<Complex32>, count: u64) -> fullframe::Result<()> {
    samples.try_reserve_exact(count.try_into().unwrap_or(usize::MAX)).map_err(|_| {
        Error::invalid(format!("{count} samples do not fit in memory; ask for fewer at a time"))
    })
}

#[derive(Default)]
struct Simulated {
    numerology: Option<Numerology>,
    /// What the simulator knows, and a receiver cannot find out.
    known: serde_json::Value,
    rx: Vec<Vec<Complex32>>,
    tx: Vec<Complex32>,
    sent: Vec<Complex32>,
}

impl Simulated {
    fn add(&mut self, frame: &Frame, frames: u64) -> fullframe::Result<()> {
        let channels = frame.channels().map(|own| own.rx);
        if self.numerology.replace(frame.numerology).is_none() {
            let is_array = !frame.more_channels.is_empty();
            self.known = json!({
            "delay": frame.known_delay_samples,
            "calibration": (is_array && frame.calibrated).then_some("ideal"),
            "array_spacing": frame.geometry.spacing_m.filter(|_| is_array),
            });
            self.rx.resize(channels.clone().count(), Vec::new());
            for stream in self.rx.iter_mut().chain([&mut self.tx, &mut self.sent]) {
                reserve(stream, frames.saturating_add(1).saturating_mul(frame.tx.len() as u64))?;
            }
        }
        self.rx.iter_mut().zip(channels).for_each(|(all, rx)| all.extend_from_slice(rx));
        self.tx.extend_from_slice(&frame.tx);
        self.sent.extend_from_slice(&frame.sent);
        Ok(())
    }
}

/// RX channel by channel, TX, the sent grids, and as JSON the numerology and what else `sense` needs. `sets`
/// are `--set` flags, and room is made for so many `frames`.
#[pyfunction]
pub(crate) fn simulate(
    py: Python<'_>,
    frames: u64,
    sets: Vec<(String, String)>,
) -> PyResult<(Vec<Array<'_>>, Array<'_>, Array<'_>, String)> {
    let Simulated { numerology, known, rx, tx, sent } = interruptible(py, move |is_cancelled| {
        let has_file = sets.iter().any(|set| set.0 == "tx_file.tx");
        let mut flowgraph = Flowgraph::parse(if has_file { FILE_SIMULATOR } else { SIMULATOR })?;
        sets.iter().try_for_each(|(name, value)| flowgraph.set(name, value))?;
        let (mut registry, kept) = (Registry::default(), Arc::<Mutex<Simulated>>::default());
        let shared = Arc::clone(&kept);
        registry.add_with(BlockType::declare("keep", "").needs(&["rx"]).sink(), move |setup| {
            let (kept, context) = (Arc::clone(&shared), setup.context().clone());
            let is_cancelled = Arc::clone(&is_cancelled);
            Ok(from_fn(move |frame| {
                if is_cancelled.load(Relaxed) {
                    context.stop();
                }
                kept.lock().unwrap_or_else(PoisonError::into_inner).add(frame, frames)
            }))
        })?;
        flowgraph.build(&registry)?.run()?;
        Ok(std::mem::take(&mut *kept.lock().unwrap_or_else(PoisonError::into_inner)))
    })?;
    let size = numerology.ok_or_else(|| exception(Error::failed("no frame was simulated")))?;
    let numerology = json!({
        "subcarriers": size.subcarriers(),
        "symbols": size.symbols(),
        "cp": (0..size.symbols()).map(|symbol| size.prefix(symbol)).collect::<Vec<_>>(),
        "sample_rate": size.sample_rate_hz(),
        "center_freq": size.center_freq_hz(),
    });
    let rx = rx.into_iter().map(|channel| array(py, &channel)).collect();
    Ok((rx, array(py, &tx), array(py, &sent), json!([numerology, known]).to_string()))
}

/// Every channel, one after the other, and what is known of the recording as JSON.
#[pyfunction]
pub(crate) fn read(
    py: Python<'_>,
    path: PathBuf,
    options: (Option<String>, Option<usize>, Option<String>),
    start: u64,
    count: Option<u64>,
) -> PyResult<(Array<'_>, String)> {
    let (format, channels, variable) = options;
    let (samples, facts) = interruptible(py, move |_| {
        let mut options = OpenOptions::default();
        options.format = format.map(|name| name.parse()).transpose()?;
        (options.channels, options.variable) = (channels, variable);
        let recording = Recording::open(&path, &options)?;
        let info = recording.info();
        let mut reader = recording.reader(&(0..info.channels).collect::<Vec<_>>())?;
        reader.skip(start)?;
        let wanted = [count, reader.remaining()].into_iter().flatten().min();
        let wanted =
            wanted.ok_or_else(|| Error::invalid("a stream has no length; give `count`"))?;
        let mut samples = Vec::new();
        reserve(&mut samples, wanted.saturating_mul(info.channels as u64))?;
        samples.resize(wanted as usize * info.channels, Complex32::ZERO);
        let mut channels: Vec<_> = samples.chunks_mut(wanted.max(1) as usize).collect();
        let count = if wanted == 0 { 0 } else { reader.read(&mut channels)? };
        let facts = json!({
            "channels": info.channels,
            "count": count,
            "sample_rate": info.sample_rate_hz,
            "center_freq": info.center_freq_hz,
            "gaps": info.gaps.iter().map(|gap| [gap.start, gap.samples]).collect::<Vec<_>>(),
        });
        Ok((samples, facts.to_string()))
    })?;
    Ok((array(py, &samples), facts))
}

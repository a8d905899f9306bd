//! The sensing chain that a recording carries, so that a replay processes it as the run did.

use crate::error::require;
use crate::flowgraph::{Flowgraph, Registry};
use crate::settings::{self, Place, Setting, Table, Value};
use crate::waveform::FrameFormat;
use crate::{Error, Result, text};

/// Blocks that only compute. A recording may come from anyone, so it can ask for no others.
const SENSING: &[&str] = &[
    "sync",
    "self_interference",
    "correlator",
    "far_echoes",
    "reference",
    "demodulator",
    "array",
    "band_edges",
    "integrator",
    "regions",
    "canceller",
    "filter",
    "map",
    "cfar",
    "estimator",
    "tracker",
];

fn names_a_file(params: &Table) -> bool {
    params.get("calibration").is_some_and(|own| own.choice(&["ideal"]).is_err())
}

/// The sensing blocks behind the block `record`, as TOML.
pub(super) fn sensing_chain(
    flowgraph: &Flowgraph,
    record: &str,
    format: &FrameFormat,
) -> Option<String> {
    let mut chain = flowgraph.clone();
    let feeder = flowgraph.input_of(record)?;
    for block in &flowgraph.blocks {
        let behind =
            flowgraph.upstream(&block.id).any(|earlier| text::same_name(&earlier.id, feeder));
        if !behind || !SENSING.iter().any(|kind| block.is(kind)) {
            chain.remove(&block.id);
        }
    }
    chain
        .blocks
        .iter_mut()
        .filter(|block| names_a_file(&block.params))
        .for_each(|block| drop(block.params.remove("calibration")));
    // The filter needs to know boosted pilots; all else is in the sent samples.
    let place = Place::default();
    chain.waveform = Table::empty(place.clone());
    if (format.pilot_power() - format.data_power()).abs() > 1e-6 {
        let rows = format
            .mask()
            .to_rows()
            .into_iter()
            .map(|row| Setting::new("", Value::Text(row), place.clone()));
        chain.waveform.set(Setting::new("pilot_mask", Value::List(rows.collect()), place.clone()));
        chain.waveform.set(Setting::new(
            "pilot_energy_fraction",
            Value::Number(format.pilot_energy_fraction()),
            place,
        ));
    }
    let whole = chain.ids_of("sync").len() == 1 && !chain.ids_of("cfar").is_empty();
    whole.then(|| chain.to_toml(&Registry::default()))
}

/// `flowgraph` with a `recording` block in the place of all that comes before its `sync`.
pub(crate) fn on_a_recording(mut flowgraph: Flowgraph, source: &str) -> Result<Flowgraph> {
    let (syncs, place) = (flowgraph.ids_of("sync"), Place::named(source));
    let [sync] = &syncs[..] else {
        return Err(Error::invalid(format!(
            "the flowgraph in {source} has {} sync blocks instead of one",
            syncs.len()
        )));
    };
    if flowgraph.upstream(sync).any(|block| block.is("recording")) {
        return Ok(flowgraph);
    }
    let is_kept =
        |id: &str| id == sync || flowgraph.upstream(id).any(|earlier| earlier.id == *sync);
    let others: Vec<String> =
        flowgraph.blocks.iter().map(|block| block.id.clone()).filter(|id| !is_kept(id)).collect();
    others.iter().for_each(|id| flowgraph.remove(id));
    // These describe the source that was taken out.
    ["sample_rate", "center_freq"].into_iter().for_each(|key| drop(flowgraph.waveform.remove(key)));
    let recording = flowgraph.insert("", "recording", &place);
    flowgraph.connect(&recording, sync, &place);
    if flowgraph.ids_of("reference").is_empty() && flowgraph.ids_of("correlator").is_empty() {
        // `reference` uses the sent samples up, so it comes after the canceller that needs them.
        let before = flowgraph.ids_of("self_interference").pop();
        flowgraph.insert(before.as_ref().unwrap_or(sync), "reference", &place);
    }
    Ok(flowgraph)
}

/// A recorded chain, with a `recording` block in front and a `report` at each end.
pub(crate) fn restore(toml: &str, source: &str) -> Result<Flowgraph> {
    let stored = Flowgraph::read(&settings::parse(toml, &format!("the flowgraph in {source}"))?)?;
    let mut flowgraph = Registry::default().migrated(&stored)?;
    let remedy = "choose the standard chain with --default-chain";
    for block in &flowgraph.blocks {
        require!(
            SENSING.iter().any(|kind| block.is(kind)),
            "the flowgraph in {source} asks for a block of type {}, which a recording may not; {remedy}",
            block.kind
        );
    }
    require!(
        flowgraph.waveform.get("design").is_none()
            && flowgraph.blocks.iter().all(|block| !names_a_file(&block.params)),
        "the flowgraph in {source} names a file, which a recording may not; {remedy}"
    );
    let place = Place::named(source);
    flowgraph = on_a_recording(flowgraph, source)
        .map_err(|error| Error::invalid(format!("{error}; {remedy}")))?;
    for end in flowgraph.ends() {
        let detects =
            flowgraph.upstream(&end).chain(flowgraph.block(&end)).any(|block| block.is("cfar"));
        if detects {
            flowgraph.insert(&end, "report", &place);
        }
    }
    // A branch that led only to the run's own outputs has nothing left to do.
    while let Some(end) = flowgraph
        .ends()
        .into_iter()
        .find(|end| flowgraph.block(end).is_some_and(|block| !block.is("report")))
    {
        flowgraph.remove(&end);
    }
    Ok(flowgraph)
}

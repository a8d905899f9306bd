//! What the page is told about the run. page/types.js lists the fields.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};

use super::server::ServerState;
use crate::flowgraph::{Flowgraph, Summary, lock};
use crate::text;

/// The corner of a larger pilot mask that is shown: subcarriers, and symbols.
const MASK_SHOWN: [usize; 2] = [1024, 128];

/// Whether the symbols are those that `[waveform]` declares. A recording's need not be.
fn follows_waveform(site: &ServerState) -> bool {
    site.control.carries("labels") || site.control.carries("equalised")
}

/// The first message to a browser, with what does not change during a run.
pub(super) fn hello(site: &ServerState) -> Value {
    let (flowgraph, waveform) = (site.control.flowgraph(), site.control.waveform());
    let has = |kind: &str| !flowgraph.ids_of(kind).is_empty();
    let id = |name: &str| flowgraph.block(name).map(|block| block.id.clone());
    let connections = flowgraph.connections.iter().map(|connection| {
        json!({ "from": id(&connection.from), "to": id(&connection.to), "feedback": connection.feedback })
    });
    let format = follows_waveform(site).then(|| {
        let points = waveform.format.constellation().points().iter();
        let rows = waveform.format.mask().to_rows();
        let rows = rows.iter().take(MASK_SHOWN[1]).map(|row| &row[..row.len().min(MASK_SHOWN[0])]);
        json!({
            "points": points.map(|point| [point.re, point.im]).collect::<Vec<_>>(),
            "mask": rows.collect::<Vec<_>>(),
            "pilot_density": waveform.format.mask().pilot_density(),
        })
    });
    json!({
        "type": "hello",
        "description": flowgraph.description,
        "subcarriers": waveform.numerology.subcarriers(),
        "symbols": waveform.numerology.symbols(),
        "format": format,
        "connections": connections.collect::<Vec<_>>(),
        "senses": site.control.input_has(&site.block, "map"),
        "tracks": site.control.input_has(&site.block, "tracks"),
        "paced": has("throttle"),
        // With these blocks, the transmitter may be anywhere.
        "bistatic": has("correlator") || has("reference") || has("remodulator"),
    })
}

/// The settings as they stand, and the run's health.
pub(super) fn status(site: &ServerState) -> Value {
    let (control, hub) = (&site.control, &site.hub);
    let setting = |kind: &str, key: &str| control.get(&site.nearest(kind)?, key);
    let filter = setting("filter", "kind");
    let outlines = site
        .nearest("regions")
        .and_then(|id| control.context().board().shown(&format!("regions of {id}")));
    let mut regions = outlines.and_then(|own| own.as_array().cloned()).unwrap_or_default();
    let ids = lock(&hub.region_ids).of(regions.len()).clone();
    regions.iter_mut().zip(ids).for_each(|(region, id)| region["id"] = id.into());
    let rounded = |part: f32| (f64::from(part) * 1e3).round() / 1e3;
    let sent = if follows_waveform(site) { Vec::new() } else { lock(&hub.sent).clone() };
    json!({
        "type": "status",
        "ended": hub.has_ended(),
        "filter": filter.and_then(|kind| kind.choice(&["mf", "rf", "wiener", "roi-mmf"]).ok()),
        "pfa": setting("cfar", "pfa").and_then(|pfa| pfa.number().ok()),
        "edits_regions": site.require("regions", "regions").is_ok(),
        "regions": regions,
        "pinned": *lock(&hub.pinned),
        "whole_map": hub.whole_map.load(Relaxed),
        "summary": Summary::of(control.context()).to_json(),
        "sent": sent.iter().map(|symbol| [symbol.re, symbol.im].map(rounded)).collect::<Vec<_>>(),
        "received": control.context().board().shown("received_constellation"),
    })
}

/// The flowgraph as it now stands, less what would leak the token, clash with this run, or
/// replace its recording.
pub(super) fn flowgraph_file(site: &ServerState) -> String {
    let mut flowgraph = site.control.flowgraph();
    for record in flowgraph.ids_of("record") {
        if is_spare(&flowgraph, &record) {
            flowgraph.remove(&record);
        }
    }
    for block in &mut flowgraph.blocks {
        block.params.remove("overwrite");
        if block.is("view") {
            block.params.remove("address");
            block.params.remove("token");
        }
    }
    site.control.to_toml(&flowgraph)
}

/// Whether taking a block out leaves no output unconnected.
fn is_spare(flowgraph: &Flowgraph, id: &str) -> bool {
    let readers = |id: &str| {
        flowgraph
            .connections
            .iter()
            .filter(|connection| text::same_name(&connection.from, id))
            .count()
    };
    readers(id) > 0 || flowgraph.input_of(id).is_some_and(|input| readers(input) > 1)
}

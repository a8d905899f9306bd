//! What `--view` does to a flowgraph.

use std::path::Path;

use super::flags::Flag;
use crate::Result;
use crate::flowgraph::{Flowgraph, Registry};
use crate::settings::{Place, Setting, builtin};

/// A simulation or a replay makes no more maps than this in a second.
const MAPS_PER_S: i64 = 100;
/// The block types that `view` is placed after, in order of preference.
const SHOWN: [&str; 5] = ["report", "tracker", "estimator", "cfar", "map"];

pub(super) fn apply(
    flowgraph: &mut Flowgraph,
    address: Option<&str>,
    registry: &Registry,
) -> Result<()> {
    let place = Place::named("--view");
    if flowgraph.ids_of("view").is_empty() {
        let shown = SHOWN.iter().flat_map(|kind| flowgraph.ids_of(kind)).next();
        let after = shown.or_else(|| flowgraph.ends().pop()).unwrap_or_default();
        flowgraph.insert(&after, "view", &place);
    }
    Flag::new(flowgraph, "--view").set("view", "address", address)?;

    let view = flowgraph.ids_of("view").remove(0);
    let before = |flowgraph: &Flowgraph, kind: &str| {
        flowgraph.upstream(&view).find(|block| block.is(kind)).cloned()
    };
    let listened = super::processing::GRID_SOURCES.iter().find_map(|kind| before(flowgraph, kind));
    if let Some(block) = listened.filter(|_| flowgraph.ids_of("waterfall").is_empty()) {
        flowgraph.insert(&block.id, "waterfall", &place);
    }

    let Some(source) = flowgraph.upstream(&view).last().cloned() else { return Ok(()) };
    let built_in = |frames: &Setting| frames.place().to_string().starts_with(builtin::PREFIX);
    if source.params.get("frames").is_some_and(built_in) {
        flowgraph.put(&source.id, Setting::typed("frames", "endless", place.clone()))?;
    }
    if source.is("rx_or_simulation") && source.params.get("simulated_frames").is_none() {
        flowgraph.put(&source.id, Setting::typed("simulated_frames", "endless", place.clone()))?;
    }
    if has_live_source(flowgraph, registry) {
        return Ok(());
    }
    if let Some(throttle) = before(flowgraph, "throttle") {
        return flowgraph.put(&throttle.id, Setting::typed("terminal_only", "false", place));
    }
    let dwell = before(flowgraph, "integrator").map_or(1, |integrator| {
        let default = || registry.find("integrator")?.param("frames")?.default_setting();
        let frames = integrator.params.get("frames").cloned().or_else(default);
        frames.and_then(|frames| frames.integer(1..=1 << 20).ok()).unwrap_or(1)
    });
    let throttle = flowgraph.insert(&source.id, "throttle", &place);
    flowgraph.put(&throttle, Setting::typed("frame_rate", &(MAPS_PER_S * dwell).to_string(), place))
}

/// Whether a source is a radio, a pipe or a socket, which would lose data if it were throttled.
fn has_live_source(flowgraph: &Flowgraph, registry: &Registry) -> bool {
    flowgraph.blocks.iter().any(|block| {
        let Some(kind) = block.kind.text().ok().and_then(|name| registry.find(name)) else {
            return false;
        };
        let given =
            |key: &str| block.params.get(key).filter(|value| value.choice(&["none"]).is_err());
        let is_pipe = |key: &str| {
            let path = given(key).and_then(|path| path.path().ok());
            path.is_some_and(|path| path == Path::new("-") || (path.exists() && !path.is_file()))
        };
        kind.param("device").is_some()
            || (kind.is_source() && (given("udp").is_some() || is_pipe("rx") || is_pipe("path")))
    })
}

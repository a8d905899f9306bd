//! Brings a flowgraph that names a removed block up to date. Files and the chains in recordings both
//! pass through here before they are checked.

use crate::Result;
use crate::flowgraph::{Flowgraph, Registry};
use crate::settings::{Setting, Value};

/// `dc_offset` was a grid's own removal of DC, which `self_interference` owns. `background` subtracted
/// the static channel, which `self_interference` does too, and `map` now leaves it out of the picture.
pub(super) fn migrate(flowgraph: &mut Flowgraph, registry: &Registry) -> Result<()> {
    // A program may have a block of its own under such a name.
    for kind in ["dc_offset", "background"].into_iter().filter(|kind| registry.find(kind).is_none())
    {
        for id in flowgraph.ids_of(kind) {
            let Some(params) = flowgraph.block(&id).map(|block| block.params.clone()) else {
                continue;
            };
            params.check_keys(if kind == "background" { &["memory_s"] } else { &[] })?;
            let is_behind = |map: &String| flowgraph.upstream(map).any(|earlier| earlier.id == id);
            let maps: Vec<String> = flowgraph.ids_of("map").into_iter().filter(is_behind).collect();
            for map in maps.iter().filter(|_| kind == "background") {
                let movers = Setting::new("movers", Value::Boolean(true), params.place().clone());
                params
                    .entries()
                    .iter()
                    .cloned()
                    .chain([movers])
                    .try_for_each(|own| flowgraph.put(map, own))?;
            }
            let earlier = |kind: &str| {
                flowgraph.upstream(&id).find(|own| own.is(kind)).map(|own| own.id.clone())
            };
            if let (None, Some(sync)) = (earlier("self_interference"), earlier("sync")) {
                flowgraph.insert(&sync, "self_interference", params.place());
            }
            flowgraph.remove(&id);
        }
    }
    Ok(())
}

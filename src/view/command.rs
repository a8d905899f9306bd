//! All that a browser can ask for. No command names a block, a parameter or a file.

use std::sync::atomic::Ordering::Relaxed;

use serde::Deserialize;

use super::server::ServerState;
use crate::error::require;
use crate::flowgraph::lock;
use crate::settings::{Place, Setting, Value};
use crate::{Error, Result};

/// No map reaches further, in metres or in metres per second.
const MAX_COORDINATE: f64 = 1e9;

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub(super) enum Command {
    /// Asks for one more snapshot.
    Next {},
    Filter {
        kind: String,
    },
    Pfa {
        value: f64,
    },
    AddRegion {
        range_m: [f64; 2],
        velocity_mps: [f64; 2],
    },
    DeleteRegion {
        id: u64,
    },
    Zoom {
        whole: bool,
    },
    /// Pins the cuts and the waterfall at a range and a range rate. With none, they follow a mover.
    Pin {
        place: Option<[f64; 2]>,
    },
}

impl Command {
    pub(super) fn parse(text: &str) -> Result<Self> {
        serde_json::from_str(text)
            .map_err(|error| Error::invalid(format!("not a command: {error}")))
    }

    pub(super) fn apply(self, site: &ServerState) -> Result<()> {
        let place = Place::named("the live page");
        let set = |kind: &str, key: &str, value: Value| {
            site.control.set(&site.require(kind, key)?, Setting::new(key, value, place.clone()))
        };
        let regions = || -> Result<Vec<Setting>> {
            let list = site.control.get(&site.require("regions", "regions")?, "regions");
            list.map_or(Ok(Vec::new()), |list| list.list().map(<[_]>::to_vec))
        };
        match self {
            Self::Next {} => return Ok(()),
            _ if site.hub.has_ended() => return Err(Error::invalid("the run has ended")),
            Self::Filter { kind } => set("filter", "kind", Value::Text(kind))?,
            Self::Pfa { value } => set("cfar", "pfa", Value::Number(value))?,
            Self::AddRegion { range_m, velocity_mps } => {
                let [[a, b], [c, d]] = [tidy(range_m)?, tidy(velocity_mps)?];
                let region =
                    format!("{{ range_m = [{a:?}, {b:?}], velocity_mps = [{c:?}, {d:?}] }}");
                let mut list = regions()?;
                list.push(Setting::typed("regions", &region, place.clone()));
                set("regions", "regions", Value::List(list))?;
            }
            Self::DeleteRegion { id } => {
                let (mut list, mut ids) = (regions()?, lock(&site.hub.region_ids));
                let ids = ids.of(list.len());
                let index = ids.iter().position(|own| *own == id);
                let index = index
                    .ok_or_else(|| Error::invalid(format!("there is no region R{id} any more")))?;
                list.remove(index);
                set("regions", "regions", Value::List(list))?;
                ids.remove(index);
            }
            Self::Zoom { whole } => site.hub.whole_map.store(whole, Relaxed),
            Self::Pin { place } => {
                place.map(tidy).transpose()?;
                *lock(&site.hub.pinned) = place;
            }
        }
        site.hub.phase.send_modify(|_| {});
        Ok(())
    }
}

/// The edges in ascending order, rounded to be short enough to read in a downloaded flowgraph.
fn tidy([a, b]: [f64; 2]) -> Result<[f64; 2]> {
    require!(a.abs().max(b.abs()) <= MAX_COORDINATE, "that is off the map");
    Ok([a.min(b), a.max(b)].map(|edge| (edge * 1e3).round() / 1e3))
}

impl ServerState {
    /// The id of the nearest block of this type before the page's.
    pub(super) fn nearest(&self, kind: &str) -> Option<String> {
        let flowgraph = self.control.flowgraph();
        flowgraph.upstream(&self.block).find(|block| block.is(kind)).map(|block| block.id.clone())
    }

    /// That id, if the page may change the block's parameter `key`.
    pub(super) fn require(&self, kind: &str, key: &str) -> Result<String> {
        let solver = self.nearest("filter").and_then(|filter| self.control.get(&filter, "solver"));
        // The dense solver ends the run if it is given too many notches.
        require!(
            kind == "cfar" || solver.is_none_or(|solver| solver.choice(&["dense"]).is_err()),
            "with the dense solver, the filter and the regions cannot be changed; run without `filter.solver = dense`"
        );
        self.nearest(kind).filter(|id| self.control.is_live(id, key)).ok_or_else(|| {
            Error::invalid(format!("this flowgraph has no `{kind}` block that the page can change"))
        })
    }
}

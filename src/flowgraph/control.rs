//! Reads and changes a flowgraph while it runs.

use std::sync::{Arc, Mutex, Weak};

use super::build::Plan;
use super::context::lock;
use super::{Block, Context, Flowgraph, Waveform};
use crate::Result;
use crate::settings::Setting;

/// A block that waits to take over from the running one.
pub(super) type Replacement = Arc<Mutex<Option<Box<dyn Block>>>>;
/// One for each lane.
pub(super) type Replacements = Vec<Replacement>;

#[derive(Clone)]
pub(crate) struct Control(pub(super) Arc<Plan>);

impl Control {
    /// The hold on a block's own run, once that is built.
    pub(crate) fn of(context: &Context) -> Option<Self> {
        lock(&context.shared::<Mutex<Weak<Plan>>>()).upgrade().map(Self)
    }

    /// A flowgraph of this run's block types, as a file.
    pub(crate) fn to_toml(&self, flowgraph: &Flowgraph) -> String {
        flowgraph.to_toml(&self.0.registry)
    }

    pub(crate) fn context(&self) -> &Context {
        &self.0.context
    }

    pub(crate) fn waveform(&self) -> &Waveform {
        &self.0.waveform
    }

    /// The flowgraph as it now stands.
    pub(crate) fn flowgraph(&self) -> Flowgraph {
        lock(&self.0.flowgraph).clone()
    }

    /// A parameter's value or default.
    pub(crate) fn get(&self, id: &str, name: &str) -> Option<Setting> {
        let node = &self.0.nodes[self.0.ids.iter().position(|known| known == id)?];
        let given = lock(&self.0.flowgraph).blocks[node.entry].params.get(name).cloned();
        given.or_else(|| node.kind.param(name)?.default_setting())
    }

    /// Changes a parameter that is declared live. If the block refuses it, nothing changes.
    pub(crate) fn set(&self, id: &str, setting: Setting) -> Result<()> {
        let plan = &self.0;
        let mut current = lock(&plan.flowgraph);
        let entry = current.index_of(id, setting.place())?;
        let live = plan.nodes.iter().enumerate().filter(|(_, node)| node.entry == entry).find_map(
            |(index, node)| {
                node.kind
                    .param(setting.key())
                    .filter(|param| param.live)
                    .map(|param| (index, param))
            },
        );
        let (index, param) =
            live.ok_or_else(|| setting.error("cannot be changed while running"))?;
        param.check(&setting)?;
        let mut changed = current.clone();
        changed.put(id, setting)?;
        let (lanes, _) = plan.build_lanes(&changed, index)?;
        for (slot, block) in plan.replacements[index].iter().zip(lanes) {
            *lock(slot) = Some(block);
        }
        *current = changed;
        Ok(())
    }
}

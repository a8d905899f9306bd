//! Reads and changes a flowgraph while it runs.

use std::sync::{Arc, Mutex, Weak};

use super::lock::lock;
use super::node::Node;
use super::plan::Plan;
use super::{Context, Flowgraph, Waveform};
use crate::Result;
use crate::settings::Setting;

/// A handle with which a block reads and changes its own run.
#[derive(Clone)]
pub(crate) struct Control(Arc<Plan>);

impl Control {
    /// Lets the blocks of `plan` find it through their context.
    pub(super) fn offer(plan: &Arc<Plan>) {
        *lock(&plan.context.shared::<Mutex<Weak<Plan>>>()) = Arc::downgrade(plan);
    }

    /// The control of the run that `context` belongs to. There is none until all blocks are built.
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

    fn node(&self, id: &str) -> Option<&Node> {
        self.0.ids.iter().position(|known| known == id).map(|index| &self.0.nodes[index])
    }

    /// Whether the frames that reach a block have this part.
    pub(crate) fn input_has(&self, id: &str, part: &str) -> bool {
        self.node(id).is_some_and(|node| node.parts.contains(&part))
    }

    /// Whether the frames that reach any block have this part.
    pub(crate) fn carries(&self, part: &str) -> bool {
        self.0.nodes.iter().any(|node| node.parts.contains(&part))
    }

    /// Whether a block has this parameter, and allows it to be changed while running.
    pub(crate) fn is_live(&self, id: &str, name: &str) -> bool {
        self.node(id).and_then(|node| node.kind.param(name)).is_some_and(|param| param.live)
    }

    /// A parameter's value or default.
    pub(crate) fn get(&self, id: &str, name: &str) -> Option<Setting> {
        let node = self.node(id)?;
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

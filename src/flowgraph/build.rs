//! Turns a checked flowgraph into blocks that are ready to run.

use std::sync::{Arc, Mutex, Weak};

use super::control::Replacements;
use super::engine::{self, guarded};
use super::wiring::{Node, wire};
use super::{Block, Context, Flowgraph, Registry, Scheduling, Setup, Summary, Waveform};
use crate::waveform::Numerology;
use crate::{Error, Result};

/// A flowgraph whose blocks are built. Nothing is opened for writing or transmitted until it runs.
pub struct Pipeline {
    pub(super) plan: Arc<Plan>,
    /// For each node, one block for each lane.
    pub(super) blocks: Vec<Vec<Box<dyn Block>>>,
}

/// What stays known about a pipeline while it runs.
pub(super) struct Plan {
    pub(super) flowgraph: Mutex<Flowgraph>,
    pub(super) registry: Registry,
    pub(super) nodes: Vec<Node>,
    pub(super) ids: Vec<String>,
    /// The dimensions of each node's input.
    pub(super) numerologies: Vec<Numerology>,
    pub(super) waveform: Waveform,
    pub(super) context: Context,
    pub(super) threads: usize,
    pub(super) replacements: Vec<Replacements>,
}

impl Flowgraph {
    /// Checks everything that can be checked before a run, and builds the blocks.
    pub fn build(&self, registry: &Registry) -> Result<Pipeline> {
        let waveform = Waveform::read(&self.waveform)?;
        let nodes = wire(self, registry)?;
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        // More lanes than this would only wait for the source and for feedback.
        let threads = self.threads.unwrap_or_else(|| cores().min(4));
        let mut plan = Plan {
            flowgraph: Mutex::new(self.clone()),
            registry: registry.clone(),
            ids: nodes.iter().map(|node| self.blocks[node.entry].id.clone()).collect(),
            nodes,
            numerologies: Vec::new(),
            waveform,
            context: Context::default(),
            threads,
            replacements: Vec::new(),
        };
        plan.context.reads_settings(self)?;
        let (mut blocks, mut outputs) = (Vec::new(), Vec::new());
        for index in 0..plan.nodes.len() {
            plan.numerologies.push(
                plan.nodes[index].input.map_or(plan.waveform.numerology, |input| outputs[input]),
            );
            let (lanes, output) = plan.build_lanes(self, index)?;
            plan.replacements.push(lanes.iter().map(|_| Arc::default()).collect());
            blocks.push(lanes);
            outputs.push(output);
        }
        let plan = Arc::new(plan);
        *super::lock(&plan.context.shared::<Mutex<Weak<Plan>>>()) = Arc::downgrade(&plan);
        Ok(Pipeline { plan, blocks })
    }
}

impl Plan {
    /// A node's blocks, and the dimensions of their output.
    pub(super) fn build_lanes(
        &self,
        flowgraph: &Flowgraph,
        index: usize,
    ) -> Result<(Vec<Box<dyn Block>>, Numerology)> {
        let (node, id) = (&self.nodes[index], &self.ids[index]);
        let params = &flowgraph.blocks[node.entry].params;
        let build = || {
            let mut setup = Setup {
                id,
                kind: &node.kind,
                params,
                flowgraph,
                waveform: &self.waveform,
                context: &self.context,
                numerology: self.numerologies[index],
                parts: &node.parts,
            };
            let locate = |error: Error| {
                let placed = params
                    .entries()
                    .iter()
                    .any(|key| error.to_string().starts_with(&key.place().to_string()));
                if placed { error } else { error.at(format!("{}: block `{id}`", params.place())) }
            };
            let block = guarded(|| (node.kind.build)(&mut setup)).map_err(locate)?;
            Ok::<_, Error>((block, setup.numerology))
        };
        let (first, output) = build()?;
        let spread = first.scheduling() == Scheduling::AnyCore && !node.kind.is_source();
        let mut lanes = vec![first];
        while spread && lanes.len() < self.threads {
            lanes.push(build()?.0);
        }
        Ok((lanes, output))
    }
}

impl Pipeline {
    /// A handle with which another thread can watch or stop the run.
    pub fn context(&self) -> &Context {
        &self.plan.context
    }

    /// Runs until the sources end, the run is stopped or a block fails.
    pub fn run(self) -> Result<Summary> {
        let context = self.context().clone();
        engine::run(self)?;
        context.error().map_or_else(|| Ok(Summary::of(&context)), Err)
    }
}

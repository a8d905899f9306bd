//! A checked flowgraph: what the engine and the live controls know about it while it runs.

use std::sync::{Arc, Mutex};

use super::block::guarded;
use super::node::Node;
use super::wiring::wire;
use super::{Block, Context, Flowgraph, Registry, Scheduling, Setup, Waveform};
use crate::error::require;
use crate::waveform::Numerology;
use crate::{Error, Result, limits};

/// More threads than this would only wait for the source and for feedback.
const MAX_DEFAULT_THREADS: usize = 4;

/// The bytes that each cell takes: once, on each thread, and on each thread in each receive channel. Frames wait
/// in queues with their samples, and dwells do not. They are the default chain's measured peaks, rounded up.
const FRAME_BYTES: [usize; 3] = [250, 130, 90];
const DWELL_BYTES: [usize; 3] = [20, 0, 50];

/// The copies of one block. A stateless block has one for each thread, and any other has one.
pub(super) type Lanes = Vec<Box<dyn Block>>;

/// A rebuilt block that takes over from the running one at the end of a batch.
pub(super) type Replacement = Arc<Mutex<Option<Box<dyn Block>>>>;

/// The graph of a run. The vectors have one element for each node.
pub(super) struct Plan {
    pub(super) flowgraph: Mutex<Flowgraph>,
    pub(super) registry: Registry,
    pub(super) nodes: Vec<Node>,
    pub(super) ids: Vec<String>,
    /// The dimensions and the receive channels of each node's input.
    shapes: Vec<(Numerology, usize)>,
    pub(super) waveform: Waveform,
    pub(super) context: Context,
    pub(super) threads: usize,
    /// One slot for each lane of each node.
    pub(super) replacements: Vec<Vec<Replacement>>,
}

impl Plan {
    /// Checks the flowgraph, and builds the blocks of each node.
    pub(super) fn new(flowgraph: &Flowgraph, registry: &Registry) -> Result<(Self, Vec<Lanes>)> {
        let waveform = Waveform::read(&flowgraph.waveform)?;
        let nodes = wire(flowgraph, registry)?;
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let mut plan = Self {
            flowgraph: Mutex::new(flowgraph.clone()),
            registry: registry.clone(),
            ids: nodes.iter().map(|node| flowgraph.blocks[node.entry].id.clone()).collect(),
            nodes,
            shapes: Vec::new(),
            waveform,
            context: Context::default(),
            threads: flowgraph.threads.unwrap_or_else(|| cores().min(MAX_DEFAULT_THREADS)),
            replacements: Vec::new(),
        };
        plan.context.reads_settings(flowgraph)?;
        let (mut blocks, mut outputs) = (Vec::new(), Vec::new());
        for index in 0..plan.nodes.len() {
            plan.shapes.push(
                plan.nodes[index]
                    .input
                    .map_or((plan.waveform.numerology, 1), |input| outputs[input]),
            );
            let (lanes, output) = plan.build_lanes(flowgraph, index)?;
            plan.replacements.push(lanes.iter().map(|_| Arc::default()).collect());
            blocks.push(lanes);
            outputs.push(output);
            plan.check_memory(index, output)?;
        }
        Ok((plan, blocks))
    }

    /// Refuses a node whose `output` would take the run over the limit, before later blocks plan for it.
    fn check_memory(&self, index: usize, (grid, channels): (Numerology, usize)) -> Result<()> {
        let is_dwell = grid.frame_samples() > self.waveform.numerology.frame_samples();
        let [once, each, per_channel] = if is_dwell { DWELL_BYTES } else { FRAME_BYTES };
        let bytes = grid.elements()
            * (once + self.threads.min(MAX_DEFAULT_THREADS) * (each + channels * per_channel));
        let gibibytes = |bytes: usize| bytes as f64 / f64::from(1 << 30);
        require!(
            bytes <= limits::MEMORY_BYTES,
            "`{}` gives {channels} channel(s) of {} × {} cells, which on {} thread(s) need about {:.1} GiB; the limit is {} GiB, so use a shorter range or dwell, fewer channels, or fewer --threads",
            self.ids[index],
            grid.subcarriers(),
            grid.symbols(),
            self.threads,
            gibibytes(bytes),
            gibibytes(limits::MEMORY_BYTES)
        );
        Ok(())
    }

    /// Builds a node's blocks, and returns them with the dimensions of their output.
    pub(super) fn build_lanes(
        &self,
        flowgraph: &Flowgraph,
        index: usize,
    ) -> Result<(Lanes, (Numerology, usize))> {
        let (node, id) = (&self.nodes[index], &self.ids[index]);
        let params = &flowgraph.blocks[node.entry].params;
        let build = || {
            let mut setup = Setup {
                id,
                declared: node.kind.params,
                params,
                flowgraph,
                waveform: &self.waveform,
                context: &self.context,
                numerology: self.shapes[index].0,
                channels: self.shapes[index].1,
                parts: &node.parts,
            };
            let locate = |error: Error| {
                let placed = params
                    .entries()
                    .iter()
                    .any(|key| error.to_string().starts_with(&key.place().to_string()));
                if placed { error } else { error.at(format!("{}: block `{id}`", params.place())) }
            };
            let block = guarded(|| self.registry.build(&node.kind, &mut setup)).map_err(locate)?;
            Ok::<_, Error>((block, (setup.numerology, setup.channels)))
        };
        let (first, output) = build()?;
        let spread = first.scheduling() == Scheduling::AnyCore
            && !node.kind.is_source()
            && !self.feeds_deadline(index);
        let mut lanes = vec![first];
        while spread && lanes.len() < self.threads {
            lanes.push(build()?.0);
        }
        Ok((lanes, output))
    }

    /// Whether any node works on grids that span several frames.
    pub(super) fn has_dwells(&self) -> bool {
        self.shapes
            .iter()
            .any(|own| own.0.frame_samples() > self.waveform.numerology.frame_samples())
    }

    /// Whether this node's frames reach a block that must be fed in real time.
    pub(super) fn feeds_deadline(&self, index: usize) -> bool {
        self.nodes.iter().filter(|node| node.kind.has_deadline).any(|sink| {
            std::iter::successors(sink.input, |&node| self.nodes[node].input).any(|up| up == index)
        })
    }
}

//! Runs a pipeline on FutureSDR's scheduler.
//!
//! Waking a block costs more than most kernels, and a frame is best finished while it is in cache.
//! So neighbouring blocks share one FutureSDR block, a stage, and frames travel between stages in
//! small batches. A stage of stateless blocks is copied into lanes that take batches in turn.

mod block;
mod chain;
mod feedback;
mod port;
mod runtime;
mod stage;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use block::StageBlock;
use chain::{Chain, Member};
use feedback::Loop;
use futuresdr::runtime::BlockId;
pub(crate) use runtime::load_runtime_settings;
use stage::Stage;

use super::Scheduling;
use super::board::Load;
use super::lock::lock;
use super::node::Node;
use super::plan::{Lanes, Plan};
use crate::Result;

/// A batch holds about this many samples: four of the paper's frames.
const BATCH_SAMPLES: usize = 40_000;
const MAX_BATCH_FRAMES: usize = 8;
/// A block that runs ahead may queue this many samples: 30 ms at 20 MS/s, which outlasts the work
/// on a dwell.
const AHEAD_SAMPLES: usize = 600_000;

/// Runs the blocks of each node to the end. A block's error is left in the plan's context.
pub(super) fn run(plan: Arc<Plan>, blocks: Vec<Lanes>) -> Result<()> {
    let scheduling: Vec<Scheduling> = blocks
        .iter()
        .map(|lanes| match lanes[0].scheduling() {
            Scheduling::AnyCore if lanes.len() == 1 => Scheduling::InOrder,
            scheduling => scheduling,
        })
        .collect();
    let mut each = plan.nodes.iter().zip(&scheduling);
    let is_live = each.any(|(node, own)| node.kind.is_source() && *own == Scheduling::OwnThread);
    let scheduler = runtime::scheduler(plan.threads, is_live)?;
    let groups = group(&plan, &scheduling);
    let group_of = |node: usize| groups.iter().position(|group| group.contains(&node)).unwrap_or(0);
    let lanes: Vec<usize> = groups.iter().map(|group| blocks[group[0]].len()).collect();
    let lag = lock(&plan.flowgraph).feedback_lag;
    let batch =
        (BATCH_SAMPLES / plan.waveform.numerology.frame_samples()).clamp(1, MAX_BATCH_FRAMES);
    let batch = batch.min((lag as usize / (2 * plan.threads)).max(1));
    let loops: Vec<_> =
        plan.nodes.iter().map(|node| node.feedback.map(|_| Arc::new(Loop::new(lag)))).collect();
    open_board(&plan, &scheduling);

    let mut blocks: Vec<_> = blocks.into_iter().map(Vec::into_iter).collect();
    let mut stages = Vec::new();
    for (index, group) in groups.iter().enumerate() {
        let source = plan.nodes[group[0]].input.map(group_of);
        let fed = (0..groups.len())
            .filter(|&other| plan.nodes[groups[other][0]].input.map(group_of) == Some(index));
        let fed: Vec<usize> = fed.collect();
        for lane in 0..lanes[index] {
            let mut member = |&node: &usize| {
                let sent = plan
                    .nodes
                    .iter()
                    .zip(&loops)
                    .filter(|(receiver, _)| receiver.feedback == Some(node));
                Some(Member {
                    node,
                    block: blocks[node].next()?,
                    replacement: Arc::clone(&plan.replacements[node][lane]),
                    receives: loops[node].clone(),
                    sends: sent.filter_map(|(_, shared)| shared.clone()).next(),
                })
            };
            let chain =
                Chain::new(group.iter().filter_map(&mut member).collect(), Arc::clone(&plan));
            let consumers = fed.iter().map(|&other| lanes[other]).collect();
            let mut stage = Stage::new(
                chain,
                (lane, lanes[index]),
                source.map_or(0, |source| lanes[source]),
                consumers,
                (batch, lag),
            );
            if group.last().is_some_and(|&node| runs_ahead(&plan, &scheduling, node)) {
                // In a live run, every frame in the queue makes the results later.
                let samples = AHEAD_SAMPLES / if is_live && !plan.has_dwells() { 4 } else { 1 };
                let frames = samples / plan.waveform.numerology.frame_samples();
                stage.queue_frames = stage.queue_frames.max(frames);
            }
            stages.push((index, lane, fed.clone(), stage));
        }
    }

    // Sources start last, so that a radio transmits only once every output is open.
    for started in (0..stages.len()).rev() {
        if let Err(error) = stages[started].3.chain.start() {
            plan.context.fail(error.clone());
            stages[started..]
                .iter_mut()
                .for_each(|(.., stage)| stage.chain.finish(&mut Vec::new()));
            return Err(error);
        }
    }

    let (mut placed, mut links) = (Vec::new(), Vec::new());
    for (from, (_, lane, fed, _)) in stages.iter().enumerate() {
        let stages = &stages;
        let lanes_of = |group| (0..stages.len()).filter(move |&to| stages[to].0 == group);
        let targets = fed.iter().copied().flat_map(lanes_of).enumerate();
        links.extend(targets.map(|(output, to)| runtime::Link { from, output, to, input: *lane }));
    }
    for (id, (index, .., stage)) in stages.into_iter().enumerate() {
        let first = groups[index][0];
        let own_thread = scheduling[first] == Scheduling::OwnThread || plan.feeds_deadline(first);
        placed.push(StageBlock::new(BlockId(id), &plan.ids[first], stage, own_thread));
    }
    let _ = plan.context.board().started.set(Instant::now());
    runtime::run(&scheduler, placed, &links)
}

/// Whether a node ends its stage, to have a core of its own.
fn runs_ahead(plan: &Plan, scheduling: &[Scheduling], node: usize) -> bool {
    plan.nodes[node].kind.runs_ahead && scheduling[node] == Scheduling::InOrder && plan.threads > 1
}

/// Groups the nodes into stages.
fn group(plan: &Plan, scheduling: &[Scheduling]) -> Vec<Vec<usize>> {
    let nodes = &plan.nodes;
    // Nodes are in depth-first order, so one that can join its input comes right after it.
    let joins = |node: usize| {
        nodes[node].input.is_some_and(|input| {
            let only_reader = nodes.iter().filter(|other| other.input == Some(input)).count() == 1;
            let is_alike =
                scheduling[input] == scheduling[node] && scheduling[node] != Scheduling::OwnThread;
            // The blocks that feed a deadline have a thread of their own, on which it can wait.
            only_reader
                && (is_alike || nodes[node].kind.has_deadline)
                && !runs_ahead(plan, scheduling, input)
        })
    };
    // A stage waits for feedback before it takes a batch. So a block that receives feedback must
    // be first in its stage, where the frames' indices are already known.
    let must_lead = |node: usize| {
        let elsewhere = nodes[node].feedback.is_some_and(|sender| !(node + 1..=sender).all(joins));
        elsewhere && scheduling[node] == Scheduling::InOrder
    };
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for node in 0..nodes.len() {
        match groups.last_mut() {
            Some(group) if joins(node) && !must_lead(node) => group.push(node),
            _ => groups.push(vec![node]),
        }
    }
    groups
}

fn open_board(plan: &Plan, scheduling: &[Scheduling]) {
    let load = |node: usize| Load {
        id: plan.ids[node].clone(),
        kind: plan.nodes[node].kind.name,
        waits: scheduling[node] == Scheduling::OwnThread,
        nanoseconds: AtomicU64::new(0),
    };
    let board = plan.context.board();
    let _ = board.loads.set((0..plan.nodes.len()).map(load).collect());
    let _ = board.aligns.set(plan.nodes.iter().any(Node::aligns));
}

//! Connects the stages and runs them on FutureSDR's scheduler.
//!
//! FutureSDR's `Runtime` is not used, because making one installs a global logger and opens a
//! control port, and the only way to close that port is to change the whole program's settings.

use futuresdr::runtime::channel::mpsc;
use futuresdr::runtime::dev::Block;
use futuresdr::runtime::scheduler::{Scheduler, SmolScheduler};
use futuresdr::runtime::{Runtime, config};

use super::block::{StageBlock, port_id};
use crate::flowgraph::block::guarded;
use crate::{Error, Result};

/// A connection from an output port of one stage to an input port of a later one.
pub(super) struct Link {
    pub(super) from: usize,
    pub(super) output: usize,
    pub(super) to: usize,
    pub(super) input: usize,
}

/// Makes FutureSDR read its settings, if it has not done so yet.
///
/// It looks for them in ./config.toml among other places, and panics on a value that it cannot
/// parse. A program that wants that file ignored can call this first from another folder.
pub(crate) fn load_runtime_settings() -> Result<()> {
    guarded(|| Ok(config::config())).map(drop).map_err(|_| {
        Error::invalid(
            "FutureSDR cannot read its own settings; check the FUTURESDR_ variables, \
             ~/.config/futuresdr/config.toml, and any config.toml in the working folder",
        )
    })
}

/// A scheduler with this many worker threads. A live source has threads that interrupt them.
///
/// On a machine with two cores, Linux then leaves both workers on one core for seconds while the
/// other idles, so each is pinned to its own. With more cores, they stay free to leave a busy one.
pub(super) fn scheduler(threads: usize, is_live: bool) -> Result<SmolScheduler> {
    let has_two_cores = || core_affinity::get_core_ids().is_some_and(|cores| cores.len() == 2);
    let pins = is_live && threads == 2 && has_two_cores();
    load_runtime_settings().map(|()| SmolScheduler::new(threads, pins))
}

/// Runs the stages until all have finished.
pub(super) fn run(
    scheduler: &SmolScheduler,
    mut stages: Vec<StageBlock>,
    links: &[Link],
) -> Result<()> {
    for link in links {
        let (earlier, later) = stages.split_at_mut(link.to);
        later[0]
            .stream_input(&port_id(link.input))
            .and_then(|reader| {
                earlier[link.from].connect_stream_output(&port_id(link.output), reader)
            })
            .map_err(|error| Error::failed(format!("the runtime failed: {error}")))?;
    }
    let blocks = stages.into_iter().map(|stage| Box::new(stage) as Box<dyn Block>).collect();
    let (messages, _) = mpsc::channel(1);
    // No block is dropped until all have finished.
    let tasks = scheduler.run_flowgraph(blocks, &messages).into_iter();
    drop(tasks.map(Runtime::block_on).collect::<Vec<_>>());
    Ok(())
}

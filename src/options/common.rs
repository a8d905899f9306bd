//! The flags that `run` and `replay` share.

use std::path::PathBuf;

use super::flags::{Flag, apply_sets};
use super::outputs::Outputs;
use super::processing::Processing;
use crate::Result;
use crate::error::require;
use crate::flowgraph::{Flowgraph, Registry};

#[derive(clap::Args)]
pub(crate) struct Common {
    /// Set a parameter of a block or of `waveform`; may be repeated, and comes after all other flags
    #[arg(long, value_name = "BLOCK.PARAM=VALUE")]
    set: Vec<String>,
    /// End after this many frames
    #[arg(long, value_name = "N")]
    frames: Option<String>,
    /// End after this much signal
    #[arg(long, value_name = "SECONDS")]
    duration: Option<String>,
    /// A design file from `fullframe design`
    #[arg(long, value_name = "FILE")]
    design: Option<PathBuf>,
    /// Threads to spread the frames over; results do not depend on it [default: the cores, up to 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    threads: Option<u8>,
    #[command(flatten)]
    pub(crate) processing: Processing,
    #[command(flatten)]
    pub(crate) outputs: Outputs,
}

impl Common {
    /// The flowgraph with the flags applied.
    pub(crate) fn apply(&self, mut flowgraph: Flowgraph, registry: &Registry) -> Result<Flowgraph> {
        Flag::new(&mut flowgraph, "--design").set_path(
            "waveform",
            "design",
            self.design.as_deref(),
        )?;
        if self.duration.is_some() {
            let timed = |kind: &&crate::flowgraph::BlockType| {
                kind.param("duration_s").is_some() && !flowgraph.ids_of(kind.name).is_empty()
            };
            let sources: Vec<_> = registry.types().iter().filter(timed).collect();
            // Only a radio knows its own sample rate.
            let source =
                sources.iter().find(|kind| kind.param("device").is_some()).or(sources.first());
            let source = source.ok_or_else(|| crate::Error::invalid("--duration: no source of this flowgraph has a `duration_s` parameter; use --frames"))?;
            Flag::new(&mut flowgraph, "--duration").set(
                source.name,
                "duration_s",
                self.duration.as_ref(),
            )?;
            flowgraph
                .blocks
                .iter_mut()
                .filter(|block| sources.iter().any(|kind| block.is(kind.name)))
                .for_each(|block| drop(block.params.remove("frames")));
        }
        if self.frames.is_some() {
            let limited = |kind: &&crate::flowgraph::BlockType| {
                kind.is_source()
                    && kind.param("frames").is_some()
                    && !flowgraph.ids_of(kind.name).is_empty()
            };
            let sources: Vec<&str> =
                registry.types().iter().filter(limited).map(|kind| kind.name).collect();
            require!(
                !sources.is_empty(),
                "--frames: no source of this flowgraph has a `frames` parameter; stop it with Ctrl-C instead"
            );
            sources.iter().try_for_each(|kind| {
                Flag::new(&mut flowgraph, "--frames").set(kind, "frames", self.frames.as_ref())
            })?;
        }
        self.processing.apply(&mut flowgraph)?;
        // The sets are applied twice: first so that --view sees the final source, and again for the
        // blocks that the output flags add.
        self.set.chunks(1).for_each(|set| drop(apply_sets(&mut flowgraph, set)));
        self.outputs.apply(&mut flowgraph, registry, self.processing.movers)?;
        apply_sets(&mut flowgraph, &self.set)?;
        if let Some(threads) = self.threads {
            flowgraph.set_threads(threads.into());
        }
        Ok(flowgraph)
    }

    /// Whether the user has said when the run ends.
    pub(crate) fn has_end(&self) -> bool {
        self.frames.is_some() || self.duration.is_some()
    }
}

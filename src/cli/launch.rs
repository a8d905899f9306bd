//! What `run` and `replay` share: their common flags, and running a flowgraph to its end.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::flags::{Flag, apply_sets};
use super::outputs::Outputs;
use super::processing::Processing;
use super::view::Linger;
use crate::Result;
use crate::blocks::report::PipeClosed;
use crate::error::require;
use crate::flowgraph::{Context, Flowgraph, Pipeline, Registry, Summary};
use crate::recording::{Kind, check_output, write_file};

#[derive(clap::Args)]
pub(super) struct Common {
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
    pub(super) processing: Processing,
    #[command(flatten)]
    outputs: Outputs,
}

impl Common {
    /// The flowgraph with the flags applied.
    pub(super) fn apply(&self, mut flowgraph: Flowgraph, registry: &Registry) -> Result<Flowgraph> {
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

    /// Runs to the end, and writes the summary.
    pub(super) fn launch(&self, pipeline: Pipeline) -> Result<()> {
        let context = pipeline.context().clone();
        let summary_path = self.outputs.summary.as_deref();
        if let Some(path) = summary_path {
            check_output(path, Kind::Summary, self.outputs.force)?;
            context.claim(path, "--summary")?;
        }
        stop_on_interrupt(context.clone());
        let linger = (self.frames.is_none() && self.duration.is_none())
            .then(|| Linger::at_terminal(&context))
            .flatten();
        let outcome = pipeline.run();

        // A run that failed half-way still has figures worth keeping.
        let summary = Summary::of(&context);
        let saved = summary_path
            .filter(|_| summary.wall_s > 0.0)
            .map_or(Ok(()), |path| save(&summary, path));
        if outcome.is_ok() && !self.outputs.quiet && !context.shared::<PipeClosed>().0.load(Relaxed)
        {
            let Summary { frames, dropped_frames, detections, wall_s, realtime_factor, .. } =
                summary;
            let _ = writeln!(
                std::io::stderr(),
                "{}, {dropped_frames} dropped, {} in {wall_s:.2} s ({realtime_factor:.2} × real time)",
                counted(frames, "frame"),
                counted(detections, "detection")
            );
        }
        outcome.and(saved)?;
        if let Some(linger) = linger {
            linger.until_stopped(&context);
        }
        Ok(())
    }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn save(summary: &Summary, path: &Path) -> Result<()> {
    let text = format!("{:#}\n", summary.to_json());
    if path == Path::new("-") {
        return super::print(&text);
    }
    write_file(path, text.as_bytes())
}

/// The first Ctrl-C drains the graph. A second one stops the transmitter and exits at once.
fn stop_on_interrupt(context: Context) {
    let interrupted = AtomicBool::new(false);
    // This fails only if the program that embeds the command line has a handler of its own.
    let _ = ctrlc::set_handler(move || {
        if interrupted.swap(true, Relaxed) {
            context.abort();
            std::process::exit(130);
        }
        context.stop();
    });
}

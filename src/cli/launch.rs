//! Runs a flowgraph to its end, as the whole program.

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::Result;
use crate::blocks::report::PipeClosed;
use crate::flowgraph::{Context, Pipeline, Summary};
use crate::options::Common;
use crate::recording::{Kind, check_output, write_file};
use crate::view::Hub;

/// Runs to the end, and writes the summary.
pub(super) fn launch(common: &Common, pipeline: Pipeline) -> Result<()> {
    let context = pipeline.context().clone();
    let summary_path = common.outputs.summary.as_deref();
    if let Some(path) = summary_path {
        check_output(path, Kind::Summary, common.outputs.force)?;
        context.claim(path, "--summary")?;
    }
    stop_on_interrupt(context.clone());
    let linger = (!common.has_end()).then(|| Linger::at_terminal(&context)).flatten();
    let outcome = pipeline.run();

    // A run that failed half-way still has figures worth keeping.
    let summary = Summary::of(&context);
    let saved =
        summary_path.filter(|_| summary.wall_s > 0.0).map_or(Ok(()), |path| save(&summary, path));
    if outcome.is_ok() && !common.outputs.quiet && !context.shared::<PipeClosed>().0.load(Relaxed) {
        let Summary { frames, dropped_frames, detections, wall_s, realtime_factor, .. } = summary;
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

/// Keeps the page up after a run that ends by itself, since a short one ends before it is seen.
struct Linger(Arc<Hub>);

impl Linger {
    /// It applies only at a terminal, so that no script waits.
    fn at_terminal(context: &Context) -> Option<Self> {
        (std::io::stdout().is_terminal() && std::io::stderr().is_terminal()).then(|| {
            let hub = context.shared::<Hub>();
            hub.outlive_run();
            Self(hub)
        })
    }

    fn until_stopped(self, context: &Context) {
        if self.0.is_serving() && !context.is_stopping() {
            let _ = writeln!(std::io::stderr(), "The live page stays up until Ctrl-C.");
            while !context.is_stopping() {
                std::thread::sleep(Duration::from_millis(50));
            }
        }
    }
}

impl Drop for Linger {
    fn drop(&mut self) {
        self.0.close();
    }
}

//! Writes detections to standard output.

mod table;

use std::io::{ErrorKind, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::output::{Printed, claim_standard_output};
use crate::flowgraph::{
    Block, BlockType, Board, Context, Frame, FrameReport, Param, Setup, Summary,
};
use crate::{Error, Result};

pub(super) const TYPE: BlockType = BlockType::new("report", "Writes the detections and tracks to standard output.", build)
    .needs(&["detections"]).reads(&["tracks", "geometry"])
    .sink()
    .results_only()
    .params(&[Param::choice(
        "format",
        &["status", "table", "json", "none"],
        "A status display that is updated a few times a second, a table of every detection, or one JSON line for each frame.",
    )
    .default("status")]);

/// Whether the reader of standard output has gone away, as `head` does.
#[derive(Default)]
pub(crate) struct PipeClosed(pub(crate) AtomicBool);

struct Report {
    format: Format,
    tracked: bool,
    heading: String,
    text: Vec<u8>,
    context: Context,
}

enum Format {
    Status(Box<Status>),
    Table { headed: bool },
    Json,
    None,
}

struct Status {
    terminal: bool,
    shown_at: Option<Instant>,
    /// The newest frame, if it has not been shown.
    unshown: Option<FrameReport>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let terminal = std::io::stdout().is_terminal()
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
    let format = match setup.text("format")?.as_str() {
        "status" => Format::Status(Box::new(Status { terminal, shown_at: None, unshown: None })),
        "table" => Format::Table { headed: false },
        "json" => Format::Json,
        _ => Format::None,
    };
    if !matches!(format, Format::None) {
        claim_standard_output(setup, Printed::Detections)?;
    }
    Ok(Box::new(Report {
        format,
        tracked: setup.input_has("tracks"),
        heading: table::heading(setup.channels()),
        text: Vec::new(),
        context: setup.context().clone(),
    }))
}

impl Block for Report {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let line = || FrameReport::of(&frame, self.tracked);
        match &mut self.format {
            Format::Status(status) => {
                status.unshown = Some(line());
                let period = Duration::from_millis(if status.terminal { 250 } else { 1000 });
                if status.shown_at.is_none_or(|shown| shown.elapsed() >= period) {
                    status.show(&self.context, &self.heading, &mut self.text, false);
                }
            }
            Format::Table { headed } => {
                let heading = (!std::mem::replace(headed, true)).then_some(&*self.heading);
                table::rows(&line(), heading, &mut self.text)
            }
            Format::Json => {
                serde_json::to_writer(&mut self.text, &line())
                    .map_err(|error| Error::failed(error.to_string()))?;
                self.text.push(b'\n');
            }
            Format::None => {}
        }
        let board = self.context.board();
        Board::count(&board.detections, frame.detections.len() as u64);
        board.record_latency(frame.arrival.elapsed());
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        if let Format::Status(status) = &mut self.format {
            status.show(&self.context, &self.heading, &mut self.text, true);
        }
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        let written = if self.text.is_empty() { Ok(()) } else { write_out(&self.text) };
        self.text.clear();
        match written {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                self.context.shared::<PipeClosed>().0.store(true, Relaxed);
                self.context.stop();
                self.format = Format::None;
                Ok(())
            }
            written => written.map_err(|error| {
                Error::failed(format!("cannot write to standard output: {error}"))
            }),
        }
    }
}

fn write_out(text: &[u8]) -> std::io::Result<()> {
    let mut stdout = std::io::stdout().lock();
    stdout.write_all(text)?;
    stdout.flush()
}

impl Status {
    fn show(&mut self, context: &Context, heading: &str, text: &mut Vec<u8>, last: bool) {
        let Some(line) = self.unshown.take() else {
            if last && self.terminal && self.shown_at.is_some() {
                text.extend(b"\x1b[J");
            }
            return;
        };
        let status = table::status(&line, heading, &Summary::of(context));
        self.shown_at = Some(Instant::now());
        if !self.terminal {
            let _ = writeln!(text, "{status}");
            return;
        }
        // The cursor goes back to the status's top, so that a log line lands above the next one.
        let _ = write!(text, "\x1b[J{status}");
        if !last {
            let _ = write!(text, "\x1b[{}A", status.lines().count());
            self.unshown = Some(line);
        }
    }
}

//! `fullframe design`.

mod picture;
mod report;
mod request;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressStyle};

use crate::design::{Design, Figures, OperatingPoint};
use crate::error::require;
use crate::recording::{Kind, check_output, is_standard_output, resolve, write_file};
use crate::{Result, limits, settings};
use request::Request;
pub(super) use request::region;

/// Design a frame: constellation, bit labels, pilot placement and power split
#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Examples:
  fullframe design --output frame.json --plot frame.png
  fullframe design --output frame.json --order 32 --qos 0.95 --snr-db 18
  fullframe design --output frame.json --subcarriers 64 --symbols 16 --active-subcarriers 52
  fullframe design --inspect frame.json"
)]
pub(super) struct Args {
    /// The design file to write, or - for standard output. It replaces an earlier design
    #[arg(short, long, value_name = "FILE", required_unless_present = "inspect")]
    output: Option<PathBuf>,
    /// Draw the constellation, the pilot mask and the mask's ambiguity
    #[arg(long, value_name = "FILE.png")]
    plot: Option<PathBuf>,
    /// Instead of designing, check a design file and print its figures
    #[arg(long, value_name = "FILE", conflicts_with_all = ["output", "Request"])]
    inspect: Option<PathBuf>,
    /// Replace an existing file even if it is not an earlier design or its plot
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    request: Request,
}

pub(super) fn run(args: Args) -> Result<()> {
    let outputs = [(&args.output, Kind::Design), (&args.plot, Kind::Picture(picture::SOFTWARE))];
    for (path, kind) in outputs {
        path.iter().try_for_each(|path| check_output(path, kind, args.force))?;
    }
    if let (Some(design), Some(plot)) = (args.output.as_ref().or(args.inspect.as_ref()), &args.plot)
    {
        require!(
            resolve(design) != resolve(plot),
            "the plot would replace the design {}; give --plot another name",
            design.display()
        );
    }
    let (design, choice) = match &args.inspect {
        Some(path) => (read(path)?, None),
        None => search(&args.request).map(|(design, choice)| (design, Some(choice)))?,
    };
    let goals = design.goals().cloned().unwrap_or_default();
    let figures = Figures::new(design.format(), &goals)?;
    let report = report::describe(&design, &goals, &figures, choice.as_ref());
    let is_piped = outputs.iter().flat_map(|own| own.0).any(|path| is_standard_output(path));
    if let Some(path) = &args.output {
        write_file(path, design.to_json().as_bytes())?;
    }
    if let Some(path) = &args.plot {
        write_file(path, &picture::png(design.format(), &goals, &figures)?)?;
    }
    if is_piped {
        eprint!("{report}");
        return Ok(());
    }
    super::print(&report)
}

pub(super) fn read(path: &Path) -> Result<Design> {
    Design::from_json(&settings::read_text(path, limits::METADATA_BYTES)?)
        .map_err(|error| error.at(path.display()))
}

/// Designs with a progress bar on a terminal, and otherwise with a line for each stage.
fn search(request: &Request) -> Result<(Design, OperatingPoint)> {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}");
    let bar =
        ProgressBar::new(1).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let is_terminal = std::io::stderr().is_terminal();
    let watcher = |stage: &str, done: usize, steps: usize| {
        if done == 0 {
            let message = format!("searching: {stage}");
            if !is_terminal {
                tracing::info!("{message}");
            }
            bar.set_message(message);
            bar.set_length(steps as u64);
        }
        bar.set_position(done as u64);
    };
    let outcome = Design::watched(request.symbols, &request.active()?, &request.goals(), &watcher);
    bar.finish_and_clear();
    outcome.map(|(design, choice)| (design.with_command(request.command()), choice))
}

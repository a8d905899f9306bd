//! The command line.

mod blocks;
mod calibrate;
mod check;
mod convert;
mod design;
mod devices;
mod info;
mod launch;
mod ofdm_advice;
mod run;
mod selftest;
mod show;
mod study;

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::flowgraph::{Opened, Registry, load_runtime_settings};
use crate::options::replay;
use crate::{Error, Result, text};

/// Real-time OFDM sensing and communication: one OFDM stream carries data and is also a radar
#[derive(Parser)]
#[command(name = "fullframe", version, max_term_width = 100)]
#[command(after_help = "Examples:
  fullframe run
  fullframe run demo --view
  fullframe replay capture.sigmf-meta --json")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(Box<run::Args>),
    Replay(Box<replay::Args>),
    Calibrate(Box<calibrate::Args>),
    Check(check::Args),
    Blocks(blocks::Args),
    Show(show::Args),
    Devices(devices::Args),
    Selftest(selftest::Args),
    Design(design::Args),
    Study(study::Args),
    Info(info::Args),
    Convert(convert::Args),
    /// Print a shell's completion script
    #[command(after_help = "Example:
  fullframe completions bash > ~/.local/share/bash-completion/completions/fullframe")]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// Runs the `fullframe` command on the process's arguments.
pub fn main() -> ExitCode {
    main_with(&Registry::default())
}

/// As [`main`], with your own block types.
///
/// Both act as the whole program: they install a logger and a Ctrl-C handler, and they step out of
/// a working folder that holds a `config.toml` while FutureSDR reads its settings. Nothing else in
/// the library does any of this.
#[expect(clippy::disallowed_methods, reason = "this is the whole program")]
pub fn main_with(registry: &Registry) -> ExitCode {
    let log =
        tracing_subscriber::fmt().with_writer(std::io::stderr).without_time().with_target(false);
    let _ = log.with_ansi(std::io::stderr().is_terminal()).log_internal_errors(false).try_init();
    let command = Cli::parse().command;
    let outcome = ignore_stray_config().and_then(|()| match command {
        Command::Run(args) => run::run(*args, registry),
        Command::Replay(args) => {
            args.flowgraph(Opened::default(), registry).and_then(|flowgraph| {
                launch::launch(&args.common, args.pipeline(flowgraph, registry)?)
            })
        }
        Command::Calibrate(args) => calibrate::run(*args, registry),
        Command::Check(args) => check::run(args, registry),
        Command::Blocks(args) => blocks::run(args, registry),
        Command::Show(args) => show::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "fullframe", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
        Command::Devices(args) => devices::run(args),
        Command::Selftest(args) => selftest::run(args),
        Command::Design(args) => design::run(args),
        Command::Study(args) => study::run(args),
        Command::Info(args) => info::run(args),
        Command::Convert(args) => convert::run(args),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "error: {}", text::printable(&error.to_string()));
            ExitCode::from(error.exit_status())
        }
    }
}

/// Keeps FutureSDR from reading ./config.toml, which usually belongs to another program. It has no
/// option for that, so its settings are loaded from the nearest folder above that has no such file.
#[expect(clippy::disallowed_methods, reason = "only `main_with` calls this")]
fn ignore_stray_config() -> Result<()> {
    let has_config = |folder: &Path| folder.join("config.toml").exists();
    let Some(here) = std::env::current_dir().ok().filter(|here| has_config(here)) else {
        return Ok(());
    };
    let away = here.ancestors().find(|folder| !has_config(folder));
    if away.is_none_or(|away| std::env::set_current_dir(away).is_err()) {
        return Ok(());
    }
    // A command that needs the runtime meets the same error again, and reports it.
    let _ = load_runtime_settings();
    std::env::set_current_dir(&here)
        .map_err(|error| Error::failed(format!("cannot return to {}: {error}", here.display())))
}

/// Writes a result to standard output. A reader that has gone away is no error.
fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Error::failed(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

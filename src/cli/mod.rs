//! The command line.

mod convert;
mod design;
mod info;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{Error, Result, text};

#[derive(Parser)]
#[command(name = "fullframe", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Design(design::Args),
    Info(info::Args),
    Convert(convert::Args),
}

/// Runs the `fullframe` command on the process's arguments.
pub fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).without_time().with_target(false).init();
    let outcome = match Cli::parse().command {
        Command::Design(args) => design::run(args),
        Command::Info(args) => info::run(args),
        Command::Convert(args) => convert::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", text::printable(&error.to_string()));
            ExitCode::from(error.exit_status())
        }
    }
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

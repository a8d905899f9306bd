//! `fullframe check`.

use std::path::PathBuf;

use super::flags::apply_sets;
use crate::flowgraph::{Flowgraph, Registry};
use crate::{Result, text};

/// Validate a flowgraph and the files that it names, without running it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fullframe check mine.toml
  fullframe check demo --set filter.kind=rf")]
pub(super) struct Args {
    /// A TOML file, or the name of a built-in flowgraph
    flowgraph: PathBuf,
    /// Set a parameter first
    #[arg(long, value_name = "BLOCK.PARAM=VALUE")]
    set: Vec<String>,
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<()> {
    let mut flowgraph = Flowgraph::open(&args.flowgraph)?;
    apply_sets(&mut flowgraph, &args.set)?;
    flowgraph.build(registry)?;
    let name = text::printable(&args.flowgraph.to_string_lossy());
    super::print(&format!(
        "{name} is valid: {} blocks, {} connections\n",
        flowgraph.blocks.len(),
        flowgraph.connections.len()
    ))
}

//! `fullframe check`.

use std::path::PathBuf;

use crate::flowgraph::{Block, Flowgraph, Registry};
use crate::options::flags::apply_sets;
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
    let (registry, remedies) = without_unnamed_recordings(&flowgraph, registry)?;
    flowgraph.build(&registry)?;
    let name = text::printable(&args.flowgraph.to_string_lossy());
    super::print(&format!(
        "{name} is valid: {} blocks, {} connections\n{remedies}",
        flowgraph.blocks.len(),
        flowgraph.connections.len()
    ))
}

/// A flowgraph may leave its recording to be named when it is run. The rest of it is still checked.
fn without_unnamed_recordings(
    flowgraph: &Flowgraph,
    registry: &Registry,
) -> Result<(Registry, String)> {
    struct Unnamed;
    impl Block for Unnamed {}

    let (mut patched, mut remedies) = (registry.clone(), String::new());
    for kind in registry.types().iter().filter(|kind| kind.param("rx").is_some()) {
        let blocks: Vec<_> = flowgraph.blocks.iter().filter(|block| block.is(kind.name)).collect();
        if blocks.iter().all(|block| block.params.get("rx").is_none()) {
            patched.add_with(*kind, |_| Ok(Box::new(Unnamed)))?;
            remedies.extend(
                blocks.iter().map(|block| format!("To run it, add --set {}.rx=FILE\n", block.id)),
            );
        }
    }
    Ok((patched, remedies))
}

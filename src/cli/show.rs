//! `fullframe show`.

use crate::flowgraph::Flowgraph;
use crate::settings::builtin;
use crate::{Error, Result, text};

/// Print a built-in flowgraph, scene, design or device profile to start from
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fullframe show
  fullframe show demo > mine.toml
  fullframe show scenes/demo.toml > scene.toml")]
pub(super) struct Args {
    /// Which one [default: list them]
    name: Option<String>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let others = || builtin::FILES.iter().map(|(file, _)| *file).filter(|file| file.contains('/'));
    let Some(name) = args.name else {
        let mut list = String::from("Flowgraphs:\n");
        for name in builtin::flowgraphs() {
            let flowgraph = Flowgraph::open(format!("{}{name}", builtin::PREFIX).as_ref())?;
            list += &format!("  {name:11} {}\n", flowgraph.description);
        }
        list += "Files, which a path names as builtin:NAME:\n";
        list.extend(others().map(|file| format!("  {file}\n")));
        return super::print(&list);
    };
    match builtin::find(name.trim_start_matches(builtin::PREFIX)) {
        Some((_, text)) => super::print(text),
        None => Err(Error::invalid(format!(
            "`{name}` is not built in; {}",
            text::suggest(&name, builtin::flowgraphs().chain(others()))
        ))),
    }
}

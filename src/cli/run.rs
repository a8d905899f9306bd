//! `fullframe run`.

use std::path::PathBuf;

use crate::Result;
use crate::error::require;
use crate::flowgraph::{Flowgraph, Registry};
use crate::options::Common;
use crate::options::flags::Flag;

/// Run a flowgraph
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fullframe run
  fullframe run demo --set filter.kind=mf
  fullframe run indoor --json --record walk
  fullframe run live --device hw/virtual.toml")]
pub(super) struct Args {
    /// A TOML file, or the name of a built-in flowgraph; `fullframe show` lists them
    #[arg(value_name = "FILE.toml|NAME", default_value = "demo")]
    flowgraph: PathBuf,
    /// The radio: a device profile, or SoapySDR arguments such as driver=uhd
    #[arg(long, value_name = "PROFILE.toml|SOAPY_ARGS")]
    device: Option<String>,
    /// Send this file's samples or symbols instead of random frames, and correlate with them
    #[arg(long, value_name = "FILE")]
    tx: Option<PathBuf>,
    /// Repeat that file until the run ends
    #[arg(long, requires = "tx")]
    loop_tx: bool,
    #[command(flatten)]
    common: Common,
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<()> {
    let mut flowgraph = Flowgraph::open(&args.flowgraph)?;
    if args.device.is_some() {
        let radios = registry.types().iter().filter(|kind| {
            kind.param("device").is_some() && !flowgraph.ids_of(kind.name).is_empty()
        });
        let radios: Vec<&str> = radios.map(|kind| kind.name).collect();
        require!(
            !radios.is_empty(),
            "--device: this flowgraph has no radio; run the `live` flowgraph"
        );
        radios.iter().try_for_each(|kind| {
            Flag::new(&mut flowgraph, "--device").set(kind, "device", args.device.as_ref())
        })?;
    }
    if args.tx.is_some() {
        let (sources, senses) =
            (flowgraph.ids_of("random_payload"), !flowgraph.ids_of("sync").is_empty());
        require!(
            !sources.is_empty(),
            "--tx: this flowgraph has no `random_payload` block for the file to replace; run `live` or `simulate`"
        );
        for id in sources {
            flowgraph.set(&format!("{id}.type"), "tx_file")?;
            flowgraph
                .blocks
                .iter_mut()
                .filter(|block| block.id == id)
                .for_each(|block| drop(block.params.remove("seed")));
        }
        let mut flag = Flag::new(&mut flowgraph, "--tx");
        ["mapper", "modulator"].into_iter().for_each(|kind| flag.remove(kind));
        flag.set_path("tx_file", "tx", args.tx.as_deref())?;
        flag.set("tx_file", "loop_tx", Some(args.loop_tx))?;
        if senses {
            crate::options::processing::use_correlator(&mut flag)?;
        }
    }
    super::launch::launch(&args.common, args.common.apply(flowgraph, registry)?.build(registry)?)
}

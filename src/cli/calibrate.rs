//! `fullframe calibrate`.

use std::fmt::Write;
use std::path::PathBuf;

use crate::Result;
use crate::dsp::{from_db, to_db};
use crate::flowgraph::{Opened, Registry};
use crate::options::flags::{Flag, apply_sets};
use crate::options::processing::{GRID_SOURCES, set_spacing};
use crate::options::replay::{self, Input};
use crate::sensing::calibration::Calibration;

/// The blocks that lead from a recording to each channel's grid.
const KEPT: [&str; 7] =
    ["recording", "sync", "self_interference", "reference", "demodulator", "correlator", "array"];

/// Measure the channels of a receive array on a reflector at a known position
#[derive(clap::Args)]
#[command(after_help = "Example:
  fullframe calibrate reflector.sigmf-meta --range 60 --azimuth 0 --output array.json
  fullframe replay walk.sigmf-meta --calibration array.json")]
pub(super) struct Args {
    /// A recording of the reflector, at rest and clear of other echoes
    rx: PathBuf,
    /// The reflector's range
    #[arg(long, value_name = "METRES")]
    range: String,
    /// Its azimuth from boresight; positive is towards the last channel
    #[arg(long, value_name = "DEGREES", allow_hyphen_values = true)]
    azimuth: String,
    /// The calibration file
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// The distance from one receive channel to the next [default: half a wavelength]
    #[arg(long, value_name = "METRES")]
    array_spacing: Option<String>,
    /// Set a parameter of a block, such as sync.delay=120; may be repeated
    #[arg(long, value_name = "BLOCK.PARAM=VALUE")]
    set: Vec<String>,
    /// Replace an existing file
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    input: Input,
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<()> {
    let mut flowgraph = replay::flowgraph(&args.rx, &args.input, None, Opened::default())?;
    let mut flag = Flag::new(&mut flowgraph, "calibrate");
    registry
        .types()
        .iter()
        .filter(|kind| !KEPT.contains(&kind.name))
        .for_each(|kind| flag.remove(kind.name));
    set_spacing(&mut flowgraph, args.array_spacing.as_deref())?;
    let last = [&["array"][..], &GRID_SOURCES].concat();
    Flag::new(&mut flowgraph, "--output").ensure("calibrator", &last)?.set_path(
        "calibrator",
        "path",
        Some(&args.output),
    )?;
    Flag::new(&mut flowgraph, "--range").set("calibrator", "range_m", Some(&args.range))?;
    Flag::new(&mut flowgraph, "--azimuth").set("calibrator", "azimuth_deg", Some(&args.azimuth))?;
    Flag::new(&mut flowgraph, "--force").set("calibrator", "overwrite", Some(args.force))?;
    apply_sets(&mut flowgraph, &args.set)?;
    replay::build(flowgraph, registry)?.run()?;
    super::print(&table(&Calibration::load(&args.output)?))
}

fn table(calibration: &Calibration) -> String {
    let mut text = "channel   gain dB   phase °  delay ns\n".to_owned();
    for (number, chain) in calibration.chains.iter().enumerate() {
        let (gain_db, phase_deg) = (to_db(chain.gain.norm_sqr()), chain.gain.arg().to_degrees());
        let _ = writeln!(
            text,
            "{number:7}  {gain_db:8.2}  {phase_deg:8.1}  {:8.2}",
            chain.delay_s * 1e9
        );
    }
    let error_deg = from_db(-calibration.purity_db).sqrt().to_degrees();
    let _ = writeln!(
        text,
        "The reflector is {:.0} dB over noise and other echoes, so the phases are good to about {error_deg:.1}°.",
        calibration.purity_db
    );
    if calibration.chains.iter().any(|chain| chain.leakage.is_none()) {
        text += "The leakage is too weak to carry the phases over a restart of the radio.\n";
    }
    text
}

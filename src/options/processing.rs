//! The flags of `run` and `replay` that change the sensing chain.

use std::path::PathBuf;

use super::flags::Flag;
use crate::flowgraph::Flowgraph;
use crate::{Error, Result, text};

/// The blocks behind which the grids of single frames are clean, best first.
pub(crate) const GRID_SOURCES: [&str; 2] = ["correlator", "demodulator"];

#[derive(clap::Args)]
#[command(next_help_heading = "Processing")]
pub(crate) struct Processing {
    /// The paper's processing and nothing else: delay 0, back-off 0, no window, cancellation or
    /// tracking, CFAR in the declared regions, and the matrix pencil
    #[arg(long)]
    pub(crate) plain: bool,
    /// Leave out the canceller: the paper's receiver on a real radio, behind self_interference
    #[arg(long)]
    no_canceller: bool,
    /// Where in RX the first TX sample arrives, which is range zero; auto takes the first static path
    #[arg(long, value_name = "auto|SAMPLES", allow_hyphen_values = true)]
    pub(crate) delay: Option<String>,
    /// How far the FFT window starts before the end of the CP [default: a quarter of it]
    #[arg(long, value_name = "SAMPLES")]
    backoff: Option<String>,
    /// Move range zero this many metres out from the delay, for cables
    #[arg(long, value_name = "METRES", allow_hyphen_values = true)]
    range_offset: Option<String>,
    /// Search this far, past the cyclic prefix and past one symbol, by correlating samples
    #[arg(long, value_name = "METRES")]
    max_range: Option<String>,
    /// Correlate samples, which needs no symbol grid [default: on if TX is not aligned to symbols]
    #[arg(long)]
    correlate: bool,
    /// The receive filter
    #[arg(long, value_name = "mf|rf|wiener|roi-mmf")]
    filter: Option<String>,
    /// Declare a region, in cells; may be repeated
    #[arg(long, value_name = "Q,K,HALF_Q,HALF_K", allow_hyphen_values = true, value_parser = numbers::<4>)]
    roi: Vec<[f64; 4]>,
    /// Declare a region, in metres and m/s; may be repeated
    #[arg(long, value_name = "FROM_M,TO_M,FROM_MPS,TO_MPS", allow_hyphen_values = true, value_parser = numbers::<4>)]
    region: Vec<[f64; 4]>,
    /// Declare a scatterer's centre, in cells; may be repeated
    #[arg(long, value_name = "Q,K", allow_hyphen_values = true, value_parser = numbers::<2>)]
    scatterer: Vec<[f64; 2]>,
    /// A taper on both axes of the map
    #[arg(long, value_name = "none|hann|hamming|blackman-harris")]
    window: Option<String>,
    /// The probability of a false alarm in each cell [default: 1e-6]
    #[arg(long, value_name = "P")]
    pfa: Option<String>,
    /// Refinement below one cell
    #[arg(long, value_name = "matrix-pencil|ml|none")]
    estimator: Option<String>,
    /// Integrate this many frames coherently, and report once for each dwell
    #[arg(long, value_name = "FRAMES")]
    integrate: Option<String>,
    /// Leave static echoes out of the map, and report only the tracks that move
    #[arg(long)]
    pub(crate) movers: bool,
    /// The distance from one receive channel to the next [default: half a wavelength]
    #[arg(long, value_name = "METRES")]
    array_spacing: Option<String>,
    /// The receive channels' gains, phases and delays, from `fullframe calibrate`, or ideal if
    /// they are known to be matched; without it, a radio's detections have no azimuth
    #[arg(long, value_name = "FILE|ideal")]
    calibration: Option<PathBuf>,
}

fn numbers<const N: usize>(list: &str) -> Result<[f64; N]> {
    let numbers: Vec<f64> = list.split(',').map(text::number).collect::<Result<_>>()?;
    numbers
        .try_into()
        .map_err(|_| Error::invalid(format!("give {N} numbers, with commas between them")))
}

impl Processing {
    pub(crate) fn apply(&self, flowgraph: &mut Flowgraph) -> Result<()> {
        if self.plain {
            make_plain(flowgraph)?;
        }
        if self.no_canceller {
            Flag::new(flowgraph, "--no-canceller").remove("canceller");
        }
        for (flag, kind, key, value) in [
            ("--delay", "sync", "delay", &self.delay),
            ("--backoff", "sync", "backoff", &self.backoff),
            ("--range-offset", "sync", "offset_m", &self.range_offset),
            ("--filter", "filter", "kind", &self.filter),
            ("--window", "map", "range_window", &self.window),
            ("--window", "map", "doppler_window", &self.window),
            ("--pfa", "cfar", "pfa", &self.pfa),
        ] {
            Flag::new(flowgraph, flag).set(kind, key, value.as_ref())?;
        }
        if self.estimator.is_some() {
            Flag::new(flowgraph, "--estimator").ensure("estimator", &["far_echoes", "cfar"])?.set(
                "estimator",
                "kind",
                self.estimator.as_ref(),
            )?;
        }
        if self.correlate {
            use_correlator(&mut Flag::new(flowgraph, "--correlate"))?;
        }
        if self.max_range.is_some() {
            let cancels = !flowgraph.ids_of("self_interference").is_empty();
            let mut flag = Flag::new(flowgraph, "--max-range");
            use_correlator(&mut flag)?;
            flag.set("correlator", "max_range_m", self.max_range.as_ref())?;
            flag.set(
                "self_interference",
                "max_range_m",
                self.max_range.as_ref().filter(|_| cancels),
            )?;
        }
        let later = ["regions", "canceller", "filter"];
        if self.integrate.is_some() {
            Flag::new(flowgraph, "--integrate").ensure_before("integrator", &later)?.set(
                "integrator",
                "frames",
                self.integrate.as_ref(),
            )?;
        }
        if self.movers {
            Flag::new(flowgraph, "--movers").ensure("self_interference", &["sync"])?.set(
                "map",
                "movers",
                Some(true),
            )?;
            let tracks = !flowgraph.ids_of("tracker").is_empty();
            Flag::new(flowgraph, "--movers").set("tracker", "movers", tracks.then_some(true))?;
        }
        set_spacing(flowgraph, self.array_spacing.as_deref())?;
        if self.calibration.is_some() {
            let (mut flag, path) =
                (Flag::new(flowgraph, "--calibration"), self.calibration.as_deref());
            flag.ensure("array", &GRID_SOURCES)?;
            if path == Some("ideal".as_ref()) {
                flag.set("array", "calibration", Some("ideal"))?;
            } else {
                flag.set_path("array", "calibration", path)?;
            }
        }

        let in_cells = self.roi.iter().map(|roi| format!("{roi:?}"));
        let in_units = self.region.iter().map(|[a, b, c, d]| {
            format!("{{ range_m = [{a:?}, {b:?}], velocity_mps = [{c:?}, {d:?}] }}")
        });
        let regions: Vec<String> = in_cells.chain(in_units).collect();
        let centres: Vec<String> =
            self.scatterer.iter().map(|centre| format!("{centre:?}")).collect();
        let region_flag = if self.roi.is_empty() { "--region" } else { "--roi" };
        for (flag, key, list) in
            [(region_flag, "regions", regions), ("--scatterer", "scatterers", centres)]
        {
            if !list.is_empty() {
                Flag::new(flowgraph, flag).ensure_before("regions", &later[1..])?.set(
                    "regions",
                    key,
                    Some(format!("[{}]", list.join(", "))),
                )?;
            }
        }
        Ok(())
    }
}

pub(crate) fn set_spacing(flowgraph: &mut Flowgraph, metres: Option<&str>) -> Result<()> {
    if metres.is_none() {
        return Ok(());
    }
    Flag::new(flowgraph, "--array-spacing").ensure("array", &GRID_SOURCES)?.set(
        "array",
        "spacing_m",
        metres,
    )
}

/// Puts a correlator in the place of the blocks that need a symbol grid.
pub(crate) fn use_correlator(flag: &mut Flag<'_>) -> Result<()> {
    flag.ensure("correlator", &["self_interference", "sync"])?;
    for kind in ["reference", "demodulator", "band_edges"] {
        flag.remove(kind);
    }
    Ok(())
}

fn make_plain(flowgraph: &mut Flowgraph) -> Result<()> {
    let refines = !flowgraph.ids_of("estimator").is_empty();
    let mut flag = Flag::new(flowgraph, "--plain");
    for kind in ["self_interference", "band_edges", "canceller", "far_echoes", "tracker"] {
        flag.remove(kind);
    }
    for (kind, key, value) in [
        ("sync", "delay", "0"),
        ("sync", "backoff", "0"),
        ("map", "range_window", "none"),
        ("map", "doppler_window", "none"),
        ("cfar", "between_cells", "false"),
        ("cfar", "regions_only", "true"),
    ] {
        flag.set(kind, key, Some(value))?;
    }
    flag.set("estimator", "kind", refines.then_some("matrix-pencil"))
}

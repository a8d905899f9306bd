//! The flags of `run` and `replay` that say where results go.

use std::path::PathBuf;

use super::flags::Flag;
use super::processing::GRID_SOURCES;
use crate::Result;
use crate::error::require;
use crate::flowgraph::{Flowgraph, Registry};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(crate) struct Outputs {
    /// Print one JSON line for each frame or dwell
    #[arg(long, conflicts_with = "table")]
    json: bool,
    /// Print a row for every detection, instead of the status display
    #[arg(long)]
    table: bool,
    /// Print no status and no closing summary
    #[arg(long, short)]
    pub(crate) quiet: bool,
    /// Serve a live page, and pace a simulation or a replay to suit it [default: 127.0.0.1:8470]
    #[arg(long, value_name = "ADDRESS")]
    view: Option<Option<String>>,
    /// Publish each JSON line on a ZeroMQ PUB socket; a port alone binds 127.0.0.1
    #[arg(long, value_name = "PORT|tcp://HOST:PORT")]
    publish: Option<String>,
    /// Save a labelled picture
    #[arg(long, value_name = "FILE.png")]
    plot: Option<PathBuf>,
    /// The picture: the last map, range against time with the tracks, or the spectrogram [default: map]
    #[arg(
        long,
        value_name = "map|range-time|spectrogram",
        requires = "plot",
        requires_if("spectrogram", "spectrogram_range")
    )]
    plot_kind: Option<String>,
    /// Save every frame's channel estimate as complex64, indexed [frame, receive channel, subcarrier]
    #[arg(long, value_name = "FILE.npy")]
    csi: Option<PathBuf>,
    /// Save a row for each detection and each track
    #[arg(long, value_name = "FILE.csv")]
    csv: Option<PathBuf>,
    /// Save every map as float32 power, indexed [frame, k + M/2, q + N/2]
    #[arg(long, value_name = "FILE.npy")]
    maps: Option<PathBuf>,
    /// Save the maps as complex64 instead, indexed [frame, receive channel, k + M/2, q + N/2]
    #[arg(long, requires = "maps")]
    complex: bool,
    /// Save the micro-Doppler spectrogram of one range
    #[arg(long, value_name = "FILE.npy", requires = "spectrogram_range")]
    spectrogram: Option<PathBuf>,
    /// The spectrogram's range
    #[arg(long, value_name = "METRES", allow_hyphen_values = true)]
    spectrogram_range: Option<String>,
    /// Save counts, speed, latency and each block's share of the time as JSON
    #[arg(long, value_name = "FILE")]
    pub(crate) summary: Option<PathBuf>,
    /// Score a simulation against its scene: missed and false rates, errors and track switches
    #[arg(long)]
    score: bool,
    /// Score against this table of where each object was
    #[arg(long, value_name = "FILE.csv")]
    truth: Option<PathBuf>,
    /// Record RX and TX as PATH.sigmf-meta and PATH.sigmf-data, for `replay`
    #[arg(long, value_name = "PATH")]
    record: Option<PathBuf>,
    /// The recording's sample type [default: cf32]
    #[arg(long, value_name = "cf32|ci16", requires = "record")]
    record_format: Option<String>,
    /// Replace existing files, recordings included
    #[arg(long)]
    pub(crate) force: bool,
}

impl Outputs {
    pub(crate) fn apply(
        &self,
        flowgraph: &mut Flowgraph,
        registry: &Registry,
        movers: bool,
    ) -> Result<()> {
        let formats = [
            (self.json, "--json", "json"),
            (self.table, "--table", "table"),
            (self.quiet, "--quiet", "none"),
        ];
        if let Some((_, flag, format)) = formats.into_iter().find(|(chosen, ..)| *chosen)
            && !(format == "none" && flowgraph.ids_of("report").is_empty())
        {
            Flag::new(flowgraph, flag).ensure("report", &["tracker", "estimator", "cfar"])?.set(
                "report",
                "format",
                Some(format),
            )?;
        }
        if self.publish.is_some() {
            Flag::new(flowgraph, "--publish")
                .ensure("zmq_detections", &["report", "tracker", "estimator", "cfar"])?
                .set("zmq_detections", "address", self.publish.as_ref())?;
        }
        if self.score || self.truth.is_some() {
            Flag::new(flowgraph, if self.score { "--score" } else { "--truth" })
                .ensure("score", &["tracker", "estimator", "cfar"])?
                .set_path("score", "truth", self.truth.as_deref())?;
        }
        if self.maps.is_some() {
            Flag::new(flowgraph, "--maps")
                .ensure("maps", &["tracker", "estimator", "cfar", "map"])?
                .set_path("maps", "path", self.maps.as_deref())?;
        }
        Flag::new(flowgraph, "--complex").set("maps", "complex", self.complex.then_some(true))?;
        if self.csv.is_some() {
            Flag::new(flowgraph, "--csv")
                .ensure("csv", &["tracker", "estimator", "cfar"])?
                .set_path("csv", "path", self.csv.as_deref())?;
        }
        if self.csi.is_some() {
            let mut flag = Flag::new(flowgraph, "--csi");
            flag.ensure("csi", &[&["array"][..], &GRID_SOURCES].concat())?.set_path(
                "csi",
                "path",
                self.csi.as_deref(),
            )?;
            flag.set("csi", "movers", movers.then_some(true))?;
        }
        let spectrogram_plot =
            self.plot.as_deref().filter(|_| self.plot_kind.as_deref() == Some("spectrogram"));
        if self.plot.is_some() && spectrogram_plot.is_none() {
            Flag::new(flowgraph, "--plot")
                .ensure("plot", &["tracker", "estimator", "cfar", "map"])?
                .set_path("plot", "path", self.plot.as_deref())?;
            Flag::new(flowgraph, "--plot-kind").set("plot", "kind", self.plot_kind.as_ref())?;
        }
        if self.spectrogram_range.is_some() {
            require!(
                self.spectrogram.is_some() || spectrogram_plot.is_some(),
                "--spectrogram-range needs --spectrogram FILE.npy, or --plot FILE.png --plot-kind spectrogram"
            );
            let mut flag = Flag::new(flowgraph, "--spectrogram");
            flag.ensure("spectrogram", &GRID_SOURCES)?.set_path(
                "spectrogram",
                "path",
                self.spectrogram.as_deref(),
            )?;
            flag.set_path("spectrogram", "plot", spectrogram_plot)?;
            Flag::new(flowgraph, "--spectrogram-range").set(
                "spectrogram",
                "range_m",
                self.spectrogram_range.as_ref(),
            )?;
        }
        if self.record.is_some() {
            // A rebuilt TX is not recorded, since a replay decodes it again.
            let senses =
                !flowgraph.ids_of("sync").is_empty() && flowgraph.ids_of("remodulator").is_empty();
            let receivers: Vec<&str> = registry
                .types()
                .iter()
                .filter(|kind| kind.gives.contains(&"rx"))
                .map(|kind| kind.name)
                .collect();
            let mut flag = Flag::new(flowgraph, "--record");
            if senses {
                flag.ensure_before("record", &["sync"])
            } else {
                flag.ensure("record", &receivers)
            }?;
            flag.set_path("record", "path", self.record.as_deref())?;
            Flag::new(flowgraph, "--record-format").set(
                "record",
                "format",
                self.record_format.as_ref(),
            )?;
        }
        if let Some(address) = &self.view {
            super::view::apply(flowgraph, address.as_deref(), registry)?;
        }
        if self.force {
            for kind in registry.types().iter().filter(|kind| kind.param("overwrite").is_some()) {
                let present = !flowgraph.ids_of(kind.name).is_empty();
                Flag::new(flowgraph, "--force").set(
                    kind.name,
                    "overwrite",
                    present.then_some(true),
                )?;
            }
        }
        Ok(())
    }
}

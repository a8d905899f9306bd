//! The flags of `fullframe replay`, and the flowgraph that they make.

use std::path::{Path, PathBuf};

use super::common::Common;
use super::flags::Flag;
use super::processing::use_correlator;
use crate::blocks::record::{self, chain};
use crate::blocks::recording::OffGrid;
use crate::flowgraph::{Flowgraph, Opened, Pipeline, Registry};
use crate::recording::{OpenOptions, SampleType};
use crate::settings::{Place, Setting};
use crate::{Error, Result, limits, text};

/// Sense on a recording
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fullframe replay walk.sigmf-meta
  fullframe replay rx.cf32 --tx tx.cf32 --subcarriers 256 --symbols 32 --cp 32 \\
      --sample-rate 20M --center-freq 5.8G --integrate 256 --json

A flag overrides the recording's metadata.")]
pub(crate) struct Args {
    /// The received samples: any recording that `info` reads, a named pipe, - for standard input, or
    /// tcp://HOST:PORT for a ZeroMQ socket
    rx: PathBuf,
    #[command(flatten)]
    pub(crate) common: Common,
    #[command(flatten)]
    input: Input,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Recording")]
pub(crate) struct Input {
    /// The sent samples, at any scale and from a frame boundary on, or an array of sent symbols
    #[arg(long, value_name = "FILE")]
    tx: Option<PathBuf>,
    /// A standard's numerology, such as nr-20mhz-30khz, lte-10mhz, 802.11n-20mhz or dvb-t-8mhz-8k-1/4
    #[arg(long, value_name = "NAME")]
    preset: Option<String>,
    /// FFT size [default: 256]
    #[arg(long, value_name = "N")]
    subcarriers: Option<String>,
    /// Symbols in a frame [default: about 32]
    #[arg(long, value_name = "M")]
    symbols: Option<String>,
    /// Samples in the cyclic prefix, or lengths that repeat in turn: 88,72,72 or 88,72x13 [default: N/8]
    #[arg(long, value_name = "SAMPLES")]
    cp: Option<String>,
    /// Such as 50e6 or 50M
    #[arg(long, value_name = "HZ")]
    sample_rate: Option<String>,
    /// Such as 5.8e9 or 5.8G
    #[arg(long, value_name = "HZ")]
    center_freq: Option<String>,
    /// The sample type of a raw file: cf32, cf64, ci16, ci8, cu8 or a SigMF datatype
    #[arg(long, value_name = "TYPE")]
    format: Option<SampleType>,
    /// The sample type of TX, if it differs
    #[arg(long, value_name = "TYPE")]
    tx_format: Option<SampleType>,
    /// How many channels a raw RX file interleaves
    #[arg(long, value_name = "N")]
    channels: Option<usize>,
    /// The channel that was received, counted from 0, or those of a line array in order: 0,1,2,3
    #[arg(long, value_name = "N[,N…]")]
    rx_channel: Option<String>,
    /// The channel that was sent: of --tx, or else of the same file
    #[arg(long, value_name = "N")]
    tx_channel: Option<usize>,
    /// RX's variable in a .mat, .npz or HDF5 file that holds several
    #[arg(long, value_name = "NAME")]
    variable: Option<String>,
    /// TX's variable: in --tx, or else in the same file
    #[arg(long, value_name = "NAME")]
    tx_variable: Option<String>,
    /// TX holds symbols, one OFDM symbol after another in ascending frequency
    #[arg(long)]
    tx_is_grid: bool,
    /// Repeat TX for as long as RX lasts [default: on if TX repeats in the RX file]
    #[arg(long)]
    loop_tx: bool,
    /// Swap I and Q of RX
    #[arg(long)]
    swap_iq: bool,
    /// Swap I and Q of TX
    #[arg(long)]
    swap_tx_iq: bool,
    /// Begin this long after the start of the recording
    #[arg(long, value_name = "SECONDS")]
    start: Option<String>,
    /// How long a ZeroMQ socket may be absent or silent [default: 10]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<String>,
    /// Do not check SigMF's SHA-512 sums
    #[arg(long)]
    no_checksum: bool,
    /// Do not check that the files look like OFDM of this numerology and sample type
    #[arg(long)]
    no_inspect: bool,
    /// Use the standard chain rather than the one that `--record` stored
    #[arg(long)]
    default_chain: bool,
    /// Use the chain of this flowgraph, from its `sync` on: a file, or a built-in name such as paper-radio
    #[arg(long, value_name = "FLOWGRAPH", conflicts_with = "default_chain")]
    flowgraph: Option<PathBuf>,
}

impl Args {
    /// The flags of `replay`, from a program.
    pub(crate) fn parse(arguments: &[String]) -> Result<Self> {
        let command = clap::Command::new("replay").no_binary_name(true).disable_help_flag(true);
        let matches = <Self as clap::Args>::augment_args(command.args_override_self(true))
            .try_get_matches_from(arguments);
        let args = matches.and_then(|matches| clap::FromArgMatches::from_arg_matches(&matches));
        args.map_err(|error| {
            // The usage that follows the message and its tips is of no help to a program.
            let text = error.to_string();
            let is_message =
                |line: &&str| !line.starts_with("Usage:") && !line.starts_with("For more");
            let lines = text.lines().take_while(is_message).map(str::trim);
            let lines: Vec<&str> = lines.filter(|line| !line.is_empty()).collect();
            Error::invalid(lines.join("; ").trim_start_matches("error: "))
        })
    }

    /// The flowgraph that `replay` runs.
    pub(crate) fn flowgraph(&self, opened: Opened, registry: &Registry) -> Result<Flowgraph> {
        let Self { rx, common, input } = self;
        let delay = common.processing.delay.as_deref().or(common.processing.plain.then_some("0"));
        common.apply(flowgraph(rx, input, delay, opened)?, registry)
    }

    pub(crate) fn pipeline(&self, flowgraph: Flowgraph, registry: &Registry) -> Result<Pipeline> {
        if self.common.processing.plain {
            flowgraph.build(registry)
        } else {
            build(flowgraph, registry)
        }
    }
}

/// Builds a recording's chain. It correlates samples if TX proves to be on no symbol grid.
pub(crate) fn build(mut flowgraph: Flowgraph, registry: &Registry) -> Result<Pipeline> {
    let pipeline = flowgraph.build(registry)?;
    let needs_grid = !flowgraph.ids_of("reference").is_empty();
    let off_grid = pipeline.context().shared::<OffGrid>();
    let Some((lead_in, looped)) = off_grid.lead_in_and_loop.get().filter(|_| needs_grid) else {
        return Ok(pipeline);
    };
    drop(pipeline);
    tracing::info!(
        "TX is on no symbol grid of this numerology, so its samples are correlated with RX's; --max-range sets how far"
    );
    let mut flag = Flag::new(&mut flowgraph, "TX");
    use_correlator(&mut flag)?;
    flag.set("recording", "inspect", Some(false))?;
    flag.set("recording", "lead_in", Some(lead_in))?;
    flag.set("recording", "loop_tx", Some(looped))?;
    flowgraph.build(registry)
}

/// The chain for this recording, before the flags that `run` shares are applied.
pub(crate) fn flowgraph(
    rx: &Path,
    input: &Input,
    delay: Option<&str>,
    opened: Opened,
) -> Result<Flowgraph> {
    let options = OpenOptions {
        format: input.format,
        channel: input.first_channel()?,
        channels: input.channels,
        variable: input.variable.clone(),
        verify_checksum: !input.no_checksum,
        ..OpenOptions::default()
    };
    let recording = opened.open(rx, &options)?;
    let (is_own, name) = (record::is_own(&recording)?, rx.to_string_lossy());
    let stored = recording.extension("fullframe:flowgraph").and_then(|toml| toml.as_str());
    let mut flowgraph = match (&input.flowgraph, stored.filter(|_| !input.default_chain)) {
        (Some(path), _) => chain::on_a_recording(Flowgraph::open(path)?, &path.to_string_lossy())?,
        (None, Some(toml)) => chain::restore(toml, &name)?,
        (None, None) => Flowgraph::open("builtin:replay".as_ref())?,
    };
    if input.preset.is_some() {
        // A preset's sizes follow the sample rate.
        let rate = recording.info().sample_rate_hz;
        Flag::new(&mut flowgraph, &name).set("waveform", "sample_rate", rate)?;
    } else {
        for key in ["subcarriers", "symbols", "cp"] {
            let stored = recording.extension(&format!("fullframe:{key}"));
            Flag::new(&mut flowgraph, &name).set("waveform", key, stored)?;
        }
    }
    Flag::new(&mut flowgraph, "RX").set_path("recording", "rx", Some(rx))?;
    input.apply(&mut flowgraph)?;

    // With a set delay there is nothing to search for, and what comes before it need not be held.
    if let Some(Ok(delay)) = delay.map(text::number)
        && !is_own
    {
        Flag::new(&mut flowgraph, "--delay").set(
            "recording",
            "lead_in",
            Some(if delay < 0.0 { delay as i64 } else { (delay as i64 - (1 << 17)).max(0) }),
        )?;
    }
    flowgraph.opened = Opened { file: Some((rx.into(), options, recording)), ..opened };
    Ok(flowgraph)
}

impl Input {
    fn first_channel(&self) -> Result<usize> {
        let Some(list) = &self.rx_channel else { return Ok(0) };
        let setting = Setting::typed("rx_channel", list, Place::named("--rx-channel"));
        Ok(setting.indices(255, limits::CHANNELS)?[0])
    }

    fn apply(&self, flowgraph: &mut Flowgraph) -> Result<()> {
        Flag::new(flowgraph, "--tx").set_path("recording", "tx", self.tx.as_deref())?;
        let switch = |on: bool, value: bool| on.then(|| value.to_string());
        for (flag, kind, key, value) in [
            ("--preset", "waveform", "preset", self.preset.clone()),
            ("--subcarriers", "waveform", "subcarriers", self.subcarriers.clone()),
            ("--symbols", "waveform", "symbols", self.symbols.clone()),
            ("--cp", "waveform", "cp", self.cp.clone()),
            ("--sample-rate", "waveform", "sample_rate", self.sample_rate.clone()),
            ("--center-freq", "waveform", "center_freq", self.center_freq.clone()),
            ("--format", "recording", "format", self.format.map(|format| format.to_string())),
            (
                "--tx-format",
                "recording",
                "tx_format",
                self.tx_format.map(|format| format.to_string()),
            ),
            ("--rx-channel", "recording", "rx_channel", self.rx_channel.clone()),
            (
                "--tx-channel",
                "recording",
                "tx_channel",
                self.tx_channel.map(|channel| channel.to_string()),
            ),
            ("--channels", "recording", "channels", self.channels.map(|count| count.to_string())),
            ("--variable", "recording", "variable", self.variable.clone()),
            ("--tx-variable", "recording", "tx_variable", self.tx_variable.clone()),
            ("--tx-is-grid", "recording", "tx_is_grid", switch(self.tx_is_grid, true)),
            ("--loop-tx", "recording", "loop_tx", switch(self.loop_tx, true)),
            ("--swap-iq", "recording", "swap_iq", switch(self.swap_iq, true)),
            ("--swap-tx-iq", "recording", "swap_tx_iq", switch(self.swap_tx_iq, true)),
            ("--start", "recording", "start_s", self.start.clone()),
            ("--timeout", "recording", "timeout_s", self.timeout.clone()),
            ("--no-checksum", "recording", "checksum", switch(self.no_checksum, false)),
            ("--no-inspect", "recording", "inspect", switch(self.no_inspect, false)),
        ] {
            Flag::new(flowgraph, flag).set(kind, key, value)?;
        }
        Ok(())
    }
}

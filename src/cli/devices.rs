//! `fullframe devices`: lists the radios, and says whether each can sense.

use std::fmt::Write;

use crate::error::require;
use crate::radio::{self, Probed, SideAbilities, with_unit};
use crate::{Error, Result, blocks, text};

/// List the radios, and say whether each can transmit and receive at once
///
/// Each radio is opened briefly, and nothing is transmitted. Some drivers search the network, so
/// name one to keep the others out.
#[derive(clap::Args)]
#[command(after_help = "Example:
  fullframe devices --driver uhd")]
pub(super) struct Args {
    /// Ask only this SoapySDR driver, such as uhd, lime, bladerf, plutosdr or virtual
    #[arg(long, value_name = "NAME")]
    driver: Option<String>,
    /// Look only for the radio of this profile or these SoapySDR arguments
    #[arg(long, value_name = "PROFILE.toml | SOAPY_ARGS", conflicts_with = "driver")]
    device: Option<String>,
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result<()> {
    radio::require_feature()?;
    let filter = match (&args.driver, &args.device) {
        (Some(driver), _) => {
            let driver = driver.trim();
            require!(
                !driver.is_empty() && !driver.contains([',', '=']),
                "--driver takes a name such as uhd; give SoapySDR arguments to --device"
            );
            format!("driver={driver}")
        }
        (None, Some(device)) => blocks::sdr::device_args(device)?,
        (None, None) => String::new(),
    };
    let radios = radio::probe(&filter)?;
    if radios.is_empty() {
        let matching = if filter.is_empty() { filter } else { format!(" for `{filter}`") };
        tracing::warn!(
            "no radio was found{}; plug one in and install its SoapySDR module, or rehearse with \
             `export SOAPY_SDR_PLUGIN_PATH=$(hw/virtual/build.sh)`",
            text::printable(&matching)
        );
    }
    if args.json {
        let json = serde_json::to_string_pretty(&radios)
            .map_err(|error| Error::failed(error.to_string()))?;
        return super::print(&format!("{json}\n"));
    }
    super::print(&text::printable(&radios.iter().map(describe).collect::<Vec<_>>().join("\n")))
}

fn describe(radio: &Probed) -> String {
    let answer = if radio.usable { "yes" } else { "no" };
    let mut text = format!(
        "{}\n  --device   {}\n  can sense  {answer}: {}\n",
        radio.label, radio.args, radio.verdict
    );
    if let Some(abilities) = &radio.abilities {
        for (name, side) in [("TX", &abilities.tx), ("RX", &abilities.rx)] {
            let _ = writeln!(
                text,
                "  {name:<9}  {}",
                side.as_ref().map_or("none".into(), describe_side)
            );
        }
        if !abilities.clock_sources.is_empty() {
            let _ = writeln!(text, "  clocks     {}", abilities.clock_sources.join(", "));
        }
    }
    text
}

fn describe_side(side: &SideAbilities) -> String {
    let mut parts =
        vec![format!("{} channel{}", side.channels, if side.channels == 1 { "" } else { "s" })];
    for (span, unit) in
        [(side.frequency_hz, "Hz"), (side.sample_rate_hz, "S/s"), (side.gain_db, "dB")]
    {
        parts.extend(span.map(|ends| ends.map(|end| with_unit(end, unit)).join(" to ")));
    }
    if !side.antennas.is_empty() {
        parts.push(format!("antennas {}", side.antennas.join(" ")));
    }
    parts.join(", ")
}

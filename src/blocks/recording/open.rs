//! Opens the files that a recording block names, and settles which channel is what.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::blocks::record;
use crate::error::require;
use crate::flowgraph::Setup;
use crate::recording::playback::{Input, Inputs, ending};
use crate::recording::{OpenOptions, Recording, SampleType};
use crate::waveform::{Numerology, Preset};
use crate::{Error, Result, limits, zmq};

fn sample_type(setup: &Setup<'_>, name: &str) -> Result<Option<SampleType>> {
    setup.optional(name, Setup::text)?.map(|text| text.parse()).transpose()
}

pub(super) fn open(setup: &Setup<'_>, wants_tx: bool) -> Result<Inputs> {
    let path = setup.path("rx")?;
    let listed = setup.optional("rx_channel", |setup, name| {
        setup.setting(name)?.indices(255, limits::CHANNELS)
    })?;
    let chosen = listed.as_ref().map(|list| list[0]);
    let options = OpenOptions {
        format: sample_type(setup, "format")?,
        channel: chosen.unwrap_or(0),
        channels: setup.optional("channels", Setup::integer)?,
        variable: setup.optional("variable", Setup::text)?,
        verify_checksum: setup.boolean("checksum")?,
        timeout: Duration::from_secs_f64(setup.number("timeout_s")?),
        ..OpenOptions::default()
    };
    let recording = setup.flowgraph().opened.open(&path, &options)?;
    let recorded = record::is_own(&recording)?;
    let mut rx = Input { path, recording, channel: options.channel };
    let is_own = recorded && !setup.has("tx");
    let tx = wants_tx.then(|| open_tx(setup, &mut rx, &options, is_own)).transpose()?;
    let more = listed
        .map_or_else(|| record::more_channels(&rx.recording, recorded), |list| list[1..].to_vec());
    let more: Vec<Input> =
        more.into_iter().map(|channel| Input { channel, ..rx.clone() }).collect();
    let is_sent = |own: &Input| {
        tx.as_ref().is_some_and(|tx| {
            Arc::ptr_eq(&tx.recording, &own.recording) && tx.channel == own.channel
        })
    };
    require!(
        !more.iter().any(is_sent),
        "a channel of {} is given as both RX and TX; change --rx-channel or --tx-channel",
        rx.path.display()
    );
    let channels = rx.recording.info().channels;
    require!(
        channels <= 1
            || chosen.is_some()
            || recorded
            || (channels == 2 && tx.as_ref().is_some_and(|tx| tx.path == rx.path)),
        "{} has {channels} channels; say which was received with --rx-channel, or list those of an array: --rx-channel 0,1",
        rx.path.display()
    );
    for input in std::iter::once(&rx).chain(&tx) {
        setup.context().reads(&input.recording)?;
    }
    let tx_is_grid = tx.as_ref().map_or(Ok(false), |tx| is_grid(setup, &tx.recording))?;
    let rewired = setup.has("rx_channel") || setup.has("tx_channel");
    let is_as_recorded = has_recorded_size(setup, &rx)? && is_own && !rewired;
    let (numerology, carrier_offset) =
        on_sent_carrier(setup, tuned(setup, &rx, tx.as_ref())?, &rx, tx.as_ref())?;
    Ok(Inputs {
        numerology,
        carrier_offset,
        swap_tx_iq: wants_tx && setup.boolean("swap_tx_iq")?,
        rx,
        more,
        tx,
        tx_is_grid,
        swap_iq: setup.boolean("swap_iq")?,
        is_own,
        is_as_recorded,
    })
}

fn open_tx(
    setup: &Setup<'_>,
    rx: &mut Input,
    rx_options: &OpenOptions,
    is_own: bool,
) -> Result<Input> {
    let chosen: Option<usize> = setup.optional("tx_channel", Setup::integer)?;
    let variable = setup.optional("tx_variable", Setup::text)?;
    let path = setup.optional("tx", Setup::path)?.unwrap_or_else(|| rx.path.clone());
    let (channels, name) = (rx.recording.info().channels, path.display());
    require!(
        !(setup.has("tx") && path == rx.path && rx.recording.info().is_stream && channels < 2),
        "RX and TX cannot both come from {}; give each a pipe of its own (mkfifo)",
        rx.recording.name()
    );
    if path == rx.path && variable.is_none() {
        require!(
            channels >= 2 || setup.has("tx"),
            "{} holds one stream, and sensing needs what was sent too; give it with --tx FILE",
            rx.recording.name()
        );
        let other = |channel: usize| (channels == 2).then(|| 1 - channel.min(1));
        let channel = match (chosen, setup.has("rx_channel") || is_own) {
            (None, _) if channels < 2 => 0,
            (Some(channel), rx_chosen) => {
                rx.channel = other(channel).filter(|_| !rx_chosen).unwrap_or(rx.channel);
                channel
            }
            (None, true) if channels == 2 => 1 - rx.channel,
            (None, _) if is_own && record::channel_named(&rx.recording, "tx") == Some(1) => 1,
            _ => {
                return Err(Error::invalid(format!(
                    "{name} has {channels} channels; say which was sent with --tx-channel, or give --tx FILE"
                )));
            }
        };
        require!(
            channels < 2 || channel != rx.channel,
            "RX and TX are both channel {channel} of {name}; change --rx-channel or --tx-channel"
        );
        return Ok(Input { channel, ..rx.clone() });
    }
    // RX's sample type serves for TX too, unless TX has a name of another kind that says its own.
    let mut options = OpenOptions {
        format: sample_type(setup, "tx_format")?,
        channel: chosen.unwrap_or(0),
        variable,
        channels: None,
        ..rx_options.clone()
    };
    let inherited = OpenOptions { format: options.format.or(rx_options.format), ..options.clone() };
    let is_socket = |path: &Path| path.to_str().is_some_and(zmq::is_address);
    if ending(&path) == ending(&rx.path) || (is_socket(&path) && is_socket(&rx.path)) {
        options.clone_from(&inherited);
    }
    let opened = &setup.flowgraph().opened;
    let recording = opened.open(&path, &options).or_else(|error| {
        if inherited == options { Err(error) } else { opened.open(&path, &inherited) }
    })?;
    let channels = recording.info().channels;
    require!(
        channels <= 1 || chosen.is_some() || is_grid(setup, &recording)?,
        "{name} has {channels} channels; say which was sent with --tx-channel{}",
        recording.info().shape.as_ref().map_or(String::new(), |shape| format!(
            ". Its shape {shape:?} is not that of a grid of {} subcarriers",
            setup.numerology().subcarriers()
        ))
    );
    Ok(Input { path, recording, channel: options.channel })
}

pub(super) fn is_grid(setup: &Setup<'_>, tx: &Recording) -> Result<bool> {
    let (info, subcarriers) = (tx.info(), setup.numerology().subcarriers());
    // A few symbols look like a few short channels, and narrow symbols like a few long ones.
    let has_grid_shape = info.shape.is_some()
        && info.channels > 1
        && (info.samples == Some(subcarriers as u64)
            || (info.channels == subcarriers && !setup.has("tx_channel") && setup.has("tx")));
    Ok(info.channels == 0 || has_grid_shape || setup.boolean("tx_is_grid")?)
}

/// Whether the frames are of the size that the recording states. Another size must be asked for.
fn has_recorded_size(setup: &Setup<'_>, rx: &Input) -> Result<bool> {
    let (size, mut same) = (setup.numerology(), true);
    for (key, used) in [
        ("subcarriers", size.subcarriers().into()),
        ("symbols", size.symbols().into()),
        ("cp", size.prefixes().to_json()),
    ] {
        let recorded = rx.recording.extension(&format!("fullframe:{key}"));
        let recorded = recorded.filter(|value| value.is_u64() || value.is_string());
        if let Some(recorded) = recorded.filter(|&recorded| *recorded != used) {
            require!(
                setup.flowgraph().waveform.get(key).is_some() || preset(setup).is_some(),
                "{} was recorded with `{key}` = {recorded}, not {used}; set it under [waveform]",
                rx.recording.name()
            );
            same = false;
        }
    }
    Ok(same)
}

/// The preset that the flowgraph names, at its usual sample rate.
fn preset(setup: &Setup<'_>) -> Option<Preset> {
    Preset::named(setup.flowgraph().waveform.get("preset")?.text().ok()?).ok()
}

/// The flowgraph's numerology, with the recording's rate and carrier where it sets none.
fn tuned(setup: &Setup<'_>, rx: &Input, tx: Option<&Input>) -> Result<Numerology> {
    let (numerology, info, tx_info) =
        (setup.numerology(), rx.recording.info(), tx.map(|tx| tx.recording.info()));
    let settle = |key: &str, set: f64, recorded: Option<f64>, what: &str, flag: &str| {
        let recorded = recorded.filter(|value| *value > 0.0);
        setup.flowgraph().waveform.get(key).map(|_| set).or(recorded).ok_or_else(|| {
            Error::invalid(format!(
                "{} does not give its {what}; add {flag}, or `{key}` under [waveform]",
                rx.recording.name()
            ))
        })
    };
    let tx_rate = tx_info.and_then(|info| info.sample_rate_hz);
    let preset = preset(setup);
    let rate = settle(
        "sample_rate",
        numerology.sample_rate_hz(),
        info.sample_rate_hz.or(tx_rate).or(preset.as_ref().map(|preset| preset.sample_rate_hz)),
        "sample rate",
        "--sample-rate 50e6",
    )?;
    require!(
        preset.is_none_or(|preset| preset.has_rate(rate)) || rate == numerology.sample_rate_hz(),
        "the recording's sample rate is not the preset's usual one; add --sample-rate {rate}, or `sample_rate` under [waveform]"
    );
    if let (Some(rx_rate), Some(tx_rate), None) =
        (info.sample_rate_hz, tx_rate, setup.flowgraph().waveform.get("sample_rate"))
    {
        require!(
            (rx_rate / tx_rate - 1.0).abs() < 1e-6,
            "RX was recorded at {rx_rate} S/s and TX at {tx_rate}; resample one, or settle it with --sample-rate"
        );
    }
    let carrier = info.center_freq_hz.or(tx_info.and_then(|info| info.center_freq_hz));
    numerology.retuned(
        rate,
        settle(
            "center_freq",
            numerology.center_freq_hz(),
            carrier,
            "centre frequency",
            "--center-freq 5.8e9",
        )?,
    )
}

/// `numerology` with TX's carrier, if the metadata give RX another, and the difference in cycles a sample.
fn on_sent_carrier(
    setup: &Setup<'_>,
    numerology: Numerology,
    rx: &Input,
    tx: Option<&Input>,
) -> Result<(Numerology, f64)> {
    let carrier = |input: &Input| {
        input
            .recording
            .info()
            .center_freq_hz
            .filter(|hz| *hz > 0.0 && input.recording.retunes().is_empty())
    };
    let is_set = setup.flowgraph().waveform.get("center_freq").is_some();
    let Some((rx_hz, tx_hz)) = carrier(rx).zip(tx.and_then(carrier)).filter(|_| !is_set) else {
        return Ok((numerology, 0.0));
    };
    let rate = numerology.sample_rate_hz();
    require!(
        (tx_hz - rx_hz).abs() < rate / 2.0,
        "RX was recorded at {} MHz and TX at {} MHz, which is outside RX's band; if the metadata are wrong, give the carrier with --center-freq",
        rx_hz / 1e6,
        tx_hz / 1e6
    );
    Ok((numerology.retuned(rate, tx_hz)?, (tx_hz - rx_hz) / rate))
}

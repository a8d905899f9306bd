//! Opens the files that a recording block names, and settles which channel is what.

use std::f64::consts::TAU;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::feed::{Feed, Sent, swap_parts};
use crate::blocks::record;
use crate::dsp::{phasors, vector};
use crate::error::require;
use crate::flowgraph::{Context, Setup};
use crate::recording::{OpenOptions, Recording, SampleType};
use crate::waveform::{Numerology, Preset};
use crate::{Buffer, Complex32, Complex64, Error, Result, limits, zmq};

/// One channel of an open recording.
#[derive(Clone)]
pub(super) struct Input {
    pub(super) path: PathBuf,
    pub(super) recording: Arc<Recording>,
    pub(super) channel: usize,
}

pub(super) struct Inputs {
    pub(super) rx: Input,
    /// The further receive channels, in the same recording as `rx`.
    more: Vec<Input>,
    pub(super) tx: Option<Input>,
    pub(super) tx_is_grid: bool,
    pub(super) swap_iq: bool,
    pub(super) swap_tx_iq: bool,
    /// How far TX's carrier lies over RX's by their metadata, in cycles a sample.
    carrier_offset: f64,
    /// It was made by a `record` block, and holds both streams.
    pub(super) is_own: bool,
    /// That, and it is played with the numerology and channels that it was made with.
    pub(super) is_as_recorded: bool,
    pub(super) numerology: Numerology,
}

fn ending(path: &Path) -> Option<std::ffi::OsString> {
    path.extension().map(std::ffi::OsStr::to_ascii_lowercase)
}

fn sample_type(setup: &Setup<'_>, name: &str) -> Result<Option<SampleType>> {
    setup.optional(name, Setup::text)?.map(|text| text.parse()).transpose()
}

impl Inputs {
    pub(super) fn open(setup: &Setup<'_>, wants_tx: bool) -> Result<Self> {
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
        let more = listed.map_or_else(
            || record::more_channels(&rx.recording, recorded),
            |list| list[1..].to_vec(),
        );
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
        Ok(Self {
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

    pub(super) fn is_stream(&self) -> bool {
        std::iter::once(&self.rx).chain(&self.tx).any(|input| input.recording.info().is_stream)
    }

    /// Whether RX and TX are two channels of one recording, which start together.
    pub(super) fn is_one_recording(&self) -> bool {
        self.tx.as_ref().is_some_and(|tx| {
            Arc::ptr_eq(&tx.recording, &self.rx.recording)
                && tx.recording.info().channel_names.is_empty()
        })
    }

    /// RX's changes of carrier. A carrier that the flowgraph sets moves them all alike, as a converter does.
    pub(super) fn retunes(&self) -> Result<Vec<(u64, f64)>> {
        let (recording, first_hz) = (&self.rx.recording, self.numerology.center_freq_hz());
        let shift = recording.info().center_freq_hz.map_or(0.0, |hz| first_hz - hz);
        let moved = |&(start, hz): &(u64, f64)| {
            let tuned = self.numerology.retuned(self.numerology.sample_rate_hz(), hz + shift);
            tuned
                .map(|_| (start, hz + shift))
                .map_err(|error| error.at(format!("{} from sample {start}", recording.name())))
        };
        recording.retunes().iter().map(moved).collect()
    }

    /// Puts I and Q of the received samples from `position` on in their right order, and on TX's carrier.
    pub(super) fn correct(&self, samples: &mut [Complex32], position: u64) {
        if self.swap_iq {
            swap_parts(samples);
        }
        self.mix(samples, position, self.carrier_offset);
    }

    /// As [`correct`](Self::correct) from the start, with I and Q left as they are.
    pub(super) fn retune(&self, samples: &mut [Complex32]) {
        self.mix(samples, 0, if self.swap_iq { -self.carrier_offset } else { self.carrier_offset });
    }

    fn mix(&self, samples: &mut [Complex32], position: u64, offset: f64) {
        if offset != 0.0 {
            let mut mixer = Buffer::dirty(samples.len());
            phasors(&mut mixer, Complex64::cis(-TAU * (offset * position as f64).fract()), -offset);
            vector::multiply_in_place(samples, &mixer);
        }
    }

    /// The first receive channel from sample `position` on, corrected, a frame at a time.
    pub(super) fn received(&self, mut position: u64) -> Result<impl FnMut() -> Result<Buffer>> {
        let reader = self.rx.recording.reader(&[self.rx.channel])?;
        let mut feed = Feed::new(
            reader,
            self.numerology.frame_samples(),
            position,
            vec![self.rx.gain()],
            &Context::default(),
        )?;
        Ok(move || {
            let mut chunk = feed.next()?;
            self.correct(&mut chunk, position);
            position += chunk.len() as u64;
            Ok(chunk)
        })
    }

    /// The index that the run gave the first frame of its own recording.
    pub(super) fn first_frame(&self) -> u64 {
        if self.is_own {
            self.rx.recording.info().first_index / self.numerology.frame_samples() as u64
        } else {
            0
        }
    }

    pub(super) fn recorded_lead_in(&self) -> f64 {
        let lead_in = self.rx.recording.extension("fullframe:lead_in").filter(|_| self.is_own);
        lead_in.and_then(Value::as_f64).unwrap_or(0.0)
    }

    /// The receive channels, in the order of the array.
    pub(super) fn array(&self) -> impl Iterator<Item = &Input> {
        std::iter::once(&self.rx).chain(&self.more)
    }

    /// As [`received`](Self::received), with every receive channel.
    pub(super) fn all_received(&self, skipped: u64, context: &Context) -> Result<Feed> {
        let (channels, gains): (Vec<_>, _) =
            self.array().map(|own| (own.channel, own.gain())).unzip();
        let reader = self.rx.recording.reader(&channels)?;
        Feed::new(reader, self.numerology.frame_samples(), skipped, gains, context)
    }

    /// RX and TX together, since two channels of one stream must share their reader.
    pub(super) fn both(
        &self,
        skipped: u64,
        looped: bool,
        context: &Context,
    ) -> Result<(Feed, Option<Sent>)> {
        let Some(tx) = self.tx.as_ref().filter(|_| self.is_stream() && self.is_one_recording())
        else {
            return Ok((self.all_received(skipped, context)?, self.sent(looped, context)?));
        };
        require!(
            !looped && skipped == 0 && !self.tx_is_grid,
            "two channels of one stream are played side by side; leave out --loop-tx, --tx-is-grid and `lead_in`"
        );
        let channels: Vec<usize> = self.array().chain([tx]).map(|own| own.channel).collect();
        let reader = self.rx.recording.reader(&channels)?;
        let (rx, tx) =
            Feed::pair(reader, channels.len() - 1, self.numerology.frame_samples(), context);
        Ok((rx, Some(Sent::once(tx, self.numerology).swapped(self.swap_tx_iq))))
    }

    pub(super) fn sent(&self, looped: bool, context: &Context) -> Result<Option<Sent>> {
        let play = |tx: &Input| {
            Ok(tx
                .play(self.numerology, [self.tx_is_grid, looped], context)?
                .swapped(self.swap_tx_iq))
        };
        self.tx.as_ref().map(play).transpose()
    }
}

impl Input {
    /// Its samples or symbols as sent frames.
    pub(super) fn play(
        &self,
        numerology: Numerology,
        [is_grid, looped]: [bool; 2],
        context: &Context,
    ) -> Result<Sent> {
        let (tx, context) = (self.clone(), context.clone());
        let start = move || match is_grid {
            true => Feed::new(
                tx.recording.grid_reader(numerology.subcarriers())?,
                numerology.elements(),
                0,
                vec![1.0],
                &context,
            ),
            false => Feed::new(
                tx.recording.reader(&[tx.channel])?,
                numerology.frame_samples(),
                0,
                vec![tx.gain()],
                &context,
            ),
        };
        Sent::new(Arc::new(start), numerology, is_grid, looped)
    }

    /// Whether `--format` serves for both.
    pub(super) fn has_ending_of(&self, other: &Self) -> bool {
        ending(&self.path) == ending(&other.path)
    }

    fn gain(&self) -> f32 {
        let scale = self
            .recording
            .extension("fullframe:full_scales")
            .and_then(|scales| scales.get(self.channel)?.as_f64());
        scale.map(|scale| scale as f32).filter(|scale| scale.is_normal()).unwrap_or(1.0)
    }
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

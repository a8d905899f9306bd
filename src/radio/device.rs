//! Opens a radio, applies the settings, and reads back what the radio made of them.

use soapysdr::{Device, Direction, RxStream, TxStream};

use super::gain_guard::GainGuard;
use super::port::{Port, choose, refused};
use super::quirks::{B210_TWO_CHANNEL_RATE_HZ, Quirks};
use super::{Health, Settings, Side, Tuning, with_unit};
use crate::error::require;
use crate::{Complex32, Error, Result, text};

/// A timed start lies this far ahead, which covers the command's trip over USB or Ethernet.
const START_DELAY_NS: i64 = 50_000_000;

/// A radio that is tuned, with streams that are not yet active.
pub(super) struct Radio {
    pub tx: Option<Transmitter>,
    pub rx: Option<Receiver>,
    pub quirks: Quirks,
    /// Holds what was read back.
    pub health: Health,
}

/// The TX stream. The guards come first, so that the gains fall before the stream closes.
pub(super) struct Transmitter {
    guards: Vec<GainGuard>,
    pub stream: TxStream<Complex32>,
    pub device: Device,
}

impl Transmitter {
    /// The stream's channels. All but the first send zeros.
    pub fn channels(&self) -> usize {
        self.guards.len()
    }
}

/// The RX stream, with all its channels.
pub(super) struct Receiver {
    pub stream: RxStream<Complex32>,
    pub channels: usize,
    /// The radio's clock, if the start must be timed.
    clock: Option<Device>,
}

impl Receiver {
    pub fn start(&mut self) -> Result<(), soapysdr::Error> {
        let now_ns = self.clock.as_ref().map(|clock| clock.get_hardware_time(None)).transpose()?;
        self.stream.activate(now_ns.map(|now| now + START_DELAY_NS))
    }
}

pub(super) fn connect(args: &str) -> Result<Device> {
    Device::new(args).map_err(|error| {
        let cause = error.message.to_lowercase();
        let remedy = if ["resource busy", "is busy", "in use", "claim"]
            .iter()
            .any(|word| cause.contains(word))
        {
            "it is busy: close the other program that uses it"
        } else if args.contains("driver=virtual") && cause.contains("no match") {
            "build the virtual radio with `export SOAPY_SDR_PLUGIN_PATH=$(hw/virtual/build.sh)`"
        } else {
            "check the arguments, that it is plugged in and used by no other program, and that its \
             SoapySDR module is installed; `fullframe devices` lists the radios"
        };
        Error::failed(format!("cannot open the radio `{args}` ({}); {remedy}", error.message))
    })
}

/// Whether the driver says that these channels cannot stream at once.
pub(super) fn half_duplex(device: &Device, tx_channel: usize, rx_channel: usize) -> bool {
    [(Direction::Tx, tx_channel), (Direction::Rx, rx_channel)]
        .into_iter()
        .any(|(direction, channel)| matches!(device.full_duplex(direction, channel), Ok(false)))
}

fn ports_of<'a>(device: &'a Device, direction: Direction, side: Option<&'a Side>) -> Vec<Port<'a>> {
    let each = |side: &'a Side| {
        side.channels.iter().map(move |&channel| Port { device, direction, side, channel })
    };
    side.into_iter().flat_map(each).collect()
}

pub(super) fn open(settings: &Settings) -> Result<Radio> {
    let device = connect(&settings.args)?;
    let quirks = Quirks::of(&device);
    let mut tx = ports_of(&device, Direction::Tx, settings.tx.as_ref());
    let rx = ports_of(&device, Direction::Rx, settings.rx.as_ref());
    let name = device.hardware_key().unwrap_or_else(|_| settings.args.clone());

    rx.iter().chain(&tx).try_for_each(Port::check_channel)?;
    if quirks.pairs_channels && rx.len() > 1 {
        let other = tx.first().map(|port| Port { channel: port.channel ^ 1, ..*port });
        tx.extend(other);
    }
    let ports = || rx.iter().chain(&tx);
    let guards: Vec<_> = tx.iter().map(|port| GainGuard::new(&device, port.channel)).collect();
    require!(
        !quirks.is_b210 || rx.len() < 2 || settings.sample_rate_hz <= B210_TWO_CHANNEL_RATE_HZ,
        "a B210 receives two channels at no more than {}; lower `sample_rate`",
        with_unit(B210_TWO_CHANNEL_RATE_HZ, "S/s")
    );
    if let (Some(tx), Some(rx)) = (tx.first(), rx.first()) {
        require!(
            !half_duplex(&device, tx.channel, rx.channel),
            "the radio `{name}` is half duplex, and sensing needs one that receives while it \
             transmits; `fullframe devices` says which radios can"
        );
    }
    if let Some(source) = &settings.clock_source {
        let source = choose("clock source", source, device.list_clock_sources())?;
        device.set_clock_source(source).map_err(|error| refused("the clock source", &error))?;
    }
    // Rates come first and are read last: on most radios one direction's rate moves the other's.
    ports().try_for_each(|port| port.set_rate(settings.sample_rate_hz))?;
    let routes = ports().map(|port| port.tune(settings)).collect::<Result<Vec<_>>>()?;
    let tunings =
        ports().zip(&routes).map(|(port, route)| port.read_back(route, settings.center_freq_hz));
    let tuning = agree(&tunings.collect::<Result<Vec<_>>>()?, settings)?;

    let numbers = |ports: &[Port]| -> Vec<usize> { ports.iter().map(|own| own.channel).collect() };
    let receiver = rx.first().map(|first| {
        let mut args = soapysdr::Args::from(&*first.side.stream_args);
        let is_missing = |(key, _): &(&str, &str)| rx.len() > 1 && args.get(key).is_none();
        if let Some((key, value)) = quirks.array_argument.filter(is_missing) {
            args.set(key, value);
        }
        let stream = device.rx_stream_args(&numbers(&rx), args);
        let stream = stream.map_err(|error| refused("the RX stream", &error))?;
        // A bladeRF takes a gain only once its stream is set up.
        rx.iter().try_for_each(Port::set_rx_gain)?;
        rx.iter().try_for_each(|port| port.set_dc_tracking(quirks.is_b210.then_some(false)))?;
        let clock = (rx.len() > 1 && quirks.aligns_by_timed_start).then(|| device.clone());
        Ok(Receiver { stream, channels: rx.len(), clock })
    });
    let receiver = receiver.transpose()?;
    let transmitter = tx.first().map(|port| {
        let stream = device.tx_stream_args(&numbers(&tx), &*port.side.stream_args);
        let stream = stream.map_err(|error| refused("the TX stream", &error))?;
        // This is the last setting. It cannot wait for the stream's start, at which a LimeSDR
        // calibrates itself with the gain that it has.
        port.side.gain_db.map_or(Ok(()), |gain| port.attempt("gain", guards[0].raise(gain)))?;
        Ok(Transmitter { guards, stream, device: device.clone() })
    });
    let (transmitter, tx, rx) = (transmitter.transpose()?, tx.first(), rx.first());
    let health = Health {
        device: text::printable(&name),
        tuning,
        timestamps: settings.timestamps
            && rx.is_some()
            && device.has_hardware_time(None).unwrap_or(false),
        tx_gain_db: tx.and_then(Port::gain_db),
        tx_backoff_db: tx.map(|_| settings.backoff_db),
        rx_gain_db: rx.and_then(Port::gain_db),
        tx_gain_range_db: tx.and_then(Port::gain_range_db),
        rx_gain_range_db: rx.and_then(Port::gain_range_db),
        ..Health::default()
    };
    Ok(Radio { tx: transmitter, rx: receiver, quirks, health })
}

/// The tuning of the first direction, once it is sure that the second has the same.
fn agree(tunings: &[Tuning], asked: &Settings) -> Result<Tuning> {
    let (Some(&first), Some(last)) = (tunings.first(), tunings.last()) else {
        return Err(Error::invalid("the radio is set neither to transmit nor to receive"));
    };
    let rate = |value| with_unit(value, "S/s");
    let hertz = |value| with_unit(value, "Hz");
    require!(
        (first.sample_rate_hz / last.sample_rate_hz - 1.0).abs() < 1e-9,
        "the radio receives at {} but transmits at {}; choose a `sample_rate` that both can do",
        rate(first.sample_rate_hz),
        rate(last.sample_rate_hz)
    );
    let apart = (first.center_freq_hz - last.center_freq_hz).abs();
    if apart > 1.0 {
        tracing::info!(
            "TX and RX are tuned {} apart, which `sync` tracks at some cost; to avoid it, give both the same `lo_offset`",
            hertz(apart)
        );
    }
    if (first.sample_rate_hz / asked.sample_rate_hz - 1.0).abs() > 1e-6 {
        tracing::warn!(
            "the radio runs at {}, not {}; the axes follow the radio",
            rate(first.sample_rate_hz),
            rate(asked.sample_rate_hz)
        );
    }
    Ok(first)
}

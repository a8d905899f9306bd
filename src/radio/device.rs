//! Opens a radio, applies the settings, and reads back what the radio made of them.

use soapysdr::{Device, Direction, Range, RxStream, TxStream};

use super::{Health, Settings, Side, Tuning, with_unit};
use crate::error::require;
use crate::{Complex32, Error, Result, text};

/// A radio that is tuned, with streams that are not yet active.
pub(super) struct Radio {
    pub tx: Option<Transmitter>,
    pub rx: Option<RxStream<Complex32>>,
    /// Holds what was read back.
    pub health: Health,
}

/// The TX stream. Dropping it turns the gain down, since a carrier can leak after the stream ends.
pub(super) struct Transmitter {
    pub stream: TxStream<Complex32>,
    device: Device,
    channel: usize,
}

impl Drop for Transmitter {
    fn drop(&mut self) {
        if let Ok(range) = self.device.gain_range(Direction::Tx, self.channel) {
            let _ = self.device.set_gain(Direction::Tx, self.channel, range.minimum);
        }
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

pub(super) fn open(settings: &Settings) -> Result<Radio> {
    let device = connect(&settings.args)?;
    let port = |direction, side| Port { device: &device, direction, side };
    let tx = settings.tx.as_ref().map(|side| port(Direction::Tx, side));
    let rx = settings.rx.as_ref().map(|side| port(Direction::Rx, side));
    let ports = || rx.iter().chain(&tx);
    let name = device.hardware_key().unwrap_or_else(|_| settings.args.clone());

    ports().try_for_each(Port::check_channel)?;
    if let (Some(tx), Some(rx)) = (&settings.tx, &settings.rx) {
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
    ports().try_for_each(|port| port.tune(settings))?;
    let tunings = ports().map(Port::read_back).collect::<Result<Vec<_>>>()?;
    let tuning = agree(&tunings, settings)?;

    let health = Health {
        device: text::printable(&name),
        tuning,
        timestamps: settings.timestamps
            && rx.is_some()
            && device.has_hardware_time(None).unwrap_or(false),
        tx_gain_db: tx.as_ref().and_then(Port::gain_db),
        tx_backoff_db: tx.as_ref().map(|_| settings.backoff_db),
        rx_gain_db: rx.as_ref().and_then(Port::gain_db),
        ..Health::default()
    };
    let rx = rx.map(|port| {
        let stream = device.rx_stream_args(&[port.side.channel], &*port.side.stream_args);
        stream.map_err(|error| refused("the RX stream", &error))
    });
    let rx = rx.transpose()?;
    let tx = tx.map(|port| {
        let channel = port.side.channel;
        let stream = device.tx_stream_args(&[channel], &*port.side.stream_args);
        let stream = stream.map_err(|error| refused("the TX stream", &error))?;
        Ok(Transmitter { stream, device: device.clone(), channel })
    });
    Ok(Radio { tx: tx.transpose()?, rx, health })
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
    // A driver that ignores a request could otherwise transmit in a band that nobody chose.
    for tuning in tunings {
        require!(
            (tuning.center_freq_hz - asked.center_freq_hz).abs() <= 0.01 * first.sample_rate_hz,
            "the radio tuned to {} when asked for {}; choose another `center_freq` or `lo_offset`",
            hertz(tuning.center_freq_hz),
            hertz(asked.center_freq_hz)
        );
    }
    let apart = (first.center_freq_hz - last.center_freq_hz).abs();
    if apart > 1.0 {
        tracing::warn!(
            "TX and RX are tuned {} apart, which adds to every Doppler shift; give both the same \
             `lo_offset`",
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

fn refused(what: &str, error: &soapysdr::Error) -> Error {
    Error::failed(format!("the radio refused {what}: {}", error.message))
}

/// The driver's own spelling of a name. A driver that lists none gets the name as it is.
fn choose(what: &str, name: &str, known: Result<Vec<String>, soapysdr::Error>) -> Result<String> {
    let known = known.unwrap_or_default();
    match known.iter().find(|candidate| text::same_name(candidate, name)) {
        Some(found) => Ok(found.clone()),
        None if known.is_empty() && !name.contains('\0') => Ok(name.to_owned()),
        None => Err(Error::invalid(format!(
            "the radio has no {what} `{name}`; it has {}",
            known.join(", ")
        ))),
    }
}

/// The least and the greatest value of a driver's ranges, if they say anything.
pub(super) fn span(ranges: Result<Vec<Range>, soapysdr::Error>) -> Option<[f64; 2]> {
    let ranges = ranges.ok()?;
    let least = ranges.iter().map(|range| range.minimum).reduce(f64::min)?;
    let greatest = ranges.iter().map(|range| range.maximum).reduce(f64::max)?;
    (least != 0.0 || greatest != 0.0).then_some([least, greatest])
}

struct Port<'a> {
    device: &'a Device,
    direction: Direction,
    side: &'a Side,
}

impl Port<'_> {
    fn name(&self) -> &'static str {
        if self.direction == Direction::Tx { "TX" } else { "RX" }
    }

    fn attempt<T>(&self, what: &str, outcome: Result<T, soapysdr::Error>) -> Result<T> {
        outcome.map_err(|error| refused(&format!("the {} {what}", self.name()), &error))
    }

    /// Most drivers clamp a value in silence, so the range is checked here.
    fn within(&self, what: &str, value: f64, span: Option<[f64; 2]>, unit: &str) -> Result<()> {
        let Some([least, greatest]) = span else { return Ok(()) };
        require!(
            (least..=greatest).contains(&value),
            "the {} {what} is {}; this radio takes {} to {}",
            self.name(),
            with_unit(value, unit),
            with_unit(least, unit),
            with_unit(greatest, unit)
        );
        Ok(())
    }

    fn check_channel(&self) -> Result<()> {
        let (name, channel) = (self.name(), self.side.channel);
        let channels = self.attempt("channel", self.device.num_channels(self.direction))?;
        require!(channels > 0, "the radio has no {name} channel; choose another radio");
        require!(
            channel < channels,
            "the radio has no {name} channel {channel}; use 0 to {}",
            channels - 1
        );
        Ok(())
    }

    fn set_rate(&self, rate: f64) -> Result<()> {
        let (device, direction, channel) = (self.device, self.direction, self.side.channel);
        // A USRP B210 lists only the rates of its present master clock, so the driver goes first.
        let outcome = device.set_sample_rate(direction, channel, rate);
        let got = device.sample_rate(direction, channel).unwrap_or(0.0);
        if outcome.is_err() || (got / rate - 1.0).abs() > 1e-3 {
            let rates = span(device.get_sample_rate_range(direction, channel));
            self.within("sample rate", rate, rates, "S/s")?;
        }
        self.attempt("sample rate", outcome)
    }

    fn tune(&self, settings: &Settings) -> Result<()> {
        let (device, direction, side) = (self.device, self.direction, self.side);
        let channel = side.channel;
        if let Some(antenna) = &side.antenna {
            let what = format!("{} antenna", self.name());
            let antenna = choose(&what, antenna, device.antennas(direction, channel))?;
            self.attempt("antenna", device.set_antenna(direction, channel, antenna))?;
        }

        let frequency = settings.center_freq_hz;
        self.within(
            "frequency",
            frequency,
            span(device.frequency_range(direction, channel)),
            "Hz",
        )?;
        self.set_frequency(frequency)?;

        let widths = span(device.bandwidth_range(direction, channel));
        if let Some(width) = side.bandwidth_hz {
            self.within("bandwidth", width, widths, "Hz")?;
            self.attempt("bandwidth", device.set_bandwidth(direction, channel, width))?;
        } else if let Some([least, greatest]) = widths {
            // A filter left as the last program had it could cut into the signal.
            let needed = settings.sample_rate_hz + 2.0 * side.lo_offset_hz.abs();
            let width = needed.max(least).min(greatest);
            self.attempt("bandwidth", device.set_bandwidth(direction, channel, width))?;
        }

        // Automatic gain would change the leakage from frame to frame.
        if direction == Direction::Rx && device.has_gain_mode(direction, channel).unwrap_or(false) {
            self.attempt("manual gain", device.set_gain_mode(direction, channel, false))?;
        }
        if let Some(gain) = side.gain_db {
            let gains = span(device.gain_range(direction, channel).map(|range| vec![range]));
            self.within("gain", gain, gains, "dB")?;
            self.attempt("gain", device.set_gain(direction, channel, gain))?;
        }
        Ok(())
    }

    fn set_frequency(&self, frequency: f64) -> Result<()> {
        let (device, direction, channel) = (self.device, self.direction, self.side.channel);
        let offset = self.side.lo_offset_hz;
        if offset == 0.0 {
            return self
                .attempt("frequency", device.set_frequency(direction, channel, frequency, ()));
        }
        // Only a digital mixer behind the oscillator can take the offset out again.
        let stages = device.list_frequencies(direction, channel).unwrap_or_default();
        let [oscillator, .., mixer] = &stages[..] else {
            return Err(Error::invalid(format!(
                "this radio has no digital {} mixer, so it cannot offset its oscillator; leave \
                 `lo_offset` out",
                self.name()
            )));
        };
        let args = format!("OFFSET={offset}");
        self.attempt("frequency", device.set_frequency(direction, channel, frequency, &*args))?;
        // LimeSuite ignores that argument, and needs each stage tuned.
        let tuned = device.component_frequency(direction, channel, oscillator.as_str());
        if (self.attempt("LO offset", tuned)? - frequency).abs() < offset.abs() / 2.0 {
            for (stage, value) in [(oscillator, frequency + offset), (mixer, -offset)] {
                let set =
                    device.set_component_frequency(direction, channel, stage.as_str(), value, ());
                self.attempt("LO offset", set)?;
            }
        }
        Ok(())
    }

    fn read_back(&self) -> Result<Tuning> {
        let (device, direction, channel) = (self.device, self.direction, self.side.channel);
        let sample_rate_hz = self.attempt("sample rate", device.sample_rate(direction, channel))?;
        require!(
            (1.0..=1e10).contains(&sample_rate_hz),
            "the radio reports a {} sample rate of {sample_rate_hz}; try another `sample_rate`",
            self.name()
        );
        let center_freq_hz = self.attempt("frequency", device.frequency(direction, channel))?;
        Ok(Tuning { sample_rate_hz, center_freq_hz })
    }

    fn gain_db(&self) -> Option<f64> {
        self.device.gain(self.direction, self.side.channel).ok()
    }
}

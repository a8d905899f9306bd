//! One channel of a radio: its rate, antenna, frequency, filter and gain.

use soapysdr::{Device, Direction, Range};

use super::{Settings, Side, Tuning, with_unit};
use crate::error::require;
use crate::{Error, Result, text};

pub(super) fn refused(what: &str, error: &soapysdr::Error) -> Error {
    Error::failed(format!("the radio refused {what}: {}", error.message))
}

/// The driver's own spelling of a name. A driver that lists none gets the name as it is.
pub(super) fn choose(
    what: &str,
    name: &str,
    known: Result<Vec<String>, soapysdr::Error>,
) -> Result<String> {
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

/// The minimum and the maximum of a driver's ranges, if they say anything.
pub(super) fn span(ranges: Result<Vec<Range>, soapysdr::Error>) -> Option<[f64; 2]> {
    let ranges = ranges.ok()?;
    let min = ranges.iter().map(|range| range.minimum).reduce(f64::min)?;
    let max = ranges.iter().map(|range| range.maximum).reduce(f64::max)?;
    (min != 0.0 || max != 0.0).then_some([min, max])
}

/// How a direction was tuned, which decides how its carrier is read back.
pub(super) enum Route {
    Whole,
    ByStage { oscillator: String, mixer: String },
}

pub(super) struct Port<'a> {
    pub device: &'a Device,
    pub direction: Direction,
    pub side: &'a Side,
    pub channel: usize,
}

impl Port<'_> {
    fn name(&self) -> &'static str {
        if self.direction == Direction::Tx { "TX" } else { "RX" }
    }

    pub fn attempt<T>(&self, what: &str, outcome: Result<T, soapysdr::Error>) -> Result<T> {
        outcome.map_err(|error| refused(&format!("the {} {what}", self.name()), &error))
    }

    /// Most drivers clamp a value in silence, so the range is checked here.
    fn within(&self, what: &str, value: f64, span: Option<[f64; 2]>, unit: &str) -> Result<()> {
        let Some([min, max]) = span else { return Ok(()) };
        require!(
            (min..=max).contains(&value),
            "the {} {what} is {}; this radio takes {} to {}",
            self.name(),
            with_unit(value, unit),
            with_unit(min, unit),
            with_unit(max, unit)
        );
        Ok(())
    }

    pub fn check_channel(&self) -> Result<()> {
        let (name, channel) = (self.name(), self.channel);
        let channels = self.attempt("channel", self.device.num_channels(self.direction))?;
        require!(channels > 0, "the radio has no {name} channel; choose another radio");
        require!(
            channel < channels,
            "the radio has no {name} channel {channel}; use 0 to {}",
            channels - 1
        );
        Ok(())
    }

    pub fn set_rate(&self, rate: f64) -> Result<()> {
        let (device, direction, channel) = (self.device, self.direction, self.channel);
        // A USRP B210 lists only the rates of its present master clock, so the driver goes first.
        let outcome = device.set_sample_rate(direction, channel, rate);
        let got = device.sample_rate(direction, channel).unwrap_or(0.0);
        if outcome.is_err() || (got / rate - 1.0).abs() > 1e-3 {
            let rates = span(device.get_sample_rate_range(direction, channel));
            self.within("sample rate", rate, rates, "S/s")?;
        }
        self.attempt("sample rate", outcome)
    }

    /// Sets all but the gain, whose range it only checks.
    pub fn tune(&self, settings: &Settings) -> Result<Route> {
        let (device, direction, side) = (self.device, self.direction, self.side);
        let channel = self.channel;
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
        let route = self.set_frequency(frequency)?;

        let widths = span(device.bandwidth_range(direction, channel));
        if let Some(width) = side.bandwidth_hz {
            self.within("bandwidth", width, widths, "Hz")?;
            self.attempt("bandwidth", device.set_bandwidth(direction, channel, width))?;
        } else if let Some([min, max]) = widths {
            // A filter left as the last program had it could cut into the signal.
            let needed = settings.sample_rate_hz + 2.0 * side.lo_offset_hz.abs();
            let width = needed.max(min).min(max);
            self.attempt("bandwidth", device.set_bandwidth(direction, channel, width))?;
        }

        if let Some(gain) = side.gain_db {
            self.within("gain", gain, self.gain_range_db(), "dB")?;
        }
        Ok(route)
    }

    pub fn gain_range_db(&self) -> Option<[f64; 2]> {
        span(self.device.gain_range(self.direction, self.channel).map(|range| vec![range]))
    }

    pub fn set_rx_gain(&self) -> Result<()> {
        let (device, channel) = (self.device, self.channel);
        // Automatic gain would change the leakage from frame to frame.
        if device.has_gain_mode(Direction::Rx, channel).unwrap_or(false) {
            self.attempt("manual gain", device.set_gain_mode(Direction::Rx, channel, false))?;
        }
        let set = |gain| self.attempt("gain", device.set_gain(Direction::Rx, channel, gain));
        self.side.gain_db.map_or(Ok(()), set)
    }

    /// A loop that tracks the DC offset changes it within a frame, and cuts a notch into the band.
    pub fn set_dc_tracking(&self, usual: Option<bool>) -> Result<()> {
        let (device, channel) = (self.device, self.channel);
        let usual =
            usual.filter(|_| device.has_dc_offset_mode(Direction::Rx, channel).unwrap_or(false));
        let set = |is_on| {
            self.attempt("DC tracking", device.set_dc_offset_mode(Direction::Rx, channel, is_on))
        };
        self.side.dc_tracking.or(usual).map_or(Ok(()), set)
    }

    fn set_frequency(&self, frequency: f64) -> Result<Route> {
        let (device, direction, channel) = (self.device, self.direction, self.channel);
        let set = |frequency, args: &str| {
            self.attempt("frequency", device.set_frequency(direction, channel, frequency, args))
        };
        let offset = self.side.lo_offset_hz;
        if offset == 0.0 {
            return set(frequency, "").map(|()| Route::Whole);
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
        set(frequency, &format!("OFFSET={offset}"))?;
        if (self.stage_frequency(oscillator)? - frequency - offset).abs() < offset.abs() / 2.0 {
            return Ok(Route::Whole);
        }
        // LimeSuite ignores that argument. Its oscillator is tuned without naming the stage, since
        // only that call stops RX from running on the TX oscillator.
        set(frequency + offset, "")?;
        let shifted = device.set_component_frequency(direction, channel, &**mixer, -offset, ());
        self.attempt("LO offset", shifted)?;
        Ok(Route::ByStage { oscillator: oscillator.clone(), mixer: mixer.clone() })
    }

    fn stage_frequency(&self, stage: &str) -> Result<f64> {
        let frequency = self.device.component_frequency(self.direction, self.channel, stage);
        self.attempt("LO offset", frequency)
    }

    pub fn read_back(&self, route: &Route, asked_hz: f64) -> Result<Tuning> {
        let (device, direction, channel) = (self.device, self.direction, self.channel);
        let sample_rate_hz = self.attempt("sample rate", device.sample_rate(direction, channel))?;
        require!(
            (1.0..=1e10).contains(&sample_rate_hz),
            "the radio reports a {} sample rate of {sample_rate_hz}; try another `sample_rate`",
            self.name()
        );
        let center_freq_hz = match route {
            Route::Whole => self.attempt("frequency", device.frequency(direction, channel))?,
            // LimeSuite's own total leaves the mixer out.
            Route::ByStage { oscillator, mixer } => {
                self.stage_frequency(oscillator)? + self.stage_frequency(mixer)?
            }
        };
        // A driver that ignores a request could otherwise transmit in a band that nobody chose.
        let offset = self.side.lo_offset_hz.abs();
        let remedy = if offset > sample_rate_hz / 2.0 {
            let master_clock = 2.0 * sample_rate_hz * ((offset / sample_rate_hz).floor() + 1.0);
            format!(
                "a digital mixer reaches half of the master clock, so lower `lo_offset`, or on a \
                 USRP B2xx add master_clock_rate={}e6 to `args`",
                master_clock.round() / 1e6
            )
        } else {
            "choose another `center_freq` or `lo_offset`".to_owned()
        };
        require!(
            (center_freq_hz - asked_hz).abs() <= 0.01 * sample_rate_hz,
            "the radio tuned to {} when asked for {}; {remedy}",
            with_unit(center_freq_hz, "Hz"),
            with_unit(asked_hz, "Hz")
        );
        Ok(Tuning { sample_rate_hz, center_freq_hz })
    }

    pub fn gain_db(&self) -> Option<f64> {
        self.device.gain(self.direction, self.channel).ok()
    }
}

//! The parts of a frame as arrays with named axes. The output flags, Python and the live page all ask
//! for a part in this one way.

use super::Frame;
use crate::dsp::{Buffer, narrow, vector, widen};
use crate::error::require;
use crate::sensing::{Detection, Map, Position, Restorer, Window, add_points, static_channel};
use crate::{Complex32, Complex64, Error, Result, text};

/// One part of a frame.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PartArray {
    /// The values in C order. A complex one is its real and then its imaginary part.
    pub values: Vec<f32>,
    /// Whether they are complex.
    pub is_complex: bool,
    /// The name and the coordinates of each axis.
    pub axes: Vec<(&'static str, Vec<f64>)>,
}

impl PartArray {
    /// The names that [`Frame::array`] takes. docs/python.md says what each holds.
    pub const NAMES: [&'static str; 11] = [
        "tx",
        "rx",
        "sent",
        "echo",
        "filtered",
        "csi",
        "moving_csi",
        "power",
        "complex_map",
        "expected",
        "moving_power",
    ];

    /// Fails unless `name` is one of [`NAMES`](Self::NAMES).
    pub(crate) fn check_name(name: &str) -> Result<()> {
        require!(
            Self::NAMES.contains(&name),
            "there is no array `{}`; {}",
            text::printable(name),
            text::suggest(name, Self::NAMES)
        );
        Ok(())
    }
}

impl Frame {
    /// A copy of the part of this name. It fails if no earlier block has made that, or one has used it up.
    pub fn array(&self, name: &str) -> Result<PartArray> {
        PartArray::check_name(name)?;
        let (grid, n, m) =
            (&self.numerology, self.numerology.subcarriers(), self.numerology.symbols());
        let counted =
            |name, count: usize| (name, (0..count).map(|own| own as f64).collect::<Vec<_>>());
        let centred = |name, count: usize, step: f64| {
            (
                name,
                (0..count).map(|own| (own as f64 - (count / 2) as f64) * step).collect::<Vec<_>>(),
            )
        };
        let channel = || counted("channel", self.channels().count());
        let frequency = || centred("frequency_hz", n, grid.sample_rate_hz() / n as f64);
        let (velocity, range) = (
            || centred("velocity_mps", m, grid.velocity_cell_mps()),
            || centred("range_m", n, grid.range_cell_m()),
        );
        let joined = |part: for<'a> fn(super::ChannelRef<'a>) -> &'a [Complex32]| {
            self.channels().map(part).collect::<Vec<_>>().concat()
        };
        let complex = |values: Vec<Complex32>, axes| PartArray {
            values: bytemuck::cast_slice(&values).to_vec(),
            is_complex: true,
            axes,
        };
        let real = |values: Option<Vec<f32>>, axes| PartArray {
            values: values.unwrap_or_default(),
            is_complex: false,
            axes,
        };
        let array = match name {
            "tx" => complex(self.tx.to_vec(), vec![counted("sample", self.tx.len())]),
            "rx" => {
                complex(joined(|own| own.rx), vec![channel(), counted("sample", self.rx.len())])
            }
            "sent" => complex(self.sent.to_vec(), vec![counted("symbol", m), frequency()]),
            "echo" => {
                complex(joined(|own| own.echo), vec![channel(), counted("symbol", m), frequency()])
            }
            "filtered" => complex(
                joined(|own| own.filtered),
                vec![channel(), counted("symbol", m), frequency()],
            ),
            "csi" | "moving_csi" => {
                complex(self.channel_estimate(name == "csi"), vec![channel(), frequency()])
            }
            "complex_map" => complex(
                joined(|own| own.map.map_or(&[], Map::values)),
                vec![channel(), velocity(), range()],
            ),
            "power" => real(self.map_power().map(Into::into), vec![velocity(), range()]),
            "expected" => real(self.map.as_ref().map(Map::expected), vec![velocity(), range()]),
            _ => real(self.map_power().map(|power| strongest_moving(&power, n)), vec![range()]),
        };
        require!(
            !array.values.is_empty(),
            "the frame has no `{name}` here; ask for it behind the block that makes it, and before one that uses it up"
        );
        Ok(array)
    }

    /// Each channel's gain on each subcarrier, at the radio's gain of its static profile.
    fn channel_estimate(&self, with_statics: bool) -> Vec<Complex32> {
        let (n, mut all) = (self.numerology.subcarriers(), Vec::new());
        for (index, channel) in self
            .channels()
            .enumerate()
            .filter(|(_, own)| !self.sent.is_empty() && own.echo.len() == self.sent.len())
        {
            let mut echo = channel.echo.clone();
            self.subtracted.iter().for_each(|own| {
                add_points(&own.points, index, &self.numerology, &self.sent, &mut echo)
            });
            let mut gains = static_channel(&self.sent, &echo, n);
            if let Some(profile) = channel.profile.filter(|_| with_statics) {
                vector::add_scaled(&mut gains, Complex32::ONE, &profile.response(&self.numerology));
            }
            let (radio, aperture) =
                (channel.profile.map_or(Complex32::ONE, |own| own.gain), self.aperture());
            all.extend(
                gains
                    .iter()
                    .zip(aperture.subcarriers())
                    .map(|(gain, &is_used)| if is_used { gain / radio } else { Complex32::ZERO }),
            );
        }
        all
    }

    /// Sets `tx`, `rx`, `sent`, `echo`, `filtered` or `complex_map`, laid out as [`array`](Self::array) gives it.
    ///
    /// A filtered echo is scaled to unit gain, as the subtracted points have it. A map is completed by `restorer`.
    pub fn set_array(
        &mut self,
        name: &str,
        values: &[Complex32],
        restorer: &mut Restorer,
    ) -> Result<()> {
        let (grid, aperture) = (self.numerology, (name == "complex_map").then(|| self.aperture()));
        let length =
            if matches!(name, "tx" | "rx") { grid.frame_samples() } else { grid.elements() };
        let wanted =
            length * if matches!(name, "tx" | "sent") { 1 } else { self.channels().count() };
        require!(values.len() == wanted, "`{name}` has {} values; give {wanted}", values.len());
        require!(
            vector::energy(values).is_finite(),
            "`{name}` holds NaN or infinite values; replace them with zero"
        );
        match name {
            "tx" => self.tx = values.into(),
            "sent" => (self.sent, self.aperture) = (values.into(), None),
            _ => {
                let (sent, channels) = self.channels_mut();
                for (channel, own) in channels.zip(values.chunks(length)) {
                    match (name, &aperture) {
                        ("rx", _) => *channel.rx = own.into(),
                        ("echo", _) => *channel.echo = own.into(),
                        ("filtered", _) => {
                            *channel.filtered = at_unit_gain(own, sent, channel.echo)
                        }
                        (_, Some(aperture)) => {
                            *channel.map = Some(Map::new(grid, own, aperture, [Window::None; 2])?)
                        }
                        _ => {
                            return Err(Error::invalid(format!(
                                "`{}` cannot be set",
                                text::printable(name)
                            )));
                        }
                    }
                }
                aperture.inspect(|_| self.restore_maps(restorer));
            }
        }
        Ok(())
    }

    /// A detection at a `place` of the map, with the power of the nearest cell over the map's noise.
    pub fn detection_at(&self, place: Position) -> Detection {
        let (q, k) = place.cell();
        let maps: Vec<&Map> = self.channels().filter_map(|own| own.map).collect();
        let mean = |level: &dyn Fn(&Map) -> f64| {
            maps.iter().map(|map| level(map)).sum::<f64>() / maps.len().max(1) as f64
        };
        let power = mean(&|map| map.power()[self.numerology.map_index(q, k)].into());
        Detection::new(
            place.wrapped(&self.numerology),
            power,
            mean(&Map::noise) / maps.len().max(1) as f64,
        )
    }
}

/// For each range, the strongest cell of a map of `n` ranges that is not at zero Doppler.
fn strongest_moving(power: &[f32], n: usize) -> Vec<f32> {
    let mut peaks = vec![0.0f32; n];
    for (_, row) in power.chunks_exact(n).enumerate().filter(|(row, _)| *row != power.len() / n / 2)
    {
        peaks.iter_mut().zip(row).for_each(|(peak, cell)| *peak = peak.max(*cell));
    }
    peaks
}

/// `filtered` over its filter's gain, which is the mean of `sent` · `filtered` / `echo`.
fn at_unit_gain(filtered: &[Complex32], sent: &[Complex32], echo: &[Complex32]) -> Buffer {
    let terms = filtered.iter().zip(sent).zip(echo).filter(|own| *own.1 != Complex32::ZERO);
    let gain = terms.map(|((f, x), y)| widen(*f) * widen(*x) / widen(*y)).sum::<Complex64>()
        / filtered.len() as f64;
    let mut scaled = Buffer::dirty(filtered.len());
    vector::scale(
        &mut scaled,
        if gain.norm().is_normal() { narrow(gain.inv()) } else { Complex32::ONE },
        filtered,
    );
    scaled
}

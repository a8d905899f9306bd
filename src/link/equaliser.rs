//! Estimates the channel of a synchronised frame, and divides the payload by it.

use super::SyncedFrame;
use super::fitter::ChannelFitter;
use crate::dsp::{Buffer, vector};
use crate::waveform::{Element, FrameFormat, Numerology};
use crate::{Complex32, Result};

/// A frame's payload symbols on the constellation's scale, in grid order.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Equalised {
    /// Each is the sent point plus noise.
    pub symbols: Vec<Complex32>,
    /// One over the power of each symbol's noise and estimation error. It is 0 for a lost symbol.
    pub sinrs: Vec<f32>,
    /// The power at which each symbol arrived, before it was equalised.
    pub gains: Vec<f32>,
}

impl Equalised {
    /// Equalises a grid with a channel `response`, whose error has `error_powers`, on each
    /// subcarrier. `noise_power` must be above 0.
    ///
    /// # Panics
    /// If `grid` is not one frame, or `response` and `error_powers` not one symbol each.
    pub fn new(
        format: &FrameFormat,
        grid: &[Complex32],
        response: &[Complex32],
        error_powers: &[f32],
        noise_power: f32,
    ) -> Self {
        let (roles, n) = (format.mask().elements(), format.mask().subcarriers());
        assert_eq!((grid.len(), response.len(), error_powers.len()), (roles.len(), n, n));
        let power = format.data_power() as f32;
        let column = |(response, error): (&Complex32, &f32)| match power * response.norm_sqr() {
            gain if gain > 1e-12 * noise_power && gain.is_normal() => (
                response.conj() * (power.sqrt() / gain),
                gain / (noise_power + power * error),
                gain,
            ),
            _ => (Complex32::ZERO, 0.0, 0.0),
        };
        let columns: Vec<_> = response.iter().zip(error_powers).map(column).collect();
        let (mut weights, mut row) = (Buffer::dirty(n), Buffer::dirty(n));
        weights.iter_mut().zip(&columns).for_each(|(weight, column)| *weight = column.0);
        let [sinrs, gains] = [(); 2].map(|()| Vec::with_capacity(grid.len()));
        let mut out = Self { symbols: Vec::with_capacity(grid.len()), sinrs, gains };
        let (mut places, mut last_roles) = (Vec::new(), &roles[..0]);
        for (received, roles) in grid.chunks_exact(n).zip(roles.chunks_exact(n)) {
            // Most rows have their pilots where the row before had.
            if std::mem::replace(&mut last_roles, roles)
                .iter()
                .zip(roles)
                .fold(places.is_empty(), |differs, (last, own)| differs | (last != own))
            {
                places = (0..n).filter(|&at| roles[at] == Element::Data).collect();
                out.sinrs.extend(places.iter().map(|&at| columns[at].1));
                out.gains.extend(places.iter().map(|&at| columns[at].2));
            } else {
                out.sinrs.extend_from_within(out.symbols.len() - places.len()..);
                out.gains.extend_from_within(out.symbols.len() - places.len()..);
            }
            vector::multiply(&mut row, received, &weights);
            let row = &*row;
            out.symbols.extend(places.iter().map(|&at| row[at]));
        }
        out
    }

    fn silent(count: usize) -> Self {
        Self {
            symbols: vec![Complex32::ZERO; count],
            sinrs: vec![0.0; count],
            gains: vec![0.0; count],
        }
    }
}

/// The LMMSE channel estimate and a one-tap equaliser, with nothing known but the format.
///
/// It is [`ChannelEstimator`](super::ChannelEstimator) with the channel's delay, length, gain and
/// noise taken from the frame's own pilots.
pub struct Equaliser {
    format: FrameFormat,
    fitter: ChannelFitter,
    errors: Vec<f32>,
    /// Payload symbols before each OFDM symbol, and in all.
    row_starts: Vec<usize>,
}

impl Equaliser {
    /// Plans the estimate. It fails if the frame has too few pilots.
    pub fn new(numerology: Numerology, format: &FrameFormat) -> Result<Self> {
        let fitter = ChannelFitter::new(&numerology, format)?;
        let mut row_starts = vec![0];
        for (i, row) in format.mask().elements().chunks(numerology.subcarriers()).enumerate() {
            row_starts
                .push(row_starts[i] + row.iter().filter(|&&role| role == Element::Data).count());
        }
        Ok(Self {
            format: format.clone(),
            fitter,
            errors: vec![0.0; numerology.subcarriers()],
            row_starts,
        })
    }

    /// Equalises one frame.
    ///
    /// # Panics
    /// If the frame is from another format.
    pub fn equalise(&mut self, frame: &SyncedFrame) -> Equalised {
        let Some(fit) = self.fitter.fit_among(&frame.grid, Some(&frame.fit)) else {
            return Equalised::silent(self.format.mask().count(Element::Data));
        };
        self.fitter.error_powers(&fit, &mut self.errors);
        // The pilots of lost symbols were filled in without noise.
        let pilots = &self.fitter.pilots.list;
        let received_symbols =
            pilots.iter().filter(|pilot| !frame.lost_symbols.contains(&pilot.symbol)).count();
        let noise = fit.noise_power * pilots.len() as f32 / received_symbols.max(1) as f32;
        let response = &self.fitter.response;
        let mut out = Equalised::new(&self.format, &frame.grid, response, &self.errors, noise);
        for &symbol in &frame.lost_symbols {
            let lost = self.row_starts[symbol]..self.row_starts[symbol + 1];
            out.sinrs[lost.clone()].fill(0.0);
            out.gains[lost].fill(0.0);
        }
        out
    }
}

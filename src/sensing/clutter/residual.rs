//! What the canceller has left of an echo so far.

use crate::Complex32;
use crate::dsp::{Buffer, floor_level};
use crate::sensing::fit::{Channel, Fit, Weights, match_residual};
use crate::sensing::{Map, RangeDoppler};

/// Cells of the map from which its floor is measured, to 3 %.
const FLOOR_CELLS: usize = 1024;

/// A residual, with measurements that several stages share until it changes.
pub(super) struct Residual<'a> {
    pub(super) sent: &'a [Complex32],
    grid: &'a mut [Complex32],
    gain: f32,
    /// The matched filter's output, and the energy of the used elements.
    measured: Option<(Buffer, f64)>,
    /// The map of that output and its floor, once they were needed.
    map: Option<(Map, f64)>,
    /// The static remainder and its energy, while it is left in.
    statics: Option<(Buffer, f64)>,
}

impl<'a> Residual<'a> {
    pub(super) fn new(sent: &'a [Complex32], weights: &Weights, grid: &'a mut [Complex32]) -> Self {
        Self { sent, grid, gain: weights.matched_gain(), measured: None, map: None, statics: None }
    }

    pub(super) fn grid(&self) -> &[Complex32] {
        self.grid
    }

    pub(super) fn grid_mut(&mut self) -> &mut [Complex32] {
        (self.measured, self.map) = (None, None);
        self.grid
    }

    /// Becomes `echo` less the model of `fit`. A remainder that is only noise is left in, since it
    /// would go back in the end.
    pub(super) fn renew(&mut self, fit: &Fit, echo: &[Complex32]) {
        let keeps = fit.weights.sees_doppler() && fit.is_remainder_noise();
        self.statics = keeps.then(|| (fit.statics.clone(), fit.energy_of(&fit.statics)));
        self.write(&fit.channel(!keeps), Some(echo));
    }

    /// Moves what is static to the remainder of `fit`.
    pub(super) fn absorb(&mut self, fit: &mut Fit) {
        self.keep_statics(fit, false);
        fit.absorb(self.sent, self.grid_mut());
    }

    /// The residual plus the whole model of `fit`.
    pub(super) fn restored(&mut self, fit: &Fit) -> Buffer {
        self.keep_statics(fit, false);
        let mut echo = Buffer::dirty(self.grid.len());
        fit.restore(&fit.points, &fit.statics, self.sent, self.grid, &mut echo);
        echo
    }

    /// Subtracts the echo of `channel`.
    pub(super) fn subtract(&mut self, channel: &Channel) {
        self.write(channel, None);
    }

    fn write(&mut self, channel: &Channel, echo: Option<&[Complex32]>) {
        (self.measured, self.map) = (None, None);
        let mut products = Buffer::dirty(self.grid.len());
        let energy = channel.subtract(self.sent, echo, self.grid, &mut products);
        self.measured = Some((products, energy));
    }

    /// Puts the static remainder of `fit` back if it is `wanted`, and otherwise takes it out.
    pub(super) fn keep_statics(&mut self, fit: &Fit, wanted: bool) {
        if self.statics() == wanted.then_some(&*fit.statics) {
            return;
        }
        if let Some((statics, _)) = self.statics.take() {
            self.subtract(&Channel::at_rest(1.0, &statics, &fit.weights));
        }
        if wanted {
            self.subtract(&Channel::at_rest(-1.0, &fit.statics, &fit.weights));
            self.statics = Some((fit.statics.clone(), fit.energy_of(&fit.statics)));
        }
    }

    /// The static remainder, if it is left in.
    pub(super) fn statics(&self) -> Option<&[Complex32]> {
        self.statics.as_ref().map(|own| &*own.0)
    }

    fn measure(&mut self) -> &(Buffer, f64) {
        self.measured.get_or_insert_with(|| {
            let mut products = Buffer::dirty(self.grid.len());
            let energy = match_residual(&mut products, self.gain, self.sent, self.grid);
            (products, energy)
        })
    }

    /// The matched filter's output: x*·e times [`Weights::matched_gain`].
    pub(super) fn filtered(&mut self) -> &[Complex32] {
        &self.measure().0
    }

    /// The energy of the elements in which something was sent, without the static remainder.
    pub(super) fn energy(&mut self) -> f64 {
        self.measure().1 - self.statics.as_ref().map_or(0.0, |own| own.1)
    }

    /// The noise per element, if `fit` has removed the static part.
    pub(super) fn noise(&mut self, fit: &Fit) -> f64 {
        fit.noise_of(self.energy())
    }

    /// The unwindowed map, and the mean power of the noise in it.
    pub(super) fn map(&mut self, transform: &mut RangeDoppler) -> (&Map, f64) {
        let known = self.map.take().unwrap_or_else(|| {
            let map = transform.transform(self.filtered());
            // The keystone transform lowers the noise at the ends of the Doppler axis.
            let (rows, n) = (map.numerology.symbols(), map.numerology.subcarriers());
            let moving = &map.power[rows / 16 * n..rows / 2 * n];
            let floor = floor_level(&moving[..moving.len().min(FLOOR_CELLS)]);
            (map, floor.into())
        });
        let (map, floor) = self.map.insert(known);
        (map, *floor)
    }

    /// The matched filter's output and its map, if they have been made since the last change.
    pub(super) fn take_outputs(&mut self) -> (Option<Buffer>, Option<Map>) {
        (self.measured.take().map(|own| own.0), self.map.take().map(|own| own.0))
    }
}

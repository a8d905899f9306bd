//! What the canceller has left of an echo so far.

use crate::Complex32;
use crate::dsp::Buffer;
use crate::sensing::fit::{Channel, Fit, match_residual};
use crate::sensing::{Map, MatchedMap};

/// A residual, with measurements that several stages share until it changes.
pub(super) struct Residual<'a> {
    pub(super) sent: &'a [Complex32],
    grid: &'a mut [Complex32],
    /// x*·e, and the energy of the used elements.
    measured: Option<(Buffer, f64)>,
    /// The map of x*·e, if a search has made it.
    pub(super) map: Option<Map>,
    /// The static remainder, while it is put back.
    statics: Option<Buffer>,
}

impl<'a> Residual<'a> {
    pub(super) fn new(sent: &'a [Complex32], grid: &'a mut [Complex32]) -> Self {
        Self { sent, grid, measured: None, map: None, statics: None }
    }

    pub(super) fn grid(&self) -> &[Complex32] {
        self.grid
    }

    pub(super) fn grid_mut(&mut self) -> &mut [Complex32] {
        (self.measured, self.map) = (None, None);
        self.grid
    }

    /// Becomes `echo` less the whole model of `fit`.
    pub(super) fn renew(&mut self, fit: &Fit, echo: &[Complex32]) {
        self.statics = None;
        self.write(&fit.channel(), Some(echo));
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
        if self.statics.as_deref() == wanted.then_some(&*fit.statics) {
            return;
        }
        if let Some(statics) = self.statics.take() {
            self.subtract(&Channel::at_rest(1.0, &statics, &fit.weights));
        }
        if wanted {
            self.subtract(&Channel::at_rest(-1.0, &fit.statics, &fit.weights));
            self.statics = Some(fit.statics.clone());
        }
    }

    pub(super) fn has_statics(&self) -> bool {
        self.statics.is_some()
    }

    fn measure(&mut self) -> &(Buffer, f64) {
        self.measured.get_or_insert_with(|| {
            let mut products = Buffer::dirty(self.grid.len());
            let energy = match_residual(&mut products, self.sent, self.grid);
            (products, energy)
        })
    }

    /// The matched filter's output, x*·e.
    pub(super) fn products(&mut self) -> &[Complex32] {
        &self.measure().0
    }

    /// The energy of the elements in which something was sent.
    pub(super) fn energy(&mut self) -> f64 {
        self.measure().1
    }

    /// The noise per element, if `fit` has removed the static part.
    pub(super) fn noise(&mut self, fit: &Fit) -> f64 {
        fit.noise_of(self.energy())
    }

    /// The last search's map, unless the residual has changed since.
    pub(super) fn take_map(&mut self, fit: &Fit) -> Option<MatchedMap> {
        let (map, (products, _)) = self.map.take().zip(self.measured.take())?;
        Some(MatchedMap { map, products, sent_energy: fit.weights.total })
    }
}

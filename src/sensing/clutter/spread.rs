//! Removes what strong echoes spread over the whole frame: ICI, a correlator's overlap, and images.

use std::f64::consts::PI;

use super::ici::{common_gain, ici_share};
use super::residual::Residual;
use super::{Canceller, MAX_DISTURBANCE, images};
use crate::Complex32;
use crate::dsp::{Buffer, narrow, vector};
use crate::sensing::fit::{Mover, Point};

/// ICI falls with the square of the distance. So much of it stays within a band of so many
/// subcarriers, and more within a wider one.
const MIN_SEEN_SHARE: f64 = 0.78;
const MIN_BAND: usize = 11;

/// What was subtracted from a residual.
pub(super) enum Spread {
    Nothing,
    /// This grid, and no more.
    Ici(Buffer),
    Other,
}

impl Canceller {
    /// The power in an element of the ICI of a point here, for each unit of its own power.
    fn ici_gain(&self, point: &Point) -> f64 {
        let weights = &self.fit.weights;
        ici_share(point.position.k, &self.fit.numerology) * weights.total / weights.used_elements
    }

    /// The power in an element of the ICI of all points.
    fn ici_power(&self) -> f64 {
        self.fit.points.iter().map(|point| point.power() * self.ici_gain(point)).sum()
    }

    /// Whether a residual of the power `left` is weaker than the ICI alone would be, as it is on the
    /// paper's element-wise channel. That saves the probe.
    fn has_no_room_for_ici(&self, left: f64) -> bool {
        let (numerology, weights) = (&self.fit.numerology, &self.fit.weights);
        let window = numerology.elements() as f64 / numerology.frame_samples() as f64;
        let filled = weights.used_elements / (weights.band.len() * weights.rows.len()) as f64;
        self.hints.batches.is_none()
            && !weights.is_sparse()
            && weights.band.len() >= MIN_BAND
            && MIN_SEEN_SHARE * filled * window * window * self.ici_power() > left
    }

    /// Whether the points have moved so far from their `seeds` that the spread predicted from
    /// those disturbs the fit.
    pub(super) fn has_outdated_spread(&self, seeds: &[Point]) -> bool {
        let error = |seed: &Point| {
            let own = self.fit.points.iter().find(|point| point.tag == seed.tag);
            // A move by one resolution cell turns the response by π/√3 rms.
            let change = own.map_or(seed.power(), |own| {
                let turn = PI * self.fit.distance(own.position, seed.position);
                (own.amplitude - seed.amplitude).norm_sqr() + own.power() * turn * turn / 3.0
            });
            // A correlator's overlap is as strong as the echo itself.
            change
                * if self.hints.batches.is_some() {
                    self.fit.weights.total / self.fit.weights.used_elements
                } else {
                    self.ici_gain(seed)
                }
        };
        seeds.iter().map(error).sum::<f64>()
            > MAX_DISTURBANCE * self.hints.earlier.floor * self.fit.weights.total
    }

    /// The echo without what the seeded movers spread, if that is much. Their amplitudes are good
    /// enough to predict it, and the first fit then does not suffer it.
    pub(super) fn without_spread_of_seeds(
        &mut self,
        echo: &[Complex32],
        residual: &mut Residual<'_>,
    ) -> Option<Buffer> {
        let (fit, sent) = (&self.fit, residual.sent);
        let noise = self.hints.earlier.floor * fit.weights.total;
        let ici = self.ici_power();
        if !self.options.interference || noise == 0.0 || ici < MAX_DISTURBANCE * noise {
            return None;
        }
        if self.hints.batches.is_none() && !self.hints.earlier.has_ici {
            return None;
        }
        if !self.needs_residual_for_spread() {
            self.has_ici = true;
            return self.without_ici(echo, sent, [noise, ici]);
        }
        residual.renew(fit, echo);
        self.remove_spread(echo, residual)
    }

    /// ICI follows from the points alone. Images and a correlator's overlap do not.
    pub(super) fn needs_residual_for_spread(&self) -> bool {
        self.hints.batches.is_some() || !self.hints.without_images
    }

    /// The echo without the ICI of the points, from its power and that of the noise.
    fn without_ici(
        &mut self,
        echo: &[Complex32],
        sent: &[Complex32],
        [noise, ici]: [f64; 2],
    ) -> Option<Buffer> {
        let movers = self.movers(noise);
        if let Some((known, spread)) = &self.shared_ici
            && let Some(gain) = common_gain(known, &movers, &self.fit.numerology, noise)
        {
            let mut cleaned = Buffer::from(echo);
            vector::add_scaled(&mut cleaned, narrow(-gain), spread);
            return Some(cleaned);
        }
        let spread = self.ici.predict(&self.fit, &movers, noise + ici, sent, None)?;
        let cleaned = without(echo, &spread);
        self.shared_ici = self.hints.has_next_channel.then_some((movers, spread));
        Some(cleaned)
    }

    /// Subtracts what the points spread over the other elements. If there was any, returns `echo`
    /// without it.
    pub(super) fn remove_spread(
        &mut self,
        echo: &[Complex32],
        residual: &mut Residual<'_>,
    ) -> Option<Buffer> {
        let left = residual.noise(&self.fit);
        let mut spread = match self.has_no_room_for_ici(left) {
            true => Spread::Nothing,
            false => self.remove_movers_spread(&self.movers(left), left, residual),
        };
        let has_images = self.fit.numerology.rows_are_symbols() && !self.hints.without_images;
        if has_images
            && images::remove_images(&self.fit, &self.fit.static_channel(), echo, residual)
        {
            spread = Spread::Other;
        }
        match spread {
            Spread::Nothing => None,
            Spread::Ici(ici) => Some(without(echo, &ici)),
            Spread::Other => Some(residual.restored(&self.fit)),
        }
    }

    /// `left` is the power of the residual.
    pub(super) fn remove_movers_spread(
        &mut self,
        movers: &[Mover],
        left: f64,
        residual: &mut Residual<'_>,
    ) -> Spread {
        let sent = residual.sent;
        match &self.hints.batches {
            Some(batches) if batches.remove_overlap(movers, left, sent, residual.grid_mut()) => {
                Spread::Other
            }
            // Summing symbols into a dwell has averaged the ICI away.
            None if self.fit.numerology.rows_are_symbols() => {
                let ici = self.ici.predict(&self.fit, movers, left, sent, Some(residual.grid()));
                ici.map_or(Spread::Nothing, |ici| {
                    self.has_ici = true;
                    vector::add_scaled(residual.grid_mut(), -Complex32::ONE, &ici);
                    Spread::Ici(ici)
                })
            }
            _ => Spread::Nothing,
        }
    }
}

fn without(echo: &[Complex32], spread: &[Complex32]) -> Buffer {
    let mut cleaned = Buffer::dirty(echo.len());
    vector::subtract(&mut cleaned, echo, spread);
    cleaned
}

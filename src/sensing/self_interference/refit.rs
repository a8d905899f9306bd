//! The fit of the phase noise, repeated once strong movers have been subtracted.
//!
//! A mover acts as noise in the fit of the phase. With knots 32 samples apart, 1/64 of its power goes into
//! the fitted phase, and so into the floor of the map. Once a canceller has subtracted the mover, repeating
//! the fit undoes that error. Cost: three transforms of the frame.

use std::ops::Range;

use super::StaticProfile;
use super::phase_noise::{self, SPACINGS};
use crate::Complex32;
use crate::dsp::{Buffer, RowFft, phasors, range_steering, vector, widen};
use crate::waveform::Numerology;

/// The windows of received samples that were transformed into the rows of a grid.
pub(crate) struct RowWindows {
    /// The first sample of each window, from the start of the received frame.
    pub(crate) starts: Vec<i64>,
    /// The delay in samples that was removed from each row.
    pub(crate) delay: f64,
}

/// Whether the rows of `echo` have more power in quadrature with the static echo than in phase with it, by
/// three standard deviations. Strong movers may have hidden this phase error from the first fit.
fn has_common_phase_error(response: &[Complex32], sent: &[Complex32], echo: &[Complex32]) -> bool {
    let (n, mut statics, mut sums) = (response.len(), Buffer::dirty(response.len()), [0.0; 2]);
    for (sent, echo) in sent.chunks(n).zip(echo.chunks(n)) {
        vector::multiply(&mut statics, sent, response);
        let product = widen(vector::dot(&statics, echo));
        sums = [sums[0] + product.re.powi(2), sums[1] + product.im.powi(2)];
    }
    sums[1] > sums[0] * (1.0 + 6.0 / ((sent.len() / n) as f64).sqrt())
}

impl StaticProfile {
    /// Removes the phase noise of the static paths from the `band` of `echo`, if that lowers its power.
    pub(crate) fn refit_phase(
        &self,
        (grid, band): (&Numerology, &Range<usize>),
        windows: &RowWindows,
        sent: &[Complex32],
        echo: &mut [Complex32],
    ) {
        // The knots must fall where those of the first fit did.
        let (n, widest) = (grid.subcarriers(), SPACINGS[SPACINGS.len() - 1] as i64);
        let origin = windows.starts[0].div_euclid(widest) * widest;
        let starts = || windows.starts.iter().map(|start| (start - origin) as usize);
        let length = starts().max().unwrap_or(0) + n;
        let [mut ramp, mut mixer, mut spectrum, mut samples] = [n; 4].map(Buffer::dirty);
        range_steering(&mut ramp, windows.delay);
        phasors(&mut mixer, (n as f64).sqrt().recip().into(), -((n / 2) as f64) / n as f64);
        let mut response = self.response(grid);
        if self.phase_spacing.is_none() && !has_common_phase_error(&response, sent, echo) {
            return;
        }
        vector::multiply_in_place(&mut response, &ramp);

        let (mut statics, mut before) = (Buffer::zeros(length), Buffer::zeros(length));
        let (mut forward, mut inverse) = RowFft::both(n);
        for ((sent, echo), start) in sent.chunks(n).zip(echo.chunks(n)).zip(starts()) {
            // A correlator's rows overlap. Each has all its received samples, but one batch's static echo.
            vector::multiply(&mut spectrum, sent, &response);
            inverse.copy(&spectrum, &mut samples);
            vector::add_product(&mut statics[start..][..n], &samples, &mixer);
            vector::multiply(&mut spectrum, echo, &ramp);
            inverse.copy(&spectrum, &mut samples);
            vector::multiply(&mut before[start..][..n], &samples, &mixer);
        }
        let Some(spacing) = phase_noise::best_spacing(&statics, &before) else { return };
        let mut change = before.clone();
        phase_noise::remove(spacing, &statics, &mut change);
        vector::add_scaled(&mut change, -Complex32::ONE, &before);

        for (echo, start) in echo.chunks_mut(n).zip(starts()) {
            vector::conj_multiply(&mut samples, &mixer, &change[start..][..n]);
            forward.copy(&samples, &mut spectrum);
            let [ramp, spectrum] = [&ramp, &spectrum].map(|own| &own[band.clone()]);
            vector::add_conj_product(&mut echo[band.clone()], ramp, spectrum);
        }
    }
}

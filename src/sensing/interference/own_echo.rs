//! Removes the movers' echoes from an STFT, so that they are not mistaken for interference.
//!
//! An echo is the sent STFT times a channel that is sparse in delay and Doppler, and interference is not. So
//! the channel is estimated as the peaks of the 2-D DFT of the received STFT times the conjugate sent one. A
//! delay is only approximately a product in an STFT, which leaves about a tenth of an echo.

use super::stft::Stft;
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, RowFft, floor_level, vector};

/// The threshold for a peak, relative to the floor. Noise exceeds it in one cell of three million.
const SIGNIFICANCE: f32 = 15.0;
const MAX_ROUNDS: usize = 3;
/// An echo below this fraction of the total energy hides no interference that matters, and is not removed.
const MIN_SHARE: f64 = 0.1;

/// Subtracts the echo of `sent` from `cells` by a fit with these `weights`, and returns the echo's energy.
pub(super) fn remove(
    stft: &mut Stft,
    cells: &mut [Complex32],
    sent: &[Complex32],
    weights: &[f32],
) -> f64 {
    let (size, rows) = (stft.size, cells.len() / stft.size);
    let (times, lags) = (rows.next_power_of_two(), (0..size / 4).chain(size - size / 16..size));
    let (mut forward, mut inverse) = RowFft::both(times);
    let [mut weighed, mut channel] = [cells.len(); 2].map(Buffer::dirty);
    let weigh = |out: &mut [Complex32], values: &[Complex32]| {
        let each = out.iter_mut().zip(values).zip(weights);
        vectorised(
            #[inline(always)]
            move || each.for_each(|((out, value), weight)| *out = value * weight),
        );
    };
    let (scale, mut energy) = (vector::energy(sent).sqrt().max(1e-30).recip() as f32, 0.0);
    for _ in 0..MAX_ROUNDS {
        weigh(&mut weighed, cells);
        vector::scaled_conj_multiply(&mut channel, scale, sent, &weighed);
        stft.inverse.in_place(&mut channel);
        let mut map = Buffer::zeros(lags.clone().count() * times);
        for (lag, course) in lags.clone().zip(map.chunks_exact_mut(times)) {
            (0..rows).for_each(|row| course[row] = channel[row * size + lag]);
        }
        forward.in_place(&mut map);
        let mut power = Buffer::dirty(map.len());
        vector::power(&mut power, &map);
        let threshold = SIGNIFICANCE * floor_level(&power);
        let kept = vector::sum_of(&power, &power, |own, _| if own > threshold { own } else { 0.0 });
        // By Parseval's theorem, the whole map has the energy of the channel times its rows.
        if kept <= MIN_SHARE * vector::energy(&channel) * times as f64 / 2.0 {
            break;
        }
        for (value, &power) in map.iter_mut().zip(power.iter()) {
            *value *= f32::from(power > threshold) * (scale / (size * times) as f32);
        }
        inverse.in_place(&mut map);
        channel.fill(Complex32::ZERO);
        for (lag, course) in lags.clone().zip(map.chunks_exact(times)) {
            (0..rows).for_each(|row| channel[row * size + lag] = course[row]);
        }
        stft.forward.in_place(&mut channel);
        vector::multiply_in_place(&mut channel, sent);
        let along = vector::dot(&channel, &weighed).re;
        weigh(&mut weighed, &channel);
        let step = along / vector::dot(&channel, &weighed).re;
        if !step.is_finite() {
            break;
        }
        vector::add_scaled(cells, (-step).into(), &channel);
        energy += f64::from(step).powi(2) * vector::energy(&channel);
    }
    energy
}

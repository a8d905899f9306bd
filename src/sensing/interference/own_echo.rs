//! Removes the movers' echoes from an STFT, so that they are not mistaken for interference.
//!
//! An echo is the sent STFT times a channel that is sparse in delay and Doppler, and interference is not. So
//! the channel is estimated as the peaks of the 2-D DFT of the received STFT times the conjugate sent one. A
//! delay is only approximately a product in an STFT, which leaves about a tenth of an echo.

use rustfft::FftDirection;

use super::stft::Stft;
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, ColumnFft, Rows, floor_level, vector};

/// The threshold for a peak, relative to the floor. Noise exceeds it in one cell of three million.
const SIGNIFICANCE: f32 = 15.0;
/// Each round removes about 10 dB of an echo.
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
    // The channel's lags reach a sixteenth of a window before range zero, and a quarter after it.
    let (times, early, late) = (rows.next_power_of_two(), size / 16, size / 4);
    let [mut forward, mut inverse] =
        [FftDirection::Forward, FftDirection::Inverse].map(|own| ColumnFft::new(times, own, 0));
    let [mut weighed, mut products, mut channel] = [cells.len(); 3].map(Buffer::dirty);
    let [mut lags, mut map] = [times * (early + late); 2].map(Buffer::dirty);
    let (mut power, mut sparse) = (Buffer::dirty(map.len()), Buffer::zeros(size));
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
        vector::scaled_conj_multiply(&mut products, scale, sent, &weighed);
        stft.inverse.rows(Rows::of(&products), &mut channel);
        for (row, out) in channel.chunks(size).zip(lags.chunks_mut(early + late)) {
            out[..early].copy_from_slice(&row[size - early..]);
            out[early..].copy_from_slice(&row[..late]);
        }
        lags[rows * (early + late)..].fill(Complex32::ZERO);
        forward.consume(&mut lags, &mut map, &mut power);
        let threshold = SIGNIFICANCE * floor_level(&power);
        let kept = vector::sum_of(&power, &power, |own, _| if own > threshold { own } else { 0.0 });
        // By Parseval's theorem, the whole map has the energy of the channel times its rows.
        if kept <= MIN_SHARE * vector::energy(&channel) * times as f64 / 2.0 {
            break;
        }
        let (gain, each) = (scale / (size * times) as f32, map.iter_mut().zip(&*power));
        vectorised(move || {
            each.for_each(|(own, &power)| *own *= if power > threshold { gain } else { 0.0 })
        });
        inverse.consume(&mut map, &mut lags, &mut power);
        for (row, out) in lags.chunks(early + late).zip(channel.chunks_mut(size)) {
            sparse[size - early..].copy_from_slice(&row[..early]);
            sparse[..late].copy_from_slice(&row[early..]);
            stft.forward.copy(&sparse, out);
        }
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

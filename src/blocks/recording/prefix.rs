//! Tells from its cyclic prefixes whether a signal is OFDM of some numerology.

use rustfft::FftDirection;

use crate::dsp::{RowFft, widen};
use crate::{Complex32, Complex64};

/// A likeness above this is no accident.
pub(super) const CERTAIN: f64 = 0.9;

/// How alike the prefixes and their symbols' ends are, from 0 to 1, if there is enough to tell.
pub(super) fn likeness(samples: &[Complex32], subcarriers: usize, cp: usize) -> Option<f64> {
    let (mut product, mut energy, mut count) = (Complex64::ZERO, 0.0, 0);
    for symbol in samples.chunks_exact(subcarriers + cp) {
        let pairs = symbol.iter().zip(&symbol[subcarriers..]);
        for (&first, &last) in pairs.filter(|(a, b)| a.is_finite() && b.is_finite()) {
            product += widen(first).conj() * widen(last);
            energy += f64::midpoint(widen(first).norm_sqr(), widen(last).norm_sqr());
            count += 1;
        }
    }
    (count >= 16 && energy > 0.0).then(|| product.norm() / energy)
}

/// The prefix length that fits every symbol of this FFT size.
pub(super) fn guess_cp(samples: &[Complex32], n: usize) -> Option<usize> {
    // Symbols that repeat whole would fit any length.
    let repeats = likeness(samples, n, n) > Some(CERTAIN);
    (1..n.min(4097))
        .take_while(|&cp| !repeats && samples.len() >= 3 * (n + cp))
        .find(|&cp| likeness(&samples[..samples.len().min(64 * (n + cp))], n, cp) > Some(CERTAIN))
}

/// The FFT size is a peak of the autocorrelation, and one prefix length then fits every symbol.
pub(super) fn guess_numerology(samples: &[Complex32]) -> Option<(usize, usize)> {
    let size = 2 * samples.len().next_power_of_two();
    let mut lags: Vec<Complex32> =
        samples.iter().map(|&x| if x.is_finite() { x } else { Complex32::ZERO }).collect();
    lags.resize(size, Complex32::ZERO);
    RowFft::new(size, FftDirection::Forward).in_place(&mut lags);
    lags.iter_mut().for_each(|bin| *bin = (bin.norm_sqr() / size as f32).into());
    RowFft::new(size, FftDirection::Inverse).in_place(&mut lags);
    let mut sizes: Vec<usize> = (16..samples.len() / 3).collect();
    sizes.sort_by(|&a, &b| widen(lags[b]).norm_sqr().total_cmp(&widen(lags[a]).norm_sqr()));
    // Repeated pilots make higher peaks, at whole symbols: the last candidates leave those out.
    let shortest = sizes.iter().take(8).copied().min()?;
    let within_a_symbol = sizes.iter().filter(|&&n| n < shortest).take(16);
    sizes.iter().take(8).chain(within_a_symbol).find_map(|&n| Some((n, guess_cp(samples, n)?)))
}

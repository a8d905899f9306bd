//! OFDM modulation and demodulation with unitary FFTs.
//!
//! Subcarriers are in ascending frequency. Instead of swapping the halves of each spectrum, the
//! samples are mixed by half the band in the pass that copies and scales them.

use rustfft::FftDirection;

use super::Numerology;
use crate::Complex32;
use crate::dsp::{Buffer, RowFft, Rows, batch_rows, phasors, vector};

fn half_band_mixer(subcarriers: usize, sign: f64) -> Buffer {
    let size = subcarriers as f64;
    let mut mixer = Buffer::dirty(subcarriers);
    phasors(&mut mixer, size.sqrt().recip().into(), sign * (subcarriers / 2) as f64 / size);
    mixer
}

/// Turns a grid into samples: an inverse FFT and a cyclic prefix for each symbol.
pub struct Modulator {
    numerology: Numerology,
    fft: RowFft,
    mixer: Buffer,
    body: Buffer,
}

impl Modulator {
    /// Plans the modulation of one numerology.
    pub fn new(numerology: Numerology) -> Self {
        let subcarriers = numerology.subcarriers();
        Self {
            numerology,
            fft: RowFft::new(subcarriers, FftDirection::Inverse),
            mixer: half_band_mixer(subcarriers, -1.0),
            body: Buffer::dirty(subcarriers),
        }
    }

    /// Writes the samples of as many symbols as `grid` holds, from the start of a frame on.
    ///
    /// # Panics
    /// If `grid` and `samples` are not the same number of whole symbols.
    pub fn modulate(&mut self, grid: &[Complex32], samples: &mut [Complex32]) {
        let n = self.numerology.subcarriers();
        assert_same_symbols(&self.numerology, grid, samples);
        let mut start = 0;
        for (row, cp) in grid.chunks_exact(n).zip(self.numerology.prefixes().lengths()) {
            let symbol = &mut samples[start..][..n + cp];
            start += n + cp;
            self.fft.copy(row, &mut self.body);
            vector::multiply(&mut symbol[cp..], &self.body, &self.mixer);
            symbol.copy_within(n.., 0);
        }
    }
}

/// Turns samples into a grid: drops each cyclic prefix and takes an FFT.
pub struct Demodulator {
    numerology: Numerology,
    fft: RowFft,
    /// Empty if it is part of the FFT.
    mixer: Buffer,
    advance: f64,
    ramp: Buffer,
}

impl Demodulator {
    /// Plans the demodulation of one numerology.
    pub fn new(numerology: Numerology) -> Self {
        let subcarriers = numerology.subcarriers();
        let (mut fft, mixer) =
            (RowFft::new(subcarriers, FftDirection::Forward), half_band_mixer(subcarriers, 1.0));
        let absorbed = fft.absorb([mixer[0].re, mixer[1].re]);
        Self {
            numerology,
            fft,
            mixer: if absorbed { Buffer::default() } else { mixer },
            advance: 0.0,
            ramp: Buffer::dirty(subcarriers),
        }
    }

    /// Says that the samples start `advance` samples before the frame does, which backs the FFT
    /// window off into the cyclic prefix. The delay that this adds is taken out of the grid.
    pub fn set_advance(&mut self, advance: f64) {
        if advance != self.advance {
            self.advance = advance;
            crate::dsp::range_steering(&mut self.ramp, -advance);
        }
    }

    /// Writes the grid of as many symbols as `samples` holds, from the start of a frame on.
    ///
    /// # Panics
    /// If `samples` and `grid` are not the same number of whole symbols.
    pub fn demodulate(&mut self, samples: &[Complex32], grid: &mut [Complex32]) {
        let (n, prefixes) = (self.numerology.subcarriers(), self.numerology.prefixes());
        assert_same_symbols(&self.numerology, grid, samples);
        let batch = match (prefixes.is_uniform(), self.advance == 0.0) {
            (true, true) => self.numerology.symbols(),
            (true, false) => batch_rows(n),
            (false, _) => 1,
        };
        let mut start = 0;
        for (rows, cp) in grid.chunks_mut(batch * n).zip(prefixes.lengths()) {
            let symbols = &samples[start..][..rows.len() / n * (n + cp)];
            start += symbols.len();
            self.fft.rows(Rows::of(symbols).after(cp).times(&self.mixer), rows);
            if self.advance != 0.0 {
                rows.chunks_exact_mut(n).for_each(|row| vector::multiply_in_place(row, &self.ramp));
            }
        }
    }
}

fn assert_same_symbols(numerology: &Numerology, grid: &[Complex32], samples: &[Complex32]) {
    let symbols = grid.len() / numerology.subcarriers();
    assert_eq!(
        (grid.len(), samples.len()),
        (symbols * numerology.subcarriers(), numerology.symbol_start(symbols)),
        "the grid and the samples must hold the same whole symbols"
    );
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use crate::Complex64;
    use crate::dsp::testing::{largest_error, noise};
    use crate::dsp::{narrow, widen};

    /// The defining sum, with the symbol delayed by `delay` samples.
    fn naive(numerology: &Numerology, grid: &[Complex32], delay: f64) -> Vec<Complex32> {
        let n = numerology.subcarriers();
        let sample = |row: &[Complex32], time: f64| {
            let tones = (-(n as i64 / 2)..).zip(row);
            let sum: Complex64 = tones
                .map(|(f, &x)| widen(x) * Complex64::cis(TAU * f as f64 * time / n as f64))
                .sum();
            narrow(sum / (n as f64).sqrt())
        };
        let times = |symbol: usize| -(numerology.prefix(symbol) as i64)..n as i64;
        grid.chunks(n)
            .enumerate()
            .flat_map(|(m, row)| times(m).map(move |t| sample(row, t as f64 - delay)))
            .collect()
    }

    #[test]
    fn both_directions_match_the_defining_sum() {
        for (n, m, prefixes) in [
            (64, 3, &[8][..]),
            (15, 2, &[0]),
            (60, 1, &[60]),
            (37, 4, &[5]),
            (128, 11, &[9]),
            (128, 6, &[12, 9, 9]),
        ] {
            let numerology = Numerology::new(n, m, 0, 1e6, 1e9).unwrap();
            let numerology = numerology.with_prefixes(prefixes).unwrap();
            let grid = noise(1, n * m);
            let mut samples = noise(2, numerology.frame_samples());
            Modulator::new(numerology).modulate(&grid, &mut samples);
            assert!(largest_error(&samples, &naive(&numerology, &grid, 0.0)) < 3e-6);

            let mut demodulator = Demodulator::new(numerology);
            let mut back = noise(3, n * m);
            for advance in [0.0, 2.3] {
                demodulator.set_advance(advance);
                demodulator.demodulate(&naive(&numerology, &grid, advance), &mut back);
                assert!(largest_error(&back, &grid) < 3e-6);
            }
        }
    }
}

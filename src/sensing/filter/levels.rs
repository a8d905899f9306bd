//! The power of the echo and of the noise, measured before any filter.
//!
//! Dividing a received symbol by the sent one leaves a few tones and white noise. With a low-sidelobe
//! window the tones occupy only a few bins, and the floor of the other bins is the noise.

use std::ops::Range;

use rustfft::FftDirection;

use crate::Complex32;
use crate::dsp::{Buffer, RowFft, floor_level, kaiser, vector};
use crate::waveform::Numerology;

/// The number of rows that are measured. Two rows of 256 subcarriers give the noise to 0.4 dB.
const PROBED_ROWS: usize = 2;
/// The Kaiser window's β, which puts its sidelobes 90 dB down.
const BETA: f64 = 12.0;
/// The shortest run of subcarriers that is measured. The mainlobe would fill a shorter run's spectrum.
const MIN_RUN: usize = 24;

/// Powers per resource element, in the echo's own units.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Levels {
    /// The power of all scatterers together.
    pub scatterers: f64,
    /// The power of the noise, or zero if it is unknown.
    pub noise: f64,
}

/// Measures [`Levels`].
pub(crate) struct LevelMeter {
    fft: RowFft,
    window: Vec<f32>,
    subcarriers: usize,
}

impl LevelMeter {
    pub(crate) fn new(numerology: &Numerology) -> Self {
        let n = numerology.subcarriers();
        Self { fft: RowFft::new(n, FftDirection::Inverse), window: Vec::new(), subcarriers: n }
    }

    pub(crate) fn measure(&mut self, sent: &[Complex32], echo: &[Complex32]) -> Levels {
        let (n, rows) = (self.subcarriers, sent.len() / self.subcarriers);
        // The search starts at the middle row, because a frame's first symbol is often a sparse preamble.
        let starts = (rows / 2..rows).chain(0..rows / 2).map(|row| row * n);
        let runs = starts.map(|start| longest_run(sent, start..start + n));
        let (mut power, mut total) = (Vec::new(), 0.0);
        for run in runs.filter(|run| run.len() >= MIN_RUN).take(PROBED_ROWS) {
            power.extend_from_slice(&self.spectrum(&sent[run.clone()], &echo[run.clone()]));
            total += vector::energy(&echo[run.clone()]) / run.len() as f64;
        }
        if power.is_empty() {
            return Levels { scatterers: vector::energy(echo) / echo.len() as f64, noise: 0.0 };
        }
        let noise = f64::from(floor_level(&power));
        Levels { scatterers: (total / (power.len() / n) as f64 - noise).max(0.0), noise }
    }

    /// The windowed power spectrum of `echo`/`sent`, scaled so that a bin has the noise of one element.
    fn spectrum(&mut self, sent: &[Complex32], echo: &[Complex32]) -> Buffer<f32> {
        let (length, power) = (sent.len(), vector::powers(sent));
        if self.window.len() != length {
            let place = |i: usize| (2 * i + 1) as f64 / length as f64 - 1.0;
            self.window = (0..length).map(|i| kaiser(place(i), BETA) as f32).collect();
        }
        let scale = vector::sum_of(&self.window, &power, |w, x| w * w / x).sqrt().recip() as f32;
        let mut row = Buffer::zeros(self.subcarriers);
        vector::scaled_conj_multiply(&mut row[..length], scale, sent, echo);
        row.iter_mut().zip(&self.window).zip(&*power).for_each(|((own, w), x)| *own *= w / x);
        self.fft.in_place(&mut row);
        vector::powers(&row)
    }
}

/// The longest part of a `row` of the `sent` grid in which no element is empty.
fn longest_run(sent: &[Complex32], row: Range<usize>) -> Range<usize> {
    let (mut longest, mut start) = (0..0, row.start);
    for run in sent[row].split(|x| x.norm_sqr() <= 1e-30) {
        if run.len() > longest.len() {
            longest = start..start + run.len();
        }
        start += run.len() + 1;
    }
    longest
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{from_db, to_db};
    use crate::sensing::testing::{PAPER, scene};

    #[test]
    fn unit_noise_is_found_under_strong_clutter() {
        for (central, clutter_db) in [(None, 20.0), (None, 70.0), (Some(200), 50.0)] {
            let (mut noise, mut scatterers) = (0.0, 0.0);
            for seed in 0..40 {
                let (sent, echo) =
                    scene(&PAPER, seed, central, &[(0.4, 0.2, clutter_db), (20.3, 5.0, 0.0)]);
                let levels = LevelMeter::new(&PAPER).measure(&sent, &echo);
                noise += levels.noise / 40.0;
                scatterers += levels.scatterers / 40.0;
            }
            assert!(to_db(noise).abs() < 0.7, "{noise}");
            assert!((scatterers / from_db(clutter_db) - 1.0).abs() < 0.05);
        }
    }
}

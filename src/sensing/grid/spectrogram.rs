//! The micro-Doppler spectrogram of one range: a short-time FFT across frames.

use rustfft::FftDirection;

use super::Aperture;
use super::integrator::static_channel;
use crate::Complex32;
use crate::dsp::{Buffer, RowFft, range_steering, vector};
use crate::sensing::{StaticProfile, Window};
use crate::waveform::Numerology;

/// Takes one sample of a range from each frame, so that its spectrum spans one Doppler cell of a frame.
pub(crate) struct Spectrogram {
    hop: u64,
    /// The last frames' samples, at their index modulo the length. Lost frames have none.
    samples: Vec<Option<Complex32>>,
    /// The first frame, and the one after the last.
    seen: Option<(u64, u64)>,
    window: Vec<f32>,
    fft: RowFft,
    steering: Buffer,
    first_profile: Option<StaticProfile>,
}

impl Spectrogram {
    /// A spectrum of the last `length` frames, every `hop` frames.
    pub(crate) fn new(numerology: Numerology, length: usize, hop: usize) -> Self {
        let (n, length) = (numerology.subcarriers(), length.max(2));
        Self {
            hop: hop.max(1) as u64,
            samples: vec![None; length],
            seen: None,
            window: Window::Hann.weights(&vec![true; length]),
            fft: RowFft::new(length, FftDirection::Inverse),
            first_profile: None,
            steering: Buffer::zeros(n),
        }
    }

    /// Selects range cell `q`, with a Hann window over the used subcarriers.
    pub(crate) fn aim(&mut self, q: f64, aperture: &Aperture) {
        let weights = Window::Hann.weights(aperture.subcarriers());
        let total = weights.iter().sum::<f32>().max(1e-30);
        range_steering(&mut self.steering, q);
        self.steering.iter_mut().zip(weights).for_each(|(own, weight)| *own *= weight / total);
    }

    /// One frame's value at the selected range. Updates of the static `profile` since the first frame of its
    /// epoch are undone, since each would be a discontinuity.
    pub(crate) fn sample(
        &mut self,
        [sent, echo]: [&[Complex32]; 2],
        profile: Option<&StaticProfile>,
        grid: &Numerology,
    ) -> Complex32 {
        self.first_profile.take_if(|first| profile.is_none_or(|own| own.epoch != first.epoch));
        let first = profile.map(|own| self.first_profile.get_or_insert_with(|| own.clone()));
        let change = first.and_then(|first| first.change_from(profile, grid));
        // Dividing on each subcarrier keeps the payload out, so static clutter is exactly constant.
        let channel = static_channel(sent, echo, grid.subcarriers());
        change.iter().chain([&channel]).map(|own| vector::dot(&self.steering, own)).sum()
    }

    /// Adds the `sample` of frame `index`, and returns each spectrum that is due, with its last frame's
    /// index. A spectrum is power in ascending range rate, with zero in the middle and the mean removed.
    pub(crate) fn push(&mut self, index: u64, sample: Complex32) -> Vec<(u64, Vec<f32>)> {
        let (length, (first, next)) =
            (self.samples.len() as u64, self.seen.unwrap_or((index, index)));
        let mut spectra = Vec::new();
        // A gap of hours is not filled with hours of empty spectra.
        for frame in next.max(index.saturating_sub(1 << 16))..=index {
            self.samples[(frame % length) as usize] = (frame == index).then_some(sample);
            if (frame + 1 - first).checked_sub(length).is_some_and(|past| past % self.hop == 0) {
                spectra.push((frame, self.spectrum(((frame + 1) % length) as usize)));
            }
        }
        self.seen = Some((first, next.max(index + 1)));
        spectra
    }

    fn spectrum(&mut self, oldest: usize) -> Vec<f32> {
        let in_order = || self.samples.iter().cycle().skip(oldest).zip(&self.window);
        let present = || in_order().filter_map(|(&sample, weight)| Some((sample?, weight)));
        let total = present().map(|(_, weight)| weight).sum::<f32>().max(1e-30);
        let mean = present().map(|(sample, weight)| sample * weight).sum::<Complex32>() / total;
        let mut values =
            Vec::from_iter(in_order().map(|(own, w)| (own.unwrap_or(mean) - mean) * (w / total)));
        self.fft.in_place(&mut values);
        values.rotate_right(self.window.len() / 2);
        values.iter().map(Complex32::norm_sqr).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::testing::{frame, numerology, steering, through};

    #[test]
    fn a_receding_mover_reads_its_power_beside_a_wall_and_across_a_gap() {
        let small = numerology(64, 8);
        let (mut spectrogram, mut spectra) = (Spectrogram::new(small, 64, 32), Vec::new());
        spectrogram.aim(6.0, &Aperture::full(&small));
        for index in (0..130).filter(|index| !(94..97).contains(index)) {
            let turn = crate::Complex64::cis(-std::f64::consts::TAU * 5.0 * index as f64 / 64.0);
            let gains =
                steering(&small, 6.0, 5.0 / 64.0).into_iter().zip(steering(&small, 5.5, 0.0));
            let channel: Vec<_> =
                gains.map(|(mover, wall)| 2.0 * mover * turn + 300.0 * wall).collect();
            let sent = frame(&small, index, None);
            let sample =
                spectrogram.sample([&sent, &through(&sent, &channel, index)], None, &small);
            spectra.extend(spectrogram.push(index, sample));
        }
        assert_eq!(spectra.iter().map(|(last, _)| *last).collect::<Vec<_>>(), [63, 95, 127]);
        for (_, power) in spectra {
            assert!((power[32 + 5] / 4.0 - 1.0).abs() < 0.06, "{}", power[37]);
            assert!(power[32] < 0.1 && power[32 - 5] < 0.1);
        }
    }
}

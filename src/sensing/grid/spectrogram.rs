//! The micro-Doppler spectrogram of one range: a short-time FFT across frames.

use rustfft::FftDirection;

use super::Aperture;
use super::integrator::static_channel;
use crate::Complex32;
use crate::dsp::{Buffer, RowFft, range_steering, vector};
use crate::sensing::{StaticProfile, Window};
use crate::waveform::Numerology;

/// Takes one sample of a range from each frame, so it spans one Doppler cell of a frame.
pub struct Spectrogram {
    hop: u64,
    /// The last frames' samples, at their index modulo the length. Lost frames have none.
    samples: Vec<Option<Complex32>>,
    /// The first frame, and the one after the last.
    seen: Option<(u64, u64)>,
    window: Vec<f32>,
    fft: RowFft,
    steering: Buffer,
    first_profile: Option<StaticProfile>,
    channel: Buffer,
    energy: Buffer<f32>,
}

impl Spectrogram {
    /// A spectrum of the last `length` frames, every `hop` frames.
    pub fn new(numerology: Numerology, length: usize, hop: usize) -> Self {
        let (n, length) = (numerology.subcarriers(), length.max(2));
        Self {
            hop: hop.max(1) as u64,
            samples: vec![None; length],
            seen: None,
            window: Window::Hann.weights(&vec![true; length]),
            fft: RowFft::new(length, FftDirection::Inverse),
            first_profile: None,
            steering: Buffer::zeros(n),
            channel: Buffer::zeros(n),
            energy: Buffer::zeros(n),
        }
    }

    /// Selects range cell `q`, with a Hann window over the used subcarriers.
    pub fn aim(&mut self, q: f64, aperture: &Aperture) {
        let weights = Window::Hann.weights(aperture.subcarriers());
        let total = weights.iter().sum::<f32>().max(1e-30);
        range_steering(&mut self.steering, q);
        self.steering
            .iter_mut()
            .zip(weights)
            .for_each(|(phasor, weight)| *phasor *= weight / total);
    }

    /// Adds frame `index`, and hands each spectrum that is due to `out` with its last frame's index.
    /// A spectrum is power in ascending range rate, with zero in the middle and the mean taken out.
    pub fn push(
        &mut self,
        index: u64,
        sent: &[Complex32],
        echo: &[Complex32],
        out: impl FnMut(u64, &[f32]),
    ) {
        let sample = self.sample(sent, echo);
        self.push_sample(index, sample, out);
    }

    /// One frame's value at the range. It depends on no other frame.
    pub(crate) fn sample(&mut self, sent: &[Complex32], echo: &[Complex32]) -> Complex32 {
        // Dividing on each subcarrier keeps the payload out, so static clutter is exactly constant.
        static_channel(sent, echo, &mut self.energy, &mut self.channel);
        vector::dot(&self.steering, &self.channel)
    }

    /// What the steps of the static profile have taken from a frame's [`sample`](Self::sample), since the
    /// first frame of its epoch.
    pub(crate) fn profile_change(
        &mut self,
        profile: Option<&StaticProfile>,
        grid: &Numerology,
    ) -> Complex32 {
        self.first_profile.take_if(|first| profile.is_none_or(|own| own.epoch != first.epoch));
        let change = profile.and_then(|own| {
            self.first_profile.get_or_insert_with(|| own.clone()).change_from(profile, grid)
        });
        change.map_or(Complex32::ZERO, |change| vector::dot(&self.steering, &change))
    }

    /// As [`push`](Self::push), with the frame's [`sample`](Self::sample).
    pub(crate) fn push_sample(
        &mut self,
        index: u64,
        sample: Complex32,
        mut out: impl FnMut(u64, &[f32]),
    ) {
        let (length, (first, next)) =
            (self.samples.len() as u64, self.seen.unwrap_or((index, index)));
        // A gap of hours is not filled with hours of empty spectra.
        for frame in next.max(index.saturating_sub(1 << 16))..=index {
            self.samples[(frame % length) as usize] = (frame == index).then_some(sample);
            if (frame + 1 - first).checked_sub(length).is_some_and(|past| past % self.hop == 0) {
                out(frame, &self.spectrum(frame + 1));
            }
        }
        self.seen = Some((first, next.max(index + 1)));
    }

    fn spectrum(&mut self, oldest: u64) -> Vec<f32> {
        let length = self.samples.len();
        let in_order = || {
            (0..length).map(|i| {
                (self.samples[((oldest + i as u64) % length as u64) as usize], self.window[i])
            })
        };
        let present = || in_order().filter_map(|(sample, weight)| Some((sample?, weight)));
        let total = present().map(|(_, weight)| weight).sum::<f32>().max(1e-30);
        let mean = present().map(|(sample, weight)| sample * weight).sum::<Complex32>() / total;
        let mut values: Vec<Complex32> = in_order()
            .map(|(sample, weight)| (sample.unwrap_or(mean) - mean) * (weight / total))
            .collect();
        self.fft.in_place(&mut values);
        values.rotate_right(length / 2);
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
            spectrogram.push(index, &sent, &through(&sent, &channel, index), |last, power| {
                spectra.push((last, power.to_vec()))
            });
        }
        assert_eq!(spectra.iter().map(|(last, _)| *last).collect::<Vec<_>>(), [63, 95, 127]);
        for (_, power) in spectra {
            assert!((power[32 + 5] / 4.0 - 1.0).abs() < 0.06, "{}", power[37]);
            assert!(power[32] < 0.1 && power[32 - 5] < 0.1);
        }
    }
}

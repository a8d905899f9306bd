//! The range profile of the static channel, under a window as deep as its dynamic range needs.

use std::ops::Range;

use rustfft::FftDirection;

use crate::Complex32;
use crate::dsp::{Buffer, RowFft, floor_level, kaiser, vector, wrap};
use crate::sensing::detection::Origin;
use crate::sensing::fit::Weights;
use crate::sensing::{Detection, Position};

/// Kaiser's β from the mildest window to the deepest: sidelobes from −18 to −122 dB.
const BETAS: Range<usize> = 2..17;
/// No false-alarm rate of any use has a threshold under this.
const MIN_SNR: f64 = 6.0;

/// Power against range, for one frame.
#[derive(Debug, Clone, Default)]
pub(super) struct Profile {
    /// Over one period of the range axis, from range zero.
    power: Buffer<f32>,
    cells_per_bin: f64,
    floor: f64,
    /// From the peak of a point's response to its first null.
    mainlobe_cells: f64,
    /// The peaks that stand out of the noise at all.
    pub(super) peaks: Vec<Detection>,
}

impl Profile {
    /// The power at range `q`.
    pub(super) fn at(&self, q: f64) -> f64 {
        let bin =
            ((q / self.cells_per_bin).round() as i64).rem_euclid(self.power.len().max(1) as i64);
        self.power.get(bin as usize).map_or(0.0, |&power| power.into())
    }

    /// The most power within `reach` of range `q`.
    pub(super) fn around(&self, q: f64, reach: f64) -> f64 {
        [-reach, 0.0, reach].map(|aside| self.at(q + aside)).into_iter().fold(0.0, f64::max)
    }

    pub(super) fn mainlobe_cells(&self) -> f64 {
        self.mainlobe_cells
    }

    /// The strongest peak over the floor.
    pub(super) fn peak_snr(&self) -> f64 {
        f64::from(self.power.iter().copied().fold(0.0, f32::max)) / self.floor
    }

    /// The floor of each peak is at least `min_floor`.
    fn find_peaks(&self, min_floor: f64) -> Vec<Detection> {
        let floor = self.floor.max(min_floor);
        let (power, least) = (&*self.power, (MIN_SNR * floor) as f32);
        let period = (self.cells_per_bin * power.len() as f64).round() as usize;
        let peak = |bin: usize| {
            let around = [bin + power.len() - 1, bin, bin + 1]
                .map(|bin| f64::from(power[bin & (power.len() - 1)]));
            (around[1] > around[0] && around[1] >= around[2]).then(|| {
                // A mainlobe is nearly a Gaussian, and so a parabola in decibels.
                let [before, top, after] = around.map(|power| power.max(0.1 * around[1]).ln());
                let offset = 0.5 * (after - before) / (2.0 * top - before - after);
                let q = wrap((bin as f64 + offset) * self.cells_per_bin, period);
                let power = (top + 0.25 * offset * (after - before)).exp();
                Detection {
                    origin: Origin::Profile,
                    ..Detection::new(Position::new(q, 0.0), power, floor)
                }
            })
        };
        (0..power.len()).filter(|&bin| power[bin] > least).filter_map(peak).collect()
    }
}

/// Makes [`Profile`]s. It keeps its plans while the band stays the same.
#[derive(Default)]
pub(super) struct Profiler {
    band: Range<usize>,
    fft: Option<RowFft>,
    windows: [Vec<f32>; BETAS.end],
}

impl Profiler {
    /// The profile of `channel`, whose echo has `energy`. `noise` is per element, if it is known.
    /// No peak has a floor under `min_floor`.
    pub(super) fn measure(
        &mut self,
        channel: &[Complex32],
        weights: &Weights,
        energy: f64,
        noise: Option<f64>,
        min_floor: f64,
    ) -> Profile {
        let band = weights.band.clone();
        if band != self.band {
            *self = Self { band: band.clone(), ..Self::default() };
        }
        let size = (2 * band.len()).next_power_of_two();
        let excess = noise.map_or(1e4, |noise| energy / noise - weights.used_columns);
        // Kaiser's highest sidelobe is 13 dB + 20·log(sinh β/β) down; keep it near the noise.
        let deep_enough =
            |&beta: &usize| 21.0 * ((beta as f64).sinh() / beta as f64).powi(2) >= excess;
        let beta = BETAS.into_iter().find(deep_enough).unwrap_or(BETAS.end - 1);
        let window = &mut self.windows[beta];
        if window.is_empty() {
            let taper =
                |i: usize| kaiser((2 * i + 1) as f64 / band.len() as f64 - 1.0, beta as f64);
            let sum: f64 = (0..band.len()).map(taper).sum();
            window.extend((0..band.len()).map(|i| (taper(i) / sum) as f32));
        }

        let (mut padded, mut spectrum, mut power) =
            (Buffer::zeros(size), Buffer::dirty(size), Buffer::dirty(size));
        padded[..band.len()].copy_from_slice(&channel[band.clone()]);
        weights.bridge_holes(&mut padded[..band.len()], usize::MAX);
        padded.iter_mut().zip(window.iter()).for_each(|(value, taper)| *value *= taper);
        self.fft
            .get_or_insert_with(|| RowFft::new(size, FftDirection::Inverse))
            .copy(&padded, &mut spectrum);
        vector::power(&mut power, &spectrum);

        let gain: f32 = window
            .iter()
            .zip(&weights.inverse_columns[band.clone()])
            .map(|(taper, inverse)| taper * taper * inverse.re)
            .sum();
        // A bridged hole copies the noise of its neighbours, as it does their signal.
        let gain = gain * (band.len() as f32 / weights.used_columns as f32).powi(2);
        // Ripple that repeats in every symbol is static too, and only the profile itself shows it.
        // A narrow band's profile may be all mainlobe.
        let measured = f64::from(floor_level(&power));
        let floor = match noise.map(|noise| noise * f64::from(gain)) {
            Some(thermal) if measured < 1.4 * thermal || band.len() < 3 * beta => thermal,
            _ => measured,
        };
        let null = (beta as f64 / std::f64::consts::PI).hypot(1.0);
        let profile = Profile {
            power,
            cells_per_bin: channel.len() as f64 / size as f64,
            floor,
            mainlobe_cells: null * channel.len() as f64 / band.len() as f64,
            peaks: Vec::new(),
        };
        Profile { peaks: profile.find_peaks(min_floor), ..profile }
    }
}

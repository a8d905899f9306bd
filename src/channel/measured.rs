//! A measured channel: frequency responses over time, played as a filter that varies.

use std::f64::consts::PI;
use std::sync::Arc;

use rustfft::FftDirection;

use super::fir::{ComplexTaps, HALF_TAPS, whole_blocks};
use super::quantities::Amount;
use crate::dsp::{RowFft, narrow, vector, widen};
use crate::error::require;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Result};

/// The most taps on each side of zero delay.
const MAX_REACH: usize = 1024;
/// Filter updates between two snapshots.
const UPDATES: f64 = 32.0;

/// Snapshots of a frequency response, at unit mean power.
#[derive(Debug, Clone)]
pub(super) struct Responses {
    values: Arc<[Complex32]>,
    tones: usize,
}

impl Responses {
    /// Takes one antenna of an array shaped `[tones]`, `[snapshots, tones]` or
    /// `[snapshots, tones, antennas]`, divided by a `reference` antenna if there is one.
    pub(super) fn new(
        shape: &[usize],
        values: &[Complex32],
        antenna: usize,
        reference: Option<usize>,
    ) -> Result<Self> {
        let (tones, antennas) = match *shape {
            [tones] | [_, tones] => (tones, 1),
            [_, tones, antennas] => (tones, antennas),
            _ => (0, 0),
        };
        require!(
            tones > 0,
            "its shape is {shape:?}; save it as [snapshots, tones] or [snapshots, tones, antennas]"
        );
        require!(
            antenna.max(reference.unwrap_or(0)) < antennas,
            "it holds {antennas} antenna(s); number them from 0 to {}",
            antennas - 1
        );
        require!(reference != Some(antenna), "the reference is the antenna itself; choose another");
        let column = |antenna: usize| values[antenna..].iter().step_by(antennas).map(|&v| widen(v));
        let count = (values.len() / antennas) as f64;
        let mut chosen: Vec<Complex64> = column(antenna).collect();
        if let Some(reference) = reference {
            // A fade of the reference must not turn into a spike.
            let min_power = 0.01 * column(reference).map(|v| v.norm_sqr()).sum::<f64>() / count;
            for (value, divisor) in chosen.iter_mut().zip(column(reference)) {
                *value *= divisor.conj() / divisor.norm_sqr().max(min_power);
            }
        }
        let rms = (chosen.iter().map(Complex64::norm_sqr).sum::<f64>() / count).sqrt();
        require!(
            rms.is_normal(),
            "it is all zero, or holds NaN or infinity; check how it was saved"
        );
        Ok(Self { values: chosen.iter().map(|value| narrow(value / rms)).collect(), tones })
    }

    pub(super) fn snapshots(&self) -> usize {
        self.values.len() / self.tones
    }

    /// One snapshot at a fractional tone: a Catmull-Rom cubic, held level beyond the ends.
    fn at(&self, snapshot: usize, tone: f64) -> Complex32 {
        let row = &self.values[snapshot % self.snapshots() * self.tones..][..self.tones];
        let last = (self.tones - 1) as f64;
        let tone = tone.clamp(0.0, last);
        let [a, b, c, d] =
            [-1.0, 0.0, 1.0, 2.0].map(|i| row[(tone.floor() + i).clamp(0.0, last) as usize]);
        let t = tone.fract() as f32;
        b + 0.5 * t * (c - a + t * (2.0 * a - 5.0 * b + 4.0 * c - d + t * (3.0 * (b - c) + d - a)))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Measured {
    pub(super) responses: Responses,
    pub(super) rate_hz: f64,
    /// Between tones. Without it, the tones span the sample rate.
    pub(super) spacing_hz: Option<f64>,
    pub(super) range: Amount,
    pub(super) snr_db: f64,
}

/// Turns snapshots into taps as their time comes, and blends each into the next.
pub(super) struct Player {
    responses: Responses,
    snapshots_per_sample: f64,
    /// Tones per unit of frequency over the sample rate.
    tone_density: f64,
    whole_delay: isize,
    reach: usize,
    /// The gain and the fraction of the delay, for each bin of `fft`.
    shift: Vec<Complex32>,
    fft: RowFft,
    /// The current snapshot's number, and the impulse responses of it and the next.
    current: Option<usize>,
    impulses: [Vec<Complex32>; 2],
    taps: ComplexTaps,
}

fn signed(bin: usize, bins: usize) -> f64 {
    (bin as f64 / bins as f64 + 0.5).fract() - 0.5
}

impl Player {
    pub(super) fn new(measured: &Measured, numerology: &Numerology, delay: f64, gain: f64) -> Self {
        let (responses, rate) = (measured.responses.clone(), numerology.sample_rate_hz());
        let tone_density = measured.spacing_hz.map_or(responses.tones as f64, |hz| rate / hz);
        let reach = (tone_density.min(MAX_REACH as f64) as usize).max(2 * HALF_TAPS);
        let bins = (4 * reach).next_power_of_two();
        let shift = |bin: usize| {
            // A smooth edge outside ±0.45 of the sample rate keeps the impulse response short.
            let frequency = signed(bin, bins);
            let edge = (10.0 * PI * (frequency.abs() - 0.45).max(0.0)).cos().powi(2);
            let phase = -2.0 * PI * frequency * delay.fract();
            narrow(Complex64::from_polar(gain * edge / bins as f64, phase))
        };
        Self {
            responses,
            snapshots_per_sample: measured.rate_hz / rate,
            tone_density,
            whole_delay: delay as isize,
            reach,
            shift: (0..bins).map(shift).collect(),
            fft: RowFft::new(bins, FftDirection::Inverse),
            current: None,
            impulses: [vec![Complex32::ZERO; bins], vec![Complex32::ZERO; bins]],
            taps: ComplexTaps::default(),
        }
    }

    /// How many samples the filter spreads to each side of its delay.
    pub(super) fn reach(&self) -> usize {
        self.reach
    }

    fn load(&mut self, snapshot: usize) {
        let centre = (self.responses.tones / 2) as f64;
        for (next, impulse) in self.impulses.iter_mut().enumerate() {
            for (bin, value) in impulse.iter_mut().enumerate() {
                let tone = centre + signed(bin, self.shift.len()) * self.tone_density;
                *value = self.responses.at(snapshot + next, tone);
            }
            vector::multiply_in_place(impulse, &self.shift);
            self.fft.in_place(impulse);
        }
        self.current = Some(snapshot);
    }

    /// Adds the echo of `input[now..]`, which starts `clock` samples into the scene.
    pub(super) fn add_to(
        &mut self,
        out: &mut [Complex32],
        input: &[Complex32],
        now: usize,
        clock: f64,
    ) {
        let length = whole_blocks(1.0 / (UPDATES * self.snapshots_per_sample));
        for (offset, piece) in (0..).step_by(length).zip(out.chunks_mut(length)) {
            let middle = clock + offset as f64 + (piece.len() - 1) as f64 / 2.0;
            let place = (middle * self.snapshots_per_sample) % self.responses.snapshots() as f64;
            if self.current != Some(place as usize) {
                self.load(place as usize);
            }
            let ([this, next], share) = (&self.impulses, place.fract() as f32);
            self.taps.set((-(self.reach as isize)..=self.reach as isize).map(|lag| {
                let bin = lag.rem_euclid(this.len() as isize) as usize;
                (self.whole_delay + lag, this[bin] + (next[bin] - this[bin]) * share)
            }));
            self.taps.add_to(piece, input, now + offset);
        }
    }
}

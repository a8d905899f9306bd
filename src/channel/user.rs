//! The channel to the communication user: the paper's K taps or a flat one, with offsets and noise.

use std::f64::consts::TAU;

use super::noise::Noise;
use crate::dsp::{from_db, phasors, vector};
use crate::error::require;
use crate::waveform::{Demodulator, Modulator, Numerology};
use crate::{Complex32, Complex64, Result};

/// Keeps the user's random streams apart from those of an echo with the same seed.
const STREAMS: u64 = 1 << 62;

/// What a [`UserChannel`] does to the signal.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct UserChannelOptions {
    /// The mean SNR per resource element (SNR꜀), 25 dB by default.
    pub snr_db: f64,
    /// Rayleigh taps one sample apart, each of variance 1/K (Kₕ, 8 by default).
    /// `None` is a flat channel of gain 1.
    pub taps: Option<usize>,
    /// Frames between new draws of the taps, 1 by default.
    pub hold_frames: u64,
    /// The timing offset, up to one frame. It may be fractional.
    pub delay_samples: f64,
    /// How far the signal arrives above the receiver's carrier.
    pub carrier_offset_hz: f64,
    /// The seed of the taps and the noise.
    pub seed: u64,
}

impl Default for UserChannelOptions {
    fn default() -> Self {
        Self {
            snr_db: 25.0,
            taps: Some(8),
            hold_frames: 1,
            delay_samples: 0.0,
            carrier_offset_hz: 0.0,
            seed: 0,
        }
    }
}

/// Plays frames through the user's channel, one after another.
pub struct UserChannel {
    numerology: Numerology,
    options: UserChannelOptions,
    frames: u64,
    taps: Vec<Complex32>,
    /// Samples each symbol at the fraction of the delay, which no short filter could do for
    /// the subcarriers at the band's edge.
    resampler: Option<(Demodulator, Modulator)>,
    grid: Vec<Complex32>,
    scratch: Vec<Complex32>,
    /// What is on its way, from the next sample to be received.
    in_flight: Vec<Complex32>,
}

impl UserChannel {
    /// Checks the options and plans the channel.
    pub fn new(numerology: Numerology, options: UserChannelOptions) -> Result<Self> {
        let UserChannelOptions { snr_db, delay_samples: delay, carrier_offset_hz, .. } = options;
        let (frame, cp, taps) =
            (numerology.frame_samples(), numerology.cp(), options.taps.unwrap_or(1));
        require!((-100.0..=200.0).contains(&snr_db), "the SNR is {snr_db} dB; use -100 to 200");
        require!(
            (1..=cp + 1).contains(&taps),
            "{taps} taps do not fit in a cyclic prefix of {cp} samples; use 1 to {}, or the flat model",
            cp + 1
        );
        require!(options.hold_frames > 0, "the taps are held for 0 frames; use 1 or more");
        require!(
            (0.0..=frame as f64).contains(&delay),
            "the delay is {delay} samples; use 0 to {frame}, which is one frame"
        );
        require!(
            carrier_offset_hz.abs() <= numerology.sample_rate_hz() / 2.0,
            "a carrier offset of {carrier_offset_hz} Hz is outside the band; use at most half the sample rate"
        );
        let resampler = (delay.fract() != 0.0).then(|| {
            let mut demodulator = Demodulator::new(numerology);
            demodulator.set_advance(delay.ceil() - delay);
            (demodulator, Modulator::new(numerology))
        });
        Ok(Self {
            numerology,
            options,
            frames: 0,
            taps: vec![Complex32::ONE; taps],
            resampler,
            grid: vec![Complex32::ZERO; numerology.elements()],
            scratch: vec![Complex32::ZERO; frame],
            in_flight: vec![Complex32::ZERO; frame + delay.ceil() as usize + taps - 1],
        })
    }

    /// The taps (g) that the last frame went through.
    pub fn taps(&self) -> &[Complex32] {
        &self.taps
    }

    /// Sends one frame of OFDM samples, and writes what the user receives in that time.
    ///
    /// # Panics
    /// If `tx` or `rx` is not one frame long.
    pub fn apply(&mut self, tx: &[Complex32], rx: &mut [Complex32]) {
        let (options, frame) = (&self.options, self.numerology.frame_samples());
        if let Some(count) = options.taps {
            self.taps.fill(Complex32::ZERO);
            let draw = self.frames / options.hold_frames;
            Noise::new(options.seed, STREAMS + 2 * draw).add(&mut self.taps, 1.0 / count as f32);
        }
        let sent = match &mut self.resampler {
            Some((demodulator, modulator)) => {
                demodulator.demodulate(tx, &mut self.grid);
                modulator.modulate(&self.grid, &mut self.scratch);
                &self.scratch
            }
            None => tx,
        };
        for (delay, &tap) in (options.delay_samples.ceil() as usize..).zip(&self.taps) {
            vector::add_scaled(&mut self.in_flight[delay..delay + frame], tap, sent);
        }
        let turns = options.carrier_offset_hz / self.numerology.sample_rate_hz();
        let so_far = ((turns * frame as f64).fract() * self.frames as f64).fract();
        phasors(&mut self.scratch, Complex64::cis(TAU * so_far), turns);
        vector::multiply(rx, &self.in_flight[..frame], &self.scratch);
        Noise::new(options.seed, STREAMS + 2 * self.frames + 1)
            .add(rx, from_db(-options.snr_db) as f32);

        let left = self.in_flight.len() - frame;
        self.in_flight.copy_within(frame.., 0);
        self.in_flight[left..].fill(Complex32::ZERO);
        self.frames += 1;
    }
}

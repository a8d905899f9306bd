//! A clutter map: the running mean of the static response, which a picture of the movers leaves out.

use std::ops::Range;

use crate::Complex32;
use crate::dsp::{Buffer, vector};

/// A response's gain is tracked once the response has this SNR, which gives the gain to 3 %.
const MIN_GAIN_SNR: f64 = 1000.0;

pub(super) struct ClutterMap {
    memory: f32,
    /// The number of maps averaged so far, up to `memory`. `means` has one mean per receive channel.
    count: f32,
    means: Vec<Buffer>,
}

impl ClutterMap {
    /// The mean is exponential over `memory` maps. Until that many have come, it is their plain mean.
    pub(super) fn new(memory: f64) -> Self {
        Self { memory: memory.max(2.0) as f32, count: 0.0, means: Vec::new() }
    }

    /// Updates each channel's mean, and subtracts it from that channel's response. A change of the
    /// radio's gain or phase changes every static path alike, and is followed at once. `noise` is
    /// the power of the noise in a cell of the map.
    pub(super) fn subtract(&mut self, responses: &mut [Buffer], band: Range<usize>, noise: f64) {
        self.means.resize(responses.len(), Buffer::zeros(responses[0].len()));
        self.count = self.memory.min(self.count + 1.0);
        for (response, mean) in responses.iter_mut().zip(&mut self.means) {
            let energy = vector::energy(&mean[band.clone()]);
            let mut gain = Complex32::ZERO;
            vector::add_scaled(response, -Complex32::ONE, mean);
            if energy > MIN_GAIN_SNR * noise * band.len() as f64 {
                // The second pass removes the single-precision rounding error of the first.
                for _ in 0..2 {
                    let more =
                        vector::dot(&mean[band.clone()], &response[band.clone()]) / energy as f32;
                    vector::add_scaled(response, -more, mean);
                    gain += more;
                }
            }
            let share = self.count.recip();
            for (mean, departure) in mean.iter_mut().zip(response.iter_mut()) {
                *mean += *mean * gain + *departure * share;
                *departure *= 1.0 - share;
            }
        }
    }
}

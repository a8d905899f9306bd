//! Power levels of the cells of an STFT.

use std::cell::OnceCell;

use super::EXCESS;
use super::stft::Stft;
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, vector};
use crate::sensing::InContext;

/// One frame's sent samples. They are transformed once, if any measurement needs them.
pub(crate) struct Sent<'a> {
    samples: &'a InContext,
    /// The number of samples by which the sent samples precede their echo from range zero.
    advance: f64,
    cells: OnceCell<(Buffer, Vec<f32>)>,
}

impl<'a> Sent<'a> {
    pub(crate) fn new(samples: &'a InContext, advance: f64) -> Self {
        Self { samples, advance, cells: OnceCell::new() }
    }

    /// The STFT of a frame of this `length`, and for each cell 1 if it holds signal, or else 0.
    pub(super) fn cells(&self, stft: &mut Stft, length: usize) -> &(Buffer, Vec<f32>) {
        self.cells.get_or_init(|| {
            let first = self.samples.start as i64 - self.advance.round() as i64;
            let cells = stft.analyse(&self.samples.samples, first, length);
            let power = smoothed_power(&cells, stft.size);
            // Weighting the mean by the power itself keeps the empty cells out of it.
            let scale = vector::sum(&power).recip() as f32;
            let least = 0.3 * vector::sum_of(&power, &power, |a, b| a * (b * scale)) as f32;
            (cells, power.iter().map(|&own| f32::from(own > least)).collect())
        })
    }
}

/// The mean power of the 3 × 5 cells around each, in rows of `size`.
pub(super) fn smoothed_power(cells: &[Complex32], size: usize) -> Buffer<f32> {
    let (mut power, mut out) = (Buffer::dirty(cells.len()), Buffer::dirty(cells.len()));
    vector::power(&mut power, cells);
    let (rows, mut sums) = (cells.len() / size, vec![0.0f32; size + 4]);
    for (row, out) in out.chunks_exact_mut(size).enumerate() {
        let [a, b, c] = [row.saturating_sub(1), row, (row + 1).min(rows - 1)]
            .map(|own| &power[own * size..][..size]);
        let sums = &mut sums[..];
        vectorised(
            #[inline(always)]
            move || {
                for (((sum, a), b), c) in sums[2..].iter_mut().zip(a).zip(b).zip(c) {
                    *sum = a + b + c;
                }
                sums.copy_within(size..size + 2, 0);
                sums.copy_within(2..4, size + 2);
                for (out, near) in out.iter_mut().zip(sums.windows(5)) {
                    *out = (near[0] + near[1] + near[2] + near[3] + near[4]) * (1.0 / 15.0);
                }
            },
        );
    }
    out
}

/// The mean power of the quiet cells among those that hold signal. Up to three quarters may have
/// interference.
pub(super) fn floor_of(power: &[f32], is_sent: &[f32]) -> f32 {
    // Every seventh cell is enough, since smoothing has made neighbours alike. Powers order as their bits do.
    let sent = (0..power.len()).step_by(7).filter(|&i| is_sent[i] > 0.0);
    let mut bits = Vec::with_capacity(power.len().div_ceil(7));
    sent.for_each(|i| bits.push(power[i].to_bits()));
    let quartile = bits.len() / 4;
    if bits.is_empty() {
        return 0.0;
    }
    let most = EXCESS * f32::from_bits(*bits.select_nth_unstable(quartile).1);
    let cells: &[f32] = bytemuck::cast_slice(&bits);
    let sum = vector::sum_of(cells, cells, |own, _| if own <= most { own } else { 0.0 });
    (sum / vector::sum_of(cells, cells, |own, _| f32::from(own <= most))) as f32
}

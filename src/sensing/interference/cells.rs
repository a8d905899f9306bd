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
    let (mut cells, mut count) = (vec![0; power.len().div_ceil(7)], 0);
    for (power, is_sent) in power.chunks(7).zip(is_sent.chunks(7)) {
        // Floats that are not negative sort in the same order as their bit patterns.
        cells[count] = power[0].to_bits();
        count += usize::from(is_sent[0] > 0.0);
    }
    if count == 0 {
        return 0.0;
    }
    let most = EXCESS * f32::from_bits(*cells[..count].select_nth_unstable(count / 4).1);
    let quiet = cells[..count].iter().map(|&own| f32::from_bits(own)).filter(|&own| own <= most);
    let (sum, count) = quiet.fold((0.0, 0.0), |(sum, count), own| (sum + own, count + 1.0));
    sum / count
}

//! Finds the samples that the converter has clipped.

use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::vector;

/// Samples at the rails count as clipped if their residual has this many times the power of the others'.
/// Three samples of noise have that once in 2000 times.
const EXCESS: f64 = 4.0;
/// The fewest samples at the rails that show clipping. Any frame has two: its minimum and its maximum.
const MIN_SAMPLES: usize = 3;
/// The frame is split into pieces of this many samples, and only those that reach a rail are searched.
const PIECE: usize = 128;

/// The indices of the `received` samples whose I or Q is at a rail, if their `residual` confirms clipping.
pub(crate) fn clipped_samples(received: &[Complex32], residual: &[Complex32]) -> Vec<usize> {
    // Read as i32, the greatest bit pattern is the most positive float. Read as u32, it is the most negative.
    let widest = |(high, low): (i32, u32), own: (i32, u32)| (high.max(own.0), low.max(own.1));
    let extremes = |piece: &[Complex32]| {
        let parts = bytemuck::cast_slice::<_, u32>(piece).iter();
        vectorised(|| parts.map(|&bits| (bits as i32, bits)).fold((i32::MIN, 0), widest))
    };
    let pieces: Vec<(i32, u32)> = received.chunks(PIECE).map(extremes).collect();
    let (high, low) = pieces.iter().copied().fold((i32::MIN, 0), widest);
    let reaching = (0..pieces.len()).filter(|&i| pieces[i].0 == high || pieces[i].1 == low);
    let samples = reaching.flat_map(|i| i * PIECE..received.len().min((i + 1) * PIECE));
    let is_rail = |part: f32| [high as u32, low].contains(&part.to_bits());
    let clipped: Vec<usize> =
        samples.filter(|&i| is_rail(received[i].re) || is_rail(received[i].im)).collect();
    let (count, others) = (clipped.len(), received.len() - clipped.len());
    let energy: f64 = clipped.iter().map(|&i| f64::from(residual[i].norm_sqr())).sum();
    let usual = || (vector::energy(residual) - energy) / others as f64;
    let are_wrong =
        (MIN_SAMPLES..others).contains(&count) && energy > EXCESS * usual() * count as f64;
    if are_wrong { clipped } else { Vec::new() }
}

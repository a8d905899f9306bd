//! A fixed FIR filter, which is applied by overlap-save where that takes less time.

use std::ops::RangeInclusive;

use rustfft::FftDirection;

use super::fir::ComplexTaps;
use crate::Complex32;
use crate::dsp::{Buffer, RowFft, vector};

/// A block's two transforms take as long as about 40 real taps. They are used from half as many again.
const MIN_REAL_TAPS: usize = 60;
/// A block is at least this many times as long as the filter, so that most of it is output.
const BLOCK_PER_SPAN: usize = 8;
/// Longer transforms outgrow the cache, and a filter that needs them is mostly gaps.
const MAX_BLOCK: usize = 4096;

pub(super) struct FixedFilter {
    taps: ComplexTaps,
    blocks: Option<Blocks>,
}

struct Blocks {
    lags: RangeInclusive<isize>,
    /// The taps' spectrum, advanced so that a block starts with its outputs.
    response: Buffer,
    forward: RowFft,
    inverse: RowFft,
}

impl FixedFilter {
    /// `given` has each tap with its lag, in ascending lag.
    pub(super) fn new(given: &[(isize, Complex32)]) -> Self {
        let mut taps = ComplexTaps::default();
        taps.set(given.iter().copied());
        let blocks = (taps.real_taps() >= MIN_REAL_TAPS).then(|| Blocks::new(given)).flatten();
        Self { taps, blocks }
    }

    /// `out[i] += Σ tap · input[now + i − lag]`
    pub(super) fn add_to(&mut self, out: &mut [Complex32], input: &[Complex32], now: usize) {
        let Some(blocks) = &mut self.blocks else { return self.taps.add_to(out, input, now) };
        let size = blocks.response.len();
        let hop = size + 1 - blocks.lags.clone().count();
        for (now, out) in (now..).step_by(hop).zip(out.chunks_mut(hop)) {
            let window = input[now.wrapping_add_signed(-blocks.lags.end())..].get(..size);
            // A transform would leave rounding errors in the silence before and after a signal.
            match window.filter(|own| own[0] != Complex32::ZERO && own[size - 1] != Complex32::ZERO)
            {
                Some(window) => blocks.add_to(out, window),
                None => self.taps.add_to(out, input, now),
            }
        }
    }
}

impl Blocks {
    fn new(taps: &[(isize, Complex32)]) -> Option<Self> {
        let lags = taps.first()?.0..=taps.last()?.0;
        let size = (BLOCK_PER_SPAN * lags.clone().count()).next_power_of_two();
        (size <= MAX_BLOCK).then(|| {
            let (mut padded, mut response) = (Buffer::zeros(size), Buffer::dirty(size));
            for (lag, tap) in taps {
                padded[(lag - lags.end()).rem_euclid(size as isize) as usize] = tap / size as f32;
            }
            let mut forward = RowFft::new(size, FftDirection::Forward);
            forward.copy(&padded, &mut response);
            Self { lags, response, forward, inverse: RowFft::new(size, FftDirection::Inverse) }
        })
    }

    fn add_to(&mut self, out: &mut [Complex32], window: &[Complex32]) {
        let [mut spectrum, mut block] = [window.len(); 2].map(Buffer::dirty);
        self.forward.copy(window, &mut spectrum);
        vector::multiply_in_place(&mut spectrum, &self.response);
        self.inverse.copy(&spectrum, &mut block);
        vector::add_scaled(out, Complex32::ONE, &block[..out.len()]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::{largest_error, noise, seeded};
    use crate::dsp::{narrow, widen};

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn any_filter_matches_the_defining_sum(count in 1usize..70, first in -40isize..40, stride in 1usize..3, length in 1usize..2500) {
            let taps: Vec<_> = (first..).step_by(stride).zip(noise(1, count)).collect();
            let (input, before) = (noise(2, length + 240), noise(3, length));
            let sum = |i: usize| {
                let term = |&(lag, tap): &(isize, Complex32)| widen(tap) * widen(input[(200 + i).wrapping_add_signed(-lag)]);
                before[i] + narrow(taps.iter().map(term).sum())
            };
            let (want, mut got): (Vec<_>, _) = ((0..length).map(sum).collect(), before.clone());
            let mut filter = FixedFilter::new(&taps);
            filter.add_to(&mut got, &input, 200);
            prop_assert_eq!(filter.blocks.is_some(), count >= 30);
            prop_assert!(largest_error(&got, &want) < 2e-6 * (count as f32).sqrt());
        }
    }
}

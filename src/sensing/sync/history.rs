//! The received samples that may still be needed.

use std::collections::VecDeque;
use std::ops::Range;

use super::correlate::finite;
use crate::dsp::vector;
use crate::{Buffer, Complex32};

pub(super) const LOST: Complex32 = Complex32::new(f32::NAN, f32::NAN);

/// Chunks of the received stream by their first sample, in order and with gaps.
#[derive(Default)]
pub(super) struct History {
    chunks: VecDeque<(i64, Buffer)>,
    /// The first sample ever received, and the one after the last.
    pub(super) origin: Option<i64>,
    pub(super) end: i64,
}

impl History {
    pub(super) fn push(&mut self, start: i64, samples: Buffer) {
        if samples.is_empty() {
            return;
        }
        self.origin.get_or_insert(start);
        self.end = start + samples.len() as i64;
        self.chunks.push_back((start, samples));
    }

    /// The first sample held.
    pub(super) fn start(&self) -> i64 {
        self.chunks.front().map_or(self.end, |(start, _)| *start)
    }

    pub(super) fn forget_before(&mut self, sample: i64) {
        while self.chunks.pop_front_if(|(at, chunk)| *at + chunk.len() as i64 <= sample).is_some() {
        }
    }

    /// A copy of some samples, with NaN for those that are not held.
    pub(super) fn copy(&self, start: i64, length: usize) -> Buffer {
        let (mut out, mut filled) = (Buffer::dirty(length), 0);
        let first = self.chunks.partition_point(|(at, chunk)| at + chunk.len() as i64 <= start);
        let held = self.chunks.range(first..).take_while(|(at, _)| *at < start + length as i64);
        for (at, chunk) in held {
            let from = ((at - start).max(0) as usize).max(filled);
            let source = chunk.get((start + from as i64 - at) as usize..).unwrap_or_default();
            let count = source.len().min(length - from);
            out[filled..from].fill(LOST);
            out[from..from + count].copy_from_slice(&source[..count]);
            filled = from + count;
        }
        out[filled..].fill(LOST);
        out
    }

    /// A copy with zeros for the samples that are not held or not finite.
    pub(super) fn finite(&self, range: Range<i64>) -> Buffer {
        let mut out = self.copy(range.start, (range.end - range.start) as usize);
        if !vector::energy(&out).is_finite() {
            out.iter_mut().for_each(|sample| *sample = finite(*sample));
        }
        out
    }

    /// As [`copy`](Self::copy), but forgets earlier chunks, and moves the samples if they are one whole
    /// chunk.
    pub(super) fn take(&mut self, start: i64, length: usize) -> Buffer {
        self.forget_before(start);
        let exact = self.chunks.pop_front_if(|(at, chunk)| (*at, chunk.len()) == (start, length));
        exact.map_or_else(|| self.copy(start, length), |(_, chunk)| chunk)
    }
}

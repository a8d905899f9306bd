//! Gives each frame of a stream the samples that came before and after it.

use std::collections::VecDeque;

use crate::Complex32;
use crate::dsp::Buffer;

/// A frame's samples with those before and after it. Samples that are not known are zero.
#[derive(Default)]
pub(crate) struct InContext {
    pub(crate) samples: Buffer,
    /// Where the frame starts in `samples`.
    pub(crate) start: usize,
    /// Whether all samples before the frame are known, and whether all after it are.
    pub(crate) known: [bool; 2],
}

/// Holds each frame, and an item that goes with it, until the samples after it have come.
pub(crate) struct ContextWindow<T> {
    /// The samples kept before a frame, and waited for after it.
    context: [usize; 2],
    frame_samples: usize,
    /// The number of samples that have come since the last gap.
    known: usize,
    /// Each waiting frame, with the number of its samples that have arrived, and its item.
    waiting: VecDeque<(InContext, usize, T)>,
    next_index: Option<u64>,
}

impl<T> ContextWindow<T> {
    pub(crate) fn new(frame_samples: usize, context: [usize; 2]) -> Self {
        assert!(context[1] > 0, "the newest frame must wait, since it holds the next one's past");
        Self { context, frame_samples, known: 0, waiting: VecDeque::new(), next_index: None }
    }

    /// Takes frame `index`, and returns the frames that are now ready.
    pub(crate) fn push(
        &mut self,
        index: u64,
        samples: &[Complex32],
        item: T,
    ) -> Vec<(InContext, T)> {
        let follows = self.next_index.replace(index + 1) == Some(index);
        let mut ready = if follows { Vec::new() } else { self.flush() };
        let [start, after] = self.context;
        let mut own = Buffer::dirty(start + self.frame_samples + after);
        match self.waiting.back() {
            Some((last, ..)) => {
                own[..start].copy_from_slice(&last.samples[self.frame_samples..][..start])
            }
            None => own[..start].fill(Complex32::ZERO),
        }
        let known = [self.known >= start, true];
        self.waiting.push_back((InContext { samples: own, start, known }, start, item));
        for (frame, filled, _) in &mut self.waiting {
            let count = samples.len().min(frame.samples.len() - *filled);
            frame.samples[*filled..][..count].copy_from_slice(&samples[..count]);
            *filled += count;
        }
        self.known = self.known.saturating_add(self.frame_samples);
        while let Some((frame, _, item)) =
            self.waiting.pop_front_if(|(frame, filled, _)| *filled == frame.samples.len())
        {
            ready.push((frame, item));
        }
        ready
    }

    pub(crate) fn len(&self) -> usize {
        self.waiting.len()
    }

    /// Returns every waiting frame, as at a gap or at the end.
    pub(crate) fn flush(&mut self) -> Vec<(InContext, T)> {
        self.known = 0;
        let cut_short = |(mut frame, filled, item): (InContext, usize, T)| {
            frame.samples[filled..].fill(Complex32::ZERO);
            frame.known[1] = false;
            (frame, item)
        };
        self.waiting.drain(..).map(cut_short).collect()
    }
}

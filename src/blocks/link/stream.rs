//! Keeps the received samples until the user's frames have been found in them, for sensing.

use std::collections::VecDeque;

use crate::Buffer;
use crate::flowgraph::Frame;
use crate::flowgraph::StreamPlace;
use crate::waveform::Numerology;

/// More frames of samples than a search ever holds back.
const KEPT_FRAMES: i64 = 10;
/// A gap counts as at most this many frames, which keeps positions far from overflow.
const MAX_GAP_FRAMES: u64 = 1 << 32;

struct Chunk {
    /// Its first sample among those that the synchroniser was given, which has no gaps.
    first: i64,
    /// The samples that were lost before it.
    lost: i64,
    /// The samples of each receive channel.
    channels: Vec<Buffer>,
}

#[derive(Default)]
pub(super) struct Stream {
    chunks: VecDeque<Chunk>,
    channels: usize,
    next_index: u64,
    /// The samples that have come, and those that were lost.
    received: i64,
    lost: i64,
    /// Where the samples that were handed on end, and how many had been lost before them.
    handed_on: (i64, i64),
    /// The last frame's index, and its arrival with the lost samples counted.
    last: Option<(u64, f64)>,
}

impl Stream {
    /// Takes the samples out of `frame`. Returns how many came before them.
    pub(super) fn push(&mut self, frame: &mut Frame) -> i64 {
        let length = frame.numerology.frame_samples() as i64;
        let skipped = frame.index.saturating_sub(self.next_index).min(MAX_GAP_FRAMES);
        self.lost = self.lost.saturating_add(skipped as i64 * length);
        self.next_index = frame.index.saturating_add(1);
        let first = self.received;
        self.received += frame.rx.len() as i64;
        let channels: Vec<_> = frame.channels_mut().1.map(|own| std::mem::take(own.rx)).collect();
        self.channels = channels.len();
        let is_old = |chunk: &mut Chunk| {
            chunk.first + (chunk.channels[0].len() as i64) < first - KEPT_FRAMES * length
        };
        while self.chunks.pop_front_if(is_old).is_some() {}
        self.chunks.push_back(Chunk { first, lost: self.lost, channels });
        first
    }

    pub(super) fn received(&self) -> i64 {
        self.received
    }

    /// The frame that the synchroniser found at `arrival`, with the samples up to its end that no
    /// earlier frame has taken.
    pub(super) fn frame_at(&mut self, arrival: f64, numerology: Numerology) -> Frame {
        let length = numerology.frame_samples() as f64;
        let end = (arrival + length) as i64 + numerology.cp() as i64;
        let count = self.chunks.partition_point(|chunk| chunk.first < end);
        let mut chunks: Vec<Chunk> = self.chunks.drain(..count).collect();
        let own = chunks.iter().rfind(|chunk| chunk.first as f64 <= arrival + length / 2.0);
        let lost = own.map_or(self.handed_on.1, |chunk| chunk.lost);

        // Frames are counted from the last one, since the two clocks drift apart without bound.
        let arrival = arrival + lost as f64;
        let index = self.last.map_or((arrival / length).round() as u64, |(index, earlier)| {
            index + (((arrival - earlier) / length).round() as u64).max(1)
        });
        self.last = Some((index, arrival));

        let latest = chunks.last().map_or(self.handed_on.1, |chunk| chunk.lost);
        chunks.retain(|chunk| chunk.lost == latest);
        let first = chunks.first().map_or(self.handed_on.0, |chunk| chunk.first);
        let mut frame = Frame::new(index, numerology);
        frame.set_received((0..self.channels).map(|own| {
            joined(
                chunks.iter_mut().map(|chunk| std::mem::take(&mut chunk.channels[own])).collect(),
            )
        }));
        self.handed_on = (first + frame.rx.len() as i64, latest);
        let delay = (arrival - index as f64 * length) as i64;
        frame.stream_place = Some(StreamPlace { start: first.saturating_add(latest), delay });
        frame
    }
}

fn joined(mut parts: Vec<Buffer>) -> Buffer {
    if parts.len() <= 1 {
        return parts.pop().unwrap_or_default();
    }
    Buffer::from(&parts.iter().map(|part| &part[..]).collect::<Vec<_>>().concat()[..])
}

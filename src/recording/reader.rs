//! Reads samples from any recording.

use std::sync::Arc;

use super::decode::{BLOCK_BYTES, Pick};
use super::layout::{Channel, Lane, Plane};
use super::messages::Messages;
use super::stream::Stream;
use crate::error::require;
use crate::{Complex32, Result};

/// A cursor over some channels of a [`Recording`](super::Recording).
///
/// Integers are divided by 2^(bits − 1). Lost samples read as NaN, so that time is kept.
#[derive(Debug)]
pub struct SampleReader {
    name: String,
    channels: usize,
    source: Source,
}

#[derive(Debug)]
enum Source {
    Stored(Cursor),
    Streamed(Stream),
    Messages(Messages),
}

impl SampleReader {
    pub(super) fn stored(name: String, channels: Vec<Channel>) -> Self {
        Self { name, channels: channels.len(), source: Source::Stored(Cursor::new(channels)) }
    }

    pub(super) fn streamed(name: String, stream: Stream, channels: usize) -> Self {
        Self { name, channels, source: Source::Streamed(stream) }
    }

    pub(super) fn of_messages(name: String, messages: Messages, channels: usize) -> Self {
        Self { name, channels, source: Source::Messages(messages) }
    }

    /// Waits until a socket has sent more, so that [`gap_ahead`](Self::gap_ahead) is up to date.
    pub(crate) fn wait(&mut self) -> Result<()> {
        let Source::Messages(messages) = &mut self.source else { return Ok(()) };
        messages.wait().map(drop).map_err(|error| error.at(&self.name))
    }

    /// Fills one slice per channel, all of one length, and returns the samples read into each.
    /// That is fewer than their length only where the recording ends.
    pub fn read(&mut self, out: &mut [&mut [Complex32]]) -> Result<usize> {
        require!(
            out.len() == self.channels && out.iter().all(|slice| slice.len() == out[0].len()),
            "this reader fills {} slices of one length, one for each channel",
            self.channels
        );
        match &mut self.source {
            Source::Stored(cursor) => cursor.read(out),
            Source::Streamed(stream) => stream.read(out),
            Source::Messages(messages) => messages.read(out),
        }
        .map_err(|error| error.at(&self.name))
    }

    /// Moves on, and returns how far: less than asked only where the recording ends.
    /// In a file this reads nothing.
    pub fn skip(&mut self, samples: u64) -> Result<u64> {
        match &mut self.source {
            Source::Stored(cursor) => {
                let samples = samples.min(cursor.end - cursor.time);
                cursor.time += samples;
                Ok(samples)
            }
            Source::Streamed(stream) => stream.skip(samples),
            Source::Messages(messages) => messages.skip(samples),
        }
        .map_err(|error| error.at(&self.name))
    }

    /// How many of the next samples are lost in all of the reader's channels.
    pub fn gap_ahead(&self) -> u64 {
        match &self.source {
            Source::Stored(cursor) if cursor.is_in_gap() => cursor.unbroken_ahead(),
            Source::Messages(messages) => messages.lost(),
            _ => 0,
        }
    }

    /// How many samples are left, gaps included. Unknown for a stream.
    pub fn remaining(&self) -> Option<u64> {
        match &self.source {
            Source::Stored(cursor) => Some(cursor.end - cursor.time),
            _ => None,
        }
    }

    /// How many samples can be read without crossing the edge of a gap.
    pub(crate) fn unbroken_ahead(&self) -> u64 {
        match &self.source {
            Source::Stored(cursor) => cursor.unbroken_ahead(),
            _ => u64::MAX,
        }
    }
}

/// A place in stored channels.
#[derive(Debug)]
pub(super) struct Cursor {
    channels: Vec<Channel>,
    pub(super) time: u64,
    end: u64,
    block_samples: usize,
    block: Vec<u8>,
}

impl Cursor {
    pub(super) fn new(channels: Vec<Channel>) -> Self {
        let end = channels.iter().map(Channel::samples).min().unwrap_or(0);
        let decoded = channels.iter().filter(|channel| !channel.is_native());
        let row_bytes = decoded.flat_map(Channel::planes).map(Plane::row_bytes).max();
        let block_samples = row_bytes.map_or(usize::MAX, |bytes| BLOCK_BYTES / bytes);
        let block = vec![0; row_bytes.map_or(0, |_| BLOCK_BYTES)];
        Self { channels, time: 0, end, block_samples, block }
    }

    fn planes(&self) -> impl Iterator<Item = &Plane> {
        self.channels.iter().flat_map(Channel::planes)
    }

    fn is_in_gap(&self) -> bool {
        self.planes().all(|plane| plane.span_at(self.time).offset.is_none())
    }

    fn unbroken_ahead(&self) -> u64 {
        let spans = self.planes().map(|plane| plane.span_at(self.time).samples);
        spans.fold(self.end - self.time, u64::min)
    }

    pub(super) fn read(&mut self, out: &mut [&mut [Complex32]]) -> Result<usize> {
        let wanted = (self.end - self.time).min(out[0].len() as u64) as usize;
        let mut done = 0;
        while done < wanted {
            let max = (wanted - done).min(self.block_samples);
            let count = self.unbroken_ahead().min(max as u64) as usize;
            let mut block = Block { bytes: &mut self.block, holds: None, time: self.time };
            for (channel, out) in self.channels.iter().zip(out.iter_mut()) {
                block.read(channel, &mut out[done..done + count])?;
            }
            self.time += count as u64;
            done += count;
        }
        Ok(done)
    }
}

/// One step's bytes, kept so that channels which share a plane share one read.
struct Block<'a> {
    bytes: &'a mut [u8],
    holds: Option<&'a Arc<Plane>>,
    time: u64,
}

impl<'a> Block<'a> {
    fn read(&mut self, channel: &'a Channel, out: &mut [Complex32]) -> Result<()> {
        let Channel { i, q } = channel;
        if channel.is_native()
            && let Some(offset) = i.plane.span_at(self.time).offset
        {
            return i.plane.data.fill(offset, bytemuck::cast_slice_mut(out));
        }
        if channel.is_paired() {
            return self.decode(i, Pick::Pair(i.index), out);
        }
        self.decode(i, Pick::Real(i.index), out)?;
        q.as_ref().map_or(Ok(()), |q| self.decode(q, Pick::Imaginary(q.index), out))
    }

    fn decode(&mut self, lane: &'a Lane, pick: Pick, out: &mut [Complex32]) -> Result<()> {
        let plane = &lane.plane;
        let Some(offset) = plane.span_at(self.time).offset else {
            out.fill(Complex32::new(f32::NAN, f32::NAN));
            return Ok(());
        };
        let bytes = &mut self.bytes[..out.len() * plane.row_bytes()];
        if !self.holds.is_some_and(|held| Arc::ptr_eq(held, plane)) {
            plane.data.fill(offset, bytes)?;
            self.holds = Some(plane);
        }
        plane.encoding.decode(bytes, plane.width, pick, out);
        Ok(())
    }
}

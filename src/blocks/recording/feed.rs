//! Reads one channel of a recording in chunks of a frame.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::dsp::vector;
use crate::error::require;
use crate::flowgraph::Context;
use crate::recording::SampleReader;
use crate::waveform::{Modulator, Numerology};
use crate::{Buffer, Error, Result};

/// A stream is read this far ahead, so that a writer that fills two pipes in turn never blocks.
const READ_AHEAD_SAMPLES: usize = 1 << 21;

pub(super) struct Feed {
    source: Source,
    chunk: usize,
    /// Undoes the scaling of a ci16 recording.
    gain: f32,
    context: Context,
}

enum Source {
    File(SampleReader),
    /// A stream, and the samples to skip. It is not touched until the run starts.
    Unopened(Option<SampleReader>, u64),
    /// A read may block for ever, so a thread does it and the run can still be stopped.
    Stream(Receiver<Result<Buffer>>),
}

fn read(reader: &mut SampleReader, length: usize) -> Result<Buffer> {
    let mut samples = Buffer::dirty(length);
    let count = reader.read(&mut [&mut samples])?;
    samples.truncate(count);
    Ok(samples)
}

impl Feed {
    pub(super) fn new(
        mut reader: SampleReader,
        chunk: usize,
        skipped: u64,
        gain: f32,
        context: &Context,
    ) -> Result<Self> {
        let source = match reader.remaining() {
            Some(_) => reader.skip(skipped).map(|_| Source::File(reader))?,
            None => Source::Unopened(Some(reader), skipped),
        };
        Ok(Self { source, chunk, gain, context: context.clone() })
    }

    pub(super) fn is_stream(&self) -> bool {
        !matches!(self.source, Source::File(_))
    }

    pub(super) fn remaining(&self) -> Option<u64> {
        if let Source::File(reader) = &self.source { reader.remaining() } else { None }
    }

    /// How many of the next chunks are wholly lost.
    pub(super) fn lost_chunks(&self) -> u64 {
        if let Source::File(reader) = &self.source {
            reader.gap_ahead() / self.chunk as u64
        } else {
            0
        }
    }

    pub(super) fn skip(&mut self, chunks: u64) -> Result<()> {
        match &mut self.source {
            Source::File(reader) => reader.skip(chunks.saturating_mul(self.chunk as u64)).map(drop),
            _ => (0..chunks)
                .map(|_| self.next())
                .find(|chunk| chunk.as_ref().map_or(true, |chunk| chunk.is_empty()))
                .transpose()
                .map(drop),
        }
    }

    /// Starts to read a stream.
    pub(super) fn open(&mut self) -> Result<()> {
        let Source::Unopened(reader, skipped) = &mut self.source else { return Ok(()) };
        let (Some(mut reader), skipped, chunk) = (reader.take(), *skipped, self.chunk) else {
            return Ok(());
        };
        let (sender, receiver) = crossbeam_channel::bounded(READ_AHEAD_SAMPLES / chunk + 2);
        let pump = move || {
            let mut next = reader.skip(skipped).and_then(|_| read(&mut reader, chunk));
            while let more = next.as_ref().is_ok_and(|samples| samples.len() == chunk)
                && sender.send(next).is_ok()
                && more
            {
                next = read(&mut reader, chunk);
            }
        };
        std::thread::Builder::new()
            .spawn(pump)
            .map_err(|error| Error::failed(format!("cannot start a thread: {error}")))?;
        self.source = Source::Stream(receiver);
        Ok(())
    }

    /// The next chunk. It is short or empty at the end, and when the run is stopped.
    pub(super) fn next(&mut self) -> Result<Buffer> {
        let mut samples = match &mut self.source {
            Source::File(reader) => read(reader, self.chunk)?,
            Source::Unopened(..) => Buffer::default(),
            Source::Stream(receiver) => loop {
                match receiver.recv_timeout(Duration::from_millis(50)) {
                    Ok(samples) => break samples?,
                    Err(RecvTimeoutError::Timeout) if !self.context.is_stopping() => {}
                    Err(_) => break Buffer::default(),
                }
            },
        };
        if self.gain != 1.0 {
            let stored = samples.clone();
            vector::scale(&mut samples, self.gain.into(), &stored);
        }
        Ok(samples)
    }
}

/// The sent frames as samples, however they are stored.
pub(super) struct Sent {
    feed: Feed,
    numerology: Numerology,
    modulator: Option<Modulator>,
    /// Makes a feed from the start again, and the frames that one holds.
    rewind: Option<(Rewind, u64)>,
    played: u64,
}

pub(super) type Rewind = Arc<dyn Fn() -> Result<Feed> + Send + Sync>;

impl Sent {
    pub(super) fn new(
        start: Rewind,
        numerology: Numerology,
        is_grid: bool,
        looped: bool,
    ) -> Result<Self> {
        let (feed, mut rewind) = (start()?, None);
        if looped {
            let samples = feed
                .remaining()
                .ok_or_else(|| Error::invalid("a stream cannot be looped; save TX to a file"))?;
            require!(
                samples.is_multiple_of(feed.chunk as u64),
                "TX holds {samples} values, which are not whole frames of {}; a looped TX must be, so check --symbols or trim the file",
                feed.chunk
            );
            rewind = Some((start, samples / feed.chunk as u64));
        }
        Ok(Self {
            feed,
            numerology,
            modulator: is_grid.then(|| Modulator::new(numerology)),
            rewind,
            played: 0,
        })
    }

    pub(super) fn is_stream(&self) -> bool {
        self.feed.is_stream()
    }

    pub(super) fn open(&mut self) -> Result<()> {
        self.feed.open()
    }

    pub(super) fn is_looped(&self) -> bool {
        self.rewind.is_some()
    }

    pub(super) fn lost_frames(&self) -> u64 {
        self.feed.lost_chunks()
    }

    pub(super) fn skip(&mut self, mut frames: u64) -> Result<()> {
        self.played += frames;
        if let Some((rewind, period)) = &self.rewind
            && self.played >= *period
        {
            self.played %= period;
            (self.feed, frames) = (rewind()?, self.played);
        }
        self.feed.skip(frames)
    }

    pub(super) fn next(&mut self) -> Result<Buffer> {
        self.skip(0)?;
        self.played += 1;
        let stored = self.feed.next()?;
        let Some(modulator) = &mut self.modulator else { return Ok(stored) };
        let symbols = stored.len() / self.numerology.subcarriers();
        let mut samples = Buffer::dirty(symbols * self.numerology.symbol_samples());
        modulator.modulate(&stored[..symbols * self.numerology.subcarriers()], &mut samples);
        Ok(samples)
    }
}

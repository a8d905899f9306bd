//! Reads channels of a recording in chunks of a frame.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use crate::dsp::vector;
use crate::error::require;
use crate::recording::SampleReader;
use crate::waveform::{Modulator, Numerology};
use crate::{Buffer, Complex32, Error, Result};

/// A stream is read this far ahead, so that a writer that fills two pipes in turn never blocks.
const READ_AHEAD_SAMPLES: usize = 1 << 21;

/// A flag that ends a wait for a stream.
#[derive(Clone, Default)]
pub(crate) struct Stop(Arc<AtomicBool>);

impl Stop {
    pub(crate) fn set(&self) {
        self.0.store(true, Relaxed);
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

pub(crate) struct Feed {
    source: Source,
    chunk: usize,
    /// One for each channel. It undoes the scaling of a ci16 recording.
    gains: Vec<f32>,
    stop: Stop,
}

/// One buffer for each channel, all of one length.
type Chunks = Vec<Buffer>;

enum Source {
    File(SampleReader),
    /// A read may block for ever, so a thread does it and the run can still be stopped.
    Stream(Queue, Option<Pump>),
}

/// What a [`Pump`] sends.
enum Chunk {
    Samples(Chunks),
    /// This many chunks were wholly lost.
    Lost(u64),
}

struct Queue {
    receiver: Receiver<Result<Chunk>>,
    ahead: Option<Result<Chunk>>,
}

impl Queue {
    /// Waits for the next item. It is empty at the end, and when the run is stopped.
    fn peek(&mut self, stop: &Stop) -> &mut Result<Chunk> {
        self.ahead.get_or_insert_with(|| {
            loop {
                match self.receiver.recv_timeout(Duration::from_millis(50)) {
                    Ok(chunk) => break chunk,
                    Err(RecvTimeoutError::Timeout) if !stop.is_set() => {}
                    Err(_) => break Ok(Chunk::Samples(Vec::new())),
                }
            }
        })
    }

    /// Takes the next chunk, or up to `max` lost ones.
    fn pop(&mut self, max: u64, stop: &Stop) -> Result<Chunk> {
        match self.peek(stop) {
            Ok(Chunk::Lost(chunks)) if *chunks > max => {
                *chunks -= max;
                Ok(Chunk::Lost(max))
            }
            _ => self.ahead.take().unwrap_or(Ok(Chunk::Lost(0))),
        }
    }
}

/// Reads a stream for one feed or two. It is not touched until the run starts.
struct Pump {
    reader: SampleReader,
    skipped: u64,
    /// Each takes this many of the reader's channels.
    senders: Vec<(Sender<Result<Chunk>>, usize)>,
}

impl Pump {
    fn run(mut self, chunk: usize) {
        let mut outcome = self.reader.skip(self.skipped).map(|_| chunk);
        while outcome == Ok(chunk) {
            if let Err(error) = self.pass_gap(chunk as u64) {
                outcome = Err(error);
                break;
            }
            let chunks = read(&mut self.reader, self.senders.iter().map(|own| own.1).sum(), chunk);
            outcome = chunks.as_ref().map(|chunks| chunks[0].len()).map_err(Error::clone);
            let Ok(mut chunks) = chunks else { break };
            let mut heard = false;
            for (sender, count) in &self.senders {
                heard |= sender.send(Ok(Chunk::Samples(chunks.drain(..*count).collect()))).is_ok();
            }
            if !heard {
                return;
            }
        }
        if let Err(error) = outcome {
            let _ = self.senders[0].0.send(Err(error));
        }
    }

    /// A subscriber that joins late has missed hours of samples, which are not made one by one.
    fn pass_gap(&mut self, chunk: u64) -> Result<()> {
        self.reader.wait()?;
        let lost = self.reader.skip(self.reader.gap_ahead() / chunk * chunk)? / chunk;
        for (sender, _) in self.senders.iter().filter(|_| lost > 0) {
            let _ = sender.send(Ok(Chunk::Lost(lost)));
        }
        Ok(())
    }
}

fn queue(chunk: usize) -> (Sender<Result<Chunk>>, Queue) {
    let (sender, receiver) = crossbeam_channel::bounded(READ_AHEAD_SAMPLES / chunk + 2);
    (sender, Queue { receiver, ahead: None })
}

fn read(reader: &mut SampleReader, channels: usize, length: usize) -> Result<Chunks> {
    let mut chunks: Chunks = (0..channels).map(|_| Buffer::dirty(length)).collect();
    let count = reader.read(&mut chunks.iter_mut().map(|own| &mut **own).collect::<Vec<_>>())?;
    chunks.iter_mut().for_each(|chunk| chunk.truncate(count));
    Ok(chunks)
}

impl Feed {
    pub(crate) fn new(
        mut reader: SampleReader,
        chunk: usize,
        skipped: u64,
        gains: Vec<f32>,
        stop: &Stop,
    ) -> Result<Self> {
        let source = match reader.remaining() {
            Some(_) => reader.skip(skipped).map(|_| Source::File(reader))?,
            None => {
                let (sender, receiver) = queue(chunk);
                Source::Stream(
                    receiver,
                    Some(Pump { reader, skipped, senders: vec![(sender, gains.len())] }),
                )
            }
        };
        Ok(Self { source, chunk, gains, stop: stop.clone() })
    }

    /// The first `channels` of a stream's reader, and one more. Opening the first feed starts both.
    pub(crate) fn pair(
        reader: SampleReader,
        channels: usize,
        chunk: usize,
        stop: &Stop,
    ) -> (Self, Self) {
        let ((to_first, first), (to_second, second)) = (queue(chunk), queue(chunk));
        let pump = Pump { reader, skipped: 0, senders: vec![(to_first, channels), (to_second, 1)] };
        let feed =
            |source, count| Self { source, chunk, gains: vec![1.0; count], stop: stop.clone() };
        (feed(Source::Stream(first, Some(pump)), channels), feed(Source::Stream(second, None), 1))
    }

    pub(crate) fn is_stream(&self) -> bool {
        !matches!(self.source, Source::File(_))
    }

    pub(crate) fn remaining(&self) -> Option<u64> {
        if let Source::File(reader) = &self.source { reader.remaining() } else { None }
    }

    /// How many of the next chunks are wholly lost.
    pub(crate) fn lost_chunks(&mut self) -> u64 {
        match &mut self.source {
            Source::File(reader) => reader.gap_ahead() / self.chunk as u64,
            Source::Stream(queue, None) => match queue.peek(&self.stop) {
                Ok(Chunk::Lost(chunks)) => *chunks,
                _ => 0,
            },
            Source::Stream(_, Some(_)) => 0,
        }
    }

    pub(crate) fn skip(&mut self, mut chunks: u64) -> Result<()> {
        match &mut self.source {
            Source::File(reader) => reader.skip(chunks.saturating_mul(self.chunk as u64)).map(drop),
            Source::Stream(queue, pump) => {
                while chunks > 0 && pump.is_none() {
                    chunks -= match queue.pop(chunks, &self.stop)? {
                        Chunk::Samples(chunks) if chunks.iter().all(|own| own.is_empty()) => break,
                        Chunk::Samples(_) => 1,
                        Chunk::Lost(lost) => lost,
                    };
                }
                Ok(())
            }
        }
    }

    fn skip_values(&mut self, count: u64) -> Result<()> {
        if let Source::File(reader) = &mut self.source {
            reader.skip(count).map(drop)
        } else {
            Ok(())
        }
    }

    /// Starts to read a stream.
    pub(crate) fn open(&mut self) -> Result<()> {
        let Source::Stream(_, pump) = &mut self.source else { return Ok(()) };
        let (Some(pump), chunk) = (pump.take(), self.chunk) else { return Ok(()) };
        let thread = std::thread::Builder::new().spawn(move || pump.run(chunk));
        thread.map(drop).map_err(|error| Error::failed(format!("cannot start a thread: {error}")))
    }

    /// The next chunk. It is short or empty at the end, and when the run is stopped.
    pub(crate) fn next(&mut self) -> Result<Buffer> {
        self.take(self.chunk)
    }

    /// As [`next`](Self::next), for every channel.
    pub(crate) fn next_of_all(&mut self) -> Result<Chunks> {
        self.take_all(self.chunk)
    }

    fn take(&mut self, length: usize) -> Result<Buffer> {
        Ok(self.take_all(length)?.swap_remove(0))
    }

    /// Up to `length` values of a file, or the next chunk of a stream.
    fn take_all(&mut self, length: usize) -> Result<Chunks> {
        let nothing = || vec![Buffer::default(); self.gains.len()];
        let mut chunks = match &mut self.source {
            Source::File(reader) => read(reader, self.gains.len(), length)?,
            Source::Stream(_, Some(_)) => nothing(),
            Source::Stream(queue, None) => match queue.pop(1, &self.stop)? {
                Chunk::Samples(chunks) if chunks.is_empty() => nothing(),
                Chunk::Samples(chunks) => chunks,
                Chunk::Lost(_) => {
                    let mut lost = Buffer::dirty(self.chunk);
                    lost.fill(Complex32::new(f32::NAN, f32::NAN));
                    vec![lost; self.gains.len()]
                }
            },
        };
        for (samples, &gain) in chunks.iter_mut().zip(&self.gains).filter(|own| *own.1 != 1.0) {
            let stored = samples.clone();
            vector::scale(samples, gain.into(), &stored);
        }
        Ok(chunks)
    }
}

/// The sent frames as samples, however they are stored.
pub(crate) struct Sent {
    feed: Feed,
    numerology: Numerology,
    modulator: Option<Modulator>,
    swaps_iq: bool,
    /// Makes a feed from the start again, and the values that one holds.
    rewind: Option<(Rewind, u64)>,
}

pub(crate) type Rewind = Arc<dyn Fn() -> Result<Feed> + Send + Sync>;

impl Sent {
    pub(crate) fn new(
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
            rewind = Some((start, samples));
        }
        Ok(Self {
            feed,
            numerology,
            swaps_iq: false,
            modulator: is_grid.then(|| Modulator::new(numerology)),
            rewind,
        })
    }

    /// Samples that are played once.
    pub(crate) fn once(feed: Feed, numerology: Numerology) -> Self {
        Self { feed, numerology, modulator: None, swaps_iq: false, rewind: None }
    }

    pub(crate) fn swapped(self, swaps_iq: bool) -> Self {
        Self { swaps_iq, ..self }
    }

    pub(crate) fn is_stream(&self) -> bool {
        self.feed.is_stream()
    }

    pub(crate) fn open(&mut self) -> Result<()> {
        self.feed.open()
    }

    /// The samples that are left of a file, or of this turn of its loop.
    pub(crate) fn remaining_samples(&self) -> Option<u64> {
        let symbols = |values: u64| values as usize / self.numerology.subcarriers();
        self.feed.remaining().map(|values| match self.modulator {
            Some(_) => self.numerology.symbol_start(symbols(values)) as u64,
            None => values,
        })
    }

    pub(crate) fn is_looped(&self) -> bool {
        self.rewind.is_some()
    }

    pub(crate) fn lost_frames(&mut self) -> u64 {
        self.feed.lost_chunks()
    }

    pub(crate) fn skip(&mut self, frames: u64) -> Result<()> {
        let Some((rewind, period)) = &self.rewind else { return self.feed.skip(frames) };
        let played = period - self.feed.remaining().unwrap_or(0);
        let skipped = u128::from(played) + u128::from(frames) * self.feed.chunk as u128;
        self.feed = rewind()?;
        self.feed.skip_values((skipped % u128::from(*period)) as u64)
    }

    pub(crate) fn next(&mut self) -> Result<Buffer> {
        let mut stored = self.feed.next()?;
        // A loop need not be a whole number of frames.
        if let Some((rewind, _)) = self.rewind.as_ref().filter(|_| stored.len() < self.feed.chunk) {
            let (mut joined, mut filled) = (Buffer::dirty(self.feed.chunk), stored.len());
            joined[..filled].copy_from_slice(&stored);
            while filled < joined.len() {
                self.feed = rewind()?;
                let part = self.feed.take(joined.len() - filled)?;
                require!(!part.is_empty(), "TX holds no samples; check how it was saved");
                joined[filled..][..part.len()].copy_from_slice(&part);
                filled += part.len();
            }
            stored = joined;
        }
        if let Some(modulator) = &mut self.modulator {
            let symbols = stored.len() / self.numerology.subcarriers();
            let mut samples = Buffer::dirty(self.numerology.symbol_start(symbols));
            modulator.modulate(&stored[..symbols * self.numerology.subcarriers()], &mut samples);
            stored = samples;
        }
        if self.swaps_iq {
            swap_parts(&mut stored);
        }
        Ok(stored)
    }
}

pub(crate) fn swap_parts(samples: &mut [Complex32]) {
    samples.iter_mut().for_each(|sample| *sample = Complex32::new(sample.im, sample.re));
}

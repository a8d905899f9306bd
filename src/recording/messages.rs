//! Samples that arrive in messages, from a socket or from the program itself.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::RecordingInfo;
use super::decode::{Encoding, Pick};
use super::socket::{Message, Socket};
use crate::{Complex32, Result};

/// Where a stream's messages come from.
#[derive(Debug, Clone)]
pub(super) enum Origin {
    /// A ZeroMQ socket, and how long to wait for it.
    Socket((SocketAddr, Duration)),
    Program(Arc<Inlet>),
}

/// A queue through which a program feeds a stream of cf32.
#[derive(Debug, Default)]
pub(crate) struct Inlet {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct Queue {
    messages: VecDeque<Vec<u8>>,
    bytes: usize,
    is_closed: bool,
}

impl Inlet {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn push(&self, samples: &[Complex32]) {
        let bytes = super::cf32_bytes(samples);
        let mut queue = self.queue();
        if !queue.is_closed && !bytes.is_empty() {
            queue.bytes += bytes.len();
            queue.messages.push_back(bytes);
            self.changed.notify_one();
        }
    }

    /// Ends the stream after what is queued.
    pub(crate) fn close(&self) {
        self.queue().is_closed = true;
        self.changed.notify_one();
    }

    /// The bytes that wait to be read, or `None` once it is closed.
    pub(crate) fn backlog(&self) -> Option<usize> {
        Some(self.queue()).filter(|queue| !queue.is_closed).map(|queue| queue.bytes)
    }

    fn pop(&self) -> Option<Vec<u8>> {
        let is_idle = |queue: &mut Queue| queue.messages.is_empty() && !queue.is_closed;
        let queue = self.changed.wait_while(self.queue(), is_idle);
        let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
        queue.messages.pop_front().inspect(|bytes| queue.bytes -= bytes.len())
    }
}

#[derive(Debug)]
enum Supply {
    Socket(Box<Socket>),
    Program(Arc<Inlet>),
    Ended,
}

/// Reads some channels of the messages as one stream.
#[derive(Debug)]
pub(super) struct Messages {
    supply: Supply,
    /// What is left of the latest message.
    message: Message,
    encoding: Encoding,
    /// The numbers and the bytes in one sample of every channel.
    width: usize,
    sample_bytes: usize,
    chosen: Vec<usize>,
}

impl Messages {
    pub(super) fn new(origin: &Origin, info: &RecordingInfo, chosen: &[usize]) -> Self {
        let sample_bytes = info.channels * info.sample_type.bytes();
        let supply = match origin {
            Origin::Socket(peer) => {
                Supply::Socket(Box::new(Socket::new(*peer, sample_bytes, info.channels)))
            }
            Origin::Program(inlet) => Supply::Program(Arc::clone(inlet)),
        };
        Self {
            supply,
            message: Message::default(),
            encoding: Encoding::of(info.sample_type),
            width: 2 * info.channels,
            sample_bytes,
            chosen: chosen.to_vec(),
        }
    }

    /// The next samples that are known to be lost.
    pub(super) fn lost(&self) -> u64 {
        self.message.lost
    }

    /// Waits until samples or a gap lie ahead. Returns false at the end of the stream.
    pub(super) fn wait(&mut self) -> Result<bool> {
        while self.message.lost == 0 && self.message.start == self.message.bytes.len() {
            let has_more = match &mut self.supply {
                Supply::Socket(socket) => socket.receive(&mut self.message)?,
                Supply::Program(inlet) => {
                    let message = inlet.pop().map(|bytes| Message { bytes, ..Message::default() });
                    message.map(|message| self.message = message).is_some()
                }
                Supply::Ended => return Ok(false),
            };
            if !has_more {
                (self.supply, self.message) = (Supply::Ended, Message::default());
            }
        }
        Ok(true)
    }

    /// Moves on by up to `count` samples that are all lost or all there. Returns how many, and
    /// where the bytes of those that are there lie.
    fn advance(&mut self, count: u64) -> (u64, Option<std::ops::Range<usize>>) {
        let Message { lost, bytes, start } = &mut self.message;
        if *lost > 0 {
            let count = count.min(*lost);
            *lost -= count;
            return (count, None);
        }
        let count = count.min(((bytes.len() - *start) / self.sample_bytes) as u64);
        let range = *start..*start + count as usize * self.sample_bytes;
        *start = range.end;
        (count, Some(range))
    }

    pub(super) fn read(&mut self, out: &mut [&mut [Complex32]]) -> Result<usize> {
        let (wanted, mut done) = (out[0].len(), 0);
        while done < wanted && self.wait()? {
            let (count, range) = self.advance((wanted - done) as u64);
            for (out, channel) in out.iter_mut().zip(&self.chosen) {
                let (out, pick) = (&mut out[done..][..count as usize], Pick::Pair(2 * channel));
                match range.clone() {
                    Some(range) => {
                        self.encoding.decode(&self.message.bytes[range], self.width, pick, out);
                    }
                    None => out.fill(Complex32::new(f32::NAN, f32::NAN)),
                }
            }
            done += count as usize;
        }
        Ok(done)
    }

    pub(super) fn skip(&mut self, samples: u64) -> Result<u64> {
        let mut done = 0;
        while done < samples && self.wait()? {
            done += self.advance(samples - done).0;
        }
        Ok(done)
    }
}

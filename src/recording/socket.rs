//! The messages of GNU Radio's ZeroMQ sinks: whole items, after a header if they pass tags.
//!
//! The header is the signature, the first item's index, the number of tags, and the tags. Each tag
//! is an index and three PMTs. A jump in the index is how a lost message shows.

use std::net::SocketAddr;
use std::time::Duration;

use super::pmt::Pmt;
use crate::zmq::{Pattern, Receiver};
use crate::{Error, Result};

#[derive(Debug, Default)]
pub(super) struct Message {
    /// Samples that were lost before it.
    pub(super) lost: u64,
    /// Whole samples, from `start` on.
    pub(super) bytes: Vec<u8>,
    pub(super) start: usize,
}

/// The magic number 0x5FF0, and version 1.
const SIGNATURE: [u8; 3] = [0xf0, 0x5f, 1];
/// Later sums of indices must not overflow.
const MAX_INDEX: u64 = 1 << 60;

/// The header of a message that starts with this item and carries no tags.
pub(crate) fn message_header(index: u64) -> Vec<u8> {
    [&SIGNATURE[..], &index.to_le_bytes(), &0u64.to_le_bytes()].concat()
}

/// Samples would have to match the signature, and the zeros at the top of the number of tags.
fn has_header(message: &[u8]) -> bool {
    message.starts_with(&SIGNATURE) && message.get(15..19) == Some(&[0; 4])
}

/// The first item's index and the header's length, if `message` starts with a header.
fn read_header(message: &[u8]) -> Option<(u64, usize)> {
    let word = |rest: &mut &[u8]| Some(u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?));
    let mut rest = message.strip_prefix(&SIGNATURE)?;
    let index = word(&mut rest).filter(|index| *index < MAX_INDEX)?;
    for _ in 0..word(&mut rest)? {
        word(&mut rest)?;
        (0..3).try_for_each(|_| Pmt::read(&mut rest).map(drop))?;
    }
    Some((index, message.len() - rest.len()))
}

#[derive(Debug)]
pub(super) struct Socket {
    receiver: Receiver,
    address: SocketAddr,
    /// The bytes in one sample of every channel, and the channels.
    sample_bytes: usize,
    channels: u64,
    /// Known from the first message on.
    has_tags: Option<bool>,
    /// The indices of the last message's samples.
    last: Option<std::ops::Range<u64>>,
    /// Whether one message has followed another exactly, which proves that items are samples.
    is_confirmed: bool,
    gaps: u64,
}

impl Socket {
    pub(super) fn new(
        (address, timeout): (SocketAddr, Duration),
        sample_bytes: usize,
        channels: usize,
    ) -> Self {
        Self {
            receiver: Receiver::new(address, timeout),
            address,
            sample_bytes,
            channels: channels as u64,
            has_tags: None,
            last: None,
            is_confirmed: false,
            gaps: 0,
        }
    }

    /// Reads the next message into `message`. Returns false at the end of the stream.
    pub(super) fn receive(&mut self, message: &mut Message) -> Result<bool> {
        if !self.receiver.receive(&mut message.bytes)? {
            return Ok(false);
        }
        let is_first = self.has_tags.is_none();
        let has_tags = *self.has_tags.get_or_insert_with(|| has_header(&message.bytes));
        let header = has_tags.then(|| read_header(&message.bytes)).flatten();
        if is_first && !has_tags && self.receiver.pattern() == Some(Pattern::Pub) {
            tracing::warn!(
                "tcp://{} publishes without tags, so its start and the length of any loss are unknown; turn on Pass Tags, or add --correlate",
                self.address
            );
        }
        if has_tags && header.is_none() {
            return Err(Error::failed("a message's tags cannot be read; turn off Pass Tags"));
        }
        message.start = header.map_or(0, |(_, length)| length);
        let length = message.bytes.len() - message.start;
        if !length.is_multiple_of(self.sample_bytes) {
            return Err(Error::failed(format!(
                "a message holds {length} bytes, which are not whole samples of {} bytes; check --format and --channels, and send several channels as one vector",
                self.sample_bytes
            )));
        }
        let samples = (length / self.sample_bytes) as u64;
        message.lost = header.map_or(Ok(0), |(index, _)| self.lost_before(index, samples))?;
        Ok(true)
    }

    fn lost_before(&mut self, index: u64, samples: u64) -> Result<u64> {
        let Some(last) = self.last.replace(index..index + samples) else { return Ok(index) };
        let counts_each_channel =
            self.channels > 1 && index == last.start + (last.end - last.start) * self.channels;
        self.is_confirmed |= index == last.end;
        if !self.is_confirmed && (last.start + 1..last.end).contains(&index) | counts_each_channel {
            return Err(Error::failed(
                "its items are not samples; give the sink a vector length of 1, or of the number of --channels",
            ));
        }
        let Some(lost) = index.checked_sub(last.end) else {
            return Err(Error::failed(format!(
                "its count of samples went back from {} to {index}, so the sender was restarted; start this run again",
                last.end
            )));
        };
        self.gaps += u64::from(lost > 0);
        if lost > 0 && self.gaps.is_power_of_two() {
            tracing::warn!(
                "tcp://{} lost {lost} samples, whose frames are dropped (gap {}); lower the rate, or raise the sink's high-water mark",
                self.address,
                self.gaps
            );
        }
        Ok(lost)
    }
}

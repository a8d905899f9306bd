//! Turns the user's bytes into the labels of frames.

use std::collections::VecDeque;

use sha2::{Digest, Sha256};

use super::coding::{CodeRate, FrameEncoder, Interleaver, Layout};
use super::packet::{self, FIRST_FRAGMENT, Framing, LAST_FRAGMENT, Packet};
use crate::Result;
use crate::waveform::FrameFormat;

/// Packetises, scrambles, encodes and interleaves one stream.
///
/// A frame can be asked for at any time. Idle packets fill what the queued bytes do not.
#[derive(Debug, Clone)]
pub struct Transmitter {
    layout: Layout,
    interleaver: Interleaver,
    encoder: FrameEncoder,
    /// The next packet's sequence number and offset.
    packet: Packet,
    queue: VecDeque<u8>,
    /// The unsent length of each queued datagram.
    datagrams: VecDeque<usize>,
    mid_datagram: bool,
    digest: Sha256,
    finished: bool,
    messages: Vec<u8>,
}

impl Transmitter {
    /// Plans a stream. It fails if a frame is too small for a packet.
    pub fn new(format: &FrameFormat, rate: CodeRate, framing: Framing) -> Result<Self> {
        let interleaver = Interleaver::new(format);
        let layout = Layout::new(interleaver.frame_bits(), rate)?;
        Ok(Self {
            messages: vec![0; layout.codewords * layout.packet_bytes()],
            layout,
            interleaver,
            encoder: FrameEncoder::default(),
            packet: Packet { sequence: 0, framing, is_end: false, offset: 0, body: Vec::new() },
            queue: VecDeque::new(),
            datagrams: VecDeque::new(),
            mid_datagram: false,
            digest: Sha256::new(),
            finished: false,
        })
    }

    /// The user's bytes that a frame holds. A datagram takes two more in each packet that it spans.
    pub fn frame_bytes(&self) -> usize {
        self.layout.codewords * self.body_bytes()
    }

    /// The bytes of frame capacity that the queue needs.
    pub(crate) fn queued_bytes(&self) -> usize {
        self.queue.len() + 2 * self.datagrams.len()
    }

    /// Queues more bytes, or one datagram.
    ///
    /// # Panics
    /// After [`finish`](Self::finish).
    pub fn push(&mut self, bytes: &[u8]) {
        assert!(!self.finished, "the stream is finished");
        self.digest.update(bytes);
        self.queue.extend(bytes);
        if self.packet.framing == Framing::Datagrams {
            self.datagrams.push_back(bytes.len());
        }
    }

    /// Ends the stream. Once the queue is sent, every packet gives the stream's length and digest.
    pub fn finish(&mut self) {
        self.finished = true;
    }

    /// Whether a frame has carried the end of the stream.
    pub fn has_ended(&self) -> bool {
        self.packet.is_end
    }

    /// Writes the next frame's labels, for [`Mapper::map`](crate::waveform::Mapper::map).
    ///
    /// # Panics
    /// If `labels` is not one per payload symbol.
    pub fn next_frame(&mut self, labels: &mut [u8]) {
        let length = self.layout.packet_bytes();
        for codeword in 0..self.layout.codewords {
            let before = self.queue.len();
            self.fill_body();
            self.packet.write(&mut self.messages[codeword * length..][..length]);
            self.packet.sequence = self.packet.sequence.wrapping_add(1);
            self.packet.offset += (before - self.queue.len()) as u64;
        }
        self.encoder.encode(&self.layout, &self.interleaver, &self.messages, labels);
    }

    fn body_bytes(&self) -> usize {
        self.layout.packet_bytes() - packet::OVERHEAD
    }

    fn fill_body(&mut self) {
        let room = self.body_bytes();
        self.packet.is_end = self.finished && self.queued_bytes() == 0;
        let body = &mut self.packet.body;
        body.clear();
        if self.packet.is_end {
            body.extend(&self.digest.clone().finalize()[..packet::DIGEST]);
        } else if self.packet.framing == Framing::Bytes {
            body.extend(self.queue.drain(..room.min(self.queue.len())));
        }
        while let Some(left) = self.datagrams.front_mut().filter(|_| body.len() + 2 < room) {
            let length = (*left).min(room - body.len() - 2);
            *left -= length;
            let first = if self.mid_datagram { 0 } else { FIRST_FRAGMENT };
            self.mid_datagram = *left > 0;
            let last = if self.mid_datagram { 0 } else { LAST_FRAGMENT };
            body.extend((first | last | length as u16).to_be_bytes());
            body.extend(self.queue.drain(..length));
            if !self.mid_datagram {
                self.datagrams.pop_front();
            }
        }
    }
}

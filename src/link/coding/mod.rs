//! Channel coding: how 5G NR LDPC codewords fill a frame.

mod interleaver;
mod ldpc;
mod min_sum;
mod rate;

pub(super) use interleaver::Interleaver;
pub(super) use ldpc::Code;
pub(super) use min_sum::MinSum;
pub use rate::CodeRate;

use super::packet;
use crate::Result;
use crate::error::require;

/// The equal codewords of one frame. Each holds one packet.
#[derive(Debug, Clone)]
pub(super) struct Layout {
    pub(super) rate: CodeRate,
    pub(super) codewords: usize,
    pub(super) code: Code,
}

impl Layout {
    /// The fewest codewords that fill `frame_bits` at this rate.
    pub(super) fn new(frame_bits: usize, rate: CodeRate) -> Result<Self> {
        let total = rate.of(frame_bits);
        // TS 38.212, 7.2.2: the second base graph is for low rates and short blocks.
        let second_graph =
            rate.value() < 0.3 || (total <= Code::max_message_bits(true) && rate.value() < 0.67);
        let codewords = total.div_ceil(Code::max_message_bits(second_graph)).max(1);
        let sent_bits = frame_bits / codewords;
        let packet_bytes = rate.of(sent_bits) / 8;
        require!(
            packet_bytes >= packet::MIN_MESSAGE,
            "at rate {rate} a frame holds {packet_bytes} bytes, and a packet needs {}; use a larger frame, a larger constellation or a higher code rate",
            packet::MIN_MESSAGE
        );
        Ok(Self { rate, codewords, code: Code::new(second_graph, 8 * packet_bytes, sent_bits) })
    }

    pub(super) fn packet_bytes(&self) -> usize {
        self.code.message_bits / 8
    }
}

/// The encoder's working memory.
#[derive(Debug, Clone, Default)]
pub(super) struct FrameEncoder {
    word: Vec<u8>,
    coded: Vec<u8>,
}

impl FrameEncoder {
    /// Makes a frame's labels from its packets, which lie end to end in `messages`.
    pub(super) fn encode(
        &mut self,
        layout: &Layout,
        interleaver: &Interleaver,
        messages: &[u8],
        labels: &mut [u8],
    ) {
        let code = &layout.code;
        self.coded.resize(interleaver.frame_bits(), 0);
        let codewords = self.coded.chunks_exact_mut(code.sent_bits);
        for (message, sent) in messages.chunks_exact(layout.packet_bytes()).zip(codewords) {
            code.encode(message, &mut self.word, sent);
        }
        // The few bits that are left over repeat the first, so that they are random too.
        let used = layout.codewords * code.sent_bits;
        self.coded.copy_within(..interleaver.frame_bits() - used, used);
        interleaver.interleave(&self.coded, labels);
    }
}

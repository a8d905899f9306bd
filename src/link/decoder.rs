//! Turns a frame's soft bits into packets.

use super::coding::{CodeRate, FrameEncoder, Interleaver, Layout, MinSum};
use super::packet::Packet;
use super::{KnownLabels, SoftBits};
use crate::Result;
use crate::error::require;
use crate::waveform::FrameFormat;

/// At a low SNR, ratios from a noise level that is 1 dB too high show this much less information.
const INFORMATION_MARGIN: f64 = 1.6;

/// What a [`Decoder`] has seen so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DecoderCounts {
    /// Packets that passed their CRC, idle ones included.
    pub good_packets: u64,
    /// Packets that failed their CRC, or whose sequence number never arrived. A frame that fails
    /// before the code rate is known counts as one packet until the rate is known.
    pub packet_errors: u64,
    /// The packet errors since the last good packet.
    pub trailing_errors: u64,
    /// The user's bytes in the good packets.
    pub payload_bytes: u64,
    /// Iterations spent on the good packets.
    pub iterations: u64,
    /// Message bits that were compared with what was sent.
    pub compared_bits: u64,
    /// Those that were wrong after decoding.
    pub bit_errors: u64,
}

/// De-interleaves, decodes and descrambles, and keeps only packets whose CRC holds.
#[derive(Debug, Clone)]
pub struct Decoder {
    interleaver: Interleaver,
    /// The layouts that the transmitter may use. The one that last worked is first.
    layouts: Vec<Layout>,
    rate_is_known: bool,
    iterations: usize,
    min_sum: MinSum,
    encoder: FrameEncoder,
    interleaved: Vec<i16>,
    coded: Vec<i16>,
    sent_bits: Vec<u8>,
    messages: Vec<u8>,
    /// Whether each packet of the last frame was good.
    were_good: Vec<bool>,
    next_sequence: Option<u32>,
    counts: DecoderCounts,
}

impl Decoder {
    /// The limit on iterations that a new decoder has.
    pub(crate) const DEFAULT_ITERATIONS: usize = 25;

    /// Plans a decoder. With no `rate` it tries them all until a CRC holds.
    pub fn new(format: &FrameFormat, rate: Option<CodeRate>) -> Result<Self> {
        let interleaver = Interleaver::new(format);
        let bits = interleaver.frame_bits();
        let rates = rate.as_ref().map_or(CodeRate::ALL, std::slice::from_ref);
        let (&highest, lower) = rates.split_last().expect("there is a rate");
        let mut layouts = vec![Layout::new(bits, highest)?];
        layouts.extend(lower.iter().rev().filter_map(|&rate| Layout::new(bits, rate).ok()));
        Ok(Self {
            interleaver,
            layouts,
            rate_is_known: rate.is_some(),
            iterations: Self::DEFAULT_ITERATIONS,
            min_sum: MinSum::default(),
            encoder: FrameEncoder::default(),
            interleaved: vec![0; bits],
            coded: vec![0; bits],
            sent_bits: vec![0; bits],
            messages: Vec::new(),
            were_good: vec![false],
            next_sequence: None,
            counts: DecoderCounts::default(),
        })
    }

    /// Gives up on a codeword after this many iterations.
    pub(crate) fn with_iterations(self, iterations: usize) -> Result<Self> {
        require!((1..=1000).contains(&iterations), "{iterations} iterations; use 1 to 1000");
        Ok(Self { iterations, ..self })
    }

    /// The code rate, once it is known.
    pub fn rate(&self) -> Option<CodeRate> {
        self.rate_is_known.then(|| self.layouts[0].rate)
    }

    /// The totals so far.
    pub fn counts(&self) -> DecoderCounts {
        self.counts
    }

    /// The frame's good packets, in order. It fails only on packets of a later version.
    ///
    /// # Panics
    /// If `soft` is from another format.
    pub fn decode(&mut self, soft: &SoftBits) -> Result<Vec<Packet>> {
        assert_eq!(soft.ratios().len(), self.coded.len(), "one ratio per coded bit");
        MinSum::quantise(soft.ratios(), &mut self.interleaved);
        self.interleaver.deinterleave(&self.interleaved, &mut self.coded);
        let mut results = if self.rate_is_known { self.decode_all() } else { vec![None] };
        if results.iter().all(Option::is_none) && self.find_rate(soft) {
            results = self.decode_all();
        }
        let mut packets = Vec::with_capacity(results.len());
        let length = self.layouts[0].packet_bytes();
        self.were_good.clear();
        for (i, result) in results.iter().enumerate() {
            let read = result.map(|_| Packet::read(&self.messages[i * length..][..length]));
            let packet = read.transpose()?.flatten();
            self.count(packet.as_ref(), result.unwrap_or(0));
            self.were_good.push(packet.is_some());
            packets.extend(packet);
        }
        Ok(packets)
    }

    /// Writes the labels that the last frame was sent with, if all of its packets were good.
    pub fn rebuild_labels(&mut self, labels: &mut [u8]) -> bool {
        let is_whole = !self.were_good.contains(&false);
        if is_whole {
            self.encoder.encode(&self.layouts[0], &self.interleaver, &self.messages, labels);
        }
        is_whole
    }

    /// The bits of the last frame's labels that its good packets give.
    pub(crate) fn known_labels(&mut self) -> KnownLabels {
        let mut labels = vec![0; self.interleaver.symbols()];
        if self.rebuild_labels(&mut labels) {
            return KnownLabels { labels, masks: None };
        }
        let mut masks = labels.clone();
        if self.were_good.contains(&true) {
            let layout = &self.layouts[0];
            self.encoder.encode(layout, &self.interleaver, &self.messages, &mut labels);
            // The bits that are left over after the last codeword repeat the first.
            let codewords = self.sent_bits.chunks_mut(layout.code.sent_bits);
            for (bits, &is_good) in codewords.zip(self.were_good.iter().cycle()) {
                bits.fill(is_good.into());
            }
            self.interleaver.interleave(&self.sent_bits, &mut masks);
        }
        KnownLabels { labels, masks: Some(masks) }
    }

    /// Counts the last frame's wrong message bits, from the labels that a simulation sent.
    /// The punctured bits are in no label, and are left out.
    pub(crate) fn count_bit_errors(&mut self, sent_labels: &[u8]) {
        if !self.rate_is_known {
            return;
        }
        let layout = &self.layouts[0];
        let compared = layout.code.sent_message();
        self.counts.compared_bits += (layout.codewords * compared.len()) as u64;
        self.interleaver.coded_bits(sent_labels, &mut self.sent_bits);
        let codewords = self.sent_bits.chunks_exact(layout.code.sent_bits);
        for (message, sent) in self.messages.chunks_exact(layout.packet_bytes()).zip(codewords) {
            let wrong = |&(i, &bit): &(usize, &u8)| message[i / 8] >> (7 - i % 8) & 1 != bit;
            self.counts.bit_errors += compared.clone().zip(sent).filter(wrong).count() as u64;
        }
    }

    fn decode_all(&mut self) -> Vec<Option<usize>> {
        let layout = &self.layouts[0];
        self.messages.resize(layout.codewords * layout.packet_bytes(), 0);
        let messages = self.messages.chunks_exact_mut(layout.packet_bytes());
        let decode = |(message, sent)| {
            self.min_sum.decode(&layout.code, sent, self.iterations, message, Packet::is_intact)
        };
        messages.zip(self.coded.chunks_exact(layout.code.sent_bits)).map(decode).collect()
    }

    /// Tries the frame's last codeword at each rate that has not just failed. The first codeword
    /// would be ambiguous: two rates can share a code, and then one's codeword is a prefix of the
    /// other's.
    fn find_rate(&mut self, soft: &SoftBits) -> bool {
        let information = soft.information();
        let works = |layout: &Layout| {
            // No code carries more than the bits tell. The ratios may understate that a little.
            if layout.rate.value() > INFORMATION_MARGIN * information {
                return false;
            }
            let (code, mut message) = (&layout.code, vec![0; layout.packet_bytes()]);
            let sent = &self.coded[(layout.codewords - 1) * code.sent_bits..][..code.sent_bits];
            self.min_sum
                .decode(code, sent, self.iterations, &mut message, Packet::is_intact)
                .is_some()
        };
        // A failure at a known rate is usually a fade, so then only one other rate is tried.
        let (first, count) = if self.rate_is_known { (1, 1) } else { (0, self.layouts.len()) };
        let Some(found) = self.layouts.iter().skip(first).take(count).position(works) else {
            let others = &mut self.layouts[first..];
            others.rotate_left(others.len().min(1));
            return false;
        };
        self.layouts.swap(0, first + found);
        if !std::mem::replace(&mut self.rate_is_known, true) {
            self.counts.packet_errors *= self.layouts[0].codewords as u64;
        }
        true
    }

    fn count(&mut self, packet: Option<&Packet>, iterations: usize) {
        let counts = &mut self.counts;
        let Some(packet) = packet else {
            counts.packet_errors += 1;
            counts.trailing_errors += 1;
            return;
        };
        // A sequence number that goes backwards means that the transmitter has restarted.
        let skipped =
            self.next_sequence.map_or(0, |next| packet.sequence.wrapping_sub(next) as i32);
        counts.packet_errors += (skipped.max(0) as u64).saturating_sub(counts.trailing_errors);
        counts.trailing_errors = 0;
        counts.good_packets += 1;
        counts.iterations += iterations as u64;
        counts.payload_bytes +=
            packet.fragments().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
        self.next_sequence = Some(packet.sequence.wrapping_add(1));
    }
}

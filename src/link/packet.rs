//! The over-the-air packet, version 1. docs/link.md gives its layout.
//!
//! Scrambling comes before coding, from a seed that the packet itself carries. So every bit of
//! the message is pseudo-random, and so is its parity, and a receiver needs no frame count.

use crate::link::split_mix::split_mix;
use crate::{Error, Result};

const VERSION: u8 = 1;
const KEY: usize = 4;
const HEADER: usize = KEY + 1 + 6 + 2;
const CRC: usize = 4;

/// Bytes of a packet that are not its body.
pub(super) const OVERHEAD: usize = HEADER + CRC;
/// Bytes of the stream's SHA-256 that an end packet carries.
pub(super) const DIGEST: usize = 16;
/// The smallest message that a codeword must hold, in bytes.
pub(super) const MIN_MESSAGE: usize = OVERHEAD + DIGEST;

/// In a body of datagrams, each fragment follows two bytes: its length and these flags.
pub(super) const FIRST_FRAGMENT: u16 = 1 << 15;
pub(super) const LAST_FRAGMENT: u16 = 1 << 14;

/// What a stream is made of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Framing {
    /// Bytes with no boundaries, as in a file.
    Bytes,
    /// Datagrams, each of which arrives whole or not at all.
    Datagrams,
}

/// A packet that has passed its CRC. A [`Reassembler`](super::Reassembler) takes its bytes out.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    pub(super) sequence: u32,
    pub(super) framing: Framing,
    /// Whether the stream has ended. Then `offset` is its length, and `body` its digest.
    pub(super) is_end: bool,
    /// The stream's bytes before this packet.
    pub(super) offset: u64,
    /// Empty in an idle packet.
    pub(super) body: Vec<u8>,
}

impl Packet {
    /// The packet's number. It counts idle packets too, and wraps.
    pub fn sequence(&self) -> u32 {
        self.sequence
    }

    /// The user's bytes in the packet, each run with its fragment flags.
    pub(super) fn fragments(&self) -> impl Iterator<Item = (u16, &[u8])> {
        let mut rest = if self.is_end { &[][..] } else { &self.body };
        std::iter::from_fn(move || {
            if self.framing == Framing::Bytes {
                let all = std::mem::take(&mut rest);
                return (!all.is_empty()).then_some((FIRST_FRAGMENT | LAST_FRAGMENT, all));
            }
            let (prefix, after) = rest.split_first_chunk()?;
            let prefix = u16::from_be_bytes(*prefix);
            let bytes;
            (bytes, rest) = after.split_at_checked(usize::from(prefix & (LAST_FRAGMENT - 1)))?;
            Some((prefix, bytes))
        })
    }

    /// Fills `air`, which is one codeword's message.
    pub(super) fn write(&self, air: &mut [u8]) {
        let (covered, crc) = air.split_at_mut(air.len() - CRC);
        let kind = u8::from(self.is_end) << 1 | u8::from(self.framing == Framing::Datagrams);
        covered.fill(0);
        covered[..KEY].copy_from_slice(&to_key(self.sequence).to_be_bytes());
        covered[KEY] = VERSION << 4 | kind;
        covered[KEY + 1..KEY + 7].copy_from_slice(&self.offset.to_be_bytes()[2..]);
        covered[KEY + 7..HEADER].copy_from_slice(&(self.body.len() as u16).to_be_bytes());
        covered[HEADER..][..self.body.len()].copy_from_slice(&self.body);
        scramble(self.sequence, &mut covered[KEY..]);
        crc.copy_from_slice(&crc32fast::hash(covered).to_le_bytes());
    }

    pub(super) fn is_intact(air: &[u8]) -> bool {
        let (covered, crc) = air.split_at(air.len() - CRC);
        crc32fast::hash(covered).to_le_bytes() == crc
    }

    /// Parses a packet that has passed its CRC. It is `None` if its fields are inconsistent.
    pub(super) fn read(air: &[u8]) -> Result<Option<Self>> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let sequence = from_key(number(&air[..KEY]) as u32);
        let mut plain = air[..air.len() - CRC].to_vec();
        scramble(sequence, &mut plain[KEY..]);
        let (version, kind) = (plain[KEY] >> 4, plain[KEY] & 15);
        if version != VERSION {
            return Err(Error::failed(format!(
                "the transmitter sends packets of version {version}, and this fullframe reads version {VERSION}; update fullframe"
            )));
        }
        let (offset, length) = (number(&plain[KEY + 1..KEY + 7]), number(&plain[KEY + 7..HEADER]));
        let framing = if kind & 1 == 0 { Framing::Bytes } else { Framing::Datagrams };
        let body = plain[HEADER..].get(..length as usize).filter(|_| kind < 4);
        Ok(body.map(|body| Self {
            sequence,
            framing,
            is_end: kind & 2 != 0,
            offset,
            body: body.into(),
        }))
    }
}

fn scramble(sequence: u32, bytes: &mut [u8]) {
    let mut random = split_mix(u64::from(sequence) << 32);
    let (words, tail) = bytes.as_chunks_mut::<8>();
    for word in words {
        *word = (u64::from_le_bytes(*word) ^ random()).to_le_bytes();
    }
    tail.iter_mut().zip(random().to_le_bytes()).for_each(|(byte, mask)| *byte ^= mask);
}

/// MurmurHash3's finaliser, a one-to-one mix that makes a counter's high bits change too.
fn to_key(sequence: u32) -> u32 {
    let x = !sequence;
    let x = (x ^ x >> 16).wrapping_mul(0x85EB_CA6B);
    let x = (x ^ x >> 13).wrapping_mul(0xC2B2_AE35);
    x ^ x >> 16
}

fn from_key(key: u32) -> u32 {
    let x = (key ^ key >> 16).wrapping_mul(0x7ED1_B41D);
    let x = (x ^ x >> 13 ^ x >> 26).wrapping_mul(0xA5CB_9243);
    !(x ^ x >> 16)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_air(sequence: u32) -> (Packet, Vec<u8>) {
        let body = b"hello".to_vec();
        let packet =
            Packet { sequence, framing: Framing::Bytes, is_end: false, offset: 1 << 40, body };
        let mut air = vec![0xAA; MIN_MESSAGE];
        packet.write(&mut air);
        (packet, air)
    }

    #[test]
    fn a_packet_reads_back_and_any_flipped_bit_is_caught() {
        for sequence in [0, 1, 0x1234_5678, u32::MAX] {
            let (packet, mut air) = on_air(sequence);
            assert!(Packet::is_intact(&air));
            assert_eq!(Packet::read(&air), Ok(Some(packet)));
            for bit in 0..8 * air.len() {
                air[bit / 8] ^= 1 << (bit % 8);
                assert!(!Packet::is_intact(&air));
                air[bit / 8] ^= 1 << (bit % 8);
            }
        }
    }

    #[test]
    fn the_word_that_silence_decodes_to_is_no_packet() {
        assert!((MIN_MESSAGE..=1056).all(|length| !Packet::is_intact(&vec![0; length])));
    }

    #[test]
    fn a_later_version_and_an_overlong_body_are_not_misread() {
        let (_, mut air) = on_air(7);
        air[KEY + 7] ^= 1;
        assert_eq!(Packet::read(&air), Ok(None));
        air[KEY] ^= 0x30;
        assert!(Packet::read(&air).unwrap_err().to_string().contains("version 2"));
    }
}

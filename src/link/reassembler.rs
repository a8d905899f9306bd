//! Reassembles a stream from its good packets, and records the gaps.

use std::ops::Range;

use sha2::{Digest, Sha256};

use super::packet::{DIGEST, FIRST_FRAGMENT, Framing, LAST_FRAGMENT, Packet};
use crate::{Error, Result};

/// Gaps that a message lists. The rest are only counted.
const LISTED_GAPS: usize = 8;
/// A datagram that grows beyond this is dropped, since UDP allows none so long.
const MAX_DATAGRAM: usize = 1 << 16;

/// The receiving end of one stream.
#[derive(Debug, Clone, Default)]
pub struct Reassembler {
    framing: Option<Framing>,
    /// The furthest position that the transmitter is known to have reached, in bytes and in
    /// packets.
    reached: u64,
    sequence: Option<u32>,
    /// Where the last delivered bytes end.
    delivered_to: u64,
    /// The datagram that ends at `reached`, if its start was seen.
    datagram: Option<Vec<u8>>,
    gaps: Vec<Range<u64>>,
    gap_count: u64,
    delivered: u64,
    digest: Sha256,
    sent_digest: Option<Vec<u8>>,
}

impl Reassembler {
    /// A reassembler that waits for a stream's first packet.
    pub fn new() -> Self {
        Self::default()
    }

    /// What the stream is made of, once a packet has come.
    pub(crate) fn framing(&self) -> Option<Framing> {
        self.framing
    }

    /// Whether the transmitter has said that the stream is over.
    pub fn has_ended(&self) -> bool {
        self.sent_digest.is_some()
    }

    /// Bytes delivered so far.
    pub(crate) fn delivered_bytes(&self) -> u64 {
        self.delivered
    }

    /// Bytes that are known to have been sent and will never be delivered.
    pub fn missing_bytes(&self) -> u64 {
        self.settled() - self.delivered
    }

    /// Whether `packet` cannot follow those seen, because the transmitter has started again.
    pub(crate) fn is_from_another_stream(&self, packet: &Packet) -> bool {
        self.sequence.is_some_and(|last| packet.sequence.wrapping_sub(last) as i32 <= 0)
            || packet.offset < self.reached
            || self.framing.is_some_and(|framing| framing != packet.framing)
            || (self.has_ended() && !packet.is_end)
    }

    /// Calls `deliver` with the offset and bytes of each run or whole datagram that `packet`
    /// completes. A packet from another stream is ignored.
    pub fn push(
        &mut self,
        packet: &Packet,
        mut deliver: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if self.is_from_another_stream(packet) || self.has_ended() {
            return Ok(());
        }
        (self.framing, self.sequence) = (Some(packet.framing), Some(packet.sequence));
        if packet.offset != self.reached || packet.is_end {
            (self.reached, self.datagram) = (packet.offset, None);
        }
        self.sent_digest = packet.is_end.then(|| packet.body.clone());
        for (flags, bytes) in packet.fragments() {
            self.reached += bytes.len() as u64;
            if flags & FIRST_FRAGMENT != 0 {
                self.datagram = Some(Vec::new());
            }
            self.datagram.take_if(|datagram| datagram.len() + bytes.len() > MAX_DATAGRAM);
            if let Some(datagram) = &mut self.datagram {
                datagram.extend(bytes);
            }
            if let Some(whole) = self.datagram.take_if(|_| flags & LAST_FRAGMENT != 0) {
                let offset = self.reached - whole.len() as u64;
                if offset > self.delivered_to {
                    self.gap_count += 1;
                    self.gaps.push(self.delivered_to..offset);
                    self.gaps.truncate(LISTED_GAPS);
                }
                self.delivered_to = self.reached;
                self.delivered += whole.len() as u64;
                self.digest.update(&whole);
                deliver(offset, &whole)?;
            }
        }
        Ok(())
    }

    /// Succeeds if the whole stream was delivered, and otherwise says what is missing.
    /// A stream of datagrams need not have ended.
    pub fn check(&self) -> Result<()> {
        let Some(framing) = self.framing else {
            return Err(Error::failed("no packet arrived intact, so everything is missing"));
        };
        let mut faults = Vec::new();
        if self.missing_bytes() > 0 {
            let last = Some(self.delivered_to..self.settled()).filter(|gap| !gap.is_empty());
            let count = self.gap_count + last.iter().count() as u64;
            let gaps = self.gaps.iter().chain(&last).take(LISTED_GAPS);
            let mut list: Vec<_> =
                gaps.map(|gap| format!("{} to {}", gap.start, gap.end - 1)).collect();
            if count > LISTED_GAPS as u64 {
                list.push(format!("and {} more gaps", count - LISTED_GAPS as u64));
            }
            let (missing, list) = (self.missing_bytes(), list.join(", "));
            faults
                .push(format!("{missing} of {} bytes are missing (bytes {list})", self.settled()));
        }
        match &self.sent_digest {
            None if framing == Framing::Bytes => faults.push(format!(
                "the end never arrived, so anything from byte {} on is missing",
                self.reached
            )),
            Some(sent)
                if faults.is_empty() && *sent != self.digest.clone().finalize()[..DIGEST] =>
            {
                faults.push("the bytes do not have the SHA-256 that the transmitter sent".into());
            }
            _ => {}
        }
        if faults.is_empty() { Ok(()) } else { Err(Error::failed(faults.join(", and "))) }
    }

    /// The bytes before this are either delivered or lost.
    fn settled(&self) -> u64 {
        self.reached - self.datagram.as_ref().map_or(0, |datagram| datagram.len() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(sequence: u32, offset: u64, body: &[u8], is_end: bool) -> Packet {
        Packet { sequence, framing: Framing::Bytes, is_end, offset, body: body.into() }
    }

    fn verdict(packets: &[&Packet]) -> String {
        let mut stream = Reassembler::new();
        packets.iter().for_each(|packet| stream.push(packet, |_, _| Ok(())).unwrap());
        stream.check().map_or_else(|error| error.to_string(), |()| "whole".into())
    }

    #[test]
    fn every_kind_of_loss_is_named() {
        // The SHA-256 of "abc", from FIPS 180.
        let digest = 0xba78_16bf_8f01_cfea_4141_40de_5dae_2223_u128.to_be_bytes();
        let [a, b, c] = [0, 1, 2].map(|i| packet(i, i.into(), &[b'a' + i as u8], false));
        let (end, wrong) = (packet(3, 3, &digest, true), packet(1, 1, b"x", false));
        assert_eq!(verdict(&[&a, &b, &b, &c, &end, &a]), "whole");
        assert_eq!(verdict(&[&b, &end]), "2 of 3 bytes are missing (bytes 0 to 0, 2 to 2)");
        assert_eq!(verdict(&[&end]), "3 of 3 bytes are missing (bytes 0 to 2)");
        assert!(verdict(&[&a, &b, &c]).contains("from byte 3 on is missing"));
        assert!(verdict(&[&a, &wrong, &c, &end]).contains("SHA-256"));
        assert!(verdict(&[]).contains("no packet"));
    }
}

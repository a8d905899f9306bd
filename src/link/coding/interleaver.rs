//! Spreads each codeword over all of a frame's subcarriers, symbols and label bits.

use crate::link::split_mix::split_mix;
use crate::waveform::{Element, FrameFormat};

/// A fixed pseudo-random permutation of a frame's coded bits.
///
/// Position `bit · symbols + i` is bit `bit`, from the least significant, of payload symbol `i`.
#[derive(Debug, Clone)]
pub(crate) struct Interleaver {
    symbols: usize,
    /// The coded bit that each position carries.
    sources: Vec<u32>,
}

impl Interleaver {
    pub(crate) fn new(format: &FrameFormat) -> Self {
        let symbols = format.mask().count(Element::Data);
        let mut sources: Vec<u32> = (0..(symbols * format.constellation().bits()) as u32).collect();
        let mut random = split_mix(0);
        for last in (1..sources.len()).rev() {
            sources.swap(last, (random() % (last as u64 + 1)) as usize);
        }
        Self { symbols, sources }
    }

    pub(crate) fn symbols(&self) -> usize {
        self.symbols
    }

    pub(crate) fn frame_bits(&self) -> usize {
        self.sources.len()
    }

    /// Makes the labels from coded bits, one to a byte.
    pub(crate) fn interleave(&self, coded: &[u8], labels: &mut [u8]) {
        assert_eq!(labels.len(), self.symbols, "one label per payload symbol");
        labels.fill(0);
        for plane in self.sources.chunks_exact(self.symbols).rev() {
            // Eight labels at a time save most of the stores.
            let ((words, rest), (eights, others)) =
                (labels.as_chunks_mut(), plane.as_chunks::<8>());
            for (word, sources) in words.iter_mut().zip(eights) {
                let bits = sources
                    .iter()
                    .rfold(0, |bits, &own| bits << 8 | u64::from(coded[own as usize]));
                *word = (u64::from_le_bytes(*word) << 1 | bits).to_le_bytes();
            }
            for (label, &source) in rest.iter_mut().zip(others) {
                *label = *label << 1 | coded[source as usize];
            }
        }
    }

    /// Puts one value per position back in the order of the coded bits.
    pub(crate) fn deinterleave<T: Copy>(&self, places: &[T], coded: &mut [T]) {
        assert_eq!(places.len(), self.sources.len(), "one value per coded bit");
        for (&value, &source) in places.iter().zip(&self.sources) {
            coded[source as usize] = value;
        }
    }

    /// The inverse of [`interleave`](Self::interleave).
    pub(crate) fn coded_bits(&self, labels: &[u8], coded: &mut [u8]) {
        for (bit, plane) in self.sources.chunks_exact(self.symbols).enumerate() {
            for (label, &source) in labels.iter().zip(plane) {
                coded[source as usize] = label >> bit & 1;
            }
        }
    }
}

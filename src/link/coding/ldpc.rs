//! A rate-matched 5G NR LDPC code (3GPP TS 38.212, 5.3.2 and 5.4.2.1), and its encoder.
//!
//! The parity-check matrix comes from `ldpc-toolbox`. It is a grid of Z × Z cyclic shifts, so
//! encoding is one rotated XOR of Z bits for each shift, where the library multiplies by a dense
//! generator matrix.

use std::ops::Range;

use clap::ValueEnum;
use ldpc_toolbox::codes::nr5g::{BaseGraph, LiftingSize};
use ldpc_toolbox::sparse::SparseMatrix;

use crate::dsp::simd::vectorised;
use crate::order::sort_rising;

/// The first rows of both base graphs, which between them check every message bit.
pub(super) const CORE_ROWS: usize = 4;

/// Check `i` of a row involves bit `(i + shift) % Z` of this column.
#[derive(Debug, Clone, Copy)]
pub(super) struct Edge {
    pub(super) column: usize,
    pub(super) shift: usize,
}

/// One code. A full codeword is the message, filler zeros up to `message_columns`, and then parity.
#[derive(Debug, Clone)]
pub(crate) struct Code {
    pub(crate) message_bits: usize,
    pub(crate) sent_bits: usize,
    /// The lifting size Z.
    pub(super) lifting: usize,
    pub(super) message_columns: usize,
    /// Only the rows whose parity is sent, each in ascending columns.
    pub(super) rows: Vec<Vec<Edge>>,
    /// The order in which the decoder takes the rows. A row with both punctured columns can tell
    /// nothing until a row with one has filled them in.
    pub(super) schedule: Vec<usize>,
}

fn message_columns(second_graph: bool) -> usize {
    if second_graph { 10 } else { 22 }
}

/// The library's matrix at the smallest lifting size that holds the message, and that size.
pub(super) fn parity_checks(second_graph: bool, message_bits: usize) -> (SparseMatrix, usize) {
    let size = LiftingSize::value_variants()
        .iter()
        .copied()
        .filter(|&size| usize::from(size) * message_columns(second_graph) >= message_bits)
        .min_by_key(|&size| usize::from(size))
        .expect("a message is no longer than `max_message_bits`");
    (if second_graph { BaseGraph::BG2 } else { BaseGraph::BG1 }.h(size), size.into())
}

impl Code {
    pub(super) fn max_message_bits(second_graph: bool) -> usize {
        384 * message_columns(second_graph)
    }

    pub(super) fn new(second_graph: bool, message_bits: usize, sent_bits: usize) -> Self {
        let (checks, lifting) = parity_checks(second_graph, message_bits);
        let parity_bits = sent_bits + 2 * lifting - message_bits;
        let count = parity_bits.div_ceil(lifting).clamp(CORE_ROWS, checks.num_rows() / lifting);
        let row = |row: usize| {
            let edge = |&bit: &usize| Edge { column: bit / lifting, shift: bit % lifting };
            let mut edges: Vec<Edge> = checks.iter_row(row * lifting).map(edge).collect();
            sort_rising(&mut edges, |edge| edge.column as f64);
            edges
        };
        let (message_columns, rows): (_, Vec<_>) =
            (message_columns(second_graph), (0..count).map(row).collect());
        let punctured = |row: usize| rows[row].iter().filter(|edge| edge.column < 2).count();
        let mut schedule: Vec<usize> = (0..count).collect();
        sort_rising(&mut schedule, |&row| rows[row].len() as f64);
        sort_rising(&mut schedule, |&row| punctured(row) as f64);
        Self { message_bits, sent_bits, lifting, message_columns, rows, schedule }
    }

    pub(super) fn columns(&self) -> usize {
        self.message_columns + self.rows.len()
    }

    /// The message bits that are sent. They lead the codeword; the first 2Z are punctured.
    pub(crate) fn sent_message(&self) -> Range<usize> {
        2 * self.lifting..self.message_bits
    }

    /// The ranges of the full codeword that are sent, in order.
    pub(super) fn sent_runs(&self) -> impl Iterator<Item = Range<usize>> {
        let parity = self.message_columns * self.lifting..self.columns() * self.lifting;
        [self.sent_message(), parity].into_iter().cycle().scan(self.sent_bits, |left, run| {
            let length = run.len().min(*left);
            *left -= length;
            (length > 0).then_some(run.start..run.start + length)
        })
    }

    /// Writes the sent bits of `message`, one to a byte. `word` is left holding the full codeword.
    pub(crate) fn encode(&self, message: &[u8], word: &mut Vec<u8>, sent: &mut [u8]) {
        assert_eq!((8 * message.len(), sent.len()), (self.message_bits, self.sent_bits));
        word.clear();
        word.resize(self.columns() * self.lifting, 0);
        for (bits, &byte) in word.as_chunks_mut::<8>().0.iter_mut().zip(message) {
            // The product holds a copy of the byte every 9 bits, so each bit lands on top of one
            // byte.
            let spread = u64::from(byte).wrapping_mul(0x8040_2010_0804_0201) >> 7;
            *bits = (spread & 0x0101_0101_0101_0101).to_le_bytes();
        }
        vectorised(
            #[inline(always)]
            || self.add_parity(word),
        );
        let mut done = 0;
        for run in self.sent_runs() {
            sent[done..done + run.len()].copy_from_slice(&word[run.clone()]);
            done += run.len();
        }
    }

    #[inline(always)]
    fn add_parity(&self, word: &mut [u8]) {
        let (z, first) = (self.lifting, self.message_columns);
        // In the sum of the core rows, all parity cancels but one shift of its first column.
        let (message, parity) = word.split_at_mut(first * z);
        let mut lone_shift = 0;
        for edge in self.rows[..CORE_ROWS].iter().flatten() {
            if edge.column < first {
                add_rotated(&mut parity[..z], message, edge);
            } else if edge.column == first {
                lone_shift ^= edge.shift;
            }
        }
        parity[..z].rotate_right(lone_shift);
        // Every other row but the core's last ends in one new, unshifted column.
        for (_, row) in self.rows.iter().enumerate().filter(|(i, _)| *i != CORE_ROWS - 1) {
            let (new, known) = row.split_last().expect("no row is empty");
            let (before, after) = word.split_at_mut(new.column * z);
            for edge in known {
                add_rotated(&mut after[..z], before, edge);
            }
        }
    }
}

#[inline(always)]
fn add_rotated(sum: &mut [u8], word: &[u8], edge: &Edge) {
    let z = sum.len();
    let (wrapped, leading) = word[edge.column * z..][..z].split_at(edge.shift);
    let (front, back) = sum.split_at_mut(leading.len());
    for (sums, bits) in [(front, leading), (back, wrapped)] {
        for (sum, bit) in sums.iter_mut().zip(bits) {
            *sum ^= bit;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::split_mix::split_mix;

    /// A systematic code has one codeword for a message, so this is also the library encoder's
    /// codeword.
    #[test]
    fn words_pass_the_librarys_checks_at_every_lifting_size() {
        let mut random = split_mix(1);
        for second_graph in [false, true] {
            for size in LiftingSize::value_variants().iter().map(|&size| usize::from(size)) {
                let bytes = size * message_columns(second_graph) / 8;
                let message: Vec<u8> = (0..bytes).map(|_| random() as u8).collect();
                let code = Code::new(second_graph, 8 * bytes, 70 * size);
                let (mut word, mut sent) = (vec![1; 5], vec![1; code.sent_bits]);
                code.encode(&message, &mut word, &mut sent);

                let (checks, z) = parity_checks(second_graph, 8 * bytes);
                for row in 0..checks.num_rows() {
                    assert_eq!(checks.iter_row(row).fold(0, |sum, &bit| sum ^ word[bit]), 0);
                }
                assert!((0..8 * bytes).all(|i| word[i] == message[i / 8] >> (7 - i % 8) & 1));
                // The standard's circular buffer, which leaves out the filler.
                let filler = 8 * bytes..message_columns(second_graph) * z;
                let buffer = (2 * z..word.len()).filter(|i| !filler.contains(i)).cycle();
                assert!(buffer.zip(&sent).all(|(i, &bit)| word[i] == bit));
            }
        }
    }
}

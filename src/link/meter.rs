//! Measures a link against the labels that were sent.

use std::f64::consts::LN_2;
use std::ops::Range;

use super::vector_math::{exp, ln};
use super::{Equalised, SoftBits};
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{narrow, to_db, vector};
use crate::waveform::Constellation;

const BLOCK: usize = 64;
type Block = [f32; BLOCK];
/// From this log-likelihood ratio L on, 1 + exp(−L) rounds to 1.
const SURE_RATIO: f32 = 17.0;
/// Symbols that are summed in single precision.
const RUN: usize = 64 * BLOCK;

/// A link's figures before decoding.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Quality {
    /// The RMS error of the equalised symbols, as a share of the constellation's RMS size.
    pub evm: f64,
    /// The payload's received power over that of the noise and the estimation error: the paper's
    /// effective SINR.
    pub sinr_db: f64,
    /// Bits that were compared.
    pub bits: u64,
    /// Those whose log-likelihood ratio had the wrong sign.
    pub bit_errors: u64,
    /// Bits per payload symbol that a receiver which decodes whole symbols could get.
    pub symbol_information: f64,
    /// Bits per payload symbol that a receiver which decodes single bits could get (the GMI).
    pub bit_information: f64,
}

/// Sums a link's errors and information over frames.
#[derive(Debug, Clone)]
pub struct Meter {
    bits: usize,
    /// The constellation point of each label.
    points: Box<[Complex32; 256]>,
    symbols: u64,
    /// Symbols that were not lost, and their squared error.
    received_symbols: u64,
    error: f64,
    received_signal: f64,
    received_error: f64,
    bit_errors: u64,
    /// The equivocation of the labels, in nats.
    symbol_equivocation: f64,
    bit_equivocation: f64,
}

impl Meter {
    /// A meter with no frames yet.
    pub fn new(constellation: &Constellation) -> Self {
        let points = constellation.points();
        Self {
            bits: constellation.bits(),
            points: Box::new(std::array::from_fn(|label| narrow(points[label % points.len()]))),
            symbols: 0,
            received_symbols: 0,
            error: 0.0,
            received_signal: 0.0,
            received_error: 0.0,
            bit_errors: 0,
            symbol_equivocation: 0.0,
            bit_equivocation: 0.0,
        }
    }

    /// Adds a frame that was sent with `labels`.
    ///
    /// # Panics
    /// If the three differ in their number of symbols.
    pub fn add(&mut self, frame: &Equalised, soft: &SoftBits, labels: &[u8]) {
        let count = labels.len();
        assert_eq!((frame.symbols.len(), soft.ratios().len()), (count, count * self.bits));
        self.symbols += count as u64;
        for first in (0..count).step_by(RUN) {
            let mut sums = [[0.0; BLOCK]; 7];
            vectorised(
                #[inline(always)]
                || {
                    for start in (first..count.min(first + RUN)).step_by(BLOCK) {
                        let (own, [symbols @ .., errors, equivocations]) =
                            (start..count.min(start + BLOCK), &mut sums);
                        self.add_symbols(frame, soft, labels, own.clone(), symbols);
                        add_bits(soft.ratios(), labels, own, errors, equivocations);
                    }
                },
            );
            let [heard, error, signal, weighted, by_symbol, bit_errors, by_bit] =
                sums.map(|lanes| vector::sum(&lanes));
            self.received_symbols += heard as u64;
            self.error += error;
            self.received_signal += signal;
            self.received_error += weighted;
            self.symbol_equivocation += by_symbol;
            self.bit_errors += bit_errors as u64;
            self.bit_equivocation += by_bit;
        }
    }

    #[inline(always)]
    fn add_symbols(
        &self,
        frame: &Equalised,
        soft: &SoftBits,
        labels: &[u8],
        own: Range<usize>,
        sums: &mut [Block; 5],
    ) {
        let mut sent = [Complex32::ZERO; BLOCK];
        for (point, &label) in sent.iter_mut().zip(&labels[own.clone()]) {
            *point = self.points[usize::from(label)];
        }
        let symbols = padded(&frame.symbols[own.clone()]);
        let [gains, sinrs, log_sums] =
            [&frame.gains, &frame.sinrs, &soft.log_sums].map(|all| padded(&all[own.clone()]));
        for i in 0..BLOCK {
            let (error, heard) = ((symbols[i] - sent[i]).norm_sqr(), f32::from(gains[i] > 0.0));
            sums[0][i] += heard;
            sums[1][i] += heard * error;
            sums[2][i] += gains[i] * sent[i].norm_sqr();
            sums[3][i] += gains[i] * error;
            sums[4][i] += sinrs[i] * error + log_sums[i];
        }
    }

    /// The figures over every frame so far, if there was one.
    pub fn quality(&self) -> Option<Quality> {
        let information = |equivocation: f64| {
            (self.bits as f64 - equivocation / LN_2 / self.symbols as f64)
                .clamp(0.0, self.bits as f64)
        };
        (self.received_symbols > 0).then(|| Quality {
            evm: (self.error / self.received_symbols as f64).sqrt(),
            sinr_db: to_db(self.received_signal / self.received_error),
            bits: self.symbols * self.bits as u64,
            bit_errors: self.bit_errors,
            symbol_information: information(self.symbol_equivocation),
            bit_information: information(self.bit_equivocation),
        })
    }
}

#[inline(always)]
fn padded<T: Copy + Default>(values: &[T]) -> [T; BLOCK] {
    values.try_into().unwrap_or_else(|_| {
        let mut block = [T::default(); BLOCK];
        block[..values.len()].copy_from_slice(values);
        block
    })
}

/// Adds the wrong bits of the symbols `own`, and their equivocation.
#[inline(always)]
fn add_bits(
    ratios: &[f32],
    labels: &[u8],
    own: Range<usize>,
    errors: &mut Block,
    equivocations: &mut Block,
) {
    let (mut sent, mut product) = ([0; BLOCK], [1.0; BLOCK]);
    sent.iter_mut().zip(&labels[own.clone()]).for_each(|(out, &label)| *out = u32::from(label));
    for (bit, plane) in ratios.chunks(labels.len()).enumerate() {
        let ratios = padded(&plane[own.clone()]);
        // On a good link most bits are right, and so sure that they add nothing in single precision.
        let signed = |i: usize| f32::from_bits(ratios[i].to_bits() ^ (sent[i] >> bit << 31));
        if (0..BLOCK).fold(true, |all, i| all & (signed(i) > SURE_RATIO)) {
            continue;
        }
        for i in 0..BLOCK {
            let (is_wrong, size) =
                (sent[i] >> bit & 1 ^ u32::from(ratios[i] < 0.0), ratios[i].abs());
            errors[i] += is_wrong as i32 as f32;
            equivocations[i] += is_wrong as i32 as f32 * size;
            product[i] *= 1.0 + exp(-size);
        }
    }
    product[own.len()..].fill(1.0);
    for i in 0..BLOCK {
        equivocations[i] += ln(product[i]);
    }
}

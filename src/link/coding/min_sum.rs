//! Layered offset min-sum decoding (Hocevar, 2004), with a row's Z checks in 16-bit vector lanes.
//!
//! Each column is stored in the rotation of the row that last wrote it, so an edge costs one
//! rotated copy and two passes over Z values. The decoders of `ldpc-toolbox` handle one bit at a
//! time, and serve as the reference in the tests.

use super::ldpc::{CORE_ROWS, Code, Edge};
use crate::dsp::simd::vectorised;

const LANES: usize = 32;
type Lanes = [i16; LANES];

/// Quantisation steps in one nat of log-likelihood ratio (LLR).
const STEPS: i16 = 32;
/// Channel LLRs are clipped to this, so that the parity checks can overrule an impulse.
const CHANNEL_LIMIT: f32 = 16.0;
/// Check messages are clipped to this. A bit is in at most 30 checks, so its sum fits 16 bits.
const CHECK_LIMIT: i16 = 30 * STEPS;

/// The decoder's working memory.
#[derive(Debug, Clone, Default)]
pub(crate) struct MinSum {
    /// The channel LLRs, and later the message's posterior LLRs, in natural order.
    plain: Vec<i16>,
    beliefs: Vec<Lanes>,
    rotations: Vec<usize>,
    /// The last check-to-variable message on each edge.
    checks: Vec<Lanes>,
    /// The posterior LLRs that one row reads.
    inputs: Vec<Lanes>,
}

impl MinSum {
    /// Turns log-likelihood ratios, positive for 0, into the decoder's steps.
    pub(crate) fn quantise(ratios: &[f32], steps: &mut [i16]) {
        vectorised(
            #[inline(always)]
            || {
                for (step, ratio) in steps.iter_mut().zip(ratios) {
                    // Adding 1.5 · 2²³ rounds, and leaves the result in the low bits.
                    let limited = ratio.clamp(-CHANNEL_LIMIT, CHANNEL_LIMIT);
                    *step = (limited * f32::from(STEPS) + 12_582_912.0).to_bits() as i16;
                }
            },
        );
    }

    /// Iterates until the core rows' checks hold and `accept` takes the message, and returns the
    /// iterations used. After a failure `message` holds the hard decisions.
    pub(crate) fn decode(
        &mut self,
        code: &Code,
        sent: &[i16],
        iterations: usize,
        message: &mut [u8],
        accept: impl Fn(&[u8]) -> bool,
    ) -> Option<usize> {
        vectorised(
            #[inline(always)]
            || {
                self.load(code, sent);
                for iteration in 1..=iterations {
                    let mut done = 0;
                    for &row in &code.schedule {
                        let row = &code.rows[row];
                        self.update_row(code.lifting, row, done);
                        done += row.len();
                    }
                    if iteration == iterations || self.core_holds(code) {
                        self.read_message(code, message);
                        if accept(message) {
                            return Some(iteration);
                        }
                    }
                }
                None
            },
        )
    }

    #[inline(always)]
    fn load(&mut self, code: &Code, mut sent: &[i16]) {
        let (z, width) = (code.lifting, code.lifting.div_ceil(LANES));
        refill(&mut self.plain, code.columns() * z, 0);
        self.plain[code.message_bits..code.message_columns * z].fill(i16::MAX);
        for run in code.sent_runs() {
            let (now, later) = sent.split_at(run.len());
            for (sum, &value) in self.plain[run].iter_mut().zip(now) {
                *sum = sum.saturating_add(value);
            }
            sent = later;
        }
        refill(&mut self.beliefs, code.columns() * width, [0; LANES]);
        for (column, plain) in self.beliefs.chunks_exact_mut(width).zip(self.plain.chunks_exact(z))
        {
            column.as_flattened_mut()[..z].copy_from_slice(plain);
        }
        refill(&mut self.rotations, code.columns(), 0);
        let degrees = code.rows.iter().map(Vec::len);
        refill(&mut self.checks, degrees.clone().sum::<usize>() * width, [0; LANES]);
        refill(&mut self.inputs, degrees.max().unwrap_or(0) * width, [0; LANES]);
    }

    /// Copies the row's columns to `inputs`, each rotated to line up with the checks.
    #[inline(always)]
    fn gather(&mut self, z: usize, row: &[Edge]) {
        let width = z.div_ceil(LANES);
        for (edge, input) in row.iter().zip(self.inputs.chunks_exact_mut(width)) {
            let column = self.beliefs[edge.column * width..].as_flattened();
            let turn = edge.shift + z - self.rotations[edge.column];
            let turn = if turn >= z { turn - z } else { turn };
            rotate(&mut input.as_flattened_mut()[..z], &column[..z], turn);
        }
    }

    #[inline(always)]
    fn update_row(&mut self, z: usize, row: &[Edge], edges_before: usize) {
        let width = z.div_ceil(LANES);
        self.gather(z, row);
        let checks = &mut self.checks[edges_before * width..][..row.len() * width];
        let (inputs, beliefs) = (&mut self.inputs[..], &mut self.beliefs[..]);
        for (part, checks) in checks.chunks_exact_mut(row.len()).enumerate() {
            let (mut smallest, mut second) = ([CHECK_LIMIT; LANES], [CHECK_LIMIT; LANES]);
            let mut signs = [0; LANES];
            for (i, &check) in checks.iter().enumerate() {
                let slot = &mut inputs[i.wrapping_mul(width).wrapping_add(part)];
                let input = each(*slot, check, i16::saturating_sub);
                let size = each(input, input, magnitude);
                second = each(second, each(smallest, size, i16::max), i16::min);
                smallest = each(smallest, size, i16::min);
                signs = each(signs, input, |a, b| a ^ b);
                *slot = input;
            }
            let usual = each(smallest, second, offset_corrected);
            let more = each(each(second, second, offset_corrected_alone), usual, i16::wrapping_sub);
            for (i, (check, edge)) in checks.iter_mut().zip(row).enumerate() {
                let input = inputs[i.wrapping_mul(width).wrapping_add(part)];
                // Masks, because the compiler makes a branch in each lane of a choice between two arrays.
                let is_least =
                    each(each(input, input, magnitude), smallest, |a, b| -i16::from(a == b));
                let size = each(usual, each(is_least, more, |a, b| a & b), i16::wrapping_add);
                let sign = each(signs, input, |a, b| (a ^ b) >> 15);
                let told = each(size, sign, |size, sign| (size ^ sign).wrapping_sub(sign));
                *check = told;
                beliefs[edge.column.wrapping_mul(width).wrapping_add(part)] =
                    each(input, told, i16::saturating_add);
            }
        }
        for edge in row {
            self.rotations[edge.column] = edge.shift;
        }
    }

    #[inline(always)]
    fn core_holds(&mut self, code: &Code) -> bool {
        let (z, width) = (code.lifting, code.lifting.div_ceil(LANES));
        for row in &code.rows[..CORE_ROWS] {
            self.gather(z, row);
            let (sums, others) = self.inputs[..row.len() * width].split_at_mut(width);
            for input in others.chunks_exact(width) {
                for (sum, &lanes) in sums.iter_mut().zip(input) {
                    *sum = each(*sum, lanes, |a, b| a ^ b);
                }
            }
            if sums.as_flattened()[..z].iter().fold(0, |any, sum| any | sum) < 0 {
                return false;
            }
        }
        true
    }

    #[inline(always)]
    fn read_message(&mut self, code: &Code, message: &mut [u8]) {
        let (z, width) = (code.lifting, code.lifting.div_ceil(LANES));
        for (i, plain) in self.plain.chunks_exact_mut(z).take(code.message_columns).enumerate() {
            rotate(plain, &self.beliefs[i * width..].as_flattened()[..z], z - self.rotations[i]);
        }
        for (byte, beliefs) in message.iter_mut().zip(self.plain.as_chunks::<8>().0) {
            *byte = beliefs.iter().fold(0, |byte, &belief| byte << 1 | u8::from(belief < 0));
        }
    }
}

#[inline(always)]
fn each(mut a: Lanes, b: Lanes, f: impl Fn(i16, i16) -> i16) -> Lanes {
    for lane in 0..LANES {
        a[lane] = f(a[lane], b[lane]);
    }
    a
}

#[inline(always)]
fn magnitude(value: i16, _: i16) -> i16 {
    value.max(0i16.saturating_sub(value))
}

/// The offset correction. The minimum overstates a check's magnitude, and most of all when the
/// second smallest input is close to it.
#[inline(always)]
fn offset_corrected(smallest: i16, second: i16) -> i16 {
    let closeness = (STEPS * 5 / 8).wrapping_sub(second.wrapping_sub(smallest) >> 2).max(0);
    smallest.wrapping_sub(closeness.wrapping_add(STEPS / 8).min(smallest >> 1))
}

/// The offset correction when the second smallest input is not known.
#[inline(always)]
fn offset_corrected_alone(smallest: i16, _: i16) -> i16 {
    smallest.wrapping_sub((STEPS / 2).min(smallest >> 2))
}

/// `out[i] = values[(i + turn) % Z]`
#[inline(always)]
fn rotate(out: &mut [i16], values: &[i16], turn: usize) {
    let (front, back) = out.split_at_mut(values.len() - turn);
    front.copy_from_slice(&values[turn..]);
    back.copy_from_slice(&values[..turn]);
}

fn refill<T: Copy>(values: &mut Vec<T>, length: usize, value: T) {
    values.clear();
    values.resize(length, value);
}

#[cfg(test)]
mod tests {
    use ldpc_toolbox::decoder::factory::{DecoderFactory, DecoderImplementation};
    use ldpc_toolbox::sparse::SparseMatrix;

    use super::super::ldpc::parity_checks;
    use super::*;
    use crate::dsp::from_db;
    use crate::dsp::testing::noise;
    use crate::link::split_mix::split_mix;

    /// A random message, its full codeword, and its LLRs after BPSK at this Es/N0.
    fn received(code: &Code, seed: u64, snr_db: f64) -> (Vec<u8>, Vec<u8>, Vec<f32>) {
        let mut random = split_mix(seed);
        let message: Vec<u8> = (0..code.message_bits / 8).map(|_| random() as u8).collect();
        let (mut word, mut sent) = (Vec::new(), vec![0; code.sent_bits]);
        code.encode(&message, &mut word, &mut sent);
        let snr = from_db(snr_db) as f32;
        let ratio = |(&bit, noise): (&u8, crate::Complex32)| {
            4.0 * snr * (1.0 - 2.0 * f32::from(bit) + noise.re / snr.sqrt())
        };
        (message, word, sent.iter().zip(noise(seed, sent.len())).map(ratio).collect())
    }

    fn our_failures(code: &Code, snr_db: f64, words: u64) -> usize {
        let mut decoder = MinSum::default();
        let fails = |&seed: &u64| {
            let (message, _, ratios) = received(code, seed, snr_db);
            let (mut steps, mut got) = (vec![0; ratios.len()], vec![0; message.len()]);
            MinSum::quantise(&ratios, &mut steps);
            decoder.decode(code, &steps, 25, &mut got, |got| got == message).is_none()
        };
        (0..words).filter(fails).count()
    }

    fn library_failures(second_graph: bool, code: &Code, snr_db: f64, words: u64) -> usize {
        let (all, z) = parity_checks(second_graph, code.message_bits);
        let mut checks = SparseMatrix::new(code.rows.len() * z, code.columns() * z);
        for row in 0..checks.num_rows() {
            checks.insert_row(row, all.iter_row(row));
        }
        let mut decoder = DecoderImplementation::HLTanhf32.build_decoder(checks);
        let fails = |&seed: &u64| {
            let (_, word, ratios) = received(code, seed, snr_db);
            let mut whole = vec![0.0; word.len()];
            whole[code.message_bits..code.message_columns * z].fill(30.0);
            for (place, ratio) in code.sent_runs().flatten().zip(ratios) {
                whole[place] += f64::from(ratio);
            }
            let (Ok(output) | Err(output)) = decoder.decode(&whole, 25);
            output.codeword[..code.message_bits] != word[..code.message_bits]
        };
        (0..words).filter(fails).count()
    }

    #[test]
    fn it_is_within_half_a_decibel_of_the_librarys_sum_product() {
        for (second_graph, message, sent, clear_db) in
            [(true, 640, 2560, -5.9), (false, 1000, 2000, -1.9), (false, 1400, 1680, 2.2)]
        {
            let code = Code::new(second_graph, message, sent);
            // The comparison is made on the code's waterfall.
            let lower = (0..8).map(|step| clear_db - 0.2 * f64::from(step));
            let mut counts = lower.map(|own| (own, library_failures(second_graph, &code, own, 40)));
            let (snr_db, library) = counts.find(|(_, failures)| *failures >= 4).unwrap();
            let ours = our_failures(&code, snr_db + 0.5, 40);
            assert!((4..36).contains(&library) && ours <= library, "{ours} against {library}");
            assert_eq!(our_failures(&code, clear_db + 1.5, 200), 0);
        }
    }
}

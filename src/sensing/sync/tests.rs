use std::f64::consts::TAU;

use proptest::prelude::*;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::dsp::narrow;
use crate::dsp::testing::{noise, seeded};
use crate::waveform::{
    Constellation, FrameFormat, Mapper, Modulator, Numerology, PilotMask, active_subcarriers,
};
use crate::{Buffer, Complex32, Complex64};

const PAPER: Numerology = Numerology::PAPER;
const LENGTH: usize = 9216;

struct Sent(u64, Vec<Complex32>);

impl Held for Sent {
    fn index(&self) -> u64 {
        self.0
    }

    fn samples(&self) -> &[Complex32] {
        &self.1
    }

    fn samples_mut(&mut self) -> &mut [Complex32] {
        &mut self.1
    }
}

/// Frames with the same pilots and fresh payloads.
fn transmit(frames: usize, active: usize) -> Vec<Complex32> {
    let mask =
        PilotMask::comb(32, &active_subcarriers(256, Some(active), &[]).unwrap(), 4).unwrap();
    let mapper = Mapper::new(&FrameFormat::new(Constellation::qam(16).unwrap(), mask));
    let (mut rng, mut modulator) = (Xoshiro256PlusPlus::seed_from_u64(3), Modulator::new(PAPER));
    let (mut grid, mut samples) =
        (vec![Complex32::ZERO; 8192], vec![Complex32::ZERO; frames * LENGTH]);
    for frame in samples.chunks_mut(LENGTH) {
        mapper.map(
            &(0..mapper.payload_symbols()).map(|_| rng.random()).collect::<Vec<u8>>(),
            &mut grid,
        );
        modulator.modulate(&grid, frame);
    }
    samples
}

fn receive(tx: &[Complex32], delay: usize) -> Vec<Complex32> {
    let delayed = std::iter::repeat_n(Complex32::ZERO, delay).chain(tx.iter().copied());
    delayed.zip(noise(9, tx.len() + delay)).map(|(sample, noise)| sample + 0.05 * noise).collect()
}

fn run(tx: &[Complex32], rx: &[Complex32]) -> (Vec<Aligned<Sent>>, Aligner<Sent>) {
    let options = AlignerOptions { backoff: 8, ..AlignerOptions::default() };
    let (mut aligner, mut passed) = (Aligner::new(&PAPER, options), Vec::new());
    for (index, chunk) in (0..).zip(rx.chunks(LENGTH)) {
        let frame =
            tx.chunks(LENGTH).nth(index as usize).map(|samples| Sent(index, samples.to_vec()));
        aligner.push(index, frame, Buffer::from(chunk), &mut |aligned| passed.push(aligned));
    }
    aligner.finish(&mut |aligned| passed.push(aligned));
    (passed, aligner)
}

/// The index and delay of each frame that came out, after checking that its echo is its own.
fn align(tx: &[Complex32], rx: &[Complex32]) -> (Vec<(u64, i64)>, Aligner<Sent>) {
    let (passed, aligner) = run(tx, rx);
    let check = |aligned: Aligned<Sent>| {
        let pairs = aligned.frame.1.iter().zip(&aligned.echo[8..]).skip(32);
        let error: f32 = pairs.map(|(sent, echo)| (sent - echo).norm_sqr()).sum();
        assert!(error < 0.01 * LENGTH as f32, "frame {} has another's echo", aligned.frame.0);
        (aligned.frame.0, aligned.delay.round() as i64)
    };
    (passed.into_iter().map(check).collect(), aligner)
}

#[test]
fn a_fractional_delay_is_found_to_a_hundredth_of_a_sample() {
    // A sum of tones can be delayed exactly.
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let tones: Vec<(Complex32, f64)> =
        noise(1, 300).into_iter().map(|gain| (gain, rng.random_range(-0.4..0.4))).collect();
    let signal = |time: f64| -> Complex32 {
        tones.iter().map(|(gain, turns)| gain * narrow(Complex64::cis(TAU * time * turns))).sum()
    };
    let sent: Vec<Complex32> = (0..2048).map(|i| signal(f64::from(i))).collect();
    for delay in [0.0, 17.25, 100.5, 333.8] {
        let received: Vec<Complex32> = (0..2600).map(|i| signal(f64::from(i) - delay)).collect();
        let found = find_delay(&sent, &received).unwrap();
        assert!((found - delay).abs() < 0.01, "{found} for {delay}");
    }
}

#[test]
fn a_delay_of_many_frames_is_not_mistaken_for_the_pilots_of_another() {
    let tx = transmit(30, 200);
    let rx = &receive(&tx, 17 * LENGTH + 100)[..];
    // The receiver already hears earlier frames with the same pilots.
    let rx: Vec<Complex32> =
        tx[12 * LENGTH..29 * LENGTH].iter().chain(&rx[17 * LENGTH..]).copied().collect();
    let (found, _) = align(&tx[..12 * LENGTH], &rx);
    assert_eq!(found, (0..12).map(|index| (index, 17 * LENGTH as i64 + 100)).collect::<Vec<_>>());
}

#[test]
fn a_recording_that_starts_late_has_a_negative_delay() {
    let tx = transmit(12, 200);
    let (found, aligner) =
        align(&tx, &[&receive(&tx, 0)[20_000..], &noise(4, 20_000)[..]].concat());
    assert_eq!(found, (3..12).map(|index| (index, -20_000)).collect::<Vec<_>>());
    assert_eq!(aligner.losses.total(), 0);
}

#[test]
fn a_looped_frame_takes_the_first_copy() {
    let tx = transmit(1, 200).repeat(6);
    let (found, _) = align(&tx, &receive(&tx, 0)[LENGTH - 700..]);
    assert_eq!(found, (0..5).map(|index| (index, 700)).collect::<Vec<_>>());
}

#[test]
fn a_sample_that_is_not_a_number_costs_its_own_frame() {
    let tx = transmit(6, 200);
    for (sample, lost) in [(3 * LENGTH - 20, 2), (3 * LENGTH + 40, 3), (50, 0)] {
        let mut rx = receive(&tx, 300);
        rx[300 + sample].re = f32::NAN;
        let (found, aligner) = align(&tx, &rx);
        assert_eq!(
            found,
            (0..6).filter(|&index| index != lost).map(|index| (index, 300)).collect::<Vec<_>>()
        );
        assert_eq!(aligner.losses, Losses { damaged: 1, ..Losses::default() });
    }
}

#[test]
fn a_zero_filled_gap_costs_the_frames_that_it_touches() {
    let tx = transmit(6, 200);
    for (start, length, lost) in [
        (2 * LENGTH + 900, 6, &[2][..]),
        (3 * LENGTH - 500, 510, &[2, 3]),
        (LENGTH + 99, 2 * LENGTH, &[1, 2, 3]),
    ] {
        let mut rx = receive(&tx, 300);
        rx[300 + start..][..length].fill(Complex32::ZERO);
        let (found, aligner) = align(&tx, &rx);
        assert!(found.iter().map(|frame| frame.0).eq((0..6).filter(|index| !lost.contains(index))));
        assert_eq!((aligner.losses.total(), aligner.findings.locks), (lost.len() as u64, 1));
    }
}

#[test]
fn a_short_gap_is_found_wherever_it_lies_and_the_energy_leaves_the_prefix_out() {
    let tx = &transmit(1, 200)[..2203];
    crate::dsp::simd::with_each_instruction_set(|| {
        for start in (40..tx.len() - 6).step_by(13).chain([tx.len() - 6]) {
            let (mut echo, sent) = (tx.to_vec(), vec![Complex32::ONE; tx.len()]);
            assert!(!gaps::inspect(&sent, &mut echo, [0, 32], false).1);
            echo[start..start + 6].fill(Complex32::ZERO);
            let want: f64 = echo[32..].iter().map(|own| f64::from(own.norm_sqr())).sum();
            echo[3].re = f32::NAN;
            let (energy, has_gap) = gaps::inspect(&sent, &mut echo, [0, 32], false);
            assert!(has_gap && (energy / want - 1.0).abs() < 1e-5 && echo[3] == Complex32::ZERO);
        }
    });
}

#[test]
fn zeros_of_coarse_quantisation_or_of_a_silence_are_no_gap() {
    let mut tx = transmit(1, 200);
    let coarse: Vec<_> =
        tx.iter().map(|x| Complex32::new((x.re * 0.6).round(), (x.im * 0.6).round())).collect();
    assert!(coarse.windows(8).any(|run| run == [Complex32::ZERO; 8]));
    assert!(!gaps::has_zero_gap(&tx, &coarse, [0, 32], false));
    tx[3000..5000].fill(Complex32::ZERO);
    let late = [&[Complex32::ZERO; 30], &tx[..LENGTH - 30]].concat();
    assert!(!gaps::has_zero_gap(&tx, &late, [8, 32], false));
}

#[test]
fn a_mover_that_is_stronger_than_the_leakage_is_not_taken_for_a_clock_offset() {
    let tx = transmit(4, 200);
    let mut rx = receive(&tx, 300);
    for (i, (rx, sent)) in rx[310..].iter_mut().zip(&tx).enumerate() {
        *rx += 3.0 * sent * Complex32::cis(0.003 * i as f32);
    }
    let (passed, aligner) = run(&tx, &rx);
    assert!(passed.len() == 4 && !aligner.has_separate_clocks());
    assert_eq!(passed[3].delay.round(), 300.0);
}

#[test]
fn noise_and_a_mirrored_spectrum_give_no_lock() {
    let tx = transmit(4, 200);
    let (found, aligner) = align(&tx, &noise(5, tx.len()));
    assert!(found.is_empty() && !aligner.findings.mirrored);
    assert_eq!(aligner.losses.unlocked, 4);
    let swapped: Vec<Complex32> =
        receive(&tx, 50).iter().map(|sample| Complex32::new(sample.im, sample.re)).collect();
    let (found, aligner) = align(&tx, &swapped);
    assert!(found.is_empty() && aligner.findings.mirrored);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn one_radio_is_left_bit_for_bit_through_a_phase_jump_or_a_gain_step(
        at in 0..7 * LENGTH,
        change in prop_oneof![(-3.2f32..3.2).prop_map(Complex32::cis), (0.1f32..10.0).prop_map(Complex32::from)],
    ) {
        let tx = transmit(8, 200);
        let mut rx = receive(&tx, 500);
        rx[at..].iter_mut().for_each(|sample| *sample *= change);
        let (passed, aligner) = run(&tx, &rx);
        prop_assert!(passed.len() >= 7 && aligner.findings.locks == 1 && !aligner.has_separate_clocks());
        for Aligned { frame, echo, .. } in passed {
            prop_assert!(echo[..] == rx[frame.0 as usize * LENGTH + 492..][..LENGTH]);
        }
    }

    #[test]
    fn any_carrier_offset_is_found_and_followed_through_a_jump(
        offset in prop_oneof![-0.012f64..0.012, -2e-4f64..2e-4],
        at in 14 * LENGTH..15 * LENGTH,
        jump in -3.2f32..3.2,
    ) {
        prop_assume!(offset.abs() > 6e-6);
        let tx = transmit(18, 200);
        let turn = |i: usize| narrow(Complex64::cis(TAU * offset * i as f64)) * Complex32::cis(if i < at { 0.0 } else { jump });
        let rx: Vec<_> = receive(&tx, 500).iter().enumerate().map(|(i, x)| x * turn(i) + 0.5).collect();
        let (passed, aligner) = run(&tx, &rx);
        prop_assert!(passed.len() >= 17 && aligner.findings.locks == 1, "{} frames, {} locks", passed.len(), aligner.findings.locks);
        prop_assert!((aligner.tracked_clocks().unwrap().carrier - offset).abs() < 2e-7);
        let last = passed.last().unwrap();
        prop_assert!((last.delay - 500.0).abs() < 0.02 && (last.advance - 8.0).abs() < 0.02);
    }

    #[test]
    fn a_slip_costs_only_the_frames_that_it_cuts(
        at in 3 * LENGTH + 1500..4 * LENGTH - 500,
        lost in prop_oneof![1usize..4, 4usize..3 * LENGTH],
        active in prop_oneof![Just(64usize), Just(200), Just(256)],
    ) {
        let tx = transmit(16, active);
        let mut rx = receive(&tx, 500);
        rx.drain(at..at + lost);
        rx.extend(noise(2, lost));
        let (found, _) = align(&tx, &rx);
        let resumes = (at + lost - 500).div_ceil(LENGTH) as u64;
        let before = (0..3).map(|index| (index, 500));
        let want: Vec<_> = before.chain((resumes..16).map(|index| (index, 500 - lost as i64))).collect();
        prop_assert_eq!(found, want);
    }
}

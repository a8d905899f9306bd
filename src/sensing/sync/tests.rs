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

/// The index and delay of each frame that came out, after checking that its echo is its own.
fn align(tx: &[Complex32], rx: &[Complex32]) -> (Vec<(u64, i64)>, Aligner<Sent>) {
    let mut aligner = Aligner::new(&PAPER, AlignerOptions { delay: None, backoff: 8 });
    let mut found = Vec::new();
    let mut out = |aligned: Aligned<Sent>| {
        let pairs = aligned.frame.1.iter().zip(&aligned.echo[8..]).skip(32);
        let error: f32 = pairs.map(|(sent, echo)| (sent - echo).norm_sqr()).sum();
        assert!(error < 0.01 * LENGTH as f32, "frame {} has another's echo", aligned.frame.0);
        found.push((aligned.frame.0, aligned.delay.round() as i64));
    };
    for (index, chunk) in (0..).zip(rx.chunks(LENGTH)) {
        let frame =
            tx.chunks(LENGTH).nth(index as usize).map(|samples| Sent(index, samples.to_vec()));
        aligner.push(index, frame, Buffer::from(chunk), &mut out);
    }
    aligner.finish(&mut out);
    (found, aligner)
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
fn noise_and_a_mirrored_spectrum_give_no_lock() {
    let tx = transmit(4, 200);
    let (found, aligner) = align(&tx, &noise(5, tx.len()));
    assert!(found.is_empty() && !aligner.mirrored);
    assert_eq!(aligner.losses.unlocked, 4);
    let swapped: Vec<Complex32> =
        receive(&tx, 50).iter().map(|sample| Complex32::new(sample.im, sample.re)).collect();
    let (found, aligner) = align(&tx, &swapped);
    assert!(found.is_empty() && aligner.mirrored);
}

proptest! {
    #![proptest_config(seeded(24))]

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

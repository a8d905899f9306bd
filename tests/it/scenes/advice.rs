//! Advice is given only where following it gives the right answer.

use fullframe::Complex64;
use rustfft::FftDirection::{Forward, Inverse};
use serde_json::{Value, json};

use super::transmitters::{Trial, nr_30khz, plain};
use crate::common::fft;
use crate::common::{assert_says, fails, succeeds};

#[test]
fn info_finds_the_numerology_and_its_command_works() {
    let mut trial = Trial::new(1, nr_30khz(), -12.0);
    let tx = trial.ofdm(5, |_, _| true);
    let rx = trial.receive(&tx);
    trial.write(&tx, &trial.on_other_clock(&rx, 9.0, 1.0));
    for file in ["rx.cf32", "tx.cf32"] {
        let info: Value =
            succeeds(trial.folder.path(), &format!("info {file} --json")).parse().unwrap();
        assert!(info["ofdm"]["presets"].as_array().unwrap().contains(&json!("nr-10mhz-30khz")));
        let command = info["ofdm"]["replay"].as_str().unwrap();
        assert_says(
            &succeeds(trial.folder.path(), &format!("info {file}")),
            &[command, "44,36x13"],
        );
        let filled =
            command.replace("fullframe ", "").replace("RX", "rx.cf32").replace("TX", "tx.cf32");
        trial.assert_senses(&filled.replace("rate HZ", "rate 15.36M").replace("HZ", "3.5G"), 5);
    }
}

#[test]
fn one_prefix_for_a_pattern_is_answered_with_the_pattern() {
    let mut trial = Trial::new(2, nr_30khz(), -12.0);
    let tx = trial.ofdm(4, |_, _| true);
    let rx = trial.receive(&tx);
    trial.write(&tx, &rx);
    let start = "replay rx.cf32 --tx tx.cf32 --sample-rate 15.36M --center-freq 3.5G";
    let said = fails(trial.folder.path(), &format!("{start} --subcarriers 512 --cp 36"), 2);
    trial.assert_senses(&format!("{start} {}", said.split_once("it fits ").unwrap().1), 4);
    let uneven = fails(trial.folder.path(), &format!("{start} --preset lte-10mhz --symbols 32"), 2);
    assert_says(&uneven, &["a multiple of 7"]);
}

#[test]
fn tx_is_looped_only_if_rx_repeats_tx() {
    let mut trial = Trial::new(3, plain(), -12.0);
    let (tx, short) = (trial.ofdm(12, |_, _| true), 3 * 9216);
    let (once, looped) = (trial.receive(&tx), trial.receive(&tx[..short].repeat(4)));
    let (_, log) = trial.assert_replays(&tx[..short], &once, "", 3);
    assert!(log.contains("TX ends after 3 frames") && !log.contains("looped"), "{log}");
    assert_says(&trial.assert_replays(&tx[..short], &looped, "", 12).1, &["TX is looped"]);
    trial.assert_replays(&tx[..short], &looped, "--loop-tx", 12);
}

#[test]
fn two_sample_rates_are_named_and_not_taken_for_a_sample_type() {
    let mut trial = Trial::new(4, plain(), -12.0);
    let tx = trial.ofdm(4, |_, _| true);
    let mut spectrum = trial.receive(&tx);
    let (length, half) = (spectrum.len(), spectrum.len() / 2);
    fft(&mut spectrum, Forward);
    for (added, says) in
        [(length, "2 times"), (length / 4, "1.25 times"), (3 * length / 8, "1.375 times")]
    {
        let mut rx = [&spectrum[..half], &vec![Complex64::ZERO; added], &spectrum[half..]].concat();
        fft(&mut rx, Inverse);
        trial.write(&tx, &rx);
        assert_says(
            &fails(trial.folder.path(), &trial.arguments(), 2),
            &[says, "sample rate of TX"],
        );
    }
}

//! Looks at a recording before it is played, so that no usual mistake passes as noise, and finds
//! whether TX is on the symbol grid.

use super::feed::Stop;
use super::inputs::{Input, Inputs};
use super::mistakes::{self, Head, MIN_GAIN, coherence};
use crate::error::require;
use crate::recording::SampleType;
use crate::waveform::{Numerology, Prefixes, identify, prefix_mismatch};
use crate::{Complex32, Result};

const HEAD_SAMPLES: usize = 1 << 16;
/// This much of TX is looked for in RX.
const TEMPLATE_SAMPLES: usize = 8192;
/// TX is on the grid if its prefixes repeat to within this share of their energy. An echo anywhere
/// in a prefix of N/4 is then a product on the grid to 26 dB, and eight-bit samples pass.
const MAX_MISMATCH: f64 = 0.01;
/// Frames across a TX file whose prefixes are checked, since packets may start on the grid.
const CHECKED_FRAMES: u64 = 16;
/// No other reading of the files can be twice as coherent as this.
const DOMINANT_COHERENCE: f64 = 0.5;

/// The mismatch of the prefixes of `samples`, which start with a frame.
fn mismatch(numerology: &Numerology, samples: &[Complex32]) -> Option<f64> {
    prefix_mismatch(samples, numerology.subcarriers(), numerology.prefixes())
}

/// Whether `samples`, which start with a frame, are CP-OFDM of this numerology. With no prefix or
/// no signal there is nothing to say that they are not.
fn is_on_grid(numerology: &Numerology, samples: &[Complex32]) -> bool {
    mismatch(numerology, samples).is_none_or(|mismatch| mismatch <= MAX_MISMATCH)
}

/// The mismatch of a frame that is not on the grid. A slip anywhere in a frame moves its last
/// symbol, so the others are looked at only if that one does not repeat.
pub(crate) fn off_grid(numerology: &Numerology, frame: &[Complex32]) -> Option<f64> {
    let last = &frame[frame.len().saturating_sub(numerology.symbol_samples())..];
    let prefixes = Prefixes::uniform(numerology.cp());
    if prefix_mismatch(last, numerology.subcarriers(), prefixes).is_some_and(|x| x <= MAX_MISMATCH)
    {
        return None;
    }
    mismatch(numerology, frame).filter(|&mismatch| mismatch > MAX_MISMATCH)
}

/// Fails on a mistake that has a remedy. Returns whether TX is on the symbol grid.
pub(crate) fn files(inputs: &Inputs, looped: bool) -> Result<bool> {
    let (numerology, Some(tx_input)) = (&inputs.numerology, &inputs.tx) else { return Ok(true) };
    let length = HEAD_SAMPLES.max(8 * numerology.symbol_samples());
    let mut rx = Head::read(&inputs.rx.recording, inputs.rx.channel, length)?;
    inputs.retune(&mut rx.samples);
    let tx = match inputs.tx_is_grid {
        true => modulated(inputs)?,
        false => Head::read(&tx_input.recording, tx_input.channel, length)?,
    };

    let fit = |samples: &[Complex32]| mismatch(numerology, samples).map_or(0.0, |x| 1.0 - x);
    let tx_is_odd = tx.misread().is_some() || !is_on_grid(numerology, &tx.samples);
    let mut other_tx = (tx_is_odd && !inputs.tx_is_grid)
        .then(|| tx.reread(tx_input, length, 1.0 - MAX_MISMATCH, fit))
        .flatten();
    let template = |tx: &Head| tx.samples[..tx.samples.len().min(TEMPLATE_SAMPLES)].to_vec();
    let sent = template(other_tx.as_ref().unwrap_or(&tx));
    let heard = rx.misread().map_or_else(|| early_or_any_coherence(&sent, &rx.samples), |_| 0.0);
    let mut other_rx = None;
    if MIN_GAIN * heard < 1.0 {
        other_rx = rx.reread(&inputs.rx, length, MIN_GAIN * heard, |rx| coherence(&sent, rx));
        // Samples at twice the rate correlate in part as a type of twice the size.
        let best = other_rx.as_ref().map_or(MIN_GAIN * heard, |rx| coherence(&sent, &rx.samples));
        if rx.misread().is_none() && tx.misread().is_none() {
            if let Some((ratio, _)) =
                mistakes::rate_ratio(&sent, &rx.samples, numerology.subcarriers(), best)
            {
                return Err(mistakes::rate_mismatch(ratio));
            }
            // TX's own prefixes cannot confirm its type if it is on no grid, but RX can.
            if other_rx.is_none() && other_tx.is_none() && tx_is_odd && !inputs.tx_is_grid {
                let fit = |tx: &[Complex32]| {
                    coherence(&tx[..tx.len().min(TEMPLATE_SAMPLES)], &rx.samples)
                };
                other_tx = tx.reread(tx_input, length, best, fit);
            }
        }
    }
    mistakes::check_sample_types((&inputs.rx, other_rx), (tx_input, other_tx.as_ref()))?;
    mistakes::check_sample_type(&inputs.rx, &rx.samples, "--format")?;
    if !inputs.tx_is_grid {
        check_tx(numerology, tx_input, &tx.samples, &rx.samples)?;
        if tx_is_odd && MIN_GAIN * heard < 1.0 {
            mistakes::check_not_symbols(numerology, &sent, &rx.samples, heard)?;
        }
    }
    if heard < DOMINANT_COHERENCE || inputs.swap_iq || inputs.swap_tx_iq {
        mistakes::check_spectrum(inputs, &sent, &rx.samples)?;
    }
    Ok(inputs.tx_is_grid || (!tx_is_odd && stays_on_grid(inputs, tx_input, looped)?))
}

/// As [`files`], for the first frame of a stream, which cannot be read again in another way.
pub(crate) fn stream(inputs: &Inputs, tx: &[Complex32], rx: &[Complex32]) -> Result<()> {
    let (mut tx, mut rx) = (tx.to_vec(), rx.to_vec());
    if inputs.swap_tx_iq && !inputs.tx_is_grid {
        super::feed::swap_parts(&mut tx);
    }
    inputs.retune(&mut rx);
    let (tx, rx) = (&tx[..], &rx[..]);
    mistakes::check_sample_type(&inputs.rx, rx, "--format")?;
    if let Some(input) = inputs.tx.as_ref().filter(|_| !inputs.tx_is_grid) {
        check_tx(&inputs.numerology, input, tx, rx)?;
    }
    mistakes::check_spectrum(inputs, tx, rx)
}

/// As [`coherence`], but quick if the echo comes early and strong, as it usually does.
fn early_or_any_coherence(template: &[Complex32], rx: &[Complex32]) -> f64 {
    let early = coherence(template, &rx[..rx.len().min(2 * template.len())]);
    if early >= DOMINANT_COHERENCE { early } else { coherence(template, rx) }
}

/// The first samples that a grid of sent symbols stands for.
fn modulated(inputs: &Inputs) -> Result<Head> {
    let mut samples = Vec::new();
    if let Some(mut tx) = inputs.sent(false, &Stop::default())? {
        for _ in 0..TEMPLATE_SAMPLES.div_ceil(inputs.numerology.frame_samples()) {
            samples.extend_from_slice(&tx.next()?);
        }
    }
    Ok(Head { sample_type: SampleType::CF32, samples })
}

/// Whether frames from all over TX are on the grid, and in a loop also those of its next turns.
fn stays_on_grid(inputs: &Inputs, input: &Input, looped: bool) -> Result<bool> {
    let numerology = &inputs.numerology;
    let Some(mut tx) = inputs.sent(looped, &Stop::default())? else { return Ok(true) };
    let samples =
        input.recording.info().samples.unwrap_or(0).saturating_mul(1 + 2 * u64::from(looped));
    let frames = samples.div_ceil(numerology.frame_samples() as u64);
    for _ in 0..frames.min(CHECKED_FRAMES) {
        tx.skip((frames / CHECKED_FRAMES).saturating_sub(1))?;
        if !is_on_grid(numerology, &tx.next()?) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Fails if TX cannot be of its sample type, is exactly OFDM of another numerology, or is RX.
fn check_tx(
    numerology: &Numerology,
    input: &Input,
    tx: &[Complex32],
    rx: &[Complex32],
) -> Result<()> {
    mistakes::check_sample_type(input, tx, "--tx-format")?;
    require!(
        tx != rx || tx.iter().all(|sample| *sample == Complex32::ZERO),
        "RX and TX hold the same samples, so there is no echo in them; give the received file first, and the sent one with --tx"
    );
    let swapped = "TX and RX seem to be swapped: RX is clean OFDM from its first sample, and TX is not; give the received file first, and the sent one with --tx";
    let (sent, received) = (mismatch(numerology, tx), mismatch(numerology, rx).unwrap_or(1.0));
    match sent {
        // Prefixes that are half like their symbols' ends are in place, but noisy or windowed.
        Some(sent) if sent < 0.5 => {
            // Only a transmitter's own samples repeat exactly.
            require!(received >= 1e-9 || sent <= 1e-6, "{swapped}, or go on with --no-inspect");
            if sent <= MAX_MISMATCH {
                return Ok(());
            }
        }
        Some(_) => require!(received > MAX_MISMATCH, "{swapped}"),
        None => {}
    }
    let Some(found) = identify(tx) else { return Ok(()) };
    let (n, prefixes) = (found.subcarriers, found.prefixes);
    let fits = prefix_mismatch(tx, n, prefixes).is_some_and(|mismatch| mismatch <= MAX_MISMATCH);
    let symbols = match numerology.symbols().is_multiple_of(prefixes.period()) {
        true => String::new(),
        false => format!(" --symbols {}", prefixes.usual_symbols()),
    };
    require!(
        !fits || (n, prefixes) == (numerology.subcarriers(), numerology.prefixes()),
        "the numerology does not fit TX, which is not OFDM of {} subcarriers with a prefix of {}; it fits --subcarriers {n} --cp {prefixes}{symbols}",
        numerology.subcarriers(),
        numerology.prefixes()
    );
    Ok(())
}

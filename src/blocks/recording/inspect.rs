//! Looks at the start of a recording for the usual mistakes, so that none passes as noise.

use rustfft::FftDirection;

use super::inputs::{Input, Inputs};
use crate::dsp::{RowFft, widen};
use crate::error::require;
use crate::recording::{Container, OpenOptions, Recording, SampleType};
use crate::sensing::find_delay;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Error, Result};

const HEAD_SAMPLES: usize = 1 << 16;
/// Prefixes less like their symbols' ends than this are not prefixes. Windowed ones reach 0.7.
const LEAST_LIKENESS: f64 = 0.5;

fn head(recording: &Recording, channel: usize, length: usize) -> Result<Vec<Complex32>> {
    let mut samples = vec![Complex32::ZERO; length];
    let count = recording.reader(&[channel])?.read(&mut [&mut samples])?;
    samples.truncate(count);
    Ok(samples)
}

pub(super) fn files(inputs: &Inputs) -> Result<()> {
    let numerology = &inputs.numerology;
    let length = HEAD_SAMPLES.max(3 * numerology.symbol_samples());
    let rx = head(&inputs.rx.recording, inputs.rx.channel, length)?;
    check_sample_type(&inputs.rx, &rx, "--format")?;
    let Some(input) = inputs.tx.as_ref().filter(|_| !inputs.tx_is_grid) else { return Ok(()) };
    let tx = head(&input.recording, input.channel, length)?;
    let checked =
        check_sample_type(input, &tx, "--tx-format").and_then(|()| samples(numerology, &tx, &rx));
    if checked.is_err() && input.recording.info().container == Container::Raw {
        for &format in
            SampleType::USUAL.iter().filter(|&&format| format != input.recording.info().sample_type)
        {
            let other = Recording::open(
                &input.path,
                &OpenOptions { format: Some(format), ..OpenOptions::default() },
            );
            let reread = other.and_then(|other| head(&other, 0, length)).unwrap_or_default();
            require!(
                misread(format, &reread).is_some()
                    || likeness(&reread, numerology.subcarriers(), numerology.cp()) < Some(0.9),
                "{} is not OFDM with the sample type {}, but is as {format}; add --format {format}",
                input.path.display(),
                input.recording.info().sample_type
            );
        }
    }
    checked?;
    // A mirrored echo is looked for here too, since with a set delay sync would not notice.
    let mirrored: Vec<Complex32> = tx.iter().take(8192).map(Complex32::conj).collect();
    if !inputs.swap_iq
        && find_delay(&tx[..mirrored.len()], &rx).is_none()
        && find_delay(&mirrored, &rx).is_some()
    {
        return Err(Error::invalid(
            "RX correlates with TX only with its spectrum mirrored: I and Q are swapped in one of them; add --swap-iq",
        ));
    }
    Ok(())
}

/// Why these samples cannot be what a radio recorded, if they cannot.
fn misread(sample_type: SampleType, samples: &[Complex32]) -> Option<&'static str> {
    let parts = || {
        samples
            .iter()
            .flat_map(|x| [x.re, x.im])
            .filter(|part| part.is_finite() && *part != 0.0)
            .map(|part| f64::from(part).abs())
    };
    let count = parts().count() as f64;
    let share = |test: fn(f64) -> bool| {
        parts().filter(|&part| test(part)).count() as f64 / count.max(256.0)
    };
    if sample_type.to_string().starts_with("cf") {
        let absurd = share(|part| !(1e-25..1e15).contains(&part));
        return (absurd > 0.05).then_some("its values span dozens of orders of magnitude");
    }
    // The wrong sign convention puts a weak signal at both rails, though never on them as clipping does.
    (share(|part| part > 0.5) > 0.9 && share(|part| part > 0.995) < 0.6)
        .then_some("nearly all of its values are close to full scale")
}

fn check_sample_type(input: &Input, samples: &[Complex32], flag: &str) -> Result<()> {
    let sample_type = input.recording.info().sample_type;
    match misread(sample_type, samples) {
        Some(sign) => Err(Error::invalid(format!(
            "{} seems to have the wrong sample type: as {sample_type}, {sign}; give the right one with {flag} (cf32, cf64, ci16, ci8 or cu8), or go on with --no-inspect",
            input.path.display()
        ))),
        None => Ok(()),
    }
}

/// How alike the prefixes and their symbols' ends are, from 0 to 1, if there is enough to tell.
fn likeness(samples: &[Complex32], subcarriers: usize, cp: usize) -> Option<f64> {
    let (mut product, mut energy, mut count) = (Complex64::ZERO, 0.0, 0);
    for symbol in samples.chunks_exact(subcarriers + cp) {
        for (&first, &last) in symbol
            .iter()
            .zip(&symbol[subcarriers..])
            .filter(|(a, b)| a.is_finite() && b.is_finite())
        {
            product += widen(first).conj() * widen(last);
            energy += f64::midpoint(widen(first).norm_sqr(), widen(last).norm_sqr());
            count += 1;
        }
    }
    (count >= 16 && energy > 0.0).then(|| product.norm() / energy)
}

/// Fails if `tx` is not OFDM of this numerology from its first sample on.
pub(super) fn samples(numerology: &Numerology, tx: &[Complex32], rx: &[Complex32]) -> Result<()> {
    let (n, cp) = (numerology.subcarriers(), numerology.cp());
    let (Some(sent), received) = (likeness(tx, n, cp), likeness(rx, n, cp).unwrap_or(0.0)) else {
        return Ok(());
    };
    let swapped = "TX and RX seem to be swapped: RX is clean OFDM from its first sample, and TX is not; give the received file first, and the sent one with --tx";
    if sent >= LEAST_LIKENESS {
        // Only a transmitter's own samples repeat exactly.
        if 1.0 - received < 1e-9 && 1.0 - sent > 1e-6 {
            tracing::warn!("{swapped}");
        }
        return Ok(());
    }
    require!(received < 0.99, "{swapped}");
    let remedy = match guess_numerology(tx) {
        Some((n, cp)) => format!("it fits --subcarriers {n} --cp {cp}"),
        None => "check --subcarriers, --cp and the sample type, and that it starts at a frame boundary; if it holds symbols, add --tx-is-grid".into(),
    };
    Err(Error::invalid(format!(
        "the numerology does not fit TX, which is not OFDM of {n} subcarriers with a prefix of {cp}; {remedy}"
    )))
}

/// The FFT size is a peak of the autocorrelation, and one prefix length then fits every symbol.
fn guess_numerology(samples: &[Complex32]) -> Option<(usize, usize)> {
    let size = 2 * samples.len().next_power_of_two();
    let mut lags: Vec<Complex32> =
        samples.iter().map(|&x| if x.is_finite() { x } else { Complex32::ZERO }).collect();
    lags.resize(size, Complex32::ZERO);
    RowFft::new(size, FftDirection::Forward).in_place(&mut lags);
    lags.iter_mut().for_each(|bin| *bin = (bin.norm_sqr() / size as f32).into());
    RowFft::new(size, FftDirection::Inverse).in_place(&mut lags);
    let mut sizes: Vec<usize> = (16..samples.len() / 3).collect();
    sizes.sort_by(|&a, &b| lags[b].norm_sqr().total_cmp(&lags[a].norm_sqr()));
    // Repeated pilots make peaks too, so more than the highest are tried.
    let fits = |n: usize| {
        (1..=n.min(4096))
            .find(|&cp| samples.len() >= 3 * (n + cp) && likeness(samples, n, cp) > Some(0.9))
            .map(|cp| (n, cp))
    };
    sizes.into_iter().take(8).find_map(fits)
}

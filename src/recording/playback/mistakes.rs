//! Explains why RX is not like TX. Each explanation is tried on the samples before it is given.

use std::ops::Range;

use rustfft::FftDirection;

use super::inputs::{Input, Inputs};
use crate::dsp::RowFft;
use crate::error::require;
use crate::recording::{Container, OpenOptions, Recording, SampleType};
use crate::sensing::sync::{Clocks, Search};
use crate::waveform::{Modulator, Numerology, identify};
use crate::{Complex32, Error, Result};

/// An explanation must make RX this many times as coherent with TX as it is. Pilots correlate a
/// little under the wrong reading too.
pub(super) const MIN_GAIN: f64 = 4.0;
/// Ratios of sample rates that are tried, each both ways, beside the one that RX's prefixes show.
const RATE_RATIOS: [(usize, usize); 6] = [(2, 1), (3, 1), (4, 1), (3, 2), (4, 3), (5, 4)];

/// The first samples of a file, as one sample type.
pub(super) struct Head {
    pub(super) sample_type: SampleType,
    pub(super) samples: Vec<Complex32>,
}

impl Head {
    pub(super) fn read(recording: &Recording, channel: usize, length: usize) -> Result<Self> {
        let mut samples = vec![Complex32::ZERO; length];
        let count = recording.reader(&[channel])?.read(&mut [&mut samples])?;
        samples.truncate(count);
        Ok(Self { sample_type: recording.info().sample_type, samples })
    }

    /// The file as the other sample type that makes sense and has the best `fit`, above `min_fit`.
    pub(super) fn reread(
        &self,
        input: &Input,
        length: usize,
        min_fit: f64,
        fit: impl Fn(&[Complex32]) -> f64,
    ) -> Option<Self> {
        let info = input.recording.info();
        if info.container != Container::Raw {
            return None;
        }
        let read = |&format: &SampleType| {
            let channels = Some(info.channels);
            let options = OpenOptions { format: Some(format), channels, ..OpenOptions::default() };
            let recording = Recording::open_quietly(&input.path, &options).ok()?;
            Self::read(&recording, input.channel, length).ok()
        };
        // Integers never read as sensible floats, but floats read as integers still correlate.
        // As doubles, many of them overflow.
        let finite = self.samples.iter().filter(|x| x.is_finite()).count();
        let floats = info.sample_type.is_float()
            && self.misread().is_none()
            && 10 * finite > 9 * self.samples.len();
        let others = SampleType::USUAL
            .iter()
            .filter(|&&format| format != info.sample_type && (format.is_float() || !floats));
        let sensible = others.filter_map(read).filter(|head| head.misread().is_none());
        let scored =
            sensible.map(|head| (fit(&head.samples), head)).filter(|(fit, _)| *fit > min_fit);
        scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, head)| head)
    }

    pub(super) fn misread(&self) -> Option<&'static str> {
        misread(self.sample_type, &self.samples)
    }
}

/// The share of `rx` that its strongest copy of `template` explains, or 0 if there is none.
pub(super) fn coherence(template: &[Complex32], rx: &[Complex32]) -> f64 {
    Search::new(template).find(rx, None, Clocks::Unknown).map_or(0.0, |path| path.coherence)
}

/// `samples` at `up / down` times their rate, by way of their spectrum.
fn resampled(samples: &[Complex32], (up, down): (usize, usize)) -> Vec<Complex32> {
    let (from, to) = (samples.len() / down * down, samples.len() / down * up);
    if from == 0 {
        return Vec::new();
    }
    let (mut spectrum, mut out) = (samples[..from].to_vec(), vec![Complex32::ZERO; to]);
    RowFft::new(from, FftDirection::Forward).in_place(&mut spectrum);
    let half = from.min(to) / 2;
    out[..half].copy_from_slice(&spectrum[..half]);
    out[to - half..].copy_from_slice(&spectrum[from - half..]);
    RowFft::new(to, FftDirection::Inverse).in_place(&mut out);
    out
}

/// The ratio of RX's sample rate to TX's at which they correlate best, and their coherence there,
/// if that is over `min_coherence`. `tx_size` is TX's FFT size.
pub(super) fn rate_ratio(
    template: &[Complex32],
    rx: &[Complex32],
    tx_size: usize,
    min_coherence: f64,
) -> Option<(f64, f64)> {
    let shown = identify(rx).map(|found| (found.subcarriers, tx_size));
    let shown = shown.filter(|&(up, down)| up != down && up <= 16 * down);
    let ratios = RATE_RATIOS.into_iter().flat_map(|(up, down)| [(up, down), (down, up)]);
    let scored = ratios.chain(shown).map(|(up, down)| {
        (up as f64 / down as f64, coherence(&resampled(template, (up, down)), rx))
    });
    scored.filter(|ratio| ratio.1 > min_coherence).max_by(|a, b| a.1.total_cmp(&b.1))
}

pub(super) fn rate_mismatch(ratio: f64) -> Error {
    let ratio = (ratio * 1e4).round() / 1e4;
    Error::invalid(format!(
        "RX has {ratio} times the sample rate of TX; resample one of them, so that both have the same rate"
    ))
}

/// Fails if RX is the echo of `tx` only when that is taken for symbols and modulated.
pub(super) fn check_not_symbols(
    numerology: &Numerology,
    tx: &[Complex32],
    rx: &[Complex32],
    heard: f64,
) -> Result<()> {
    let symbols = tx.len() / numerology.subcarriers();
    let mut samples = vec![Complex32::ZERO; numerology.symbol_start(symbols)];
    Modulator::new(*numerology).modulate(&tx[..symbols * numerology.subcarriers()], &mut samples);
    require!(
        coherence(&samples, rx) <= MIN_GAIN * heard,
        "TX holds symbols, and not samples: RX correlates with it only once it is modulated; add --tx-is-grid"
    );
    Ok(())
}

/// Fails if either file fits only as another type.
pub(super) fn check_sample_types(
    rx: (&Input, Option<Head>),
    tx: (&Input, Option<&Head>),
) -> Result<()> {
    let sides = [(rx.0, rx.1.as_ref()), tx];
    let Some((input, other)) = sides.iter().find_map(|&(input, other)| Some((input, other?)))
    else {
        return Ok(());
    };
    let [rx_type, tx_type] = sides.map(|(input, other)| {
        other.map_or(input.recording.info().sample_type, |head| head.sample_type)
    });
    let flags = match sides.map(|(_, other)| other.is_some()) {
        [false, _] => format!("--tx-format {tx_type}"),
        _ if rx_type == tx_type && rx.0.has_ending_of(tx.0) => format!("--format {rx_type}"),
        _ => format!("--format {rx_type} --tx-format {tx_type}"),
    };
    Err(Error::invalid(format!(
        "{} has the wrong sample type: it makes no sense as {}, but fits as {}; use {flags}",
        input.path.display(),
        input.recording.info().sample_type,
        other.sample_type
    )))
}

/// Why these samples cannot be what a radio recorded, if they cannot.
fn misread(sample_type: SampleType, samples: &[Complex32]) -> Option<&'static str> {
    let parts: &[f32] = bytemuck::cast_slice(samples);
    let count = |sizes: Range<f32>| parts.iter().filter(|part| sizes.contains(&part.abs())).count();
    if sample_type.is_float() {
        let stored = count(0f32.next_up()..f32::INFINITY);
        let absurd = stored - count(1e-25..1e15);
        return (20 * absurd > stored.max(256)).then_some("its values are absurdly large or small");
    }
    // The wrong sign convention moves a signal from around zero to just inside both rails. Clipping
    // moves it onto them.
    let rail = if sample_type.bytes() == 2 { 0.99 } else { 0.999 };
    (count(0.75..rail) > 4 * count(0.0..0.25) + 64)
        .then_some("most of its values are close to full scale")
}

/// Fails if these samples of `input` cannot be of its type. `flag` is the one that sets it.
pub(super) fn check_sample_type(input: &Input, samples: &[Complex32], flag: &str) -> Result<()> {
    let info = input.recording.info();
    // The other containers' headers come from the program that wrote the samples.
    let stated_apart = matches!(info.container, Container::Raw | Container::Sigmf);
    match misread(info.sample_type, samples).filter(|_| stated_apart) {
        Some(sign) => Err(Error::invalid(format!(
            "{} seems to have the wrong sample type: as {}, {sign}; if that is so, give the right one with {flag}, and otherwise go on with --no-inspect",
            input.recording.name(),
            info.sample_type
        ))),
        None => Ok(()),
    }
}

/// Fails if RX is more like TX with its spectrum rearranged. Sync would not notice with a set
/// delay, or with pilots that look the same both ways.
pub(super) fn check_spectrum(
    inputs: &Inputs,
    template: &[Complex32],
    rx: &[Complex32],
) -> Result<()> {
    let changed = |change: &dyn Fn(usize, Complex32) -> Complex32| {
        let template: Vec<_> = template.iter().enumerate().map(|(at, &x)| change(at, x)).collect();
        coherence(&template, rx)
    };
    let (direct, mirrored) = (coherence(template, rx), changed(&|_, x| x.conj()));
    // A grid was modulated with its I and Q in their right order.
    if inputs.swap_iq != (inputs.swap_tx_iq && !inputs.tx_is_grid) {
        require!(
            direct <= 2.0 * mirrored,
            "RX correlates with TX as it is, and not with I and Q swapped in one of them; leave --swap-iq out, or --swap-tx-iq, or give both"
        );
        return Ok(());
    }
    require!(mirrored <= 2.0 * direct, "{}", crate::sensing::sync::MIRRORED);
    // Swapping the halves of a spectrum negates every other sample.
    let (n, prefixes) = (inputs.numerology.subcarriers(), inputs.numerology.prefixes());
    let odd_samples =
        prefixes.lengths().flat_map(|cp| (0..n + cp).map(move |at| (at + cp) % 2 == 1));
    let is_odd: Vec<bool> = odd_samples.take(template.len()).collect();
    let negated = |at: usize, x: Complex32| if is_odd[at] { -x } else { x };
    require!(
        !inputs.tx_is_grid || changed(&negated) <= 2.0 * direct,
        "the sent symbols are in FFT order, with DC first; save them in ascending frequency (fftshift)"
    );
    Ok(())
}

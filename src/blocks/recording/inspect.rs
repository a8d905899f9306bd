//! Looks at the start of a recording for the usual mistakes, so that none passes as noise.

use super::inputs::{Input, Inputs};
use super::prefix::{self, likeness};
use crate::error::require;
use crate::flowgraph::Context;
use crate::recording::{Container, OpenOptions, Recording, SampleType};
use crate::sensing::sync::Correlator;
use crate::waveform::Numerology;
use crate::{Complex32, Error, Result};

const HEAD_SAMPLES: usize = 1 << 16;
/// This much of TX is looked for in RX.
const TEMPLATE_SAMPLES: usize = 8192;
/// Prefixes less like their symbols' ends than this are not prefixes. Windowed ones reach 0.7.
const LEAST_LIKENESS: f64 = 0.5;
/// No other reading of the files can be twice as coherent as this.
const UNRIVALLED: f64 = 0.5;
const OVERRIDE: &str = "or go on with --no-inspect";

/// The first samples of a file, as one sample type.
struct Head {
    sample_type: SampleType,
    samples: Vec<Complex32>,
}

impl Head {
    fn read(recording: &Recording, channel: usize, length: usize) -> Result<Self> {
        let mut samples = vec![Complex32::ZERO; length];
        let count = recording.reader(&[channel])?.read(&mut [&mut samples])?;
        samples.truncate(count);
        Ok(Self { sample_type: recording.info().sample_type, samples })
    }

    /// The file as the other sample type that makes sense and has the best `fit`, above `least`.
    fn reread(
        &self,
        input: &Input,
        length: usize,
        least: f64,
        fit: impl Fn(&[Complex32]) -> f64,
    ) -> Option<Self> {
        let info = input.recording.info();
        if info.container != Container::Raw {
            return None;
        }
        let read = |&format: &SampleType| {
            let options = OpenOptions { format: Some(format), ..OpenOptions::default() };
            Self::read(&Recording::open_quietly(&input.path, &options).ok()?, 0, length).ok()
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
            sensible.map(|head| (fit(&head.samples), head)).filter(|(fit, _)| *fit > least);
        scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, head)| head)
    }

    fn misread(&self) -> Option<&'static str> {
        misread(self.sample_type, &self.samples)
    }
}

pub(super) fn files(inputs: &Inputs) -> Result<()> {
    let (numerology, Some(tx_input)) = (&inputs.numerology, &inputs.tx) else { return Ok(()) };
    let length = HEAD_SAMPLES.max(3 * numerology.symbol_samples());
    let rx = Head::read(&inputs.rx.recording, inputs.rx.channel, length)?;
    let tx = match inputs.tx_is_grid {
        true => modulated(inputs)?,
        false => Head::read(&tx_input.recording, tx_input.channel, length)?,
    };

    let ofdm = |samples: &[Complex32]| likeness(samples, numerology.subcarriers(), numerology.cp());
    let tx_is_odd =
        tx.misread().is_some() || ofdm(&tx.samples).is_some_and(|x| x < prefix::CERTAIN);
    let other_tx = (tx_is_odd && !inputs.tx_is_grid)
        .then(|| tx.reread(tx_input, length, prefix::CERTAIN, |tx| ofdm(tx).unwrap_or(0.0)))
        .flatten();
    let sent = &other_tx.as_ref().unwrap_or(&tx).samples;
    let template = &sent[..sent.len().min(TEMPLATE_SAMPLES)];
    // Pilots can correlate a little under the wrong type too.
    let heard = rx.misread().map_or_else(|| early_or_any_coherence(template, &rx.samples), |_| 0.0);
    let other_rx = (heard < 0.25)
        .then(|| rx.reread(&inputs.rx, length, 4.0 * heard, |rx| coherence(template, rx)))
        .flatten();
    check_sample_types((&inputs.rx, other_rx), (tx_input, other_tx.as_ref()))?;
    sample_type(&inputs.rx, &rx.samples, "--format")?;
    if !inputs.tx_is_grid {
        sample_type(tx_input, &tx.samples, "--tx-format")?;
        samples(numerology, &tx.samples, &rx.samples)?;
    }

    if heard >= UNRIVALLED && !inputs.swap_iq {
        return Ok(());
    }
    check_spectrum(inputs, template, &rx.samples)
}

/// As [`coherence`], but quick if the echo comes early and strong, as it usually does.
fn early_or_any_coherence(template: &[Complex32], rx: &[Complex32]) -> f64 {
    let early = coherence(template, &rx[..rx.len().min(2 * template.len())]);
    if early >= UNRIVALLED { early } else { coherence(template, rx) }
}

/// The share of `rx` that its strongest copy of `template` explains, or 0 if there is none.
fn coherence(template: &[Complex32], rx: &[Complex32]) -> f64 {
    Correlator::new(template).search(rx).strongest().map_or(0.0, |path| path.coherence)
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
    if inputs.swap_iq {
        require!(
            direct <= 2.0 * mirrored,
            "RX correlates with TX as it is, and not with I and Q swapped; leave --swap-iq out"
        );
        return Ok(());
    }
    require!(
        mirrored <= 2.0 * direct,
        "RX correlates with TX only with its spectrum mirrored: I and Q are swapped in one of them; add --swap-iq"
    );
    // Swapping the halves of a spectrum negates every other sample.
    let symbol = inputs.numerology.symbol_samples();
    let negated = |at: usize, x: Complex32| if (at % symbol).is_multiple_of(2) { x } else { -x };
    require!(
        !inputs.tx_is_grid || changed(&negated) <= 2.0 * direct,
        "the sent symbols are in FFT order, with DC first; save them in ascending frequency (fftshift)"
    );
    Ok(())
}

/// The first samples that a grid of sent symbols stands for.
fn modulated(inputs: &Inputs) -> Result<Head> {
    let mut samples = Vec::new();
    if let Some(mut tx) = inputs.sent(false, &Context::default())? {
        for _ in 0..TEMPLATE_SAMPLES.div_ceil(inputs.numerology.frame_samples()) {
            samples.extend_from_slice(&tx.next()?);
        }
    }
    Ok(Head { sample_type: SampleType::CF32, samples })
}

/// Fails if either file fits only as another type.
fn check_sample_types(rx: (&Input, Option<Head>), tx: (&Input, Option<&Head>)) -> Result<()> {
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
    let count = |test: &dyn Fn(f32) -> bool| {
        samples.iter().flat_map(|x| [x.re, x.im]).filter(|part| test(part.abs())).count()
    };
    if sample_type.is_float() {
        let stored = count(&|part| part.is_finite() && part > 0.0);
        let absurd = stored - count(&|part| (1e-25..1e15).contains(&part));
        return (20 * absurd > stored.max(256)).then_some("its values are absurdly large or small");
    }
    // The wrong sign convention moves a signal from around zero to just inside both rails. Clipping
    // moves it onto them.
    let rail = if sample_type.bytes() == 2 { 0.99 } else { 0.999 };
    (count(&|part| (0.75..rail).contains(&part)) > 4 * count(&|part| part < 0.25) + 64)
        .then_some("most of its values are close to full scale")
}

/// Fails if these samples of `input` cannot be of its type. `flag` is the one that sets it.
pub(super) fn sample_type(input: &Input, samples: &[Complex32], flag: &str) -> Result<()> {
    let info = input.recording.info();
    // The other containers' headers come from the program that wrote the samples.
    let stated_apart = matches!(info.container, Container::Raw | Container::Sigmf);
    match misread(info.sample_type, samples).filter(|_| stated_apart) {
        Some(sign) => Err(Error::invalid(format!(
            "{} seems to have the wrong sample type: as {}, {sign}; give the right one with {flag} (cf32, cf64, ci16, ci8 or cu8), {OVERRIDE}",
            input.recording.name(),
            info.sample_type
        ))),
        None => Ok(()),
    }
}

/// Fails if `tx` is not OFDM of this numerology from its first sample on.
pub(super) fn samples(numerology: &Numerology, tx: &[Complex32], rx: &[Complex32]) -> Result<()> {
    let (n, cp) = (numerology.subcarriers(), numerology.cp());
    let misfit = |guess: Option<(usize, usize)>| {
        let remedy = match guess {
            Some((n, cp)) => format!("it fits --subcarriers {n} --cp {cp}"),
            None => format!(
                "check --subcarriers, --cp and the sample type, and that it starts at a frame boundary; if it holds symbols, add --tx-is-grid; {OVERRIDE}"
            ),
        };
        Err(Error::invalid(format!(
            "the numerology does not fit TX, which is not OFDM of {n} subcarriers with a prefix of {cp}; {remedy}"
        )))
    };
    if cp == 0 {
        return prefix::guess_cp(tx, n).map_or(Ok(()), |cp| misfit(Some((n, cp))));
    }
    let (sent, received) = (likeness(tx, n, cp), likeness(rx, n, cp).unwrap_or(0.0));
    let Some(sent) = sent else { return Ok(()) };
    let swapped = "TX and RX seem to be swapped: RX is clean OFDM from its first sample, and TX is not; give the received file first, and the sent one with --tx";
    // Only a transmitter's own samples repeat exactly.
    let exact = 1.0 - received < 1e-9;
    if sent >= LEAST_LIKENESS {
        if exact && 1.0 - sent > 1e-6 {
            tracing::warn!("{swapped}");
        }
        return Ok(());
    }
    require!(received < 0.99, "{swapped}");
    misfit(prefix::guess_numerology(tx))
}

//! What `info` says of the OFDM signal in a recording, and the `replay` command that fits it.

use std::path::Path;

use serde_json::{Value, json};

use crate::dsp::vector;
use crate::recording::{OpenOptions, Recording};
use crate::waveform::{IDENTIFY_SAMPLES, Identified, Preset, identify};
use crate::{Complex32, Result};

/// Places in a file whose power is compared, since the signal may start late.
const PLACES: u64 = 16;
/// Channels that are looked at.
const MAX_CHANNELS: usize = 2;
/// Only a transmitter's own samples reach this score, which is that of an SNR of 30 dB.
const CLEAN_SCORE: f64 = 0.97;

/// The numerology that was found in one channel.
pub(super) struct Ofdm {
    found: Identified,
    channel: usize,
    /// The standards that have this numerology at the recording's sample rate.
    presets: Vec<String>,
    replay: String,
}

/// The first stretch of a channel with at least half the power of the loudest, and where it starts.
fn loud_stretch(recording: &Recording, channel: usize) -> Result<(u64, Vec<Complex32>)> {
    let read = |start: u64| {
        let (mut reader, mut samples) =
            (recording.reader(&[channel])?, vec![Complex32::ZERO; IDENTIFY_SAMPLES]);
        reader.skip(start)?;
        let count = reader.read(&mut [&mut samples])?;
        samples.truncate(count);
        samples.iter_mut().filter(|x| !x.is_finite()).for_each(|x| *x = Complex32::ZERO);
        Ok(samples)
    };
    let length = recording.info().samples.unwrap_or(0);
    let starts = (0..length).step_by((length / PLACES).max(IDENTIFY_SAMPLES as u64) as usize);
    let energies = starts.map(|start| Ok((start, vector::energy(&read(start)?))));
    let energies: Vec<(u64, f64)> = energies.collect::<Result<_>>()?;
    let loudest = energies.iter().map(|place| place.1).fold(0.0, f64::max);
    let start = energies.iter().find(|place| place.1 >= loudest / 2.0).map_or(0, |place| place.0);
    Ok((start, read(start)?))
}

/// `text` as one word for a POSIX shell.
fn quoted(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_-+.,/:=@".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

impl Ofdm {
    /// Looks at the first channels of a file, and keeps the cleanest. A stream is not read.
    pub(super) fn find(
        path: &Path,
        recording: &Recording,
        options: &OpenOptions,
    ) -> Result<Option<Self>> {
        let (info, mut best) = (recording.info(), None::<(Identified, usize)>);
        for channel in (0..info.channels.min(MAX_CHANNELS)).filter(|_| !info.is_stream) {
            let (first, samples) = loud_stretch(recording, channel)?;
            let Some(mut found) = identify(&samples) else { continue };
            let period = found.period_samples() as u64;
            found.start = found.start.map(|start| ((first + start as u64) % period) as usize);
            if best.is_none_or(|(best, _)| found.score > best.score) {
                best = Some((found, channel));
            }
        }
        Ok(best.map(|(found, channel)| {
            let fits = |preset: &Preset| {
                info.sample_rate_hz.is_none_or(|rate| preset.has_rate(rate))
                    && (preset.subcarriers, preset.prefixes) == (found.subcarriers, found.prefixes)
            };
            let presets = Preset::all().into_iter().filter(fits).map(|preset| preset.name);
            let replay = replay_command(&found, channel, path, recording, options);
            Self { found, channel, presets: presets.collect(), replay }
        }))
    }

    /// The table's rows.
    pub(super) fn rows(&self) -> Vec<(&'static str, String)> {
        let Identified { subcarriers, prefixes, start, score, is_sure } = self.found;
        let doubt = if is_sure { "" } else { "unsure, but perhaps " };
        let timing = match start {
            Some(start) if prefixes.is_uniform() => format!("a symbol starts at sample {start}"),
            Some(start) => format!("a long prefix starts at sample {start}"),
            None => "it changes, as between packets".into(),
        };
        let mut rows = vec![
            (
                "OFDM",
                format!(
                    "{doubt}{subcarriers} subcarriers, prefix {prefixes} (prefix correlation {score:.2})"
                ),
            ),
            ("symbol timing", timing),
        ];
        rows.extend(
            (!self.presets.is_empty()).then(|| ("presets that fit", self.presets.join(", "))),
        );
        rows.push(("to sense on it", self.replay.clone()));
        rows
    }

    pub(super) fn to_json(&self) -> Value {
        let Identified { subcarriers, prefixes, start, score, is_sure } = self.found;
        json!({
            "channel": self.channel,
            "subcarriers": subcarriers,
            "cp": prefixes.lengths().take(prefixes.period()).collect::<Vec<_>>(),
            "start": start,
            "prefix_correlation": score,
            "sure": is_sure,
            "presets": self.presets,
            "replay": self.replay,
        })
    }
}

/// The command, with capitals for what the file does not tell.
fn replay_command(
    found: &Identified,
    channel: usize,
    path: &Path,
    recording: &Recording,
    options: &OpenOptions,
) -> String {
    let (info, path) = (recording.info(), path.to_string_lossy());
    let file = quoted(&if path.starts_with('-') { format!("./{path}") } else { path.into() });
    if recording.extension("fullframe:version").is_some() && info.channels == 2 {
        return format!("fullframe replay {file}");
    }
    let is_tx = info.channels == 1 && found.start == Some(0) && found.score > CLEAN_SCORE;
    let mut words = vec![match info.channels {
        1 if is_tx => format!("fullframe replay RX --tx {file}"),
        1 => format!("fullframe replay {file} --tx TX"),
        2 => format!("fullframe replay {file} --tx-channel {channel}"),
        _ => format!("fullframe replay {file} --tx-channel {channel} --rx-channel N"),
    }];
    let side = if is_tx { "tx-" } else { "" };
    words.extend(options.format.map(|format| format!("--{side}format {format}")));
    words
        .extend(options.variable.as_ref().map(|name| format!("--{side}variable {}", quoted(name))));
    words.extend(options.channels.filter(|_| !is_tx).map(|count| format!("--channels {count}")));
    words.push(format!("--subcarriers {} --cp {}", found.subcarriers, found.prefixes));
    words.extend(info.sample_rate_hz.is_none().then(|| "--sample-rate HZ".into()));
    words.extend(info.center_freq_hz.is_none().then(|| "--center-freq HZ".into()));
    words.join(" ")
}

//! `fullframe convert`.

use std::path::PathBuf;

use serde_json::{Map, Value};

use super::info::InputArgs;
use crate::error::require;
use crate::recording::{
    OpenOptions, Recording, SampleReader, SampleType, SigmfWriter, WriteOptions,
};
use crate::{Complex32, Result, text};

/// Samples copied at a time, over all channels.
const BLOCK_SAMPLES: usize = 1 << 16;

/// Turn any recording into SigMF
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fullframe convert baseband.wav capture
  fullframe convert usrp_samples.dat capture --format ci16 --sample-rate 50M --center-freq 5.8G")]
pub(super) struct Args {
    /// Any recording that `info` reads, or - for standard input
    file: PathBuf,
    /// The stem of the .sigmf-meta and .sigmf-data files to write
    output: PathBuf,
    #[command(flatten)]
    input: InputArgs,
    /// Keep only this channel, counted from 0; repeat it to keep several, in that order
    #[arg(long, value_name = "N")]
    channel: Vec<usize>,
    /// The sample rate to record, such as 50e6 or 50M [default: the input's]
    #[arg(long, value_name = "HZ", value_parser = text::number)]
    sample_rate: Option<f64>,
    /// The centre frequency to record, such as 5.8G [default: the input's]
    #[arg(long, value_name = "HZ", value_parser = text::number)]
    center_freq: Option<f64>,
    /// The description to record [default: the input's]
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// The sample type to write: cf32 or ci16
    #[arg(long, value_name = "TYPE", default_value = "cf32")]
    to: SampleType,
    /// With --to ci16, multiply samples by this first; after that, 1 is full scale [default: 1]
    #[arg(long, value_name = "FACTOR", value_parser = text::number)]
    scale: Option<f64>,
    /// Replace an existing recording
    #[arg(long)]
    force: bool,
}

pub(super) fn run(args: Args) -> Result<()> {
    require!(
        args.scale.is_none() || args.to == SampleType::CI16,
        "--scale applies only to ci16; add --to ci16, or leave it out"
    );
    let channel = args.channel.first().copied().unwrap_or(0);
    let recording = Recording::open(&args.file, &OpenOptions { channel, ..args.input.options() })?;
    let info = recording.info();
    let channels =
        if args.channel.is_empty() { (0..info.channels).collect() } else { args.channel };
    let mut reader = recording.reader(&channels)?;
    for &channel in channels.iter().filter(|_| !info.is_stream) {
        require!(
            recording.reader(&[channel])?.remaining() == reader.remaining(),
            "the channels differ in length; convert them one at a time with --channel"
        );
    }
    let paths = SigmfWriter::paths(&args.output)?;
    require!(
        !paths.iter().any(|path| recording.is_stored_in(path)),
        "{} is the input; write to another name",
        args.output.display()
    );

    let options = WriteOptions {
        sample_type: args.to,
        scale: args.scale.unwrap_or(1.0) as f32,
        channels: channels.len(),
        sample_rate_hz: args.sample_rate.or(info.sample_rate_hz),
        center_freq_hz: args.center_freq.or(info.center_freq_hz),
        description: args.description.or(info.description.clone()),
        overwrite: args.force,
        fields: own_fields(&recording, &channels, args.scale.unwrap_or(1.0)),
        hardware: recording.extension("core:hw").and_then(|own| own.as_str()).map(str::to_owned),
        started: None,
    };
    let mut blocks =
        vec![vec![Complex32::ZERO; BLOCK_SAMPLES / channels.len() + 1]; channels.len()];
    // Nothing is created until the input has given something.
    // A given centre frequency replaces all of the input's.
    let mut retunes = if args.center_freq.is_some() { &[] } else { recording.retunes() };
    let until_retune = |retunes: &[(u64, f64)], time: u64| {
        retunes.iter().map(|&(start, _)| start).find(|&start| start > time).unwrap_or(u64::MAX)
            - time
    };
    let first = next_block(&mut reader, &mut blocks, |lost| until_retune(retunes, lost))?;
    require!(first.is_some(), "the input holds no samples; check what feeds it");
    let mut writer = SigmfWriter::create(&args.output, &options)?;
    if !info.gaps.is_empty() || !retunes.is_empty() {
        writer.defer_metadata()?;
    }
    let (mut next, mut time) = (first, 0u64);
    while let Some((lost, count)) = next {
        time += lost;
        while let [(_, hz), later @ ..] = retunes
            && retunes[0].0 <= time
        {
            writer.retune(*hz)?;
            retunes = later;
        }
        let index = info.first_index.saturating_add(time);
        writer.write(index, &blocks.iter().map(|block| &block[..count]).collect::<Vec<_>>())?;
        time += count as u64;
        next = next_block(&mut reader, &mut blocks, |lost| until_retune(retunes, time + lost))?;
    }
    let samples = writer.finish()?.samples;
    if options.sample_rate_hz.is_none() {
        tracing::warn!("the input does not give its sample rate; --sample-rate records one");
    }
    let name = text::printable(&paths[0].to_string_lossy());
    super::print(&format!("{name}: {samples} samples of {}\n", args.to))
}

/// The `fullframe:` fields that still hold for these channels at this scale.
fn own_fields(recording: &Recording, channels: &[usize], scale: f64) -> Map<String, Value> {
    let mut fields = recording.own_fields();
    let old = fields.shift_remove("fullframe:full_scales");
    if old.is_some() || (scale != 1.0 && !fields.is_empty()) {
        let old = |channel: usize| old.as_ref()?.get(channel)?.as_f64();
        let scales = channels.iter().map(|&channel| old(channel).unwrap_or(1.0) / scale);
        fields.insert("fullframe:full_scales".into(), scales.collect());
    }
    // These say that RX is channel 0 and TX is channel 1.
    if !channels.iter().copied().eq(0..recording.info().channels) {
        for key in ["fullframe:version", "fullframe:channels", "fullframe:lead_in"] {
            fields.shift_remove(key);
        }
    }
    fields
}

/// Skips any gap and reads up to the next, or as far as `limit` allows after a gap of that length.
/// Returns the samples lost and read, until the end.
fn next_block(
    reader: &mut SampleReader,
    blocks: &mut [Vec<Complex32>],
    limit: impl Fn(u64) -> u64,
) -> Result<Option<(u64, usize)>> {
    let lost = reader.skip(reader.gap_ahead())?;
    let len = reader.unbroken_ahead().min(limit(lost)).min(blocks[0].len() as u64) as usize;
    let mut slices: Vec<_> = blocks.iter_mut().map(|block| &mut block[..len]).collect();
    let count = reader.read(&mut slices)?;
    Ok((count > 0).then_some((lost, count)))
}

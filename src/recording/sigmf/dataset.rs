//! One SigMF recording: from its metadata to where its samples lie.

use std::path::{Path, PathBuf};

use sha2::{Digest, Sha512};

use super::metadata::{self, Capture, Count, Metadata, Real};
use super::{DATA, Store, beside, check_channels};
use crate::error::require;
use crate::recording::decode::Encoding;
use crate::recording::extent::{Extent, unreadable};
use crate::recording::layout::{Plane, Run};
use crate::recording::{Container, OpenOptions, Recording, SampleType};
use crate::{Error, Result};

pub(super) fn open(store: &Store, meta_path: &Path, options: &OpenOptions) -> Result<Recording> {
    let meta: Metadata = metadata::parse(&store.open(meta_path)?.data)?;
    let mut warnings = Vec::new();
    let sample_type = sample_type(&meta, options.format, &mut warnings)?;
    meta.check_extensions()?;
    let width = row_width(&meta, sample_type)?;
    let data_path = data_path(store, meta_path, &meta)?;
    let file = store.open(&data_path).map_err(|error| error.at(data_path.display()))?;
    let Count(trailing) = meta.field("core:trailing_bytes")?.unwrap_or_default();
    let data = file.data.part(0, file.data.len().saturating_sub(trailing));
    let timeline = Timeline::new(&meta, data.len(), (width * sample_type.scalar.bytes()) as u64)?;

    let plane = Plane { data, encoding: Encoding::of(sample_type), width, runs: timeline.runs };
    let mut recording = Recording::new(Container::Sigmf, sample_type, plane.pairs());
    recording.set_tunings(timeline.tunings);
    let info = &mut recording.info;
    info.first_index = timeline.first_index;
    info.description = meta.field("core:description").ok().flatten();
    if let Some(Real(rate)) = meta.field("core:sample_rate")? {
        require!(rate >= 0.0, "core:sample_rate is {rate}; correct it, or leave it out");
        info.sample_rate_hz = (rate > 0.0).then_some(rate);
    }
    if timeline.restarts {
        warnings.push("core:global_index runs backwards; no gap is assumed there".into());
    }
    info.warnings = warnings;
    if timeline.cut_short || file.cut_short {
        // Its checksum cannot match.
        recording.warn_cut_short();
    } else if let Some(hash) = meta.field::<String>("core:sha512")? {
        recording.info.checksum_verified = verify(file.data, &hash, options)?;
    }
    Ok(Recording { global: meta.global, files: vec![meta_path.to_owned(), data_path], ..recording })
}

fn sample_type(
    meta: &Metadata,
    format: Option<SampleType>,
    warnings: &mut Vec<String>,
) -> Result<SampleType> {
    let name = meta.field::<String>("core:datatype")?.map(|name| name.trim().to_lowercase());
    let stated = name.as_deref().and_then(SampleType::from_sigmf);
    match (format, name) {
        (Some(format), Some(name)) if stated != Some(format) => {
            warnings.push(format!("its metadata says {name}; reading {format} as --format asks"));
            Ok(format)
        }
        (Some(format), _) => Ok(format),
        (None, None) => Err(Error::invalid("core:datatype is missing; add it, or pass --format")),
        (None, Some(name)) => {
            let stated = stated.ok_or_else(|| {
                Error::invalid(format!(
                    "core:datatype `{name}` is not a core SigMF type; convert the samples to one, such as cf32_le"
                ))
            })?;
            if stated.scalar.bytes() > 1 && !name.contains('_') {
                warnings.push(format!("core:datatype gives no byte order; reading {stated}"));
            }
            Ok(stated)
        }
    }
}

/// Numbers per sample. Two real channels are one channel's I and Q.
fn row_width(meta: &Metadata, sample_type: SampleType) -> Result<usize> {
    let Count(channels) = meta.field("core:num_channels")?.unwrap_or(Count(1));
    let channels = channels.try_into().unwrap_or(usize::MAX);
    check_channels(channels)?;
    require!(
        sample_type.complex || channels == 2,
        "it holds {channels} channel(s) of real samples ({sample_type}), but I and Q are needed; \
         record complex baseband, or two real channels"
    );
    Ok(if sample_type.complex { 2 * channels } else { 2 })
}

fn data_path(store: &Store, meta_path: &Path, meta: &Metadata) -> Result<PathBuf> {
    let stem = meta_path.with_extension("");
    let path = match meta.field::<String>("core:dataset")? {
        Some(name) => beside(meta_path, &name)?,
        None => store.find(&stem, DATA).unwrap_or_else(|| super::with_ending(&stem, DATA)),
    };
    if !store.has(&path) {
        require!(
            meta.field("core:metadata_only")? != Some(true),
            "it is metadata only (core:metadata_only), with no samples"
        );
        let name = path.file_name().unwrap_or_default().display();
        return Err(Error::invalid(format!(
            "its dataset {name} is missing; put it beside the metadata"
        )));
    }
    Ok(path)
}

/// The capture segments, placed in time and in the file.
#[derive(Default)]
struct Timeline {
    runs: Vec<Run>,
    /// The first sample and the centre frequency of each capture that states one.
    tunings: Vec<(u64, f64)>,
    first_index: u64,
    cut_short: bool,
    restarts: bool,
}

impl Timeline {
    fn new(meta: &Metadata, data_bytes: u64, row_bytes: u64) -> Result<Self> {
        let stated = |capture: &Capture| capture.sample_start.unwrap_or_default().0;
        require!(
            meta.captures.is_sorted_by_key(stated),
            "its captures are out of order; sort them by core:sample_start"
        );
        // Writers disagree on whether `core:sample_start` includes `core:offset`.
        let Count(origin) = meta.field("core:offset")?.unwrap_or_default();
        let first = meta.captures.first().map_or(0, stated);
        let origin = if first >= origin { origin } else { 0 };
        // Samples before the first capture, or without any, are samples all the same.
        let opening = Capture::at(origin);
        let has_opening = meta.captures.is_empty() || first > origin;
        let mut captures =
            has_opening.then_some(&opening).into_iter().chain(&meta.captures).peekable();

        let first_index = meta.captures.first().and_then(|capture| capture.global_index);
        let first_index =
            first_index.map_or(origin, |index| index.0.saturating_sub(first - origin));
        let mut timeline = Self { first_index, ..Self::default() };
        // `index` is what the next capture's global index would be if nothing were lost.
        let (mut time, mut index, mut offset) = (0u64, first_index, 0u64);
        let (rate, mut stamp) =
            (meta.field("core:sample_rate")?.map_or(0.0, |Real(rate)| rate), None);
        while let Some(capture) = captures.next() {
            if let Some(Count(global)) = capture.global_index {
                timeline.restarts |= global < index;
                time = time.saturating_add(global.saturating_sub(index));
                index = global;
            } else if let (Some((now, step_s)), Some((then, since))) = (capture.time(), stamp) {
                // gr-sigmf marks an overflow only by the time of a new capture.
                let lost = now.duration_since(then).map_or(0.0, |own| own.as_secs_f64() * rate)
                    - (time - since) as f64;
                let lost = if lost > 0.5 + step_s * rate { lost.round() as u64 } else { 0 };
                (time, index) = (time.saturating_add(lost), index.saturating_add(lost));
            }
            stamp = capture.time().map(|(now, _)| (now, time)).or(stamp);
            require!(time < 1 << 63, "its gaps are impossibly long; check core:global_index");
            timeline.tunings.extend(capture.frequency.map(|Real(hz)| (time, hz)));
            offset = offset.saturating_add(capture.header_bytes.unwrap_or_default().0);
            let left = data_bytes.saturating_sub(offset);
            let declared = captures.peek().map(|next| stated(next) - stated(capture));
            let samples = declared.unwrap_or(u64::MAX).min(left / row_bytes);
            if samples > 0 {
                timeline.runs.push(Run { start: time, samples, offset });
            }
            if declared != Some(samples) {
                timeline.cut_short =
                    declared.is_some() || offset > data_bytes || !left.is_multiple_of(row_bytes);
                break;
            }
            time += samples;
            index += samples;
            offset += samples * row_bytes;
        }
        Ok(timeline)
    }
}

/// Returns whether the sum was checked.
fn verify(data: Extent, hash: &str, options: &OpenOptions) -> Result<bool> {
    // An empty dataset has a plainer message of its own.
    if !options.verify_checksum || !(1..=options.checksum_limit_bytes).contains(&data.len()) {
        return Ok(false);
    }
    require!(
        has_sha512(data, hash)?,
        "the samples do not match core:sha512, so they are changed or cut short; pass --no-checksum to read them anyway"
    );
    Ok(true)
}

pub(super) fn has_sha512(data: Extent, hash: &str) -> Result<bool> {
    let mut hasher = Sha512::new();
    let mut data = std::io::BufReader::with_capacity(1 << 16, data);
    std::io::copy(&mut data, &mut hasher).map_err(unreadable)?;
    Ok(format!("{:x}", hasher.finalize()).eq_ignore_ascii_case(hash.trim()))
}

//! Writes a SigMF recording that can be opened at every moment.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{ARCHIVES, COLLECTION, DATA, META, has_ending, with_ending};
use crate::error::require;
use crate::recording::info::OWN_PREFIX;
use crate::recording::{
    Kind, RawWriter, WriteOptions, WriteSummary, check_output, unwritable, write_file,
};
use crate::{Complex32, Result, limits};

const SIGMF_VERSION: &str = "1.2.5";
/// The version of the `fullframe:` fields.
const EXTENSION_VERSION: &str = "1.0.0";
/// The schema's bound on rates and frequencies.
const MAX_HZ: f64 = 1e12;

/// Writes frames to a `.sigmf-data` file, with one capture segment per unbroken run.
///
/// The metadata is on disk from the start, and a new segment enters it before its samples are
/// written. It is replaced by renaming a finished copy, so on a full disk the old one stands, and
/// still describes every sample. It carries no checksum, which a kill would leave wrong.
#[derive(Debug)]
pub struct SigmfWriter {
    data: RawWriter,
    meta_path: PathBuf,
    /// The metadata up to the list of captures.
    head: String,
    /// The captures so far, as JSON. They are kept as text because each new one rewrites them all.
    captures: String,
    center_freq_hz: Option<f64>,
    /// The time of day of the first sample.
    started: Option<std::time::SystemTime>,
    /// The global index that would continue the last segment.
    next_index: u64,
    /// The samples written before the last segment, and where it starts in `captures`.
    last_segment: (u64, usize),
    metadata_deferred: bool,
}

impl SigmfWriter {
    /// Starts a recording. `path` is its stem, or the name of either of its files.
    pub fn create(path: &Path, options: &WriteOptions) -> Result<Self> {
        let [meta_path, data_path] = Self::paths(path)?;
        let head = format!("{{\n\"global\": {:#},\n\"captures\": [", global(options)?);
        check_output(&meta_path, Kind::Irreplaceable, options.overwrite)?;
        let mut writer = Self {
            data: RawWriter::create(&data_path, options)?,
            meta_path,
            head,
            captures: String::new(),
            center_freq_hz: options.center_freq_hz,
            started: options.started,
            next_index: 0,
            last_segment: (0, 0),
            metadata_deferred: false,
        };
        if let Err(error) = writer.start_segment(0) {
            // An empty dataset would only block the next attempt.
            writer.metadata_deferred = true;
            let _ = writer.finish_or_remove();
            return Err(error);
        }
        Ok(writer)
    }

    /// The metadata file and the data file of the recording that `path` names.
    pub(crate) fn paths(path: &Path) -> Result<[PathBuf; 2]> {
        let is_folder = path.file_name().is_none() || path.to_string_lossy().ends_with('/');
        let is_bundle = ARCHIVES.iter().chain(&[COLLECTION]).any(|end| has_ending(path, end));
        require!(
            !is_folder && !is_bundle && path.as_os_str() != "-",
            "cannot record to `{}`: a recording is a {META} and a {DATA} file; give their stem, such as `capture`",
            path.display()
        );
        let is_named = has_ending(path, META) || has_ending(path, DATA);
        let stem = if is_named { path.with_extension("") } else { path.to_owned() };
        Ok([META, DATA].map(|ending| with_ending(&stem, ending)))
    }

    /// Writes the metadata only in [`finish`](Self::finish), which is quicker with many gaps.
    pub(crate) fn defer_metadata(&mut self) -> Result<()> {
        self.metadata_deferred = true;
        if !self.data.draft.is_published() {
            return Ok(());
        }
        match std::fs::remove_file(&self.meta_path) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                Err(unwritable(&self.meta_path, &error))
            }
            _ => Ok(()),
        }
    }

    /// Appends one frame: a slice for each channel, all of one length.
    ///
    /// `global_index` is the first sample's index in the radio's stream. Where it jumps, the
    /// samples between are recorded as lost. After an error the recording ends with the last
    /// whole frame.
    pub fn write(&mut self, global_index: u64, channels: &[&[Complex32]]) -> Result<()> {
        let samples = self.data.frame_len(channels)? as u64;
        require!(
            (self.next_index..1 << 63).contains(&global_index),
            "a frame starts at sample {global_index}; it must be from {} to 2^63 - 1",
            self.next_index
        );
        if global_index != self.next_index {
            self.start_segment(global_index)?;
        }
        let replaces = !self.data.draft.is_published();
        self.data.write(channels)?;
        self.next_index += samples;
        match (replaces, self.metadata_deferred) {
            (true, true) => self.defer_metadata(),
            (true, false) => self.save_metadata(&self.captures, ""),
            (false, _) => Ok(()),
        }
    }

    /// Says that the samples from here on were taken at another centre frequency.
    pub(crate) fn retune(&mut self, center_freq_hz: f64) -> Result<()> {
        if self.center_freq_hz.replace(center_freq_hz) == Some(center_freq_hz) {
            return Ok(());
        }
        self.start_segment(self.next_index)
    }

    /// Ends the recording.
    pub fn finish(self) -> Result<WriteSummary> {
        if self.metadata_deferred {
            self.save_metadata(&self.captures, "")?;
        }
        self.data.finish()
    }

    /// Removes the files if they hold no sample, since they would only block the next attempt.
    pub(crate) fn finish_or_remove(self) -> Result<()> {
        if self.data.samples() > 0 || !self.data.draft.is_published() {
            return self.finish().map(drop);
        }
        let paths = Self::paths(&self.meta_path)?;
        let made = |path: &&PathBuf| path.symlink_metadata().is_ok_and(|kind| kind.is_file());
        paths.iter().filter(made).for_each(|path| drop(std::fs::remove_file(path)));
        Ok(())
    }

    fn start_segment(&mut self, global_index: u64) -> Result<()> {
        let written = self.data.samples();
        // A segment that got no samples is replaced.
        let kept = match self.last_segment {
            (start, at) if start == written => at,
            _ => self.captures.len(),
        };
        let mut capture =
            json!({ "core:sample_start": written, "core:global_index": global_index });
        if let Some(hz) = self.center_freq_hz {
            capture["core:frequency"] = hz.into();
        }
        if let Some(time) = self.started.filter(|_| kept == 0) {
            capture["core:datetime"] = humantime::format_rfc3339_micros(time).to_string().into();
        }
        let entry = format!("{}\n  {capture}", if kept == 0 { "" } else { "," });
        if (self.head.len() + kept + entry.len() + 32) as u64 > limits::METADATA_BYTES {
            return Err(unwritable(&self.meta_path, &"it has too many gaps to list"));
        }
        if !self.metadata_deferred {
            self.save_metadata(&self.captures[..kept], &entry)?;
        }
        self.captures.replace_range(kept.., &entry);
        self.last_segment = (written, kept);
        self.next_index = global_index;
        Ok(())
    }

    fn save_metadata(&self, captures: &str, last: &str) -> Result<()> {
        // An earlier recording stays whole until there are samples to replace it.
        if !self.data.draft.is_published() {
            return Ok(());
        }
        let json = [&self.head, captures, last, "\n],\n\"annotations\": []\n}\n"].concat();
        write_file(&self.meta_path, json.as_bytes())
    }
}

fn global(options: &WriteOptions) -> Result<Value> {
    let mut global = json!({
        "core:datatype": options.sample_type.to_string(),
        "core:version": SIGMF_VERSION,
        "core:num_channels": options.channels,
        "core:recorder": concat!("fullframe ", env!("CARGO_PKG_VERSION")),
    });
    if let Some(hz) = options.sample_rate_hz {
        require!(
            (1.0..=MAX_HZ).contains(&hz),
            "the sample rate is {hz:?} Hz; SigMF takes 1 to 1e12"
        );
        global["core:sample_rate"] = hz.into();
    }
    if let Some(hz) = options.center_freq_hz {
        require!(hz.abs() <= MAX_HZ, "the centre frequency is {hz:?} Hz; SigMF takes up to 1e12");
    }
    if let Some(description) = &options.description {
        global["core:description"] = description.as_str().into();
    }
    if let Some(hardware) = &options.hardware {
        global["core:hw"] = hardware.as_str().into();
    }
    let own = &options.fields;
    if !own.is_empty() {
        global["core:extensions"] =
            json!([{ "name": "fullframe", "version": EXTENSION_VERSION, "optional": true }]);
    }
    for (key, value) in own {
        let key = key.strip_prefix(OWN_PREFIX).unwrap_or(key);
        global[format!("{OWN_PREFIX}{key}")] = value.clone();
    }
    Ok(global)
}

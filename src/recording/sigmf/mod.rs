//! SigMF: recordings, collections and archives.

mod archive;
mod dataset;
mod metadata;
mod writer;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

pub use writer::SigmfWriter;

use super::extent::Extent;
use super::{MAX_CHANNELS, OpenOptions, Recording, lower_name};
use crate::error::require;
use crate::{Error, Result};

const META: &str = ".sigmf-meta";
const DATA: &str = ".sigmf-data";
const COLLECTION: &str = ".sigmf-collection";
const ARCHIVES: [&str; 5] = [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar"];

/// Opens whatever SigMF `path` names, or gives `None` if it names none.
pub(super) fn open(path: &Path, options: &OpenOptions) -> Result<Option<Recording>> {
    let is_file = path.metadata().is_ok_and(|kind| !kind.is_dir());
    let mut endings = [META, COLLECTION].into_iter().chain(ARCHIVES);
    if !is_file && let Some(found) = endings.find_map(|ending| Store::Disk.find(path, ending)) {
        return open(&found, options);
    }
    let recording = if has_ending(path, META) {
        dataset::open(&Store::Disk, path, options)?
    } else if has_ending(path, COLLECTION) {
        open_collection(&Store::Disk, path, options)?
    } else if has_ending(path, DATA) {
        match Store::Disk.find(&path.with_extension(""), META) {
            Some(meta) => dataset::open(&Store::Disk, &meta, options)?,
            None if options.format.is_some() || !is_file => return Ok(None),
            None => {
                return Err(Error::invalid(format!(
                    "its {META} file is missing; put it beside the data, or pass --format to read the data alone"
                )));
            }
        }
    } else if ARCHIVES.iter().any(|ending| has_ending(path, ending)) {
        let mut recording = open_archive(path, options)?;
        recording.files = vec![path.to_owned()];
        recording
    } else {
        return Ok(None);
    };
    Ok(Some(recording))
}

fn has_ending(path: &Path, ending: &str) -> bool {
    lower_name(path).ends_with(ending)
}

/// Unlike `with_extension`, this keeps a stem such as `capture_2.4GHz` whole.
fn with_ending(stem: &Path, ending: &str) -> PathBuf {
    let mut path = stem.as_os_str().to_owned();
    path.push(ending);
    path.into()
}

/// The file beside `path` that metadata names. The specification allows no folder in the name.
fn beside(path: &Path, name: &str) -> Result<PathBuf> {
    require!(
        Path::new(name).file_name().is_some_and(|last| last == name),
        "`{name}` is not a plain file name; put that file beside the metadata and name it alone"
    );
    Ok(path.with_file_name(name))
}

/// Where a recording's files are.
enum Store {
    Disk,
    Archive(BTreeMap<PathBuf, archive::Member>),
}

impl Store {
    fn has(&self, path: &Path) -> bool {
        match self {
            Self::Disk => path.is_file(),
            Self::Archive(members) => members.contains_key(path),
        }
    }

    fn find(&self, stem: &Path, ending: &str) -> Option<PathBuf> {
        let spellings = [ending.to_owned(), ending.to_uppercase()];
        spellings.iter().map(|ending| with_ending(stem, ending)).find(|path| self.has(path))
    }

    fn open(&self, path: &Path) -> Result<archive::Member> {
        match self {
            Self::Disk => Ok(archive::Member { data: Extent::open(path)?, cut_short: false }),
            Self::Archive(members) => {
                members.get(path).cloned().ok_or_else(|| Error::invalid("it is not in the archive"))
            }
        }
    }
}

fn open_archive(path: &Path, options: &OpenOptions) -> Result<Recording> {
    let members = archive::members(path)?;
    // macOS adds a `._` twin of each file.
    let named = |ending| -> Vec<PathBuf> {
        let wanted =
            |path: &&PathBuf| has_ending(path, ending) && !lower_name(path).starts_with("._");
        members.keys().filter(wanted).cloned().collect()
    };
    let (collections, metas) = (named(COLLECTION), named(META));
    let store = Store::Archive(members);
    match (&collections[..], &metas[..]) {
        (_, []) => Err(Error::invalid(format!(
            "the archive holds no {META} file; it is cut short, or is not SigMF"
        ))),
        (_, [meta]) => dataset::open(&store, meta, options),
        ([collection], _) => open_collection(&store, collection, options),
        _ => open_together(&store, &metas, options),
    }
}

#[derive(Deserialize)]
struct CollectionFile {
    collection: Collection,
}

#[derive(Deserialize)]
struct Collection {
    #[serde(rename = "core:streams")]
    streams: Vec<Value>,
}

fn open_collection(store: &Store, path: &Path, options: &OpenOptions) -> Result<Recording> {
    let CollectionFile { collection } = metadata::parse(&store.open(path)?.data)?;
    check_channels(collection.streams.len())?;
    let mut metas = Vec::new();
    for stream in &collection.streams {
        // Version 1.0 wrote a stream as a list: [name, hash].
        let field = |key: &str, index: usize| stream.get(key).or(stream.get(index))?.as_str();
        let name = field("name", 0).ok_or_else(|| Error::invalid("a stream has no name"))?;
        let name = name.strip_suffix(META).unwrap_or(name);
        let stem = beside(path, name)?;
        // In an archive, each recording has a folder of its own.
        let meta = store.find(&stem, META).or_else(|| store.find(&stem.join(name), META));
        let meta = meta.ok_or_else(|| {
            Error::invalid(format!("{name}{META} is missing; put it beside the collection"))
        })?;
        if let Some(hash) = field("hash", 1).filter(|_| options.verify_checksum) {
            let data = store.open(&meta)?.data;
            metadata::check_size(data.len())?;
            require!(
                dataset::has_sha512(data, hash)?,
                "{name}{META} has changed since the collection was made; pass --no-checksum to read it anyway"
            );
        }
        metas.push(meta);
    }
    open_together(store, &metas, options)
}

pub(super) fn check_channels(count: usize) -> Result<()> {
    require!(
        (1..=MAX_CHANNELS).contains(&count),
        "it has {count} channels; from 1 to {MAX_CHANNELS} can be read"
    );
    Ok(())
}

/// Several recordings as the channels of one. Each starts at its own first sample.
fn open_together(store: &Store, metas: &[PathBuf], options: &OpenOptions) -> Result<Recording> {
    check_channels(metas.len())?;
    let (mut channels, mut names, mut files) = (Vec::new(), Vec::new(), Vec::new());
    let (mut chosen, mut rate, mut warnings) = (None, None, Vec::new());
    for meta in metas {
        let name = meta.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let mut part = dataset::open(store, meta, options).map_err(|error| error.at(&name))?;
        if let Some(own) = part.info.sample_rate_hz {
            let first = *rate.get_or_insert(own);
            require!(
                own == first,
                "its recordings have different sample rates ({first} and {own} Hz); name one recording's {META} file"
            );
        }
        warnings.extend(part.info.warnings.iter().map(|warning| format!("{name}: {warning}")));
        let is_chosen = channels.len() <= options.channel;
        channels.append(&mut part.channels);
        check_channels(channels.len())?;
        names.resize(channels.len(), name);
        files.append(&mut part.files);
        if is_chosen {
            chosen = Some(part);
        }
    }
    let mut all = chosen.ok_or_else(|| Error::invalid("it lists no recording"))?;
    all.info.channels = channels.len();
    all.info.channel_names = names;
    all.info.sample_rate_hz = rate;
    all.info.warnings = warnings;
    Ok(Recording { channels, files, ..all })
}

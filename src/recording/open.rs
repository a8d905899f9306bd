//! Decides what kind of recording a path names.

use std::path::Path;

use super::extent::{Extent, unreadable};
use super::{Container, OpenOptions, Recording, lower_name, mat, npy, raw, sigmf, stream, wav};
use crate::Result;
use crate::error::require;

const COMPRESSED: [&str; 8] = ["gz", "xz", "zip", "zst", "bz2", "7z", "tar", "tgz"];

pub(super) fn by_kind(path: &Path, options: &OpenOptions) -> Result<Recording> {
    if stream::is_stdin(path) {
        return raw::open_stream(path, options);
    }
    if let Some(recording) = sigmf::open(path, options)? {
        return Ok(recording);
    }
    let kind = path.metadata().map_err(unreadable)?;
    require!(!kind.is_dir(), "it is a folder; name a recording inside it");
    if !kind.is_file() {
        return raw::open_stream(path, options);
    }
    let data = Extent::open(path)?;
    require!(data.len() > 0, "the file is empty; check how it was recorded");
    let name = lower_name(path);
    let container = match by_signature(&data.peek(0, 16)?) {
        Some(container) => container,
        None => by_extension(name.rsplit_once('.').map_or("", |(_, extension)| extension))?,
    };
    let mut recording = match container {
        Container::Wav => wav::open(&data, &name)?,
        Container::Numpy => npy::open(&data)?,
        Container::Matlab => mat::open(&data, options.variable.as_deref())?,
        _ => return raw::open_file(data, &name, options),
    };
    let stated = recording.info.sample_type;
    if options.format.is_some_and(|format| format != stated) {
        let warning = format!("--format is ignored: this {container} file says it holds {stated}");
        recording.info.warnings.push(warning);
    }
    Ok(recording)
}

/// The container that starts with these bytes, whatever the file is called.
pub(super) fn by_signature(head: &[u8]) -> Option<Container> {
    if wav::has_signature(head) {
        Some(Container::Wav)
    } else if head.starts_with(npy::SIGNATURE) {
        Some(Container::Numpy)
    } else {
        head.starts_with(b"MATLAB ").then_some(Container::Matlab)
    }
}

fn by_extension(extension: &str) -> Result<Container> {
    require!(extension != "npz", "a .npz bundle is not read; save the one array with numpy.save");
    require!(
        !COMPRESSED.contains(&extension),
        "it is packed, and not named as a SigMF archive (.sigmf, .sigmf.gz, .sigmf.xz, .sigmf.zip); unpack it first"
    );
    Ok(match extension {
        "wav" | "rf64" => Container::Wav,
        "npy" => Container::Numpy,
        "mat" => Container::Matlab,
        _ => Container::Raw,
    })
}

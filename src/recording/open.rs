//! Decides what kind of recording a path names.

use std::path::Path;
use std::sync::Arc;

use super::extent::{Extent, unreadable};
use super::messages::{Inlet, Origin};
use super::names::{is_stdin, lower_name, shown};
use super::signature::{self, by_signature};
use super::{
    Container, OpenOptions, Recording, cf32_bytes, gnuradio, hdf5, mat, npy, raw, sdrangel, sigmf,
    wav,
};
use crate::error::require;
use crate::{Complex32, Error, Result, text, zmq};

const COMPRESSED: [&str; 8] = ["gz", "xz", "zip", "zst", "bz2", "7z", "tar", "tgz"];

impl Recording {
    /// Opens a file, a named pipe, standard input (`-`) or a ZeroMQ socket (`tcp://HOST:PORT`).
    ///
    /// A compressed recording is unpacked to a temporary file here. A pipe or a socket is not
    /// touched until the first read.
    pub fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        let recording = Self::open_quietly(path, options)?;
        for warning in &recording.info.warnings {
            tracing::warn!("{}: {}", shown(path), text::printable(warning));
        }
        Ok(recording)
    }

    /// As [`open`](Self::open), with nothing logged.
    pub(crate) fn open_quietly(path: &Path, options: &OpenOptions) -> Result<Self> {
        let mut recording = by_kind(path, options)
            .and_then(|recording| recording.choose(options.channel))
            .map_err(|error| error.at(shown(path)))?;
        recording.path = path.to_owned();
        // Standard input may be redirected from a file.
        recording.files.push(if is_stdin(path) { "/dev/stdin".into() } else { path.into() });
        Ok(recording)
    }

    /// A stream of what is pushed into `inlet`, which messages call `name`.
    pub(crate) fn of_inlet(name: &Path, inlet: Arc<Inlet>, channels: usize) -> Result<Self> {
        let options = OpenOptions { channels: Some(channels), ..OpenOptions::default() };
        let recording = raw::open_messages(Origin::Program(inlet), &options);
        Ok(Self { path: name.to_owned(), ..recording.map_err(|error| error.at(shown(name)))? })
    }

    /// A recording of a copy of `samples`, which interleave `channels`. Messages call it `name`.
    pub(crate) fn of_samples(name: &Path, samples: &[Complex32], channels: usize) -> Result<Self> {
        let data = Extent::in_memory(cf32_bytes(samples));
        let options = OpenOptions { channels: Some(channels), ..OpenOptions::default() };
        let opened = raw::open_file(data, "samples.cf32", &options);
        let recording =
            opened.and_then(|raw| raw.choose(0)).map_err(|error| error.at(shown(name)))?;
        Ok(Self { path: name.to_owned(), ..recording })
    }
}

/// Reads a whole NumPy, MATLAB or HDF5 array: its shape, and its elements in C order.
pub(crate) fn read_complex_array(
    path: &Path,
    max_elements: usize,
) -> Result<(Vec<usize>, Vec<Complex32>)> {
    let recording = Recording::open(path, &OpenOptions::default())?;
    let read = match &recording.array {
        Some(array) => array.read_all(max_elements).map(|all| (array.shape.clone(), all)),
        None => Err(Error::invalid("it is not an array; give a .npy or .mat file")),
    };
    read.map_err(|error| error.at(shown(path)))
}

fn by_kind(path: &Path, options: &OpenOptions) -> Result<Recording> {
    let recording = open(path, options)?;
    let info = &recording.info;
    require!(
        options.channels.is_none_or(|channels| channels == info.channels),
        "--channels is for raw samples, and this {} file says that it has {}; leave the flag out",
        info.container,
        info.channels
    );
    Ok(recording)
}

fn open(path: &Path, options: &OpenOptions) -> Result<Recording> {
    if is_stdin(path) {
        return raw::open_stream(path, options);
    }
    if let Some(name) = path.to_str().filter(|name| zmq::is_address(name)) {
        let address = zmq::address(name)?;
        require!(
            !address.ip().is_unspecified(),
            "fullframe connects to a sender that binds; give that sender's host, such as tcp://127.0.0.1:{}",
            address.port()
        );
        return raw::open_messages(Origin::Socket((address, options.timeout)), options);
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
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let (variable, detached) = (options.variable.as_deref(), gnuradio::detached_headers(path));
    let signed = by_signature(&data.peek(0, signature::GNU_RADIO_BYTES)?);
    require!(
        signed != Some(Container::GnuRadio) || extension != "hdr",
        "it holds only GNU Radio's headers; name the file of samples beside it"
    );
    let container = match signed.or(detached.as_ref().map(|_| Container::GnuRadio)) {
        Some(container) => container,
        None => by_extension(extension)?,
    };
    let mut recording = match container {
        Container::Wav => wav::open(&data, &name)?,
        Container::Numpy if signed.is_none() && extension == "npz" => {
            npy::open_bundle(path, &data, variable)?
        }
        Container::Numpy => npy::open(&data)?,
        Container::Matlab => mat::open(path, &data, variable)?,
        Container::Hdf5 => hdf5::open(path, &data, container, variable)?,
        Container::GnuRadio => gnuradio::open(&data, detached.filter(|_| signed.is_none()))?,
        Container::Sdrangel => sdrangel::open(&data)?,
        _ => return raw::open_file(data, &name, options),
    };
    let stated = recording.info.sample_type;
    if options.format.is_some_and(|format| format != stated) {
        let warning = format!("--format is ignored: this {container} file says it holds {stated}");
        recording.info.warnings.push(warning);
    }
    Ok(recording)
}

fn by_extension(extension: &str) -> Result<Container> {
    require!(
        !COMPRESSED.contains(&extension),
        "it is packed, and not named as a SigMF archive (.sigmf, .sigmf.gz, .sigmf.xz, .sigmf.zip); unpack it first"
    );
    Ok(match extension {
        "wav" | "rf64" => Container::Wav,
        "npy" | "npz" => Container::Numpy,
        "mat" => Container::Matlab,
        "h5" | "hdf5" => Container::Hdf5,
        "sdriq" => Container::Sdrangel,
        _ => Container::Raw,
    })
}

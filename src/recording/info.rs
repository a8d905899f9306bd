//! How to open a recording, and what it turns out to hold.

use std::fmt;
use std::time::Duration;

use super::SampleType;

/// Channels in one recording.
pub(super) const MAX_CHANNELS: usize = 256;
/// What the names of this crate's own metadata fields start with.
pub(super) const OWN_PREFIX: &str = "fullframe:";

/// How to open a recording.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct OpenOptions {
    /// The sample type of a raw file. It overrides the file's name, and SigMF's `core:datatype`.
    pub format: Option<SampleType>,
    /// The channel of interest. It must exist, and where the channels of a SigMF collection differ,
    /// [`RecordingInfo`] describes this one.
    pub channel: usize,
    /// The variable to read from a .mat, .npz or HDF5 file that holds several.
    pub variable: Option<String>,
    /// How many channels a raw file or stream interleaves. One by default.
    pub channels: Option<usize>,
    /// Whether to check SigMF's SHA-512 sums. On by default.
    pub verify_checksum: bool,
    /// A larger dataset is not hashed, since that delays the start. 128 MiB by default.
    pub checksum_limit_bytes: u64,
    /// How long a ZeroMQ socket may be absent or silent. 10 s by default.
    pub timeout: Duration,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            format: None,
            channel: 0,
            variable: None,
            channels: None,
            verify_checksum: true,
            checksum_limit_bytes: 128 << 20,
            timeout: Duration::from_secs(10),
        }
    }
}

/// A kind of file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Container {
    /// Samples and nothing else.
    Raw,
    /// A SigMF recording, archive or collection.
    Sigmf,
    /// WAV or RF64.
    Wav,
    /// A NumPy .npy array, or one in a .npz bundle.
    Numpy,
    /// A variable in a MATLAB .mat file.
    Matlab,
    /// A dataset in an HDF5 file.
    Hdf5,
    /// A file from GNU Radio's File Meta Sink.
    GnuRadio,
    /// SDRangel's .sdriq.
    Sdrangel,
}

impl fmt::Display for Container {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Raw => "raw",
            Self::Sigmf => "SigMF",
            Self::Wav => "WAV",
            Self::Numpy => "NumPy",
            Self::Matlab => "MATLAB",
            Self::Hdf5 => "HDF5",
            Self::GnuRadio => "GNU Radio",
            Self::Sdrangel => "SDRangel",
        })
    }
}

/// Samples that were lost while recording.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// The first lost sample, counted from the recording's start with earlier gaps included.
    pub start: u64,
    /// How many were lost.
    pub samples: u64,
}

/// What a recording holds.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct RecordingInfo {
    /// The kind of file.
    pub container: Container,
    /// How a sample is stored.
    pub sample_type: SampleType,
    /// The sample rate, if the file gives it.
    pub sample_rate_hz: Option<f64>,
    /// The centre frequency at the start, if the file gives it.
    pub center_freq_hz: Option<f64>,
    /// Complex channels. 0 for an array that is not a stream of samples, such as a grid.
    pub channels: usize,
    /// Each channel's recording in a SigMF collection; otherwise empty.
    pub channel_names: Vec<String>,
    /// Samples per channel, gaps included. Unknown for a stream.
    pub samples: Option<u64>,
    /// The first sample's index in the radio's stream (SigMF's `core:global_index`), or 0.
    pub first_index: u64,
    /// The shape of an array, as NumPy, MATLAB or HDF5 shows it.
    pub shape: Option<Vec<usize>>,
    /// Lost samples, in order.
    pub gaps: Vec<Gap>,
    /// Standard input, a pipe or a socket: it can be read only once, and reads may block.
    pub is_stream: bool,
    /// The file ends before it should.
    pub cut_short: bool,
    /// The samples were checked against a SHA-512 sum.
    pub checksum_verified: bool,
    /// SigMF's `core:description`.
    pub description: Option<String>,
    /// What was odd about the file. Opening it logs these too.
    pub warnings: Vec<String>,
}

impl RecordingInfo {
    pub(super) fn new(container: Container, sample_type: SampleType, channels: usize) -> Self {
        Self {
            container,
            sample_type,
            sample_rate_hz: None,
            center_freq_hz: None,
            channels,
            channel_names: Vec::new(),
            samples: None,
            first_index: 0,
            shape: None,
            gaps: Vec::new(),
            is_stream: false,
            cut_short: false,
            checksum_verified: false,
            description: None,
            warnings: Vec::new(),
        }
    }
}

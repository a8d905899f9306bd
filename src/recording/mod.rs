//! IQ files: SigMF, raw samples, WAV, NumPy, MATLAB, HDF5, GNU Radio's and SDRangel's in;
//! SigMF, raw samples and NumPy out.
//!
//! Each format's parser only says where the numbers lie. One [`SampleReader`] then streams them
//! all, so memory does not grow with the recording.
//!
//! ```
//! use fullframe::Complex32;
//! use fullframe::recording::{OpenOptions, Recording, SigmfWriter, WriteOptions};
//!
//! let folder = tempfile::tempdir()?;
//! let path = folder.path().join("echo");
//! let mut writer = SigmfWriter::create(&path, &WriteOptions::default())?;
//! writer.write(0, &[&[Complex32::I; 100]])?;
//! writer.finish()?;
//!
//! let recording = Recording::open(&path, &OpenOptions::default())?;
//! let mut samples = [Complex32::ZERO; 256];
//! assert_eq!(recording.reader(&[0])?.read(&mut [&mut samples])?, 100);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod array;
mod calibration;
mod decode;
mod extent;
mod gnuradio;
mod hdf5;
mod info;
mod layout;
mod mat;
mod messages;
mod names;
mod npy;
mod npy_header;
mod npy_writer;
mod open;
mod opened;
mod output_file;
#[cfg(feature = "runtime")]
pub(crate) mod playback;
mod pmt;
mod raw;
mod raw_writer;
mod reader;
mod sample_type;
mod scene;
mod sdrangel;
mod sigmf;
mod signature;
mod socket;
mod stream;
mod truth;
mod variables;
mod wav;
mod zip_file;

pub(crate) use decode::cf32_bytes;
pub use info::{Container, Gap, OpenOptions, RecordingInfo};
pub(crate) use messages::Inlet;
pub(crate) use npy_header::Layout;
pub(crate) use npy_writer::NpyWriter;
pub(crate) use open::read_complex_array;
pub use opened::Recording;
pub(crate) use output_file::{
    Draft, Kind, check_output, is_sink, is_standard_output, resolve, same_file, unwritable,
    write_file,
};
pub(crate) use raw_writer::RawWriter;
pub use raw_writer::{WriteOptions, WriteSummary};
pub use reader::SampleReader;
pub use sample_type::SampleType;
pub use sigmf::SigmfWriter;
pub(crate) use socket::message_header;
pub(crate) use truth::TruthFile;

use info::MAX_CHANNELS;
use names::{lower_name, shown};

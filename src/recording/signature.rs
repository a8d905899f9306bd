//! The first bytes by which a container is known, whatever its file is called.

use super::Container;
use super::pmt::Pmt;

pub(super) const NUMPY: &[u8] = b"\x93NUMPY";
pub(super) const HDF5: &[u8] = b"\x89HDF\r\n\x1A\n";
/// The size of GNU Radio's dictionary of fixed fields, which is the longest signature.
pub(super) const GNU_RADIO_BYTES: usize = 149;

pub(super) fn is_gnu_radio(head: &[u8]) -> bool {
    let fields = Pmt::read(&mut &head[..head.len().min(GNU_RADIO_BYTES)]);
    fields.is_some_and(|fields| fields.get("strt").and(fields.get("cplx")).is_some())
}

/// SDRangel's header has no magic number, but it ends with the CRC-32 of the rest.
pub(super) fn is_sdrangel(head: &[u8]) -> bool {
    head.get(28..32).is_some_and(|sum| sum == crc32fast::hash(&head[..28]).to_le_bytes())
}

/// The container that starts with these bytes.
pub(super) fn by_signature(head: &[u8]) -> Option<Container> {
    let is_riff = matches!(head.get(..4), Some(b"RIFF" | b"RF64" | b"BW64"));
    let signatures = [
        (Container::Wav, is_riff && head.get(8..12) == Some(b"WAVE")),
        (Container::Numpy, head.starts_with(NUMPY)),
        (Container::Matlab, head.starts_with(b"MATLAB ")),
        (Container::Hdf5, head.starts_with(HDF5)),
        (Container::GnuRadio, is_gnu_radio(head)),
        (Container::Sdrangel, is_sdrangel(head)),
    ];
    signatures.into_iter().find_map(|(container, matches)| matches.then_some(container))
}

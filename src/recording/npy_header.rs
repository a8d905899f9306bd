//! The header of a .npy file.

use std::io::Read;

use npyz::NpyHeader;

use super::extent::damaged;
use super::signature::NUMPY;
use crate::error::require;
use crate::{Error, Result};

const MAX_HEADER_BYTES: usize = 1 << 16;
/// A plain array's header has two brackets. The parser's time doubles with each that is nested.
const MAX_BRACKETS: usize = 6;

pub(super) fn unread_dtype(name: impl std::fmt::Display) -> Error {
    Error::invalid(format!("its dtype ({name}) is not read; save the samples as numpy.complex64"))
}

/// The header, and the offset of the numbers.
pub(super) fn read_header(mut from: impl Read) -> Result<(NpyHeader, u64)> {
    let mut bytes = Vec::new();
    from.by_ref().take(12).read_to_end(&mut bytes).map_err(damaged)?;
    require!(
        bytes.starts_with(NUMPY),
        "it has no NumPy header; write it with numpy.save, or name what tofile wrote by its type, such as .cf32"
    );
    // The parser allocates the length that the file states, so that is checked first.
    let (start, len) = match bytes[NUMPY.len()..] {
        [1, _, a, b, ..] => (10, usize::from(u16::from_le_bytes([a, b]))),
        [2 | 3, _, a, b, c, d] => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => return Err(damaged("its .npy version is not 1, 2 or 3")),
    };
    if len > MAX_HEADER_BYTES {
        return Err(damaged("its header is impossibly long"));
    }
    let rest = (start + len).saturating_sub(bytes.len());
    from.take(rest as u64).read_to_end(&mut bytes).map_err(damaged)?;
    let text = &mut bytes[start..];
    if text.iter().filter(|byte| b"([{".contains(byte)).count() > MAX_BRACKETS {
        return Err(unread_dtype("structured"));
    }
    // Python 2 wrote long integers with an L, which the parser does not know.
    text.iter_mut().filter(|byte| **byte == b'L').for_each(|byte| *byte = b' ');
    let header = NpyHeader::from_reader(&bytes[..]);
    Ok((header.map_err(|_| damaged("its header cannot be parsed"))?, (start + len) as u64))
}

/// The type of an array's values, and the number of its axes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Layout {
    pub(crate) is_complex: bool,
    pub(crate) axes: usize,
}

/// Its length does not depend on the count of `items`. NumPy never pads a count, so that marks the file as
/// this writer's.
pub(super) fn header(is_complex: bool, items: u64, item_shape: &[u64]) -> Vec<u8> {
    let (order, kind) =
        (if cfg!(target_endian = "big") { '>' } else { '<' }, if is_complex { "c8" } else { "f4" });
    let axes: String = item_shape.iter().map(|len| format!(" {len},")).collect();
    let fields = format!(
        "{{'descr': '{order}{kind}', 'fortran_order': False, 'shape': ({items:20},{axes}), }}"
    );
    let len = (10 + fields.len() + 1).next_multiple_of(64) - 10;
    let padded = format!("{fields:0$}\n", len - 1);
    [NUMPY, &[1, 0], &(len as u16).to_le_bytes(), padded.as_bytes()].concat()
}

/// Whether a file that starts with `head` was written here, with this layout.
pub(super) fn is_own(head: &[u8], layout: Layout) -> bool {
    read_header(head).is_ok_and(|(parsed, _)| {
        let shape = parsed.shape();
        shape.len() == layout.axes
            && head.starts_with(&header(layout.is_complex, shape[0], &shape[1..]))
    })
}

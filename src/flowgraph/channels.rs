//! The receive channels of a frame.

use crate::Buffer;
use crate::sensing::{Map, Probe, StaticProfile};

/// A receive channel after the first. Its parts mean what those of [`Frame`](super::Frame) do.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReceiveChannel {
    /// The received samples.
    pub rx: Buffer,
    /// The static paths that were cancelled.
    pub profile: Option<StaticProfile>,
    /// The received grid.
    pub echo: Buffer,
    /// In a dwell, the echo matched to the symbols before.
    pub previous_symbols: Option<Probe>,
    /// The echo after the receive filter.
    pub filtered: Buffer,
    /// The range-Doppler map.
    pub map: Option<Map>,
}

impl ReceiveChannel {
    /// A channel that has received these samples.
    pub fn new(rx: Buffer) -> Self {
        Self { rx, ..Self::default() }
    }
}

/// Any one receive channel of a frame. Its fields are those of [`ReceiveChannel`].
#[derive(Clone, Copy)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct ChannelRef<'a> {
    pub rx: &'a Buffer,
    pub profile: Option<&'a StaticProfile>,
    pub echo: &'a Buffer,
    pub previous_symbols: Option<&'a Probe>,
    pub filtered: &'a Buffer,
    pub map: Option<&'a Map>,
}

/// Any one receive channel of a frame, to be changed. Its fields are those of [`ReceiveChannel`].
#[non_exhaustive]
#[allow(missing_docs)]
pub struct ChannelMut<'a> {
    pub rx: &'a mut Buffer,
    pub profile: &'a mut Option<StaticProfile>,
    pub echo: &'a mut Buffer,
    pub previous_symbols: &'a mut Option<Probe>,
    pub filtered: &'a mut Buffer,
    pub map: &'a mut Option<Map>,
}

//! The receive channels of a frame.

use super::Frame;
use crate::Buffer;
use crate::sensing::{Map, Probe, StaticProfile};

/// A receive channel after the first. Its parts mean what those of [`Frame`] do.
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

/// The view of the first channel's fields in a frame, or of a further channel's.
macro_rules! view {
    (ChannelRef of $own:expr) => {
        ChannelRef {
            rx: &$own.rx,
            profile: $own.profile.as_ref(),
            echo: &$own.echo,
            previous_symbols: $own.previous_symbols.as_ref(),
            filtered: &$own.filtered,
            map: $own.map.as_ref(),
        }
    };
    (ChannelMut of $own:expr) => {
        ChannelMut {
            rx: &mut $own.rx,
            profile: &mut $own.profile,
            echo: &mut $own.echo,
            previous_symbols: &mut $own.previous_symbols,
            filtered: &mut $own.filtered,
            map: &mut $own.map,
        }
    };
}

impl Frame {
    /// Every receive channel, in order.
    pub fn channels(&self) -> impl Iterator<Item = ChannelRef<'_>> + Clone {
        let more = self.more_channels.iter().map(|own| view!(ChannelRef of own));
        std::iter::once(view!(ChannelRef of self)).chain(more)
    }

    /// The sent grid, and every receive channel in order.
    pub fn channels_mut(&mut self) -> (&Buffer, impl Iterator<Item = ChannelMut<'_>>) {
        let more = self.more_channels.iter_mut().map(|own| view!(ChannelMut of own));
        (&self.sent, std::iter::once(view!(ChannelMut of self)).chain(more))
    }

    /// Takes the received samples of every channel.
    pub(crate) fn set_received(&mut self, channels: impl IntoIterator<Item = Buffer>) {
        let mut channels = channels.into_iter();
        self.rx = channels.next().unwrap_or_default();
        self.more_channels = channels.map(ReceiveChannel::new).collect();
    }
}

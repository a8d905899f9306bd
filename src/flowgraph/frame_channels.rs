//! Access to every receive channel of a frame alike.

use super::{ChannelMut, ChannelRef, Frame, ReceiveChannel};
use crate::Buffer;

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

//! The receive channels of a frame, and the values that blocks attach to each.

use std::any::Any;
use std::sync::Arc;

use super::Frame;
use crate::Buffer;
use crate::sensing::{Geometry, Map, Track, WarmStart};

/// At most one value of each type.
#[derive(Debug, Clone, Default)]
pub(crate) struct Attachments(Vec<Arc<dyn Any + Send + Sync>>);

impl Attachments {
    pub(crate) fn set<T: Any + Send + Sync>(&mut self, value: T) {
        self.remove::<T>();
        self.0.push(Arc::new(value));
    }

    pub(crate) fn remove<T: Any>(&mut self) {
        self.0.retain(|attached| !(**attached).is::<T>());
    }

    pub(crate) fn take<T: Any + Send + Sync + Clone>(&mut self) -> Option<T> {
        let place = self.0.iter().position(|attached| (**attached).is::<T>())?;
        self.0.swap_remove(place).downcast().ok().map(Arc::unwrap_or_clone)
    }

    pub(crate) fn get<T: Any>(&self) -> Option<&T> {
        self.0.iter().find_map(|attached| (**attached).downcast_ref())
    }

    /// Adds what `other` has of this type.
    pub(crate) fn inherit<T: Any>(&mut self, other: &Self) {
        self.0.extend(other.0.iter().find(|own| (***own).is::<T>()).cloned());
    }
}

/// A receive channel after the first. Its parts mean what those of [`Frame`] do.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReceiveChannel {
    /// The received samples.
    pub rx: Buffer,
    /// The received grid.
    pub echo: Buffer,
    /// The echo after the receive filter.
    pub filtered: Buffer,
    /// The range-Doppler map.
    pub map: Option<Map>,
    attachments: Attachments,
}

impl ReceiveChannel {
    /// A channel that has received these samples.
    pub fn new(rx: Buffer) -> Self {
        Self { rx, ..Self::default() }
    }
}

/// Any one channel of a frame.
#[derive(Clone, Copy)]
pub(crate) struct ChannelRef<'a> {
    pub(crate) rx: &'a Buffer,
    pub(crate) echo: &'a Buffer,
    pub(crate) filtered: &'a Buffer,
    pub(crate) map: Option<&'a Map>,
    pub(crate) attachments: &'a Attachments,
}

/// Any one channel of a frame, to be changed.
pub(crate) struct ChannelMut<'a> {
    pub(crate) rx: &'a mut Buffer,
    pub(crate) echo: &'a mut Buffer,
    pub(crate) filtered: &'a mut Buffer,
    pub(crate) map: &'a mut Option<Map>,
    pub(crate) attachments: &'a mut Attachments,
}

/// An attachment which says that the channels' phases are a radio's own, and so arbitrary.
pub(crate) struct Uncalibrated;

/// An attachment with what the canceller found in each channel. It is fed back with the tracks.
#[derive(Clone)]
pub(crate) struct WarmStarts(pub(crate) Arc<[WarmStart]>);

/// The same of an earlier frame, with that frame's tracks.
pub(crate) struct EarlierStarts(pub(crate) WarmStarts, pub(crate) Arc<[Track]>);

impl Frame {
    /// Where the antennas are. A source or the `array` block attaches it, or else it is the default.
    pub fn geometry(&self) -> Geometry {
        self.attached().copied().unwrap_or_default()
    }

    /// Every receive channel, in order.
    pub(crate) fn channels(&self) -> impl Iterator<Item = ChannelRef<'_>> + Clone {
        let Self { rx, echo, filtered, map, attachments, .. } = self;
        let more = self.more_channels.iter().map(
            |ReceiveChannel { rx, echo, filtered, map, attachments }| ChannelRef {
                rx,
                echo,
                filtered,
                map: map.as_ref(),
                attachments,
            },
        );
        std::iter::once(ChannelRef { rx, echo, filtered, map: map.as_ref(), attachments })
            .chain(more)
    }

    /// The sent grid, and every receive channel in order.
    pub(crate) fn channels_mut(&mut self) -> (&Buffer, impl Iterator<Item = ChannelMut<'_>>) {
        let Self { rx, echo, filtered, map, attachments, sent, more_channels, .. } = self;
        let more = more_channels.iter_mut().map(
            |ReceiveChannel { rx, echo, filtered, map, attachments }| ChannelMut {
                rx,
                echo,
                filtered,
                map,
                attachments,
            },
        );
        (sent, std::iter::once(ChannelMut { rx, echo, filtered, map, attachments }).chain(more))
    }

    /// Takes the received samples of every channel.
    pub(crate) fn set_received(&mut self, channels: impl IntoIterator<Item = Buffer>) {
        let mut channels = channels.into_iter();
        self.rx = channels.next().unwrap_or_default();
        self.more_channels = channels.map(ReceiveChannel::new).collect();
    }
}

//! The item that flows between blocks.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use super::{Attachments, ReceiveChannel};
use crate::Buffer;
use crate::sensing::{Aperture, Detection, Map, Position, Region, StaticPaths, Track};
use crate::waveform::Numerology;

/// One frame, and what blocks have made of it so far. A part that is not there yet is empty.
///
/// What was sent travels with its echo, so a gap can never pair an echo with the wrong reference.
/// A [`BlockType`](super::BlockType) names the parts that it needs and gives by these fields' names.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Frame {
    /// Frames sent before this one. It jumps where frames were lost.
    pub index: u64,
    /// The frames that it spans: 1, or more in a dwell.
    pub frames: usize,
    /// Its dimensions, and the rate and carrier that the radio really uses.
    pub numerology: Numerology,
    /// When its last sample became available.
    pub arrival: Instant,
    /// The payload: one label per payload symbol.
    pub labels: Vec<u8>,
    /// The grid that was sent.
    pub sent: Buffer,
    /// The samples that were sent. Like `sent`, it is empty in a tail: the received samples after
    /// the last sent frame.
    pub tx: Buffer,
    /// The samples received while `tx` was sent, with NaN for lost ones. The last chunk of a stream
    /// may be short. After sync (the part `aligned`), the samples of this frame's echo.
    pub rx: Buffer,
    /// Where in the received stream this frame's range zero lies, from where it was sent.
    pub delay_samples: f64,
    /// How many samples before range zero the aligned `rx` starts.
    pub advance_samples: f64,
    /// The received grid.
    pub echo: Buffer,
    /// The subcarriers and rows that hold signal. It comes with `sent`.
    pub aperture: Option<Arc<Aperture>>,
    /// The regions of interest: those declared, then those around tracks.
    pub regions: Vec<Region>,
    /// How many of `regions` were declared.
    pub declared_regions: usize,
    /// The centres of known scatterers.
    pub scatterers: Vec<Position>,
    /// How many of `scatterers` were declared.
    pub declared_scatterers: usize,
    /// The echo after the receive filter, h* ⊙ y.
    pub filtered: Buffer,
    /// The range-Doppler map.
    pub map: Option<Map>,
    /// The further receive channels of a line array, in order. `rx`, `echo`, `filtered` and `map`
    /// above are those of channel 0.
    pub more_channels: Vec<ReceiveChannel>,
    /// The peaks, strongest first.
    pub detections: Vec<Detection>,
    /// The confirmed tracks.
    pub tracks: Vec<Track>,
    /// The tracks of an earlier frame, for a block with a `feedback` port.
    pub feedback: Option<Arc<[Track]>>,
    pub(super) attachments: Attachments,
}

impl Frame {
    /// A frame with no parts, which arrives now.
    pub fn new(index: u64, numerology: Numerology) -> Self {
        Self {
            index,
            frames: 1,
            numerology,
            arrival: Instant::now(),
            labels: Vec::new(),
            sent: Buffer::default(),
            tx: Buffer::default(),
            rx: Buffer::default(),
            delay_samples: 0.0,
            advance_samples: 0.0,
            echo: Buffer::default(),
            aperture: None,
            regions: Vec::new(),
            declared_regions: 0,
            scatterers: Vec::new(),
            declared_scatterers: 0,
            filtered: Buffer::default(),
            map: None,
            more_channels: Vec::new(),
            detections: Vec::new(),
            tracks: Vec::new(),
            feedback: None,
            attachments: Attachments::default(),
        }
    }

    /// When it began to be sent, from the start of frame 0.
    pub fn time_s(&self) -> f64 {
        let samples =
            self.index as f64 * (self.numerology.frame_samples() / self.frames.max(1)) as f64;
        samples / self.numerology.sample_rate_hz()
    }

    /// The time half-way through it, to which its detections belong.
    pub fn mid_time_s(&self) -> f64 {
        self.time_s() + self.numerology.duration_s() / 2.0
    }

    /// Its number among the run's maps: that of the frame, or of the dwell.
    pub(crate) fn map_number(&self) -> u64 {
        self.index / self.frames.max(1) as u64
    }

    /// Adds a value of your own type for later blocks, in place of any earlier one of that type.
    pub fn attach<T: Any + Send + Sync>(&mut self, value: T) {
        self.attachments.set(value);
    }

    /// Removes the attached value of this type.
    pub(crate) fn detach<T: Any>(&mut self) {
        self.attachments.remove::<T>();
    }

    /// The attached value of this type.
    pub fn attached<T: Any>(&self) -> Option<&T> {
        self.attachments.get()
    }

    /// Attaches what `other` has attached of this type.
    pub(crate) fn inherit<T: Any>(&mut self, other: &Self) {
        self.attachments.inherit::<T>(&other.attachments);
    }

    /// Frees the samples, grids and maps.
    pub(crate) fn release_signal(&mut self) {
        self.map = None;
        self.more_channels.clear();
        [self.filtered, self.echo, self.sent, self.rx, self.tx] = Default::default();
    }

    /// It changes when the radio's gain or phase jumps, so frames of one epoch are coherent.
    pub(crate) fn epoch(&self) -> u64 {
        self.channels()
            .filter_map(|own| own.attachments.get::<StaticPaths>())
            .map(|own| own.epoch)
            .sum()
    }

    /// The last frame that it spans.
    pub(crate) fn last_index(&self) -> u64 {
        self.index + self.frames.max(1) as u64 - 1
    }

    /// The aperture that came with `sent`, or else one measured now.
    pub(crate) fn aperture(&self) -> Arc<Aperture> {
        self.aperture
            .clone()
            .unwrap_or_else(|| Arc::new(Aperture::of(&self.numerology, &self.sent)))
    }
}

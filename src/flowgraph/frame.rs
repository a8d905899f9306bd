//! The item that flows between blocks.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use super::ReceiveChannel;
use crate::Buffer;
use crate::sensing::{
    Aperture, Batches, Detection, Geometry, Map, NotchSet, Pilots, Position, Probe, Region,
    RowSlopes, StaticProfile, SubtractedPoints, Track,
};
use crate::waveform::Numerology;

/// What the last block of a feedback loop sends to the first.
pub(super) type Feedback = Arc<[Track]>;

/// Where a frame's `rx` lies in the received stream, if it is not what came while the frame was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StreamPlace {
    /// The first sample of `rx`.
    pub start: i64,
    /// About how many samples late the frame arrives.
    pub delay: i64,
}

/// How far the sent prefixes are from repeating the ends of their symbols.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct PrefixMismatch {
    /// The energy of the difference, which is 1 for unrelated samples.
    pub share: f64,
    /// The first frame that was as bad.
    pub first_frame: u64,
}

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
    /// Where `rx` lies in the received stream, if a decoder has rebuilt the frame from it.
    pub stream_place: Option<StreamPlace>,
    /// The share of the elements that are in `sent`, if a decoder has rebuilt the frame.
    pub used_share: Option<f64>,
    /// How far `tx` is from CP-OFDM, if a recording has found it not to be exact.
    pub prefix_mismatch: Option<PrefixMismatch>,
    /// The delay of range zero, if the source knows it and no direct path marks it.
    pub known_delay_samples: Option<f64>,
    /// Whether `tx` repeats, so that a gap in `rx` has no known length.
    pub is_looped: bool,
    /// Whether `tx` was modulated from a grid in a file, so that its symbols may have been sent with other phases.
    pub is_tx_from_grid: bool,
    /// Whether the processing has no time for it, so that it is only to be recorded.
    pub(crate) is_shed: bool,
    /// The gaps of unknown length so far. Frames are coherent only while it stays the same.
    pub breaks: u64,
    /// Where the antennas are.
    pub geometry: Geometry,
    /// Whether the receive channels are known to be matched in gain, phase and delay.
    pub calibrated: bool,
    /// Where in the received stream this frame's range zero lies, from where it was sent.
    pub delay_samples: f64,
    /// How many samples before range zero the aligned `rx` starts.
    pub advance_samples: f64,
    /// Whether the aligned `rx` was resampled by a delay that was fitted to each frame, for a separate crystal.
    pub is_retimed: bool,
    /// The elements that are the same in every frame.
    pub pilots: Option<Arc<Pilots>>,
    /// The static paths that `self_interference` has taken from `rx`.
    pub profile: Option<StaticProfile>,
    /// `tx` under the weights against interference that `rx` has had, or nothing if the frame is clean. The
    /// block that makes `echo` makes `sent` from it.
    pub weighed_tx: Buffer,
    /// Whether any of its frames has had such weights.
    pub is_weighed: bool,
    /// The received grid, without the static paths and, behind a canceller, without its points.
    pub echo: Buffer,
    /// How the grids were made, if a correlator made them.
    pub batches: Option<Arc<Batches>>,
    /// In a dwell, the echo matched to the symbols before, which shows echoes from beyond the map.
    pub previous_symbols: Option<Probe>,
    /// In a dwell whose rows are sums, what tells an echo that is too fast for them.
    pub row_slopes: Option<Arc<RowSlopes>>,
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
    /// The points that a canceller has taken from `echo`.
    pub subtracted: Option<SubtractedPoints>,
    /// The echo after the receive filter, h* ⊙ y.
    pub filtered: Buffer,
    /// The shifts at which that filter has no sidelobes.
    pub notches: Option<Arc<NotchSet>>,
    /// The range-Doppler map.
    pub map: Option<Map>,
    /// The further receive channels of a line array, in order. `rx`, `profile`, `echo`,
    /// `previous_symbols`, `filtered` and `map` above are those of channel 0.
    pub more_channels: Vec<ReceiveChannel>,
    /// The peaks, strongest first.
    pub detections: Vec<Detection>,
    /// The confirmed tracks.
    pub tracks: Vec<Track>,
    /// The tracks of an earlier frame, for a block with a `feedback` port.
    pub feedback: Option<Arc<[Track]>>,
    /// At most one value of each type.
    attachments: Vec<Arc<dyn Any + Send + Sync>>,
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
            attachments: Vec::new(),
            stream_place: None,
            used_share: None,
            prefix_mismatch: None,
            geometry: Geometry::default(),
            calibrated: false,
            pilots: None,
            profile: None,
            batches: None,
            previous_symbols: None,
            subtracted: None,
            weighed_tx: Buffer::default(),
            is_weighed: false,
            is_retimed: false,
            row_slopes: None,
            known_delay_samples: None,
            is_looped: false,
            is_tx_from_grid: false,
            is_shed: false,
            breaks: 0,
            notches: None,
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

    /// The largest range in metres, and the largest speed in metres per second, that its map tells apart.
    pub fn unambiguous(&self) -> [f64; 2] {
        let (grid, searched) =
            (&self.numerology, self.aperture.as_ref().and_then(|own| own.max_range_cells));
        [
            searched.unwrap_or(grid.subcarriers() / 2) as f64 * grid.range_cell_m(),
            grid.symbols() as f64 / 2.0 * grid.velocity_cell_mps(),
        ]
    }

    /// Its number among the run's maps: that of the frame, or of the dwell.
    pub(crate) fn map_number(&self) -> u64 {
        self.index / self.frames.max(1) as u64
    }

    /// Adds a value of your own type for later blocks, in place of any earlier one of that type.
    /// A dwell has the values of its last frame.
    pub fn attach<T: Any + Send + Sync>(&mut self, value: T) {
        self.attachments.retain(|attached| !(**attached).is::<T>());
        self.attachments.push(Arc::new(value));
    }

    /// The attached value of this type.
    pub fn attached<T: Any>(&self) -> Option<&T> {
        self.attachments.iter().find_map(|attached| (**attached).downcast_ref())
    }

    /// Where the antennas are.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// A frame with no signal and no results that is otherwise like this one, for a dwell to fill.
    pub(crate) fn description(&self) -> Self {
        let channel = |own: &ReceiveChannel| ReceiveChannel {
            profile: own.profile.clone(),
            ..Default::default()
        };
        Self {
            frames: self.frames,
            arrival: self.arrival,
            geometry: self.geometry,
            calibrated: self.calibrated,
            delay_samples: self.delay_samples,
            advance_samples: self.advance_samples,
            is_retimed: self.is_retimed,
            pilots: self.pilots.clone(),
            profile: self.profile.clone(),
            batches: self.batches.clone(),
            aperture: self.aperture.clone(),
            more_channels: self.more_channels.iter().map(channel).collect(),
            attachments: self.attachments.clone(),
            ..Self::new(self.index, self.numerology)
        }
    }

    /// What it sends back through a feedback loop.
    pub(super) fn to_feedback(&self) -> Feedback {
        self.tracks.as_slice().into()
    }

    /// Frees the samples, grids and maps.
    pub(crate) fn release_signal(&mut self) {
        (self.map, self.batches, self.previous_symbols, self.row_slopes) = (None, None, None, None);
        self.more_channels.clear();
        [self.filtered, self.echo, self.sent, self.rx, self.tx, self.weighed_tx] =
            Default::default();
    }

    /// It changes at a break, and when the radio's gain or phase jumps, so frames of one epoch are coherent.
    pub(crate) fn epoch(&self) -> u64 {
        self.breaks
            + self.channels().filter_map(|own| own.profile).map(|own| own.epoch).sum::<u64>()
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

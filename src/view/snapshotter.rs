//! Takes snapshots of frames. This runs in the pipeline's thread, so it is done as seldom as possible.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::follower::Follower;
use super::snapshot::{Snapshot, crop, crop_profile, outline};
use super::waterfall::Waterfall;
use super::{Extent, Hub};
use crate::dsp::{floor_level, to_db, vector};
use crate::flowgraph::{Frame, FrameReport};
use crate::sensing::{LevelMeter, Region};

const WATCHED_PERIOD: Duration = Duration::from_millis(50);
/// A browser that arrives should find a snapshot waiting.
const UNWATCHED_PERIOD: Duration = Duration::from_millis(500);
/// A snapshot of a large map delays the next one by this many times its cost.
const IDLE_FACTOR: u32 = 40;
/// The map zooms back in once nothing has needed the wider extent for this long.
const ZOOM_HOLD: Duration = Duration::from_secs(5);
/// The most detections, and the most tracks, in a snapshot.
const MAX_MARKS: usize = 256;

pub(crate) struct Snapshotter {
    hub: Arc<Hub>,
    /// Frames or dwells a second, from the seconds that one lasts.
    pace: Box<dyn Fn(f64) -> f64 + Send>,
    waterfall: Option<Waterfall>,
    follower: Follower,
    meter: Option<LevelMeter>,
    /// When the last snapshot was taken, and how long that took.
    last: Option<(Instant, Duration)>,
    extents: VecDeque<(Instant, Extent)>,
}

impl Snapshotter {
    /// `pace` gives the frames played in a second from the seconds that one lasts.
    pub(crate) fn new(hub: Arc<Hub>, pace: impl Fn(f64) -> f64 + Send + 'static) -> Self {
        Self {
            hub,
            pace: Box::new(pace),
            waterfall: None,
            follower: Follower::default(),
            meter: None,
            last: None,
            extents: VecDeque::new(),
        }
    }

    pub(crate) fn see(&mut self, frame: &Frame) {
        let watched = self.hub.browsers.load(Relaxed) > 0;
        let period = if watched { WATCHED_PERIOD } else { UNWATCHED_PERIOD };
        if self.last.is_some_and(|(taken, cost)| taken.elapsed() < period.max(IDLE_FACTOR * cost)) {
            return;
        }
        let began = Instant::now();
        let snapshot = self.take(frame);
        self.hub.snapshot.send_replace(Some(Arc::new(snapshot)));
        // A thread that was preempted meanwhile must not stop the snapshots for long.
        self.last = Some((began, began.elapsed().min(Duration::from_secs(2) / IDLE_FACTOR)));
    }

    fn take(&mut self, frame: &Frame) -> Snapshot {
        let numerology = frame.numerology;
        let mut line = FrameReport::of(frame, true);
        line.detections.truncate(MAX_MARKS);
        if let Some(tracks) = &mut line.tracks {
            tracks.sort_by_key(|track| (!track.moving, track.id));
            tracks.truncate(MAX_MARKS);
        }
        let followed = self.follower.choose(&frame.tracks);
        let mut header = json!(line);
        header["followed"] = followed.map(|track| track.id).into();
        header["duration_s"] = numerology.duration_s().into();
        header["sample_rate_hz"] = numerology.sample_rate_hz().into();
        header["center_freq_hz"] = numerology.center_freq_hz().into();
        if !frame.more_channels.is_empty() && frame.calibrated {
            let geometry = frame.geometry();
            let sector_deg = geometry.unambiguous_deg(&numerology);
            header["plan"] =
                json!({ "transmitter_m": geometry.transmitter_m, "sector_deg": sector_deg });
        }
        let mut snapshot = Snapshot { header, cells: Vec::new(), spectra: Default::default() };

        if let Some(power) = frame.map_power() {
            let extent = self.extent(frame);
            let (cells, mut map) = crop(&numerology, &power, extent);
            map["moving_db"] = frame
                .array("moving_power")
                .ok()
                .map(|own| crop_profile(&own.values, extent))
                .into();
            let regions = frame.regions_in_force().iter().enumerate().take(2 * MAX_MARKS);
            map["regions"] = regions
                .map(|(index, region)| {
                    measured(frame, &power, region, index < frame.declared_regions)
                })
                .collect();
            map["floor_db"] = level_db(floor_level(&power).into());
            map["noise_db"] = level_db(self.noise(frame));
            (snapshot.header["map"], snapshot.cells) = (map, cells);
        }
        if self.hub.has_waterfall() {
            let waterfall = self.waterfall.get_or_insert_with(|| {
                Waterfall::new((self.pace)(numerology.duration_s() / frame.frames as f64))
            });
            waterfall.advance(&self.hub, frame);
            snapshot.header["waterfall"] = waterfall.aim(&self.hub, frame, followed);
            snapshot.spectra = waterfall.spectra.clone();
        }
        snapshot
    }

    fn extent(&mut self, frame: &Frame) -> Extent {
        let (numerology, time_s) = (&frame.numerology, frame.mid_time_s());
        let movers = frame.tracks.iter().filter(|track| track.moving);
        let needed =
            Extent::around(frame, movers.map(|track| track.position_at(numerology, time_s)));
        self.extents.retain(|(when, held)| *held != needed && when.elapsed() < ZOOM_HOLD);
        self.extents.push_back((Instant::now(), needed));
        if self.hub.whole_map.load(Relaxed) {
            return Extent::whole(numerology);
        }
        self.extents.iter().fold(needed, |all, (_, held)| all.union(*held))
    }

    /// The floor that the noise alone would give. The colours start there, so that they stay put
    /// when the filter changes.
    fn noise(&mut self, frame: &Frame) -> f64 {
        if frame.sent.is_empty() || frame.sent.len() != frame.echo.len() {
            return 0.0;
        }
        let meter = self.meter.get_or_insert_with(|| LevelMeter::new(&frame.numerology));
        let cancelled = frame.subtracted.as_ref().and_then(|own| Some(own.left?.all));
        let levels = cancelled.unwrap_or_else(|| meter.measure(&frame.sent, &frame.echo));
        levels.noise / vector::energy(&frame.sent)
    }
}

/// A level in decibels, or null if it is unknown or zero.
fn level_db(power: f64) -> Value {
    to_db(power).into()
}

/// A region's outline, with its floor if it is `declared`.
fn measured(frame: &Frame, power: &[f32], region: &Region, declared: bool) -> Value {
    let (numerology, mut described) = (&frame.numerology, outline(region, &frame.numerology));
    let floor = declared.then(|| {
        let cells = region.cells().map(|(q, k)| power[numerology.map_index(q, k)]);
        level_db(floor_level(&cells.collect::<Vec<_>>()).into())
    });
    (described["declared"], described["floor_db"]) = (declared.into(), floor.into());
    described
}

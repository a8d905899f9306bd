//! One frame's results, as `--json` prints them.

use serde::Serialize;

use super::Frame;
use crate::waveform::Numerology;

/// The results of one frame or dwell, in metres and seconds. It serialises as a line of `--json`.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FrameReport {
    /// The frame's index. It jumps over dropped frames.
    pub frame: u64,
    /// When the frame began to be sent, from the start of frame 0.
    pub time_s: f64,
    /// The delay from a sent sample to its arrival from range zero.
    pub delay_samples: f64,
    /// The share of the sent elements that were sensed on, if they were rebuilt by decoding.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used_share: Option<f64>,
    /// The detections, strongest first.
    pub detections: Vec<DetectionReport>,
    /// The confirmed tracks, or `None` if the chain has no tracker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracks: Option<Vec<TrackReport>>,
    /// The map, if [`SenseOptions::with_maps`](crate::SenseOptions::with_maps) asked for it.
    #[serde(skip)]
    pub map: Option<MapReport>,
    /// The arrays that [`SenseOptions::keep`](crate::SenseOptions::keep) asked for, in that order.
    #[serde(skip)]
    pub arrays: Vec<super::PartArray>,
}

/// One detection of a [`FrameReport`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DetectionReport {
    /// The range from range zero.
    pub range_m: f64,
    /// The range rate. Positive is receding.
    pub velocity_mps: f64,
    /// The scatterer's power gain, |α|².
    pub power_db: f32,
    /// Its power over the map's local floor.
    pub snr_db: f32,
    /// Its phase in the first receive channel, at the carrier and half-way through the frame. An estimator gives it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase_deg: Option<f32>,
    /// The azimuth from boresight, with several calibrated receive channels. Positive is towards +x.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub azimuth_deg: Option<f64>,
    /// Its position along the array, with several receive channels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x_m: Option<f64>,
    /// Its position along boresight, likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub y_m: Option<f64>,
    /// The id of its track, once that is confirmed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub track_id: Option<u64>,
}

/// One track of a [`FrameReport`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TrackReport {
    /// An id that stays the same for as long as the track lasts.
    pub id: u64,
    /// The filtered range.
    pub range_m: f64,
    /// The filtered range rate. Positive is receding.
    pub velocity_mps: f64,
    /// The filtered rate of change of the range rate.
    pub acceleration_mps2: f64,
    /// The deviation of its detections from its centre, in range.
    pub range_spread_m: f64,
    /// The same in range rate.
    pub velocity_spread_mps: f64,
    /// Whether it moves, or has stopped only lately. A wall, a fan or a tree stays in its place.
    pub moving: bool,
    /// The power of its strongest last detection.
    pub power_db: f32,
    /// The SNR of that detection.
    pub snr_db: f32,
    /// Whether this frame had no detection for it.
    pub coasting: bool,
    /// The filtered azimuth, with several receive channels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub azimuth_deg: Option<f64>,
    /// The filtered place along the array, likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x_m: Option<f64>,
    /// The filtered place along boresight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub y_m: Option<f64>,
    /// The velocity along the array.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vx_mps: Option<f64>,
    /// The velocity along boresight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vy_mps: Option<f64>,
}

/// The map of a [`FrameReport`], as `--maps` saves it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct MapReport {
    /// The map's dimensions and units.
    pub numerology: Numerology,
    /// The power of each cell, laid out as [`Numerology::map_index`] says.
    pub power: Vec<f32>,
}

impl FrameReport {
    /// The results that `frame` has so far. Unless it is `tracked`, it has no list of tracks.
    pub fn of(frame: &Frame, tracked: bool) -> Self {
        let detections = frame.detections.iter().map(|detection| {
            let range_m = detection.position.range_m(&frame.numerology);
            let place =
                detection.azimuth_deg.map(|azimuth| frame.geometry().place(range_m, azimuth));
            DetectionReport {
                range_m,
                velocity_mps: detection.position.velocity_mps(&frame.numerology),
                power_db: detection.power_db() as f32,
                snr_db: detection.snr_db() as f32,
                phase_deg: detection.phase_deg,
                azimuth_deg: detection.azimuth_deg,
                x_m: place.map(|[x, _]| x),
                y_m: place.map(|[_, y]| y),
                track_id: detection.track,
            }
        });
        let tracks = frame.tracks.iter().map(|track| TrackReport {
            id: track.id,
            range_m: track.range_m,
            velocity_mps: track.velocity_mps,
            acceleration_mps2: track.acceleration_mps2,
            range_spread_m: track.range_spread_m,
            velocity_spread_mps: track.velocity_spread_mps,
            moving: track.moving,
            power_db: track.detection.power_db() as f32,
            snr_db: track.detection.snr_db() as f32,
            coasting: track.misses > 0,
            azimuth_deg: track.place_m.map(|[x, y]| x.atan2(y.max(0.0)).to_degrees()),
            x_m: track.place_m.map(|[x, _]| x),
            y_m: track.place_m.map(|[_, y]| y.max(0.0)),
            vx_mps: track.velocity_xy_mps.map(|[x, _]| x),
            vy_mps: track.velocity_xy_mps.map(|[_, y]| y),
        });
        Self {
            frame: frame.index,
            time_s: frame.time_s(),
            delay_samples: frame.delay_samples,
            used_share: frame.used_share,
            detections: detections.collect(),
            tracks: tracked.then(|| tracks.collect()),
            map: None,
            arrays: Vec::new(),
        }
    }
}

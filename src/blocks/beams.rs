//! What the detector and the blocks behind it share for a frame with several receive channels.

use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::Buffer;
use crate::flowgraph::{ChannelRef, Context, Frame, Uncalibrated, lock};
use crate::sensing::{Channel, Detection, Response, steer};

/// The channels are taken for uncalibrated once this many movers, and most, are no plane waves.
const MIN_MISFITS: u64 = 16;

/// An attachment with what the array detector worked with.
#[derive(Clone)]
pub(super) struct Detected {
    /// Its threshold over a known floor.
    pub(super) threshold: f64,
    pub(super) response: Arc<Response>,
}

/// The channels of a frame that has maps.
pub(super) fn channels(frame: &Frame) -> Option<Vec<Channel<'_>>> {
    let channels = frame.channels().map(|own| {
        Some(Channel { filtered: own.filtered, map: own.map?, clutter: own.attachments.get() })
    });
    channels.collect()
}

/// The phase step of the beam that points at a detection.
pub(super) fn phase_step(frame: &Frame, found: &Detection) -> f64 {
    frame.geometry().phase_step(found.azimuth_deg.unwrap_or(0.0), &frame.numerology)
}

/// One part of the channels, in the beam that points at a detection.
pub(super) fn towards<'a>(
    frame: &'a Frame,
    found: &Detection,
    part: impl Fn(ChannelRef<'a>) -> &'a Buffer,
) -> Buffer {
    let parts: Vec<_> = frame.channels().map(|channel| &**part(channel)).collect();
    steer(&parts, phase_step(frame, found))
}

/// Says what limits the azimuths. It is shared by the copies of a block.
#[derive(Default)]
pub(super) struct Advice(Mutex<State>);

#[derive(Default)]
struct State {
    has_begun: bool,
    has_warned: bool,
    /// The movers that plane waves explain, and those that they do not.
    movers: [u64; 2],
}

impl Advice {
    pub(super) fn note(&self, frame: &Frame, movers: [u64; 2], context: &Context) {
        let mut state = lock(&self.0);
        if !std::mem::replace(&mut state.has_begun, true) {
            let sector = frame.geometry().unambiguous_deg(&frame.numerology);
            if sector < 89.0 {
                tracing::warn!(
                    "the channels are over half a wavelength apart, so azimuth is unambiguous only within ±{sector:.1}°; a target from further out is reported inside that sector"
                );
            }
            if frame.attached::<Uncalibrated>().is_some() {
                state.has_warned = true;
                tracing::warn!(
                    "a radio's channels have arbitrary phases, so the azimuths mean nothing yet; measure them with `fullframe calibrate`, and add --calibration"
                );
            }
            let channels = frame.channels().count();
            context.publish("array", json!({ "channels": channels, "unambiguous_deg": sector }));
        }
        state.movers = [0, 1].map(|i| state.movers[i] + movers[i]);
        let [fits, misfits] = state.movers;
        if misfits >= MIN_MISFITS.max(fits) && !std::mem::replace(&mut state.has_warned, true) {
            tracing::warn!(
                "most echoes are no plane waves across the channels, so their azimuths are wrong; check the channels' order, and calibrate them with `fullframe calibrate`"
            );
        }
    }
}

//! Receives frames from a radio.

use std::sync::OnceLock;
use std::time::Duration;

use serde_json::json;

use super::{ANTENNA, ARGS, BANDWIDTH, CLOCK_SOURCE, DEVICE, Handle};
use super::{LO_OFFSET, STREAM_ARGS, TIMEOUT};
use crate::Result;
use crate::blocks::random_payload::{DURATION, frame_count, frames_in_duration};
use crate::blocks::record::Origin;
use crate::flowgraph::{Block, BlockType, Board, Frame, Param, Scheduling, Setup};
use crate::radio::Next;
use crate::waveform::Numerology;

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "sdr_source",
    "Receives on a SoapySDR radio, and pairs each frame of the sdr_sink with the samples received while \
     it was sent. Without a sink, it cuts the stream into pieces of one frame's length.",
    build,
)
.gives(&["labels", "sent", "tx", "rx"])
.params(&[
    DEVICE,
    ARGS,
    Param::number("gain_db", -100.0, 150.0, "The RX gain. Automatic gain is turned off."),
    Param::number(
        "buffer_s",
        1e-3,
        10.0,
        "The longest backlog before frames are shed. Under a lasting overload, the backlog is kept to a quarter of this.").default("0.1"),
    Param::boolean("dc_tracking", "The radio's automatic DC offset correction. `auto` switches it off on a B210, and leaves other radios as they are.").or("auto"),
    Param::boolean("timestamps", "Use the radio's timestamps, if it has any.").default("true"),
    Param::integer("frames", 1, i64::MAX, "Without a sink, stop after this many frames.")
        .or("endless"),
    DURATION,
    Param::integers("channel", "The radio's channel, or those of a line array in order.")
        .default("0"),
    ANTENNA,
    BANDWIDTH,
    LO_OFFSET,
    STREAM_ARGS,
    CLOCK_SOURCE,
    TIMEOUT,
]);

/// Frames handed on at once, if that many are waiting.
const BATCH: usize = 16;

struct Source {
    handle: Handle,
    numerology: Numerology,
    /// The first index not to give. With a sink, the stream ends when its frames do.
    end: u64,
    given_any: bool,
    /// Whether a `record` block takes the frames that are shed.
    is_recorded: bool,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    setup.context().shared::<crate::blocks::record::RxFullScale>().0.get_or_init(|| 1.0);
    let handle = Handle::new(setup)?;
    setup.set_channels(handle.request.receive_channels)?;
    let rate = handle
        .request
        .settings
        .as_ref()
        .map_or(setup.numerology().sample_rate_hz(), |own| own.sample_rate_hz);
    let count = if handle.request.duplex { frames_in_duration } else { frame_count };
    let end =
        count(setup, &setup.numerology().retuned(rate, setup.numerology().center_freq_hz())?)?;
    let is_recorded = !setup.flowgraph().ids_of("record").is_empty();
    Ok(Box::new(Source {
        handle,
        numerology: setup.numerology(),
        end,
        given_any: false,
        is_recorded,
    }))
}

impl Source {
    /// Pushes up to `max` frames, waiting only for the first. False at the end of the stream.
    fn take(&mut self, max: usize, mut wait: Duration, out: &mut Vec<Frame>) -> Result<bool> {
        for _ in 0..max {
            let received = match self.handle.session()?.receive(std::mem::take(&mut wait))? {
                Next::Frame(received) if received.index < self.end => received,
                Next::NotYet => break,
                Next::Frame(_) if self.handle.request.duplex => {
                    // The transmitter's source would go on.
                    self.handle.context.stop();
                    return Ok(false);
                }
                _ => return Ok(false),
            };
            // Downstream counts the gaps between frames, but cannot see one before the first.
            if !std::mem::replace(&mut self.given_any, true) {
                Board::count(&self.handle.context.board().dropped_frames, received.index);
            }
            if received.is_shed && !self.is_recorded {
                continue;
            }
            let mut frame =
                received.sent.unwrap_or_else(|| Frame::new(received.index, self.numerology));
            (frame.numerology, frame.arrival) = (self.numerology, received.arrival);
            frame.set_received(received.channels);
            frame.is_shed = received.is_shed;
            out.push(frame);
        }
        Ok(true)
    }
}

impl Block for Source {
    fn start(&mut self) -> Result<()> {
        self.handle.open()?;
        let (health, asked) =
            (self.handle.session()?.health(), self.handle.request.settings.clone()?);
        let side = |side: &Option<crate::radio::Side>, gain_db: Option<f64>| {
            side.as_ref().map(|own| json!({ "channels": own.channels, "antenna": own.antenna, "gain_db": gain_db, "lo_offset_hz": own.lo_offset_hz }))
        };
        let settings = json!({ "device": health.device, "args": asked.args, "tx": side(&asked.tx, health.tx_gain_db), "rx": side(&asked.rx, health.rx_gain_db), "tx_backoff_db": health.tx_backoff_db });
        self.handle
            .context
            .shared::<OnceLock<Origin>>()
            .get_or_init(|| Origin { hardware: health.settings(), settings });
        let tuning = health.tuning;
        self.numerology = self.numerology.retuned(tuning.sample_rate_hz, tuning.center_freq_hz)?;
        Ok(())
    }

    fn produce(&mut self, out: &mut Vec<Frame>) -> Result<bool> {
        self.handle.publish_if_due();
        let more = self.take(BATCH, Duration::from_millis(20), out);
        if more.is_err() {
            self.handle.close()?;
        }
        more
    }

    fn finish(&mut self, out: &mut Vec<Frame>) -> Result<()> {
        self.handle.close()?;
        self.take(usize::MAX, Duration::ZERO, out).map(drop)
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::OwnThread
    }
}

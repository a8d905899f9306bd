//! Transmits frames on a radio.

use super::{ANTENNA, ARGS, BANDWIDTH, CLOCK_SOURCE, DEVICE, Handle};
use super::{LO_OFFSET, STREAM_ARGS, TIMEOUT};
use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling};

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "sdr_sink",
    "Transmits on a SoapySDR radio, and hands each frame to the sdr_source of that radio.",
    |setup| Ok(Box::new(Sink(Handle::new(setup)?))),
)
.needs(&["tx"])
.uses_up(&["labels", "sent", "tx"])
.sink()
.with_deadline()
.params(&[
    DEVICE,
    ARGS,
    Param::number("gain_db", -100.0, 150.0, "The TX gain. Nothing is transmitted without it."),
    Param::number(
        "backoff_db",
        0.0,
        100.0,
        "The back-off: how far a signal of unit power is below full scale.",
    )
    .default("12"),
    Param::number("lead_s", 1e-3, 1.0, "How far ahead of the radio's clock frames are written.")
        .default("0.05"),
    Param::integer("channel", 0, 255, "The radio's channel.").default("0"),
    ANTENNA,
    BANDWIDTH,
    LO_OFFSET,
    STREAM_ARGS,
    CLOCK_SOURCE,
    TIMEOUT,
]);

struct Sink(Handle);

impl Block for Sink {
    fn start(&mut self) -> Result<()> {
        self.0.open()
    }

    fn process(&mut self, frame: Frame, _: &mut Vec<Frame>) -> Result<()> {
        if self.0.context.is_stopping() {
            self.0.session()?.halt();
            return Ok(());
        }
        self.0.publish_if_due();
        self.0.session()?.transmit(frame)
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        if self.0.context.is_stopping() {
            self.0.session()?.halt();
        }
        self.0.session()?.finish()?;
        // With a source, the last echo is still on its way.
        if self.0.request.duplex { Ok(()) } else { self.0.close() }
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::OwnThread
    }
}

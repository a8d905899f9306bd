//! Sends samples as GNU Radio's ZeroMQ sinks do.

use super::Socket;
use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::recording::{cf32_bytes, message_header};
use crate::{Complex32, Result};

/// A longer frame is sent in several messages.
const MESSAGE_SAMPLES: usize = 1 << 14;

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "zmq_sink",
    "Sends samples as cf32 on a ZeroMQ socket, to GNU Radio or to another fullframe.",
    build,
)
.needs(&["frame"])
.sink()
.params(&[
    super::ADDRESS,
    super::SOCKET.default("push"),
    Param::choice(
        "stream",
        &["rx", "tx", "both"],
        "The samples to send. With `both`, each item is a vector of RX and then TX.",
    )
    .default("rx"),
    Param::boolean(
        "tags",
        "Start each message with its first sample's index, so that a gap shows. This matches GNU Radio's Pass Tags option.",
    )
    .default("false"),
    super::TIMEOUT,
]);

struct SampleSink {
    socket: Socket,
    sends_rx: bool,
    sends_tx: bool,
    tags: bool,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let stream = setup.text("stream")?;
    let (sends_rx, sends_tx) = (stream != "tx", stream != "rx");
    if (sends_rx && !setup.input_has("rx")) || (sends_tx && !setup.input_has("tx")) {
        return Err(setup.error("stream", format!("is {stream}, which its input does not have; connect it after the block that gives it")));
    }
    let (socket, tags) = (Socket::new(setup)?, setup.boolean("tags")?);
    Ok(Box::new(SampleSink { socket, sends_rx, sends_tx, tags }))
}

impl Block for SampleSink {
    fn start(&mut self) -> Result<()> {
        self.socket.start()
    }

    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let mut channels: Vec<&[Complex32]> = Vec::new();
        channels.extend(self.sends_rx.then_some(&*frame.rx));
        channels.extend(self.sends_tx.then_some(&*frame.tx));
        let (length, first) =
            (channels[0].len(), frame.index * frame.numerology.frame_samples() as u64);
        for start in (0..length).step_by(MESSAGE_SAMPLES) {
            let count = MESSAGE_SAMPLES.min(length - start);
            // TX is empty in a tail, where nothing was sent.
            let mut items = vec![Complex32::ZERO; count * channels.len()];
            for (place, channel) in channels.iter().enumerate() {
                let places = items[place..].iter_mut().step_by(channels.len());
                places.zip(channel.iter().skip(start)).for_each(|(item, sample)| *item = *sample);
            }
            let mut message = cf32_bytes(&items);
            if self.tags {
                message.splice(..0, message_header(first + start as u64));
            }
            self.socket.send(message)?;
        }
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        self.socket.finish()
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::OwnThread
    }
}

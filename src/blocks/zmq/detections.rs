//! Publishes each frame's results.

use super::Socket;
use crate::flowgraph::{Block, BlockType, Frame, FrameReport, Param, Scheduling, Setup};
use crate::zmq::Pattern;
use crate::{Error, Result};

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "zmq_detections",
    "Sends each frame's line of `--json` as one message on a ZeroMQ socket.",
    build,
)
.needs(&["detections"])
.reads(&["tracks", "geometry"])
.sink()
.results_only()
.params(&[
    super::ADDRESS,
    super::SOCKET.default("pub"),
    Param::choice(
        "format",
        &["json", "pdu"],
        "The bare text, or the same bytes in a PDU for GNU Radio's ZeroMQ message sources.",
    )
    .default("json"),
    super::TIMEOUT,
]);

struct DetectionSink {
    socket: Socket,
    tracked: bool,
    is_pdu: bool,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(DetectionSink {
        socket: Socket::new(setup)?,
        tracked: setup.input_has("tracks"),
        is_pdu: setup.text("format")? == "pdu",
    }))
}

/// A serialised PMT: the pair of nil and a vector of bytes, which has one byte of padding.
fn pdu(bytes: &[u8]) -> Vec<u8> {
    [&[7, 6, 10, 0][..], &(bytes.len() as u32).to_be_bytes(), &[1, 0], bytes].concat()
}

impl Block for DetectionSink {
    fn start(&mut self) -> Result<()> {
        self.socket.start()
    }

    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let line = serde_json::to_vec(&FrameReport::of(&frame, self.tracked))
            .map_err(|error| Error::failed(error.to_string()))?;
        self.socket.send(if self.is_pdu { pdu(&line) } else { line })?;
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        self.socket.finish()
    }

    fn scheduling(&self) -> Scheduling {
        match self.socket.pattern {
            Pattern::Pub => Scheduling::InOrder,
            _ => Scheduling::OwnThread,
        }
    }
}

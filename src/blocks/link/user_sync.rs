//! The user's frame and carrier synchronisation.

use std::collections::VecDeque;

use super::stream::Stream;
use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::link::Synchroniser;
use crate::link::{LinkTruth, SentLabels};

/// Labels are kept for this many sent frames, which is more than a search ever delays.
const KEPT_LABELS: usize = 16;

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "user_sync",
    "Finds the user's frames and carrier from the cyclic prefix and the pilots.",
    build,
)
.needs(&["rx"])
.reads(&["link_truth"])
.gives(&["synced", "stream", "sent_labels"])
.uses_up(&["labels", "sent", "tx", "rx"])
.params(&[Param::number(
    "max_offset_subcarriers",
    0.0,
    1024.0,
    "The largest carrier offset to search, either way.",
)
.default("4")]);

struct UserSync {
    sync: Synchroniser,
    /// The last frame that came in, for its tuning and its antennas.
    latest: Frame,
    /// The part `stream`, which travels in the `rx` of the frames that are found.
    stream: Stream,
    found: bool,
    /// The sent labels, each with the sample at which its frame arrives.
    sent: VecDeque<(f64, SentLabels)>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let numerology = setup.numerology();
    let sync =
        Synchroniser::new(numerology, setup.format(), setup.number("max_offset_subcarriers")?)?;
    Ok(Box::new(UserSync {
        sync,
        latest: Frame::new(0, numerology),
        stream: Stream::default(),
        found: false,
        sent: VecDeque::new(),
    }))
}

impl UserSync {
    fn pull(&mut self, out: &mut Vec<Frame>) {
        let length = self.latest.numerology.frame_samples() as f64;
        while let Some(synced) = self.sync.pull() {
            let mut frame = self.stream.frame_at(synced.arrival, self.latest.numerology);
            let place =
                self.sent.iter().position(|(due, _)| (due - synced.arrival).abs() < length / 2.0);
            if let Some((_, sent)) = place.and_then(|place| self.sent.drain(..=place).next_back()) {
                frame.attach(sent);
            }
            frame.attach(synced);
            (frame.geometry, frame.calibrated) = (self.latest.geometry, self.latest.calibrated);
            out.push(frame);
            self.found = true;
        }
    }
}

impl Block for UserSync {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        self.sync.push(&frame.rx);
        let start = self.stream.push(&mut frame) as f64;
        if let Some(&truth) = frame.attached::<LinkTruth>().filter(|_| !frame.labels.is_empty()) {
            self.sent.drain(..self.sent.len().saturating_sub(KEPT_LABELS));
            self.sent.push_back((
                start + truth.delay_samples,
                SentLabels { labels: std::mem::take(&mut frame.labels), truth },
            ));
        }
        self.latest = frame;
        self.pull(out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Frame>) -> Result<()> {
        self.sync.finish();
        self.pull(out);
        if !self.found && self.stream.received() > 0 {
            tracing::warn!(
                "the user found no frame in {} samples; check the SNR, that the waveform is the transmitter's, and `max_offset_subcarriers`",
                self.stream.received()
            );
        }
        Ok(())
    }
}

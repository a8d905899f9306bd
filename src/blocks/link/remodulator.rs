//! The sent frame, rebuilt from what the user has decoded.

use std::sync::{Arc, Mutex};

use serde_json::json;

use super::{Cadence, part};
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup, lock};
use crate::link::{Packets, Remodulator};
use crate::sensing::Aperture;
use crate::waveform::{Element, Modulator};
use crate::{Buffer, Complex32, Result};

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "remodulator",
    "Rebuilds what was sent from the decoded packets, so that a receiver with no TX file can sense. Unreliable symbols are left out of `sent`.",
    build,
)
.needs(&["stream", "equalised", "packets"])
.gives(&["sent", "tx", "rx", "stream_place", "used_share"])
.uses_up(&["stream"])
.params(&[Param::choice(
    "reference",
    &["decoded", "pilots"],
    "Sense on all reliable symbols, or on the pilots alone for a comparison.",
)
.default("decoded")]);

/// Shared by the copies of the block.
#[derive(Default, Clone, Copy)]
struct Counts {
    frames: u64,
    whole_frames: u64,
    used_elements: u64,
}

struct RemodulatorBlock {
    remodulator: Remodulator,
    modulator: Modulator,
    aperture: Arc<Aperture>,
    /// The pilots and the payload symbols of a frame.
    elements: usize,
    pilots_only: bool,
    counts: Arc<Mutex<Counts>>,
    cadence: Cadence,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let mask = setup.format().mask();
    Ok(Box::new(RemodulatorBlock {
        remodulator: Remodulator::new(setup.format()),
        modulator: Modulator::new(setup.numerology()),
        aperture: Arc::new(Aperture::of_mask(mask)),
        elements: mask.count(Element::Data) + mask.count(Element::Pilot),
        pilots_only: setup.text("reference")? == "pilots",
        counts: setup.context().shared(),
        cadence: Cadence::default(),
        context: setup.context().clone(),
    }))
}

impl RemodulatorBlock {
    fn publish(&self) {
        // The lock is held, so that no copy of the block publishes older counts later.
        let counts = lock(&self.counts);
        let Counts { frames, whole_frames, used_elements } = *counts;
        let share = used_elements as f64 / (frames as f64 * self.elements as f64);
        self.context.publish(
            "remodulator",
            json!({ "frames": frames, "whole_frames": whole_frames, "used_share": share }),
        );
    }
}

impl Block for RemodulatorBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let mut sent = Buffer::dirty(frame.numerology.elements());
        let (known, equalised) =
            (&part::<Packets>(&frame, "packets")?.known, part(&frame, "equalised")?);
        let unsure = self.remodulator.rebuild(known, equalised, &mut sent);
        // The samples keep every guess, since following and cancelling the direct path needs all of
        // its power. On the grid, a wrong guess stays in its own element.
        frame.tx = Buffer::dirty(frame.numerology.frame_samples());
        self.modulator.modulate(&sent, &mut frame.tx);
        let left_out = if self.pilots_only { self.remodulator.data_positions() } else { &unsure };
        left_out.iter().for_each(|&at| sent[at] = Complex32::ZERO);
        (frame.sent, frame.aperture) = (sent, Some(Arc::clone(&self.aperture)));

        let used = self.elements - left_out.len();
        frame.used_share = Some(used as f64 / self.elements as f64);
        {
            let mut counts = lock(&self.counts);
            counts.frames += 1;
            counts.whole_frames += u64::from(left_out.is_empty());
            counts.used_elements += used as u64;
        }
        if self.cadence.is_due() {
            self.publish();
        }
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        self.publish();
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

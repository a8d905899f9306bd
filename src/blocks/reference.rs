//! The sent grid, from a recording of the sent samples.

use std::sync::Arc;

use crate::flowgraph::{Block, BlockType, Frame, Scheduling, Setup};
use crate::sensing::clear_unused;
use crate::waveform::Demodulator;
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "reference",
    "Demodulates the sent samples, and finds the unused subcarriers.",
    build,
)
.needs(&["tx", "aligned"])
.gives(&["sent"])
.uses_up(&["tx"]);

struct Reference(Demodulator);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(Reference(Demodulator::new(setup.numerology()))))
}

impl Block for Reference {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        frame.sent = Buffer::dirty(frame.numerology.elements());
        self.0.demodulate(&std::mem::take(&mut frame.tx), &mut frame.sent);
        frame.aperture =
            Some(Arc::new(clear_unused(&mut frame.sent, frame.numerology.subcarriers())));
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

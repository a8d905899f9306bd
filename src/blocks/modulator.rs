//! The OFDM modulator.

use crate::flowgraph::{Block, BlockType, Frame, Scheduling, Setup};
use crate::waveform::Modulator;
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "modulator",
    "Takes an inverse FFT of each symbol, and adds its cyclic prefix.",
    build,
)
.needs(&["sent"])
.gives(&["tx"]);

struct ModulatorBlock(Modulator);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(ModulatorBlock(Modulator::new(setup.numerology()))))
}

impl Block for ModulatorBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        frame.tx = Buffer::dirty(frame.numerology.frame_samples());
        self.0.modulate(&frame.sent, &mut frame.tx);
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

//! CP removal and the FFT.

use crate::flowgraph::{Block, BlockType, Frame, Scheduling, Setup};
use crate::waveform::Demodulator;
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType =
    BlockType::new("demodulator", "Drops each cyclic prefix and takes an FFT.", build)
        .needs(&["aligned"])
        .gives(&["echo"])
        .uses_up(&["rx", "aligned"]);

struct DemodulatorBlock(Demodulator);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(DemodulatorBlock(Demodulator::new(setup.numerology()))))
}

impl Block for DemodulatorBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let elements = frame.numerology.elements();
        self.0.set_advance(frame.advance_samples);
        for channel in frame.channels_mut().1 {
            *channel.echo = Buffer::dirty(elements);
            self.0.demodulate(&std::mem::take(channel.rx), channel.echo);
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

//! CP removal and the FFT.

use crate::flowgraph::{Block, BlockType, Frame, Scheduling, Setup};
use crate::waveform::Demodulator;
use crate::{Buffer, Complex32, Result};

pub(super) const TYPE: BlockType =
    BlockType::new("demodulator", "Drops each cyclic prefix and takes an FFT.", build)
        .needs(&["aligned"])
        .reads(&["weighed_tx"])
        .gives(&["echo"])
        .uses_up(&["rx", "aligned", "weighed_tx"]);

struct DemodulatorBlock(Demodulator);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(DemodulatorBlock(Demodulator::new(setup.numerology()))))
}

impl Block for DemodulatorBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let elements = frame.numerology.elements();
        if !frame.weighed_tx.is_empty() && frame.sent.len() == elements {
            // The band stays that of the sent signal, however much of it is suppressed.
            frame.aperture = Some(frame.aperture());
            let mut weighed = Buffer::dirty(elements);
            self.0.set_advance(0.0);
            self.0.demodulate(&std::mem::take(&mut frame.weighed_tx), &mut weighed);
            let used = frame
                .sent
                .iter_mut()
                .zip(weighed.iter())
                .filter(|(sent, _)| **sent != Complex32::ZERO);
            used.for_each(|(sent, weighed)| *sent = *weighed);
        }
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

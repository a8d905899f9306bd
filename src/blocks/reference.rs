//! The sent grid, from a recording of the sent samples.

use std::sync::{Arc, Once};

use crate::error::require;
use crate::flowgraph::{Block, BlockType, Frame, PrefixMismatch, Scheduling, Setup};
use crate::sensing::clear_unused;
use crate::waveform::Demodulator;
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "reference",
    "Demodulates the sent samples, and finds the unused subcarriers.",
    build,
)
.needs(&["tx", "aligned"])
.reads(&["prefix_mismatch"])
.gives(&["sent"])
.uses_up(&["tx"]);

/// Prefixes that are half like their symbols' ends are in place, but noisy or windowed.
pub(super) const OFF_GRID_MISMATCH: f64 = 0.5;

/// Shared by the copies of the block.
struct Warned(Once);

impl Default for Warned {
    fn default() -> Self {
        Self(Once::new())
    }
}

struct Reference {
    demodulator: Demodulator,
    warned: Arc<Warned>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let demodulator = Demodulator::new(setup.numerology());
    Ok(Box::new(Reference { demodulator, warned: setup.context().shared() }))
}

impl Block for Reference {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if let Some(PrefixMismatch { share: mismatch, first_frame: first }) = frame.prefix_mismatch
        {
            require!(
                mismatch < OFF_GRID_MISMATCH,
                "TX is not CP-OFDM of this numerology in frame {first}; add --correlate, which needs no symbol grid"
            );
            self.warned.0.call_once(|| {
                tracing::warn!(
                    "TX's prefixes do not repeat exactly, which raises the floor; --correlate needs no prefixes"
                );
            });
        }
        frame.sent = Buffer::dirty(frame.numerology.elements());
        self.demodulator.demodulate(&std::mem::take(&mut frame.tx), &mut frame.sent);
        frame.aperture =
            Some(Arc::new(clear_unused(&mut frame.sent, frame.numerology.subcarriers())));
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

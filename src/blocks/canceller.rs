//! The clutter canceller.

use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::sensing::{Canceller, CancellerOptions, Position};
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "canceller",
    "Subtracts leakage and strong scatterers from the echo, off the grid. The detector still reports them.",
    build,
)
.needs(&["sent", "echo"])
.params(&[
    Param::number("threshold_db", 13.0, 200.0, "Peaks this far over the map's floor are cancelled.").default("17"),
    Param::integer("max_scatterers", 1, 64, "The most scatterers to fit.").default("24"),
    Param::boolean("interference", "Also remove Doppler between subcarriers, IQ images and common phase noise.").default("true"),
]);

struct CancellerBlock(Canceller);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let options = CancellerOptions {
        threshold_db: setup.number("threshold_db")?,
        max_scatterers: setup.integer("max_scatterers")?,
        interference: setup.boolean("interference")?,
    };
    Ok(Box::new(CancellerBlock(Canceller::new(setup.numerology(), options)?)))
}

/// Where the points of an earlier frame should be now. Until there are any, the declared centres.
fn seeds(frame: &Frame) -> Vec<Position> {
    let tracks = frame.feedback.iter().flat_map(|tracks| tracks.iter());
    let fitted = tracks.filter(|track| track.is_fitted() && track.misses == 0);
    let seeds: Vec<Position> =
        fitted.map(|track| track.expected_at(&frame.numerology, frame.mid_time_s())).collect();
    if seeds.is_empty() {
        frame.scatterers.iter().take(frame.declared_scatterers).copied().collect()
    } else {
        seeds
    }
}

impl Block for CancellerBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let mut residual = Buffer::dirty(frame.echo.len());
        self.0.set_advance(frame.advance_samples);
        let clutter = self.0.cancel(&frame.sent, &frame.echo, &seeds(&frame), &mut residual);
        (frame.echo, frame.matched_map) = (residual, self.0.take_map().map(Box::new));
        frame.attach(clutter);
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

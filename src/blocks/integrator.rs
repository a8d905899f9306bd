//! Coherent integration across frames.

use std::sync::Arc;

use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup};
use crate::sensing::{Aperture, Dwell, Integrator};
use crate::waveform::Numerology;

pub(super) const TYPE: BlockType = BlockType::new(
    "integrator",
    "Joins frames into dwells, whose Doppler cells are as many times finer.",
    build,
)
.needs(&["sent", "echo"])
.uses_up(&["labels", "tx", "regions", "filtered", "map", "detections", "tracks"])
.params(&[Param::integer(
    "frames",
    1,
    16_384,
    "Frames in a dwell. A last incomplete dwell is not reported.",
)
.default("256")]);

struct IntegratorBlock {
    integrator: Integrator,
    frames: usize,
    dwells: u64,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let frames = setup.integer("frames")?;
    let integrator = Integrator::new(setup.numerology(), frames)?;
    setup.set_numerology(integrator.numerology());
    Ok(Box::new(IntegratorBlock {
        integrator,
        frames,
        dwells: 0,
        context: setup.context().clone(),
    }))
}

impl Block for IntegratorBlock {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let mut dwells = Vec::new();
        self.integrator.push(frame.index, &frame.sent, &frame.echo, |dwell| dwells.push(dwell));
        for Dwell { first_frame, numerology, sent, echo } in dwells {
            let tuned: Numerology = numerology
                .retuned(frame.numerology.sample_rate_hz(), frame.numerology.center_freq_hz())?;
            let mut dwell = Frame::new(first_frame, tuned);
            dwell.aperture = Some(Arc::new(Aperture::of(&tuned, &sent)));
            (dwell.sent, dwell.echo) = (sent, echo);
            (dwell.frames, dwell.arrival, dwell.delay_samples) =
                (frame.frames * self.frames, frame.arrival, frame.delay_samples);
            dwell.advance_samples = frame.advance_samples;
            self.dwells += 1;
            out.push(dwell);
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        if self.dwells == 0 && !self.context.is_stopping() {
            tracing::warn!(
                "the run ended before one dwell of {} frames was whole; integrate fewer frames",
                self.frames
            );
        }
        Ok(())
    }
}

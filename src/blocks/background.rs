//! Background subtraction.

use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::sensing::Background;

pub(super) const TYPE: BlockType = BlockType::new(
    "background",
    "Subtracts what stays the same from frame to frame, which leaves the movers.",
    build,
)
.needs(&["sent", "echo"])
.params(&[Param::number("memory_s", 1e-6, 1e4, "The time over which the background is averaged.")
    .default("0.5")]);

struct BackgroundBlock {
    background: Background,
    delay_samples: f64,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let memory = setup.number("memory_s")? / setup.numerology().duration_s();
    Ok(Box::new(BackgroundBlock {
        background: Background::new(setup.numerology(), memory),
        delay_samples: 0.0,
    }))
}

impl Block for BackgroundBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if std::mem::replace(&mut self.delay_samples, frame.delay_samples) != frame.delay_samples {
            self.background.reset();
        }
        self.background.subtract(&frame.sent, &mut frame.echo);
        out.push(frame);
        Ok(())
    }
}

//! The soft demapper.

use super::part;
use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Scheduling, Setup};
use crate::link::Demapper;

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "demapper",
    "Exact log-likelihood ratios of the payload's bits, for any constellation.",
    build,
)
.needs(&["equalised"])
.gives(&["soft_bits"]);

struct DemapperBlock(Demapper);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(DemapperBlock(Demapper::new(setup.format().constellation()))))
}

impl Block for DemapperBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let soft = self.0.demap(part(&frame, "equalised")?);
        frame.attach(soft);
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

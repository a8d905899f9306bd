//! The frame mapper.

use std::sync::Arc;

use crate::flowgraph::{Block, BlockType, Frame, Scheduling, Setup};
use crate::sensing::Aperture;
use crate::waveform::Mapper;
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "mapper",
    "Puts the payload and the pilots on the grid, as `[waveform]` says.",
    build,
)
.needs(&["labels"])
.gives(&["sent"]);

struct MapperBlock {
    mapper: Mapper,
    aperture: Arc<Aperture>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let aperture = Arc::new(Aperture::of_mask(setup.format().mask()));
    Ok(Box::new(MapperBlock { mapper: Mapper::new(setup.format()), aperture }))
}

impl Block for MapperBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        frame.sent = Buffer::dirty(frame.numerology.elements());
        self.mapper.map(&frame.labels, &mut frame.sent);
        frame.aperture = Some(Arc::clone(&self.aperture));
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

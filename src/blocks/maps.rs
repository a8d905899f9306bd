//! Saves every map.

use std::path::PathBuf;

use super::output::{self, Kind};
use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::recording::NpyWriter;

pub(super) const TYPE: BlockType =
    BlockType::new("maps", "Saves every map.", build).needs(&["map"]).sink().params(&[
        Param::path("path", "A .npy file of float32 power, indexed [frame, k + M/2, q + N/2]."),
        output::OVERWRITE,
    ]);

struct Maps {
    path: PathBuf,
    shape: [usize; 2],
    writer: Option<NpyWriter>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let shape = [setup.numerology().symbols(), setup.numerology().subcarriers()];
    Ok(Box::new(Maps { path: output::checked_path(setup, Kind::Maps)?, shape, writer: None }))
}

impl Block for Maps {
    fn start(&mut self) -> Result<()> {
        self.writer = Some(NpyWriter::create(&self.path, &self.shape, true)?);
        Ok(())
    }

    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if let (Some(writer), Some(power)) = (&mut self.writer, frame.map_power()) {
            writer.append(&power)?;
        }
        out.push(frame);
        Ok(())
    }
}

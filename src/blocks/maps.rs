//! Saves an array of every frame: its map, or its channel estimate.

use std::path::PathBuf;

use super::output;
use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup};
use crate::recording::{Layout, NpyWriter};

pub(super) const MAPS: BlockType = BlockType::new(
    "maps",
    "Saves every map, with its axes and times in a file beside it.",
    |setup| match setup.boolean("complex")? {
        true => build(setup, "complex_map", Layout { is_complex: true, axes: 4 }),
        false => build(setup, "power", Layout { is_complex: false, axes: 3 }),
    },
)
.needs(&["map"])
.sink()
.params(&[
    Param::path("path", "A .npy file of float32 power, indexed [frame, k + M/2, q + N/2]."),
    Param::boolean(
        "complex",
        "Save complex64 instead, indexed [frame, receive channel, k + M/2, q + N/2].",
    )
    .default("false"),
    output::OVERWRITE,
]);

pub(super) const CSI: BlockType = BlockType::new("csi", "Saves every frame's channel estimate, with its axes and times in a file beside it.", |setup| {
        let name = if setup.boolean("movers")? { "moving_csi" } else { "csi" };
        build(setup, name, Layout { is_complex: true, axes: 3 })
    })
    .needs(&["sent", "echo"])
    .reads(&["profile", "subtracted"])
    .sink()
    .params(&[
        Param::path("path", "A .npy file of complex64, indexed [frame, receive channel, subcarrier], in ascending frequency and zero where nothing is sent."),
        Param::boolean("movers", "Leave the static paths out.").default("false"),
        output::OVERWRITE,
    ]);

struct ArraySink {
    name: &'static str,
    path: PathBuf,
    writer: Option<NpyWriter>,
    context: Context,
}

fn build(setup: &mut Setup<'_>, name: &'static str, layout: Layout) -> Result<Box<dyn Block>> {
    let path = output::reserved_array(setup, layout)?;
    Ok(Box::new(ArraySink { name, path, writer: None, context: setup.context().clone() }))
}

impl Block for ArraySink {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let array = frame.array(self.name)?;
        let writer = match &mut self.writer {
            Some(writer) => writer,
            unopened => {
                unopened.insert(NpyWriter::create(&self.path, array.is_complex, &array.axes)?)
            }
        };
        writer.append(frame.mid_time_s(), &array.values)?;
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        if self.writer.is_none() {
            output::say_unwritten(&self.context, &self.path);
        }
        Ok(())
    }
}

//! The tracker.

use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::sensing::{Tracker, TrackerOptions};

pub(super) const TYPE: BlockType = BlockType::new(
    "tracker",
    "Follows targets from frame to frame, and gives each a stable id.",
    build,
)
.needs(&["detections"])
.reads(&["geometry"])
.changes(&["detections"])
.gives(&["tracks"])
.results_only()
.params(&[
    Param::integer("confirm", 1, 1000, "Detections that confirm a track.").default("3"),
    Param::integer(
        "coast",
        0,
        1_000_000,
        "Frames or dwells that a track survives without a detection.",
    )
    .default("16"),
    Param::number("acceleration_mps2", 0.0, 1e6, "The acceleration to expect.").default("5"),
]);

struct TrackerBlock(Tracker);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(TrackerBlock(Tracker::new(TrackerOptions {
        confirm: setup.integer("confirm")?,
        coast: setup.integer("coast")?,
        acceleration_mps2: setup.number("acceleration_mps2")?,
    }))))
}

impl Block for TrackerBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        self.0.set_geometry(frame.geometry());
        frame.tracks = self.0.update(&frame.numerology, frame.mid_time_s(), &mut frame.detections);
        out.push(frame);
        Ok(())
    }
}

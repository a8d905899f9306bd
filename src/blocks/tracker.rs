//! The tracker.

use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::sensing::{Tracker, TrackerOptions};

pub(super) const TYPE: BlockType = BlockType::new(
    "tracker",
    "Groups detections into objects, follows each with a stable id, and says whether it moves.",
    build,
)
.needs(&["detections"])
.reads(&["geometry"])
.changes(&["detections"])
.gives(&["tracks"])
.results_only()
.params(&[
    Param::integer("confirm", 1, 1000, "Frames or dwells with a detection that confirm a track.")
        .default("3"),
    Param::integer(
        "coast",
        0,
        1_000_000,
        "Frames or dwells that a track survives without a detection.",
    )
    .default("16"),
    Param::number(
        "acceleration_mps2",
        0.0,
        1e6,
        "The expected acceleration, which sets the Kalman filter's process noise.",
    )
    .default("5"),
    Param::number(
        "hold_s",
        0.0,
        1e6,
        "An object that stops is held, and counts as moving, for this long.",
    )
    .default("10"),
    Param::boolean("movers", "Report only the tracks that move.").default("false"),
]);

struct TrackerBlock(Tracker);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(TrackerBlock(Tracker::new(TrackerOptions {
        confirm: setup.integer("confirm")?,
        coast: setup.integer("coast")?,
        acceleration_mps2: setup.number("acceleration_mps2")?,
        hold_s: setup.number("hold_s")?,
        movers_only: setup.boolean("movers")?,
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

//! The CFAR detector.

use std::sync::Arc;

use super::array::Advice;
use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup};
use crate::sensing::{ArrayDetector, Cfar, CfarKind, CfarOptions, Map};

pub(super) const TYPE: BlockType = BlockType::new(
    "cfar",
    "Two-dimensional CFAR. It makes every detection, one for each peak of the map, by one test. With several receive channels it tests beams, and gives one detection for each azimuth.",
    build,
)
.needs(&["map"])
.reads(&["regions", "notches", "geometry", "calibrated"])
.gives(&["detections"])
.params(&[
    Param::choice("kind", &["cell-averaging", "order-statistic"], "The floor is the mean of the training cells, or their upper quartile, which other targets among them hardly raise.").default("cell-averaging"),
    Param::number("pfa", 1e-30, 0.5, "The probability of a false alarm in each cell.")
        .default("1e-6")
        .live(),
    Param::integer("guard_q", 0, 4096, "Range cells left out on each side of the tested one.")
        .default("2"),
    Param::integer("guard_k", 0, 4096, "Doppler cells left out on each side.").default("1"),
    Param::integer(
        "training_q",
        0,
        4096,
        "Training cells beyond the guard on each side, in range.",
    )
    .default("8"),
    Param::integer("training_k", 0, 4096, "Likewise in Doppler.").default("3"),
    Param::boolean(
        "between_cells",
        "Also test half-way between cells, which cuts the worst straddle loss from 7.8 to 1.8 dB.",
    )
    .default("true"),
    Param::boolean("regions_only", "Test only the regions, if there are any.").default("false"),
    Param::integer("max_detections", 1, 1 << 20, "Keep only this many of the strongest detections.")
        .default("1024"),
]);

enum CfarBlock {
    Single(Cfar),
    Array { detector: ArrayDetector, advice: Arc<Advice>, context: Context },
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let options = CfarOptions {
        kind: if setup.text("kind")? == "order-statistic" {
            CfarKind::OrderStatistic
        } else {
            CfarKind::CellAveraging
        },
        pfa: setup.number("pfa")?,
        guard: [setup.integer("guard_q")?, setup.integer("guard_k")?],
        training: [setup.integer("training_q")?, setup.integer("training_k")?],
        between_cells: setup.boolean("between_cells")?,
        regions_only: setup.boolean("regions_only")?,
        max_detections: setup.integer("max_detections")?,
    };
    Ok(Box::new(match setup.channels() {
        1 => CfarBlock::Single(Cfar::new(setup.numerology(), options)?),
        channels => CfarBlock::Array {
            detector: ArrayDetector::new(setup.numerology(), options, channels)?,
            advice: setup.context().shared(),
            context: setup.context().clone(),
        },
    }))
}

impl Block for CfarBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let (maps, regions): (Vec<&Map>, _) =
            (frame.channels().filter_map(|own| own.map).collect(), frame.regions_in_force());
        frame.detections = match self {
            _ if maps.is_empty() => Vec::new(),
            Self::Single(cfar) => cfar.detect(maps[0], regions),
            Self::Array { detector, advice, context } => {
                let detections =
                    detector.detect(&maps, regions, frame.calibrated.then_some(&frame.geometry));
                advice.note(&frame, &detections, context);
                detections
            }
        };
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

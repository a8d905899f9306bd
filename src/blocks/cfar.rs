//! The CA-CFAR detector.

use std::sync::Arc;

use super::beams::{self, Advice, Detected};
use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Notches, Param, Scheduling, Setup};
use crate::sensing::{
    ArrayDetector, Cfar, CfarOptions, Floor, Resolver, Response, searched_ranges,
};

pub(super) const TYPE: BlockType = BlockType::new(
    "cfar",
    "Two-dimensional cell-averaging CFAR, with one detection for each peak. With several receive channels it tests beams, and gives one detection for each azimuth.",
    build,
)
.needs(&["map"])
.gives(&["detections"])
.params(&[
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
    Param::integer("max_detections", 1, 1 << 20, "Keep at most this many, the strongest.")
        .default("1024"),
]);

enum CfarBlock {
    Single(Cfar),
    Array { detector: ArrayDetector, max_detections: usize, advice: Arc<Advice>, context: Context },
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let options = CfarOptions {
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
            max_detections: options.max_detections,
            advice: setup.context().shared(),
            context: setup.context().clone(),
        },
    }))
}

impl Block for CfarBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let notches = frame.attached::<Notches>().map(|own| (&*own.0, frame.scatterers.as_slice()));
        let (regions, floor) =
            (frame.regions_in_force(), Floor { notches, clutter: frame.attached() });
        match self {
            Self::Single(cfar) => {
                if let Some(map) = &frame.map {
                    frame.detections = cfar.detect_over(map, regions, floor);
                }
            }
            Self::Array { detector, max_detections, advice, context } => {
                if let Some(channels) = &beams::channels(&frame) {
                    let (geometry, threshold) = (frame.geometry(), detector.threshold());
                    let response = Arc::new(Response::of(frame.numerology, &frame.sent));
                    let resolver = Resolver {
                        response: &response,
                        channels,
                        geometry,
                        threshold,
                        refines: false,
                    };
                    let (mut detections, movers) =
                        resolver.resolve(&detector.places(channels, regions, floor));
                    detections.truncate(*max_detections);
                    advice.note(&frame, movers, context);
                    frame.detections = detections;
                    frame.attach(Detected { threshold, response });
                }
            }
        }
        if let Some(max_cells) = frame.aperture.as_ref().and_then(|own| own.max_range_cells) {
            frame.detections.retain(|found| searched_ranges(max_cells).contains(&found.position.q));
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

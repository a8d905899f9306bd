//! Range and velocity below one cell.

use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::sensing::{Evidence, MatrixPencil, MaxLikelihood};
use crate::{Complex32, Result};

pub(super) const TYPE: BlockType = BlockType::new("estimator", "Refines each detection below one cell, and gives its phase.", build)
    .needs(&["sent", "echo", "filtered", "map", "detections"])
    .reads(&["profile", "subtracted", "regions"])
    .changes(&["detections"])
    .params(&[
        Param::choice("kind", &["matrix-pencil", "ml", "none"], "The paper's matrix pencil, or a joint maximum-likelihood fit. `none` leaves each detection at the cell or half cell that was tested.").default("ml"),
        Param::integer("max_order", 1, 4, "Matrix pencil: the maximum number of scatterers that one detection is split into. `auto` is 3 as in the paper, and 1 behind a canceller, which has already resolved them.").or("auto"),
    ]);

enum Estimator {
    Pencil(MatrixPencil),
    MaxLikelihood(Box<MaxLikelihood>),
    None,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let usual_order = if setup.input_has("subtracted") { 1 } else { 3 };
    let max_order = setup.optional("max_order", Setup::integer)?.unwrap_or(usual_order);
    Ok(Box::new(match setup.text("kind")?.as_str() {
        "none" => Estimator::None,
        "ml" => Estimator::MaxLikelihood(Box::new(MaxLikelihood::new(setup.numerology()))),
        _ => Estimator::Pencil(MatrixPencil::new(setup.numerology(), max_order)),
    }))
}

impl Block for Estimator {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if !frame.detections.is_empty() {
            let mut detections = std::mem::take(&mut frame.detections);
            let (echoes, filtered): (Vec<&[Complex32]>, Vec<&[Complex32]>) =
                frame.channels().map(|own| (&**own.echo, &**own.filtered)).unzip();
            frame.with_history(|history| {
                let evidence = Evidence {
                    sent: &frame.sent,
                    echoes: &echoes,
                    filtered: &filtered,
                    maps: &frame.channels().filter_map(|own| own.map).collect::<Vec<_>>(),
                    regions: frame.regions_in_force(),
                    known: if frame.subtracted.is_some() { &[] } else { &frame.scatterers },
                    geometry: frame.calibrated.then_some(frame.geometry),
                    history,
                };
                match self {
                    Self::Pencil(pencil) => pencil.estimate(evidence, &mut detections),
                    Self::MaxLikelihood(fit) => fit.estimate(evidence, &mut detections),
                    Self::None => {}
                }
                evidence.measure_phases(&mut detections);
            });
            frame.detections = detections;
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

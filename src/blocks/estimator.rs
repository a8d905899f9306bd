//! Range and velocity below one cell.

use super::beams::{self, Detected};
use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::order::sort_falling;
use crate::sensing::{Clutter, Detection, MatrixPencil, MaxLikelihood, Resolver};

pub(super) const TYPE: BlockType =
    BlockType::new("estimator", "Refines each detection below one cell.", build)
        .needs(&["sent", "echo", "filtered", "detections"])
        .params(&[
            Param::choice(
                "kind",
                &["matrix-pencil", "ml", "none"],
                "The paper's matrix pencil, or a joint maximum-likelihood fit.",
            )
            .default("ml"),
            Param::integer(
                "max_order",
                1,
                4,
                "Matrix pencil: the most scatterers in one detection.",
            )
            .default("3"),
        ]);

/// Only this many detections of an array are refined in a beam of their own: the strongest.
const MAX_BEAMS: usize = 32;

enum Estimator {
    Pencil(MatrixPencil),
    MaxLikelihood(Box<MaxLikelihood>),
    None,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(match setup.text("kind")?.as_str() {
        "none" => Estimator::None,
        "ml" => Estimator::MaxLikelihood(Box::new(MaxLikelihood::new(setup.numerology()))),
        _ => Estimator::Pencil(MatrixPencil::new(setup.numerology(), setup.integer("max_order")?)),
    }))
}

impl Estimator {
    fn refine_array(&mut self, frame: &Frame, mut detections: Vec<Detection>) -> Vec<Detection> {
        let is_joint =
            matches!(self, Self::MaxLikelihood(_)) && frame.attached::<Clutter>().is_some();
        if let (true, Some(channels), Some(Detected { threshold, response })) =
            (is_joint, &beams::channels(frame), frame.attached())
        {
            // The waves of one place share its position.
            let is_first = |&(i, found): &(usize, &Detection)| {
                detections[..i].iter().all(|earlier| earlier.position != found.position)
            };
            let places = detections.iter().enumerate().filter(is_first).map(|(_, own)| *own);
            let (threshold, geometry) = (*threshold, frame.geometry());
            let resolver = Resolver { response, channels, geometry, threshold, refines: true };
            // The static channel is not refined, so what it holds is final.
            let moving: Vec<Detection> = places.filter(|own| !resolver.is_static(own)).collect();
            detections.retain(|own| resolver.is_static(own));
            let mut refined = resolver.resolve_beside(&moving, &detections).0;
            refined.append(&mut detections);
            sort_falling(&mut refined, |own| own.power);
            return refined;
        }
        let places = detections.iter().map(|found| found.position);
        let known: Vec<_> =
            places.take(MAX_BEAMS).chain(frame.scatterers.iter().copied()).collect();
        let mut refined = detections.split_off(detections.len().min(MAX_BEAMS));
        for found in detections {
            let mut own = vec![found];
            match self {
                Self::Pencil(pencil) => {
                    let beam = beams::towards(frame, &found, |channel| channel.filtered);
                    pencil.refine(&beam, &frame.aperture(), frame.regions_in_force(), &mut own);
                }
                Self::MaxLikelihood(fit) => {
                    let beam = beams::towards(frame, &found, |channel| channel.echo);
                    fit.refine(&frame.sent, &beam, &known, &mut own);
                }
                Self::None => {}
            }
            refined.extend(own.iter().map(|own| Detection {
                position: own.position,
                power: own.power,
                ..found
            }));
        }
        sort_falling(&mut refined, |own| own.power);
        refined
    }
}

impl Block for Estimator {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let mut detections = std::mem::take(&mut frame.detections);
        match self {
            Self::None => {}
            _ if !frame.more_channels.is_empty() => {
                detections = self.refine_array(&frame, detections)
            }
            Self::Pencil(pencil) => pencil.refine(
                &frame.filtered,
                &frame.aperture(),
                frame.regions_in_force(),
                &mut detections,
            ),
            Self::MaxLikelihood(fit) => match frame.attached::<Clutter>() {
                Some(clutter) => {
                    fit.refine_residual(&frame.sent, &frame.echo, clutter, &mut detections)
                }
                None => fit.refine(&frame.sent, &frame.echo, &frame.scatterers, &mut detections),
            },
        }
        frame.detections = detections;
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

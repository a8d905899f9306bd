//! Subtraction of strong point scatterers.

use crate::dsp::from_db;
use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::sensing::{Canceller, CancellerOptions, Position, Track, is_at_rest};
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "canceller",
    "Subtracts strong point scatterers from the echo grid, on or off its cells, so that their sidelobes hide nothing. The map shows them again.",
    build,
)
.needs(&["sent", "echo"])
.reads(&["profile", "batches", "regions", "feedback"])
.changes(&["echo"])
.gives(&["subtracted"])
.before(&["subtracted"])
.params(&[
    Param::number("threshold_db", 13.0, 200.0, "Peaks this far over the map's floor are subtracted.").default("17"),
    Param::integer("max_scatterers", 1, 64, "The maximum number of scatterers to fit.").default("24"),
    Param::boolean("interference", "Also subtract their inter-carrier interference, or behind a correlator their echoes in the neighbouring batches.").default("true"),
]);

struct CancellerBlock {
    canceller: Canceller,
    threshold: f64,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let options = CancellerOptions {
        threshold_db: setup.number("threshold_db")?,
        max_scatterers: setup.integer("max_scatterers")?,
        interference: setup.boolean("interference")?,
    };
    let canceller = Canceller::new(setup.numerology(), options)?;
    Ok(Box::new(CancellerBlock { canceller, threshold: from_db(options.threshold_db) }))
}

impl CancellerBlock {
    /// Where the strong tracks should be, or without any, the declared scatterers. What is at rest has
    /// left the echo with the static profile.
    fn seeds(&self, frame: &Frame) -> Vec<Position> {
        let is_in_echo = |k: f64, snr: f64| frame.profile.is_none() || !is_at_rest(k, snr);
        let expected = |track: &Track| {
            let (found, snr) = (track.detection, track.detection.power / track.detection.floor);
            (track.misses == 0 && snr > self.threshold && is_in_echo(found.position.k, snr))
                .then(|| track.expected_at(&frame.numerology, frame.mid_time_s()))
        };
        let tracked: Vec<Position> =
            frame.feedback.iter().flat_map(|own| own.iter()).filter_map(expected).collect();
        let declared = frame
            .scatterers
            .iter()
            .take(frame.declared_scatterers)
            .filter(|own| is_in_echo(own.k, 0.0));
        if tracked.is_empty() { declared.copied().collect() } else { tracked }
    }
}

impl Block for CancellerBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let seeds = self.seeds(&frame);
        let mut echoes: Vec<Buffer> =
            frame.channels_mut().1.map(|own| std::mem::take(own.echo)).collect();
        frame.subtracted = Some(frame.with_history(|history| {
            self.canceller.cancel(
                &frame.sent,
                &mut echoes.iter_mut().collect::<Vec<_>>(),
                &seeds,
                history,
            )
        }));
        frame.channels_mut().1.zip(echoes).for_each(|(channel, echo)| *channel.echo = echo);
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

//! Leaves out the subcarriers that a radio does not pass cleanly.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::sensing::band_edges::{CLEAN_SHARE, central, edges_are_spoilt};
use crate::{Complex32, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "band_edges",
    "Leaves out the outer subcarriers of a band that has no guards, where a radio's filters ring.",
    build,
)
.needs(&["sent", "echo"])
.reads(&["profile"])
.changes(&["sent", "echo"])
.before(&["subtracted"])
.params(&[Param::number(
    "keep",
    0.1,
    1.0,
    "The central fraction of the band that is used for sensing. `auto` is 0.785 in frames whose edges show interference or a roll-off, and otherwise 1.",
)
.or("auto")]);

/// Shared by the copies of the block.
#[derive(Default)]
struct Warned(AtomicBool);

struct BandEdges {
    keep: Option<f64>,
    warned: Arc<Warned>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(BandEdges {
        keep: setup.optional("keep", Setup::number)?,
        warned: setup.context().shared(),
    }))
}

impl Block for BandEdges {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let (n, mut aperture) = (frame.numerology.subcarriers(), frame.aperture());
        let found = self.keep.is_none()
            && frame.channels().any(|own| {
                let statics = own.profile.map(|profile| profile.response(&frame.numerology));
                edges_are_spoilt(n, aperture.band(), &frame.sent, (own.echo, statics.as_deref()))
            });
        if found && !self.warned.0.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "the band has no guards, and the radio spoils its edges, so sensing uses its central {:.0} %; transmit on fewer subcarriers to waste no power",
                100.0 * CLEAN_SHARE
            );
        }
        if let Some(share) = self.keep.or(found.then_some(CLEAN_SHARE)) {
            let kept = central(n, share);
            for edge in [0..kept.start, kept.end..n] {
                let more = frame.more_channels.iter_mut().map(|channel| &mut channel.echo);
                let grids = [&mut frame.sent, &mut frame.echo].into_iter().chain(more);
                for row in grids.flat_map(|grid| grid.chunks_exact_mut(n)) {
                    row[edge.clone()].fill(Complex32::ZERO);
                }
                Arc::make_mut(&mut aperture).subcarriers[edge].fill(false);
            }
            frame.aperture = Some(aperture);
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

//! Samples one range cell for the live page's micro-Doppler waterfall. It is a block of its own
//! because it must come before a canceller, which removes movers from the echo, and before an
//! integrator, which merges frames.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::flowgraph::{Block, BlockType, Frame, Scheduling, Setup};
use crate::sensing::{Aperture, Spectrogram};
use crate::view::Hub;
use crate::{Complex32, Result};

const SHOWN_SYMBOLS: usize = 512;
const SHOWN_EVERY: Duration = Duration::from_secs(1);

pub(super) const TYPE: BlockType = BlockType::new(
    "waterfall",
    "Feeds the micro-Doppler waterfall of a later `view`. Put it before any integrator or canceller.",
    build,
)
.needs(&["sent", "echo"]).reads(&["profile"]).before(&["subtracted"]);

/// Samples one range cell.
struct Listener {
    spectrogram: Spectrogram,
    aimed: Option<(f64, Arc<Aperture>)>,
}

impl Listener {
    fn sample(&mut self, cell: f64, frame: &Frame) -> (f64, Complex32) {
        let aim = (cell, frame.aperture());
        if self.aimed.as_ref() != Some(&aim) {
            self.spectrogram.aim(cell, &aim.1);
            self.aimed = Some(aim);
        }
        let (grids, profile) = ([&*frame.sent, &frame.echo], frame.profile.as_ref());
        (cell, self.spectrogram.sample(grids, profile, &frame.numerology))
    }
}

struct Waterfall {
    hub: Arc<Hub>,
    listeners: [Listener; 2],
    shown_at: Option<Instant>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let hub = setup.context().shared::<Hub>();
    hub.claim_waterfall(setup.id())?;
    let listener =
        |()| Listener { spectrogram: Spectrogram::new(setup.numerology(), 2, 1), aimed: None };
    Ok(Box::new(Waterfall { hub, listeners: [(); 2].map(listener), shown_at: None }))
}

impl Block for Waterfall {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let aimed = self.listeners.iter_mut().zip(self.hub.aims());
        let samples = aimed.filter_map(|(listener, cell)| Some(listener.sample(cell?, &frame)));
        self.hub.add_samples(frame.index, samples.collect());
        if self.shown_at.is_none_or(|shown| shown.elapsed() > SHOWN_EVERY) {
            // Symbols are taken from the end, because a frame's first symbol is often a preamble.
            let used = frame.sent.iter().rev().filter(|symbol| **symbol != Complex32::ZERO);
            self.hub.show_sent(used.take(SHOWN_SYMBOLS).copied().collect());
            self.shown_at = Some(Instant::now());
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

//! The clutter canceller.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde_json::json;

use super::background::Subtracted;
use super::filter::KnownOutput;
use super::map::KnownMap;
use crate::flowgraph::{
    Attachments, Block, BlockType, Context, EarlierStarts, Frame, Param, Scheduling, Setup,
    WarmStarts,
};
use crate::sensing::{
    Batches, Canceller, CancellerOptions, Hints, Position, StaticPaths, WarmStart,
};
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "canceller",
    "Subtracts strong scatterers and the static channel from the echo grid, on or off its cells. The detector still reports them.",
    build,
)
.needs(&["sent", "echo"])
.params(&[
    Param::number("threshold_db", 13.0, 200.0, "Peaks this far over the map's floor are cancelled.").default("17"),
    Param::integer("max_scatterers", 1, 64, "The most scatterers to fit.").default("24"),
    Param::boolean("interference", "Also remove inter-carrier interference, IQ images, phase noise, and the sidebands of an echo that begins or ends within the frame.").default("true"),
]);

/// Static clutter that was found to be diffuse is tried as points again in one frame of this many.
/// Frames that are a feedback lag apart start from each other, and a prime reaches every such chain.
const RETRY_FRAMES: u64 = 257;

/// Shared by the copies of the block.
#[derive(Default)]
struct Steps(AtomicU64);

struct CancellerBlock {
    canceller: Canceller,
    steps: Arc<Steps>,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let options = CancellerOptions {
        threshold_db: setup.number("threshold_db")?,
        max_scatterers: setup.integer("max_scatterers")?,
        interference: setup.boolean("interference")?,
    };
    Ok(Box::new(CancellerBlock {
        canceller: Canceller::new(setup.numerology(), options)?,
        steps: setup.context().shared(),
        context: setup.context().clone(),
    }))
}

/// What an earlier frame found in one receive channel.
fn warm_start(frame: &Frame, channel: usize) -> WarmStart {
    let retries = frame.map_number().is_multiple_of(RETRY_FRAMES);
    match frame.attached().and_then(|EarlierStarts(starts, _)| starts.0.get(channel)) {
        Some(start) if retries => start.doubted(),
        start => start.cloned().unwrap_or_default(),
    }
}

/// The hints and the seeds of the channel that has these attachments.
fn hints(frame: &Frame, channel: usize, own: &Attachments) -> (Hints, Vec<Position>) {
    let (earlier, paths) = (warm_start(frame, channel), own.get::<StaticPaths>());
    let tracks = frame.attached().map_or(&[][..], |EarlierStarts(_, tracks)| tracks);
    let time = frame.mid_time_s() / frame.numerology.duration_s();
    let forecast = earlier.forecast(tracks, &frame.numerology, time);
    let seeds = forecast.iter().map(|echo| echo.position).collect();
    let hints = Hints {
        earlier,
        time,
        forecast,
        is_same_frame: channel > 0,
        has_next_channel: channel < frame.more_channels.len(),
        max_range_cells: frame.aperture.as_ref().and_then(|own| own.max_range_cells),
        batches: own.get::<Arc<Batches>>().cloned(),
        without_images: paths.is_some(),
        without_phase_noise: paths.is_some_and(|paths| paths.phase_reference.is_some()),
        pilots: frame.attached().cloned(),
        background: own.get::<Subtracted>().map(|own| own.0.clone()),
    };
    (hints, seeds)
}

impl Block for CancellerBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        self.canceller.set_advance(frame.advance_samples);
        let channels = frame.channels().enumerate();
        let hints: Vec<_> = channels.map(|(i, own)| hints(&frame, i, own.attachments)).collect();
        // A channel with no seeds of its own starts from the one before it, and the first from the
        // declared scatterers. A subtracted background has taken the static ones with it.
        let declared =
            frame.declared_scatterers * usize::from(frame.attached::<Subtracted>().is_none());
        let mut others: Vec<Position> = frame.scatterers.iter().take(declared).copied().collect();
        let (mut starts, mut has_steps) = (Vec::new(), false);
        let sent_stamp = frame.sent.stamp();
        let (sent, channels) = frame.channels_mut();
        for (channel, (hints, seeds)) in channels.zip(hints) {
            let mut residual = Buffer::dirty(sent.len());
            let seeds = if seeds.is_empty() { &others } else { &seeds };
            let (clutter, byproducts) =
                self.canceller.cancel_with(hints, [sent, channel.echo], seeds, &mut residual);
            others = clutter.scatterers().iter().map(|found| found.position).collect();
            (*channel.echo, has_steps) = (residual, has_steps || clutter.steps > 0);
            channel.attachments.set(clutter);
            if let Some(mut filtered) = byproducts.filtered {
                if let Some(map) = byproducts.map {
                    channel.attachments.set(KnownMap { filtered: filtered.stamp(), map });
                }
                let echo = channel.echo.stamp();
                channel.attachments.set(KnownOutput { sent: sent_stamp, echo, filtered });
            }
            starts.push(byproducts.start);
        }
        frame.attach(WarmStarts(starts.into()));
        if has_steps {
            let count = self.steps.0.fetch_add(1, Relaxed) + 1;
            self.context.publish("canceller", json!({ "frames_with_steps": count }));
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

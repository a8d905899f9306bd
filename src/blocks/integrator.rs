//! Coherent integration across frames.

use std::sync::Arc;

use super::background::Subtracted;
use crate::flowgraph::{
    Block, BlockType, Context, Frame, Param, ReceiveChannel, Setup, Uncalibrated, UsedShare,
};
use crate::sensing::{Aperture, Dwell, Geometry, Integrator, Keystone, Pilots, Probe, StaticPaths};
use crate::waveform::Numerology;
use crate::{Buffer, Complex32, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "integrator",
    "Joins frames into dwells, whose Doppler cells are as many times finer.",
    build,
)
.needs(&["sent", "echo"])
.uses_up(&["labels", "tx", "regions", "filtered", "map", "detections", "tracks"])
.params(&[
    Param::integer(
        "frames",
        1,
        16_384,
        "Frames in a dwell. A last incomplete dwell is not reported.",
    )
    .default("256"),
    Param::boolean(
        "keystone",
        "Keep a target that crosses range cells during a dwell in one cell. `auto` does so if the fastest target on the map would cross a whole cell.",
    )
    .or("auto"),
]);

/// The dwells of one receive channel.
struct Lane {
    integrator: Integrator,
    /// The same dwell, matched to the symbols that were sent one row earlier.
    previous: Option<Integrator>,
}

impl Lane {
    /// Takes a frame's `echo` in this channel, and returns the dwells of both kinds that it completes.
    fn push(&mut self, frame: &Frame, echo: &[Complex32]) -> Vec<(Dwell, Option<Dwell>)> {
        let (mut dwells, mut previous) = (Vec::new(), Vec::new());
        if let Some(integrator) = &mut self.previous {
            let [earlier, moving] =
                Probe::previous_grids(&frame.sent, echo, frame.numerology.subcarriers());
            integrator.push(frame.index, &earlier, &moving, |dwell| previous.push(dwell));
        }
        let mut previous = previous.into_iter();
        self.integrator
            .push(frame.index, &frame.sent, echo, |dwell| dwells.push((dwell, previous.next())));
        dwells
    }
}

struct IntegratorBlock {
    lanes: Vec<Lane>,
    keystone: Option<Keystone>,
    /// Whether the keystone transform was asked for, and not left to `auto`.
    insists: bool,
    epoch: u64,
    frames: usize,
    dwells: u64,
    /// The index and the used share of each frame since the last dwell, if they have one.
    used_shares: Vec<(u64, f64)>,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let frames = setup.integer("frames")?;
    let numerology = setup.numerology();
    let has_previous = numerology.rows_are_symbols() && numerology.symbols() > 1;
    let integrator = || Integrator::new(numerology, frames);
    let lane = |_| {
        Ok(Lane { integrator: integrator()?, previous: has_previous.then(integrator).transpose()? })
    };
    let lanes: Vec<Lane> = (0..setup.channels()).map(lane).collect::<Result<_>>()?;
    let dwell = lanes[0].integrator.numerology();
    let keystone = setup.optional("keystone", Setup::boolean)?;
    let block = IntegratorBlock {
        lanes,
        keystone: (keystone != Some(false)).then(Keystone::new),
        insists: keystone == Some(true),
        epoch: 0,
        frames,
        dwells: 0,
        used_shares: Vec::new(),
        context: setup.context().clone(),
    };
    setup.set_numerology(dwell);
    Ok(Box::new(block))
}

impl IntegratorBlock {
    fn remove_migration<'a>(
        &self,
        dwell: &Numerology,
        grids: impl IntoIterator<Item = &'a mut Buffer>,
    ) {
        if let Some(keystone) = self.keystone_for(dwell) {
            grids.into_iter().for_each(|grid| keystone.apply(dwell, grid));
        }
    }

    fn keystone_for(&self, dwell: &Numerology) -> Option<&Keystone> {
        let gains = self.insists || Keystone::max_migration_cells(dwell) >= 1.0;
        self.keystone.as_ref().filter(|_| gains && Keystone::is_possible(dwell))
    }
}

impl Block for IntegratorBlock {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if std::mem::replace(&mut self.epoch, frame.epoch()) != frame.epoch() {
            for Lane { integrator, previous } in &mut self.lanes {
                std::iter::once(integrator)
                    .chain(previous)
                    .for_each(|own| own.break_before(frame.index));
            }
        }
        self.used_shares.extend(frame.attached::<UsedShare>().map(|share| (frame.index, share.0)));
        let lanes = self.lanes.iter_mut().zip(frame.channels());
        let mut lanes = lanes.map(|(lane, channel)| lane.push(&frame, channel.echo).into_iter());
        let (dwells, mut more): (_, Vec<_>) = (lanes.next().unwrap_or_default(), lanes.collect());
        for (Dwell { first_frame, numerology, mut sent, echo }, previous) in dwells {
            let tuned: Numerology = numerology
                .retuned(frame.numerology.sample_rate_hz(), frame.numerology.center_freq_hz())?;
            let before = self.keystone_for(&tuned).map(|_| sent.clone());
            self.remove_migration(&tuned, [&mut sent]);
            let mut dwell = Frame::new(first_frame, tuned);
            let max_range_cells = frame.aperture.as_ref().and_then(|own| own.max_range_cells);
            dwell.aperture =
                Some(Arc::new(Aperture { max_range_cells, ..Aperture::of(&tuned, &sent) }));
            dwell.more_channels.resize_with(more.len(), ReceiveChannel::default);
            let others = more
                .iter_mut()
                .filter_map(Iterator::next)
                .map(|(own, previous)| (own.echo, previous));
            let parts = std::iter::once((echo, previous)).chain(others).zip(frame.channels());
            for (channel, ((mut echo, previous), last)) in dwell.channels_mut().1.zip(parts) {
                let paths = last.attachments.get::<StaticPaths>();
                if let (Some(sent), Some(_)) =
                    (&before, paths.and_then(|own| own.phase_reference.as_ref()))
                {
                    let background = last.attachments.get::<Subtracted>().map(|own| &*own.0);
                    Keystone::remove_common_phase(sent, &mut echo, tuned.subcarriers(), background);
                }
                self.remove_migration(&tuned, [&mut echo]);
                *channel.echo = echo;
                if let Some(Dwell { mut sent, mut echo, .. }) = previous {
                    self.remove_migration(&tuned, [&mut sent, &mut echo]);
                    channel.attachments.set(Probe::new(&sent, &echo));
                }
                channel.attachments.inherit::<Subtracted>(last.attachments);
                channel.attachments.inherit::<StaticPaths>(last.attachments);
            }
            dwell.inherit::<Arc<Pilots>>(&frame);
            dwell.inherit::<Geometry>(&frame);
            dwell.inherit::<Uncalibrated>(&frame);
            dwell.sent = sent;
            (dwell.frames, dwell.arrival, dwell.delay_samples) =
                (frame.frames * self.frames, frame.arrival, frame.delay_samples);
            dwell.advance_samples = frame.advance_samples;
            let own = self.used_shares.extract_if(.., |(index, _)| *index <= dwell.last_index());
            if let Some(sum) = own.map(|(_, share)| share).reduce(|a, b| a + b) {
                dwell.attach(UsedShare(sum / self.frames as f64));
            }
            self.dwells += 1;
            out.push(dwell);
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        if self.dwells == 0 && !self.context.is_stopping() {
            tracing::warn!(
                "the run ended before one dwell of {} frames was whole; integrate fewer frames",
                self.frames
            );
        }
        Ok(())
    }
}

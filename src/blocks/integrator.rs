//! Coherent integration across frames.

use std::sync::Arc;

use crate::dsp::vector;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup};
use crate::sensing::{Aperture, Dwell, Integrator, Keystone, Probe, RowSlopes, StaticProfile};
use crate::waveform::Numerology;
use crate::{Buffer, Complex32, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "integrator",
    "Joins frames into dwells, whose Doppler cells are as many times finer. A dwell has the attachments of its last frame.",
    build,
)
.needs(&["sent", "echo"])
.reads(&["profile", "batches"])
.changes(&["sent", "echo"])
.gives(&["previous_symbols", "row_slopes"])
.before(&["subtracted"])
.uses_up(&["labels", "tx", "regions", "feedback", "filtered", "notches", "map", "detections", "tracks"])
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

/// What a dwell needs to know of each of its frames.
struct Held {
    index: u64,
    used_share: Option<f64>,
    is_weighed: bool,
    tuned: Numerology,
    profiles: Vec<Option<StaticProfile>>,
}

/// Gives all frames of one channel's `dwell` the static profile of the last, and returns that. A frame
/// has so many `rows`.
fn with_one_profile(
    dwell: &mut Dwell,
    held: &[Held],
    channel: usize,
    rows: usize,
) -> Option<StaticProfile> {
    let (grid, n) = (dwell.numerology, dwell.numerology.subcarriers());
    let place = |own: &Held| (own.index - dwell.first_frame) as usize * rows * n;
    // Frames on the shorter side of a jump have been left out.
    let is_kept =
        |own: &&Held| dwell.sent[place(own)..][..rows * n].iter().any(|x| *x != Complex32::ZERO);
    let last = held.iter().rfind(is_kept)?.profiles[channel].clone()?;
    for own in held.iter().filter(is_kept) {
        let Some(change) = last.change_from(own.profiles[channel].as_ref(), &grid) else {
            continue;
        };
        let echoes = dwell.echo[place(own)..][..rows * n].chunks_exact_mut(n);
        echoes
            .zip(dwell.sent[place(own)..].chunks_exact(n))
            .for_each(|(y, x)| vector::add_product(y, x, &change));
    }
    Some(last)
}

struct IntegratorBlock {
    lanes: Vec<Lane>,
    keystone: Option<Keystone>,
    /// Whether the keystone transform was asked for, and not left to `auto`.
    insists: bool,
    /// The epoch and the tuning of the last frame. A change of either ends its coherence.
    state: Option<(u64, Numerology)>,
    frames: usize,
    dwells: u64,
    /// The frames since the last dwell, and the descriptions of the latest two.
    held: Vec<Held>,
    latest: [Option<Frame>; 2],
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let frames = setup.integer("frames")?;
    let numerology = setup.numerology();
    let has_previous = numerology.rows_are_symbols() && numerology.symbols() > 1;
    let integrator = || Integrator::new(numerology, frames);
    let lane = |channel: usize| {
        Ok(Lane {
            integrator: integrator()
                .map(|own| if channel == 0 { own.with_slopes() } else { own })?,
            previous: has_previous.then(integrator).transpose()?,
        })
    };
    let lanes: Vec<Lane> = (0..setup.channels()).map(lane).collect::<Result<_>>()?;
    let dwell = lanes[0].integrator.numerology();
    let keystone = setup.optional("keystone", Setup::boolean)?;
    let block = IntegratorBlock {
        lanes,
        keystone: (keystone != Some(false)).then(Keystone::new),
        insists: keystone == Some(true),
        state: None,
        frames,
        dwells: 0,
        held: Vec::new(),
        latest: [None, None],
        context: setup.context().clone(),
    };
    setup.set_numerology(dwell);
    Ok(Box::new(block))
}

impl IntegratorBlock {
    /// The frame of a dwell, from that of each channel and that of its previous symbols.
    fn dwell_of(&mut self, channels: Vec<(Dwell, Option<Dwell>)>) -> Result<Option<Frame>> {
        let Dwell { first_frame, numerology, .. } = channels[0].0;
        let end = first_frame + self.frames as u64;
        let held: Vec<Held> = self.held.extract_if(.., |own| own.index < end).collect();
        // It has the carrier of the part that it has kept.
        let rows = channels[0].0.sent.len() / self.frames;
        let is_kept = |own: &&Held| {
            channels[0].0.sent[(own.index - first_frame) as usize * rows..][..rows]
                .iter()
                .any(|x| *x != Complex32::ZERO)
        };
        let tuned = held.iter().rfind(is_kept).map(|own| own.tuned);
        let Some(mut frame) = self.latest.iter().flatten().rfind(|own| own.index < end).cloned()
        else {
            return Ok(None);
        };
        let tuned = tuned.unwrap_or(frame.numerology);
        let grid = numerology.retuned(tuned.sample_rate_hz(), tuned.center_freq_hz())?;
        let (mut sent, mut slopes) = (Buffer::default(), Buffer::default());
        for (index, (channel, (mut dwell, previous))) in
            frame.channels_mut().1.zip(channels).enumerate()
        {
            *channel.profile =
                with_one_profile(&mut dwell, &held, index, grid.symbols() / self.frames);
            self.remove_migration(&grid, [&mut dwell.echo]);
            (*channel.echo, sent) = (dwell.echo, dwell.sent);
            if index == 0 {
                slopes = dwell.slopes;
            }
            *channel.previous_symbols = previous.map(|Dwell { mut sent, mut echo, .. }| {
                self.remove_migration(&grid, [&mut sent, &mut echo]);
                Probe::new(&sent, &echo)
            });
        }
        self.remove_migration(&grid, [&mut sent]);
        if !slopes.is_empty() {
            self.remove_migration(&grid, [&mut slopes]);
            frame.row_slopes = Some(Arc::new(RowSlopes::new(
                [&sent, &frame.echo],
                slopes,
                self.lanes[0].integrator.ramp(),
            )));
        }
        frame.is_weighed = held.iter().any(|own| own.is_weighed);
        let max_range_cells = frame.aperture.as_ref().and_then(|own| own.max_range_cells);
        frame.aperture = Some(Arc::new(Aperture { max_range_cells, ..Aperture::of(&grid, &sent) }));
        frame.batches =
            frame.batches.map(|own| Arc::new(own.in_dwell(self.frames, grid.symbols())));
        let shares = held.iter().filter_map(|own| own.used_share).reduce(|a, b| a + b);
        frame.used_share = shares.map(|sum| sum / self.frames as f64);
        (frame.index, frame.frames) = (first_frame, frame.frames * self.frames);
        (frame.numerology, frame.sent) = (grid, sent);
        Ok(Some(frame))
    }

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
        let state = (frame.epoch(), frame.numerology);
        if self.state.replace(state).is_some_and(|own| own != state) {
            for Lane { integrator, previous } in &mut self.lanes {
                std::iter::once(integrator)
                    .chain(previous)
                    .for_each(|own| own.break_before(frame.index));
            }
        }
        let profiles = frame.channels().map(|own| own.profile.cloned()).collect();
        self.held.push(Held {
            index: frame.index,
            used_share: frame.used_share,
            is_weighed: frame.is_weighed,
            tuned: frame.numerology,
            profiles,
        });
        self.latest = [self.latest[1].take(), Some(frame.description())];
        let lanes = self.lanes.iter_mut().zip(frame.channels());
        let mut lanes: Vec<_> =
            lanes.map(|(lane, own)| lane.push(&frame, own.echo).into_iter()).collect();
        while let Some(channels) = lanes.iter_mut().map(Iterator::next).collect::<Option<Vec<_>>>()
        {
            out.extend(self.dwell_of(channels)?);
            self.dwells += 1;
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

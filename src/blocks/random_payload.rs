//! A source of random payloads.

use rand::{RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::waveform::{Element, Numerology};

pub(super) const TYPE: BlockType =
    BlockType::new("random_payload", "Generates new equiprobable symbols for every frame.", build)
        .gives(&["labels"])
        .params(&[
            Param::integer("frames", 1, i64::MAX, "End after this many frames.").or("endless"),
            DURATION,
            Param::integer("seed", 0, i64::MAX, "The seed of the random symbols.").default("1"),
        ]);

pub(super) const DURATION: Param =
    Param::number("duration_s", 0.0, 1e9, "End after this much signal.").or("all");

/// The frames that a source's `duration_s` allows, which are at least one.
pub(super) fn frames_in_duration(setup: &Setup<'_>, numerology: &Numerology) -> Result<u64> {
    let seconds = setup.optional("duration_s", Setup::number)?;
    Ok(seconds.map_or(u64::MAX, |own| (own / numerology.duration_s()).ceil().max(1.0) as u64))
}

/// The frames that its `frames` allow too.
pub(super) fn frame_count(setup: &Setup<'_>, numerology: &Numerology) -> Result<u64> {
    Ok(setup
        .optional("frames", Setup::integer)?
        .unwrap_or(u64::MAX)
        .min(frames_in_duration(setup, numerology)?))
}

struct RandomPayload {
    numerology: Numerology,
    symbols: usize,
    /// Masks a random byte down to the constellation's bits per symbol.
    label_mask: u8,
    rng: Xoshiro256PlusPlus,
    next: u64,
    frames: u64,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(RandomPayload {
        numerology: setup.numerology(),
        symbols: setup.format().mask().count(Element::Data),
        label_mask: (setup.format().constellation().points().len() - 1) as u8,
        rng: Xoshiro256PlusPlus::seed_from_u64(setup.integer("seed")?),
        next: 0,
        frames: frame_count(setup, &setup.numerology())?,
    }))
}

impl Block for RandomPayload {
    fn produce(&mut self, out: &mut Vec<Frame>) -> Result<bool> {
        let mut frame = Frame::new(self.next, self.numerology);
        frame.labels = vec![0; self.symbols];
        self.rng.fill_bytes(&mut frame.labels);
        frame.labels.iter_mut().for_each(|label| *label &= self.label_mask);
        out.push(frame);
        self.next += 1;
        Ok(self.next < self.frames)
    }
}

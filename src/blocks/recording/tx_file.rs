//! A source that sends the user's own waveform.

use std::sync::Arc;

use super::open::is_grid;
use crate::blocks::random_payload::{DURATION, frame_count};
use crate::dsp::vector;
use crate::error::require;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::recording::playback::{Input, Sent};
use crate::recording::{OpenOptions, Recording};
use crate::waveform::Numerology;
use crate::{Buffer, Result};

pub(in crate::blocks) const TYPE: BlockType = BlockType::new("tx_file", "Sends the samples or the symbols of a file, at unit power. It takes the place of the payload, the mapper and the modulator.", build)
    .gives(&["tx"])
    .params(&[
        Param::path("tx", "Any recording of one channel, or an array of symbols with an axis of N."),
        Param::text("tx_format", "The sample type, where the name or the metadata does not give it."),
        Param::integer("tx_channel", 0, 255, "The channel to send, if there are several."),
        Param::boolean("tx_is_grid", "The file holds symbols rather than samples.").default("false"),
        Param::boolean("loop_tx", "Repeat the file until the run ends.").default("false"),
        Param::boolean("normalise", "Scale the signal to unit mean power, not counting silence. With `false`, its power must already be about 1.").default("true"),
        Param::integer("frames", 1, i64::MAX, "End after this many frames.").or("all"),
        DURATION,
    ]);

struct TxFile {
    sent: Sent,
    gain: f32,
    numerology: Numerology,
    indices: std::ops::Range<u64>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let (path, numerology, chosen) =
        (setup.path("tx")?, setup.numerology(), setup.optional("tx_channel", Setup::integer)?);
    let format = setup.optional("tx_format", Setup::text)?.map(|name| name.parse()).transpose()?;
    let options = OpenOptions { format, channel: chosen.unwrap_or(0), ..OpenOptions::default() };
    let recording = Arc::new(Recording::open(&path, &options)?);
    setup.context().reads(&recording)?;
    let (is_grid, info) = (is_grid(setup, &recording)?, recording.info());
    require!(
        !info.is_stream,
        "{} is a stream, whose level is not known in advance; save it to a file",
        path.display()
    );
    require!(
        is_grid || info.channels == 1 || chosen.is_some(),
        "{} has {} channels; say which to send with `tx_channel`",
        path.display(),
        info.channels
    );
    let input = Input { path, recording, channel: options.channel };

    // Weighing each piece by its own power leaves the silence between packets out.
    let (mut whole, mut sums) =
        (input.play(numerology, [is_grid, false], setup.context().stop_flag())?, [0.0; 2]);
    while let Some(samples) = Some(whole.next()?).filter(|own| !own.is_empty()) {
        let powers = samples.chunks(256).map(|piece| vector::energy(piece) / piece.len() as f64);
        sums = powers.fold(sums, |[sum, squares], power| [sum + power, squares + power * power]);
    }
    let power = sums[1] / sums[0];
    require!(
        power.is_normal(),
        "{} is silent, or has samples that are not numbers; check its sample type",
        input.path.display()
    );
    Ok(Box::new(TxFile {
        sent: input.play(
            numerology,
            [is_grid, setup.boolean("loop_tx")?],
            setup.context().stop_flag(),
        )?,
        gain: if setup.boolean("normalise")? { power.sqrt().recip() as f32 } else { 1.0 },
        numerology,
        indices: 0..frame_count(setup, &numerology)?,
    }))
}

impl Block for TxFile {
    fn produce(&mut self, out: &mut Vec<Frame>) -> Result<bool> {
        let samples = self.sent.next()?;
        let Some(index) = self.indices.next().filter(|_| !samples.is_empty()) else {
            return Ok(false);
        };
        let mut frame = Frame::new(index, self.numerology);
        (frame.tx, frame.is_looped) =
            (Buffer::zeros(self.numerology.frame_samples()), self.sent.is_looped());
        vector::scale(&mut frame.tx[..samples.len()], self.gain.into(), &samples);
        out.push(frame);
        Ok(true)
    }
}

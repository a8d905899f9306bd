//! The simulated channel to the communication user.

use crate::channel::{UserChannel, UserChannelOptions};
use crate::design::{RateMetric, RateModel};
use crate::dsp::to_db;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::link::LinkTruth;
use crate::{Buffer, Result};

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "user_channel",
    "The channel to the user: fading or flat, with offsets and noise.",
    build,
)
.needs(&["tx"])
.gives(&["rx", "link_truth"])
.params(&[
    Param::number("snr_db", -100.0, 200.0, "The mean SNR per resource element.").default("25"),
    Param::choice("model", &["fading", "flat"], "The paper's Rayleigh taps, or a gain of 1.")
        .default("fading"),
    Param::integer("taps", 1, 65_537, "Taps of the fading model, at most CP + 1.").default("8"),
    Param::integer("hold_frames", 1, i64::MAX, "Frames between new draws of the taps.")
        .default("1"),
    Param::number(
        "delay_samples",
        0.0,
        2e7,
        "The timing offset, up to one frame. It may be fractional.",
    )
    .default("0"),
    Param::number(
        "carrier_offset_hz",
        -5e11,
        5e11,
        "How far the signal arrives above the user's carrier.",
    )
    .default("0"),
    Param::integer("seed", 0, i64::MAX, "The seed of the taps and the noise.").default("1"),
]);

struct UserChannelBlock {
    channel: UserChannel,
    truth: LinkTruth,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let options = UserChannelOptions {
        snr_db: setup.number("snr_db")?,
        taps: (setup.text("model")? == "fading").then_some(setup.integer("taps")?),
        hold_frames: setup.integer("hold_frames")?,
        delay_samples: setup.number("delay_samples")?,
        carrier_offset_hz: setup.number("carrier_offset_hz")?,
        seed: setup.integer("seed")?,
    };
    let channel = UserChannel::new(setup.numerology(), options.clone())?;
    let (format, gamma) = (setup.format(), setup.format().pilot_energy_fraction());
    let formula = RateModel::new(format.mask(), options.taps.unwrap_or(1), options.snr_db)
        .ok()
        .map(|model| {
            (
                to_db(model.effective_sinr(gamma)),
                model.rate(format.constellation(), gamma, RateMetric::Symbolwise),
            )
        });
    Ok(Box::new(UserChannelBlock {
        channel,
        truth: LinkTruth { delay_samples: options.delay_samples, formula },
    }))
}

impl Block for UserChannelBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        // A recording's tail has no sent samples.
        if frame.tx.len() == frame.numerology.frame_samples() {
            frame.rx = Buffer::dirty(frame.tx.len());
            self.channel.apply(&frame.tx, &mut frame.rx);
            frame.attach(self.truth);
            out.push(frame);
        }
        Ok(())
    }
}

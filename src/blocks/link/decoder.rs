//! The LDPC decoder, which also measures the link.

use super::figures::Figures;
use super::{Cadence, part};
use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup};
use crate::link::SentLabels;
use crate::link::{Decoder, Packets, SoftBits};

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "decoder",
    "Decodes the packets, checks their CRC and reports the link's figures.",
    build,
)
.needs(&["synced", "equalised", "soft_bits"])
.reads(&["sent_labels"])
.gives(&["packets"])
.sink()
.params(&[
    Param::text(
        "code_rate",
        "The transmitter's code rate. `auto` tries each rate until a CRC passes.",
    )
    .or("auto"),
    Param::integer("iterations", 1, 1000, "The maximum number of iterations for a codeword.")
        .default("25"),
]);

struct DecoderBlock {
    decoder: Decoder,
    figures: Figures,
    cadence: Cadence,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let decoder = Decoder::new(setup.format(), setup.optional("code_rate", super::code_rate)?)?;
    Ok(Box::new(DecoderBlock {
        decoder: decoder.with_iterations(setup.integer("iterations")?)?,
        figures: Figures::new(setup.format()),
        cadence: Cadence::default(),
        context: setup.context().clone(),
    }))
}

impl Block for DecoderBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let (equalised, soft): (_, &SoftBits) =
            (part(&frame, "equalised")?, part(&frame, "soft_bits")?);
        let good = self.decoder.decode(soft)?;
        let counts = self.decoder.counts();
        self.figures.add_frame(&frame.numerology, part(&frame, "synced")?, &counts);
        let known = self.decoder.known_labels();
        if let Some(sent) = frame.attached::<SentLabels>() {
            self.decoder.count_bit_errors(&sent.labels);
            self.figures.measure(equalised, soft, &sent.labels, Some(sent.truth));
        } else if known.masks.is_none() {
            self.figures.measure(equalised, soft, &known.labels, None);
        }
        if self.cadence.is_due() {
            self.context.publish("link", self.figures.to_json(&self.decoder));
        }
        frame.attach(Packets { good, trailing_errors: counts.trailing_errors, known });
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        self.context.publish("link", self.figures.to_json(&self.decoder));
        self.figures.lines(&self.decoder).iter().for_each(|line| tracing::info!("link: {line}"));
        Ok(())
    }
}

//! Saves one stream of samples, for other tools.

use std::path::PathBuf;

use super::output;
use crate::Result;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::recording::{Kind, RawWriter, SigmfWriter, WriteOptions};

pub(super) const TYPE: BlockType = BlockType::new(
    "iq_sink",
    "Saves the sent or the received samples as raw cf32 or as SigMF.",
    build,
)
.needs(&["frame"])
.sink()
.params(&[
    Param::path(
        "path",
        "A name that ends in .sigmf-meta or .sigmf-data gives SigMF; any other, raw cf32.",
    ),
    Param::choice(
        "stream",
        &["rx", "tx"],
        "The samples to save. Several receive channels are interleaved.",
    )
    .default("rx"),
    output::OVERWRITE,
]);

struct IqSink {
    path: PathBuf,
    options: WriteOptions,
    sent: bool,
    sigmf: bool,
    writer: Option<Writer>,
}

enum Writer {
    Raw(RawWriter),
    Sigmf(Box<SigmfWriter>),
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let (path, stream, numerology) =
        (setup.path("path")?, setup.text("stream")?, setup.numerology());
    if !setup.input_has(&stream) {
        return Err(setup.error("stream", format!("is {stream}, which its input does not have; connect it after the block that gives it")));
    }
    let sigmf = path
        .extension()
        .is_some_and(|ending| ending.to_string_lossy().to_lowercase().starts_with("sigmf"));
    let files = if sigmf { SigmfWriter::paths(&path)?.to_vec() } else { vec![path.clone()] };
    files.iter().try_for_each(|file| output::reserve(setup, file, Kind::Irreplaceable))?;
    let options = WriteOptions {
        sample_rate_hz: Some(numerology.sample_rate_hz()),
        center_freq_hz: Some(numerology.center_freq_hz()),
        channels: if stream == "rx" { setup.channels() } else { 1 },
        overwrite: setup.boolean("overwrite")?,
        ..WriteOptions::default()
    };
    Ok(Box::new(IqSink { path, options, sent: stream == "tx", sigmf, writer: None }))
}

impl Block for IqSink {
    fn start(&mut self) -> Result<()> {
        self.writer = Some(match self.sigmf {
            true => Writer::Sigmf(Box::new(SigmfWriter::create(&self.path, &self.options)?)),
            false => Writer::Raw(RawWriter::create(&self.path, &self.options)?),
        });
        Ok(())
    }

    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let received = || frame.channels().map(|channel| &**channel.rx).collect();
        let samples: Vec<_> = if self.sent { vec![&*frame.tx] } else { received() };
        match &mut self.writer {
            Some(Writer::Raw(writer)) => writer.write(&samples)?,
            Some(Writer::Sigmf(writer)) if !samples[0].is_empty() => {
                writer.write(frame.index * frame.numerology.frame_samples() as u64, &samples)?
            }
            _ => {}
        }
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        match self.writer.take() {
            Some(Writer::Raw(writer)) => writer.finish().map(drop),
            Some(Writer::Sigmf(writer)) => writer.finish_or_remove(),
            None => Ok(()),
        }
    }
}

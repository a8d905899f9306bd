//! The micro-Doppler spectrogram of one range.

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::json;

use super::output::{self, Kind};
use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup};
use crate::recording::NpyWriter;
use crate::sensing::{Aperture, Spectrogram};

pub(super) const TYPE: BlockType = BlockType::new("spectrogram", "Saves the micro-Doppler spectrogram of one range.", build)
    .needs(&["sent", "echo"]).reads(&["profile"]).before(&["subtracted"])
    .sink()
    .params(&[
        Param::path("path", "A .npy file of float32 power, [spectra, frames], in ascending range rate with zero in the middle."),
        Param::number("range_m", -1e7, 1e7, "The range to listen at."),
        Param::integer("frames", 4, 65_536, "Frames in each spectrum.").default("256"),
        Param::integer("hop", 1, 65_536, "Frames from one spectrum to the next.").default("64"),
        output::OVERWRITE,
    ]);

struct SpectrogramBlock {
    spectrogram: Spectrogram,
    range_m: f64,
    frames: usize,
    hop: usize,
    aimed: Option<Arc<Aperture>>,
    path: PathBuf,
    writer: Option<NpyWriter>,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let (frames, hop, range_m) =
        (setup.integer("frames")?, setup.integer("hop")?, setup.number("range_m")?);
    let furthest =
        setup.numerology().range_cell_m() * setup.numerology().subcarriers() as f64 / 2.0;
    if range_m.abs() > furthest {
        return Err(setup.error(
            "range_m",
            format!("is {range_m}, which is off the map; use a range up to {furthest:.0} m"),
        ));
    }
    Ok(Box::new(SpectrogramBlock {
        spectrogram: Spectrogram::new(setup.numerology(), frames, hop),
        range_m,
        frames,
        hop,
        aimed: None,
        path: output::checked_path(setup, Kind::Spectra)?,
        writer: None,
        context: setup.context().clone(),
    }))
}

impl Block for SpectrogramBlock {
    fn start(&mut self) -> Result<()> {
        self.writer = Some(NpyWriter::create(&self.path, &[self.frames], true)?);
        Ok(())
    }

    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let (aperture, numerology) = (frame.aperture(), frame.numerology);
        if self.aimed.as_ref() != Some(&aperture) {
            self.spectrogram.aim(self.range_m / numerology.range_cell_m(), &aperture);
            let axes = json!({
                "range_m": self.range_m,
                "velocity_step_mps": numerology.velocity_cell_mps() / self.frames as f64,
                "time_step_s": numerology.duration_s() * self.hop as f64,
            });
            self.context.publish("spectrogram", axes);
            self.aimed = Some(aperture);
        }
        let mut written = Ok(());
        let sample = self.spectrogram.sample(&frame.sent, &frame.echo)
            + self.spectrogram.profile_change(frame.profile.as_ref(), &numerology);
        self.spectrogram.push_sample(frame.index, sample, |_, power| {
            if let (Some(writer), Ok(())) = (&mut self.writer, &written) {
                written = writer.append(power);
            }
        });
        out.push(frame);
        written
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        if self.writer.take().map(NpyWriter::finish).transpose()? == Some(0) {
            tracing::warn!(
                "the spectrogram is empty, as the run was shorter than its {} frames",
                self.frames
            );
        }
        Ok(())
    }
}

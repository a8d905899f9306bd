//! The micro-Doppler spectrogram of one range.

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::json;

use super::{output, plot};
use crate::Result;
use crate::error::require;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup};
use crate::plot::{Axis, Panel, Timeline};
use crate::recording::{Layout, NpyWriter};
use crate::sensing::{Aperture, Spectrogram};

pub(super) const TYPE: BlockType = BlockType::new("spectrogram", "Saves the micro-Doppler spectrogram of one range.", build)
    .needs(&["sent", "echo"]).reads(&["profile"]).before(&["subtracted"])
    .sink()
    .params(&[
        Param::path("path", "A .npy file of float32 power, [spectra, frames], in ascending range rate with zero in the middle.").or("none"),
        Param::path("plot", "A .png file with its picture.").or("none"),
        Param::number("range_m", -1e7, 1e7, "The range whose spectrogram is saved."),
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
    path: Option<PathBuf>,
    plot: Option<PathBuf>,
    timeline: Option<Timeline>,
    velocity_step_mps: f64,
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
    let plot = setup.optional("plot", Setup::path)?;
    plot.iter().try_for_each(|path| output::reserve(setup, path, plot::PICTURE))?;
    require!(plot.is_some() || setup.has("path"), "it has nowhere to write; give `path` or `plot`");
    Ok(Box::new(SpectrogramBlock {
        plot,
        timeline: None,
        velocity_step_mps: 0.0,
        spectrogram: Spectrogram::new(setup.numerology(), frames, hop),
        range_m,
        frames,
        hop,
        aimed: None,
        path: setup.optional("path", |setup, _| {
            output::reserved_array(setup, Layout { is_complex: false, axes: 2 })
        })?,
        writer: None,
        context: setup.context().clone(),
    }))
}

impl SpectrogramBlock {
    fn velocity_mps(&self, bin: usize) -> f64 {
        (bin as f64 - (self.frames / 2) as f64) * self.velocity_step_mps
    }

    fn keep(&mut self, time_s: f64, step_s: f64, power: &[f32]) -> Result<()> {
        if self.plot.is_some() {
            self.timeline.get_or_insert_with(|| Timeline::new(time_s, step_s)).add(time_s, power);
        }
        if let (Some(path), None) = (&self.path, &self.writer) {
            let axis =
                ("velocity_mps", (0..self.frames).map(|bin| self.velocity_mps(bin)).collect());
            self.writer = Some(NpyWriter::create(path, false, &[axis])?);
        }
        self.writer.iter_mut().try_for_each(|writer| writer.append(time_s, power))
    }
}

impl Block for SpectrogramBlock {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let (aperture, numerology) = (frame.aperture(), frame.numerology);
        if self.aimed.as_ref() != Some(&aperture) {
            self.spectrogram.aim(self.range_m / numerology.range_cell_m(), &aperture);
            self.velocity_step_mps = numerology.velocity_cell_mps() / self.frames as f64;
            let axes = json!({
                "range_m": self.range_m,
                "velocity_step_mps": self.velocity_step_mps,
                "time_step_s": numerology.duration_s() * self.hop as f64,
            });
            self.context.publish("spectrogram", axes);
            self.aimed = Some(aperture);
        }
        let sample = self.spectrogram.sample(
            [&frame.sent, &frame.echo],
            frame.profile.as_ref(),
            &numerology,
        );
        for (last, power) in self.spectrogram.push(frame.index, sample) {
            let (middle, frame_s) =
                ((last + 1) as f64 - self.frames as f64 / 2.0, numerology.duration_s());
            self.keep(middle * frame_s, self.hop as f64 * frame_s, &power)?;
        }
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        if self.writer.is_none() && self.timeline.is_none() {
            self.path
                .iter()
                .chain(&self.plot)
                .for_each(|path| output::say_unwritten(&self.context, path));
        }
        let Some((path, timeline)) = self.plot.as_ref().zip(self.timeline.as_ref()) else {
            return Ok(());
        };
        let (lowest, panel) = (
            self.velocity_mps(0),
            Panel::new(Axis::linear("Time (s)"), Axis::linear("Range rate (m/s)")),
        );
        let title =
            format!("Micro-Doppler at {} m\nUnambiguous to ±{:.1} m/s", self.range_m, -lowest);
        // What is far faster than anything there would squeeze the picture.
        let rows = timeline.occupied_rows();
        plot::save(
            path,
            panel
                .heat_map(timeline.heat_map(
                    rows.clone(),
                    (self.velocity_mps(rows.start), self.velocity_step_mps),
                ))
                .title(title),
        )
    }
}

//! Measures a receive array's channels on a reflector, and writes the calibration.

use std::path::PathBuf;

use super::output::{self, OVERWRITE};
use crate::error::require;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::recording::{Kind, write_file};
use crate::sensing::Geometry;
use crate::sensing::calibration::StaticResponses;
use crate::waveform::Numerology;
use crate::{Error, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "calibrator",
    "Measures each receive channel's gain, phase and delay on a reflector at rest. `fullframe calibrate` uses it.",
    build,
)
.needs(&["sent", "echo"])
.reads(&["profile", "geometry"])
.before(&["subtracted"])
.sink()
.params(&[
    Param::number("range_m", 0.0, 1e9, "The reflector's range."),
    Param::number("azimuth_deg", -90.0, 90.0, "Its azimuth from boresight, towards the last channel."),
    Param::path("path", "The calibration file."),
    OVERWRITE,
]);

struct Calibrator {
    range_m: f64,
    azimuth_deg: f64,
    path: PathBuf,
    /// The average so far, with the radio's state that it belongs to.
    average: Option<(StaticResponses, (u64, Numerology), Geometry)>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    require!(
        setup.channels() > 1,
        "there is one receive channel, and so nothing to calibrate; list several, as in --rx-channel 0,1"
    );
    Ok(Box::new(Calibrator {
        range_m: setup.number("range_m")?,
        azimuth_deg: setup.number("azimuth_deg")?,
        path: output::reserved_path(setup, Kind::Irreplaceable)?,
        average: None,
    }))
}

impl Block for Calibrator {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        // Frames from before a jump or a new tuning have other phases.
        let state = (frame.epoch(), frame.numerology);
        self.average.take_if(|(_, own, _)| *own != state);
        let (responses, ..) = self.average.get_or_insert_with(|| {
            (
                StaticResponses::new(frame.numerology, frame.channels().count()),
                state,
                frame.geometry(),
            )
        });
        responses.add(&frame.sent, frame.channels().map(|own| (&**own.echo, own.profile)));
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        let Some((responses, _, geometry)) = &self.average else {
            return Err(Error::failed("no frame was whole, so nothing was calibrated"));
        };
        let calibration = responses.calibrate(self.range_m, self.azimuth_deg, *geometry)?;
        write_file(&self.path, calibration.to_json().as_bytes())
    }
}

//! Saves the last map as a labelled picture.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::output::{self, Kind, PLOT_SOFTWARE};
use crate::dsp::{floor_level, to_db};
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::plot::{Axis, Figure, HeatMap, Panel, Series};
use crate::recording::create_file;
use crate::view::Extent;
use crate::{Error, Result};

/// The colours span at least and at most this many decibels.
const SPAN_DB: [f64; 2] = [30.0, 70.0];

pub(super) const TYPE: BlockType = BlockType::new(
    "plot",
    "Saves the last map as a picture, with its regions and detections.",
    build,
)
.needs(&["map"])
.reads(&["detections", "regions"])
.sink()
.params(&[Param::path("path", "A .png file."), output::OVERWRITE]);

struct Plot {
    path: PathBuf,
    /// The last frame without its grids, and its map's power.
    last: Option<Frame>,
    power: Vec<f32>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let path = output::checked_path(setup, Kind::Plot)?;
    let is_png = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("png"));
    if !is_png && !path.starts_with("/dev") {
        return Err(setup.error(
            "path",
            format!("is {}; a plot is a PNG, so end its name in .png", path.display()),
        ));
    }
    Ok(Box::new(Plot { path, last: None, power: Vec::new() }))
}

impl Block for Plot {
    /// Checks that the file can be written, so that a long run does not fail at its end. An earlier
    /// plot stays until there is a new one.
    fn start(&mut self) -> Result<()> {
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
        let tried = match &self.path {
            path if path.is_file() => std::fs::File::options().append(true).open(path),
            path if path.exists() => return Ok(()),
            _ => tempfile::tempfile_in(folder.unwrap_or(Path::new("."))),
        };
        let refused =
            |error| Error::invalid(format!("cannot create {}: {error}", self.path.display()));
        tried.map(drop).map_err(refused)
    }

    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if let Some(power) = frame.map_power() {
            self.power = power.into_owned();
            let mut last = Frame::new(frame.index, frame.numerology);
            (last.frames, last.declared_regions) = (frame.frames, frame.declared_regions);
            (last.regions, last.detections) = (frame.regions.clone(), frame.detections.clone());
            self.last = Some(last);
        }
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        let Some(frame) = self.last.take() else {
            tracing::warn!("{} was not written, as the run made no map", self.path.display());
            return Ok(());
        };
        let png = draw(&frame, &self.power).software(PLOT_SOFTWARE).png()?;
        let written = create_file(&self.path, true)?.write_all(&png);
        written.map_err(|error| {
            Error::failed(format!("cannot write {}: {error}", self.path.display()))
        })
    }
}

fn draw(frame: &Frame, power: &[f32]) -> Figure {
    let numerology = &frame.numerology;
    let (metres, mps) = (numerology.range_cell_m(), numerology.velocity_cell_mps());
    let positions = || frame.detections.iter().map(|detection| detection.position);
    let extent = Extent::useful(frame, positions());
    let level = |power: f32| to_db(f64::from(power).max(1e-30));
    let levels: Vec<f64> = extent.rows(numerology, power).flatten().copied().map(level).collect();

    let declared = &frame.regions[..frame.declared_regions.min(frame.regions.len())];
    let floors = declared.iter().map(|region| {
        floor_level(
            &region.cells().map(|(q, k)| power[numerology.map_index(q, k)]).collect::<Vec<_>>(),
        )
    });
    let peak = levels.iter().copied().fold(f64::MIN, f64::max);
    let low = (level(floors.fold(floor_level(power), f32::min)) - 3.0).max(peak - 140.0);
    let colours =
        Axis::linear("Power (dB)").range(low, peak.clamp(low + SPAN_DB[0], low + SPAN_DB[1]));
    let map = HeatMap::new(levels, extent.size()[0], colours)
        .cells((extent.q[0] as f64 * metres, metres), (extent.k[0] as f64 * mps, mps));

    let mut panel =
        Panel::new(Axis::linear("Range (m)"), Axis::linear("Range rate (m/s)")).heat_map(map);
    let edges = |centre: i64, half: usize, unit: f64| {
        ((centre as f64 - half as f64 - 0.5) * unit, (centre as f64 + half as f64 + 0.5) * unit)
    };
    for region in declared {
        panel = panel
            .outline(edges(region.q, region.half_q, metres), edges(region.k, region.half_k, mps));
    }
    if !frame.detections.is_empty() {
        let points = positions().map(|position| (position.q * metres, position.k * mps));
        panel = panel.series(Series::markers("Detection", points).style(1));
    }
    let which = match frame.frames {
        1 => format!("Frame {}", frame.index),
        _ => format!("Frames {} to {}", frame.index, frame.last_index()),
    };
    let title = format!(
        "{which} at {:.3} s, {} GHz, {} MS/s",
        frame.time_s(),
        (numerology.center_freq_hz() / 1e6).round() / 1e3,
        (numerology.sample_rate_hz() / 1e3).round() / 1e3
    );
    Figure::new(1, [panel.title(title)]).panel_size(1100, 720)
}

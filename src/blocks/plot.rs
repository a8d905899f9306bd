//! Saves a labelled picture: the last map, or range against time with the tracks.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::output;
use crate::Result;
use crate::dsp::{floor_level, to_db};
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup};
use crate::plot::{Axis, Figure, HeatMap, Panel, Series, Timeline};
use crate::recording::{Kind, write_file};
use crate::view::Extent;

/// The `Software` text by which a later run knows the file.
const SOFTWARE: &str = "fullframe plot";
pub(super) const PICTURE: Kind = Kind::Picture(SOFTWARE);
/// The longest tracks are named in the legend, and at most the second number are kept.
const TRACKS: [usize; 2] = [8, 256];
/// The colours span at least and at most this many decibels.
const SPAN_DB: [f64; 2] = [30.0, 70.0];

pub(super) const TYPE: BlockType = BlockType::new("plot", "Saves a picture: the last map with its regions and detections, or range against time with the moving tracks.", build)
.needs(&["map"])
.reads(&["detections", "regions", "tracks"])
.sink()
.params(&[
    Param::path("path", "A .png file."),
    Param::choice("kind", &["map", "range-time"], "What to draw. Against time, each range has the power of its strongest moving cell.").default("map"),
    output::OVERWRITE,
]);

struct Plot {
    path: PathBuf,
    is_against_time: bool,
    /// The last frame without its grids, and its map's power.
    last: Option<Frame>,
    power: Vec<f32>,
    timeline: Option<Timeline>,
    /// The times and ranges of each track while it moves.
    tracks: BTreeMap<u64, Vec<(f64, f64)>>,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(Plot {
        path: output::reserved_path(setup, PICTURE)?,
        is_against_time: setup.text("kind")? == "range-time",
        last: None,
        power: Vec::new(),
        timeline: None,
        tracks: BTreeMap::new(),
        context: setup.context().clone(),
    }))
}

pub(super) fn save(path: &Path, panel: Panel) -> Result<()> {
    write_file(path, &Figure::new(1, [panel]).panel_size(1100, 720).software(SOFTWARE).png()?)
}

impl Block for Plot {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if self.is_against_time {
            self.add_column(&frame)?;
        } else {
            self.power = frame.map_power().unwrap_or_default().into_owned();
        }
        let mut last = frame.description();
        (last.regions, last.declared_regions, last.detections) =
            (frame.regions.clone(), frame.declared_regions, frame.detections.clone());
        self.last = Some(last);
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        match (self.last.take(), &self.timeline) {
            (Some(frame), Some(timeline)) => save(&self.path, self.against_time(&frame, timeline)),
            (Some(frame), None) => save(&self.path, draw(&frame, &self.power)),
            (None, _) => {
                output::say_unwritten(&self.context, &self.path);
                Ok(())
            }
        }
    }
}

impl Plot {
    fn add_column(&mut self, frame: &Frame) -> Result<()> {
        let time_s = frame.mid_time_s();
        let timeline = self
            .timeline
            .get_or_insert_with(|| Timeline::new(time_s, frame.numerology.duration_s()));
        timeline.add(time_s, &frame.array("moving_power")?.values);
        for track in frame.tracks.iter().filter(|own| own.moving) {
            let points = self.tracks.entry(track.id).or_default();
            if points.last().is_none_or(|last| time_s - last.0 > 0.9 * timeline.step_s()) {
                points.push((time_s, track.range_m));
            }
        }
        if self.tracks.len() > TRACKS[1] {
            let shortest = self.tracks.iter().min_by_key(|own| own.1.len()).map(|own| *own.0);
            self.tracks.retain(|id, _| Some(*id) != shortest);
        }
        Ok(())
    }

    fn against_time(&self, frame: &Frame, timeline: &Timeline) -> Panel {
        let (grid, metres) = (&frame.numerology, frame.numerology.range_cell_m());
        let places = self
            .tracks
            .values()
            .flatten()
            .map(|point| crate::sensing::Position::new(point.1 / metres, 0.0));
        let q = Extent::around(frame, places).q;
        let first = (q[0] + grid.subcarriers() as i64 / 2) as usize;
        let map = timeline
            .heat_map(first..first + (q[1] - q[0] + 1) as usize, (q[0] as f64 * metres, metres));
        let mut tracks: Vec<_> = self.tracks.iter().collect();
        tracks.sort_by_key(|own| std::cmp::Reverse(own.1.len()));
        let panel = Panel::new(Axis::linear("Time (s)"), Axis::linear("Range (m)"))
            .heat_map(map)
            .title(title("What moves", frame));
        tracks.into_iter().enumerate().fold(panel, |panel, (rank, (id, points))| {
            panel.series(Series::line(
                if rank < TRACKS[0] { format!("Track {id}") } else { String::new() },
                points.iter().copied(),
            ))
        })
    }
}

fn title(subject: &str, frame: &Frame) -> String {
    let (grid, [range_m, velocity_mps]) = (&frame.numerology, frame.unambiguous());
    format!(
        "{subject}, {} GHz, {} MS/s\nUnambiguous to {range_m:.0} m and ±{velocity_mps:.1} m/s",
        (grid.center_freq_hz() / 1e6).round() / 1e3,
        (grid.sample_rate_hz() / 1e3).round() / 1e3
    )
}

fn draw(frame: &Frame, power: &[f32]) -> Panel {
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
    panel.title(title(&format!("{which} at {:.3} s", frame.time_s()), frame))
}

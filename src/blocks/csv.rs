//! Saves the detections and the tracks as a table.

use std::io::Write;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::output;
use crate::flowgraph::{Block, BlockType, Frame, FrameReport, Param, Setup};
use crate::recording::{Draft, Kind, unwritable};
use crate::{Result, text};

const HEADER: &str = "kind,label,frame,time_s,track_id,range_m,velocity_mps,power_db,snr_db,phase_deg,azimuth_deg,x_m,y_m,vx_mps,vy_mps,acceleration_mps2,range_spread_m,velocity_spread_mps,moving,coasting";

pub(super) const TYPE: BlockType = BlockType::new(
    "csv",
    "Saves a row for each detection and each track.",
    build,
)
.needs(&["detections"])
.reads(&["tracks", "geometry"])
.sink()
.results_only()
.params(&[
    Param::path("path", "A .csv file. Its columns are the fields of a JSON line."),
    Param::text(
        "label",
        "Text that is added to every row, to tell runs apart. The default is the recording's name.",
    ),
    output::OVERWRITE,
]);

struct Csv {
    path: PathBuf,
    label: String,
    rows: Vec<u8>,
    has_frames: bool,
    draft: Option<Draft>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let source = setup
        .flowgraph()
        .upstream(setup.id())
        .last()
        .and_then(|own| own.params.get("rx")?.path().ok());
    let label = setup
        .optional("label", Setup::text)?
        .or(source.and_then(|own| Some(own.file_name()?.to_string_lossy().into_owned())));
    let label = text::printable(&label.unwrap_or_default());
    // A spreadsheet takes what starts like this for a formula, also in quotes.
    let guard = if label.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let path = output::reserved_path(setup, Kind::Text(HEADER))?;
    Ok(Box::new(Csv {
        path,
        label: format!("{guard}{label}"),
        rows: format!("{HEADER}\n").into(),
        has_frames: false,
        draft: None,
    }))
}

impl Block for Csv {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let (line, mut writer) =
            (json!(FrameReport::of(&frame, true)), csv::Writer::from_writer(&mut self.rows));
        for (kind, list) in [("detection", "detections"), ("track", "tracks")] {
            for own in line[list].as_array().into_iter().flatten() {
                let cell = |name: &str| match own
                    .get(name)
                    .or(line.get(name))
                    .or(own.get("id").filter(|_| name == "track_id"))
                {
                    None | Some(Value::Null) => String::new(),
                    Some(value) => value.to_string(),
                };
                let cells = [kind.to_owned(), self.label.clone()]
                    .into_iter()
                    .chain(HEADER.split(',').skip(2).map(cell));
                writer.write_record(cells).map_err(|error| unwritable(&self.path, &error))?;
            }
        }
        self.has_frames = true;
        out.push(frame);
        writer.flush().map_err(|error| unwritable(&self.path, &error))
    }

    fn flush(&mut self) -> Result<()> {
        if self.rows.is_empty() || !self.has_frames {
            return Ok(());
        }
        let draft = match &mut self.draft {
            Some(draft) => draft,
            unopened => unopened.insert(Draft::create(&self.path)?),
        };
        draft
            .file
            .write_all(&std::mem::take(&mut self.rows))
            .map_err(|error| unwritable(&self.path, &error))?;
        draft.publish()
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        self.flush()
    }
}

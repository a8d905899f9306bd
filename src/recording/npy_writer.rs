//! Writes a .npy array that grows along its first axis, and its axes into a JSON file beside it.
//!
//! `npyz` writes the length only when a file is closed, so the header is written here.

use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::npy_header::{Layout, header};
use super::output_file::{Draft, Kind, is_sink, unwritable};
use crate::Result;
use crate::error::require;

/// The start and the end of a file of axes. The times come last, so that they can grow.
const AXES_START: &str = "{\"format\":\"fullframe axes\",";
const AXES_END: &str = "]}\n";

/// Both files are whole after each item, so a killed run leaves files that load.
#[derive(Debug)]
pub(crate) struct NpyWriter {
    array: Draft,
    axes: Option<Draft>,
    is_complex: bool,
    item_shape: Vec<u64>,
    items: u64,
}

impl NpyWriter {
    /// The files of an array at `path`, each with its kind.
    pub(crate) fn files(path: &Path, layout: Layout) -> Vec<(PathBuf, Kind)> {
        let axes =
            (!is_sink(path)).then(|| (path.with_extension("axes.json"), Kind::Text(AXES_START)));
        [(path.to_owned(), Kind::Array(layout))].into_iter().chain(axes).collect()
    }

    /// Starts an array whose items have these named `axes`. The first item replaces any earlier files.
    pub(crate) fn create(path: &Path, is_complex: bool, axes: &[(&str, Vec<f64>)]) -> Result<Self> {
        let mut array = Draft::create(path)?;
        require!(
            array.file.stream_position().is_ok_and(|at| at == 0),
            "{} cannot be rewound to update the array's header; write to a file",
            path.display()
        );
        let item_shape: Vec<u64> = axes.iter().map(|axis| axis.1.len() as u64).collect();
        array
            .append_whole(&header(is_complex, 0, &item_shape))
            .map_err(|error| unwritable(path, &error))?;
        let names: Vec<&str> =
            ["time_s"].into_iter().chain(axes.iter().map(|axis| axis.0)).collect();
        let lists: String =
            axes.iter().map(|(name, values)| format!("\n\"{name}\":{},", json!(values))).collect();
        let text = format!(
            "{AXES_START}\"version\":1,\"axes\":{},{lists}\n\"time_s\":[{AXES_END}",
            json!(names)
        );
        let beside = |(path, _): &(PathBuf, Kind)| {
            let mut draft = Draft::create(path)?;
            draft
                .append_whole(text.as_bytes())
                .map(|()| draft)
                .map_err(|error| unwritable(path, &error))
        };
        let axes = Self::files(path, Layout { is_complex, axes: names.len() })
            .get(1)
            .map(beside)
            .transpose()?;
        Ok(Self { array, axes, is_complex, item_shape, items: 0 })
    }

    /// Appends one item in C order, with the parts of a complex number side by side.
    pub(crate) fn append(&mut self, time_s: f64, item: &[f32]) -> Result<()> {
        require!(
            item.len() as u64
                == self.item_shape.iter().product::<u64>() << u8::from(self.is_complex),
            "{} values do not fit an item of shape {:?}",
            item.len(),
            self.item_shape
        );
        self.push(time_s, item).map_err(|error| unwritable(&self.array.path, &error))?;
        std::iter::once(&mut self.array).chain(&mut self.axes).try_for_each(Draft::publish)
    }

    fn push(&mut self, time_s: f64, item: &[f32]) -> io::Result<()> {
        self.array.append_whole(bytemuck::cast_slice(item))?;
        if let Some(axes) = &mut self.axes {
            let entry = format!("{}{time_s:?}{AXES_END}", if self.items == 0 { "" } else { "," });
            // The file grows first, so that a full disk leaves it whole.
            axes.append_whole(" ".repeat(entry.len() - AXES_END.len()).as_bytes())?;
            axes.file.seek(SeekFrom::End(-(entry.len() as i64)))?;
            axes.file.write_all(entry.as_bytes())?;
        }
        self.items += 1;
        self.array.file.rewind()?;
        self.array.file.write_all(&header(self.is_complex, self.items, &self.item_shape))?;
        self.array.file.seek(SeekFrom::End(0)).map(drop)
    }
}

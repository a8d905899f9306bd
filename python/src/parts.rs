//! A Python function as a block. It runs on a thread of the chain, which takes the GIL for each call.

use fullframe::Error;
use fullframe::flowgraph::{Frame, FrameReport, PartArray};
use fullframe::sensing::{Position, Region, Restorer, Track};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use serde_json::json;

use crate::{Array, array, exception, samples};

/// The values, whether they are complex, and the name and the coordinates of each axis.
pub(crate) type Packed<'py> = (Array<'py>, bool, Vec<(&'static str, Array<'py>)>);

pub(crate) fn packed<'py>(py: Python<'py>, own: &PartArray) -> Packed<'py> {
    (
        array(py, &own.values),
        own.is_complex,
        own.axes.iter().map(|(name, values)| (*name, array(py, values))).collect(),
    )
}

/// The frame, for as long as a function has it.
#[pyclass(module = "fullframe._native")]
pub(crate) struct Parts(std::sync::Mutex<Option<Frame>>);

impl Parts {
    fn read<T>(&self, read: impl FnOnce(&Frame) -> fullframe::Result<T>) -> PyResult<T> {
        let frame = self.0.lock().ok();
        let frame = frame.as_ref().and_then(|own| own.as_ref());
        read(frame.ok_or_else(|| {
            PyValueError::new_err(
                "this frame has moved on; keep its arrays, which stay valid, and not the frame",
            )
        })?)
        .map_err(exception)
    }
}

#[pymethods]
impl Parts {
    fn array<'py>(&self, py: Python<'py>, name: &str) -> PyResult<Packed<'py>> {
        self.read(|frame| Ok(packed(py, &frame.array(name)?)))
    }

    /// Its results so far and its sizes, as JSON.
    fn facts(&self) -> PyResult<String> {
        self.read(|frame| {
            let (grid, mut facts) = (&frame.numerology, json!(FrameReport::of(frame, true)));
            let cell = |place: Position| {
                [place.k + (grid.symbols() / 2) as f64, place.q + (grid.subcarriers() / 2) as f64]
            };
            facts["cells"] =
                json!(frame.detections.iter().map(|own| cell(own.position)).collect::<Vec<_>>());
            facts["regions"] = json!(
                frame
                    .regions
                    .iter()
                    .map(|own| [own.q, own.k, own.half_q as i64, own.half_k as i64])
                    .collect::<Vec<_>>()
            );
            facts["sizes"] = json!([
                frame.channels().count(),
                grid.symbols(),
                grid.subcarriers(),
                grid.frame_samples()
            ]);
            facts["advance_samples"] = frame.advance_samples.into();
            Ok(facts.to_string())
        })
    }
}

/// What a function gives: complex arrays, and tables of real numbers, each by its name.
type Given = (Vec<(String, pyo3::pybacked::PyBackedBytes)>, Vec<(String, Vec<Vec<f64>>)>);

/// Calls `function` with the frame, and puts what it gives into the frame.
pub(crate) fn call(
    function: &Py<PyAny>,
    frame: &mut Frame,
    restorer: &mut Restorer,
) -> fullframe::Result<()> {
    let given = Python::try_attach(|py| -> PyResult<Given> {
        let lent = std::mem::replace(frame, Frame::new(frame.index, frame.numerology));
        let parts = Py::new(py, Parts(Some(lent).into()))?;
        let given = function.call1(py, (&parts,)).and_then(|own| own.extract(py));
        parts
            .borrow(py)
            .0
            .lock()
            .ok()
            .and_then(|mut own| own.take())
            .into_iter()
            .for_each(|own| *frame = own);
        given
    });
    // The package keeps the exception, and raises it in the caller's thread.
    let (arrays, tables) = given
        .and_then(Result::ok)
        .ok_or_else(|| Error::failed("its function raised an exception"))?;
    arrays
        .iter()
        .try_for_each(|(name, values)| frame.set_array(name, samples(values)?, restorer))?;
    let grid = frame.numerology;
    for (name, rows) in tables {
        match name.as_str() {
            "cells" => {
                let place = |row: &Vec<f64>| {
                    Position::new(
                        row[1] - (grid.subcarriers() / 2) as f64,
                        row[0] - (grid.symbols() / 2) as f64,
                    )
                };
                frame.detections = rows.iter().map(|row| frame.detection_at(place(row))).collect();
                frame.detections.sort_by(|a, b| b.power.total_cmp(&a.power));
            }
            "regions" => {
                let region = |row: &Vec<f64>| {
                    Region::new(
                        row[0] as i64,
                        row[1] as i64,
                        (row[2] as usize).min(grid.subcarriers() / 2),
                        (row[3] as usize).min(grid.symbols() / 2),
                    )
                };
                (frame.regions, frame.declared_regions) =
                    (rows.iter().map(region).collect(), rows.len());
            }
            _ => {
                let track = |row: &Vec<f64>| {
                    Track::new(
                        row[0] as u64,
                        &grid,
                        frame.mid_time_s(),
                        frame.detection_at(Position::from_units(&grid, row[1], row[2])),
                    )
                };
                frame.tracks = rows.iter().map(track).collect();
            }
        }
    }
    Ok(())
}

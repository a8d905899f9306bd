//! The default chain, on whole arrays and on a stream.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use fullframe::SenseOptions;
use fullframe::flowgraph::FrameReport;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::parts::{Packed, call, packed};
use crate::{exception, interruptible, log, samples};

/// Each flag's name, and its value if it takes one.
type Flags = Vec<(String, Option<String>)>;
/// The flags, the names of the arrays to keep, and each block with what to do to it.
type Settings = (Flags, Vec<String>, Vec<(String, bool, Option<Py<PyAny>>)>);
/// A line of JSON, and the arrays that were kept.
type Report<'py> = (String, Vec<Packed<'py>>);

fn options((flags, kept, blocks): Settings) -> SenseOptions {
    let options = kept.iter().fold(SenseOptions::default(), |options, name| options.keep(name));
    let options =
        blocks.into_iter().fold(options, |options, (name, is_added, function)| match function {
            Some(function) if is_added => {
                options.add_after(&name, move |frame, restorer| call(&function, frame, restorer))
            }
            Some(function) => {
                options.replace(&name, move |frame, restorer| call(&function, frame, restorer))
            }
            None => options.remove(&name),
        });
    flags.into_iter().fold(options, |options, (name, value)| match value {
        Some(value) => options.flag(&name, value),
        None => options.switch(&name),
    })
}

fn converted(py: Python<'_>, reports: Vec<FrameReport>) -> PyResult<Vec<Report<'_>>> {
    let convert = |report: FrameReport| {
        let line = serde_json::to_string(&report)
            .map_err(|error| PyRuntimeError::new_err(error.to_string()))?;
        Ok((line, report.arrays.iter().map(|own| packed(py, own)).collect()))
    };
    reports.into_iter().map(convert).collect()
}

#[pyfunction]
pub(crate) fn sense(
    py: Python<'_>,
    rx: PyBackedBytes,
    tx: PyBackedBytes,
    settings: Settings,
) -> PyResult<Vec<Report<'_>>> {
    let reports = interruptible(py, move |is_cancelled| {
        let mut reports = Vec::new();
        fullframe::sense_each(samples(&rx)?, samples(&tx)?, &options(settings), |report| {
            reports.push(report);
            match is_cancelled.load(Relaxed) {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        })?;
        Ok(reports)
    })?;
    converted(py, reports)
}

#[pyclass(module = "fullframe._native")]
pub(crate) struct Sensor {
    running: Option<fullframe::Sensor>,
    has_functions: bool,
}

impl Drop for Sensor {
    /// The chain may be waiting for the GIL, to call a function.
    fn drop(&mut self) {
        let sensor = self.running.take();
        Python::attach(|py| py.detach(|| drop(sensor)));
    }
}

fn ended() -> PyErr {
    PyValueError::new_err("this Sensor has ended; make a new one")
}

#[pymethods]
impl Sensor {
    #[new]
    fn new(py: Python<'_>, tx: Option<PyBackedBytes>, settings: Settings) -> PyResult<Self> {
        let has_functions = settings.2.iter().any(|own| own.2.is_some());
        let sensor = interruptible(py, move |_| match tx {
            Some(tx) => fullframe::Sensor::with_tx(samples(&tx)?, &options(settings)),
            None => fullframe::Sensor::new(&options(settings)),
        });
        Ok(Self { running: Some(sensor?), has_functions })
    }

    /// The caller keeps the pieces short, since Ctrl-C is answered only between them.
    fn push<'py>(
        &mut self,
        py: Python<'py>,
        rx: PyBackedBytes,
        tx: PyBackedBytes,
    ) -> PyResult<Vec<Report<'py>>> {
        if self.has_functions {
            // A function may take any time, so Ctrl-C must be answered during a piece. It then ends the sensor.
            let mut sensor = self.running.take().ok_or_else(ended)?;
            let (reports, sensor) = interruptible(py, move |_| {
                Ok((sensor.push(samples(&rx)?, samples(&tx)?)?, sensor))
            })?;
            self.running = Some(sensor);
            return converted(py, reports);
        }
        let sensor = self.running.as_mut().ok_or_else(ended)?;
        let reports = py.detach(|| sensor.push(samples(&rx)?, samples(&tx)?));
        log::forward(py)?;
        converted(py, reports.map_err(exception)?)
    }

    /// The remaining reports, and the summary as JSON.
    fn finish<'py>(&mut self, py: Python<'py>) -> PyResult<(Vec<Report<'py>>, String)> {
        let sensor = self.running.take().ok_or_else(ended)?;
        let (reports, summary) = interruptible(py, move |_| sensor.finish())?;
        Ok((converted(py, reports)?, summary.to_json().to_string()))
    }

    fn close(&mut self, py: Python<'_>) -> PyResult<()> {
        let sensor = self.running.take();
        py.detach(|| drop(sensor));
        log::forward(py)
    }
}

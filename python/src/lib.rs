//! The native part of the Python package. `fullframe/_native.pyi` lists it, and the modules beside
//! that file give it its public form.
//!
//! Arrays come in as `bytes`, which no other Python thread can change while the GIL is released.
//! They go out as `bytearray`, which NumPy wraps without a copy.

mod kernels;
mod log;
mod parts;
mod sense;
mod signals;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use fullframe::{Complex32, Error};
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

/// How often Python gets to handle a signal while it waits.
const POLL: Duration = Duration::from_millis(50);

type Array<'py> = Bound<'py, PyByteArray>;

fn exception(error: Error) -> PyErr {
    match error {
        Error::Invalid(message) => PyValueError::new_err(message),
        other => PyRuntimeError::new_err(other.to_string()),
    }
}

fn samples(bytes: &[u8]) -> fullframe::Result<&[Complex32]> {
    match bytes {
        [] => Ok(&[]),
        _ => bytemuck::try_cast_slice(bytes).map_err(|_| Error::invalid("it is not complex64")),
    }
}

fn array<'py, T: bytemuck::Pod>(py: Python<'py>, values: &[T]) -> Array<'py> {
    PyByteArray::new(py, bytemuck::cast_slice(values))
}

/// Runs `work` on another thread, without the GIL. Ctrl-C raises at once, and sets the flag that
/// `work` is given, so that it can end early.
fn interruptible<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce(Arc<AtomicBool>) -> fullframe::Result<T> + Send + 'static,
) -> PyResult<T> {
    let ((sender, mut receiver), is_cancelled) = (mpsc::channel(), Arc::<AtomicBool>::default());
    let flag = Arc::clone(&is_cancelled);
    std::thread::Builder::new().spawn(move || drop(sender.send(work(flag))))?;
    loop {
        let waiting = &mut receiver;
        let outcome = py.detach(move || waiting.recv_timeout(POLL));
        log::forward(py)
            .and_then(|()| py.check_signals())
            .inspect_err(|_| is_cancelled.store(true, Relaxed))?;
        match outcome {
            Ok(outcome) => return outcome.map_err(exception),
            Err(RecvTimeoutError::Timeout) => {}
            Err(_) => {
                return Err(PyRuntimeError::new_err("fullframe panicked; please report this"));
            }
        }
    }
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    log::install();
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<sense::Sensor>()?;
    module.add_class::<parts::Parts>()?;
    module.add_function(wrap_pyfunction!(sense::sense, module)?)?;
    module.add_function(wrap_pyfunction!(signals::design, module)?)?;
    module.add_function(wrap_pyfunction!(signals::check_design, module)?)?;
    module.add_function(wrap_pyfunction!(signals::simulate, module)?)?;
    module.add_function(wrap_pyfunction!(signals::read, module)?)?;
    module.add_function(wrap_pyfunction!(kernels::demodulate, module)?)?;
    module.add_function(wrap_pyfunction!(kernels::roi_mmf, module)?)?;
    module.add_function(wrap_pyfunction!(kernels::range_doppler, module)?)
}

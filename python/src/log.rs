//! Passes the library's messages to Python's logger `fullframe`.
//!
//! They wait in a queue for the calling thread, so that the chain needs the GIL only for a Python block.

use std::fmt::Debug;
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

const MAX_QUEUED: usize = 1000;

/// Each message with Python's number for its level.
static QUEUE: Mutex<Vec<(u8, String)>> = Mutex::new(Vec::new());

struct Queueing;

impl<S: Subscriber> Layer<S> for Queueing {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = if *event.metadata().level() == Level::INFO { 20 } else { 30 };
        let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
        if queue.len() < MAX_QUEUED {
            event.record(&mut |_: &Field, text: &dyn Debug| {
                queue.push((level, format!("{text:?}")))
            });
        }
    }
}

/// The extension has its own copy of `tracing`, so this touches no other part of the process.
pub(crate) fn install() {
    let layer = Queueing.with_filter(Targets::new().with_target("fullframe", Level::INFO));
    #[allow(clippy::disallowed_methods, reason = "this module has its own copy of tracing")]
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer));
}

pub(crate) fn forward(py: Python<'_>) -> PyResult<()> {
    let messages = std::mem::take(&mut *QUEUE.lock().unwrap_or_else(PoisonError::into_inner));
    for (level, message) in messages {
        let logger = py.import("logging")?.call_method1("getLogger", ("fullframe",))?;
        logger.call_method1("log", (level, message))?;
    }
    Ok(())
}

//! What the blocks of one run share.

use std::any::Any;
use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::board::Board;
use super::lock::lock;
use crate::Error;
use crate::recording::playback::Stop;

/// A handle on a run: its stop flag, its figures, and objects that blocks share.
#[derive(Clone, Default)]
pub struct Context(Arc<Shared>);

#[derive(Default)]
struct Shared {
    stopping: Stop,
    error: Mutex<Option<Error>>,
    board: Board,
    objects: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
    aborts: Mutex<Vec<Box<dyn FnOnce() + Send>>>,
}

impl Context {
    /// Ends the run in good order: the sources stop, and the frames under way are finished.
    pub fn stop(&self) {
        self.0.stopping.set();
    }

    /// Whether the run was stopped, or a block has failed.
    pub fn is_stopping(&self) -> bool {
        self.0.stopping.is_set()
    }

    /// The flag behind that, for a reader that may have to wait.
    pub(crate) fn stop_flag(&self) -> &Stop {
        &self.0.stopping
    }

    /// Sets a figure of the summary and the live page. It takes a lock, so do not call it for every
    /// frame.
    pub fn publish(&self, key: &str, value: Value) {
        lock(&self.0.board.figures).insert(key.to_owned(), value);
    }

    /// The run's one shared object of this type. The first call creates it.
    pub fn shared<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let mut objects = lock(&self.0.objects);
        objects.iter().find_map(|object| Arc::clone(object).downcast().ok()).unwrap_or_else(|| {
            let object = Arc::<T>::default();
            objects.push(object.clone());
            object
        })
    }

    /// Registers an action for when the process exits without draining, as on a second Ctrl-C.
    #[cfg_attr(not(feature = "soapy"), allow(dead_code))]
    pub(crate) fn on_abort(&self, action: impl FnOnce() + Send + 'static) {
        lock(&self.0.aborts).push(Box::new(action));
    }

    /// Runs the actions that [`on_abort`](Self::on_abort) registered.
    pub(crate) fn abort(&self) {
        self.stop();
        let actions = std::mem::take(&mut *lock(&self.0.aborts));
        actions.into_iter().for_each(|action| action());
    }

    pub(crate) fn board(&self) -> &Board {
        &self.0.board
    }

    /// Stops the run with an error. Only the first error is kept, since it is the cause.
    pub(crate) fn fail(&self, error: Error) {
        lock(&self.0.error).get_or_insert(error);
        self.stop();
    }

    pub(crate) fn error(&self) -> Option<Error> {
        lock(&self.0.error).clone()
    }
}

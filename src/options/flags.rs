//! Turns flags into edits of a flowgraph. A flag finds its block by type, whatever its id.

use std::fmt::Display;
use std::path::Path;

use crate::flowgraph::Flowgraph;
use crate::settings::{Place, Setting, Value};
use crate::{Error, Result};

/// Applies each `BLOCK.PARAM=VALUE`.
pub(crate) fn apply_sets(flowgraph: &mut Flowgraph, sets: &[String]) -> Result<()> {
    sets.iter().try_for_each(|set| match set.split_once('=') {
        Some((name, value)) => flowgraph.set(name, value),
        None => Err(Error::invalid(format!(
            "--set {set}: write BLOCK.PARAM=VALUE, as in filter.kind=mf"
        ))),
    })
}

/// Edits a flowgraph on behalf of one flag, which its errors name.
pub(crate) struct Flag<'a> {
    flowgraph: &'a mut Flowgraph,
    place: Place,
}

impl<'a> Flag<'a> {
    pub(crate) fn new(flowgraph: &'a mut Flowgraph, name: &str) -> Self {
        Self { flowgraph, place: Place::named(name) }
    }

    /// The ids of the blocks of a type. It fails if there are none. `waveform` names that table.
    fn blocks(&self, kind: &str) -> Result<Vec<String>> {
        match self.flowgraph.ids_of(kind) {
            _ if kind == "waveform" => Ok(vec![kind.to_owned()]),
            ids if ids.is_empty() => Err(self.place.error(format!(
                "this flowgraph has no `{kind}` block; add one, or leave the flag out"
            ))),
            ids => Ok(ids),
        }
    }

    /// Sets a parameter of every block of a type, if a value is given.
    pub(crate) fn set(&mut self, kind: &str, key: &str, value: Option<impl Display>) -> Result<()> {
        let Some(value) = value else { return Ok(()) };
        self.put(kind, &Setting::typed(key, &value.to_string(), self.place.clone()))
    }

    pub(crate) fn set_path(&mut self, kind: &str, key: &str, path: Option<&Path>) -> Result<()> {
        path.map_or(Ok(()), |path| {
            self.put(kind, &Setting::new(key, Value::Path(path.into()), self.place.clone()))
        })
    }

    fn put(&mut self, kind: &str, setting: &Setting) -> Result<()> {
        self.blocks(kind)?.iter().try_for_each(|id| self.flowgraph.put(id, setting.clone()))
    }

    /// Adds a block of a type unless there is one. It goes after the first type in `after` that is
    /// present.
    pub(crate) fn ensure(&mut self, kind: &str, after: &[&str]) -> Result<&mut Self> {
        if self.flowgraph.ids_of(kind).is_empty() {
            let present = after.iter().find(|kind| !self.flowgraph.ids_of(kind).is_empty());
            let before = self.blocks(present.or(after.last()).unwrap_or(&kind))?.remove(0);
            self.flowgraph.insert(&before, kind, &self.place);
        }
        Ok(self)
    }

    /// As [`ensure`](Self::ensure), but the block goes before the first type in `before` that is
    /// present.
    pub(crate) fn ensure_before(&mut self, kind: &str, before: &[&str]) -> Result<&mut Self> {
        if self.flowgraph.ids_of(kind).is_empty() {
            let present = before.iter().find(|kind| !self.flowgraph.ids_of(kind).is_empty());
            let behind = self.blocks(present.or(before.first()).unwrap_or(&kind))?.remove(0);
            let input = self.flowgraph.input_of(&behind).unwrap_or_default().to_owned();
            self.flowgraph.insert(&input, kind, &self.place);
        }
        Ok(self)
    }

    pub(crate) fn remove(&mut self, kind: &str) {
        self.flowgraph.ids_of(kind).iter().for_each(|id| self.flowgraph.remove(id));
    }
}

//! The files that blocks write, and who gets standard output.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::Result;
use crate::error::require;
use crate::flowgraph::{Context, Param, Setup, lock};
use crate::recording::{Kind, Layout, NpyWriter, check_output};

pub(super) const OVERWRITE: Param =
    Param::boolean("overwrite", "Replace whatever is at the path.").default("false");

/// Claims a file for a block, and checks it with the block's `overwrite`.
pub(super) fn reserve(setup: &Setup<'_>, path: &Path, kind: Kind) -> Result<()> {
    require!(path.as_os_str() != "-", "it does not write to `-`; name a file or a pipe");
    setup.context().claim(path, setup.id())?;
    check_output(path, kind, setup.boolean("overwrite")?)
}

/// A block's `path`, once it is [reserved](reserve).
pub(super) fn reserved_path(setup: &Setup<'_>, kind: Kind) -> Result<PathBuf> {
    let path = setup.path("path")?;
    reserve(setup, &path, kind).map(|()| path)
}

/// As [`reserved_path`], for an array and its axes.
pub(super) fn reserved_array(setup: &Setup<'_>, layout: Layout) -> Result<PathBuf> {
    let path = setup.path("path")?;
    NpyWriter::files(&path, layout)
        .iter()
        .try_for_each(|(file, kind)| reserve(setup, file, *kind))?;
    Ok(path)
}

/// Says that a run had no result for `path`, unless its error says why.
pub(super) fn say_unwritten(context: &Context, path: &Path) {
    if context.error().is_none() {
        tracing::warn!(
            "{} was not written, as the run was too short for one result",
            path.display()
        );
    }
}

/// What a block writes to standard output.
#[derive(Clone, Copy)]
pub(super) enum Printed {
    Detections,
    Payload,
}

/// The id of a block that prints each kind.
#[derive(Default)]
struct StandardOutput([Option<String>; 2]);

/// Says that this block writes to standard output. Detections would corrupt a payload there.
pub(super) fn claim_standard_output(setup: &Setup<'_>, printed: Printed) -> Result<()> {
    let shared = setup.context().shared::<Mutex<StandardOutput>>();
    let writers = &mut lock(&shared).0;
    writers[printed as usize] = Some(setup.id().to_owned());
    match writers {
        [Some(report), Some(payload)] => Err(crate::Error::invalid(format!(
            "`{payload}.path` is standard output, where the detections go too; add --set {report}.format=none, or write to a file"
        ))),
        _ => Ok(()),
    }
}

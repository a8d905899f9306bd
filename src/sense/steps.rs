//! A program's own functions, in the place of blocks or between them.

use std::sync::Arc;

use crate::error::require;
use crate::flowgraph::{BlockType, Flowgraph, Frame, Registry, Setup, from_fn};
use crate::sensing::Restorer;
use crate::settings::Place;
use crate::{Error, Result, text};

/// A function on each frame in turn. It gets the restorer that completes a map, for [`Frame::set_array`].
pub(super) type Step = Arc<dyn Fn(&mut Frame, &mut Restorer) -> Result<()> + Send + Sync>;

#[derive(Clone)]
pub(super) enum Edit {
    Replace(Step),
    Remove,
    AddAfter(Step),
}

impl std::fmt::Debug for Edit {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Replace(_) => "Replace",
            Self::Remove => "Remove",
            Self::AddAfter(_) => "AddAfter",
        })
    }
}

const FUNCTION: BlockType =
    BlockType::declare("function", "A program's own function.").needs(&["frame"]).sink();

/// Applies each edit to the block that it names.
pub(super) fn apply(
    edits: &[(String, Edit)],
    flowgraph: &mut Flowgraph,
    registry: &mut Registry,
) -> Result<()> {
    let (original, mut steps) = (flowgraph.clone(), Vec::new());
    let is_behind_sync = |id: &str| original.upstream(id).any(|own| own.is("sync"));
    // A block that is removed can still have a function behind it.
    let (removals, others): (Vec<_>, Vec<_>) =
        edits.iter().partition(|own| matches!(own.1, Edit::Remove));
    for (name, edit) in others.into_iter().chain(removals) {
        let known =
            || original.blocks.iter().map(|own| own.id.as_str()).filter(|id| is_behind_sync(id));
        let block = original.block(name).ok_or_else(|| {
            Error::invalid(format!(
                "the chain has no block `{}`; {}",
                text::printable(name),
                text::suggest(name, known())
            ))
        })?;
        require!(
            (is_behind_sync(&block.id) || block.is("sync") && matches!(edit, Edit::AddAfter(_)))
                && !block.is("report"),
            "`{}` cannot be changed; choose a block between `sync` and `report`",
            block.id
        );
        match edit {
            Edit::Remove => flowgraph.remove(&block.id),
            Edit::AddAfter(step) => steps.push((
                flowgraph.insert(&block.id, FUNCTION.name, &Place::named(name)),
                FUNCTION,
                Arc::clone(step),
            )),
            Edit::Replace(step) => steps.push((
                block.id.clone(),
                *registry.find(block.kind.text()?).unwrap_or(&FUNCTION),
                Arc::clone(step),
            )),
        }
    }
    let steps = Arc::new(steps);
    for (_, kind, _) in steps.iter() {
        let steps = Arc::clone(&steps);
        registry.add_with(*kind, move |setup| {
            let step = steps.iter().find(|own| own.0 == setup.id()).map(|own| Arc::clone(&own.2));
            let step = step.ok_or_else(|| {
                Error::invalid("another block of its type is replaced; replace this one too")
            })?;
            let mut restorer = restorer(setup)?;
            Ok(from_fn(move |frame| step(frame, &mut restorer)))
        })?;
    }
    Ok(())
}

fn restorer(setup: &Setup<'_>) -> Result<Restorer> {
    let (grid, memory_s) = (setup.numerology(), setup.optional("memory_s", Setup::number)?);
    Ok(match memory_s.filter(|_| setup.boolean("movers") == Ok(true)) {
        Some(seconds) => Restorer::new(grid).movers_only(seconds / grid.duration_s()),
        None => Restorer::new(grid),
    })
}

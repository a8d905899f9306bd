//! The block types that flowgraphs can name.

use super::BlockType;
use crate::error::require;
use crate::{Result, text};

/// Block types by name. The default holds the built-in ones.
#[derive(Debug, Clone)]
pub struct Registry {
    types: Vec<BlockType>,
}

impl Default for Registry {
    fn default() -> Self {
        Self { types: crate::blocks::ALL.to_vec() }
    }
}

impl Registry {
    /// Adds a type. One with the name of a built-in type replaces it, so that a later release's
    /// new blocks cannot break your program.
    pub fn add(&mut self, kind: BlockType) -> Result<()> {
        for param in kind.params {
            require!(
                param.name != "type",
                "`{}` has a parameter called `type`; rename it",
                kind.name
            );
            param
                .default_setting()
                .map(|default| param.check(&default))
                .transpose()
                .map_err(|error| error.at(kind.name))?;
        }
        self.types.retain(|known| !text::same_name(known.name, kind.name));
        self.types.push(kind);
        Ok(())
    }

    pub(crate) fn types(&self) -> &[BlockType] {
        &self.types
    }

    pub(crate) fn find(&self, name: &str) -> Option<&BlockType> {
        self.types.iter().find(|kind| text::same_name(kind.name, name))
    }
}

//! A flowgraph that is ready to run.

use std::sync::Arc;

use super::plan::{Lanes, Plan};
use super::{Context, Control, Flowgraph, Registry, Summary, engine};
use crate::Result;

/// A flowgraph whose blocks are built. Nothing is opened for writing or transmitted until it runs.
pub struct Pipeline {
    plan: Arc<Plan>,
    blocks: Vec<Lanes>,
}

impl Flowgraph {
    /// Checks everything that can be checked before a run, and builds the blocks.
    pub fn build(&self, registry: &Registry) -> Result<Pipeline> {
        let (plan, blocks) = Plan::new(&registry.migrated(self)?, registry)?;
        let plan = Arc::new(plan);
        Control::offer(&plan);
        Ok(Pipeline { plan, blocks })
    }
}

impl Pipeline {
    /// A handle with which another thread can watch or stop the run.
    pub fn context(&self) -> &Context {
        &self.plan.context
    }

    /// Runs until the sources end, the run is stopped or a block fails.
    pub fn run(self) -> Result<Summary> {
        let context = self.context().clone();
        engine::run(self.plan, self.blocks)?;
        context.error().map_or_else(|| Ok(Summary::of(&context)), Err)
    }
}

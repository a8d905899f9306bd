//! The paper's experiments, run on the product's own kernels. docs/study.md has the results.
//!
//! An experiment is a function from a [`Study`] to a table, a figure and the paper's numbers that
//! it checks. Every trial has its own seed, so no result depends on the number of threads.

mod chain;
mod designs;
mod experiments;
mod folder;
mod outcome;
mod page;
mod setup;

use std::path::Path;

pub(crate) use experiments::{EXPERIMENTS, Experiment};
use folder::Folder;
pub(crate) use outcome::Claim;
pub(crate) use setup::{Options, Study};

use crate::Result;

/// Runs `experiments` into the folder `output`, and returns their claims.
///
/// The folder is complete after each experiment, so an interrupted study keeps what it finished.
pub(crate) fn run(
    study: &Study,
    experiments: &[&Experiment],
    output: &Path,
    overwrite: bool,
) -> Result<Vec<Claim>> {
    let mut folder = Folder::open(output, experiments, overwrite)?;
    let mut claims = Vec::new();
    for (number, experiment) in (1..).zip(experiments) {
        study.announce(&format!("[{number}/{}] {}", experiments.len(), experiment.name));
        let mut outcome = (experiment.run)(study).map_err(|error| error.at(experiment.name))?;
        let is_comparable = study.is_the_papers() || !experiment.uses_setup;
        // A closed form can be infinite on a user's design, such as one of constant modulus.
        outcome.claims.retain(|claim| claim.paper.is_finite());
        outcome.claims.iter_mut().for_each(|claim| claim.settle(experiment.name, is_comparable));
        claims.extend_from_slice(&outcome.claims);
        folder.add(experiment, outcome, &study.description())?;
    }
    Ok(claims)
}

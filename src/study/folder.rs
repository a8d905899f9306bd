//! The output folder. An experiment replaces its own earlier files, and leaves the others' listed.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::outcome::Outcome;
use super::{Claim, EXPERIMENTS, Experiment, page};
use crate::error::require;
use crate::{Error, Result, limits, text};

const PAGE: &str = "index.html";
const RESULTS: &str = "results.json";

pub(super) struct Folder {
    path: PathBuf,
    sections: HashMap<&'static str, String>,
    claims: Vec<Claim>,
}

impl Folder {
    /// Makes the folder. Without `overwrite`, it fails if `experiments` would replace a file that
    /// no study wrote.
    pub(super) fn open(path: &Path, experiments: &[&Experiment], overwrite: bool) -> Result<Self> {
        fs::create_dir_all(path).and_then(|()| tempfile::tempfile_in(path)).map_err(|error| {
            Error::invalid(format!(
                "cannot write in {}: {error}; choose another --output",
                path.display()
            ))
        })?;
        let read = |name: &str| text::read(&path.join(name), limits::METADATA_BYTES).ok();
        let earlier = read(PAGE).filter(|html| html.contains(page::MARK));
        let claims: Option<Vec<Claim>> =
            earlier.as_ref().and_then(|_| serde_json::from_str(&read(RESULTS)?).ok());
        let section = |experiment: &Experiment| {
            claims.as_ref()?;
            Some((experiment.name, page::find_section(earlier.as_ref()?, experiment)?))
        };
        let sections: HashMap<_, _> = EXPERIMENTS.iter().filter_map(section).collect();

        let new = experiments.iter().filter(|experiment| !sections.contains_key(experiment.name));
        let shared = [(PAGE, earlier.is_none()), (RESULTS, claims.is_none())];
        let foreign =
            (shared.iter().filter(|(_, is_new)| *is_new).map(|(name, _)| name.to_string()))
                .chain(new.flat_map(|experiment| file_names(experiment)));
        for file in foreign.map(|name| path.join(name)) {
            require!(
                overwrite || file.symlink_metadata().is_err(),
                "{} is not from a study; choose another --output, or replace it with --force",
                file.display()
            );
        }
        Ok(Self { path: path.into(), sections, claims: claims.unwrap_or_default() })
    }

    pub(super) fn add(
        &mut self,
        experiment: &Experiment,
        outcome: Outcome,
        settings: &str,
    ) -> Result<()> {
        let png = outcome.figure.png()?;
        self.sections.insert(experiment.name, page::section(experiment, &outcome.claims, settings));
        self.claims.retain(|claim| claim.experiment != experiment.name);
        self.claims.extend(outcome.claims);

        let names = || EXPERIMENTS.iter().map(|experiment| experiment.name);
        let of = |name| self.claims.iter().filter(move |claim| claim.experiment == name);
        let claims: Vec<&Claim> = names().flat_map(of).collect();
        let sections: Vec<_> =
            names().filter_map(|name| Some((name, self.sections.get(name)?.as_str()))).collect();
        let json = serde_json::to_string_pretty(&claims)
            .map_err(|error| Error::failed(error.to_string()))?;
        // The page goes first: it is what marks the other files as a study's.
        self.write(PAGE, page::assemble(&sections, &claims).as_bytes())?;
        self.write(RESULTS, (json + "\n").as_bytes())?;
        let [table, figure] = file_names(experiment);
        self.write(&table, outcome.table.0.as_bytes())?;
        self.write(&figure, &png)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.path.join(name);
        fs::write(&path, bytes)
            .map_err(|error| Error::failed(format!("cannot write {}: {error}", path.display())))
    }
}

fn file_names(experiment: &Experiment) -> [String; 2] {
    ["csv", "png"].map(|ending| format!("{}.{ending}", experiment.name))
}

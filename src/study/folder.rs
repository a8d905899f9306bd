//! The output folder. An experiment replaces its own earlier files, and leaves the others' listed.
//!
//! The page ends with each file's checksum and then its own. A file that does not match is the
//! user's, whether it was there first or was edited later.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use super::outcome::Outcome;
use super::{Claim, EXPERIMENTS, Experiment, page};
use crate::recording::{Kind, check_output, write_file};
use crate::{Error, Result};

const PAGE: &str = "index.html";
const RESULTS: &str = "results.json";
/// No table of a study is this large.
const MAX_FILE_BYTES: u64 = 1 << 30;

pub(super) struct Folder {
    path: PathBuf,
    overwrite: bool,
    sections: HashMap<&'static str, String>,
    claims: Vec<Claim>,
    /// The checksums of the files that studies wrote here, by name.
    checksums: BTreeMap<String, u32>,
}

impl Folder {
    /// Makes the folder. Without `overwrite`, it fails if `experiments` would replace a file that
    /// is not as a study left it.
    pub(super) fn open(path: &Path, experiments: &[&Experiment], overwrite: bool) -> Result<Self> {
        fs::create_dir_all(path).map_err(|error| {
            Error::invalid(format!(
                "cannot write in {}: {error}; choose another --output",
                path.display()
            ))
        })?;
        let earlier = read(&path.join(PAGE)).and_then(|bytes| String::from_utf8(bytes).ok());
        let earlier = earlier.unwrap_or_default();
        let mut checksums: BTreeMap<_, _> = earlier.lines().filter_map(read_checksum).collect();
        // The page's own checksum covers what comes before it.
        if let Some(own) = checksums.remove(PAGE)
            && (earlier.strip_suffix(&checksum_line(PAGE, own)))
                .is_some_and(|rest| checksum(rest) == own)
        {
            checksums.insert(PAGE.into(), checksum(&earlier));
        }
        let claims: Option<Vec<Claim>> = (read(&path.join(RESULTS)))
            .filter(|_| checksums.contains_key(RESULTS))
            .and_then(|json| serde_json::from_slice(&json).ok());
        let section = |experiment: &Experiment| {
            claims.as_ref()?;
            Some((experiment.name, page::find_section(&earlier, experiment)?))
        };
        let sections = EXPERIMENTS.iter().filter_map(section).collect();
        let claims = claims.unwrap_or_default();
        let folder = Self { path: path.into(), overwrite, sections, claims, checksums };
        experiments.iter().try_for_each(|experiment| folder.check_room(experiment))?;
        Ok(folder)
    }

    fn check_room(&self, experiment: &Experiment) -> Result<()> {
        for name in [PAGE, RESULTS].map(String::from).into_iter().chain(file_names(experiment)) {
            let kind =
                self.checksums.get(&name).map_or(Kind::Irreplaceable, |&sum| Kind::Unchanged(sum));
            check_output(&self.path.join(&name), kind, self.overwrite)?;
        }
        Ok(())
    }

    pub(super) fn add(
        &mut self,
        experiment: &Experiment,
        outcome: Outcome,
        settings: &str,
    ) -> Result<()> {
        let png = outcome.figure.png()?;
        // This is checked again, since the experiment may have taken minutes.
        self.check_room(experiment)?;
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
        let mut html = page::assemble(&sections, &claims);

        let [table, figure] = file_names(experiment);
        self.write(&table, outcome.table.0.as_bytes())?;
        self.write(&figure, &png)?;
        self.write(RESULTS, (json + "\n").as_bytes())?;
        self.checksums.remove(PAGE);
        html.extend(self.checksums.iter().map(|(name, &sum)| checksum_line(name, sum)));
        html += &checksum_line(PAGE, checksum(&html));
        self.write(PAGE, html.as_bytes())
    }

    fn write(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.path.join(name);
        self.checksums.insert(name.into(), checksum(bytes));
        write_file(&path, bytes)
    }
}

fn file_names(experiment: &Experiment) -> [String; 2] {
    ["csv", "png"].map(|ending| format!("{}.{ending}", experiment.name))
}

fn read(file: &Path) -> Option<Vec<u8>> {
    file.metadata().ok().filter(|found| found.is_file() && found.len() <= MAX_FILE_BYTES)?;
    fs::read(file).ok()
}

fn checksum(bytes: impl AsRef<[u8]>) -> u32 {
    crc32fast::hash(bytes.as_ref())
}

fn checksum_line(name: &str, checksum: u32) -> String {
    format!("<!-- crc32 {checksum:08x} {name} -->\n")
}

fn read_checksum(line: &str) -> Option<(String, u32)> {
    let (sum, name) = line.strip_prefix("<!-- crc32 ")?.strip_suffix(" -->")?.split_once(' ')?;
    Some((name.into(), u32::from_str_radix(sum, 16).ok()?))
}

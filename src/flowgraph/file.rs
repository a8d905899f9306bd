//! A flowgraph's TOML file.

use std::path::Path;

use super::Opened;
use crate::settings::{self, Place, Setting, Table, Value, builtin};
use crate::{Error, Result, limits, text};

pub(super) const VERSION: i64 = 1;
/// Long enough for two cores to have two batches each under way.
const DEFAULT_FEEDBACK_LAG: u64 = 16;

/// Named blocks, their parameters and their connections. Nothing is checked against the
/// [`Registry`](super::Registry) until it is [built](Self::build).
#[derive(Debug, Clone)]
pub struct Flowgraph {
    pub(crate) description: String,
    pub(crate) waveform: Table,
    pub(crate) blocks: Vec<Entry>,
    pub(crate) connections: Vec<Connection>,
    /// Frames between a tracker's output and its use.
    pub(crate) feedback_lag: u64,
    pub(super) threads: Option<usize>,
    pub(super) place: Place,
    pub(crate) opened: Opened,
}

/// One `[blocks.ID]` table.
#[derive(Debug, Clone)]
pub(crate) struct Entry {
    pub(crate) id: String,
    pub(crate) kind: Setting,
    pub(crate) params: Table,
}

#[derive(Debug, Clone)]
pub(crate) struct Connection {
    pub(crate) from: String,
    pub(crate) to: String,
    /// Whether it goes to the `feedback` port.
    pub(crate) feedback: bool,
    pub(crate) place: Place,
}

impl Flowgraph {
    /// Reads a TOML file, or takes the built-in flowgraph of this name if there is no such file.
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.to_string_lossy();
        if !path.exists() || path.is_dir() {
            if let Some(found) = builtin::flowgraphs().find(|known| text::same_name(known, &name)) {
                return Self::read(&settings::read(
                    format!("{}{found}", builtin::PREFIX).as_ref(),
                )?);
            }
            if !name.contains(['.', '/', '\\', ':']) {
                let nearest = text::suggest(&name, builtin::flowgraphs());
                return Err(Error::invalid(format!(
                    "`{name}` is neither a file nor a built-in flowgraph; {nearest}"
                )));
            }
        }
        Self::read(&settings::read(path)?)
    }

    /// Parses TOML. Paths in it are relative to the working folder.
    pub fn parse(toml: &str) -> Result<Self> {
        Self::read(&settings::parse(&text::decode(toml.as_bytes())?, "flowgraph")?)
    }

    pub(crate) fn read(table: &Table) -> Result<Self> {
        table.check_version(VERSION)?;
        table.check_keys(&[
            "version",
            "description",
            "connections",
            "feedback_lag",
            "waveform",
            "blocks",
        ])?;
        let listed = table.require("blocks")?;
        if listed.table()?.entries().len() > limits::BLOCKS {
            return Err(listed.error(format!(
                "holds more than the limit of {} blocks; split the flowgraph",
                limits::BLOCKS
            )));
        }
        let blocks =
            listed.table()?.entries().iter().map(Entry::read).collect::<Result<Vec<_>>>()?;
        if table.get("connections").is_none() {
            let tables = blocks
                .iter()
                .map(|block| &block.params)
                .chain(table.read("waveform", Setting::table)?);
            if let Some(stray) = tables.into_iter().find_map(|table| table.get("connections")) {
                return Err(stray.error("is inside a [table]; move it above the first one"));
            }
        }
        let mut connections = Vec::new();
        for chain in table.require("connections")?.list()? {
            connections.extend(read_chain(chain)?);
        }
        let waveform = table.read("waveform", Setting::table)?.cloned();
        Ok(Self {
            description: table.read("description", Setting::text)?.unwrap_or_default().to_owned(),
            waveform: waveform.unwrap_or_else(|| Table::empty(table.place().clone())),
            blocks,
            connections,
            feedback_lag: table
                .read("feedback_lag", |lag| Ok(lag.integer(1..=4096)? as u64))?
                .unwrap_or(DEFAULT_FEEDBACK_LAG),
            threads: None,
            opened: Opened::default(),
            place: table.place().clone(),
        })
    }
}

impl Entry {
    fn read(setting: &Setting) -> Result<Self> {
        let id = setting.key();
        let allowed = |character: char| character.is_alphanumeric() || "_-".contains(character);
        if id.is_empty() || !id.chars().all(allowed) || text::same_name(id, "waveform") {
            return Err(setting
                .error("cannot name a block; use letters, digits, _ and -, and not `waveform`"));
        }
        let mut params = setting.table()?.clone();
        let by_id = || Setting::new("type", Value::Text(id.to_owned()), setting.place().clone());
        Ok(Self { id: id.to_owned(), kind: params.remove("type").unwrap_or_else(by_id), params })
    }

    pub(crate) fn is(&self, kind: &str) -> bool {
        self.kind.text().is_ok_and(|name| text::same_name(name, kind))
    }
}

/// Reads `"a -> b -> c.feedback"`.
fn read_chain(chain: &Setting) -> Result<Vec<Connection>> {
    let spelled = chain.text()?.replace('→', "->");
    let names: Vec<&str> = spelled.split("->").map(str::trim).collect();
    if names.len() < 2 || names.contains(&"") {
        return Err(
            chain.error(format!("holds {chain}; write a chain of blocks like \"a -> b -> c\""))
        );
    }
    let connect = |pair: &[&str]| {
        let (to, port) =
            pair[1].split_once('.').map_or((pair[1], None), |(to, port)| (to, Some(port)));
        if let Some(port) = port.filter(|port| !text::same_name(port, "feedback")) {
            return Err(chain
                .place()
                .error(format!("`{to}` has no port `{port}`; the only named port is `feedback`")));
        }
        Ok(Connection {
            from: pair[0].to_owned(),
            to: to.to_owned(),
            feedback: port.is_some(),
            place: chain.place().clone(),
        })
    };
    names.windows(2).map(connect).collect()
}

//! The files built into the binary, which paths name as `builtin:scenes/demo.toml`.

use std::path::Path;

use crate::{Error, Result, text};

pub(crate) const PREFIX: &str = "builtin:";

/// Each file's name and text.
pub(crate) const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/builtin.rs"));

/// The built-in file of this name, with or without its ending.
pub(crate) fn find(name: &str) -> Option<(&'static str, &'static str)> {
    let stem = |file: &'static str| file.rsplit_once('.').map_or(file, |(stem, _)| stem);
    FILES
        .iter()
        .copied()
        .find(|(file, _)| text::same_name(file, name) || text::same_name(stem(file), name))
}

/// The names of the built-in flowgraphs.
pub(crate) fn flowgraphs() -> impl Iterator<Item = &'static str> {
    FILES
        .iter()
        .filter(|(file, _)| !file.contains('/'))
        .filter_map(|(file, _)| file.strip_suffix(".toml"))
}

/// Reads a built-in file, or a text file of at most `limit` bytes.
pub(crate) fn read_text(path: &Path, limit: u64) -> Result<String> {
    let Some(name) = path.to_str().and_then(|path| path.strip_prefix(PREFIX)) else {
        return text::read(path, limit);
    };
    find(name).map(|(_, text)| text.replace("\r\n", "\n")).ok_or_else(|| {
        let known = FILES.iter().map(|(file, _)| *file);
        Error::invalid(format!("no file `{name}` is built in; {}", text::suggest(name, known)))
    })
}

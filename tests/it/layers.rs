//! The modules import each other only in the order of docs/architecture.md.

use std::path::Path;

/// Each may import those before it.
const ORDER: [&str; 24] = [
    "error",
    "limits",
    "text",
    "order",
    "parallel",
    "dsp",
    "zmq",
    "settings",
    "waveform",
    "design",
    "sensing",
    "channel",
    "link",
    "recording",
    "radio",
    "plot",
    "flowgraph",
    "view",
    "blocks",
    "options",
    "sense",
    "futuresdr_blocks",
    "study",
    "cli",
];

/// The code of a file, or of all files in a folder, without comments and unit tests.
fn code(path: &Path) -> String {
    if path.is_dir() {
        return path.read_dir().unwrap().map(|entry| code(&entry.unwrap().path())).collect();
    }
    let name = path.file_name().unwrap().to_string_lossy();
    if !name.ends_with(".rs") || name.starts_with("test") {
        return String::new();
    }
    let text = std::fs::read_to_string(path).unwrap();
    let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    product.lines().filter(|line| !line.trim_start().starts_with("//")).collect()
}

/// The modules that `code` names as `crate::module` or in `crate::{…}`.
fn imports(code: &str) -> impl Iterator<Item = &str> {
    let is_name = |letter: char| letter.is_alphanumeric() || letter == '_';
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.map(move |path| path.trim_start().split(|letter| !is_name(letter)).next().unwrap())
}

#[test]
fn no_module_imports_a_later_one() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for entry in source.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        if ["lib", "main"].contains(&module) {
            continue;
        }
        let rank = ORDER.iter().position(|known| *known == module);
        let later =
            &ORDER[rank.unwrap_or_else(|| panic!("give `{module}` a place in ORDER")) + 1..];
        let code = code(&path);
        let wrong: Vec<&str> = imports(&code).filter(|name| later.contains(name)).collect();
        assert!(wrong.is_empty(), "`{module}` imports {wrong:?}");
    }
    assert!(imports(&code(&source.join("blocks"))).any(|name| name == "flowgraph"));
}

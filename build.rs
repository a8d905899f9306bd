//! Builds the shipped flowgraphs, scenes, designs and device profiles into the binary.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let root = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
    let mut entries = Vec::new();
    for (folder, prefix) in [("flowgraphs", ""), ("hw", "hw/")] {
        println!("cargo::rerun-if-changed={folder}");
        collect(&root.join(folder), prefix, &mut entries)?;
    }
    entries.sort();
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    fs::write(out.join("builtin.rs"), format!("&[{}]", entries.concat()))
}

fn collect(folder: &Path, prefix: &str, entries: &mut Vec<String>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        let name = format!("{prefix}{}", name.to_string_lossy());
        if path.is_dir() && prefix.is_empty() {
            collect(&path, &format!("{name}/"), entries)?;
        } else if path.extension().is_some_and(|ending| ending == "toml" || ending == "json") {
            entries.push(format!("({name:?}, include_str!({path:?})),\n"));
        }
    }
    Ok(())
}

//! Writes a flowgraph as TOML.

use std::fmt::Write;
use std::path::Path;

use super::file::{Connection, VERSION};
use super::{Flowgraph, Registry, Waveform};
use crate::settings::{Place, Setting, Table, Value, builtin};
use crate::text;

impl Flowgraph {
    /// The flowgraph as a file that works from any folder. Comments are not kept.
    pub(crate) fn to_toml(&self, registry: &Registry) -> String {
        let quoted = |text: &str| Setting::new("", Value::Text(text.to_owned()), Place::default());
        let mut toml =
            format!("version = {VERSION}\ndescription = {}\n", quoted(&self.description));
        let _ = writeln!(toml, "feedback_lag = {}\nconnections = [", self.feedback_lag);
        for Connection { from, to, feedback, .. } in &self.connections {
            let port = if *feedback { ".feedback" } else { "" };
            let _ = writeln!(toml, "  {},", quoted(&format!("{from} -> {to}{port}")));
        }
        toml.push_str("]\n\n[waveform]\n");
        write_params(&mut toml, &self.waveform, Waveform::PARAMS);
        for block in &self.blocks {
            let _ = writeln!(
                toml,
                "\n[blocks.{}]\ntype = {}",
                toml_edit::Key::new(&block.id),
                block.kind
            );
            let kind = block.kind.text().ok().and_then(|name| registry.find(name));
            write_params(&mut toml, &block.params, kind.map_or(&[], |kind| kind.params));
        }
        toml
    }
}

fn write_params(toml: &mut String, table: &Table, params: &[super::Param]) {
    use super::param::Kind;
    for setting in table.entries() {
        let param = params.iter().find(|param| text::same_name(param.name, setting.key()));
        let value = match param.filter(|param| !param.is_unset(setting)).map(|param| param.kind) {
            Some(Kind::Number(..)) => setting.number().ok().map(Value::Number),
            Some(Kind::Integer(low, high)) => setting.integer(low..=high).ok().map(Value::Integer),
            Some(Kind::Boolean) => setting.boolean().ok().map(Value::Boolean),
            Some(Kind::Path) => (setting.path().ok())
                .filter(|path| {
                    path != Path::new("-") && !path.to_string_lossy().starts_with(builtin::PREFIX)
                })
                .and_then(|path| std::path::absolute(path).ok().map(Value::Path)),
            _ => None,
        };
        let plain = value.map(|value| Setting::new("", value, Place::default()));
        let _ = writeln!(
            toml,
            "{} = {}",
            toml_edit::Key::new(setting.key()),
            plain.as_ref().unwrap_or(setting)
        );
    }
}

//! A radio's profile: a TOML file of defaults for the two blocks' parameters.

use std::path::Path;

use super::{ARGS, CLOCK_SOURCE, TIMEOUT, sink, source};
use crate::flowgraph::{BlockType, Param};
use crate::settings::{self, Place, Setting, Table, builtin};
use crate::{Result, radio, text};

const VERSION: i64 = 1;

/// What stands at the top of a profile, since it holds for the whole radio.
const COMMON: &[Param] = &[
    Param::text("description", ""),
    ARGS,
    Param::number("sample_rate", 1.0, 1e12, ""),
    Param::number("center_freq", 1.0, 1e15, ""),
    CLOCK_SOURCE,
    TIMEOUT,
];

#[derive(Clone, Default)]
pub(super) struct Profile {
    pub args: String,
    pub common: Table,
    pub tx: Table,
    pub rx: Table,
}

/// The SoapySDR arguments that a value of `--device` stands for.
pub(crate) fn device_args(device: &str) -> Result<String> {
    Ok(Profile::open(&Setting::typed("device", device, Place::named("--device")))?.args)
}

impl Profile {
    /// Reads the value of `device`: SoapySDR arguments, a file, or the name of a built-in profile.
    pub fn open(device: &Setting) -> Result<Self> {
        let path = device.path()?;
        let name = device.text().unwrap_or_default();
        if path.is_file() || name.starts_with(builtin::PREFIX) {
            return Self::read(&path);
        }
        let is_toml = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("toml"));
        if name.contains('=') && !is_toml {
            return Ok(Self { args: args_of(device)?, ..Self::default() });
        }
        // `hw/virtual.toml` also works outside the source folder.
        let short = name.strip_prefix("hw/").unwrap_or(name);
        if let Some((file, _)) = builtin::find(&format!("hw/{short}")) {
            return Self::read(Path::new(&format!("{}{file}", builtin::PREFIX)));
        }
        if path.exists() {
            return Self::read(&path);
        }
        let known = builtin::FILES.iter().filter_map(|(file, _)| file.strip_prefix("hw/"));
        let known = known.filter_map(|file| file.strip_suffix(".toml"));
        Err(device.error(format!(
            "is {device}, which is no file, no SoapySDR arguments (driver=uhd) and no built-in \
             profile; {}",
            text::suggest(short.trim_end_matches(".toml"), known)
        )))
    }

    fn read(path: &Path) -> Result<Self> {
        let common = settings::read(path)?;
        common.check_version(VERSION)?;
        let in_sides = |key: &str| {
            own_params(&sink::TYPE)
                .chain(own_params(&source::TYPE))
                .any(|param| text::same_name(param.name, key))
        };
        if let Some(stray) = common.entries().iter().find(|entry| in_sides(entry.key())) {
            return Err(stray.error("is set for each direction; move it under [tx] or [rx]"));
        }
        check(&common, COMMON.iter(), &["version", "tx", "rx"])?;
        let side = |key: &str, kind: &'static BlockType| {
            let table = common.read(key, Setting::table)?.cloned().unwrap_or_default();
            if let Some(stray) = COMMON.iter().find_map(|param| table.get(param.name)) {
                return Err(
                    stray.error("holds for the whole radio; move it above the first [table]")
                );
            }
            check(&table, own_params(kind), &[]).map(|()| table)
        };
        let (tx, rx) = (side("tx", &sink::TYPE)?, side("rx", &source::TYPE)?);
        let given = common.require("args")?;
        let args = args_of(given)?;
        if args.is_empty() {
            return Err(given.error("is empty; name the radio, as in \"driver=uhd\""));
        }
        Ok(Self { args, common, tx, rx })
    }
}

/// SoapySDR arguments, checked.
pub(super) fn args_of(setting: &Setting) -> Result<String> {
    let args = setting.text()?.trim();
    radio::check_args(args).map_err(|error| error.at(setting.place()))?;
    Ok(args.to_owned())
}

/// The parameters that a profile sets for one direction.
fn own_params(kind: &'static BlockType) -> impl Iterator<Item = &'static Param> + Clone {
    let elsewhere = |name| {
        ["device", "frames", "duration_s"].contains(&name)
            || COMMON.iter().any(|param| param.name == name)
    };
    kind.params.iter().filter(move |param| !elsewhere(param.name))
}

fn check<'a>(
    table: &Table,
    params: impl Iterator<Item = &'a Param> + Clone,
    others: &[&str],
) -> Result<()> {
    let keys: Vec<&str> =
        params.clone().map(|param| param.name).chain(others.iter().copied()).collect();
    table.check_keys(&keys)?;
    params
        .into_iter()
        .try_for_each(|param| table.read(param.name, |value| param.check(value)).map(drop))
}

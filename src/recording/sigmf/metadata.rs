//! The JSON of a .sigmf-meta file.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::error::require;
use crate::recording::extent::Extent;
use crate::{Error, Result, limits, text};

/// JSON values in one file. Parsed, a value takes far more memory than its text.
const MAX_VALUES: usize = 2_000_000;
/// Objects and lists among them, which take the most.
const MAX_GROUPS: usize = 500_000;

/// Annotations, and fields of captures other than these, are passed over and not kept.
#[derive(Deserialize)]
pub(super) struct Metadata {
    pub(super) global: Map<String, Value>,
    #[serde(default)]
    pub(super) captures: Vec<Capture>,
}

#[derive(Deserialize, Default)]
pub(super) struct Capture {
    #[serde(rename = "core:sample_start")]
    pub(super) sample_start: Option<Count>,
    #[serde(rename = "core:global_index")]
    pub(super) global_index: Option<Count>,
    #[serde(rename = "core:header_bytes")]
    pub(super) header_bytes: Option<Count>,
    #[serde(rename = "core:datetime", default)]
    datetime: Value,
    #[serde(rename = "core:frequency")]
    pub(super) frequency: Option<Real>,
}

impl Capture {
    /// Its time of day, and the resolution of that in seconds.
    pub(super) fn time(&self) -> Option<(std::time::SystemTime, f64)> {
        let spelled = self.datetime.as_str()?;
        let digits = spelled
            .split_once('.')
            .map_or(0, |(_, rest)| rest.bytes().take_while(u8::is_ascii_digit).count());
        Some((humantime::parse_rfc3339_weak(spelled).ok()?, 0.1f64.powi(digits.min(9) as i32)))
    }

    /// Its first sample, with nothing else known.
    pub(super) fn at(sample: u64) -> Self {
        Self { sample_start: Some(Count(sample)), ..Self::default() }
    }
}

/// A whole number below 2^63, also when it is written as `1e3` or `"1000"`.
#[derive(Deserialize, Clone, Copy, Default)]
#[serde(try_from = "Value")]
pub(super) struct Count(pub(super) u64);

impl TryFrom<Value> for Count {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        if let Some(count) = value.as_i64().and_then(|count| count.try_into().ok()) {
            return Ok(Self(count));
        }
        let Real(number) = value.try_into()?;
        require!(
            number.fract() == 0.0 && (0.0..i64::MAX as f64).contains(&number),
            "{number:?} is not a whole number from 0 to 2^63 - 1"
        );
        Ok(Self(number as u64))
    }
}

/// A finite number, also when it is written as text.
#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(try_from = "Value")]
pub(super) struct Real(pub(super) f64);

impl TryFrom<Value> for Real {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        match value.as_str() {
            Some(spelled) => text::number(spelled),
            None => value.as_f64().ok_or_else(|| Error::invalid("a number is needed")),
        }
        .map(Self)
    }
}

impl Metadata {
    /// A global field. `null` counts as absent.
    pub(super) fn field<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self.global.get(key).filter(|value| !value.is_null());
        let field = value.map(T::deserialize).transpose();
        field.map_err(|error| Error::invalid(format!("{key} is wrong: {error}")))
    }

    /// Refuses a recording that says it cannot be understood without an unknown extension.
    pub(super) fn check_extensions(&self) -> Result<()> {
        let listed = self.global.get("core:extensions").and_then(Value::as_array);
        for extension in listed.into_iter().flatten() {
            let name = extension["name"].as_str().unwrap_or_default();
            require!(
                extension["optional"] != false || name == "fullframe",
                "it requires the SigMF extension `{name}`, which is not supported; if the samples \
                 mean the same without it, set its \"optional\" to true"
            );
        }
        Ok(())
    }
}

pub(super) fn check_size(bytes: u64) -> Result<()> {
    require!(
        bytes <= limits::METADATA_BYTES,
        "its metadata is larger than the limit of {} MiB; remove annotations, or split the recording",
        limits::METADATA_BYTES >> 20
    );
    Ok(())
}

pub(super) fn parse<T: DeserializeOwned>(file: &Extent) -> Result<T> {
    check_size(file.len())?;
    let json = text::decode(&file.peek(0, file.len() as usize)?)?;
    require!(!json.trim().is_empty(), "its metadata is empty; copy it again");
    let count = |marks: &[u8]| json.bytes().filter(|byte| marks.contains(byte)).count();
    require!(
        count(b",[{") <= MAX_VALUES && count(b"[{") <= MAX_GROUPS,
        "its metadata has more than the limit of {MAX_VALUES} values, or of {MAX_GROUPS} objects and lists; remove annotations, or split the recording"
    );
    serde_json::from_str(&json)
        .map_err(|error| Error::invalid(format!("its metadata is not valid SigMF: {error}")))
}

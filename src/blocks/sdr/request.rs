//! Gathers one radio's settings from its two blocks, `[waveform]` and its profile.

use super::profile::{Profile, args_of};
use super::{sink, source};
use crate::flowgraph::{BlockType, Setup};
use crate::radio::{Settings, Side};
use crate::settings::{Setting, Table};
use crate::{Error, Result, limits};

pub(super) struct Request {
    /// What is missing fails only a run, so that `check` passes a flowgraph without a radio.
    pub settings: Result<Settings>,
    /// Whether a sink and a source share the radio.
    pub duplex: bool,
    pub receive_channels: usize,
    /// The key of its health in the summary.
    pub figure: &'static str,
}

/// One radio block of the flowgraph.
struct Member<'a> {
    id: &'a str,
    kind: &'static BlockType,
    params: &'a Table,
    profile: Option<Profile>,
}

impl Member<'_> {
    fn transmits(&self) -> bool {
        self.kind.name == sink::TYPE.name
    }

    fn device(&self) -> Option<&str> {
        self.profile.as_ref().map(|profile| profile.args.as_str())
    }

    /// The block's own value, or else the profile's, or else the default.
    fn get(&self, key: &str) -> Option<Setting> {
        let preset = self.profile.iter().flat_map(|profile| {
            [if self.transmits() { &profile.tx } else { &profile.rx }, &profile.common]
        });
        let given = [self.params].into_iter().chain(preset).find_map(|table| table.get(key));
        given.cloned().or_else(|| self.kind.param(key)?.default_setting())
    }

    fn read<T>(&self, key: &str, read: impl FnOnce(&Setting) -> Result<T>) -> Result<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    fn side(&self) -> Result<Side> {
        let max_channels = if self.transmits() { 1 } else { limits::CHANNELS };
        Ok(Side {
            channels: self
                .read("channel", |own| own.indices(255, max_channels))?
                .unwrap_or(vec![0]),
            antenna: self.read("antenna", |name| name.text().map(str::to_owned))?,
            gain_db: self.read("gain_db", Setting::number)?,
            bandwidth_hz: self.read("bandwidth", Setting::number)?,
            lo_offset_hz: self.read("lo_offset", Setting::number)?.unwrap_or(0.0),
            dc_tracking: self
                .get("dc_tracking")
                .filter(|own| own.choice(&["auto"]).is_err())
                .map(|own| own.boolean())
                .transpose()?,
            stream_args: self.read("stream_args", args_of)?.unwrap_or_default(),
        })
    }
}

impl Request {
    pub fn read(setup: &Setup<'_>) -> Result<Self> {
        let all = members(setup)?;
        let device = all.iter().find(|member| member.id == setup.id()).and_then(Member::device);
        let group: Vec<&Member> = all.iter().filter(|member| member.device() == device).collect();
        let tx = group.iter().copied().find(|member| member.transmits());
        let rx = group.iter().copied().find(|member| !member.transmits());
        // A sink on a radio of its own must not overwrite the receiver's figures.
        let figure = if rx.is_none() && all.len() > 1 { "tx_radio" } else { "radio" };

        let rate = setup.numerology().sample_rate_hz();
        let settings = gather(&group, &setup.flowgraph().waveform, rate)?;

        let receive_channels = settings.rx.as_ref().map_or(1, |side| side.channels.len());
        let mut missing = Vec::new();
        if settings.center_freq_hz == 0.0 {
            missing.push(("a frequency", "--set waveform.center_freq=HERTZ".to_owned()));
        }
        if let Some(tx) = tx.filter(|tx| tx.get("gain_db").is_none()) {
            missing.push(("a TX gain", format!("--set {}.gain_db=DB", tx.id)));
        }
        let settings = match device {
            None => Err(Error::invalid(
                "no radio is chosen; add --device with a profile (hw/usrp-b210.toml) or SoapySDR \
                 arguments. `fullframe devices` lists the radios",
            )),
            Some(_) if missing.is_empty() => Ok(settings),
            Some(_) => Err(incomplete(missing, tx.is_some())),
        };
        Ok(Self { settings, duplex: tx.is_some() && rx.is_some(), receive_channels, figure })
    }
}

/// The settings of the blocks that share one radio. A frequency that nobody gave is 0.
fn gather(group: &[&Member], waveform: &Table, default_rate_hz: f64) -> Result<Settings> {
    let tx = group.iter().copied().find(|member| member.transmits());
    let rx = group.iter().copied().find(|member| !member.transmits());
    let device = group.iter().find_map(|member| member.device());
    // A setting of the whole radio may stand on either block.
    let common = |key: &str| match group
        .iter()
        .filter_map(|member| member.params.get(key))
        .collect::<Vec<_>>()[..]
    {
        [first, second] if first.to_string() != second.to_string() => Err(second.error(format!(
            "is {second}, but {first} at {}; one radio has one, so set it once",
            first.place()
        ))),
        [first, ..] => Ok(Some(first.clone())),
        [] => Ok(group.iter().find_map(|member| member.get(key))),
    };
    let tuned = |key: &str| {
        let given = waveform.get(key).cloned();
        given
            .or_else(|| group.iter().find_map(|member| member.get(key)))
            .map(|value| value.number())
            .transpose()
    };
    let number = |member: Option<&Member>, kind: &BlockType, key: &str| {
        let default = || kind.param(key).and_then(|param| param.default_setting());
        member
            .and_then(|member| member.get(key))
            .or_else(default)
            .map_or(Ok(0.0), |value| value.number())
    };
    let more = group.iter().filter_map(|member| member.params.get("args")).map(args_of);
    let args = device.map(|args| Ok(args.to_owned())).into_iter().chain(more);
    Ok(Settings {
        args: args.collect::<Result<Vec<_>>>()?.join(","),
        sample_rate_hz: tuned("sample_rate")?.unwrap_or(default_rate_hz),
        center_freq_hz: tuned("center_freq")?.unwrap_or(0.0),
        clock_source: common("clock_source")?
            .map(|name| name.text().map(str::to_owned))
            .transpose()?,
        timestamps: rx
            .and_then(|rx| rx.get("timestamps"))
            .map_or(Ok(true), |flag| flag.boolean())?,
        timeout_s: common("timeout_s")?.map_or(Ok(f64::INFINITY), |value| value.number())?,
        lead_s: number(tx, &sink::TYPE, "lead_s")?,
        backoff_db: number(tx, &sink::TYPE, "backoff_db")?,
        buffer_s: number(rx, &source::TYPE, "buffer_s")?,
        tx: tx.map(Member::side).transpose()?,
        rx: rx.map(Member::side).transpose()?,
    })
}

/// What `live` would tell the radio that `device` names, given these further SoapySDR arguments.
pub(crate) fn duplex_settings(
    device: &Setting,
    args: Option<Setting>,
    default_rate_hz: f64,
) -> Result<Settings> {
    let (profile, none, mut params) =
        (Some(Profile::open(device)?), Table::default(), Table::default());
    args.into_iter().for_each(|args| params.set(args));
    let tx = Member { id: "tx", kind: &sink::TYPE, params: &params, profile: profile.clone() };
    let rx = Member { id: "rx", kind: &source::TYPE, params: &none, profile };
    gather(&[&tx, &rx], &none, default_rate_hz)
}

fn incomplete(missing: Vec<(&str, String)>, transmits: bool) -> Error {
    let (what, flags): (Vec<_>, Vec<_>) = missing.into_iter().unzip();
    let (what, flags) = (what.join(" and "), flags.join(" "));
    Error::invalid(if transmits {
        format!(
            "nothing is transmitted until you give {what}: add {flags}, or edit the profile. Use \
             only a frequency and a power that you are licensed for, and put at least 30 dB of \
             attenuation in a cable loop"
        )
    } else {
        format!("the radio needs {what}: add {flags}, or edit the profile")
    })
}

/// Every radio block. One without a `device` takes another's.
fn members<'a>(setup: &'a Setup<'_>) -> Result<Vec<Member<'a>>> {
    let mut members: Vec<Member> = Vec::new();
    for entry in &setup.flowgraph().blocks {
        for kind in [&sink::TYPE, &source::TYPE].into_iter().filter(|kind| entry.is(kind.name)) {
            if let Some(first) = members.iter().find(|member| member.kind.name == kind.name) {
                return Err(entry.kind.place().error(format!(
                    "`{}` and `{}` are both of type {}; a flowgraph takes one, so remove the other",
                    first.id, entry.id, kind.name
                )));
            }
            let profile = entry.params.read("device", Profile::open)?;
            members.push(Member { id: &entry.id, kind, params: &entry.params, profile });
        }
    }
    let any = members.iter().find_map(|member| member.profile.clone());
    for member in members.iter_mut().filter(|member| member.profile.is_none()) {
        member.profile.clone_from(&any);
    }
    Ok(members)
}

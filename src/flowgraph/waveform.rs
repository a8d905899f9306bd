//! A flowgraph's `[waveform]` table.

use super::Param;
use crate::design::Design;
use crate::settings::{self, Setting, Table, Value};
use crate::waveform::{
    Constellation, FrameFormat, Numerology, PilotMask, Prefixes, Preset, active_subcarriers,
};
use crate::{Result, limits};

/// The frame that every block of a flowgraph works on.
#[derive(Debug, Clone)]
pub(crate) struct Waveform {
    pub(crate) numerology: Numerology,
    pub(crate) format: FrameFormat,
}

const MAX_SIZE: i64 = limits::SUBCARRIERS as i64;

/// What a design file settles, and so cannot be set beside one.
pub(super) const DESIGNED: [&str; 6] = [
    "constellation",
    "pilot_spacing",
    "pilot_mask",
    "pilot_energy_fraction",
    "active_subcarriers",
    "unused_subcarriers",
];

impl Waveform {
    pub(crate) const PARAMS: &[Param] = &[
        Param::text("preset", "A standard's numerology, such as nr-20mhz-30khz, lte-10mhz, 802.11n-20mhz or dvb-t-8mhz-8k-1/4. It sets the defaults of the sizes, the rate and the used subcarriers.").or("none"),
        Param::integer("subcarriers", 4, MAX_SIZE, "The FFT size, N. The default is the design's, or 256."),
        Param::integer(
            "symbols",
            1,
            limits::SYMBOLS as i64,
            "Symbols in a frame, M. The default is the design's, or about 32.",
        ),
        Param::integers("cp", "Samples in the cyclic prefix, or lengths that repeat in turn, such as `88,72x13`. The default is N/8."),
        Param::number("sample_rate", 1.0, 1e12, "Samples per second.").default("50e6"),
        Param::number("center_freq", 1.0, 1e15, "The carrier in hertz.").default("28e9"),
        Param::path("design", "A design file. It replaces the keys below.").or("none"),
        Param::text("constellation", "bpsk, qpsk, 8psk … 64psk, 16qam, 64qam or 256qam.")
            .default("16qam"),
        Param::integer(
            "pilot_spacing",
            0,
            MAX_SIZE,
            "The subcarriers from one pilot to the next, or 0 for no pilots.",
        )
        .default("8"),
        Param::list(
            "pilot_mask",
            "Instead of a comb: one string per symbol, of 1 (pilot), 0 (data) and . (unused).",
        ),
        Param::number(
            "pilot_energy_fraction",
            0.0,
            1.0,
            "The pilots' fraction of the energy, γ. By default, pilots and data have equal power.",
        ),
        Param::integer("active_subcarriers", 2, MAX_SIZE, "Use only this many subcarriers, centred on an empty DC subcarrier."),
        Param::list("unused_subcarriers", "Subcarriers to leave empty, numbered from −N/2."),
    ];

    pub(super) fn read(given: &Table) -> Result<Self> {
        let mut table = super::param::checked(given, Self::PARAMS)?;
        apply_preset(&mut table)?;
        for param in Self::PARAMS {
            match (table.get(param.name), param.default_setting()) {
                (Some(setting), _) if param.is_unset(setting) => drop(table.remove(param.name)),
                (None, Some(default)) => table.set(default),
                _ => {}
            }
        }
        let size = |key: &str| table.read(key, |size| Ok(size.integer(0..=MAX_SIZE)? as usize));
        let prefixes = table.read("cp", read_prefixes)?;
        let format = match table.get("design") {
            Some(design) => read_design(design, given)?,
            None => plain_format(
                &table,
                size("subcarriers")?.unwrap_or(256),
                size("symbols")?.unwrap_or(prefixes.map_or(32, |cp| cp.usual_symbols())),
            )?,
        };
        let (n, m) = (format.mask().subcarriers(), format.mask().symbols());
        for (key, actual) in [("subcarriers", n), ("symbols", m)] {
            if size(key)?.is_some_and(|stated| stated != actual) {
                let (setting, from) = (
                    table.require(key)?,
                    if table.get("design").is_some() { "design" } else { "pilot mask" },
                );
                return Err(setting.error(format!(
                    "is {setting}, but the {from} is for {n} subcarriers × {m} symbols; change `{key}`, or use a {from} of this size"
                )));
            }
        }
        let (rate, carrier) =
            (table.require("sample_rate")?.number()?, table.require("center_freq")?.number()?);
        let numerology = Numerology::new(n, m, 0, rate, carrier)
            .and_then(|frame| frame.with_pattern(prefixes.unwrap_or(Prefixes::uniform(n / 8))))
            .map_err(|error| error.at(table.get("cp").map_or(table.place(), Setting::place)))?;
        Ok(Self { numerology, format })
    }
}

/// Fills in the keys that a preset gives and the table leaves out.
fn apply_preset(table: &mut Table) -> Result<()> {
    let is_set = |setting: &&Setting| setting.choice(&["none"]).is_err();
    let Some(name) = table.get("preset").filter(is_set) else { return Ok(()) };
    let place = name.place().clone();
    let rate = table.read("sample_rate", Setting::number)?;
    let preset = Preset::named(name.text()?)
        .and_then(|preset| preset.at_rate(rate.unwrap_or(preset.sample_rate_hz)))
        .map_err(|error| error.at(&place))?;
    let has_own_grid =
        ["design", "pilot_mask"].iter().any(|key| table.get(key).is_some_and(|s| is_set(&s)));
    if !has_own_grid
        && table.get("subcarriers").is_none()
        && table.get("active_subcarriers").is_none()
    {
        let own = table.read("unused_subcarriers", Setting::list)?.unwrap_or_default().to_vec();
        let unused = preset.unused().map(|n| Setting::new("", Value::Integer(n), place.clone()));
        table.set(Setting::new(
            "unused_subcarriers",
            Value::List(own.into_iter().chain(unused).collect()),
            place.clone(),
        ));
    }
    let count = |count: usize| Value::Integer(count as i64);
    for (key, value, applies) in [
        ("sample_rate", Value::Number(preset.sample_rate_hz), true),
        ("cp", Value::Text(preset.prefixes.to_string()), true),
        ("subcarriers", count(preset.subcarriers), true),
        ("symbols", count(preset.symbols), !has_own_grid),
    ] {
        if applies && table.get(key).is_none() {
            table.set(Setting::new(key, value, place.clone()));
        }
    }
    Ok(())
}

/// Reads a number, a list of numbers, or text such as `88,72x13`.
fn read_prefixes(setting: &Setting) -> Result<Prefixes> {
    let spelled = |item: &Setting| item.text().map_or_else(|_| item.to_string(), str::to_owned);
    let items = setting.list().unwrap_or(std::slice::from_ref(setting));
    Prefixes::parse(&items.iter().map(spelled).collect::<Vec<_>>().join(","))
        .map_err(|error| setting.error(format!("is {:.60}; {error}", setting.to_string())))
}

fn read_design(design: &Setting, given: &Table) -> Result<FrameFormat> {
    if let Some(clash) = DESIGNED.iter().find_map(|key| given.get(key)) {
        return Err(clash.error(format!(
            "cannot be set beside the design at {}, which settles it; remove it, or set `design` to none",
            design.place()
        )));
    }
    let path = design.path()?;
    let text = settings::read_text(&path, limits::METADATA_BYTES)
        .map_err(|error| error.at(design.place()))?;
    let design = Design::from_json(&text).map_err(|error| error.at(path.display()))?;
    Ok(design.format().clone())
}

fn plain_format(table: &Table, subcarriers: usize, symbols: usize) -> Result<FrameFormat> {
    let at = |key: &str| {
        let place = table.get(key).map_or(table.place(), Setting::place).clone();
        move |error: crate::Error| error.at(place)
    };
    let constellation = Constellation::named(table.require("constellation")?.text()?)
        .map_err(at("constellation"))?;
    let mask = if let Some(rows) = table.get("pilot_mask") {
        if let Some(clash) =
            ["active_subcarriers", "unused_subcarriers"].iter().find_map(|key| table.get(key))
        {
            return Err(clash.error(
                "cannot be set beside `pilot_mask`; mark unused subcarriers there with dots",
            ));
        }
        let rows: Vec<&str> = rows.list()?.iter().map(Setting::text).collect::<Result<_>>()?;
        PilotMask::from_rows(&rows).map_err(at("pilot_mask"))?
    } else {
        let central =
            table.read("active_subcarriers", |count| Ok(count.integer(0..=MAX_SIZE)? as usize))?;
        let unused = table.read("unused_subcarriers", Setting::list)?.unwrap_or_default();
        let unused: Vec<i64> =
            unused.iter().map(|n| n.integer(-MAX_SIZE..=MAX_SIZE)).collect::<Result<_>>()?;
        active_subcarriers(subcarriers, central, &[]).map_err(at("active_subcarriers"))?;
        let active =
            active_subcarriers(subcarriers, central, &unused).map_err(at("unused_subcarriers"))?;
        let spacing = table.require("pilot_spacing")?.integer(0..=MAX_SIZE)? as usize;
        PilotMask::comb(symbols, &active, spacing).map_err(at("symbols"))?
    };
    let format = FrameFormat::new(constellation, mask);
    match table.read("pilot_energy_fraction", Setting::number)? {
        Some(fraction) => {
            format.with_pilot_energy_fraction(fraction).map_err(at("pilot_energy_fraction"))
        }
        None => Ok(format),
    }
}

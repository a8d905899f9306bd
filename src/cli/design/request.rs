//! The flags that say what to design.

use std::fmt::Display;
use std::ops::RangeInclusive;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::design::{CellBox, Goals, Method, Moment, RateMetric};
use crate::error::require;
use crate::waveform::{Numerology, active_subcarriers};
use crate::{Error, Result, limits, text};

const METHODS: [(&str, Method); 2] =
    [("continuous", Method::Continuous), ("levels", Method::Levels)];
const METRICS: [(&str, RateMetric); 2] =
    [("symbolwise", RateMetric::Symbolwise), ("bitwise", RateMetric::Bitwise)];
const FILTERS: [(&str, Moment); 3] =
    [("roi-mmf", Moment::Fourth), ("mf", Moment::Fourth), ("rf", Moment::Inverse)];

#[derive(clap::Args)]
#[command(next_help_heading = "Goals")]
pub(super) struct Request {
    /// Optimise points and boost together, or choose among the paper's seven levels
    #[arg(long, default_value = "continuous", ignore_case = true, value_parser = choice(&METHODS))]
    method: Method,
    /// Points in the constellation: 8, 16, 32 or 64
    #[arg(long, value_name = "L", default_value_t = Goals::default().order)]
    order: usize,
    /// The rate to keep, as a share of the reference's, such as 0.98 or 98%
    #[arg(long, value_name = "SHARE", default_value_t = Goals::default().qos, value_parser = share)]
    qos: f64,
    /// The order of the square QAM that is the reference
    #[arg(long, value_name = "L", default_value_t = Goals::default().reference_order)]
    reference_order: usize,
    /// The rate to keep: that of a symbol-wise receiver, or of an ordinary bit-interleaved one
    #[arg(long, value_name = "METRIC", default_value = "symbolwise", ignore_case = true, value_parser = choice(&METRICS))]
    rate_metric: RateMetric,
    /// The receive filter to shape for: roi-mmf and mf lower κ₂, rf lowers ν₋₂
    #[arg(long, default_value = "roi-mmf", ignore_case = true, value_parser = choice(&FILTERS))]
    filter: Moment,
    /// The user's SNR per resource element
    #[arg(long, value_name = "DB", default_value_t = Goals::default().snr_db, value_parser = text::number)]
    snr_db: f64,
    /// The SNR at which --method levels shapes its levels
    #[arg(long, value_name = "DB", default_value_t = Goals::default().shaping_snr_db, value_parser = text::number)]
    shaping_snr_db: f64,
    /// Taps in the user's channel
    #[arg(long, value_name = "N", default_value_t = Goals::default().taps)]
    taps: usize,
    /// The most that a pilot's power may exceed a data element's
    #[arg(long, value_name = "DB", default_value_t = Goals::default().max_boost_db, value_parser = text::number)]
    max_boost_db: f64,
    /// The least distance between two points, at unit mean power [default: half that of L-PSK]
    #[arg(long, value_name = "DISTANCE", value_parser = text::number)]
    min_spacing: Option<f64>,
    /// Seeds the searches; the same flags give the same file
    #[arg(long, value_name = "N", default_value_t = Goals::default().seed)]
    seed: u64,

    /// The FFT size
    #[arg(long, value_name = "N", help_heading = "Frame", default_value_t = Numerology::PAPER.subcarriers())]
    subcarriers: usize,
    /// Symbols in a frame
    #[arg(long, value_name = "M", help_heading = "Frame", default_value_t = Numerology::PAPER.symbols())]
    pub(super) symbols: usize,
    /// Use only this many subcarriers, around an empty DC [default: all]
    #[arg(long, value_name = "COUNT", help_heading = "Frame")]
    active_subcarriers: Option<usize>,
    /// Subcarriers to leave empty, numbered from -N/2, such as -3,0,20:27
    #[arg(long, value_name = "LIST", help_heading = "Frame", allow_hyphen_values = true, value_delimiter = ',', value_parser = span)]
    unused_subcarriers: Vec<RangeInclusive<i64>>,
    /// The share of the used elements that are pilots, such as 1/8; rounded to a multiple of 1/M
    #[arg(long, value_name = "SHARE", help_heading = "Frame", default_value_t = Goals::default().pilot_density, value_parser = share)]
    pilot_density: f64,
    /// Subcarriers between pilots in a symbol that has them [default: pilots in half the symbols]
    #[arg(long, value_name = "N", help_heading = "Frame")]
    comb_factor: Option<usize>,
    /// A region to keep the pilots' lobes out of, in cells from the strongest scatterer; repeats
    #[arg(long, value_name = "Q,K,HALF_Q,HALF_K", help_heading = "Frame", allow_hyphen_values = true, value_parser = region)]
    roi: Vec<CellBox>,
}

impl Request {
    pub(super) fn goals(&self) -> Goals {
        Goals {
            method: self.method,
            order: self.order,
            qos: self.qos,
            reference_order: self.reference_order,
            rate_metric: self.rate_metric,
            moment: self.filter,
            snr_db: self.snr_db,
            shaping_snr_db: self.shaping_snr_db,
            taps: self.taps,
            pilot_density: self.pilot_density,
            comb_factor: self.comb_factor,
            max_boost_db: self.max_boost_db,
            min_spacing: self.min_spacing,
            regions: self.roi.clone(),
            seed: self.seed,
        }
    }

    pub(super) fn active(&self) -> Result<Vec<bool>> {
        let unused: Vec<i64> = self.unused_subcarriers.iter().cloned().flatten().collect();
        active_subcarriers(self.subcarriers, self.active_subcarriers, &unused)
    }

    /// A command that makes the same design. It holds no path, so the file is the same anywhere.
    pub(super) fn command(&self) -> String {
        let (usual, frame) = (Goals::default(), Numerology::PAPER);
        let span = |span: &RangeInclusive<i64>| match (span.start(), span.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}:{last}"),
        };
        let unused: Vec<String> = self.unused_subcarriers.iter().map(span).collect();
        let flags = [
            ("method", unless(name(&METHODS, self.method), name(&METHODS, usual.method))),
            ("order", unless(self.order, usual.order)),
            ("qos", unless(self.qos, usual.qos)),
            ("reference-order", unless(self.reference_order, usual.reference_order)),
            (
                "rate-metric",
                unless(name(&METRICS, self.rate_metric), name(&METRICS, usual.rate_metric)),
            ),
            ("filter", unless(name(&FILTERS, self.filter), name(&FILTERS, usual.moment))),
            ("snr-db", unless(self.snr_db, usual.snr_db)),
            ("shaping-snr-db", unless(self.shaping_snr_db, usual.shaping_snr_db)),
            ("taps", unless(self.taps, usual.taps)),
            ("max-boost-db", unless(self.max_boost_db, usual.max_boost_db)),
            ("min-spacing", self.min_spacing.map(|spacing| spacing.to_string())),
            ("seed", unless(self.seed, usual.seed)),
            ("subcarriers", unless(self.subcarriers, frame.subcarriers())),
            ("symbols", unless(self.symbols, frame.symbols())),
            ("active-subcarriers", self.active_subcarriers.map(|count| count.to_string())),
            ("unused-subcarriers", unless(unused.join(","), String::new())),
            ("pilot-density", unless(self.pilot_density, usual.pilot_density)),
            ("comb-factor", self.comb_factor.map(|factor| factor.to_string())),
        ];
        let regions = self.roi.iter().map(|CellBox { q, k, half_q, half_k }| {
            ("roi", Some(format!("{q},{k},{half_q},{half_k}")))
        });
        let given = flags.into_iter().chain(regions);
        let given: String =
            given.filter_map(|(flag, value)| Some(format!(" --{flag} {}", value?))).collect();
        format!("fullframe design{given} --output design.json")
    }
}

fn unless<T: PartialEq + Display>(value: T, usual: T) -> Option<String> {
    (value != usual).then(|| value.to_string())
}

fn name<T: PartialEq>(choices: &[(&'static str, T)], value: T) -> &'static str {
    choices.iter().find(|choice| choice.1 == value).map_or("", |choice| choice.0)
}

fn choice<T: Copy + Send + Sync>(
    choices: &'static [(&str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|choice| choice.0)).try_map(|given| {
        let found = choices.iter().find(|choice| text::same_name(choice.0, &given));
        found.map(|choice| choice.1).ok_or("it is none of the choices")
    })
}

/// Reads `0.125`, `1/8` or `12.5%`.
fn share(given: &str) -> Result<f64> {
    match (given.split_once('/'), given.trim().strip_suffix('%')) {
        (Some((part, whole)), _) => Ok(text::number(part)? / text::number(whole)?),
        (_, Some(percent)) => Ok(text::number(percent)? / 100.0),
        _ => text::number(given),
    }
}

/// Reads `-3`, or `20:27` with both ends.
fn span(given: &str) -> Result<RangeInclusive<i64>> {
    let (first, last) = given.split_once(':').unwrap_or((given, given));
    let (Ok(first), Ok(last)) = (first.trim().parse::<i32>(), last.trim().parse::<i32>()) else {
        return Err(Error::invalid("write a subcarrier like -3, or a run of them like 20:27"));
    };
    require!(
        first <= last && first.abs_diff(last) as usize <= limits::SUBCARRIERS,
        "a run goes from its lowest subcarrier to its highest, both within the band"
    );
    Ok(first.into()..=last.into())
}

pub(in crate::cli) fn region(given: &str) -> Result<CellBox> {
    let read = || {
        let [q, k, half_q, half_k] = given.split(',').map(str::trim).collect::<Vec<_>>()[..] else {
            return None;
        };
        let (q, k) = (q.parse().ok()?, k.parse().ok()?);
        Some(CellBox { q, k, half_q: half_q.parse().ok()?, half_k: half_k.parse().ok()? })
    };
    read().ok_or_else(|| {
        Error::invalid("write a centre and two half-widths in whole cells, such as -24,0,6,3")
    })
}

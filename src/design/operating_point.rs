//! The choice of constellation and power split on the boundary of the rate requirement.

use super::shape::Shape;
use super::shaping::Shaper;
use super::split::Split;
use super::{Goals, Method, RateMetric, RateModel, Watcher};
use crate::dsp::from_db;
use crate::waveform::{Constellation, FrameFormat, PilotMask};
use crate::{Error, Result};

/// A chosen format, and the levels that it was chosen from.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct OperatingPoint {
    /// The constellation, the mask and the power split.
    pub(crate) format: FrameFormat,
    /// The paper's seven levels, from the highest information down. Empty with
    /// [`Method::Continuous`].
    pub(crate) levels: Vec<Level>,
    /// Which of the levels was chosen (ρ).
    pub(crate) chosen_level: Option<usize>,
}

/// The figures of one shaping level.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Level {
    /// Its bits per symbol at the shaping SNR.
    pub(crate) information_bits: f64,
    /// Its κ₂ or ν₋₂, whichever was shaped.
    pub(crate) moment: f64,
    /// The largest share of the reference's rate that it can keep, with any allowed power split.
    pub(crate) most_rate_kept: f64,
    /// Its best γ among those that meet the rate requirement, if any does.
    pub(crate) pilot_energy_fraction: Option<f64>,
}

pub(super) fn choose(mask: &PilotMask, goals: &Goals, watcher: Watcher) -> Result<OperatingPoint> {
    goals.check()?;
    if mask.pilot_density() == 0.0 {
        return Err(Error::invalid("the mask has no pilots to estimate the channel; add some"));
    }
    let split = Split::new(RateModel::new(mask, goals.taps, goals.snr_db)?, goals.max_boost_db);
    let reference = Constellation::qam(goals.reference_order)?;
    let reference_bits = goals.rate_metric.information(&reference, split.sinr(split.equal()));
    let requirement = Requirement { goals, split: &split, reference_bits };
    let snr = match goals.method {
        Method::Levels => from_db(goals.shaping_snr_db),
        Method::Continuous => split.sinr(split.best_sinr_gamma),
    };
    let shaper = Shaper::new(goals, snr, watcher)?;
    let (mut levels, mut chosen_level) = (Vec::new(), None);
    let (shape, gamma) = match goals.method {
        Method::Levels => {
            let mut shapes = shaper.levels();
            levels.extend(shapes.iter().map(|shape| Level {
                information_bits: shaper.information(shape),
                moment: shape.moment(goals.moment),
                most_rate_kept: requirement.max_kept(shape),
                pilot_energy_fraction: requirement.best_split(shape),
            }));
            let (index, gamma) = requirement.lowest_cost(&levels)?;
            chosen_level = Some(index);
            (shapes.swap_remove(index), gamma)
        }
        Method::Continuous => requirement.optimise(&shaper)?,
    };
    let format = FrameFormat::new(shaper.finish(shape, split.sinr(gamma))?, mask.clone())
        .with_pilot_energy_fraction(gamma)?;
    Ok(OperatingPoint { format, levels, chosen_level })
}

/// The rate that must be kept.
struct Requirement<'a> {
    goals: &'a Goals,
    split: &'a Split,
    reference_bits: f64,
}

impl Requirement<'_> {
    /// Bits per data element. No finite SNR reaches log₂L, so a value within a millionth of it
    /// counts as equal.
    fn bits(&self) -> f64 {
        let (wanted, all) = (self.goals.qos * self.reference_bits, self.goals.order.ilog2().into());
        if wanted <= all { wanted.min(all - 1e-6) } else { wanted }
    }

    fn max_kept(&self, shape: &Shape) -> f64 {
        let sinr = self.split.sinr(self.split.best_sinr_gamma);
        shape.information(self.goals.rate_metric, sinr, None) / self.reference_bits
    }

    fn best_split(&self, shape: &Shape) -> Option<f64> {
        let Goals { moment, rate_metric, .. } = *self.goals;
        let enough = |sinr: f64| shape.information(rate_metric, sinr, None) >= self.bits();
        self.split.choose(moment, shape.moment(moment), enough)
    }

    /// The level with the lowest sensing cost, and its γ.
    fn lowest_cost(&self, levels: &[Level]) -> Result<(usize, f64)> {
        let cost = |&(index, gamma): &(usize, f64)| {
            self.split.cost(self.goals.moment, levels[index].moment, gamma)
        };
        (0..levels.len())
            .rev()
            .filter_map(|index| Some((index, levels[index].pilot_energy_fraction?)))
            .min_by(|a, b| cost(a).total_cmp(&cost(b)))
            .ok_or_else(|| {
                self.unmet(levels.iter().map(|level| level.most_rate_kept).fold(0.0, f64::max))
            })
    }

    fn optimise(&self, shaper: &Shaper) -> Result<(Shape, f64)> {
        let max_information = shaper.max_information(self.bits());
        let gamma = self
            .best_split(&max_information)
            .ok_or_else(|| self.unmet(self.max_kept(&max_information)))?;
        let shape =
            shaper.min_cost("points and power", self.bits(), &[&max_information], Some(self.split));
        Ok(self.best_split(&shape).map_or((max_information, gamma), |gamma| (shape, gamma)))
    }

    fn unmet(&self, max_kept: f64) -> Error {
        let goals = self.goals;
        let metric = match goals.rate_metric {
            RateMetric::Symbolwise => "symbol-wise",
            RateMetric::Bitwise => "bit-wise",
        };
        let spacing = goals.min_spacing.map(|spacing| format!(" at least {spacing} apart"));
        let remedies = [
            (goals.order < 64, ", or use more points"),
            (goals.min_spacing.is_some(), ", or let them lie closer"),
            (goals.method == Method::Levels, ", or use the continuous method"),
        ];
        Error::invalid(format!(
            "the rate requirement (qos) of {} cannot be met: at {} dB, the most that {} points{} keep is {:.4} of {}-QAM's {metric} rate; ask for less{}",
            goals.qos,
            goals.snr_db,
            goals.order,
            spacing.unwrap_or_default(),
            (max_kept * 1e4).floor() / 1e4,
            goals.reference_order,
            remedies.iter().filter(|(fits, _)| *fits).map(|(_, text)| *text).collect::<String>()
        ))
    }
}

//! Range zero: the first static path of significant power, which need not be the strongest.
//!
//! A peak of the correlation before the strongest is a path only if the later paths' sidelobes cannot explain
//! it. Sidelobes come from the limited bandwidth, and from the template's pilots and prefixes.

use std::f64::consts::PI;

use super::correlate::{Correlator, MAX_TEMPLATE, Path, REACH, SIGNIFICANCE};
use super::search::at_baseband;
use crate::Complex32;

/// A path needs this fraction of the strongest path's power: −20 dB, which is above a filter's paired echoes.
const MIN_SHARE: f64 = 0.01;
/// A path also needs this many times the expected sidelobe power, which is twice the amplitude.
const SIDELOBE_MARGIN: f64 = 4.0;

/// The first path of `template` in `received`, up to `reach` samples before `strongest`.
pub(super) fn first_path(
    template: &[Complex32],
    received: &[Complex32],
    strongest: Path,
    reach: i64,
) -> Path {
    let template = &template[..template.len().min(MAX_TEMPLATE)];
    let (first, mut correlator) = (strongest.lag() - reach - REACH, Correlator::new(template));
    let itself = correlator.search(template);
    let own =
        Vec::from_iter((0..=2 * reach + 1).map(|lag| (itself.at(lag) / itself.at(0)).norm_sqr()));
    // The fraction of the sample rate that the signal fills, by Parseval's theorem.
    let band = (2.0 * own[..own.len().min(REACH as usize)].iter().sum::<f64>() - 1.0).recip();
    let sidelobe = |lags: usize| {
        own[lags - 1..=lags + 1].iter().fold((PI * band * lags as f64).powi(-2), |a, b| a.max(*b))
    };

    let window = at_baseband(received, &strongest, template.len(), reach + REACH);
    let correlation = correlator.search(&window);
    let power = |lag: i64| correlation.at(lag).norm_sqr();
    let peaks: Vec<i64> = (REACH..REACH + 2 * reach)
        .filter(|&lag| power(lag) > power(lag - 1) && power(lag) >= power(lag + 1))
        .collect();
    let top = REACH + reach;
    let chance = power(top) / correlation.path_at(top).coherence / (band * template.len() as f64);
    // A tone on a pilot correlates far more than noise of the same power does, and equally at every lag.
    let mut earlier: Vec<f64> = (REACH..=top).map(power).collect();
    crate::order::sort_rising(&mut earlier, |own| *own);
    let chance = chance.max(earlier[earlier.len() / 4]);
    let is_path = |&lag: &i64| {
        let stronger = peaks.iter().filter(|&&other| power(other) > power(lag));
        let expected: f64 =
            stronger.map(|&other| power(other) * sidelobe(other.abs_diff(lag) as usize)).sum();
        let least = (MIN_SHARE * power(top)).max(SIDELOBE_MARGIN * expected);
        lag < top - 1 && power(lag) > least.max(SIGNIFICANCE * chance)
    };
    peaks.iter().copied().find(is_path).map_or(strongest, |lag| {
        let coherence = strongest.coherence * power(lag) / power(top);
        Path { delay: correlation.path_at(lag).delay + first as f64, coherence, ..strongest }
    })
}

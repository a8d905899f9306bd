//! Cyclic prefix lengths that repeat in turn, as in LTE and NR.

use std::fmt;

use crate::error::require;
use crate::{Error, Result, limits, text};

/// Runs of equal lengths in one period. The standards need two.
const MAX_RUNS: usize = 8;

/// One period of prefix lengths. It is stored as runs, so that a numerology stays `Copy`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Prefixes {
    /// Each run's prefix length and number of symbols. Unused runs have no symbols.
    runs: [(u32, u32); MAX_RUNS],
}

impl Prefixes {
    /// The same prefix on every symbol.
    pub(crate) const fn uniform(cp: usize) -> Self {
        let mut runs = [(0, 0); MAX_RUNS];
        runs[0] = (cp as u32, 1);
        Self { runs }
    }

    /// These lengths in turn, reduced to their shortest period.
    pub(crate) fn new(lengths: &[usize]) -> Result<Self> {
        require!(
            (1..=limits::SYMBOLS).contains(&lengths.len()),
            "the prefix pattern has {} lengths; give 1 to {}",
            lengths.len(),
            limits::SYMBOLS
        );
        require!(
            lengths.iter().all(|&cp| cp <= limits::SUBCARRIERS),
            "a cyclic prefix is longer than the limit of {} samples",
            limits::SUBCARRIERS
        );
        let repeats = |&period: &usize| {
            lengths.len().is_multiple_of(period)
                && lengths[period..] == lengths[..lengths.len() - period]
        };
        let period = (1..lengths.len()).find(repeats).unwrap_or(lengths.len());
        let mut runs = [(0, 0); MAX_RUNS];
        for (index, run) in lengths[..period].chunk_by(|a, b| a == b).enumerate() {
            require!(
                index < MAX_RUNS,
                "the prefix pattern has more than the limit of {MAX_RUNS} runs of equal lengths"
            );
            runs[index] = (run[0] as u32, run.len() as u32);
        }
        Ok(Self { runs })
    }

    /// Reads `32`, `88,72,72` or `88,72x13`.
    pub(crate) fn parse(list: &str) -> Result<Self> {
        let mut lengths = Vec::new();
        for item in list.split(',') {
            let (length, count) = item.split_once(['x', 'X', '×']).unwrap_or((item, "1"));
            let whole = |text: &str, range: std::ops::RangeInclusive<f64>| {
                let number = text::number(text).ok();
                number.filter(|n| n.fract() == 0.0 && range.contains(n)).map(|n| n as usize)
            };
            let room = (limits::SYMBOLS - lengths.len()) as f64;
            let run = whole(length, 0.0..=limits::SUBCARRIERS as f64).zip(whole(count, 1.0..=room));
            let (length, count) = run.ok_or_else(|| {
                Error::invalid(format!(
                    "it must be a whole number from 0 to {}, or lengths that repeat in turn, such as 88,72x13",
                    limits::SUBCARRIERS
                ))
            })?;
            lengths.resize(lengths.len() + count, length);
        }
        Self::new(&lengths)
    }

    fn runs(&self) -> impl Iterator<Item = (usize, usize)> {
        let used = self.runs.into_iter().take_while(|&(_, count)| count > 0);
        used.map(|(length, count)| (length as usize, count as usize))
    }

    /// Symbols in one period.
    pub(crate) fn period(&self) -> usize {
        self.runs().map(|(_, count)| count).sum()
    }

    pub(crate) fn is_uniform(&self) -> bool {
        self.runs[1].1 == 0
    }

    pub(crate) fn shortest(&self) -> usize {
        self.runs().map(|(length, _)| length).min().unwrap_or(0)
    }

    pub(crate) fn longest(&self) -> usize {
        self.runs().map(|(length, _)| length).max().unwrap_or(0)
    }

    /// The samples in the prefixes of the first `symbols` symbols.
    pub(crate) fn total(&self, symbols: usize) -> usize {
        if self.is_uniform() {
            return symbols * self.runs[0].0 as usize;
        }
        let period = self.period();
        let (periods, mut rest) = (symbols / period, symbols % period);
        let share = |(length, count): (usize, usize)| {
            let taken = count.min(rest);
            rest -= taken;
            length * (periods * count + taken)
        };
        self.runs().map(share).sum()
    }

    /// The lengths of every symbol's prefix, without end.
    pub(crate) fn lengths(&self) -> impl Iterator<Item = usize> + use<> {
        let runs = self.runs.into_iter().cycle();
        runs.flat_map(|(length, count)| std::iter::repeat_n(length as usize, count as usize))
    }

    /// The frame length nearest to the default of 32 symbols that holds whole periods.
    pub(crate) fn usual_symbols(&self) -> usize {
        let period = self.period();
        ((32 + period / 2) / period).max(1) * period
    }

    /// A number if the prefix is uniform, and otherwise the text that `--cp` takes.
    pub(crate) fn to_json(self) -> serde_json::Value {
        if self.is_uniform() { self.shortest().into() } else { self.to_string().into() }
    }
}

impl fmt::Display for Prefixes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let run = |(length, count): (usize, usize)| match count {
            1 => length.to_string(),
            _ => format!("{length}x{count}"),
        };
        out.write_str(&self.runs().map(run).collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::seeded;

    #[test]
    fn a_pattern_is_reduced_to_its_period_and_nonsense_is_refused() {
        let slot = Prefixes::parse("80, 72x6, 80,72,72,72×4").unwrap();
        assert_eq!((slot.to_string(), slot.period()), ("80,72x6".into(), 7));
        assert_eq!(Prefixes::parse("32,32").unwrap(), Prefixes::uniform(32));
        for list in ["", "88,", "72x0", "-1", "1.5", "7x1e9", "1e9", "1,2,3,4,5,6,7,8,9"] {
            assert!(Prefixes::parse(list).is_err(), "{list}");
        }
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn sums_and_text_agree_with_the_list(list in prop::collection::vec(0..3usize, 1..9), symbols in 0..40usize) {
            let prefixes = Prefixes::new(&list).unwrap();
            let want: Vec<usize> = list.iter().copied().cycle().take(symbols).collect();
            prop_assert_eq!(prefixes.total(symbols), want.iter().sum::<usize>());
            prop_assert_eq!(prefixes.lengths().take(symbols).collect::<Vec<_>>(), want);
            prop_assert_eq!(Prefixes::parse(&prefixes.to_string()).unwrap(), prefixes);
        }
    }
}

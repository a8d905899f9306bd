//! Finds the numerology of an unknown CP-OFDM signal from its cyclic prefixes.
//!
//! A prefix repeats N samples later, so the FFT size N is a peak of the autocorrelation. The
//! products x[n]·conj(x[n + N]) are large during each prefix, so they repeat with the symbol length.
//! Each candidate is then scored on the samples. None of this depends on a carrier offset.

use rustfft::FftDirection;

use super::{Prefixes, cellular_prefixes};
use crate::dsp::{RowFft, narrow, vector, widen};
use crate::order::sort_falling;
use crate::{Complex32, Complex64, limits};

/// Samples that hold 25 of the longest symbols in common use, DVB-T's 8k.
pub(crate) const IDENTIFY_SAMPLES: usize = 1 << 18;
const MIN_SUBCARRIERS: usize = 16;
/// Symbols that are scored. Over more, a sample clock that is 20 ppm off would smear the prefixes.
const MAX_SYMBOLS: usize = 512;
/// Symbols that share their timing even in a short packet.
const PACKET_SYMBOLS: usize = 8;
/// A score must be this many standard deviations of chance, since thousands of offsets are tried.
const MIN_DEVIATIONS: f64 = 8.0;
/// The score of prefixes at an SNR of −6 dB. A comb of pilots alone reaches its density.
const MIN_SCORE: f64 = 0.2;

/// A fit is sure from this score on, which is that of an SNR of 0 dB, unless another has this share of it.
const SURE_SCORE: f64 = 0.5;
const RIVAL_SHARE: f64 = 0.7;
/// Neighbouring samples correlate in any filtered signal, so no shorter prefix can be told.
const MIN_PREFIX: usize = 4;

/// What a signal's prefixes show.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Identified {
    pub(crate) subcarriers: usize,
    pub(crate) prefixes: Prefixes,
    /// The first sample at which the pattern of prefixes starts, if the symbols keep one timing.
    pub(crate) start: Option<usize>,
    /// How much more the prefixes correlate with their symbols' ends than other samples do: 1 for
    /// a clean signal, and SNR/(1 + SNR) in noise.
    pub(crate) score: f64,
    /// Whether the score is high, and no other length of symbol fits nearly as well.
    pub(crate) is_sure: bool,
}

impl Identified {
    /// Samples after which the pattern of prefixes repeats.
    pub(crate) fn period_samples(&self) -> usize {
        period_samples(self.subcarriers, self.prefixes)
    }
}

/// The energy by which the prefixes differ from their symbols' ends, as a share of their own, for
/// symbols that start at the first sample. It is 0 for CP-OFDM of this numerology, and about 1 for
/// anything else. `None` if there is too little signal to tell.
pub(crate) fn prefix_mismatch(samples: &[Complex32], n: usize, prefixes: Prefixes) -> Option<f64> {
    let (mut error, mut energy, mut count, mut rest) = (0.0, 0.0, 0, samples);
    for cp in prefixes.lengths() {
        let Some(symbol) = rest.split_off(..n + cp) else { break };
        for (&first, &last) in symbol.iter().zip(&symbol[n..]) {
            if first.is_finite() && last.is_finite() {
                error += (widen(first) - widen(last)).norm_sqr();
                energy += widen(first).norm_sqr() + widen(last).norm_sqr();
                count += 1;
            }
        }
    }
    (count >= 16 && energy > 0.0).then(|| error / energy)
}

/// The numerology that fits `samples` best, if any does. They may start anywhere, and be noisy.
pub(crate) fn identify(samples: &[Complex32]) -> Option<Identified> {
    let samples = normalised(samples);
    let lags = autocorrelation(&samples);
    let power = |lag: usize| lags[lag].norm_sqr();
    let mut sizes: Vec<usize> = (MIN_SUBCARRIERS
        ..(samples.len() / PACKET_SYMBOLS).min(limits::SUBCARRIERS + 1))
        .filter(|&lag| power(lag) > power(lag - 1) && power(lag) >= power(lag + 1))
        .collect();
    sort_falling(&mut sizes, |&own| power(own).into());
    // A signal that was sent in a loop holds no more evidence than one turn of it.
    // What a comb repeats within a symbol is gone after a few turns.
    let is_high = |lag: usize| {
        lag >= samples.len() / 2 || lags[lag].norm() > 0.6 * (samples.len() - lag) as f32
    };
    let repeats = |&lag: &usize| is_high(lag) && is_high(4 * lag);
    let distinct = sizes.iter().copied().filter(repeats).min().unwrap_or(samples.len());
    // Repeated pilots make higher peaks, at whole symbols. The last candidates leave those out.
    let shortest = sizes.iter().take(8).copied().min()?;
    let within_a_symbol = sizes.iter().filter(|&&n| n < shortest).take(8);
    // A comb of pilots makes peaks at parts of the symbol, so the usual sizes are tried in any case.
    let usual = sizes
        .iter()
        .filter(|&&n| n.is_power_of_two() || (n.is_multiple_of(3) && (n / 3).is_power_of_two()))
        .take(6);
    let mut candidates: Vec<usize> =
        sizes.iter().take(8).chain(within_a_symbol).chain(usual).copied().collect();
    candidates.sort_unstable();
    candidates.dedup();
    let fits: Vec<Identified> =
        candidates.into_iter().filter_map(|n| fit_prefixes(&samples, n, distinct)).collect();
    let best = fits.iter().max_by(|a, b| a.score.total_cmp(&b.score))?;
    // A comb repeats within the symbol, which looks like a shorter symbol with a longer prefix.
    let length = |own: &Identified| own.period_samples() as f64 / own.prefixes.period() as f64;
    let (alike, rivals): (Vec<&Identified>, Vec<_>) = fits
        .iter()
        .filter(|own| own.score > RIVAL_SHARE * best.score)
        .partition(|own| (length(own) / length(best) - 1.0).abs() < 0.01);
    let longest = alike.iter().map(|own| own.subcarriers).max()?;
    let found = alike
        .into_iter()
        .filter(|own| own.subcarriers + own.prefixes.shortest() / 4 >= longest)
        .max_by(|a, b| a.score.total_cmp(&b.score))?;
    Some(Identified { is_sure: found.score > SURE_SCORE && rivals.is_empty(), ..*found })
}

/// The samples without their mean, at unit power. Those that are not finite become zero.
fn normalised(samples: &[Complex32]) -> Vec<Complex32> {
    let finite = || samples.iter().filter(|x| x.is_finite()).map(|&x| widen(x));
    let count = finite().count().max(1) as f64;
    let mean = finite().sum::<Complex64>() / count;
    let rms = (finite().map(|x| (x - mean).norm_sqr()).sum::<f64>() / count).sqrt().max(1e-300);
    let centred = |&x: &Complex32| {
        if x.is_finite() { narrow((widen(x) - mean) / rms) } else { Complex32::ZERO }
    };
    samples.iter().map(centred).collect()
}

fn autocorrelation(samples: &[Complex32]) -> Vec<Complex32> {
    let (mut lags, size) = (samples.to_vec(), 2 * samples.len().next_power_of_two());
    lags.resize(size, Complex32::ZERO);
    RowFft::new(size, FftDirection::Forward).in_place(&mut lags);
    lags.iter_mut().for_each(|bin| *bin = (bin.norm_sqr() / size as f32).into());
    RowFft::new(size, FftDirection::Inverse).in_place(&mut lags);
    lags
}

/// The best prefixes for an FFT size of `n`. The samples repeat after `distinct` of them.
fn fit_prefixes(samples: &[Complex32], n: usize, distinct: usize) -> Option<Identified> {
    // The loudest stretch is scored, since packets may be far apart.
    let length = (samples.len() - n).min(MAX_SYMBOLS * n);
    let energy = |start: &usize| vector::energy(&samples[*start..][..length]);
    let starts = (0..=samples.len() - n - length).step_by(length / 2);
    let first = starts.max_by(|a, b| energy(a).total_cmp(&energy(b)))?;
    let pairs = samples[first..].iter().zip(&samples[first + n..]).take(length);
    let terms: Vec<Term> = pairs
        .map(|(a, b)| Term(widen(a.conj() * b), f64::from(a.norm_sqr() + b.norm_sqr()) / 2.0))
        .collect();

    let rhythm =
        autocorrelation(&normalised(&terms.iter().map(|term| narrow(term.0)).collect::<Vec<_>>()));
    let shortest = MIN_PREFIX.max(n / 128);
    let rough =
        (shortest..=n / 2).max_by(|&a, &b| rhythm[n + a].re.total_cmp(&rhythm[n + b].re))?;
    let near = (rough.saturating_sub(2).max(shortest)..=rough + 2).map(Prefixes::uniform);
    let usual = [4, 8, 16, 32].into_iter().filter(|share| n.is_multiple_of(*share));
    let cellular = [1, 2, 4, 8].into_iter().filter_map(|scale| cellular_prefixes(n, scale));
    let steady = near
        .chain(usual.map(|share| Prefixes::uniform(n / share)))
        .chain(cellular.flat_map(|own| [own, Prefixes::uniform(own.shortest())]))
        .filter(|prefixes| {
            prefixes.shortest() >= shortest && prefixes.shortest().abs_diff(rough) <= 2 + n / 64
        })
        .filter_map(|prefixes| {
            let (offset, inside, outside) = best_offset(&terms, n, prefixes)?;
            let (score, period) =
                (inside.coefficient() - outside.coefficient(), period_samples(n, prefixes));
            let count = (length.min(distinct) * prefixes.total(prefixes.period()) / period) as f64;
            let start = Some((first + offset) % period);
            (score > MIN_SCORE.max(MIN_DEVIATIONS / count.sqrt())).then_some(Identified {
                subcarriers: n,
                prefixes,
                start,
                score,
                is_sure: false,
            })
        });
    let steady = steady.max_by(|a, b| a.score.total_cmp(&b.score));

    // Packets have a timing of their own. Choosing it for each few symbols lets chance reach 0.3.
    let (prefixes, mut sums) = (Prefixes::uniform(rough), [Term::default(); 2]);
    for packet in terms.chunks_exact(PACKET_SYMBOLS * (n + rough)) {
        let (_, inside, outside) = best_offset(packet, n, prefixes)?;
        sums = [sums[0] + inside, sums[1] + outside];
    }
    let score = sums[0].coefficient() - sums[1].coefficient();
    let is_in_packets = score > 0.5
        && distinct >= PACKET_SYMBOLS * n
        && steady.is_none_or(|steady| steady.score < 0.8 * score);
    is_in_packets
        .then_some(Identified { subcarriers: n, prefixes, start: None, score, is_sure: false })
        .or(steady)
}

fn period_samples(n: usize, prefixes: Prefixes) -> usize {
    prefixes.period() * n + prefixes.total(prefixes.period())
}

/// A sum of products of samples N apart, and of their energy.
#[derive(Clone, Copy, Default)]
struct Term(Complex64, f64);

impl Term {
    fn coefficient(self) -> f64 {
        self.0.norm() / self.1.max(f64::MIN_POSITIVE)
    }
}

impl std::ops::Add for Term {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1)
    }
}

impl std::ops::Sub for Term {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0, self.1 - other.1)
    }
}

/// The offset at which the prefixes fit best, and the sums inside and outside them there.
fn best_offset(terms: &[Term], n: usize, prefixes: Prefixes) -> Option<(usize, Term, Term)> {
    let period = period_samples(n, prefixes);
    let mut folded = vec![Term::default(); period];
    for chunk in terms.chunks(period) {
        folded.iter_mut().zip(chunk).for_each(|(sum, &term)| *sum = *sum + term);
    }
    let mut running = vec![Term::default()];
    for &term in folded.iter().chain(&folded) {
        running.push(running[running.len() - 1] + term);
    }
    let lengths: Vec<usize> = prefixes.lengths().take(prefixes.period()).collect();
    let inside = |offset: usize| {
        let add = |(sum, at): (Term, usize), &cp: &usize| {
            (sum + running[at + cp] - running[at], at + cp + n)
        };
        lengths.iter().fold((Term::default(), offset), add).0
    };
    // The log-likelihood of Gaussian samples whose prefixes have a correlation of one half.
    let likelihood = |term: Term| term.0.norm_sqr().sqrt() - 0.5 * term.1;
    let scored = (0..period).map(|offset| (offset, likelihood(inside(offset))));
    let (offset, _) = scored.max_by(|a, b| a.1.total_cmp(&b.1))?;
    Some((offset, inside(offset), running[period] - inside(offset)))
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use crate::dsp::testing::noise;
    use crate::waveform::{Modulator, Numerology, Preset};

    fn signal(preset: &Preset, symbols: usize) -> Vec<Complex32> {
        let (n, period) = (preset.subcarriers, preset.prefixes.period());
        let frame = Numerology::new(n, symbols.next_multiple_of(period), 0, 1e6, 1e9).unwrap();
        let frame = frame.with_pattern(preset.prefixes).unwrap();
        let (mut grid, mut samples) = (noise(1, frame.elements()), noise(2, frame.frame_samples()));
        for (at, element) in grid.iter_mut().enumerate() {
            *element *= f32::from((at % n).abs_diff(n / 2) <= preset.active / 2);
        }
        Modulator::new(frame).modulate(&grid, &mut samples);
        samples
    }

    #[test]
    fn standards_are_found_in_mid_symbol_off_frequency_and_in_noise() {
        for name in [
            "lte-1.4mhz",
            "nr-5mhz-15khz",
            "nr-5mhz-30khz",
            "nr-10mhz-60khz",
            "802.11a",
            "dvb-t-8mhz-2k-1/32",
        ] {
            let preset = Preset::named(name).unwrap();
            let clean = signal(&preset, 60_000 / preset.subcarriers);
            let impair = |(at, (x, noise)): (usize, (&Complex32, Complex32))| {
                x * narrow(Complex64::cis(TAU * 0.003 * at as f64)) + 0.4 * noise + 2.0
            };
            let heard: Vec<_> =
                clean[50..].iter().zip(noise(3, clean.len())).enumerate().map(impair).collect();
            let found = identify(&heard).unwrap();
            assert_eq!((found.subcarriers, found.prefixes), (preset.subcarriers, preset.prefixes));
            let start = period_samples(preset.subcarriers, preset.prefixes) - 50;
            assert!(found.start.unwrap().abs_diff(start) <= 1, "{name}: {found:?}");
            assert_eq!(prefix_mismatch(&clean, preset.subcarriers, preset.prefixes), Some(0.0));
            assert!(prefix_mismatch(&clean[50..], preset.subcarriers, preset.prefixes) > Some(0.1));
        }
    }

    #[test]
    fn packets_have_no_start_and_other_signals_no_numerology() {
        let wifi = Preset::named("802.11a").unwrap();
        let with_gap = |(index, packet): (usize, &[Complex32])| {
            [packet, &vec![Complex32::ZERO; 300 + index * index * 37 % 500]].concat()
        };
        let packets: Vec<_> =
            signal(&wifi, 600).chunks(2400).enumerate().flat_map(with_gap).collect();
        let found = identify(&packets).unwrap();
        assert_eq!((found.subcarriers, found.prefixes, found.start), (64, wifi.prefixes, None));
        let tone: Vec<_> = (0..30_000).map(|at| Complex32::cis(0.1 * at as f32)).collect();
        for other in
            [noise(4, 30_000), noise(5, 500).repeat(60), tone, vec![Complex32::ZERO; 9000], vec![]]
        {
            assert_eq!(identify(&other), None);
        }
    }

    #[test]
    fn a_pilot_comb_is_not_taken_for_the_symbol() {
        let frame = Numerology::new(1024, 60, 72, 1e6, 1e9).unwrap();
        let (mut grid, mut samples) = (noise(1, frame.elements()), noise(2, frame.frame_samples()));
        grid.iter_mut().step_by(4).for_each(|pilot| *pilot *= 4.0);
        Modulator::new(frame).modulate(&grid, &mut samples);
        let found = identify(&samples).unwrap();
        assert_eq!((found.subcarriers, found.prefixes), (1024, frame.prefixes()));
    }
}

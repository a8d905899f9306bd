//! Cuts each sent frame's echo out of the received stream.

use std::collections::VecDeque;

use super::correlate::{Correlator, Path, find_delay, is_own_echo};
use super::history::History;
use super::lock::Lock;
use crate::dsp::vector;
use crate::waveform::Numerology;
use crate::{Buffer, Complex32};

/// Delays are searched up to this many samples either way.
pub(crate) const LONGEST_SEARCH: usize = 1 << 20;
/// Short frames are joined into a template of at least this many samples.
const SHORTEST_TEMPLATE: usize = 4096;
/// A new delay this close to a whole number of samples from the last one is a slip.
const WHOLE_SLIP: f64 = 0.05;

/// A sent frame, for as long as it waits for its echo.
pub(crate) trait Held {
    fn index(&self) -> u64;
    fn samples(&self) -> &[Complex32];
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct AlignerOptions {
    /// The delay in samples, or `None` to find it and check it in every frame.
    pub(crate) delay: Option<f64>,
    /// How many samples before the delay each echo is cut.
    pub(crate) backoff: usize,
}

pub(crate) struct Aligned<T> {
    pub(crate) frame: T,
    pub(crate) echo: Buffer,
    pub(crate) delay: f64,
    /// Samples from the start of `echo` to the delay.
    pub(crate) advance: f64,
}

/// Frames that were dropped, by cause.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Losses {
    /// They never arrived.
    pub(crate) missing: u64,
    /// Samples were lost, or are not numbers.
    pub(crate) damaged: u64,
    /// The echo is all zeros.
    pub(crate) silent: u64,
    /// The echo is not where the delay says.
    pub(crate) unlocked: u64,
}

impl Losses {
    pub(crate) fn total(&self) -> u64 {
        self.missing + self.damaged + self.silent + self.unlocked
    }
}

pub(crate) struct Aligner<T> {
    options: AlignerOptions,
    frame_samples: usize,
    cp: usize,
    waiting: VecDeque<T>,
    history: History,
    next_index: Option<u64>,
    lock: Option<Lock>,
    /// The delay of the last lock that was lost.
    former_delay: Option<f64>,
    /// Frames up to this one were in the last search, and are not searched for again.
    searched_to: Option<u64>,
    /// Searches that have failed since the last lock. Each waits for more samples.
    failures: usize,
    pub(crate) losses: Losses,
    pub(crate) locks: u64,
    /// Whole searches that found nothing.
    pub(crate) vain_searches: u64,
    /// A vain search found the echo with its spectrum mirrored.
    pub(crate) mirrored: bool,
}

impl<T: Held> Aligner<T> {
    pub(crate) fn new(numerology: &Numerology, options: AlignerOptions) -> Self {
        Self {
            options,
            frame_samples: numerology.frame_samples(),
            cp: numerology.cp(),
            waiting: VecDeque::new(),
            history: History::default(),
            next_index: None,
            lock: None,
            former_delay: None,
            searched_to: None,
            failures: 0,
            losses: Losses::default(),
            locks: 0,
            vain_searches: 0,
            mirrored: false,
        }
    }

    /// The delay in force.
    pub(crate) fn delay(&self) -> Option<f64> {
        self.options.delay.or(self.lock.as_ref().map(|lock| lock.delay))
    }

    /// Takes the samples received while frame `index` was due, and that frame if it was sent.
    pub(crate) fn push(
        &mut self,
        index: u64,
        frame: Option<T>,
        received: Buffer,
        out: &mut impl FnMut(Aligned<T>),
    ) {
        let start = self.start_of(index);
        let skipped =
            self.next_index.replace(index + 1).map_or(0, |next| index.saturating_sub(next));
        self.losses.missing += skipped;
        if self.delay().is_none() && start - self.history.end > LONGEST_SEARCH as i64 {
            // A search across so long a gap would be nearly all gap.
            self.advance(true, out);
            self.history.forget_before(start);
        }
        self.history.push(start, received);
        self.waiting.extend(frame);
        self.advance(false, out);
    }

    /// Ends the stream. Frames whose echo lies beyond it are not losses.
    pub(crate) fn finish(&mut self, out: &mut impl FnMut(Aligned<T>)) {
        self.advance(true, out);
        self.waiting.clear();
    }

    fn start_of(&self, index: u64) -> i64 {
        (index as i64).saturating_mul(self.frame_samples as i64)
    }

    fn advance(&mut self, ending: bool, out: &mut impl FnMut(Aligned<T>)) {
        while let Some(index) = self.waiting.front().map(T::index) {
            let Some(delay) = self.delay() else {
                if self.search(ending) {
                    continue;
                }
                return;
            };
            let offset = delay.round() as i64 - self.options.backoff as i64;
            let start = self.start_of(index) + offset;
            if start + self.frame_samples as i64 > self.history.end {
                return;
            }
            self.cut(start, delay, delay - offset as f64, out);
        }
        // The next frame's echo starts about here. One frame more is kept to search after a slip.
        let next = self.history.end + self.delay().map_or(0, |delay| delay as i64);
        self.history.forget_before(next - 2 * self.frame_samples as i64);
    }

    /// Passes the first waiting frame on, drops it, or gives up the lock.
    fn cut(&mut self, start: i64, delay: f64, advance: f64, out: &mut impl FnMut(Aligned<T>)) {
        let Some(frame) = self.waiting.pop_front() else { return };
        let (length, cp) = (self.frame_samples, self.cp);
        if self.history.origin.is_some_and(|origin| start + (cp as i64) < origin) {
            return;
        }
        let mut echo = if self.lock.is_none() {
            self.history.take(start, length)
        } else {
            self.history.copy(start, length)
        };
        self.history.forget_before(start - length as i64);
        // The first prefix is never demodulated, so a loss there belongs to the frame before.
        echo[..cp]
            .iter_mut()
            .filter(|sample| !sample.is_finite())
            .for_each(|sample| *sample = Complex32::ZERO);
        let energy = vector::energy(&echo[cp..]);
        if !(energy + vector::energy(frame.samples())).is_finite() {
            self.losses.damaged += 1;
        } else if energy == 0.0 {
            self.losses.silent += 1;
        } else if self
            .lock
            .as_mut()
            .is_none_or(|lock| lock.holds(frame.samples(), &echo, self.options.backoff, cp))
        {
            out(Aligned { frame, echo, delay, advance });
        } else if Some(frame.index()) <= self.searched_to {
            self.losses.unlocked += 1;
        } else {
            self.former_delay = self.lock.take().map(|lock| lock.delay);
            self.waiting.push_front(frame);
        }
    }

    /// Looks for the delay once enough is held. Returns whether it found it.
    fn search(&mut self, ending: bool) -> bool {
        let unit = self.frame_samples.max(SHORTEST_TEMPLATE);
        let spans = [
            (2 + usize::from(self.former_delay.is_some())) * unit,
            10 * unit,
            2 * (LONGEST_SEARCH + unit),
        ]
        .map(|span| span.min(2 * (LONGEST_SEARCH + unit)));
        let first = self.waiting.front().map_or(0, |frame| self.start_of(frame.index()));
        if !ending && self.history.end - first < spans[self.failures] as i64 {
            return false;
        }
        let start = self.history.start();
        let received = self.history.copy(start, (self.history.end - start) as usize);
        // A later frame may be whole where the first is not, and also shows negative delays.
        let mut candidates = vec![0, 1, self.waiting.len() / 2, self.waiting.len() - 1];
        candidates.retain(|&position| position < self.waiting.len());
        candidates.sort_unstable();
        candidates.dedup();
        if self.former_delay.is_some() {
            // The frame that lost the lock may hold the slip, and would give a delay in between.
            candidates.rotate_left(1);
            candidates.truncate(candidates.len() - usize::from(!ending));
        }
        for position in candidates {
            if let Some(path) = self.search_for(position, &received, start, ending) {
                self.searched_to = Some(self.waiting[position].index());
                (self.lock, self.failures) = (Some(Lock::new(self.continued(path))), 0);
                self.locks += 1;
                return true;
            }
        }
        if ending || self.failures + 1 == spans.len() {
            self.give_up(&received, ending);
        } else {
            self.failures += 1;
        }
        false
    }

    /// After a slip the fraction of the delay is kept. Measured anew it would differ a little, and
    /// the step that this makes in the leakage would spread over a whole dwell's Doppler axis.
    fn continued(&self, path: Path) -> Path {
        let slipped = self.former_delay.map(|former| former + (path.delay - former).round());
        let delay = slipped.filter(|delay| (delay - path.delay).abs() < WHOLE_SLIP);
        Path { delay: delay.unwrap_or(path.delay), ..path }
    }

    /// The frames from `position` on, joined while they follow each other.
    fn template(&self, position: usize) -> (Vec<Complex32>, usize) {
        let (mut samples, mut next) = (Vec::new(), position);
        while samples.len() < SHORTEST_TEMPLATE
            && let Some(frame) = self.waiting.get(next)
            && frame.index() == self.waiting[position].index() + (next - position) as u64
        {
            samples.extend_from_slice(frame.samples());
            next += 1;
        }
        (samples, next)
    }

    fn search_for(
        &self,
        position: usize,
        received: &[Complex32],
        start: i64,
        ending: bool,
    ) -> Option<Path> {
        let (template, next) = self.template(position);
        let sent_at = self.start_of(self.waiting[position].index()) - start;
        let mut correlator = Correlator::new(&template);
        let correlation = correlator.search(received);
        let path = correlation.first_repeat(
            correlation.strongest()?,
            self.frame_samples,
            sent_at - self.cp as i64 - 1,
        );
        // A path that is only partly held may be a sidelobe of one that is not held at all.
        let lag = path.delay.round() as i64;
        if lag < -(self.cp as i64) - 1
            || (!ending && lag + template.len() as i64 > received.len() as i64)
        {
            return None;
        }
        let (other, _) = self.template(if next < self.waiting.len() { next } else { 0 });
        let skipped = (-lag).max(0) as usize;
        let from = |samples: &'_ [Complex32]| samples.get(skipped..).unwrap_or_default().to_vec();
        is_own_echo(&from(&template), &from(&other), received.get(lag.max(0) as usize..)?)
            .then_some(Path { delay: path.delay - sent_at as f64, ..path })
    }

    /// Drops the older half of what is held, or all of it at the end.
    fn give_up(&mut self, received: &[Complex32], ending: bool) {
        if self.locks == 0 && self.vain_searches == 0 {
            let mirrored: Vec<Complex32> = self.template(0).0.iter().map(Complex32::conj).collect();
            self.mirrored = find_delay(&mirrored, received).is_some();
        }
        self.vain_searches += 1;
        let count = if ending { self.waiting.len() } else { self.waiting.len().div_ceil(2) };
        let silent = received.iter().all(|sample| *sample == Complex32::ZERO);
        *(if silent { &mut self.losses.silent } else { &mut self.losses.unlocked }) += count as u64;
        self.waiting.drain(..count);
        let next =
            self.waiting.front().map_or(self.history.end, |frame| self.start_of(frame.index()));
        self.history.forget_before(next);
    }
}

//! Cuts each sent frame's echo out of the received stream.

use std::collections::VecDeque;
use std::ops::Range;

use super::bursts::{PieceGains, packets};
use super::clock::{ClockState, Tracked};
use super::followers::Follower;
use super::gaps;
use super::history::History;
use super::lock::Lock;
use super::search::Clocks;
use super::tracking::Tracking;
use crate::dsp::vector;
use crate::waveform::Numerology;
use crate::{Buffer, Complex32};

/// Delays are searched up to this many samples either way. That is 21 ms at 50 MS/s.
pub(crate) const MAX_SEARCH: usize = 1 << 20;

/// A sent frame, for as long as it waits for its echo.
pub(crate) trait Held {
    fn index(&self) -> u64;
    fn samples(&self) -> &[Complex32];
    fn samples_mut(&mut self) -> &mut [Complex32];
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct AlignerOptions {
    /// The delay in samples, or `None` to find it and check it in every frame.
    pub(crate) delay: Option<f64>,
    /// How many samples before the delay each echo is cut.
    pub(crate) backoff: usize,
    /// Separate clocks are followed only if `delay` is `None`.
    pub(crate) clocks: Clocks,
    /// Whether each symbol may have been sent with a gain and a phase of its own.
    pub(crate) has_symbol_gains: bool,
}

pub(crate) struct Aligned<T> {
    pub(crate) frame: T,
    pub(crate) echo: Buffer,
    /// The echoes in the receive channels after the first.
    pub(crate) more: Vec<Buffer>,
    pub(crate) delay: f64,
    /// Samples from the start of `echo` to the delay.
    pub(crate) advance: f64,
    /// Whether the echo was resampled onto the transmitter's clock.
    pub(crate) is_retimed: bool,
    /// The number of times so far that the aligner has locked at a new delay.
    pub(crate) locks: u64,
}

/// Frames that were dropped, by cause.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Losses {
    /// The frame never arrived.
    pub(crate) missing: u64,
    /// Samples were lost, are not numbers, or were filled in with zeros.
    pub(crate) damaged: u64,
    /// The echo is all zeros.
    pub(crate) silent: u64,
    /// Nothing was sent.
    pub(crate) idle: u64,
    /// The echo is not where the delay says, or it changed within the frame.
    pub(crate) unlocked: u64,
}

impl Losses {
    pub(crate) fn total(&self) -> u64 {
        self.missing + self.damaged + self.silent + self.idle + self.unlocked
    }
}

/// What the aligner has found out about the stream, for the summary and for advice to the user.
#[derive(Default)]
pub(crate) struct Findings {
    /// Locks at a new delay.
    pub(crate) locks: u64,
    /// Whole searches that found nothing.
    pub(crate) failed_searches: u64,
    /// A failed search found the echo with its spectrum mirrored.
    pub(crate) mirrored: bool,
    /// A failed search with shared clocks found the echo at a carrier offset.
    pub(crate) off_frequency: bool,
    /// The first frame in which RX correlates about as well with the conjugate of TX as with TX.
    pub(crate) mispaired_from: Option<u64>,
    /// A receive channel that was all zeros, and one that has no echo of TX.
    pub(crate) silent_channel: Option<usize>,
    pub(crate) dead_channel: Option<usize>,
    /// Slips of one receive channel against the first.
    pub(crate) channel_slips: u64,
}

pub(crate) struct Aligner<T> {
    pub(super) options: AlignerOptions,
    pub(super) frame_samples: usize,
    pub(super) cp: usize,
    /// The sample rate over the carrier.
    pub(super) rate_per_carrier: f64,
    pub(super) waiting: VecDeque<T>,
    pub(super) history: History,
    /// The state of each receive channel after the first.
    pub(super) followers: Vec<Follower>,
    /// The samples of each symbol, if each may have a gain of its own.
    symbols: Vec<Range<usize>>,
    pub(super) piece_gains: PieceGains,
    /// Frames that are held back while the direct path's phase rotates, since the clocks may prove separate.
    doubted: Vec<Aligned<T>>,
    next_index: Option<u64>,
    /// Where the next received samples start, if not where their frame was sent.
    pub(super) next_start: Option<i64>,
    /// The delay about which the search is made.
    pub(super) expected_delay: i64,
    /// The frame whose echo ended in a zero-filled gap.
    gap_in: Option<u64>,
    pub(super) clocks: Clocks,
    pub(super) lock: Option<Lock>,
    pub(super) tracking: Option<Tracking>,
    /// The delay of the last lock that was lost, and the fraction that its frames were cut with.
    pub(super) former: Option<(f64, f64)>,
    /// How far the delay moved at the last search, if that was a drift and not a slip.
    pub(super) creep: f64,
    /// Whether the last lock had seen the delay drift by a fraction of a sample before it was lost.
    pub(super) has_crept: bool,
    /// Frames up to this one were in the last search, and are not searched for again.
    pub(super) searched_to: Option<u64>,
    /// The received samples up to this one were the echo of a frame that was passed on.
    pub(super) spent_to: i64,
    /// Searches that have failed since the last lock. Each waits for more samples.
    pub(super) failures: usize,
    pub(crate) losses: Losses,
    pub(crate) findings: Findings,
}

impl<T: Held> Aligner<T> {
    pub(crate) fn new(numerology: &Numerology, options: AlignerOptions) -> Self {
        let symbol = |own: usize| numerology.symbol_start(own)..numerology.symbol_start(own + 1);
        Self {
            options,
            frame_samples: numerology.frame_samples(),
            cp: numerology.cp(),
            rate_per_carrier: numerology.sample_rate_hz() / numerology.center_freq_hz(),
            clocks: options.clocks,
            spent_to: i64::MIN,
            symbols: (0..numerology.symbols())
                .filter(|_| options.has_symbol_gains)
                .map(symbol)
                .collect(),
            waiting: VecDeque::new(),
            history: History::default(),
            followers: Vec::new(),
            piece_gains: PieceGains::default(),
            doubted: Vec::new(),
            next_index: None,
            next_start: None,
            expected_delay: 0,
            gap_in: None,
            lock: None,
            tracking: None,
            former: None,
            creep: 0.0,
            has_crept: false,
            searched_to: None,
            failures: 0,
            losses: Losses::default(),
            findings: Findings::default(),
        }
    }

    /// Whether the delay is known.
    pub(crate) fn is_locked(&self) -> bool {
        self.options.delay.is_some() || self.lock.is_some()
    }

    /// Whether the direct path has shown that the clocks are separate.
    pub(crate) fn has_separate_clocks(&self) -> bool {
        self.clocks == Clocks::Separate
    }

    /// The receiver's clocks, if they are being followed.
    pub(crate) fn tracked_clocks(&self) -> Option<ClockState> {
        self.tracking.as_ref().map(Tracking::reported)
    }

    /// The delay of the sample that was sent at `time`.
    fn delay_at(&self, time: i64) -> Option<f64> {
        self.options.delay.or(self.lock.as_ref().map(|lock| match &self.tracking {
            Some(tracking) => tracking.tracker.clocks().at(time).delay + lock.fraction,
            None => lock.delay(),
        }))
    }

    /// Sets where the samples of the next [`push`](Self::push) start, and the approximate delay of its frame.
    pub(crate) fn place_next(&mut self, start: i64, expected_delay: i64) {
        (self.next_start, self.expected_delay) = (Some(start), expected_delay);
    }

    /// Takes the samples received while frame `index` was due, and that frame if it was sent.
    pub(crate) fn push(
        &mut self,
        index: u64,
        frame: Option<T>,
        received: Buffer,
        out: &mut impl FnMut(Aligned<T>),
    ) {
        let start = self.next_start.take().unwrap_or(self.start_of(index));
        let skipped =
            self.next_index.replace(index + 1).map_or(0, |next| index.saturating_sub(next));
        self.losses.missing += skipped;
        if !self.is_locked() && !received.is_empty() && start - self.history.end > MAX_SEARCH as i64
        {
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
        self.doubted.drain(..).for_each(out);
        self.waiting.clear();
    }

    pub(super) fn start_of(&self, index: u64) -> i64 {
        (index as i64).saturating_mul(self.frame_samples as i64)
    }

    /// The pieces of a frame that may each have a gain of their own.
    pub(super) fn pieces(&self, sent: &[Complex32], power: f64) -> Vec<Range<usize>> {
        if self.symbols.is_empty() { packets(sent, power) } else { self.symbols.clone() }
    }

    /// Forgets the samples before `sample`, unless a frame that is held back may be cut again.
    fn forget_before(&mut self, sample: i64) {
        let start = |own: &Aligned<T>| {
            self.start_of(own.frame.index()) + own.delay as i64 - self.frame_samples as i64
        };
        self.history.forget_before(self.doubted.first().map_or(sample, start).min(sample));
    }

    fn advance(&mut self, ending: bool, out: &mut impl FnMut(Aligned<T>)) {
        while let Some(index) = self.waiting.front().map(T::index) {
            let sent_at = self.start_of(index);
            let Some(delay) = self.delay_at(sent_at) else {
                if self.search(ending) {
                    continue;
                }
                return;
            };
            let offset = delay.round() as i64 - self.options.backoff as i64;
            // The resampler waits for a few samples past the frame, unless the stream is ending.
            let needed = match &self.tracking {
                Some(tracking) if !ending => tracking.tracker.span(sent_at).end,
                _ => sent_at + offset + self.frame_samples as i64,
            };
            if needed + self.latest_shift() * i64::from(!ending) > self.history.end {
                return;
            }
            self.cut(offset, delay, out);
        }
        // The next frame's echo starts about here. One frame more is kept to search after a slip.
        let next = self.start_of(self.next_index.unwrap_or(0));
        let delay = self.delay_at(next).map_or(self.expected_delay, |delay| delay as i64);
        self.forget_before(next.saturating_add(delay) - 2 * self.frame_samples as i64);
    }

    /// Passes the first waiting frame on, drops it, or gives up the lock. Its echo starts `offset`
    /// samples after it was sent.
    fn cut(&mut self, offset: i64, mut delay: f64, out: &mut impl FnMut(Aligned<T>)) {
        let Some(mut frame) = self.waiting.pop_front() else { return };
        let (sent_at, sent) = (self.start_of(frame.index()), frame.samples());
        let power = vector::energy(sent) / sent.len() as f64;
        let Some(echo) = self.whole_echo(&frame, sent_at + offset, power) else { return };
        let (backoff, mut advance) = (self.options.backoff, delay - offset as f64);
        if self.tracking.is_none()
            && self.lock.as_ref().is_some_and(|lock| lock.is_off(sent, power, &echo[backoff..]))
        {
            self.losses.idle += 1;
            return;
        }
        let has_pieces = self.lock.is_some() || self.options.has_symbol_gains;
        let pieces = has_pieces.then(|| self.pieces(sent, power));
        if let Some(pieces) = pieces.filter(|own| self.piece_gains.is_due(own.len())) {
            let predicted = self.tracking.as_ref().map(|own| own.predicted(&self.history, sent_at));
            let (echo, is_tracked) = (predicted.as_ref().unwrap_or(&echo), predicted.is_some());
            self.piece_gains.apply(frame.samples_mut(), &pieces, &echo[backoff..], is_tracked);
        }
        let sent = frame.samples();
        let outcome = match (&mut self.lock, &mut self.tracking) {
            (None, _) => Tracked::Corrected(echo),
            (Some(lock), Some(tracking)) => {
                let outcome =
                    tracking.correct(&self.history, lock, (sent_at, sent, power), self.cp);
                delay = tracking.tracker.clocks().at(sent_at).delay + lock.fraction;
                advance = backoff as f64 + lock.fraction;
                outcome
            }
            (Some(lock), None) => {
                let holds = lock.holds(sent, power, &echo, backoff, self.cp);
                if self.clocks == Clocks::Unknown && lock.rotation.is_steady() {
                    self.clocks = Clocks::Separate;
                    self.unlock(frame, delay);
                    let doubted = self.doubted.drain(..).rev();
                    return doubted.for_each(|own| self.waiting.push_front(own.frame));
                }
                if holds { Tracked::Corrected(echo) } else { Tracked::Lost }
            }
        };
        match outcome {
            Tracked::Corrected(echo) => {
                let more = self.follow((frame.samples(), power), sent_at, offset);
                let (is_retimed, locks) = (self.tracking.is_some(), self.findings.locks);
                let aligned =
                    |more| Aligned { frame, echo, more, delay, advance, is_retimed, locks };
                self.doubted.extend(more.map(aligned));
            }
            Tracked::Lost if Some(frame.index()) > self.searched_to => self.unlock(frame, delay),
            Tracked::Idle => self.losses.idle += 1,
            Tracked::Lost | Tracked::Disturbed => self.losses.unlocked += 1,
        }
        let most = (2 * MAX_SEARCH / self.frame_samples).max(4);
        let turns =
            self.lock.as_ref().is_some_and(|lock| lock.rotation.may_become_steady(most as u64));
        if !turns || self.clocks != Clocks::Unknown || self.doubted.len() > most {
            if let Some(last) = self.doubted.last() {
                // A slip at the very end of a frame goes unnoticed, so those samples can still be searched.
                self.spent_to =
                    self.start_of(last.frame.index() + 1) + last.delay as i64 - 2 * self.cp as i64;
            }
            self.doubted.drain(..).for_each(out);
        }
    }

    /// Gives up the lock, and keeps `frame` for after the next search.
    fn unlock(&mut self, frame: T, delay: f64) {
        self.has_crept = self.lock.as_ref().is_some_and(|lock| lock.has_crept);
        self.former = self.lock.take().map(|lock| (delay, lock.fraction));
        self.waiting.push_front(frame);
    }

    /// One frame of received samples from `start` on. If they are damaged or silent, counts a loss instead.
    fn whole_echo(&mut self, frame: &T, start: i64, sent_power: f64) -> Option<Buffer> {
        let (length, cp, index) = (self.frame_samples, self.cp, frame.index());
        if self.history.origin.is_some_and(|origin| start + (cp as i64) < origin) {
            return None;
        }
        let mut echo = if self.lock.is_none() && self.followers.is_empty() {
            self.history.take(start, length)
        } else {
            self.history.copy(start, length)
        };
        self.forget_before(start - length as i64);
        let continues = self.gap_in.is_some_and(|earlier| earlier + 1 == index);
        let (energy, has_gap) =
            gaps::inspect(frame.samples(), &mut echo, [self.options.backoff, cp], continues);
        self.gap_in = (has_gap && echo.last() == Some(&Complex32::ZERO)).then_some(index);
        if energy == 0.0 && sent_power.is_finite() {
            self.losses.silent += 1;
        } else if has_gap || !(energy + sent_power).is_finite() {
            self.losses.damaged += 1;
        } else {
            return Some(echo);
        }
        None
    }
}

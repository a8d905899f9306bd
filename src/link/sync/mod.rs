//! The user's frame and carrier synchronisation, from the cyclic prefix and the pilots alone.
//!
//! Acquisition finds a frame, and the frames after it are tracked by their pilots. When they fade
//! or jump, acquisition runs again. It rewinds over the samples that it used, so it loses no frame.

mod aligner;
mod dc_offset;
mod images;
mod search;

use aligner::{Aligner, Offsets};
use dc_offset::DcOffset;
use search::Search;

use super::fitter::Fit;
use crate::dsp::to_db;
use crate::waveform::{FrameFormat, Numerology};
use crate::{Complex32, Result};

/// The log-likelihood ratio that declares a frame, in nats. The best of a whole search in noise is
/// about 12.
const MIN_EVIDENCE: f32 = 25.0;
/// The minimum evidence per pilot, which is an SNR of −10 dB. No code works below it, and a tone
/// can look like a frame that weak.
const MIN_EVIDENCE_PER_PILOT: f32 = 0.1;
/// Frames between searches that only confirm the lock. A comb's delay ambiguity can hide a timing
/// slip from the tracking loop.
const CONFIRM_EVERY: i64 = 512;
/// The gain of the tracking loop.
const LOOP_GAIN: f64 = 0.3;
/// The IQ images are measured in one frame of this many, since they drift only with temperature.
const IMAGE_FRAMES: u64 = 32;
/// Every channel model is tried in one frame of this many, and whenever the last one fits worse.
const MODEL_FRAMES: u64 = 16;
/// Each measurement takes a strong image down by 20 dB or more.
const MAX_IMAGE_ROUNDS: usize = 3;

/// One received frame, with the carrier and clock offsets, DC and the IQ images taken out.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct SyncedFrame {
    /// The received grid. Its channel lies around a delay of half the cyclic prefix.
    pub grid: Vec<Complex32>,
    /// The OFDM symbols that held lost samples, in ascending order.
    pub lost_symbols: Vec<usize>,
    /// Where in the stream the frame arrives, in samples, by the middle of the channel's taps.
    pub arrival: f64,
    /// How far the signal lies above the receiver's carrier.
    pub carrier_offset_hz: f64,
    /// How much faster the receiver's sample clock runs than the transmitter's.
    pub clock_offset_ppm: f64,
    /// The SNR per element that the pilots show.
    pub snr_db: f64,
    pub(super) fit: Fit,
}

/// Where the next frame's samples start, half a cyclic prefix early.
#[derive(Debug, Clone, Copy)]
struct Lock {
    start: f64,
    offsets: Offsets,
    snr_db: f64,
    fit: Fit,
}

/// Finds frames in a stream of samples at any alignment and scale. Lost samples are NaN.
pub struct Synchroniser {
    numerology: Numerology,
    search: Search,
    aligner: Aligner,
    dc_offset: DcOffset,
    /// The samples before this one have gone into `dc_offset`.
    observed_to: i64,
    tracked_frames: u64,
    /// The stream from sample `first` on.
    stream: Vec<Complex32>,
    first: i64,
    finished: bool,
    window: Vec<Complex32>,
    lock: Option<Lock>,
    /// The sample at which the search continues, if one is running.
    search_from: Option<i64>,
    /// The lock was confirmed for frames that start before this.
    confirmed_to: i64,
    /// No frame may start before this sample. Earlier ones were already output, or precede the
    /// stream.
    earliest: i64,
}

impl Synchroniser {
    /// Plans for carrier offsets of up to `max_offset_subcarriers` either way.
    /// It fails if the frame has too few pilots.
    pub fn new(
        numerology: Numerology,
        format: &FrameFormat,
        max_offset_subcarriers: f64,
    ) -> Result<Self> {
        Ok(Self {
            numerology,
            aligner: Aligner::new(numerology, format)?,
            search: Search::new(numerology, format, max_offset_subcarriers)?,
            dc_offset: DcOffset::new(numerology, format),
            observed_to: 0,
            tracked_frames: 0,
            stream: Vec::new(),
            first: 0,
            finished: false,
            window: Vec::new(),
            lock: None,
            search_from: Some(-(numerology.frame_samples() as i64) / 2),
            confirmed_to: 0,
            earliest: -(numerology.cp() as i64) - 2,
        })
    }

    /// Appends any number of samples.
    pub fn push(&mut self, samples: &[Complex32]) {
        let frame = self.frame();
        let needed = self.search_from.or(self.lock.map(|lock| lock.start as i64)).unwrap_or(0);
        let spent = (needed - 2 * frame - self.first).min(self.stream.len() as i64);
        if spent > 8 * frame {
            self.stream.drain(..spent as usize);
            self.first += spent;
        }
        self.stream.extend_from_slice(samples);
    }

    /// Says that the stream is over, which releases the frames that a search was holding back.
    pub fn finish(&mut self) {
        self.finished = true;
    }

    /// The next frame, or `None` until more samples are pushed.
    pub fn pull(&mut self) -> Option<SyncedFrame> {
        let (frame, end) = (self.frame(), self.first + self.stream.len() as i64);
        loop {
            if let Some(from) = self.search_from {
                if from + if self.finished { frame / 2 } else { 5 * frame } > end {
                    return None;
                }
                self.observe_to(end.min(from + 5 * frame));
                self.acquire(from);
                continue;
            }
            let lock = self.lock?;
            let slack = if self.finished { self.numerology.cp() as i64 / 2 + 1 } else { 0 };
            if lock.start.round() as i64 + frame > end + slack {
                return None;
            }
            self.observe_to(end.min(lock.start.round() as i64 + frame));
            if let Some(synced) = self.track(lock) {
                return Some(synced);
            }
        }
    }

    fn frame(&self) -> i64 {
        self.numerology.frame_samples() as i64
    }

    /// Measures the DC offset in whole frames of the stream, so that it does not depend on how the
    /// samples were pushed.
    fn observe_to(&mut self, end: i64) {
        self.observed_to = self.observed_to.max(self.first);
        while self.observed_to + self.frame() <= end {
            let samples = &self.stream[(self.observed_to - self.first) as usize..];
            self.dc_offset.observe(&samples[..self.numerology.frame_samples()]);
            self.observed_to += self.frame();
        }
    }

    /// Aligns the frame at `lock` again, once the IQ images have been measured on it.
    fn with_new_images(&mut self, lock: Lock, offsets: Offsets) -> Option<Lock> {
        for _ in 0..MAX_IMAGE_ROUNDS {
            self.copy_window(lock.start.round() as i64, self.frame());
            if !self.aligner.measure_images(&mut self.window, &offsets) {
                break;
            }
        }
        self.measure(lock.start, lock.offsets)
    }

    /// Searches one frame's length of starts, and either locks or moves on.
    fn acquire(&mut self, from: i64) {
        let frame = self.frame();
        let Some(found) = self.best_start(from, self.lock) else {
            self.search_from = Some(from + frame);
            return;
        };
        // At the very start of a signal, part of its first frame can be mistaken for a whole one.
        let next = self.best_start(found.start as i64 + frame / 2, Some(found));
        let mut lock = next.filter(|next| next.fit.evidence > found.fit.evidence).unwrap_or(found);
        self.confirmed_to = (lock.start as i64).max(from + frame / 2) + frame / 2;
        let earliest = self.earliest.max(from - frame) as f64;
        lock.start = earliest + (lock.start - earliest).rem_euclid(frame as f64);
        (self.lock, self.search_from) = (Some(lock), None);
    }

    /// The best frame that starts within a frame of `from`, with `held` preferred in a tie.
    fn best_start(&mut self, from: i64, held: Option<Lock>) -> Option<Lock> {
        let (frame, backoff) = (self.frame(), self.numerology.cp() as f64 / 2.0);
        self.copy_window(from, 2 * frame);
        let peaks = self.search.peaks(&mut self.window);
        let held = held.filter(|_| !peaks.is_empty()).map(|lock| {
            (from as f64 + (lock.start - from as f64).rem_euclid(frame as f64), lock.offsets)
        });
        let fresh = peaks.iter().map(|peak| {
            let offsets = Offsets { carrier: peak.carrier, clock: 0.0 };
            ((from + peak.start as i64) as f64 - backoff, offsets)
        });
        let tried: Vec<Lock> = held
            .into_iter()
            .chain(fresh)
            .filter_map(|(start, offsets)| {
                let rough = self.measure(start, offsets)?;
                self.measure(rough.start, rough.offsets)
            })
            .collect();
        // Starts that the pilots cannot tell apart differ in evidence only by their noise.
        let best = tried.iter().map(|lock| lock.fit.evidence).fold(0.0, f32::max);
        let tie = (self.aligner.pilot_count() as f32).sqrt() * 2.0;
        tried.into_iter().find(|lock| lock.fit.evidence >= best - tie)
    }

    /// Outputs the frame at `lock` and advances, unless it is missing or needs a new search.
    fn track(&mut self, mut lock: Lock) -> Option<SyncedFrame> {
        let (frame, start) = (self.frame(), lock.start.round() as i64);
        let keeps_model = !self.tracked_frames.is_multiple_of(MODEL_FRAMES);
        self.aligner.earlier = keeps_model.then_some(lock.fit);
        let mut measured = self.measure(lock.start, lock.offsets);
        self.aligner.earlier = None;
        let is_doubtful = measured.is_none_or(|now| now.snr_db < lock.snr_db - 6.0)
            || start > self.confirmed_to + CONFIRM_EVERY * frame;
        if is_doubtful && start >= self.confirmed_to {
            self.search_from = Some(start - frame / 2);
            return None;
        }
        if let Some(now) = measured.filter(|_| self.aligner.lost_symbols.is_empty()) {
            // The first frame may be cut short, so the second is used as well.
            if self.tracked_frames == 0 || self.tracked_frames % IMAGE_FRAMES == 1 {
                measured = self.with_new_images(lock, now.offsets);
            }
            self.tracked_frames += 1;
        }
        let synced = measured.map(|now| {
            let follow = |held: &mut f64, seen: f64| *held += LOOP_GAIN * (seen - *held);
            follow(&mut lock.start, now.start);
            follow(&mut lock.offsets.carrier, now.offsets.carrier);
            follow(&mut lock.offsets.clock, now.offsets.clock);
            follow(&mut lock.snr_db, now.snr_db);
            if !keeps_model || now.fit.candidate != lock.fit.candidate {
                lock.fit = now.fit;
            }
            self.earliest = start + frame / 2;
            SyncedFrame {
                grid: self.aligner.grid.clone(),
                lost_symbols: self.aligner.lost_symbols.clone(),
                arrival: now.start + self.numerology.cp() as f64 / 2.0,
                carrier_offset_hz: now.offsets.carrier * self.numerology.sample_rate_hz(),
                clock_offset_ppm: now.offsets.clock * 1e6,
                snr_db: now.snr_db,
                fit: now.fit,
            }
        });
        lock.start += frame as f64;
        self.lock = Some(lock);
        synced
    }

    /// Aligns the frame at `start`. If there is a frame, returns the refined lock on it.
    fn measure(&mut self, start: f64, mut offsets: Offsets) -> Option<Lock> {
        self.copy_window(start.round() as i64, self.frame());
        let fit = self.aligner.align(&mut self.window, &mut offsets)?;
        let lock = Lock {
            start: start.round() + fit.centre - self.numerology.cp() as f64 / 2.0,
            offsets,
            snr_db: to_db(f64::from(fit.channel_power / fit.noise_power - 1.0).max(1e-3)),
            fit,
        };
        let needed = MIN_EVIDENCE.max(MIN_EVIDENCE_PER_PILOT * self.aligner.pilot_count() as f32);
        (fit.evidence > needed).then_some(lock)
    }

    /// Copies part of the stream to `window`, without its DC offset and with zeros beyond its ends.
    fn copy_window(&mut self, start: i64, length: i64) {
        let place = |sample: i64| (sample - self.first).clamp(0, self.stream.len() as i64) as usize;
        self.window.clear();
        self.window.resize((self.first - start).clamp(0, length) as usize, Complex32::ZERO);
        let (held, offset) = (place(start)..place(start + length), self.dc_offset.value);
        self.window.extend(self.stream[held].iter().map(|sample| sample - offset));
        self.window.resize(length as usize, Complex32::ZERO);
    }
}

//! Finds how far apart the two files start. A receiver is often started seconds before the
//! transmitter, or after it.

use super::feed::Stop;
use super::inputs::Inputs;
use crate::dsp::vector;
use crate::sensing::sync::{Clocks, MAX_SEARCH, MIN_TEMPLATE, Repeats, Search, is_own_echo};
use crate::{Buffer, Complex32, Result};

/// The search ends after this many samples of each file.
const MAX_LEAD_IN: u64 = 1 << 28;
/// Samples that are searched at a time, after the first step.
const STEP_SAMPLES: usize = 1 << 18;

/// Gives a file's next frame of samples, and nothing at its end.
type Chunks<'a> = Box<dyn FnMut() -> Result<Buffer> + 'a>;

/// Looks for the start of one file in the other, a window at a time.
struct Scan<'a> {
    /// The template, a later stretch of the same file, and the template's first sample in it.
    own: Vec<Complex32>,
    other: Vec<Complex32>,
    origin: u64,
    search: Search,
    period: usize,
    chunks: Chunks<'a>,
    window: Vec<Complex32>,
    /// The window's first sample.
    start: u64,
    ended: bool,
}

impl<'a> Scan<'a> {
    /// Takes the template from the first frames of `source` that are not silent.
    fn new(mut source: Chunks<'_>, chunks: Chunks<'a>, period: usize) -> Result<Self> {
        let mut template = || {
            let frames = (0..MIN_TEMPLATE.div_ceil(period)).map(|_| Ok(source()?.to_vec()));
            frames.collect::<Result<Vec<_>>>().map(|frames| frames.concat())
        };
        let (mut own, mut origin) = (template()?, 0);
        while !own.is_empty() && vector::energy(&own) == 0.0 && origin < MAX_LEAD_IN {
            origin += own.len() as u64;
            own = template()?;
        }
        let (other, search, ended) = (template()?, Search::new(&own), own.is_empty());
        Ok(Self { own, other, origin, search, period, chunks, window: Vec::new(), start: 0, ended })
    }

    /// Searches one more window. Returns where the template's file starts in the other.
    fn step(&mut self) -> Result<Option<i64>> {
        if self.ended {
            return Ok(None);
        }
        // Windows overlap by a template. The first is short, so that the usual case is quick.
        let length = self.own.len();
        let wanted = if self.start == 0 { 2 * length } else { 2 * length + STEP_SAMPLES };
        while self.window.len() < wanted && !self.ended {
            let chunk = (self.chunks)()?;
            self.window.extend_from_slice(&chunk);
            self.ended = chunk.is_empty();
        }
        let repeats = Repeats { period: self.period, earliest: 0 };
        let path = self.search.find(&self.window, Some(repeats), Clocks::Unknown).filter(|path| {
            (path.lag() >= 0 || self.start == 0)
                && (self.ended || path.lag() + length as i64 <= self.window.len() as i64)
                && is_own_echo(&self.own, &self.other, &self.window, path)
        });
        let found = path.map(|path| self.start as i64 + path.lag() - self.origin as i64);
        self.start += self.window.drain(..self.window.len().saturating_sub(length)).len() as u64;
        self.ended |= self.start >= MAX_LEAD_IN;
        Ok(found)
    }
}

/// The samples of RX to skip, in whole frames, before the first frame's echo. If RX starts after
/// TX, it is the negative delay. It is 0 if neither is found.
pub(crate) fn lead_in(inputs: &Inputs, looped: bool) -> Result<i64> {
    let (stop, length) = (Stop::default(), inputs.numerology.frame_samples());
    let sent = |looped: bool| -> Result<Chunks<'_>> {
        let mut tx = inputs.sent(looped, &stop)?;
        Ok(Box::new(move || tx.as_mut().map_or(Ok(Buffer::default()), |tx| tx.next())))
    };
    let received = |start: u64| -> Result<Chunks<'_>> { Ok(Box::new(inputs.received(start)?)) };
    // The delay that RX shows from sample `start` on, by where that lies in TX.
    let shown_at = |start: u64| -> Result<Option<i64>> {
        let mut scan = Scan::new(received(start)?, sent(false)?, length)?;
        while !scan.ended {
            if let Some(place) = scan.step()? {
                return Ok(Some(start as i64 - place));
            }
        }
        Ok(None)
    };
    let mut forward = Scan::new(sent(looped)?, received(0)?, length)?;
    let mut backward = None::<Scan<'_>>;
    // RX holds the start of a looped TX, whenever it began.
    while !(forward.ended && backward.as_ref().map_or(looped, |scan| scan.ended)) {
        let mut delay = forward.step()?;
        if looped && delay.is_some_and(|delay| delay >= length as i64) {
            // RX may have begun in the turn before.
            delay = shown_at(0)?.or(delay);
        } else if delay.is_none() && !looped {
            let scan = match &mut backward {
                Some(scan) => scan,
                None => backward.insert(Scan::new(received(0)?, sent(false)?, length)?),
            };
            if let Some(place) = scan.step()? {
                // RX may begin with stale samples of an earlier run, so a later stretch has the last word.
                let later = (inputs.rx.recording.info().samples.unwrap_or(0) / 2)
                    .min(MAX_SEARCH as u64 / 2);
                delay = Some(-place).max(shown_at(later)?);
            }
        }
        if let Some(delay) = delay {
            // The prefix's worth before the echo stays, since the FFT window is backed off.
            let skipped = (delay - inputs.numerology.cp() as i64).max(0);
            return Ok(if delay < 0 { delay } else { skipped - skipped % length as i64 });
        }
    }
    Ok(0)
}

/// Whether RX holds the start of TX again one length of TX later. `skipped` samples of RX come
/// before the frame with the first copy.
pub(crate) fn tx_repeats(inputs: &Inputs, skipped: u64) -> Result<bool> {
    let (stop, length) = (Stop::default(), inputs.numerology.frame_samples());
    let Some(mut tx) = inputs.sent(false, &stop)? else { return Ok(false) };
    let (Some(period), Some(held)) = (tx.remaining_samples(), inputs.rx.recording.info().samples)
    else {
        return Ok(false);
    };
    // A second copy must have room for a frame, or for half of a shorter TX.
    if held < skipped.saturating_add(period) + (length as u64).min(period / 2) {
        return Ok(false);
    }
    let (own, other) = (tx.next()?, tx.next()?);
    let mut search = Search::new(&own);
    let mut first_copy = |start: u64| -> Result<Option<i64>> {
        let (mut rx, mut window) = (inputs.received(start)?, Vec::new());
        for _ in 0..STEP_SAMPLES / length + 3 {
            window.extend_from_slice(&rx()?);
        }
        let repeats = Repeats { period: period as usize, earliest: 0 };
        let path = search.find(&window, Some(repeats), Clocks::Unknown);
        Ok(path.filter(|path| is_own_echo(&own, &other, &window, path)).map(|path| path.lag()))
    };
    // Two crystals may differ by 20 ppm each.
    let slack = 1 + period / 25_000;
    let copies = first_copy(skipped)?.zip(first_copy(skipped + period)?);
    Ok(copies.is_some_and(|(first, second)| first.abs_diff(second) <= slack))
}

//! Feeds the clock tracker from the received stream, and checks its frames against the lock.

use super::acquire::WHOLE_SLIP;
use super::clock::{ClockState, ClockTracker, Tracked};
use super::correlate::{REACH, peak_offset};
use super::history::History;
use super::lock::Lock;
use crate::Complex32;
use crate::dsp::{Buffer, vector, widen};

pub(super) struct Tracking {
    pub(super) tracker: ClockTracker,
    /// The search's estimate, until a frame has confirmed it.
    unconfirmed: Option<ClockState>,
    /// The clocks at the frame that confirmed the estimate.
    first: ClockState,
    length: usize,
    lead: usize,
}

impl Tracking {
    pub(super) fn new(clocks: ClockState, length: usize, lead: usize) -> Self {
        let tracker = ClockTracker::new(clocks, length, lead);
        Self { tracker, unconfirmed: Some(clocks), first: clocks, length, lead }
    }

    /// The latest clocks, with their mean drift since the first frame, which is far more precise
    /// than that of one frame.
    pub(super) fn reported(&self) -> ClockState {
        let now = self.tracker.clocks();
        let mean = (now.delay - self.first.delay) / (now.time - self.first.time) as f64;
        ClockState { drift: if now.time > self.first.time { mean } else { now.drift }, ..now }
    }

    /// The frame that was sent from sample `start` on, corrected by the prediction alone.
    pub(super) fn predicted(&self, history: &History, start: i64) -> Buffer {
        self.tracker.coast(start, &history.finite(self.tracker.span(start)), true)
    }

    /// Corrects the frame that was sent from sample `start` on, with a mean power of `power`.
    pub(super) fn correct(
        &mut self,
        history: &History,
        lock: &mut Lock,
        (start, sent, power): (i64, &[Complex32], f64),
        unusable: usize,
    ) -> Tracked {
        let received = history.finite(self.tracker.span(start));
        if lock.is_idle(power) {
            let echo = self.tracker.coast(start, &received, true);
            let is_off = lock.is_off(sent, power, &echo[self.lead..]);
            return if is_off { Tracked::Idle } else { Tracked::Corrected(echo) };
        }
        let mut outcome = self.tracker.track(start, sent, &received);
        if let Tracked::Corrected(echo) = &outcome {
            if !lock.holds(sent, power, echo, self.lead, unusable) {
                outcome = Tracked::Lost;
            } else if self.unconfirmed.take().is_some() {
                self.first = self.tracker.clocks();
                // The search may have measured the delay in another frame, with the drift unknown.
                let measured = direct_path_offset(sent, &echo[self.lead..]);
                if (measured - lock.fraction).abs() > WHOLE_SLIP {
                    lock.fraction = measured;
                }
            }
        }
        if let Some(clocks) = self.unconfirmed {
            self.tracker = ClockTracker::new(clocks, self.length, self.lead);
        }
        outcome
    }
}

/// The fraction of a sample by which the strongest copy of `sent` in `echo` is late.
fn direct_path_offset(sent: &[Complex32], echo: &[Complex32]) -> f64 {
    let reach = REACH as usize;
    let sent = &sent[reach..echo.len() - reach];
    peak_offset(|lag| widen(vector::dot(sent, &echo[(REACH + lag) as usize..][..sent.len()])))
}

//! Transmits on a radio with timestamps: frame i goes out i frame lengths after frame 0.

use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Sender;

use super::clock::Clock;
use super::hardware_time::HardwareTime;
use super::shared::{Note, Shared, TICK};
use super::writer::{Fault, Writer};
use super::{Plan, Transmit};
use crate::Result;
use crate::radio::Outgoing;

/// More samples than the converters and filters of a radio delay a stamped sample by.
const MAX_DELAY: usize = 4096;
/// How long frames are left out to catch up, before their numbers jump instead.
const CATCH_UP_S: f64 = 0.2;
/// How far ahead of the radio's clock a burst starts after a fault: a few trips over USB.
const RESTART_S: f64 = 0.003;

pub(super) struct Timed<F> {
    writer: Writer,
    hardware_time: HardwareTime,
    /// Samples that may wait in the driver for a whole packet, and so must be written early.
    margin: i64,
    plan: Plan,
    shared: Arc<Shared>,
    notes: Sender<Note<F>>,
    /// The position of frame 0.
    origin: Option<i64>,
    burst_start: i64,
    /// The end of what has been written.
    written: i64,
    /// Where the next burst may start.
    resume: i64,
    /// Reports from before here are about frames that are already dropped.
    settled: i64,
    cleared: i64,
    /// The receiver's clock and the computer's at the last look at the driver's reports.
    polled: (Clock, Instant),
    /// The position at which frames began to come too late.
    behind_since: Option<i64>,
    /// What is added to each frame's index, and the index after the last frame.
    postponed: u64,
    next_index: u64,
}

impl<F: Outgoing> Timed<F> {
    pub fn new(writer: Writer, plan: Plan, shared: Arc<Shared>, notes: Sender<Note<F>>) -> Self {
        Self {
            hardware_time: HardwareTime::new(writer.device(), plan.rate),
            margin: (writer.mtu() as i64).min(plan.lead_samples() / 4),
            writer,
            plan,
            shared,
            notes,
            origin: None,
            burst_start: 0,
            written: 0,
            resume: 0,
            settled: i64::MAX,
            cleared: 0,
            polled: (Clock::new(plan.rate), Instant::now()),
            behind_since: None,
            postponed: 0,
            next_index: 0,
        }
    }

    /// Waits until the receiver has reached `position`. `None` if the run is halted first.
    fn wait_for(&mut self, position: i64) -> Option<Clock> {
        let reached = |clock: &Clock| clock.position >= position;
        loop {
            self.shared.wait_until(TICK, |state| state.halted || state.clock.iter().any(reached));
            let clock = self.watch();
            if self.shared.halted() {
                return None;
            }
            if let Some(clock) = clock.filter(reached) {
                return Some(clock);
            }
        }
    }

    /// Looks for faults, and tells the receiver which frames are safe from them.
    fn watch(&mut self) -> Option<Clock> {
        let clock = self.shared.lock().clock?;
        let (before, then) = self.polled;
        let starved = self.writer.in_burst && clock.position > self.written;
        let stepped = clock.steps != before.steps;
        let due = clock.position - before.position >= self.plan.read_samples() as i64;
        if !(starved || stepped || due || then.elapsed() >= TICK) {
            return Some(clock);
        }
        if stepped {
            self.abandon_burst(None, self.cleared);
        } else {
            self.handle_faults(&clock, starved.then_some(self.written));
        }
        // Reports trail their faults, so only what had passed by the look before is safe. A whole
        // read has crossed the link since. Should a report be later still, the blocks that check
        // the lock and the leakage in every frame drop the damaged ones.
        self.cleared = before.position;
        let _ = self.notes.send(Note::Cleared(self.cleared));
        self.polled = (clock, Instant::now());
        Some(clock)
    }

    /// Acts on the driver's reports, and on an underflow that was seen to begin at `underflow`.
    fn handle_faults(&mut self, clock: &Clock, underflow: Option<i64>) {
        let reports = self.writer.faults();
        // After a pause, the report comes before the received samples that would show it.
        let underflow = underflow.or_else(|| {
            let suspect = self.writer.in_burst && !reports.is_empty();
            (suspect && self.has_missed(self.written, clock)).then_some(self.written)
        });
        let mut positions = reports
            .into_iter()
            .map(|(fault, time_ns)| (fault, time_ns.map(|time_ns| clock.position_at(time_ns))));
        // A report of the same underflow adds nothing.
        let earlier = positions.find(|(_, position)| match position {
            Some(at) => {
                *at >= self.settled && underflow.is_none_or(|seen| *at < seen - self.margin)
            }
            None => self.settled != i64::MAX,
        });
        match (earlier, underflow) {
            // LimeSuite stamps a report when it is read, so a report's time bounds no damage.
            (Some((fault, _)), _) => self.abandon_burst(Some(fault), self.cleared),
            (None, Some(at)) => self.abandon_burst(Some(Fault::Underflow), at - self.margin),
            (None, None) => {}
        }
    }

    /// Whether the radio has come too close to `position` for a sample to go out there.
    fn has_missed(&mut self, position: i64, clock: &Clock) -> bool {
        let deadline = position - self.margin;
        if self.hardware_time.is_surely_before(deadline, clock) {
            return false;
        }
        let Some(now) = self.hardware_time.read(clock) else { return false };
        if self.burst_start <= now {
            let queued_s = (position - now).max(0) as f64 / self.plan.rate;
            let max = &mut self.shared.lock().health.tx_queued_s;
            *max = Some(max.map_or(queued_s, |before| before.max(queued_s)));
        }
        now > deadline
    }

    /// Drops the frames that end after `damaged_from`, and ends the burst. Drivers differ in how
    /// they go on within a burst, but all start a new one at its timestamp.
    fn abandon_burst(&mut self, fault: Option<Fault>, damaged_from: i64) {
        if let Some(fault) = fault {
            self.shared.count(|health| fault.counter(health));
        }
        let _ = self.notes.send(Note::Damaged(damaged_from));
        self.settled = i64::MAX;
        self.end_burst();
    }

    fn end_burst(&mut self) {
        self.writer.end_burst();
        self.resume = self.written + self.writer.pause_samples();
    }

    /// Leaves out a frame that is `deficit` samples too late. If that does not catch up soon, the
    /// computer is too slow for the rate, and the coming frames move to later places instead.
    fn skip(&mut self, deficit: i64, now: i64) {
        let mut skipped = 1;
        if now - *self.behind_since.get_or_insert(now) > (CATCH_UP_S * self.plan.rate) as i64 {
            let places =
                (deficit + self.plan.lead_samples()) as u64 / self.plan.frame_samples as u64;
            self.postponed += places;
            self.behind_since = None;
            skipped += places;
        }
        self.shared.lock().health.skipped += skipped;
    }
}

impl<F: Outgoing> Transmit<F> for Timed<F> {
    fn send(&mut self, mut frame: F) -> Result<()> {
        frame.set_index(frame.index() + self.postponed);
        self.next_index = frame.index() + 1;
        let (length, lead) = (self.plan.frame_samples as i64, self.plan.lead_samples());
        let place = frame.index() as i64 * length;
        let due = self.origin.map_or(0, |origin| origin + place - lead);
        if self.writer.in_burst && due + lead != self.written {
            self.end_burst();
        }
        let Some(clock) = self.wait_for(due) else { return Ok(()) };
        let start = *self.origin.get_or_insert(clock.position + lead - place) + place;
        if self.writer.in_burst && self.has_missed(start, &clock) {
            self.handle_faults(&clock, Some(start));
        }
        if !self.writer.in_burst {
            let now = self.hardware_time.read(&clock).unwrap_or(0).max(clock.position);
            let ahead = ((RESTART_S * self.plan.rate) as i64).min(lead / 4) + self.margin;
            let earliest = self.resume.max(now + ahead);
            if start < earliest {
                self.skip(earliest - start, now);
                return Ok(());
            }
            if self.settled == i64::MAX {
                // What is still to be read is about the burst that was abandoned.
                self.writer.faults();
                self.settled = start;
            }
            (self.burst_start, self.behind_since) = (start, None);
        }

        self.writer.load(frame.samples());
        let _ = self.notes.send(Note::Sent(frame, start));
        self.written = start + length;
        self.shared.count(|health| &mut health.transmitted);
        while let Some(sample) = self.writer.next_sample() {
            let position = start + sample as i64;
            if let Some(fault) = self.writer.write(Some(clock.time_ns(position)))? {
                self.abandon_burst(Some(fault), self.cleared);
                break;
            }
            if self.has_missed(position, &clock) {
                self.handle_faults(&clock, Some(position));
                break;
            }
        }
        Ok(())
    }

    fn idle(&mut self) {
        self.watch();
    }

    fn finish(&mut self) -> Result<()> {
        self.end_burst();
        // The gain falls when this returns, so the last sample must have left the radio by then.
        let gone = self.written + MAX_DELAY as i64;
        while self.cleared < gone && self.wait_for(gone).is_some() {
            std::thread::sleep(TICK);
        }
        if let Some(origin) = self.origin {
            let (next, length) = (self.next_index, self.plan.frame_samples);
            let tail = next..next + MAX_DELAY.div_ceil(length) as u64;
            let _ = self.notes.send(Note::Tail(tail, origin + next as i64 * length as i64));
        }
        let _ = self.notes.send(Note::Cleared(i64::MAX));
        Ok(())
    }
}

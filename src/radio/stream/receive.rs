//! The receiving thread: reads without pause, and cuts out each transmitted frame's interval.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use soapysdr::ErrorCode;

use super::Plan;
use super::clock::{Clock, Join};
use super::history::History;
use super::level::Level;
use super::shared::{CALL_TIMEOUT, Note, Shared, Stall};
use crate::radio::{Outgoing, Received, device};
use crate::{Buffer, Error, Result};

/// How long the stream may stall before it is started again.
const RESTART_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Receive<F> {
    rx: device::Receiver,
    plan: Plan,
    shared: Arc<Shared>,
    /// `None` if nothing is transmitted.
    notes: Option<Receiver<Note<F>>>,
    out: Sender<Received<F>>,
    clock: Clock,
    history: History,
    level: Level,
    /// The intervals that are not complete yet, and those that wait for the driver's reports.
    waiting: VecDeque<Slot<F>>,
    complete: VecDeque<(Slot<F>, Option<Vec<Buffer>>)>,
    cleared: i64,
    /// The index of the next frame, if nothing is transmitted.
    next_index: u64,
    last_read: Instant,
    /// Whether the driver has reported the loss that the next timestamp will show.
    loss_reported: bool,
    /// How many of the latest samples may hide a loss that only the next timestamp will show.
    unconfirmed: usize,
    steps_in_a_row: u32,
}

/// An interval that is yet to be handed on.
struct Slot<F> {
    index: u64,
    start: i64,
    sent: Option<F>,
}

impl<F: Outgoing> Receive<F> {
    pub fn new(
        rx: device::Receiver,
        plan: Plan,
        shared: Arc<Shared>,
        notes: Option<Receiver<Note<F>>>,
        out: Sender<Received<F>>,
    ) -> Self {
        Self {
            history: History::new(rx.channels, plan.history_samples(), plan.read_samples()),
            rx,
            plan,
            shared,
            cleared: if plan.timed && notes.is_some() { i64::MIN } else { i64::MAX },
            notes,
            out,
            clock: Clock::new(plan.rate),
            level: Level::default(),
            waiting: VecDeque::new(),
            complete: VecDeque::new(),
            next_index: 0,
            last_read: Instant::now(),
            loss_reported: false,
            unconfirmed: 0,
            steps_in_a_row: 0,
        }
    }

    pub fn run(mut self) -> Result<()> {
        while !self.shared.halted() {
            self.read()?;
            let more = self.take_notes();
            self.cut_out();
            self.hand_on();
            if !more && self.waiting.is_empty() && self.complete.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Reads some samples, however many tries it takes.
    fn read(&mut self) -> Result<()> {
        let (mut stall, mut restart_at) = (Stall::default(), RESTART_AFTER);
        while !self.shared.halted() {
            let since = Instant::now();
            let timeout_us = CALL_TIMEOUT.as_micros() as i64;
            let error = match self.rx.stream.read(&mut self.history.spare(), timeout_us) {
                Ok(0) => None,
                Ok(count) => return self.keep(count),
                Err(error) => Some(error),
            };
            match error.as_ref().map(|error| error.code) {
                None | Some(ErrorCode::Timeout) => {}
                Some(ErrorCode::Overflow) => self.lose(|health| &mut health.overflows),
                Some(_) => self.lose(|health| &mut health.stream_errors),
            }
            if stall.extend(since) {
                self.shared.count(|health| &mut health.stalls);
            }
            stall.check(self.plan.timeout_s, "delivered", error.as_ref())?;
            if stall.length >= restart_at {
                // Some radios stop for good after an overflow. If this fails, so will the reads.
                restart_at += RESTART_AFTER;
                let _ = self.rx.stream.deactivate(None);
                let _ = self.rx.start();
                self.expect_loss();
            }
        }
        Ok(())
    }

    fn lose(&mut self, counter: fn(&mut crate::radio::Health) -> &mut u64) {
        if !self.loss_reported {
            self.shared.count(counter);
        }
        self.expect_loss();
    }

    fn expect_loss(&mut self) {
        if !std::mem::replace(&mut self.loss_reported, true) && !self.plan.timed {
            self.clock.mark_gap();
        }
    }

    fn keep(&mut self, count: usize) -> Result<()> {
        let elapsed = std::mem::replace(&mut self.last_read, Instant::now()).elapsed();
        let join = match self.plan.timed {
            true => self.clock.stamped(self.rx.stream.time_ns(), elapsed),
            false => Join::Seamless,
        };
        self.steps_in_a_row = if join == Join::Step { self.steps_in_a_row + 1 } else { 0 };
        if self.steps_in_a_row > 100 {
            return Err(Error::failed(
                "the radio's timestamps do not follow its samples; set `timestamps = false`",
            ));
        }
        self.history.spare().iter().for_each(|samples| self.level.receive(&samples[..count]));
        if join != Join::Seamless {
            self.history.discard_latest(self.unconfirmed);
        }
        self.unconfirmed =
            if self.plan.timed && self.plan.quirks.loses_within_a_read { count } else { 0 };
        self.history.commit(self.clock.position, count);
        self.clock.position += count as i64;

        let reported = std::mem::take(&mut self.loss_reported);
        self.shared.update(|state| {
            state.clock = Some(self.clock);
            let health = &mut state.health;
            health.time_jumps += u64::from(join != Join::Seamless && !reported);
            health.lost_samples += if let Join::Lost(samples) = join { samples } else { 0 };
            health.headroom_db = self.level.peak_dbfs().map(|peak| 0.0 - peak);
            health.clipped_fraction = self.level.fraction_at_limit();
        });
        Ok(())
    }

    /// The position up to which every loss is known.
    fn confirmed(&self) -> i64 {
        self.clock.position - self.unconfirmed as i64
    }

    /// Learns which intervals are wanted. False once no more will be.
    fn take_notes(&mut self) -> bool {
        let length = self.plan.frame_samples as i64;
        let Some(notes) = &self.notes else {
            while (self.next_index as i64 + 1) * length <= self.confirmed() {
                let index = self.next_index;
                self.waiting.push_back(Slot { index, start: index as i64 * length, sent: None });
                self.next_index += 1;
            }
            return true;
        };
        loop {
            match notes.try_recv() {
                Ok(Note::Sent(frame, start)) => {
                    self.waiting.push_back(Slot { index: frame.index(), start, sent: Some(frame) });
                }
                Ok(Note::Tail(indices, first)) => {
                    let starts = (first..).step_by(self.plan.frame_samples);
                    let tail = indices.zip(starts);
                    self.waiting.extend(tail.map(|(index, start)| Slot {
                        index,
                        start,
                        sent: None,
                    }));
                }
                Ok(Note::Damaged(position)) => {
                    let before = self.waiting.len() + self.complete.len();
                    self.waiting.retain(|slot| slot.start + length <= position);
                    self.complete.retain(|(slot, _)| slot.start + length <= position);
                    let broken = before - self.waiting.len() - self.complete.len();
                    self.shared.lock().health.broken += broken as u64;
                }
                Ok(Note::Cleared(position)) => self.cleared = position,
                Err(error) => return error == TryRecvError::Empty,
            }
        }
    }

    /// Copies out every interval that is complete, while its samples are still in the cache.
    fn cut_out(&mut self) {
        let length = self.plan.frame_samples;
        let last_start = self.confirmed().saturating_sub(length as i64);
        while let Some(slot) = self.waiting.pop_front_if(|slot| slot.start <= last_start) {
            let samples = self.history.get(slot.start, length);
            // Without timestamps, the offset that is measured next may lie further in the past.
            if self.plan.timed || self.notes.is_none() {
                self.history.forget_before(slot.start);
            }
            self.complete.push_back((slot, samples));
        }
    }

    /// Hands on every complete interval that is safe from faults. This never waits for the reader.
    fn hand_on(&mut self) {
        let length = self.plan.frame_samples;
        let last_start = self.cleared.saturating_sub(length as i64);
        while let Some((slot, samples)) =
            self.complete.pop_front_if(|own| own.0.start <= last_start)
        {
            let Slot { index, start, sent } = slot;
            // The tail is short and always kept, so that downstream learns where the stream ended.
            let is_frame = sent.is_some() || self.notes.is_none();
            let samples = (!is_frame || self.out.len() < self.plan.queue_frames(self.rx.channels))
                .then_some(samples);
            let mut state = self.shared.lock();
            *match samples {
                None => &mut state.health.overrun,
                Some(None) => &mut state.health.broken,
                Some(Some(_)) => &mut state.health.received,
            } += u64::from(is_frame);
            drop(state);
            if let Some(channels) = samples.flatten() {
                // The frame may have waited for the driver's reports on it.
                let later = (self.clock.position - start - length as i64) as f64 / self.plan.rate;
                let arrival = self.last_read.checked_sub(Duration::from_secs_f64(later));
                let arrival = arrival.unwrap_or(self.last_read);
                let _ =
                    self.out.try_send(Received { index, sent, channels, arrival, is_shed: false });
            }
        }
    }
}

//! A streaming radio and its two threads.

mod clock;
mod hardware_time;
mod history;
mod level;
mod offset;
mod receive;
mod shared;
mod shedder;
mod timed;
mod untimed;
mod writer;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Select, Sender, bounded, unbounded};

use self::receive::Receive;
use self::shared::{Shared, TICK};
use self::shedder::{Limits, Shedder};
use self::timed::Timed;
use self::untimed::Untimed;
use self::writer::Writer;
use super::quirks::Quirks;
use super::{Health, Next, Outgoing, Received, Settings, Tuning, device, gain_guard};
use crate::error::require;
use crate::{Error, Result};

/// The longest wait for a thread to close its stream. A driver may hang in a call.
const CLOSE_LIMIT: Duration = Duration::from_secs(3);

/// The longest read. A frame waits for up to three, and the samples of one stay in the cache.
const READ_S: f64 = 0.0005;

/// The most memory that frames may take while they wait for processing or for the disk.
const MAX_QUEUE_BYTES: usize = 512 << 20;
/// An overload counts as over once nothing has been shed for this much signal.
const OVERLOAD_S: f64 = 10.0;

/// Every session of the process, for [`silence`].
static SESSIONS: Mutex<Vec<Weak<Shared>>> = Mutex::new(Vec::new());

/// Stops every transmitter, and waits until it is off. Call this before leaving the process in a
/// way that runs no destructors.
pub(crate) fn silence() {
    gain_guard::forbid_raising();
    let sessions = SESSIONS.lock().unwrap_or_else(PoisonError::into_inner).clone();
    for shared in sessions.iter().filter_map(Weak::upgrade) {
        shared.halt(None);
        shared.wait_until(CLOSE_LIMIT, |state| !state.transmitting);
    }
    gain_guard::lower_all();
}

/// Lets the calling thread run ahead of the processing, if the system allows it.
#[cfg(target_os = "linux")]
fn raise_priority() -> bool {
    // On Linux a nice value belongs to one thread. A limit may allow only part of the way.
    let Ok(nice) = rustix::process::getpriority_process(None) else { return false };
    let set = |step: i32| rustix::process::setpriority_process(None, (nice - step).max(-20));
    [20, 10, 5].into_iter().any(|step| set(step).is_ok())
}

#[cfg(not(target_os = "linux"))]
fn raise_priority() -> bool {
    false
}

/// The figures that both threads work to.
#[derive(Clone, Copy)]
struct Plan {
    rate: f64,
    frame_samples: usize,
    timed: bool,
    quirks: Quirks,
    lead_s: f64,
    timeout_s: f64,
    backoff_db: f64,
    buffer_s: f64,
}

impl Plan {
    fn lead(&self) -> Duration {
        Duration::from_secs_f64(self.lead_s)
    }

    fn lead_samples(&self) -> i64 {
        (self.lead_s * self.rate).ceil() as i64
    }

    /// The receiver's clock moves on with each read, so a read is short against the lead.
    fn read_samples(&self) -> usize {
        ((self.lead_s / 8.0).min(READ_S) * self.rate).clamp(256.0, 131_072.0) as usize
    }

    /// Enough for a frame whose offset lies in the past.
    fn history_samples(&self) -> usize {
        let waiting = (self.lead_s + 4.0 * TICK.as_secs_f64()) * self.rate;
        waiting as usize + 4 * self.frame_samples + 8 * offset::GUARD as usize
    }

    /// The most frames that wait. Shedding keeps them far fewer, unless the disk or the chain stalls. A frame
    /// has its sent grid and samples beside those of each receive channel.
    fn queue_frames(&self, channels: usize) -> usize {
        let bytes = self.frame_samples * (channels + 2) * size_of::<crate::Complex32>();
        self.frames_in(4.0 * self.buffer_s).min((MAX_QUEUE_BYTES / bytes).max(4))
    }

    fn frames_in(&self, seconds: f64) -> usize {
        ((seconds * self.rate / self.frame_samples as f64).ceil() as usize).clamp(4, 1 << 18)
    }
}

/// A way to put frames on the air.
trait Transmit<F> {
    fn send(&mut self, frame: F) -> Result<()>;
    /// Called while no frame comes.
    fn idle(&mut self);
    /// Waits until the last frame has been transmitted.
    fn finish(&mut self) -> Result<()>;
}

/// A radio that streams until it is finished, halted or dropped.
pub(crate) struct Session<F> {
    shared: Arc<Shared>,
    plan: Plan,
    shedder: Mutex<Shedder>,
    /// `None` in the channel ends the transmission.
    outgoing: Sender<Option<F>>,
    incoming: Receiver<Received<F>>,
    /// Disconnects when both threads have closed their streams.
    running: Receiver<()>,
}

impl<F: Outgoing> Session<F> {
    /// Opens and tunes the radio and starts its streams. It is silent until it is given a frame.
    pub fn open(settings: &Settings, frame_samples: usize) -> Result<Self> {
        let device::Radio { mut tx, mut rx, quirks, health } = device::open(settings)?;
        let plan = Plan {
            rate: health.tuning.sample_rate_hz,
            frame_samples,
            timed: health.timestamps,
            quirks,
            lead_s: settings.lead_s,
            timeout_s: settings.timeout_s,
            backoff_db: settings.backoff_db,
            buffer_s: settings.buffer_s,
        };
        let shared = Arc::new(Shared::default());
        shared.update(|state| state.health = health);
        let mut sessions = SESSIONS.lock().unwrap_or_else(PoisonError::into_inner);
        sessions.retain(|session| session.strong_count() > 0);
        sessions.push(Arc::downgrade(&shared));
        drop(sessions);

        // Untimed, since the drivers agree on nothing else. TX goes first: it can take seconds to
        // calibrate, in which RX would overflow.
        let failed = |error: soapysdr::Error| {
            Error::failed(format!(
                "the radio cannot start streaming ({error}); close any other program that uses it"
            ))
        };
        tx.iter_mut().try_for_each(|tx| tx.stream.activate(None)).map_err(failed)?;
        rx.iter_mut().try_for_each(device::Receiver::start).map_err(failed)?;

        let (outgoing, frames) = bounded(plan.frames_in(0.02));
        let (out, incoming) = unbounded();
        let (alive, running) = bounded(0);
        let (notes_in, notes_out) = (tx.is_some() && rx.is_some()).then(unbounded).unzip();
        let session = Self {
            shared: shared.clone(),
            plan,
            shedder: Mutex::default(),
            outgoing,
            incoming,
            running,
        };
        if let Some(rx) = rx {
            let receive = Receive::new(rx, plan, shared.clone(), notes_out, out);
            session.spawn(false, alive.clone(), move || receive.run())?;
        }
        if let Some(tx) = tx {
            let writer = Writer::new(tx, plan, shared.clone());
            session.spawn(true, alive, move || match notes_in {
                Some(notes) if plan.timed => {
                    feed(Timed::new(writer, plan, shared.clone(), notes), &frames, &shared)
                }
                notes => feed(Untimed::new(writer, plan, shared.clone(), notes), &frames, &shared),
            })?;
        }
        Ok(session)
    }

    /// Runs a stream's thread. If it fails or panics, the other one stops as well.
    fn spawn(
        &self,
        transmits: bool,
        alive: Sender<()>,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let shared = self.shared.clone();
        shared.update(|state| state.transmitting |= transmits);
        let name = if transmits { "radio-tx" } else { "radio-rx" };
        let thread = std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let raised = raise_priority();
            shared.lock().health.raised_priority = raised;
            let outcome = catch_unwind(AssertUnwindSafe(work))
                .unwrap_or_else(|_| Err(Error::failed(format!("the thread {name} panicked"))));
            if let Err(error) = outcome {
                shared.halt(Some(error));
            }
            shared.update(|state| state.transmitting &= !transmits);
            drop(alive);
        });
        thread.map(drop).map_err(|error| Error::failed(format!("cannot start {name}: {error}")))
    }

    pub fn tuning(&self) -> Tuning {
        self.shared.lock().health.tuning
    }

    pub fn health(&self) -> Health {
        self.shared.lock().health.clone()
    }

    /// Queues a frame, and waits while the queue is full. A halted radio discards it.
    pub fn transmit(&self, frame: F) -> Result<()> {
        require!(
            frame.samples().len() == self.plan.frame_samples,
            "a frame has {} samples to transmit, but the radio was started for {}",
            frame.samples().len(),
            self.plan.frame_samples
        );
        self.enqueue(Some(frame))
    }

    fn enqueue(&self, item: Option<F>) -> Result<()> {
        let mut select = Select::new();
        select.send(&self.outgoing);
        while !self.shared.halted() {
            if let Ok(room) = select.select_timeout(10 * TICK) {
                match room.send(&self.outgoing, item) {
                    Ok(()) => return Ok(()),
                    Err(_) => break,
                }
            }
        }
        self.shared.wait_until(CLOSE_LIMIT, |state| !state.transmitting);
        self.shared.outcome()
    }

    /// Sends what is queued, and waits until the transmitter is off.
    pub fn finish(&self) -> Result<()> {
        self.enqueue(None)?;
        self.shared.wait_until(Duration::MAX, |state| !state.transmitting || state.halted);
        self.shared.outcome()
    }

    /// Whether to shed the oldest frame.
    fn sheds(&self, frame: &Received<F>) -> bool {
        let most = self.plan.queue_frames(frame.channels.len()) / 2;
        let limits = Limits {
            room: self.plan.frames_in(self.plan.buffer_s).min(most),
            memory: self.plan.frames_in(OVERLOAD_S),
        };
        let mut shedder = self.shedder.lock().unwrap_or_else(PoisonError::into_inner);
        let sheds = shedder.sheds(frame.index, self.incoming.len(), limits);
        if sheds {
            self.shared.count(|health| &mut health.shed);
        }
        sheds
    }

    /// Waits at most `wait` for the next frame.
    pub fn receive(&self, wait: Duration) -> Result<Next<F>> {
        match receive_within(&self.incoming, wait) {
            Ok(received) => {
                Ok(Next::Frame(Received { is_shed: self.sheds(&received), ..received }))
            }
            Err(RecvTimeoutError::Timeout) if !self.shared.halted() => Ok(Next::NotYet),
            Err(_) => {
                self.halt();
                self.shared.outcome().map(|()| Next::End)
            }
        }
    }
}

impl<F> Session<F> {
    /// Stops both streams at once, and waits until they are closed.
    pub fn halt(&self) {
        self.shared.halt(None);
        let _ = self.running.recv_timeout(CLOSE_LIMIT);
    }
}

impl<F> Drop for Session<F> {
    fn drop(&mut self) {
        self.halt();
    }
}

/// As `recv_timeout`. That spins before it sleeps, as `send_timeout` does, and so takes a core from
/// the processing. A selection does not.
fn receive_within<T>(queue: &Receiver<T>, wait: Duration) -> Result<T, RecvTimeoutError> {
    let mut select = Select::new();
    select.recv(queue);
    let ready = select.select_timeout(wait).map_err(|_| RecvTimeoutError::Timeout)?;
    Ok(ready.recv(queue)?)
}

fn feed<F>(
    mut sender: impl Transmit<F>,
    frames: &Receiver<Option<F>>,
    shared: &Shared,
) -> Result<()> {
    while !shared.halted() {
        match receive_within(frames, TICK) {
            Ok(Some(frame)) => sender.send(frame)?,
            Ok(None) | Err(RecvTimeoutError::Disconnected) => return sender.finish(),
            Err(RecvTimeoutError::Timeout) => sender.idle(),
        }
    }
    Ok(())
}

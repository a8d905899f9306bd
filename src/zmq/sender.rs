//! A PUSH, a PUB or a REP socket that binds. Each peer has a thread, and every queue is bounded.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{self as channel, RecvTimeoutError, SendTimeoutError, TrySendError};

use super::Pattern;
use super::connection::{Connection, TICK, refused};
use crate::{Error, Result};

const MAX_PEERS: usize = 16;
/// Messages that wait for a PULL or a REQ peer, and for each subscriber.
const QUEUED_MESSAGES: usize = 4;
const QUEUED_PER_SUBSCRIBER: usize = 256;
/// A peer sends only requests and subscriptions.
const MAX_REQUEST_BYTES: usize = 4096;
const MAX_HANDSHAKE: Duration = Duration::from_secs(5);
/// A wait is logged once it has lasted this long. Subscribers get as long to catch up at the end.
const QUIET: Duration = Duration::from_secs(1);

type Message = Arc<Vec<u8>>;

struct Shared {
    address: SocketAddr,
    pattern: Pattern,
    /// The one queue from which PULL and REQ peers take turns.
    queue: channel::Receiver<Message>,
    subscribers: Mutex<Vec<channel::Sender<Message>>>,
    /// No more messages come, and then also that those in the queues are given up.
    is_ending: AtomicBool,
    is_abandoned: AtomicBool,
}

pub(crate) struct Sender {
    shared: Arc<Shared>,
    queue: channel::Sender<Message>,
    listener: Option<JoinHandle<()>>,
    timeout: Duration,
    pauses: u64,
    dropped: u64,
}

impl Sender {
    /// `timeout` is the longest wait for a PULL or a REQ peer to take a message.
    pub(crate) fn bind(address: SocketAddr, pattern: Pattern, timeout: Duration) -> Result<Self> {
        let failed = |error: io::Error| {
            Error::failed(format!("cannot bind tcp://{address}: {error}; choose another address"))
        };
        let listener = TcpListener::bind(address).map_err(failed)?;
        listener.set_nonblocking(true).map_err(failed)?;
        if !address.ip().is_loopback() {
            tracing::warn!("anyone who can reach tcp://{address} can read it, with no password");
        }
        let (queue, taken) = channel::bounded(QUEUED_MESSAGES);
        let shared = Arc::new(Shared {
            address,
            pattern,
            queue: taken,
            subscribers: Mutex::default(),
            is_ending: false.into(),
            is_abandoned: false.into(),
        });
        let own = Arc::clone(&shared);
        let thread = std::thread::Builder::new().spawn(move || own.accept(&listener));
        let listener = Some(thread.map_err(failed)?);
        Ok(Self { shared, queue, listener, timeout, pauses: 0, dropped: 0 })
    }

    /// The messages that subscribers have missed because they were too slow.
    pub(crate) fn dropped(&self) -> u64 {
        self.dropped
    }

    /// A PUB socket never waits. The others wait for room, unless the run `is_stopping`.
    pub(crate) fn send(&mut self, message: Vec<u8>, is_stopping: &dyn Fn() -> bool) -> Result<()> {
        let (mut message, began) = (Arc::new(message), Instant::now());
        if self.shared.pattern == Pattern::Pub {
            self.publish(&message);
            return Ok(());
        }
        let mut is_counted = false;
        while let Err(SendTimeoutError::Timeout(back)) =
            self.queue.send_timeout(message, if is_stopping() { Duration::ZERO } else { TICK })
        {
            if is_stopping() {
                break;
            }
            message = back;
            self.keep_waiting(began.elapsed(), &mut is_counted)?;
        }
        Ok(())
    }

    /// Waits until the queued messages have been sent, and closes the socket.
    pub(crate) fn finish(&mut self, is_stopping: &dyn Fn() -> bool) -> Result<()> {
        let (mut began, mut is_counted, mut left) = (Instant::now(), false, self.queue.len());
        while !self.queue.is_empty() && !is_stopping() {
            if std::mem::replace(&mut left, self.queue.len()) != left {
                began = Instant::now();
            }
            self.keep_waiting(began.elapsed(), &mut is_counted)?;
            std::thread::sleep(TICK / 10);
        }
        self.shared.is_ending.store(true, Relaxed);
        while self.listener.as_ref().is_some_and(|thread| !thread.is_finished()) {
            if self.shared.pattern != Pattern::Pub && !is_stopping() {
                self.keep_waiting(began.elapsed(), &mut is_counted)?;
            } else if began.elapsed() > QUIET {
                break;
            }
            std::thread::sleep(TICK / 10);
        }
        Ok(())
    }

    fn keep_waiting(&mut self, waited: Duration, is_counted: &mut bool) -> Result<()> {
        let (address, peer) = (self.shared.address, self.shared.pattern.names()[1]);
        if waited >= self.timeout {
            return Err(Error::failed(format!(
                "no {peer} socket has read from tcp://{address} for {} s; start the receiver, raise `timeout_s`, or set `socket` to pub, which never waits",
                self.timeout.as_secs_f64()
            )));
        }
        if waited >= QUIET && !std::mem::replace(is_counted, true) {
            self.pauses += 1;
            if self.pauses.is_power_of_two() {
                tracing::warn!("waiting for a {peer} socket to read from tcp://{address}");
            }
        }
        Ok(())
    }

    fn publish(&mut self, message: &Message) {
        self.shared.subscribers().retain(|subscriber| {
            let outcome = subscriber.try_send(Arc::clone(message));
            if let Err(TrySendError::Full(_)) = outcome {
                self.dropped += 1;
                if self.dropped == 1 {
                    tracing::warn!(
                        "a subscriber of tcp://{} is too slow, and misses messages",
                        self.shared.address
                    );
                }
            }
            !matches!(outcome, Err(TrySendError::Disconnected(_)))
        });
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.shared.is_ending.store(true, Relaxed);
        self.shared.is_abandoned.store(true, Relaxed);
        let _ = self.listener.take().map(JoinHandle::join);
    }
}

impl Shared {
    fn subscribers(&self) -> MutexGuard<'_, Vec<channel::Sender<Message>>> {
        self.subscribers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns once the socket is ending and every peer has been served.
    fn accept(&self, listener: &TcpListener) {
        std::thread::scope(|scope| {
            let mut peers = Vec::new();
            while !self.is_ending.load(Relaxed) {
                let Ok((stream, from)) = listener.accept() else {
                    std::thread::sleep(TICK / 5);
                    continue;
                };
                peers.retain(|peer: &std::thread::ScopedJoinHandle<'_, ()>| !peer.is_finished());
                if peers.len() < MAX_PEERS {
                    let serve = move || self.report(from, self.serve(stream));
                    peers.extend(std::thread::Builder::new().spawn_scoped(scope, serve));
                }
            }
        });
    }

    fn report(&self, from: SocketAddr, outcome: io::Result<()>) {
        match outcome {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                tracing::warn!("{from} is not let in to tcp://{}: {error}", self.address);
                // ZeroMQ tries again ten times a second, which would flood the log.
                let began = Instant::now();
                while began.elapsed() < MAX_HANDSHAKE && !self.is_ending.load(Relaxed) {
                    std::thread::sleep(TICK);
                }
            }
            Err(_) if !self.is_ending.load(Relaxed) => tracing::warn!(
                "{from} has left tcp://{}, and what was on its way there is lost",
                self.address
            ),
            _ => {}
        }
    }

    fn serve(&self, stream: TcpStream) -> io::Result<()> {
        let patience = &mut |waited| waited < MAX_HANDSHAKE && !self.is_ending.load(Relaxed);
        let [own, wanted] = self.pattern.names();
        let mut connection = Connection::open(stream, patience)?;
        connection.send_type(own, patience)?;
        let theirs = connection.receive_type(patience)?;
        if theirs.trim_start_matches('X') != wanted {
            return Err(refused(format!(
                "it is a {theirs} socket, and a {own} socket sends to {wanted}; change `socket`"
            )));
        }
        let mut queue = self.queue.clone();
        if self.pattern == Pattern::Pub {
            // Subscribers drop the topics that they did not ask for, so each gets everything.
            let subscription;
            (subscription, queue) = channel::bounded(QUEUED_PER_SUBSCRIBER);
            self.subscribers().push(subscription);
        }
        let (replies, mut request) = (self.pattern == Pattern::Rep, Vec::new());
        let mut listened = Instant::now();
        'messages: loop {
            if replies {
                let patience = &mut |_| !self.is_ending.load(Relaxed);
                connection.receive(&mut request, MAX_REQUEST_BYTES, patience)?;
            }
            let message = loop {
                let is_ending = self.is_ending.load(Relaxed);
                if !replies && listened.elapsed() > TICK {
                    connection.answer_pings(&mut |waited| waited < MAX_HANDSHAKE)?;
                    listened = Instant::now();
                }
                match queue.recv_timeout(if is_ending { Duration::ZERO } else { TICK }) {
                    Ok(message) => break message,
                    Err(RecvTimeoutError::Timeout) if !is_ending => {}
                    Err(_) => break 'messages,
                }
            };
            connection.send(&message, replies, &mut |_| !self.is_abandoned.load(Relaxed))?;
            if self.is_abandoned.load(Relaxed) {
                break;
            }
        }
        connection.close();
        Ok(())
    }
}

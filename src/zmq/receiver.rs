//! A socket that connects, and receives from a PUSH, a PUB or a REP socket, whichever it finds.
//!
//! It does not connect again after a break, since nothing would say how many samples it had missed.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use super::Pattern;
use super::connection::{Connection, Patience, TICK, refused};
use crate::{Error, Result, limits};

/// A wait is logged once it has lasted this long.
const QUIET: Duration = Duration::from_secs(1);
/// The items that a request asks for. GNU Radio replies with those that it has.
const REQUESTED_ITEMS: u32 = 1 << 16;

#[derive(Debug)]
pub(crate) struct Receiver {
    address: SocketAddr,
    timeout: Duration,
    peer: Option<(Connection, Pattern)>,
    messages: u64,
    /// Waits that have lasted for [`QUIET`]. They are logged ever more seldom.
    pauses: u64,
}

impl Receiver {
    /// It connects at the first call of [`receive`](Self::receive).
    pub(crate) fn new(address: SocketAddr, timeout: Duration) -> Self {
        Self { address, timeout, peer: None, messages: 0, pauses: 0 }
    }

    /// The peer's kind of socket, once a message has come.
    pub(crate) fn pattern(&self) -> Option<Pattern> {
        self.peer.as_ref().map(|(_, pattern)| *pattern)
    }

    /// Reads the next message into `body`. Returns false once the peer has closed or fallen silent.
    pub(crate) fn receive(&mut self, body: &mut Vec<u8>) -> Result<bool> {
        let (address, timeout, began) = (self.address, self.timeout, Instant::now());
        let (is_first, pauses, mut is_counted) = (self.messages == 0, &mut self.pauses, false);
        let mut patience = |waited: Duration| {
            if waited >= QUIET && !std::mem::replace(&mut is_counted, true) {
                *pauses += 1;
                if pauses.is_power_of_two() {
                    tracing::warn!("waiting for samples from tcp://{address}");
                }
            }
            waited < timeout
        };
        let error = loop {
            match attempt(&mut self.peer, address, timeout, body, &mut patience) {
                Ok(()) => {
                    self.messages += 1;
                    return Ok(true);
                }
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    return Err(Error::failed(error.to_string()));
                }
                // Until the first message nothing can have been missed.
                Err(_) if is_first && patience(began.elapsed()) => {
                    self.peer = None;
                    std::thread::sleep(TICK);
                }
                Err(error) => break error,
            }
        };
        let seconds = timeout.as_secs_f64();
        match (is_first, error.kind() == ErrorKind::TimedOut) {
            (true, _) if self.peer.is_some() => Err(Error::failed(format!(
                "it sent nothing in {seconds} s; check that its flowgraph runs, or raise --timeout"
            ))),
            (true, _) => Err(Error::failed(format!(
                "no ZeroMQ socket answered in {seconds} s ({error}); start the sender and let it bind this address, or raise --timeout"
            ))),
            (false, true) => {
                tracing::warn!(
                    "tcp://{address} has sent nothing for {seconds} s, so its stream ends here; raise --timeout to wait longer"
                );
                Ok(false)
            }
            (false, false) => {
                tracing::info!(
                    "tcp://{address} has closed the connection, so its stream ends here; if the sender was restarted, start this run again too"
                );
                Ok(false)
            }
        }
    }
}

fn attempt(
    peer: &mut Option<(Connection, Pattern)>,
    address: SocketAddr,
    timeout: Duration,
    body: &mut Vec<u8>,
    patience: Patience<'_>,
) -> io::Result<()> {
    let (connection, pattern) = match peer {
        Some(peer) => peer,
        None => peer.insert(connect(address, timeout, patience)?),
    };
    if *pattern == Pattern::Rep {
        connection.send(&REQUESTED_ITEMS.to_le_bytes(), true, patience)?;
    }
    connection.receive(body, limits::MESSAGE_BYTES, patience)
}

fn connect(
    address: SocketAddr,
    timeout: Duration,
    patience: Patience<'_>,
) -> io::Result<(Connection, Pattern)> {
    let mut guesses = [Pattern::Push, Pattern::Pub, Pattern::Rep].into_iter();
    let (mut connection, theirs, has_spoken) = loop {
        let stream = TcpStream::connect_timeout(&address, timeout.min(2 * QUIET).max(TICK))?;
        let mut connection = Connection::open(stream, patience)?;
        // libzmq names its type unasked. RFC 23 lets a peer wait for ours, which must then be guessed.
        if (0..4).any(|_| connection.has_input(true).unwrap_or(true)) {
            let theirs = connection.receive_type(patience)?;
            break (connection, theirs, false);
        }
        let guess = guesses.next().ok_or_else(|| {
            refused("it refused the handshake; give the address of a PUSH, a PUB or a REP socket")
        })?;
        connection.send_type(guess.names()[1], patience)?;
        if let Some(theirs) =
            connection.receive_type(patience).ok().filter(|own| own.ends_with(guess.names()[0]))
        {
            break (connection, theirs, true);
        }
    };
    let pattern = match theirs.as_str() {
        "PUSH" => Pattern::Push,
        "PUB" | "XPUB" => Pattern::Pub,
        "REP" => Pattern::Rep,
        _ => {
            return Err(refused(format!(
                "it is a {theirs} socket; give the address of a PUSH, a PUB or a REP socket"
            )));
        }
    };
    if !has_spoken {
        connection.send_type(pattern.names()[1], patience)?;
    }
    if pattern == Pattern::Pub {
        // This subscribes to every topic.
        connection.send(&[1], false, patience)?;
    }
    Ok((connection, pattern))
}

//! One TCP connection: the greeting, the handshake and the framing of messages.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

/// A read or a write that makes no progress asks this often whether to go on waiting.
pub(super) const TICK: Duration = Duration::from_millis(50);

/// The flags of a ZMTP frame.
const MORE: u8 = 1;
const LONG: u8 = 2;
const COMMAND: u8 = 4;
const MAX_COMMAND_BYTES: usize = 1 << 16;
const READY: &[u8] = b"\x05READY";
const PING: &[u8] = b"\x04PING";
const SOCKET_TYPE: &[u8] = b"Socket-Type";

/// Is told how long nothing has moved, and returns whether to go on waiting. If it does not, the
/// call fails with [`ErrorKind::TimedOut`].
pub(super) type Patience<'a> = &'a mut dyn FnMut(Duration) -> bool;

#[derive(Debug)]
pub(super) struct Connection(BufReader<TcpStream>);

/// An error in what the peer sent, as opposed to a lost connection.
pub(super) fn refused(complaint: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, complaint.into())
}

/// Repeats `step`, which moves bytes from an offset on, until `length` have been moved.
fn transfer(
    length: usize,
    patience: Patience<'_>,
    mut step: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let (mut done, mut since) = (0, Instant::now());
    while done < length {
        match step(done).map_err(|error| (error.kind(), error)) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => (done, since) = (done + count, Instant::now()),
            Err((ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted, _)) => {
                if !patience(since.elapsed()) {
                    return Err(ErrorKind::TimedOut.into());
                }
            }
            Err((_, error)) => return Err(error),
        }
    }
    Ok(())
}

impl Connection {
    /// Exchanges greetings.
    pub(super) fn open(stream: TcpStream, patience: Patience<'_>) -> io::Result<Self> {
        stream.set_nonblocking(false)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TICK))?;
        stream.set_write_timeout(Some(TICK))?;
        let mut connection = Self(BufReader::new(stream));
        let mut own = [0; 64];
        own[..16].copy_from_slice(b"\xff\0\0\0\0\0\0\0\0\x7f\x03\0NULL");
        connection.write(&own, patience)?;

        let mut theirs = [0; 64];
        connection.fill(&mut theirs[..11], patience)?;
        if theirs[0] != 0xff || theirs[9] & 1 == 0 || theirs[10] < 3 {
            return Err(refused("it does not speak ZeroMQ 4 or later; check the port"));
        }
        connection.fill(&mut theirs[11..], patience)?;
        if theirs[12..32] != own[12..32] {
            return Err(refused(
                "it asks for authentication, which fullframe lacks; turn that off",
            ));
        }
        Ok(connection)
    }

    pub(super) fn send_type(&mut self, name: &str, patience: Patience<'_>) -> io::Result<()> {
        let (key, value) = ([SOCKET_TYPE.len() as u8], (name.len() as u32).to_be_bytes());
        let body = [READY, &key, SOCKET_TYPE, &value, name.as_bytes()].concat();
        self.write_frame(COMMAND, &body, patience)
    }

    /// The type of the peer's socket, such as `PUSH`.
    pub(super) fn receive_type(&mut self, patience: Patience<'_>) -> io::Result<String> {
        let mut body = Vec::new();
        self.read_frame(&mut body, MAX_COMMAND_BYTES, patience)?;
        let find = || {
            let mut rest = body.strip_prefix(READY)?;
            loop {
                let length = *rest.split_off_first()?;
                let key = rest.split_off(..usize::from(length))?;
                let length = u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
                let value = rest.split_off(..length as usize)?;
                if key.eq_ignore_ascii_case(SOCKET_TYPE) {
                    return Some(value[..value.len().min(16)].escape_ascii().to_string());
                }
            }
        };
        find().ok_or_else(|| refused("it refused the handshake; check the port"))
    }

    /// Reads a message's last part into `body`. Earlier parts are a topic or a reply's envelope.
    pub(super) fn receive(
        &mut self,
        body: &mut Vec<u8>,
        max_bytes: usize,
        patience: Patience<'_>,
    ) -> io::Result<()> {
        while self.read_frame(body, max_bytes, patience)? & (MORE | COMMAND) != 0 {}
        Ok(())
    }

    /// Sends a message. A request or a reply has the envelope in front, which is an empty part.
    pub(super) fn send(
        &mut self,
        body: &[u8],
        has_envelope: bool,
        patience: Patience<'_>,
    ) -> io::Result<()> {
        if has_envelope {
            self.write_frame(MORE, &[], patience)?;
        }
        self.write_frame(0, body, patience)
    }

    /// Whether the peer has sent anything, waiting one [`TICK`] for it if asked to.
    pub(super) fn has_input(&mut self, waits: bool) -> io::Result<bool> {
        self.0.get_ref().set_nonblocking(!waits)?;
        let has_input = self.0.fill_buf().is_ok_and(|bytes| !bytes.is_empty());
        self.0.get_ref().set_nonblocking(false).map(|()| has_input)
    }

    /// Answers the heartbeats of a peer that sends no messages.
    pub(super) fn answer_pings(&mut self, patience: Patience<'_>) -> io::Result<()> {
        while self.has_input(false)? {
            self.read_frame(&mut Vec::new(), MAX_COMMAND_BYTES, patience)?;
        }
        Ok(())
    }

    /// Closing with unread input would reset the connection, and lose what is still under way.
    pub(super) fn close(mut self) {
        let _ = self.0.get_ref().shutdown(Shutdown::Write);
        let _ = self.fill(&mut [0; 4096], &mut |waited| waited < 4 * TICK);
    }

    fn read_frame(
        &mut self,
        body: &mut Vec<u8>,
        max_bytes: usize,
        patience: Patience<'_>,
    ) -> io::Result<u8> {
        let (mut flags, mut length) = ([0], [0; 8]);
        self.fill(&mut flags, patience)?;
        self.fill(&mut length[if flags[0] & LONG == 0 { 7 } else { 0 }..], patience)?;
        let length = u64::from_be_bytes(length);
        if length > max_bytes as u64 {
            return Err(refused(format!(
                "it sends a message of {length} bytes, over the limit of {max_bytes}; send shorter ones"
            )));
        }
        body.resize(length as usize, 0);
        self.fill(body, patience)?;
        // RFC 37: the answer repeats what follows a time to live of two bytes.
        if let Some([_, _, context @ ..]) =
            body.strip_prefix(PING).filter(|_| flags[0] & COMMAND != 0)
        {
            self.write_frame(COMMAND, &[b"\x04PONG", context].concat(), patience)?;
        }
        Ok(flags[0])
    }

    fn write_frame(&mut self, flags: u8, body: &[u8], patience: Patience<'_>) -> io::Result<()> {
        let header = match u8::try_from(body.len()) {
            Ok(length) => vec![flags, length],
            Err(_) => [&[flags | LONG][..], &(body.len() as u64).to_be_bytes()].concat(),
        };
        self.write(&header, patience)?;
        self.write(body, patience)
    }

    fn fill(&mut self, bytes: &mut [u8], patience: Patience<'_>) -> io::Result<()> {
        transfer(bytes.len(), patience, |done| self.0.read(&mut bytes[done..]))
    }

    fn write(&mut self, bytes: &[u8], patience: Patience<'_>) -> io::Result<()> {
        transfer(bytes.len(), patience, |done| self.0.get_mut().write(&bytes[done..]))
    }
}

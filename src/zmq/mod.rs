//! ZeroMQ over TCP: version 3.0 of its wire protocol (ZMTP, RFC 23), with no authentication.
//!
//! The `zeromq` crate is not used, because it cannot cap a message's size. The `zmq` crate would build
//! libzmq, and so need a C++ compiler.

mod connection;
mod receiver;
#[cfg(feature = "runtime")]
mod sender;

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

pub(crate) use receiver::Receiver;
#[cfg(feature = "runtime")]
pub(crate) use sender::Sender;

use crate::{Error, Result, text};

const SCHEME: &str = "tcp://";

/// The kind of socket that sends. Its peer is a PULL, a SUB or a REQ socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pattern {
    Push,
    Pub,
    Rep,
}

impl Pattern {
    /// The names of the sending and of the receiving socket.
    fn names(self) -> [&'static str; 2] {
        match self {
            Self::Push => ["PUSH", "PULL"],
            Self::Pub => ["PUB", "SUB"],
            Self::Rep => ["REP", "REQ"],
        }
    }
}

/// Whether a recording's name is that of a socket.
pub(crate) fn is_address(name: &str) -> bool {
    name.get(..SCHEME.len()).is_some_and(|start| start.eq_ignore_ascii_case(SCHEME))
}

/// Reads `tcp://HOST:PORT`. A port alone means this computer, and the host `*` every interface.
pub(crate) fn address(written: &str) -> Result<SocketAddr> {
    let written = written.trim();
    let rest = if is_address(written) { &written[SCHEME.len()..] } else { written };
    let (host, port) = rest.rsplit_once(':').unwrap_or(("", rest));
    let Ok(port @ 1..) = port.parse::<u16>() else {
        return Err(Error::invalid(format!(
            "`{}` is not an address; write a port such as 5555, or tcp://HOST:PORT",
            text::printable(written)
        )));
    };
    match host {
        "" | "localhost" => Ok((Ipv4Addr::LOCALHOST, port).into()),
        "*" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
        // libzmq listens only on IPv4 unless it is told otherwise.
        _ => (rest.to_socket_addrs().ok())
            .and_then(|found| found.min_by_key(SocketAddr::is_ipv6))
            .ok_or_else(|| {
                Error::invalid(format!(
                    "the host `{}` is not known; check its name, or give its IP address",
                    text::printable(host)
                ))
            }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_written_host_leaves_loopback() {
        for written in ["5555", ":5555", "tcp://5555", "TCP://:5555", " tcp://localhost:5555"] {
            assert_eq!(address(written).ok(), "127.0.0.1:5555".parse().ok(), "{written}");
        }
        assert!(address("tcp://*:5555").unwrap().ip().is_unspecified());
        assert!(address("tcp://[::1]:5555").unwrap().is_ipv6());
        for wrong in ["", "0", "70000", "tcp://127.0.0.1", "ipc:///tmp/samples"] {
            assert!(address(wrong).is_err(), "{wrong}");
        }
    }
}

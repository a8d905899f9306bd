//! The `path` or `udp` at either end of the link.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use crate::flowgraph::Setup;
use crate::{Result, text};

#[derive(Debug, Clone)]
pub(super) enum Endpoint {
    /// Standard input or output.
    Standard,
    Path(PathBuf),
    Udp(SocketAddr),
    Nowhere,
}

impl Endpoint {
    pub(super) fn read(setup: &Setup<'_>) -> Result<Self> {
        match (setup.optional("path", Setup::path)?, setup.optional("udp", Setup::text)?) {
            (Some(_), Some(_)) => Err(setup.error("udp", "cannot be set beside `path`; keep one")),
            (Some(path), None) if path.as_os_str() == "-" => Ok(Self::Standard),
            (Some(path), None) => Ok(Self::Path(path)),
            (None, Some(written)) => parse(&written).map(Self::Udp).ok_or_else(|| {
                let written = text::printable(&written);
                setup.error("udp", format!("is `{written}`; give a port such as 9000, or a numeric address such as 127.0.0.1:9000"))
            }),
            (None, None) => Ok(Self::Nowhere),
        }
    }
}

/// A port alone means this machine. No name is looked up.
pub(in crate::blocks) fn parse(written: &str) -> Option<SocketAddr> {
    let written = written.trim();
    let port = written.strip_prefix("localhost:").or(written.strip_prefix(':')).unwrap_or(written);
    port.parse().map(|port| (Ipv4Addr::LOCALHOST, port).into()).or(written.parse()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_written_address_leaves_loopback() {
        for written in ["9000", ":9000", "localhost:9000", " 127.0.0.1:9000"] {
            assert_eq!(parse(written), "127.0.0.1:9000".parse().ok());
        }
        assert!(parse("0.0.0.0:9000").is_some_and(|address| address.ip().is_unspecified()));
        assert!(parse("[::1]:9000").is_some_and(|address| address.is_ipv6()));
        assert_eq!(["", "70000", "127.0.0.1", "name:1"].map(parse), [None; 4]);
    }
}

//! Delivers the user's bytes to a file, a pipe or UDP, and fails if any are missing.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::address::Endpoint;
use super::out_file::OutFile;
use super::part;
use crate::blocks::output::{OVERWRITE, Printed, claim_standard_output, reserve};
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup};
use crate::link::Packets;
use crate::link::{Framing, Reassembler};
use crate::recording::{Draft, Kind, is_sink, unwritable};
use crate::{Error, Result};

pub(in crate::blocks) const TYPE: BlockType = BlockType::new("received", "Delivers the bytes to a file or UDP, and fails if any are missing.", build)
    .needs(&["packets"])
    .sink()
    .params(&[
        Param::path("path", "The file or pipe to write, or - for standard output. A file gets this name only when the transfer is complete.").or("none"),
        Param::text("udp", "Instead, send datagrams to this port of loopback, or to ADDRESS:PORT.").or("none"),
        Param::boolean("stop_at_end", "End the run when the transmitter's stream ends.").default("false"),
        Param::boolean("optional", "With neither `path` nor `udp`, missing bytes are only a warning.").default("false"),
        OVERWRITE,
    ]);

enum Output {
    File(OutFile),
    /// A pipe cannot seek, so missing bytes are left out.
    Pipe(Box<dyn Write + Send>, PathBuf),
    Udp(UdpSocket, SocketAddr),
    Nowhere,
}

struct Received {
    to: Endpoint,
    output: Output,
    stream: Reassembler,
    stop_at_end: bool,
    is_optional: bool,
    /// The transmitter started again before the stream had ended.
    restarted: bool,
    trailing_errors: u64,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let to = Endpoint::read(setup)?;
    match &to {
        Endpoint::Udp(address) if address.port() == 0 => {
            return Err(setup.error("udp", "has port 0; give the port that the reader listens on"));
        }
        Endpoint::Path(path) if path != Path::new("/dev/stdout") => {
            reserve(setup, path, Kind::Irreplaceable)?;
        }
        Endpoint::Path(_) | Endpoint::Standard => claim_standard_output(setup, Printed::Payload)?,
        _ => {}
    }
    Ok(Box::new(Received {
        to,
        output: Output::Nowhere,
        stream: Reassembler::new(),
        stop_at_end: setup.boolean("stop_at_end")?,
        is_optional: setup.boolean("optional")?,
        restarted: false,
        trailing_errors: 0,
        context: setup.context().clone(),
    }))
}

impl Output {
    fn open(to: &Endpoint) -> Result<Self> {
        Ok(match to {
            Endpoint::Standard => Self::Pipe(Box::new(std::io::stdout()), "standard output".into()),
            Endpoint::Path(path) if is_sink(path) => {
                Self::Pipe(Box::new(Draft::create(path)?.file), path.clone())
            }
            Endpoint::Path(path) => Self::File(OutFile::create(path)?),
            Endpoint::Udp(address) => {
                let own: IpAddr = match address.ip() {
                    ip if ip.is_loopback() && ip.is_ipv4() => Ipv4Addr::LOCALHOST.into(),
                    ip if ip.is_loopback() => ip,
                    IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                    IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
                };
                Self::Udp(
                    UdpSocket::bind((own, 0)).map_err(|error| unsent(address, &error))?,
                    *address,
                )
            }
            Endpoint::Nowhere => Self::Nowhere,
        })
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        match self {
            Self::File(file) => file.write_at(offset, bytes),
            Self::Pipe(pipe, name) => pipe
                .write_all(bytes)
                .and_then(|()| pipe.flush())
                .map_err(|error| unwritable(name, &error)),
            Self::Udp(socket, address) => {
                socket.send_to(bytes, *address).map(drop).map_err(|error| unsent(address, &error))
            }
            Self::Nowhere => Ok(()),
        }
    }
}

fn unsent(address: &SocketAddr, error: &std::io::Error) -> Error {
    Error::failed(format!("cannot send to UDP {address}: {error}"))
}

impl Received {
    /// Whether loss is no error, which holds for datagrams that are forwarded as datagrams or
    /// discarded, and for optional bytes that nobody asked for.
    fn tolerates_loss(&self) -> bool {
        let are_datagrams = self.stream.framing() == Some(Framing::Datagrams);
        match self.to {
            Endpoint::Udp(_) => are_datagrams,
            Endpoint::Nowhere => are_datagrams || self.is_optional,
            _ => false,
        }
    }

    fn check(&self) -> Result<()> {
        let checked = self.stream.check();
        let complaint = match checked {
            _ if self.restarted => "the transmitter started again",
            Ok(()) if self.stream.has_ended() => return checked,
            Ok(()) if self.trailing_errors > 0 => {
                "the last packets were damaged, and may have held more"
            }
            Ok(()) if self.context.error().is_some() => "the run failed before the stream ended",
            _ => return checked,
        };
        Err(checked.err().map_or(Error::failed(complaint), |error| error.at(complaint)))
    }
}

impl Block for Received {
    fn start(&mut self) -> Result<()> {
        self.output = Output::open(&self.to)?;
        Ok(())
    }

    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let packets: &Packets = part(&frame, "packets")?;
        self.trailing_errors = packets.trailing_errors;
        for packet in &packets.good {
            if self.stream.is_from_another_stream(packet) {
                if self.tolerates_loss() {
                    self.stream = Reassembler::new();
                } else if !self.stream.has_ended() {
                    self.restarted = true;
                }
            }
            if !self.restarted {
                self.stream.push(packet, |offset, bytes| self.output.write(offset, bytes))?;
            }
        }
        if self.restarted || (self.stop_at_end && self.stream.has_ended()) {
            self.context.stop();
        }
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        let (checked, bytes) = (self.check(), self.stream.delivered_bytes());
        let missing = self.stream.missing_bytes();
        self.context.publish(
            "received",
            json!({ "bytes": bytes, "missing_bytes": missing, "complete": checked.is_ok() }),
        );
        match (checked, std::mem::replace(&mut self.output, Output::Nowhere)) {
            (Ok(()), Output::File(file)) => {
                let path = file.complete()?;
                tracing::info!("received {bytes} bytes into {}", path.display());
            }
            (Ok(()), _) => tracing::info!("received {bytes} bytes"),
            (Err(fault), _) if self.tolerates_loss() => tracing::warn!("{fault}"),
            (Err(fault), Output::File(file)) if bytes > 0 => {
                let kept = file.keep_partial().map_or_else(
                    |error| error.to_string(),
                    |path| format!("what arrived is in {}, with zeros in the gaps", path.display()),
                );
                return Err(Error::failed(format!("the transfer is incomplete: {fault}; {kept}")));
            }
            (Err(fault), _) => return Err(fault.at("the transfer is incomplete")),
        }
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        match &self.to {
            Endpoint::Standard => Scheduling::OwnThread,
            Endpoint::Path(path) if is_sink(path) => Scheduling::OwnThread,
            _ => Scheduling::InOrder,
        }
    }
}

//! A small blocking NETCONF client, for the commands and the collector.

use std::fmt;
use std::io::{self, Read, Write};

use anyhow::{Context, anyhow};
use homeward_yang::schema::module::NETCONF;
use homeward_yang::{Error, Node, TreeLimits};

use super::framing::{Decoder, Framing, FramingError};
use super::hello;
use crate::tls;

/// The longest message taken from an agent, over any transport. A record or an update has at most
/// 32 MiB, which JSON's escapes can make six times as much.
pub const MAX_MESSAGE: usize = 256 << 20;

/// A message that was passed over for its length. The session can go on.
#[derive(Debug)]
pub struct TooLong;

impl fmt::Display for TooLong {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        FramingError::TooBig(MAX_MESSAGE).fmt(out)
    }
}

impl std::error::Error for TooLong {}

pub type Received = Result<Vec<u8>, TooLong>;

/// The client's end of one NETCONF session. It owns the stream, and the bytes that are not yet
/// framed.
///
/// After `open`, `call` runs a request to its reply. Where notifications arrive too, use `send`,
/// wait with `receive`, and take what has come with it from `try_receive`.
pub struct NetconfClient<S> {
    stream: S,
    framing: Framing,
    decoder: Decoder,
    chunk: Vec<u8>,
    last_id: u64,
}

impl<S: Read + Write> NetconfClient<S> {
    /// Exchanges hellos.
    pub fn open(stream: S, takes_bundles: bool) -> anyhow::Result<Self> {
        let framing = Framing::EndOfMessage;
        let decoder = Decoder::new(MAX_MESSAGE);
        let mut client = Self { stream, framing, decoder, chunk: vec![0; 64 << 10], last_id: 0 };
        client.write(&[hello::of_client(takes_bundles).to_xml().as_bytes()])?;
        let hello = homeward_yang::parse(&client.receive()??, TreeLimits::WIDEST)
            .context("the <hello> is malformed")?;
        client.framing = hello::negotiate(&hello, true)?;
        client.decoder.set_framing(client.framing);
        Ok(client)
    }

    /// Sends a request and returns its `<rpc-reply>`, on a session without notifications.
    pub fn call(&mut self, operation: &Node) -> anyhow::Result<Node> {
        // An agent that refuses a request for its size says so, and hangs up before the end of it.
        let sent = self.send(operation);
        let reply = self.receive().map_err(|error| sent.err().unwrap_or(error))?;
        check_rpc_error(homeward_yang::parse(&reply?, TreeLimits::WIDEST)?)
    }

    pub fn send(&mut self, operation: &Node) -> anyhow::Result<()> {
        self.last_id += 1;
        let start = format!("<rpc message-id=\"{}\" xmlns=\"{NETCONF}\">", self.last_id);
        self.write(&[start.as_bytes(), operation.to_xml().as_bytes(), b"</rpc>"])
    }

    /// The next message, if all of it has been read already. This never reads from the stream.
    pub fn try_receive(&mut self) -> anyhow::Result<Option<Received>> {
        match self.decoder.next() {
            Err(FramingError::TooBig(_)) => {
                self.decoder.skip_message();
                Ok(Some(Err(TooLong)))
            }
            other => Ok(other?.map(Ok)),
        }
    }

    /// Waits for the next message.
    pub fn receive(&mut self) -> anyhow::Result<Received> {
        loop {
            if let Some(message) = self.try_receive()? {
                return Ok(message);
            }
            match self.stream.read(&mut self.chunk) {
                Ok(0) => return Err(explain_io_error(io::ErrorKind::UnexpectedEof.into())),
                Ok(read) => self.decoder.input().extend_from_slice(&self.chunk[..read]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(explain_io_error(error)),
            }
        }
    }

    fn write(&mut self, pieces: &[&[u8]]) -> anyhow::Result<()> {
        let mut bytes = Vec::new();
        self.framing.encode(pieces, &mut bytes);
        self.stream.write_all(&bytes).and_then(|()| self.stream.flush()).map_err(explain_io_error)
    }
}

/// Turns a reply that holds an `<rpc-error>` into that error.
pub fn check_rpc_error(reply: Node) -> anyhow::Result<Node> {
    match reply.child(NETCONF, "rpc-error") {
        Some(error) => Err(anyhow!(Error::describe(error))),
        None => Ok(reply),
    }
}

/// Puts an error of a blocking stream into words. `WouldBlock` is how a read reports its timeout.
pub fn explain_io_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::WouldBlock => anyhow!("no answer came in time"),
        _ => anyhow!(tls::explain(&error)),
    }
}

//! One NETCONF session over any connection: hellos, then requests in and replies and
//! notifications out, until either side ends it.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use homeward_net::netconf::framing::{Decoder, FramingError};
use homeward_net::netconf::hello;
use homeward_net::{AuthenticatedStream, ByteStream, tcp, tls};
use homeward_proto::publisher::ConnectionId;
use homeward_yang::{Error, ErrorTag, ErrorType};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep_until, timeout};

use super::outbox::Outbox;
use super::rpc;
use crate::runtime::{
    self, ClientInfo, ConnectionSignals, Counter, Engine, JournalReader, StopReason,
    TerminationReason,
};

/// The kernel does not say when bytes are acknowledged, so it is asked, less and less often.
const FIRST_DELIVERY_CHECK: Duration = Duration::from_millis(5);
const LAST_DELIVERY_CHECK: Duration = Duration::from_millis(500);
/// How long an ending session waits for the peer to take its last bytes and hang up.
const CLOSING: Duration = Duration::from_secs(2);

/// Owns one connection's input, decoder and outbox. `serve` drives it from the hellos to the close.
struct NetconfSession<'a> {
    engine: &'a Engine,
    entry: &'a runtime::Session,
    input: ReadHalf<Box<dyn ByteStream>>,
    output: WriteHalf<Box<dyn ByteStream>>,
    tcp: Option<tcp::Socket>,
    decoder: Decoder,
    outbox: Outbox,
    /// When next to ask the kernel what the peer has acknowledged, and the present interval.
    delivery_check: (Instant, Duration),
}

/// Runs a session to its end. `connection_id` is set if the agent called home, and `established` is
/// called after the hellos. Returns how it ended, as an error if either side is at fault.
pub(crate) async fn serve(
    engine: &Rc<Engine>,
    connection: AuthenticatedStream,
    signals: Rc<ConnectionSignals>,
    connection_id: Option<ConnectionId>,
    established: impl FnOnce(),
) -> anyhow::Result<String> {
    let registration =
        engine.sessions.register(ClientInfo::of(&connection), signals.clone(), connection_id);
    let entry = &*registration.session;
    let (input, output) = tokio::io::split(connection.bytes);
    let mut session = NetconfSession {
        engine,
        entry,
        input,
        output,
        tcp: connection.tcp,
        decoder: Decoder::new(engine.limits.rpc_bytes),
        outbox: Outbox::new(JournalReader::new(engine.delivery.clone())),
        delivery_check: (Instant::now(), FIRST_DELIVERY_CHECK),
    };
    let deadline = engine.limits.phase();
    tokio::select! {
        greeted = timeout(deadline, session.exchange_hellos()) => {
            greeted.map_err(|_| {
                entry.termination_reason.set(TerminationReason::Timeout);
                anyhow!("no <hello> came in {} s", deadline.as_secs())
            })??;
        }
        stop = signals.stopped() => return Ok(stopped(entry, stop)),
    }
    if let Some(connection_id) = connection_id {
        engine.delivery.connected(connection_id, &entry.client.user);
    }
    established();
    let outcome = session.run().await;
    // Locks are released before the last reply goes out, so that a peer which has read it finds
    // them free.
    engine.sessions.release(entry);
    let closed = matches!(timeout(CLOSING, session.close()).await, Ok(Ok(())));
    session.check_delivery();
    if let Some(socket) = session.tcp.as_ref().filter(|_| !closed) {
        socket.abandon();
    }
    outcome
}

impl NetconfSession<'_> {
    async fn exchange_hellos(&mut self) -> anyhow::Result<()> {
        let hello = hello::of_server(self.entry.id.0, &self.engine.library.capabilities());
        self.outbox.queue(&hello);
        self.write_replies().await.map_err(broken)?;
        let message =
            loop {
                if let Some(message) = self.decoder.next().inspect_err(|_| {
                    self.entry.termination_reason.set(TerminationReason::BadHello)
                })? {
                    break message;
                }
                if self.input.read_buf(self.decoder.input()).await.map_err(broken)? == 0 {
                    bail!("the peer closed the connection before its <hello>");
                }
            };
        self.entry.termination_reason.set(TerminationReason::BadHello);
        let hello = homeward_yang::parse(&message, (&self.engine.limits).into())
            .context("the peer's <hello> is malformed")?;
        self.outbox.framing = hello::negotiate(&hello, false)?;
        self.decoder.set_framing(self.outbox.framing);
        if hello::takes_bundles(&hello) {
            self.outbox.use_bundles();
        }
        self.entry.termination_reason.set(TerminationReason::Dropped);
        if self.entry.client.transport.is_some() || !hello::is_of_command(&hello) {
            self.engine.announcements.session_started(self.entry);
        }
        Ok(())
    }

    async fn run(&mut self) -> anyhow::Result<String> {
        loop {
            let entry = self.entry;
            if let Some(stop) = entry.signals.stop_reason() {
                return Ok(stopped(entry, stop));
            }
            let wants_input = self.outbox.takes_replies() && !self.answer_next().await?;
            if entry.termination_reason.get() == TerminationReason::Closed {
                return Ok("the peer sent close-session".into());
            }
            self.outbox.refill(entry.connection_id());
            let has_requests = self.outbox.takes_replies() && !wants_input;
            let awaits_delivery = self.outbox.awaits_delivery();
            tokio::select! {
                flushed = self.outbox.advance(&mut self.output) => {
                    if flushed.map_err(broken)? {
                        self.note_flushed();
                        // Yield, or a socket that keeps taking data would starve the other tasks.
                        tokio::task::yield_now().await;
                    }
                }
                read = async { self.input.read_buf(self.decoder.input()).await }, if wants_input => match read {
                    Ok(1..) => {}
                    Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(broken(error)),
                    _ => return Ok("the peer closed the connection".into()),
                },
                () = tokio::task::yield_now(), if has_requests => {}
                keepalive = entry.signals.woken() => {
                    if let (Some(socket), Some(keepalive)) = (&self.tcp, keepalive) {
                        socket.set_keepalive(keepalive)?;
                    }
                    // The publisher also wakes a session that has filtered for long enough, so that
                    // it yields.
                    tokio::task::yield_now().await;
                }
                () = async { sleep_until(self.delivery_check.0).await }, if awaits_delivery => {
                    self.check_delivery();
                    let wait = (2 * self.delivery_check.1).min(LAST_DELIVERY_CHECK);
                    self.delivery_check = (Instant::now() + wait, wait);
                }
                _ = entry.signals.stopped() => {}
            }
        }
    }

    /// Answers one request, if a whole one has been read, and returns whether it did.
    async fn answer_next(&mut self) -> Result<bool, FramingError> {
        let message = self.decoder.next().inspect_err(|fault| {
            self.entry.termination_reason.set(TerminationReason::Other);
            if matches!(fault, FramingError::TooBig(_)) {
                let error = Error::new(
                    ErrorType::Rpc,
                    ErrorTag::TooBig,
                    format!("{fault} (limits.rpc-bytes)"),
                );
                self.outbox.queue(&rpc::reply(None, Err(error)));
            }
        })?;
        let Some(message) = message else { return Ok(false) };
        self.outbox
            .queue(&rpc::answer(self.engine, self.entry, &message, self.outbox.framing).await);
        Ok(true)
    }

    fn note_flushed(&mut self) {
        let count = self.outbox.flushed(self.tcp.as_ref().map_or(0, tcp::Socket::written));
        self.engine.sessions.count(self.entry, Counter::OutNotifications, count);
        self.check_delivery();
        self.delivery_check = (Instant::now() + FIRST_DELIVERY_CHECK, FIRST_DELIVERY_CHECK);
    }

    fn check_delivery(&mut self) {
        // The local socket has no acknowledgements, so what is written to it counts as delivered.
        if let Some(connection_id) = self.entry.connection_id()
            && self.outbox.awaits_delivery()
            && let Some(count) =
                self.outbox.delivered(self.tcp.as_ref().map_or(0, tcp::Socket::acknowledged))
        {
            self.engine.delivery.delivered(connection_id, count);
        }
    }

    /// Finishes the batch that is under way, and writes the replies that are waiting.
    async fn write_replies(&mut self) -> io::Result<()> {
        loop {
            self.outbox.refill(None);
            if !self.outbox.is_writing() {
                return Ok(());
            }
            if self.outbox.advance(&mut self.output).await? {
                self.note_flushed();
            }
        }
    }

    /// Writes what is left, and then discards input until the peer hangs up. Closing with input
    /// unread would reset the connection, and could cost the peer our last messages.
    async fn close(&mut self) -> io::Result<()> {
        self.write_replies().await?;
        self.output.shutdown().await?;
        while self.input.read(&mut [0; 1024]).await.is_ok_and(|read| read > 0) {
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }
}

fn stopped(entry: &runtime::Session, stop: StopReason) -> String {
    entry.termination_reason.set(if let StopReason::Killed { by } = stop {
        TerminationReason::Killed(by)
    } else {
        TerminationReason::Other
    });
    stop.to_string()
}

fn broken(error: io::Error) -> anyhow::Error {
    anyhow!("the connection broke: {}", tls::explain(&error))
}

//! Syslog datagrams as `syslog-message` notifications (yang/homeward-events.yang).
//!
//! This module reads the sockets that the daemon opens, and appends only to the `SYSLOG` stream.

mod message;
mod notification;

#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub(crate) mod fuzz;
#[cfg(test)]
mod tests;

use std::io;
use std::time::Duration;

use homeward_proto::record::Event;
use homeward_system::clock;
use homeward_system::logging::LogThrottle;
use serde::Deserialize;
use tokio::net::{UdpSocket, UnixDatagram};

use super::context::Ingest;
use super::recorder::Recorder;
use crate::runtime::Stream;
use message::Message;

pub(crate) const STREAM: &str = "SYSLOG";
/// The most bytes that are kept of one datagram.
const MAX_DATAGRAM: usize = 64 << 10;
/// How many datagrams are read before the task yields, so that receivers are served too.
const BURST: usize = 256;
/// The most datagrams that are read while stopping. It is more than a socket's queue holds.
const LAST_BURST: usize = 8192;

/// The `[syslog]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct SyslogSettings {
    pub enabled: bool,
    pub sync_interval_ms: u64,
}

impl Default for SyslogSettings {
    fn default() -> Self {
        Self { enabled: true, sync_interval_ms: 1000 }
    }
}

pub(crate) enum Socket {
    Local(UnixDatagram),
    Udp(UdpSocket),
}

impl Socket {
    async fn readable(&self) -> io::Result<()> {
        match self {
            Self::Local(socket) => socket.readable().await,
            Self::Udp(socket) => socket.readable().await,
        }
    }

    fn try_receive(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        buffer.clear();
        match self {
            Self::Local(socket) => socket.try_recv_buf(buffer),
            Self::Udp(socket) => socket.try_recv_buf(buffer),
        }
    }
}

/// Takes datagrams until the agent stops, and then those that are still queued.
pub(crate) async fn serve(
    ingest: &Ingest,
    stream: &Stream,
    socket: Socket,
    settings: &SyslogSettings,
) {
    let mut intake = SyslogReader {
        recorder: Recorder::new(stream, Duration::from_millis(settings.sync_interval_ms)),
        // Room is left for the record's header and its time.
        max_body: ingest.limits.event_bytes.max(4096).min(stream.largest_record() - 128),
        // One byte more than is kept shows that there was more.
        datagram: Vec::with_capacity(MAX_DATAGRAM + 1),
        body: String::new(),
    };
    let _busy = ingest.tasks.hold_shutdown();
    let mut failures = LogThrottle::default();
    loop {
        let result = tokio::select! {
            ready = socket.readable() => match ready {
                Ok(()) => intake.take(&socket, BURST).await,
                Err(error) => Err(error),
            },
            () = intake.recorder.losses_due() => {
                intake.recorder.announce_losses().await;
                Ok(())
            }
            () = ingest.tasks.stopped() => break,
        };
        if let Err(error) = result {
            failures.warn("cannot read a syslog socket", &error.to_string());
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
    let _ = intake.take(&socket, LAST_BURST).await;
    drop(socket);
    intake.recorder.finish().await;
}

struct SyslogReader<'a> {
    recorder: Recorder<'a>,
    max_body: usize,
    datagram: Vec<u8>,
    body: String,
}

impl SyslogReader<'_> {
    async fn take(&mut self, socket: &Socket, most: usize) -> io::Result<()> {
        let arrival = clock::wall();
        let arrival_text = arrival.to_string();
        for _ in 0..most {
            match socket.try_receive(&mut self.datagram) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                result => result?,
            };
            let message = Message::parse(&self.datagram[..self.datagram.len().min(MAX_DATAGRAM)]);
            notification::write(
                &message,
                self.datagram.len() > MAX_DATAGRAM,
                self.max_body,
                &mut self.body,
            );
            let (time, time_text) = message.time.unwrap_or((arrival, arrival_text.as_bytes()));
            self.recorder
                .record(Event { json: b"", time, time_text, body: self.body.as_bytes() })
                .await;
        }
        tokio::task::yield_now().await;
        Ok(())
    }
}

//! RESTCONF (RFC 8040, RFC 8650) on one connection, over HTTP/1.1 or HTTP/2.
//!
//! Requests become calls on the runtime; RPCs go through the `operations` layer that NETCONF uses.

mod body;
mod edit;
mod events;
mod fields;
mod operations;
mod read;
mod reply;
mod request;
mod routes;
mod streams;
mod versions;

use std::cell::Cell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::anyhow;
use homeward_net::http::Local;
use homeward_net::{AuthenticatedStream, ByteStream};
use homeward_yang::{Definition, restconf_wrappers};
use hyper::server::conn::{http1, http2};
use hyper_util::rt::TokioIo;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use crate::runtime::{ClientInfo, ConnectionSignals, Engine, Session, TerminationReason};
use body::Gauge;
use events::EventStreams;

/// How long a connection that a client opened may go unused, once it has been used.
const IDLE: Duration = Duration::from_secs(60);
const MAX_HEAD_BYTES: u32 = 64 << 10;
const MAX_STREAMS: u32 = 256;

/// What the requests of one connection share: its session, its event streams and its bounds on
/// memory. `serve` makes one, and each request is answered by a task of its own.
struct RestconfServer {
    engine: Rc<Engine>,
    session: Rc<Session>,
    wrappers: Definition,
    event_streams: EventStreams,
    /// The bodies of the requests that are being answered, and of the replies that wait to be sent.
    requests: Rc<Gauge>,
    replies: Rc<Gauge>,
    idle_at: Cell<Instant>,
}

/// Serves a connection to its end. Returns how it ended, as an error if either side is at fault.
pub(crate) async fn serve(
    engine: &Rc<Engine>,
    connection: AuthenticatedStream,
) -> anyhow::Result<String> {
    let signals = Rc::<ConnectionSignals>::default();
    let registration = engine.sessions.register(ClientInfo::of(&connection), signals.clone(), None);
    // HTTP has no `close-session`, so every end of a connection counts as closed, not dropped.
    registration.session.termination_reason.set(TerminationReason::Closed);
    let server = Rc::new(RestconfServer {
        engine: engine.clone(),
        session: registration.session.clone(),
        wrappers: restconf_wrappers(),
        event_streams: EventStreams::default(),
        requests: Rc::default(),
        replies: Rc::default(),
        idle_at: (Instant::now() + engine.limits.phase()).into(),
    });
    let was_dialled = connection.dscp.is_some();
    tokio::select! {
        ended = speak_http(&server, connection.bytes, connection.is_http2) => match ended {
            Err(error) if !error.is_incomplete_message() => Err(anyhow!(error).context("the connection broke")),
            _ => Ok("the peer closed the connection".into()),
        },
        never = events::send_events(engine, &server.session, &server.event_streams, connection.tcp) => match never {},
        () = server.idle(), if !was_dialled => Ok("the connection was idle".into()),
        stop = signals.stopped() => Ok(stop.to_string()),
    }
}

async fn speak_http(
    server: &Rc<RestconfServer>,
    bytes: Box<dyn ByteStream>,
    is_http2: bool,
) -> hyper::Result<()> {
    let server = server.clone();
    let service = hyper::service::service_fn(move |request| {
        // Each request has its own task, because an edit must finish even if its client leaves.
        let answer = spawn_local(routes::answer(server.clone(), request));
        async {
            Ok::<_, Infallible>(
                answer
                    .await
                    .unwrap_or_else(|_| reply::empty(hyper::StatusCode::INTERNAL_SERVER_ERROR)),
            )
        }
    });
    if !is_http2 {
        let mut builder = http1::Builder::new();
        builder
            .header_read_timeout(None)
            .max_buf_size(MAX_HEAD_BYTES as usize)
            .max_header_size(MAX_HEAD_BYTES as usize)
            .title_case_headers(true);
        return builder.serve_connection(TokioIo::new(bytes), service).await;
    }
    // No PING is sent: a subscriber that has stopped reading cannot answer one, and may stay.
    http2::Builder::new(Local)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(bytes), service)
        .await
}

impl RestconfServer {
    async fn idle(&self) {
        loop {
            sleep(self.idle_at.get().saturating_duration_since(Instant::now())).await;
            if self.requests.bytes() + self.replies.bytes() > 0 || !self.event_streams.is_empty() {
                self.note_use();
            } else if self.idle_at.get() <= Instant::now() {
                return;
            }
        }
    }

    fn note_use(&self) {
        self.idle_at.set(Instant::now() + IDLE);
    }
}

//! Accepting connections, and bounding how many there are.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use homeward_net::{AuthenticatedStream, tcp};
use homeward_proto::model::{Keepalive, Transport};
use homeward_system::logging::LogThrottle;
use homeward_yang::text::quoted;
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::spawn_local;

use super::bindings;
use super::credentials::Credentials;
use crate::ingest::{self, Ingest};
use crate::runtime::Engine;
use crate::sockets::local;

/// How many peers may be in their handshakes. One more pushes out the oldest, so that a crowd of
/// silent ones cannot keep an operator out.
const MAX_HANDSHAKES: usize = 64;
/// Recovery sessions allowed beyond the limit, so that the device can always be managed.
const RESERVED_SESSIONS: usize = 4;

/// Runs the accept loops, and owns the counts of sessions and handshakes that they share.
pub(super) struct Acceptor {
    engine: Rc<Engine>,
    credentials: Rc<Credentials>,
    sessions: Semaphore,
    reserved: Semaphore,
    /// One sender for each handshake in progress, oldest first. Dropping one ends its handshake.
    handshakes: RefCell<VecDeque<oneshot::Sender<()>>>,
    failures: RefCell<LogThrottle>,
}

impl Acceptor {
    pub fn new(engine: Rc<Engine>, credentials: Rc<Credentials>) -> Self {
        Self {
            sessions: Semaphore::new(engine.limits.sessions),
            reserved: Semaphore::new(RESERVED_SESSIONS),
            handshakes: RefCell::default(),
            failures: RefCell::default(),
            engine,
            credentials,
        }
    }

    pub async fn accept_producers(self: Rc<Self>, ingest: Rc<Ingest>, listener: UnixListener) {
        let limit = self.engine.limits.producers;
        let places = Arc::new(Semaphore::new(limit));
        loop {
            let (stream, _) = self.next(|| listener.accept()).await;
            let Ok(place) = places.clone().try_acquire_owned() else {
                self.warn("a producer", "turned away by limits.producers");
                let _ = ingest::turn_away(stream, limit);
                continue;
            };
            let ingest = ingest.clone();
            spawn_local(async move {
                ingest::serve(&ingest, stream).await;
                drop(place);
            });
        }
    }

    pub async fn accept_local(self: Rc<Self>, listener: UnixListener) {
        loop {
            let (stream, _) = self.next(|| listener.accept()).await;
            // The peer is identified in this task, so that further connections wait in the kernel's
            // bounded queue meanwhile.
            match local::identify(stream).await {
                Ok(connection) => {
                    drop(spawn_local(self.clone().serve(connection, "the local socket".into())))
                }
                Err(error) => self.warn("a local session", &error.to_string()),
            }
        }
    }

    pub async fn accept_network(self: Rc<Self>, listener: TcpListener, transport: Transport) {
        loop {
            let (stream, address) = self.next(|| listener.accept()).await;
            let (place, pushed_out) = oneshot::channel();
            {
                let handshakes = &mut *self.handshakes.borrow_mut();
                handshakes.retain(|handshake| !handshake.is_closed());
                if handshakes.len() == MAX_HANDSHAKES {
                    handshakes.pop_front();
                }
                handshakes.push_back(place);
            }
            let this = self.clone();
            spawn_local(async move {
                let result = tokio::select! {
                    result = this.handshake(stream, transport) => result,
                    _ = pushed_out => Err(anyhow::anyhow!("{MAX_HANDSHAKES} newer connections are waiting")),
                };
                match result {
                    Ok(connection) => this.serve(connection, address.to_string()).await,
                    Err(error) => {
                        this.warn(&format!("connection from {address}"), &format!("{error:#}"))
                    }
                }
            });
            tokio::task::yield_now().await;
        }
    }

    async fn handshake(
        &self,
        stream: TcpStream,
        transport: Transport,
    ) -> anyhow::Result<AuthenticatedStream> {
        let socket = tcp::Socket::new(stream, Keepalive::default())?;
        self.credentials.server(transport)?.accept(socket, &self.engine.limits, None).await
    }

    async fn serve(self: Rc<Self>, connection: AuthenticatedStream, from: String) {
        let subject = format!("session of the user {} from {from}", quoted(&connection.user.name));
        let reserve =
            || connection.user.recovery.then(|| self.reserved.try_acquire().ok()).flatten();
        let Some(_place) = self.sessions.try_acquire().ok().or_else(reserve) else {
            return self.warn(&subject, "turned away by limits.sessions");
        };
        if let Err(error) = bindings::serve(&self.engine, connection, || ()).await {
            self.warn(&subject, &format!("{error:#}"));
        }
    }

    /// Returns the next connection. Accepting fails while descriptors or memory have run out, which
    /// is temporary, so it is retried.
    async fn next<T, F: Future<Output = io::Result<T>>>(&self, accept: impl Fn() -> F) -> T {
        loop {
            match accept().await {
                Ok(accepted) => return accepted,
                Err(error) => self.warn("cannot accept a connection", &error.to_string()),
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    fn warn(&self, subject: &str, cause: &str) {
        self.failures.borrow_mut().warn(subject, cause);
    }
}

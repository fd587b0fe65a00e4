//! Carrying out the engine's calls (RFC 8071 4.1): we dial, then are the server.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::Context;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_local;

use super::credentials::Credentials;
use crate::base::logging::Repeats;
use crate::base::text::quoted;
use crate::datastore::model::Peer;
use crate::engine::{Call, Engine};
use crate::netconf;
use crate::transport::{Connection, tcp};

struct Dialler {
    engine: Rc<Engine>,
    credentials: Rc<Credentials>,
    /// Taken once TCP has connected, so that receivers which are down use up none.
    sessions: Semaphore,
    failures: RefCell<BTreeMap<Peer, Repeats>>,
}

pub(super) async fn place_calls(
    engine: Rc<Engine>,
    credentials: Rc<Credentials>,
    mut calls: mpsc::UnboundedReceiver<Call>,
) {
    let sessions = Semaphore::new(engine.limits.sessions);
    let dialler = Rc::new(Dialler { engine, credentials, sessions, failures: RefCell::default() });
    while let Some(call) = calls.recv().await {
        let dialler = dialler.clone();
        spawn_local(async move { dialler.call(call).await });
    }
}

impl Dialler {
    async fn call(&self, call: Call) {
        let peer = &call.destination.peer;
        let cause = match self.converse(&call).await {
            Ok(ending) => {
                log::info!("call home to {peer} has ended: {ending}");
                ending
            }
            Err(error) => {
                let (cause, failures) = (format!("{error:#}"), &mut *self.failures.borrow_mut());
                // Peers that are no longer configured would otherwise stay here for ever.
                if failures.len() > self.engine.limits.subscriptions && !failures.contains_key(peer)
                {
                    failures.pop_first();
                }
                failures
                    .entry(peer.clone())
                    .or_default()
                    .warn(&format!("call home to {peer}"), &cause);
                cause
            }
        };
        self.engine.lost(call.link, &cause);
    }

    async fn converse(&self, call: &Call) -> anyhow::Result<String> {
        let (connection, _place) = tokio::select! {
            connected = self.connect(call) => connected?,
            stop = call.control.stopped() => return Ok(stop.to_string()),
        };
        let (peer, user) = (&call.destination.peer, quoted(&connection.user.name));
        let established = || {
            self.failures.borrow_mut().remove(peer);
            log::info!("call home to {peer} is up, with the user {user}");
        };
        // Boxed, so that a link which is only waiting for an answer stays small.
        Box::pin(netconf::serve(
            &self.engine,
            connection,
            call.control.clone(),
            Some(call.link),
            established,
        ))
        .await
    }

    async fn connect(
        &self,
        call: &Call,
    ) -> anyhow::Result<(Connection, tokio::sync::SemaphorePermit<'_>)> {
        let limits = &self.engine.limits;
        let server = self.credentials.server(call.destination.transport)?;
        let socket = tcp::dial(&call.destination, call.keepalive, limits.phase()).await?;
        let place = self.sessions.try_acquire().ok();
        let place = place.with_context(|| {
            format!("{} call-home sessions are open already (limits.sessions)", limits.sessions)
        })?;
        Ok((server.accept_dialled(socket, limits, &call.destination, call.keepalive).await?, place))
    }
}

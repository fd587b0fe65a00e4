//! Management call home (RFC 8071): a session kept open to each controller that the settings
//! name, so that a device which nobody can dial can still be configured.

use std::cell::Cell;
use std::future::pending;
use std::net::SocketAddr;
use std::rc::Rc;

use anyhow::anyhow;
use homeward_net::AuthenticatedStream;
use homeward_proto::model::{Destination, Keepalive, Retry};
use homeward_proto::publisher::Devices;
use homeward_proto::publisher::backoff::{backoff, jittered};
use homeward_system::logging::LogThrottle;
use homeward_yang::text::quoted;
use tokio::sync::watch;
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::bindings;
use super::credentials::Credentials;
use crate::runtime::Engine;
use crate::sockets::dial::dial;
use crate::sockets::failover::{Attempt, Failover};

const ORIGIN_GONE: &str = "its device or source-address has gone";

/// Dials one controller for ever. Its session does not count against `limits.sessions`, so that
/// other peers cannot crowd it out.
pub(super) struct ControllerDialler {
    pub engine: Rc<Engine>,
    pub credentials: Rc<Credentials>,
    pub destination: Destination,
    pub devices: watch::Receiver<Devices>,
}

impl ControllerDialler {
    /// Dials the controller, and again with backoff whenever the session ends. Cancelling this
    /// future stops the dialling; an open session has its own task, which the runtime ends at
    /// shutdown.
    pub async fn run(self) {
        let Destination { peer, origin, .. } = &self.destination;
        let subject = format!("call home to the controller {peer}");
        let failover = Failover::default();
        let mut throttle = LogThrottle::default();
        let mut failures = 0u32;
        loop {
            let support = self.devices.borrow().support(origin, peer);
            if let Err(missing) = &support {
                throttle.warn(&subject, &missing.to_string());
                self.origin_changed().await;
                continue;
            }
            let mut changed = Box::pin(self.origin_changed());
            let was_stable = Cell::new(false);
            let session = async |attempt: Rc<Attempt>| {
                let outcome = self.run_session(&attempt, &subject).await;
                was_stable.set(attempt.is_stable());
                outcome
            };
            let deadline = self.engine.limits.phase();
            let outcome = tokio::select! {
                biased;
                () = &mut changed => {
                    throttle.warn(&subject, ORIGIN_GONE);
                    failures = 0;
                    continue;
                }
                outcome = failover.run(&self.destination, deadline, pending(), session) => outcome,
            };
            if was_stable.get() {
                failures = 0;
                throttle.clear();
            }
            failures = failures.saturating_add(1);
            match outcome {
                Ok(outcome) => log::info!("{subject} has ended: {outcome}"),
                Err(error) => throttle.warn(&subject, &format!("{error:#}")),
            }
            let delay = jittered(backoff(Retry::default(), failures), &mut fastrand::Rng::new());
            tokio::select! {
                () = sleep(delay) => {}
                () = changed => failures = 0,
            }
        }
    }

    async fn connect(&self, address: SocketAddr) -> anyhow::Result<AuthenticatedStream> {
        let limits = &self.engine.limits;
        let keepalive = Keepalive::default();
        let server = self.credentials.server(self.destination.transport)?;
        let socket = dial(&self.destination, address, keepalive, limits.phase()).await?;
        server.accept_dialled(socket, limits, &self.destination, keepalive).await
    }

    async fn run_session(&self, attempt: &Rc<Attempt>, subject: &str) -> anyhow::Result<String> {
        let changed = self.origin_changed();
        let connection = self.connect(attempt.address).await?;
        let engine = self.engine.clone();
        let attempt = attempt.clone();
        let message = format!("{subject} is up, with the user {}", quoted(&connection.user.name));
        let session = async move {
            let established = || {
                attempt.establish();
                log::info!("{message}");
            };
            tokio::select! {
                outcome = bindings::serve(&engine, connection, established) => outcome,
                () = changed => Err(anyhow!(ORIGIN_GONE)),
            }
        };
        spawn_local(session).await?
    }

    /// Resolves when the configured network device or source address has come or gone since this
    /// call. A socket stays bound to its device's index, so a device that was replaced counts too.
    fn origin_changed(&self) -> impl Future<Output = ()> + use<> {
        let mut devices = self.devices.clone();
        let Destination { origin, peer, .. } = self.destination.clone();
        let before = devices.borrow().support(&origin, &peer);
        async move {
            if devices.wait_for(|now| now.support(&origin, &peer) != before).await.is_err() {
                pending().await
            }
        }
    }
}

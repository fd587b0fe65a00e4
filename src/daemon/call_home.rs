//! Placing the calls that the publisher asks for. For NETCONF the agent opens the TCP connection,
//! and then acts as the server (RFC 8071 4.1).

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;

use anyhow::{Context, anyhow};
use homeward_net::AuthenticatedStream;
use homeward_proto::model::{Peer, Transport};
use homeward_system::logging::LogThrottle;
use homeward_yang::text::quoted;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};
use tokio::task::spawn_local;

use super::credentials::Credentials;
use super::history::{Histories, History};
use super::settings::UdpSettings;
use crate::northbound::netconf;
use crate::runtime::{CallHome, Engine};
use crate::sockets::dial::dial;
use crate::sockets::failover::Attempt;

/// Runs one task for each call, in the transport that its destination names.
struct Dialler {
    engine: Rc<Engine>,
    credentials: Rc<Credentials>,
    #[cfg_attr(not(feature = "udp"), expect(dead_code))]
    udp: UdpSettings,
    #[cfg(feature = "udp")]
    icmp_errors: RefCell<crate::delivery::udp::IcmpErrors>,
    histories: Histories,
    /// Bounds the call-home sessions. A permit is taken only once the socket has connected, so that
    /// TCP receivers which are down hold none.
    sessions: Semaphore,
    failures: RefCell<BTreeMap<Peer, LogThrottle>>,
}

pub(super) async fn place_calls(
    engine: Rc<Engine>,
    credentials: Rc<Credentials>,
    udp: UdpSettings,
    mut calls: mpsc::UnboundedReceiver<CallHome>,
) {
    let sessions = Semaphore::new(engine.limits.sessions);
    let dialler = Rc::new(Dialler {
        engine,
        credentials,
        udp,
        #[cfg(feature = "udp")]
        icmp_errors: RefCell::default(),
        histories: Histories::default(),
        sessions,
        failures: RefCell::default(),
    });
    while let Some(call) = calls.recv().await {
        let dialler = dialler.clone();
        spawn_local(async move { dialler.call(call).await });
    }
}

impl Dialler {
    async fn call(&self, call: CallHome) {
        let peer = &call.destination.peer;
        let history = self.histories.of(&call, &self.engine.delivery);
        let stopped = async { call.signals.stopped().await.to_string() };
        let session =
            async |attempt: Rc<Attempt>| self.run_session(&call, &attempt, &history).await;
        let deadline = self.engine.limits.phase();
        let cause = match history.failover.run(&call.destination, deadline, stopped, session).await
        {
            Ok(reason) => {
                log::info!("call home to {peer} has ended: {reason}");
                reason
            }
            Err(error) => {
                let cause = format!("{error:#}");
                let failures = &mut *self.failures.borrow_mut();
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
        self.engine.delivery.lost(call.connection_id, &cause);
    }

    #[cfg_attr(not(any(feature = "https", feature = "udp")), expect(unused_variables))]
    async fn run_session(
        &self,
        call: &CallHome,
        attempt: &Attempt,
        history: &History,
    ) -> anyhow::Result<String> {
        // Each transport's future is boxed, so that a call which is still connecting stays small.
        let session: Pin<Box<dyn Future<Output = anyhow::Result<Infallible>>>> =
            match call.destination.transport {
                Transport::NetconfTls | Transport::NetconfSsh => {
                    return self.netconf(call, attempt).await;
                }
                #[cfg(feature = "https")]
                Transport::Https => Box::pin(self.https(call, attempt, history)),
                #[cfg(feature = "udp")]
                Transport::UdpNotif => Box::pin(self.udp(call, attempt, history)),
                #[cfg(not(feature = "https"))]
                Transport::Https => Box::pin(not_built()),
                #[cfg(not(feature = "udp"))]
                Transport::UdpNotif => Box::pin(not_built()),
                Transport::Restconf => Box::pin(not_built()),
            };
        tokio::select! {
            Err(error) = session => Err(error),
            stop = call.signals.stopped() => Ok(stop.to_string()),
        }
    }

    async fn netconf(&self, call: &CallHome, attempt: &Attempt) -> anyhow::Result<String> {
        let (connection, _session_permit) = tokio::select! {
            connected = self.connect(call, attempt.address) => connected?,
            stop = call.signals.stopped() => return Ok(stop.to_string()),
        };
        let user = format!(", with the user {}", quoted(&connection.user.name));
        let signals = call.signals.clone();
        let established = || self.established(call, attempt, &user);
        Box::pin(netconf::serve(
            &self.engine,
            connection,
            signals,
            Some(call.connection_id),
            established,
        ))
        .await
    }

    async fn connect(
        &self,
        call: &CallHome,
        address: SocketAddr,
    ) -> anyhow::Result<(AuthenticatedStream, SemaphorePermit<'_>)> {
        let limits = &self.engine.limits;
        let server = self.credentials.server(call.destination.transport)?;
        let socket = dial(&call.destination, address, call.keepalive, limits.phase()).await?;
        let session_permit = self.session_permit()?;
        Ok((
            server.accept_dialled(socket, limits, &call.destination, call.keepalive).await?,
            session_permit,
        ))
    }

    #[cfg(feature = "https")]
    async fn https(
        &self,
        call: &CallHome,
        attempt: &Attempt,
        history: &History,
    ) -> anyhow::Result<Infallible> {
        use crate::delivery::https;
        let destination = &call.destination;
        let deadline = self.engine.limits.phase();
        let secure = async |socket| {
            let client = self.credentials.client()?;
            https::HttpsConnection::over(
                client.connect(socket, &destination.peer.host, deadline).await?,
            )
            .await
        };
        let socket = dial(destination, attempt.address, call.keepalive, deadline).await?;
        let _session_permit = self.session_permit()?;
        let first = Box::pin(secure(socket)).await?;
        let dial: https::Dial<'_> = &|keepalive| {
            let secure = &secure;
            Box::pin(async move {
                secure(dial(destination, attempt.address, keepalive, deadline).await?).await
            })
        };
        let requests = https::Requests::new(&self.engine.delivery, call, attempt, first, dial);
        let established = || self.established(call, attempt, ", over HTTPS");
        Box::pin(https::serve(requests, &history.unsupported, established)).await
    }

    #[cfg(feature = "udp")]
    async fn udp(
        &self,
        call: &CallHome,
        attempt: &Attempt,
        history: &History,
    ) -> anyhow::Result<Infallible> {
        use crate::delivery::udp;
        anyhow::ensure!(self.udp.enabled, homeward_proto::config::NO_UDP_NOTIF);
        let socket = crate::sockets::udp::Socket::open(&call.destination, attempt.address).await?;
        let _session_permit = self.session_permit()?;
        let rate = self.udp.kilobits_per_second;
        let sender =
            udp::Sender::new(&self.engine.delivery, call, socket, &history.numbering, rate);
        udp::serve(&self.engine.delivery, call, attempt, sender, &self.icmp_errors).await
    }

    fn session_permit(&self) -> anyhow::Result<SemaphorePermit<'_>> {
        let most = self.engine.limits.sessions;
        let session_permit = self.sessions.try_acquire().ok();
        session_permit.with_context(|| {
            format!("{most} call-home sessions are open already (limits.sessions)")
        })
    }

    fn established(&self, call: &CallHome, attempt: &Attempt, how: &str) {
        attempt.establish();
        let peer = &call.destination.peer;
        self.failures.borrow_mut().remove(peer);
        log::info!("call home to {peer} is up{how}");
    }
}

async fn not_built() -> anyhow::Result<Infallible> {
    Err(anyhow!("this homeward was built without that transport"))
}

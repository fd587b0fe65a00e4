//! Management call home (RFC 8071): a session kept open to each controller that the settings
//! name, so that a device which nobody can dial can still be configured.

use std::cell::Cell;
use std::future::pending;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::rc::Rc;

use anyhow::{Context, anyhow, ensure};
use homeward_net::AuthenticatedStream;
use homeward_proto::model::{Destination, Dscp, Keepalive, Origin, Peer, Retry, Transport};
use homeward_proto::publisher::Devices;
use homeward_proto::publisher::backoff::{backoff, jittered};
use homeward_system::logging::LogThrottle;
use homeward_yang::text::quoted;
use homeward_yang::{canonical_host, is_device_name};
use serde::Deserialize;
use tokio::sync::watch;
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::bindings;
use super::credentials::Credentials;
use crate::runtime::Engine;
use crate::sockets::dial::dial;
use crate::sockets::failover::{Attempt, Failover};

const ORIGIN_GONE: &str = "its device or source-address has gone";

/// A `[[controllers]]` table of the settings.
#[derive(Debug, Deserialize, PartialEq)]
#[serde(try_from = "Table")]
pub(crate) struct Controller(pub(super) Destination);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Table {
    protocol: Protocol,
    address: String,
    port: Option<NonZeroU16>,
    username: Option<String>,
    #[serde(default)]
    dscp: u8,
    device: Option<String>,
    source_address: Option<IpAddr>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Protocol {
    NetconfSsh,
    NetconfTls,
    Restconf,
}

impl TryFrom<Table> for Controller {
    type Error = anyhow::Error;

    fn try_from(table: Table) -> anyhow::Result<Self> {
        let transport = match table.protocol {
            Protocol::NetconfSsh => Transport::NetconfSsh,
            Protocol::NetconfTls => Transport::NetconfTls,
            Protocol::Restconf => Transport::Restconf,
        };
        let host = canonical_host(table.address.trim()).with_context(|| {
            format!("{} is not an address or a host name, with no port", quoted(&table.address))
        })?;
        let source = table.source_address.map(|address| address.to_canonical());
        if let (Some(from), Ok(to)) = (source, host.parse::<IpAddr>()) {
            ensure!(
                from.is_ipv4() == to.to_canonical().is_ipv4(),
                "source-address {from} cannot reach {to}: one is IPv4, the other IPv6"
            );
        }
        let device = table.device.map(|name| {
            let valid = name.parse().ok().filter(|_| is_device_name(&name));
            valid.with_context(|| format!("{} is not the name of a network device", quoted(&name)))
        });
        ensure!(table.username.as_deref() != Some(""), "username is empty");
        let port = table.port.map_or(transport.default_port(), NonZeroU16::get);
        Ok(Self(Destination {
            transport,
            peer: Peer { host, port, username: table.username, ..Peer::default() },
            dscp: Dscp::new(table.dscp)
                .with_context(|| format!("dscp is {}; it must be from 0 to 63", table.dscp))?,
            origin: Origin { device: device.transpose()?, device_is_vrf: false, address: source },
            device_index: None,
        }))
    }
}

/// Dials one controller for ever. Its session does not count against `limits.sessions`, so that
/// other peers cannot crowd it out.
pub(super) struct Caller {
    pub engine: Rc<Engine>,
    pub credentials: Rc<Credentials>,
    pub destination: Destination,
    pub devices: watch::Receiver<Devices>,
}

impl Caller {
    /// Cancelling this ends the dialling, and leaves an open session for the engine to end.
    pub async fn run(self) {
        let Destination { peer, origin, .. } = &self.destination;
        let subject = format!("call home to the controller {peer}");
        let failover = Failover::default();
        let mut repeats = LogThrottle::default();
        let mut failures = 0u32;
        loop {
            let support = self.devices.borrow().support(origin, peer);
            if let Err(missing) = &support {
                repeats.warn(&subject, &missing.to_string());
                self.origin_changed().await;
                continue;
            }
            let mut changed = Box::pin(self.origin_changed());
            let was_stable = Cell::new(false);
            let session = async |attempt: Rc<Attempt>| {
                let ending = self.converse(&attempt, &subject).await;
                was_stable.set(attempt.is_stable());
                ending
            };
            let deadline = self.engine.limits.phase();
            let ending = tokio::select! {
                biased;
                () = &mut changed => {
                    repeats.warn(&subject, ORIGIN_GONE);
                    failures = 0;
                    continue;
                }
                ending = failover.run(&self.destination, deadline, pending(), session) => ending,
            };
            if was_stable.get() {
                failures = 0;
                repeats.clear();
            }
            failures = failures.saturating_add(1);
            match ending {
                Ok(ending) => log::info!("{subject} has ended: {ending}"),
                Err(error) => repeats.warn(&subject, &format!("{error:#}")),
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

    async fn converse(&self, attempt: &Rc<Attempt>, subject: &str) -> anyhow::Result<String> {
        let changed = self.origin_changed();
        let connection = self.connect(attempt.address).await?;
        let engine = self.engine.clone();
        let attempt = attempt.clone();
        let news = format!("{subject} is up, with the user {}", quoted(&connection.user.name));
        let session = async move {
            let established = || {
                attempt.establish();
                log::info!("{news}");
            };
            tokio::select! {
                ending = bindings::serve(&engine, connection, established) => ending,
                () = changed => Err(anyhow!(ORIGIN_GONE)),
            }
        };
        spawn_local(session).await?
    }

    /// Resolves when the origin has come or gone since this call. A socket stays bound to its
    /// device's index, so a device that was replaced counts too.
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

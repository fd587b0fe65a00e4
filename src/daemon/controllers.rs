//! Management call home (RFC 8071): a session kept open to each controller that the settings
//! name, so that a device which nobody can dial can still be configured.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::rc::Rc;

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;
use tokio::sync::watch;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use super::bindings;
use super::credentials::Credentials;
use crate::base::logging::Repeats;
use crate::base::text::quoted;
use crate::datastore::model::{Dscp, Keepalive, Origin, Peer, Retry, Transport};
use crate::engine::Engine;

use crate::publisher::backoff::{STABLE, backoff, jittered};
use crate::publisher::{Destination, Devices};
use crate::transport::{Connection, tcp};
use crate::yang::{canonical_host, is_device_name};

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
        let (peer, origin) = (&self.destination.peer, &self.destination.origin);
        let subject = format!("call home to the controller {peer}");
        let (mut repeats, mut failures) = (Repeats::default(), 0u32);
        loop {
            let support = self.devices.borrow().support(origin);
            if let Err(missing) = &support {
                repeats.warn(&subject, &missing.to_string());
                self.origin_changed().await;
                continue;
            }
            let mut changed = Box::pin(self.origin_changed());
            let connected = tokio::select! {
                connected = self.connect() => connected,
                () = &mut changed => continue,
            };
            let since = Instant::now();
            let ending = match connected {
                Ok(connection) => self.serve(connection, &subject).await,
                Err(error) => Err(error),
            };
            if since.elapsed() >= STABLE {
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

    async fn connect(&self) -> anyhow::Result<Connection> {
        let (limits, keepalive) = (&self.engine.limits, Keepalive::default());
        let server = self.credentials.server(self.destination.transport)?;
        let socket = tcp::dial(&self.destination, keepalive, limits.phase()).await?;
        server.accept_dialled(socket, limits, &self.destination, keepalive).await
    }

    async fn serve(&self, connection: Connection, subject: &str) -> anyhow::Result<String> {
        let (engine, changed) = (self.engine.clone(), self.origin_changed());
        let news = format!("{subject} is up, with the user {}", quoted(&connection.user.name));
        let session = async move {
            let established = || log::info!("{news}");
            tokio::select! {
                ending = bindings::serve(&engine, connection, established) => ending,
                () = changed => Err(anyhow!("its device or source-address has gone")),
            }
        };
        spawn_local(session).await?
    }

    /// Resolves when the origin has come or gone since this call. A socket stays bound to its
    /// device's index, so a device that was replaced counts too.
    fn origin_changed(&self) -> impl Future<Output = ()> + use<> {
        let (mut devices, origin) = (self.devices.clone(), self.destination.origin.clone());
        let before = devices.borrow().support(&origin);
        async move {
            if devices.wait_for(|now| now.support(&origin) != before).await.is_err() {
                std::future::pending().await
            }
        }
    }
}

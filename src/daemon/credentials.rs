//! The agent's keys and whom it trusts, which SIGHUP replaces.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use homeward_net::signature::Signer;
#[cfg(feature = "ssh")]
use homeward_net::ssh;
#[cfg(feature = "https")]
use homeward_net::tls_client;
use homeward_net::{AuthenticatedStream, tcp, tls};
use homeward_proto::limits::Limits;
use homeward_proto::model::{Destination, Keepalive, Transport};
use homeward_yang::text::quoted;
use tokio::task::spawn_blocking;

use super::settings::Settings;

/// The server's side of one transport's handshake.
#[derive(Clone)]
pub(super) enum SecureServer {
    Tls(Arc<tls::TlsServer>, Transport),
    #[cfg(feature = "ssh")]
    Ssh(Arc<ssh::SshServer>),
}

impl SecureServer {
    fn transport(&self) -> Transport {
        match self {
            Self::Tls(_, protocol) => *protocol,
            #[cfg(feature = "ssh")]
            Self::Ssh(_) => Transport::NetconfSsh,
        }
    }

    /// Runs the handshake and names the peer. TLS has no keepalive of its own to apply.
    #[cfg_attr(not(feature = "ssh"), expect(unused_variables))]
    pub async fn accept(
        &self,
        socket: tcp::Socket,
        limits: &Limits,
        keepalive: Option<Keepalive>,
    ) -> anyhow::Result<AuthenticatedStream> {
        // The handshakes are boxed, so that a call which is still connecting stays small.
        match self {
            Self::Tls(server, protocol) => {
                Box::pin(server.accept(socket, *protocol, limits.phase())).await
            }
            #[cfg(feature = "ssh")]
            Self::Ssh(server) => Box::pin(server.accept(socket, limits, keepalive)).await,
        }
    }

    /// Like `accept`, on a socket that was dialled to `destination` (RFC 8071 4.1).
    pub async fn accept_dialled(
        &self,
        socket: tcp::Socket,
        limits: &Limits,
        destination: &Destination,
        keepalive: Keepalive,
    ) -> anyhow::Result<AuthenticatedStream> {
        let connection = self.accept(socket, limits, Some(keepalive)).await?;
        if let Some(expected) = &destination.peer.username {
            let proved = &connection.user.name;
            ensure!(
                proved == expected,
                "the peer proved to be {}, not {}",
                quoted(proved),
                quoted(expected)
            );
        }
        Ok(AuthenticatedStream { dscp: Some(destination.dscp), ..connection })
    }
}

/// Owns the keys and trust anchors of every transport. Each handshake takes the present ones, and
/// `reload` replaces them.
pub(super) struct Credentials(RefCell<Keys>);

struct Keys {
    servers: Vec<SecureServer>,
    #[cfg(feature = "https")]
    client: Option<Arc<tls_client::TlsClient>>,
}

impl Credentials {
    /// Reads the key and certificate files that the settings name, blocking the calling thread.
    pub fn load(settings: &Settings) -> anyhow::Result<Self> {
        let mut servers = Vec::new();
        if let Some(tls) = &settings.tls {
            let server = Arc::new(tls::TlsServer::load(tls)?);
            servers.extend(
                [Transport::NetconfTls, Transport::Restconf]
                    .map(|protocol| SecureServer::Tls(server.clone(), protocol)),
            );
        }
        #[cfg(feature = "ssh")]
        if let Some(ssh) = &settings.ssh {
            servers.push(SecureServer::Ssh(ssh::SshServer::load(ssh)?.into()));
        }
        Ok(Self(RefCell::new(Keys {
            servers,
            #[cfg(feature = "https")]
            client: settings
                .tls
                .as_ref()
                .map(tls_client::TlsClient::load)
                .transpose()?
                .map(Arc::new),
        })))
    }

    #[cfg(feature = "https")]
    pub fn client(&self) -> anyhow::Result<Arc<tls_client::TlsClient>> {
        self.0.borrow().client.clone().context("the settings have no [tls] table")
    }

    pub fn signer(&self) -> Option<Arc<Signer>> {
        match self.server(Transport::NetconfTls) {
            Ok(SecureServer::Tls(server, _)) => Some(server.signer.clone()),
            _ => None,
        }
    }

    pub fn server(&self, transport: Transport) -> anyhow::Result<SecureServer> {
        let found =
            self.0.borrow().servers.iter().find(|each| each.transport() == transport).cloned();
        found.with_context(|| format!("the settings have no {} table", table(transport)))
    }

    /// Reads the settings and their key files again, for new handshakes. Open sessions carry on.
    pub async fn reload(&self, settings: PathBuf) {
        let load = move || Self::load(&Settings::load(&settings)?);
        match spawn_blocking(load).await.unwrap_or_else(|panic| Err(panic.into())) {
            Ok(loaded) => {
                let olds: Vec<_> =
                    self.0.borrow().servers.iter().map(SecureServer::transport).collect();
                for old in olds.into_iter().filter(|old| *old != Transport::Restconf) {
                    if let Err(gone) = loaded.server(old) {
                        log::warn!("{gone} any more, so its handshakes will fail");
                    }
                }
                self.0.swap(&loaded.0);
                log::info!("reloaded the certificates and keys");
            }
            Err(error) => {
                log::error!("cannot reload, so the old certificates and keys stay: {error:#}")
            }
        }
    }
}

fn table(transport: Transport) -> &'static str {
    if transport == Transport::NetconfSsh { "[ssh]" } else { "[tls]" }
}

//! The agent as a TLS client, to receivers over HTTPS.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::tcp::Socket;
use crate::tls::{self, TlsSettings};

/// The agent's certificate and the CAs of HTTPS receivers. Load it once, and `connect` for each
/// call.
pub struct TlsClient(Arc<ClientConfig>);

impl TlsClient {
    pub fn load(settings: &TlsSettings) -> anyhow::Result<Self> {
        let trusted = settings.https_cas.as_ref().unwrap_or(&settings.trusted_cas);
        let mut config = tls::client_config(trusted, &settings.certificate, &settings.key)?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        config.resumption = Resumption::disabled();
        Ok(Self(config.into()))
    }

    /// Runs the handshake, in which the server must prove to be `host`.
    pub async fn connect(
        &self,
        socket: Socket,
        host: &str,
        deadline: Duration,
    ) -> anyhow::Result<TlsStream<Socket>> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| anyhow!("no certificate can have this name"))
            .with_context(|| host.to_owned())?;
        tls::handshake(TlsConnector::from(self.0.clone()).connect(name, socket), deadline).await
    }
}

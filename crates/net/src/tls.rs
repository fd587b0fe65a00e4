//! The agent as a TLS server with mutual authentication (RFC 7589, RFC 9918), whichever side
//! opened the TCP connection. The TLS clients share its ways of reading keys and wording errors.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use homeward_proto::model::Transport;
use homeward_system::file::read_text_file;
use homeward_yang::time::Timestamp;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{AlertDescription, CertificateError, RootCertStore, ServerConfig};
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;

use crate::AuthenticatedStream;
use crate::cert_to_name;
use crate::cert_to_name::Mapping;
use crate::signature::Signer;
use crate::tcp::Socket;

/// The `[tls]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct TlsSettings {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub trusted_cas: PathBuf,
    /// For the servers of HTTPS receivers, in place of `trusted_cas`.
    pub https_cas: Option<PathBuf>,
    pub(crate) cert_to_name: Vec<Mapping>,
}

/// The agent's TLS credentials: its certificate and key, the trusted CAs, and the rules that name
/// peers.
///
/// `load` reads them from files, and `accept` runs one connection's handshake. It never changes, so
/// new credentials take a new `TlsServer`.
pub struct TlsServer {
    /// Signs bundles with the certificate's key.
    pub signer: Arc<Signer>,
    config: Arc<ServerConfig>,
    /// Like `config`, but it offers HTTP/2 and HTTP/1.1 by ALPN.
    http_config: Arc<ServerConfig>,
    /// The trusted certificates, in the order of `roots`.
    authorities: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
    mappings: Vec<Mapping>,
}

impl TlsServer {
    pub fn load(settings: &TlsSettings) -> anyhow::Result<Self> {
        ensure!(
            !settings.cert_to_name.is_empty(),
            "tls.cert-to-name has no entry, so no peer could be named"
        );
        settings.cert_to_name.iter().try_for_each(Mapping::check)?;
        let (authorities, roots) = read_authorities(&settings.trusted_cas)?;
        let config = server_config(&roots, &settings.certificate, &settings.key)?;
        let key = provider().key_provider.load_private_key(read_key(&settings.key)?)?;
        let mut http_config = config.clone();
        http_config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self {
            signer: Signer::new(&*key)?.into(),
            config: Arc::new(config),
            http_config: Arc::new(http_config),
            authorities,
            roots,
            mappings: settings.cert_to_name.clone(),
        })
    }

    /// Runs the handshake and names the peer.
    pub async fn accept(
        &self,
        socket: Socket,
        protocol: Transport,
        deadline: Duration,
    ) -> anyhow::Result<AuthenticatedStream> {
        let config = if protocol == Transport::Restconf { &self.http_config } else { &self.config };
        let stream =
            handshake(TlsAcceptor::from(config.clone()).accept(socket.clone()), deadline).await?;
        let name = self.name_of(stream.get_ref().1.peer_certificates().unwrap_or_default());
        let name = name.context(
            "the peer's certificate is trusted, but no tls.cert-to-name entry gives it a name",
        )?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok(AuthenticatedStream {
            is_http2,
            ..AuthenticatedStream::over_tcp(Box::new(stream), name, socket, protocol)
        })
    }

    /// A peer can send any certificates along with its own, so fingerprints are matched only
    /// against the path that verifies.
    fn name_of(&self, presented: &[CertificateDer<'_>]) -> Option<String> {
        let (own, others) = presented.split_first()?;
        let parsed = webpki::EndEntityCert::try_from(own).ok()?;
        let algorithms = self.config.crypto_provider().signature_verification_algorithms.all;
        let anchors = &self.roots.roots;
        let usage = webpki::KeyUsage::client_auth();
        let path = parsed
            .verify_for_usage(algorithms, anchors, others, UnixTime::now(), usage, None, None)
            .ok()?;
        let intermediates: Vec<_> =
            path.intermediate_certificates().map(webpki::Cert::der).collect();
        let trusted =
            anchors.iter().zip(&self.authorities).filter(|(anchor, _)| *anchor == path.anchor());
        let chain = [own]
            .into_iter()
            .chain(&intermediates)
            .chain(trusted.map(|(_, certificate)| certificate));
        cert_to_name::username(&self.mappings, &chain.map(AsRef::as_ref).collect::<Vec<_>>())
    }
}

/// A server that takes only clients with a certificate from one of `roots`.
pub fn server_config(
    roots: &Arc<RootCertStore>,
    certificate: &Path,
    key: &Path,
) -> anyhow::Result<ServerConfig> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).build()?,
        )
        .with_single_cert(read_certificates(certificate)?, read_key(key)?)
        .with_context(|| format!("cannot use {} with {}", key.display(), certificate.display()))?;
    // Without resumption, every peer proves itself afresh and early data cannot be sent.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// A client that shows `certificate`, and takes only servers with a certificate from `trusted`.
pub fn client_config(
    trusted: &Path,
    certificate: &Path,
    key: &Path,
) -> anyhow::Result<rustls::ClientConfig> {
    Ok(rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(read_trusted_roots(trusted)?)
        .with_client_auth_cert(read_certificates(certificate)?, read_key(key)?)?)
}

/// Waits for either side's handshake, and puts its failure into words.
pub async fn handshake<T>(
    handshake: impl Future<Output = io::Result<T>>,
    deadline: Duration,
) -> anyhow::Result<T> {
    (tokio::time::timeout(deadline, handshake).await)
        .map_err(|_| anyhow!("the TLS handshake did not finish in {} s", deadline.as_secs()))?
        .map_err(|error| anyhow!("the TLS handshake failed: {}", explain(&error)))
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and builds for every board"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Reads PEM as editors and mail leave it: in any Unicode form, with any line ends and indentation.
pub(crate) fn read_pem(path: &Path) -> anyhow::Result<String> {
    Ok(read_text_file(path)?.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect())
}

/// The certificates in a PEM file, of which there must be at least one.
pub fn read_certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    let found = found.with_context(|| format!("{} is not valid PEM", path.display()))?;
    ensure!(!found.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(found)
}

fn read_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes())
        .map_err(|_| anyhow!("{} holds no private key in PEM without a passphrase", path.display()))
}

/// The CAs in a PEM file.
pub fn read_trusted_roots(path: &Path) -> anyhow::Result<Arc<RootCertStore>> {
    Ok(read_authorities(path)?.1)
}

/// The CAs in a PEM file, as they were written and as rustls takes them.
fn read_authorities(
    path: &Path,
) -> anyhow::Result<(Vec<CertificateDer<'static>>, Arc<RootCertStore>)> {
    let certificates = read_certificates(path)?;
    let mut roots = RootCertStore::empty();
    for certificate in &certificates {
        roots
            .add(certificate.clone())
            .with_context(|| format!("{} has an unusable certificate", path.display()))?;
    }
    Ok((certificates, Arc::new(roots)))
}

/// An error on a connection, in words that say what to look at.
pub fn explain(error: &io::Error) -> String {
    use AlertDescription::{BadCertificate, CertificateExpired, CertificateUnknown, UnknownCA};
    use CertificateError::{BadSignature, ExpiredContext, NotValidYetContext, UnknownIssuer};
    use rustls::Error::{
        AlertReceived, InvalidCertificate, InvalidMessage, NoCertificatesPresented,
    };
    let date = |time: &UnixTime| Timestamp::from_seconds(time.as_secs());
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(NotValidYetContext { time, not_before })) => {
            format!(
                "the peer's certificate is not valid before {}, and the clock reads {}",
                date(not_before),
                date(time)
            )
        }
        Some(InvalidCertificate(ExpiredContext { time, not_after })) => {
            format!(
                "the peer's certificate expired at {}, and the clock reads {}",
                date(not_after),
                date(time)
            )
        }
        Some(InvalidCertificate(UnknownIssuer | BadSignature)) => {
            "the peer's certificate is not from a trusted CA".into()
        }
        Some(NoCertificatesPresented) => "the peer sent no certificate".into(),
        Some(AlertReceived(
            alert @ (BadCertificate | CertificateExpired | CertificateUnknown | UnknownCA),
        )) => {
            format!("the peer refused our certificate ({alert:?})")
        }
        Some(InvalidMessage(_)) => "the peer does not speak TLS".into(),
        _ if error.kind() == io::ErrorKind::UnexpectedEof => {
            "the peer closed the connection".into()
        }
        _ => error.to_string(),
    }
}

//! The collector's end: a blocking SSH client on a connection that a device has opened.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use anyhow::{anyhow, bail, ensure};
use homeward_yang::text::quoted;
use russh::client::{Config, Handle, Msg, connect_stream};
use russh::keys::ssh_key::public::KeyData;
use russh::keys::{HashAlg, PrivateKey, PrivateKeyWithHashAlg, PublicKeyOrCertificate};
use russh::{ChannelMsg, ChannelStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout_at;

use super::{SUBSYSTEM, algorithms, explain, keys, software};

/// The time by which every operation must end. The caller clears it once the session is up.
type Deadline = Rc<Cell<Option<Instant>>>;

/// The collector's SSH credentials: its user name and key, and the host keys of the devices.
///
/// All threads of a listener share one, and call `connect` for each device.
pub struct SshClient {
    config: Arc<Config>,
    user: String,
    key: PrivateKeyWithHashAlg,
    hosts: Arc<[KeyData]>,
}

impl SshClient {
    /// `host_keys` lists the devices' public keys.
    pub fn new(user: String, key: PrivateKey, host_keys: &Path) -> anyhow::Result<Self> {
        let key = PrivateKeyWithHashAlg::new(key.into(), Some(HashAlg::Sha512));
        let hosts = keys::read_public(host_keys)?;
        ensure!(!hosts.is_empty(), "{} holds no host key", host_keys.display());
        // A device with several keys is to show one of a type that is known here.
        let mut preferred = algorithms();
        preferred.key.to_mut().retain(|signature| {
            let is_rsa = signature.clone().is_rsa();
            hosts.iter().any(|host| host.algorithm() == *signature || (host.is_rsa() && is_rsa))
        });
        let config = Config {
            client_id: software(),
            preferred,
            channel_buffer_size: 8,
            ..Config::default()
        };
        Ok(Self { config: config.into(), user, key, hosts: hosts.into() })
    }

    /// Checks the device's host key, logs in, and starts the `netconf` subsystem.
    pub fn connect(
        &self,
        socket: TcpStream,
        deadline: Deadline,
    ) -> anyhow::Result<SshClientStream> {
        socket.set_nonblocking(true)?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let shown = Arc::<OnceLock<String>>::default();
        let hosts = KnownHosts { keys: self.hosts.clone(), shown: shown.clone() };
        let (connection, channel) = (runtime.block_on(within(&deadline, self.open(socket, hosts))))
            .ok_or_else(|| anyhow!("the SSH handshake did not finish in time"))?
            .map_err(|error| anyhow!("the SSH handshake failed: {}", explain(&error)))?;
        let fingerprint = shown.get().cloned().unwrap_or_default();
        Ok(SshClientStream {
            fingerprint,
            channel: Some(channel),
            _connection: connection,
            runtime,
            deadline,
        })
    }

    async fn open(
        &self,
        socket: TcpStream,
        hosts: KnownHosts,
    ) -> anyhow::Result<(Handle<KnownHosts>, ChannelStream<Msg>)> {
        let socket = tokio::net::TcpStream::from_std(socket)?;
        let mut connection = connect_stream(self.config.clone(), socket, hosts).await?;
        let verdict = connection.authenticate_publickey(&self.user, self.key.clone()).await?;
        ensure!(verdict.success(), "the device refused our key for {}", quoted(&self.user));
        let mut channel = connection.channel_open_session().await?;
        channel.request_subsystem(true, SUBSYSTEM).await?;
        loop {
            match channel.wait().await {
                Some(ChannelMsg::Success) => return Ok((connection, channel.into_stream())),
                Some(ChannelMsg::WindowAdjusted { .. }) => {}
                _ => bail!("the device refused the netconf subsystem"),
            }
        }
    }
}

struct KnownHosts {
    keys: Arc<[KeyData]>,
    /// The fingerprint of the key that the device has shown.
    shown: Arc<OnceLock<String>>,
}

impl russh::client::Handler for KnownHosts {
    type Error = anyhow::Error;

    /// The client must validate the host key (RFC 8071 C5).
    async fn check_server_key(&mut self, shown: &PublicKeyOrCertificate) -> anyhow::Result<bool> {
        let PublicKeyOrCertificate::PublicKey { key, .. } = shown else { return Ok(false) };
        let fingerprint = key.fingerprint(HashAlg::Sha256);
        ensure!(self.keys.contains(key.key_data()), "the host key {fingerprint} is not known");
        let _ = self.shown.set(fingerprint.to_string());
        Ok(true)
    }
}

/// The `netconf` channel as a blocking stream. It owns the connection and a runtime for it, which
/// runs only during a read or a write.
pub struct SshClientStream {
    /// The fingerprint of the device's host key.
    pub fingerprint: String,
    /// It is `None` only during `drop`.
    channel: Option<ChannelStream<Msg>>,
    _connection: Handle<KnownHosts>,
    runtime: Runtime,
    deadline: Deadline,
}

impl Drop for SshClientStream {
    fn drop(&mut self) {
        // Dropping a channel spawns a task.
        let _context = self.runtime.enter();
        self.channel = None;
    }
}

impl SshClientStream {
    fn block_on<T>(
        &mut self,
        operation: impl AsyncFnOnce(&mut ChannelStream<Msg>) -> io::Result<T>,
    ) -> io::Result<T> {
        let operation = operation(self.channel.as_mut().ok_or(io::ErrorKind::NotConnected)?);
        self.runtime.block_on(within(&self.deadline, operation)).ok_or(io::ErrorKind::WouldBlock)?
    }
}

async fn within<T>(deadline: &Deadline, operation: impl Future<Output = T>) -> Option<T> {
    match deadline.get() {
        Some(deadline) => timeout_at(deadline.into(), operation).await.ok(),
        None => Some(operation.await),
    }
}

impl Read for SshClientStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.block_on(async |channel| channel.read(buffer).await)
    }
}

impl Write for SshClientStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.block_on(async |channel| channel.write(bytes).await)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.block_on(async |channel| channel.flush().await)
    }
}

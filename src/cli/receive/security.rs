//! The collector as a TLS or an SSH client: its keys, and how it knows a device.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use homeward_net::netconf::client::{NetconfClient, broken};
#[cfg(feature = "ssh")]
use homeward_net::ssh;
use homeward_net::tls;
use homeward_proto::limits::Limits;
use homeward_proto::model::{Keepalive, Transport};
use homeward_yang::text::quoted;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::{SockRef, TcpKeepalive};

use super::collector::Device;
use crate::cli::arguments::{Arguments, Usage};

pub(super) const KEYS_HINT: &str = "name the keys with --keys or --config";
pub(super) const TLS_FILES: [&str; 3] = ["ca.crt", "receiver.crt", "receiver.key"];

pub(super) trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

pub(super) enum Security {
    Tls {
        config: Arc<ClientConfig>,
        device_name: Option<ServerName<'static>>,
    },
    #[cfg(feature = "ssh")]
    Ssh(ssh::client::SshClient),
}

pub(super) fn keys_directory(arguments: &Arguments) -> PathBuf {
    let beside_settings = || arguments.settings_path().with_file_name("keys");
    arguments.option("keys").map_or_else(beside_settings, PathBuf::from)
}

pub(super) fn device_name(arguments: &Arguments) -> Result<Option<ServerName<'static>>, Usage> {
    let name = arguments.parsed::<String>("device-name", "a name")?.map(|name| {
        ServerName::try_from(name.clone())
            .map_err(|_| Usage(format!("{} is no host name or address", quoted(&name))))
    });
    name.transpose()
}

/// So that a device which has vanished does not keep its place for ever.
pub(super) fn tune(socket: SockRef<'_>) -> io::Result<()> {
    let Keepalive { idle_time, probe_interval, .. } = Keepalive::default();
    socket.set_tcp_nodelay(true)?;
    socket
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(idle_time).with_interval(probe_interval))
}

impl Security {
    pub fn load(transport: Transport, arguments: &Arguments) -> anyhow::Result<Self> {
        let keys = keys_directory(arguments);
        match transport {
            #[cfg(feature = "ssh")]
            Transport::NetconfSsh => Self::ssh(&keys, arguments),
            #[cfg(not(feature = "ssh"))]
            Transport::NetconfSsh => anyhow::bail!(crate::sockets::NO_SSH),
            _ => Self::tls(&keys, arguments),
        }
    }

    fn tls(keys: &Path, arguments: &Arguments) -> anyhow::Result<Self> {
        let device_name = device_name(arguments)?;
        let [ca, certificate, key] = TLS_FILES.map(|name| keys.join(name));
        let config = tls::client_config(&ca, &certificate, &key).context(KEYS_HINT)?;
        Ok(Self::Tls { config: Arc::new(config), device_name })
    }

    #[cfg(feature = "ssh")]
    fn ssh(keys: &Path, arguments: &Arguments) -> anyhow::Result<Self> {
        let user = arguments.parsed("user", "a name")?.unwrap_or_else(|| "receiver".into());
        let key = ssh::keys::read_private(&keys.join("receiver_ed25519")).context(KEYS_HINT)?;
        let host_keys = arguments
            .option("host-keys")
            .map_or_else(|| keys.join("agent_ed25519.pub"), PathBuf::from);
        Ok(Self::Ssh(ssh::client::SshClient::new(user, key, &host_keys)?))
    }

    /// Runs the handshake and the hellos, under one deadline.
    pub fn open(
        &self,
        socket: TcpStream,
        from: IpAddr,
        takes_bundles: bool,
    ) -> anyhow::Result<(NetconfClient<Box<dyn Stream>>, Device)> {
        let deadline = Rc::new(Cell::new(Some(Instant::now() + Limits::default().phase())));
        let (stream, device): (Box<dyn Stream>, _) = match self {
            Self::Tls { config, device_name } => {
                let name = device_name.clone().unwrap_or_else(|| from.to_canonical().into());
                let mut connection = ClientConnection::new(config.clone(), name)?;
                let mut socket = Timed(socket, deadline.clone());
                connection.complete_io(&mut socket).map_err(broken)?;
                let device =
                    Device::certified(connection.peer_certificates(), from, Transport::NetconfTls);
                (Box::new(StreamOwned::new(connection, socket)), device)
            }
            #[cfg(feature = "ssh")]
            Self::Ssh(client) => {
                let stream = client.connect(socket, deadline.clone())?;
                let device =
                    Device::new(Some(stream.fingerprint.clone()), from, Transport::NetconfSsh);
                (Box::new(stream), device)
            }
        };
        let session = NetconfClient::open(stream, takes_bundles)?;
        deadline.set(None);
        Ok((session, device))
    }
}

/// A socket whose reads must all be over by a deadline, while there is one.
struct Timed(TcpStream, Rc<Cell<Option<Instant>>>);

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(deadline) = self.1.get() else { return self.0.read(buffer) };
        let left =
            deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::WouldBlock)?;
        self.0.set_read_timeout(Some(left))?;
        let read = self.0.read(buffer);
        self.0.set_read_timeout(None).and(read)
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

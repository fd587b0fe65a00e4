//! The collector as a TLS or an SSH client: its keys, and how it knows a device.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::base::limits::Limits;
use crate::base::text::quoted;
use crate::cli::arguments::{Arguments, Usage};
use crate::datastore::model::Transport;
use crate::netconf::client::Client;
#[cfg(feature = "ssh")]
use crate::transport::ssh;
use crate::transport::tls;

const KEYS_HINT: &str = "name the keys with --keys or --config";

pub(super) trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

pub(super) enum Security {
    Tls {
        config: Arc<ClientConfig>,
        device_name: Option<ServerName<'static>>,
    },
    #[cfg(feature = "ssh")]
    Ssh(ssh::client::Client),
}

/// The transport that the arguments ask for, if they all belong to it.
pub(super) fn transport(arguments: &Arguments) -> Result<Transport, Usage> {
    let (transport, foreign, rule) = match arguments.option("ssh") {
        Some(_) => (Transport::NetconfSsh, &["device-name"][..], "does not go with"),
        None => (Transport::NetconfTls, &["host-keys", "user"][..], "needs"),
    };
    match foreign.iter().find(|name| arguments.option(name).is_some()) {
        Some(name) => Err(Usage(format!("--{name} {rule} --ssh"))),
        None => Ok(transport),
    }
}

impl Security {
    pub fn load(transport: Transport, arguments: &Arguments) -> anyhow::Result<Self> {
        let keys = arguments
            .option("keys")
            .map_or_else(|| arguments.settings_path().with_file_name("keys"), PathBuf::from);
        match transport {
            Transport::NetconfTls | Transport::Restconf => Self::tls(&keys, arguments),
            #[cfg(feature = "ssh")]
            Transport::NetconfSsh => Self::ssh(&keys, arguments),
            #[cfg(not(feature = "ssh"))]
            Transport::NetconfSsh => anyhow::bail!(crate::transport::NO_SSH),
        }
    }

    fn tls(keys: &Path, arguments: &Arguments) -> anyhow::Result<Self> {
        let device_name = arguments.parsed::<String>("device-name", "a name")?.map(|name| {
            ServerName::try_from(name.clone())
                .map_err(|_| Usage(format!("{} is no host name or address", quoted(&name))))
        });
        let device_name = device_name.transpose()?;
        let (_, roots) = tls::read_authorities(&keys.join("ca.crt")).context(KEYS_HINT)?;
        let config = ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(
                tls::read_certificates(&keys.join("receiver.crt"))?,
                tls::read_key(&keys.join("receiver.key"))?,
            )?;
        Ok(Self::Tls { config: Arc::new(config), device_name })
    }

    #[cfg(feature = "ssh")]
    fn ssh(keys: &Path, arguments: &Arguments) -> anyhow::Result<Self> {
        let user = arguments.parsed("user", "a name")?.unwrap_or_else(|| "receiver".into());
        let key = ssh::keys::read_private(&keys.join("receiver_ed25519")).context(KEYS_HINT)?;
        let host_keys = arguments
            .option("host-keys")
            .map_or_else(|| keys.join("agent_ed25519.pub"), PathBuf::from);
        Ok(Self::Ssh(ssh::client::Client::new(user, key, &host_keys)?))
    }

    /// Runs the handshake and the hellos, under one deadline.
    pub fn open(&self, socket: TcpStream, from: IpAddr) -> anyhow::Result<Client<Box<dyn Stream>>> {
        let deadline = Rc::new(Cell::new(Some(Instant::now() + Limits::default().phase())));
        let stream: Box<dyn Stream> = match self {
            Self::Tls { config, device_name } => {
                let name = device_name.clone().unwrap_or_else(|| from.to_canonical().into());
                let connection = ClientConnection::new(config.clone(), name)?;
                Box::new(StreamOwned::new(connection, Timed(socket, deadline.clone())))
            }
            #[cfg(feature = "ssh")]
            Self::Ssh(client) => Box::new(client.connect(socket, deadline.clone())?),
        };
        let session = Client::open(stream)?;
        deadline.set(None);
        Ok(session)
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

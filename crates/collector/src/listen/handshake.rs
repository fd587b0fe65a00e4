//! The start of a call home session (RFC 8071 C2 to C8): TLS or SSH as the client, then the hellos.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use homeward_net::netconf::client::{NetconfClient, explain_io_error};
use homeward_proto::limits::Limits;
use homeward_proto::model::Transport;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::config::DeviceName;
use crate::record::Device;

/// A TLS connection or an SSH channel.
pub(super) trait SecureStream: Read + Write {}

impl<T: Read + Write> SecureStream for T {}

/// The credentials with which one listener authenticates devices, and itself to them.
pub(crate) enum CallHomeClient {
    Tls {
        config: Arc<ClientConfig>,
        device_name: Option<DeviceName>,
    },
    #[cfg(feature = "ssh")]
    Ssh(homeward_net::ssh::client::SshClient),
}

impl CallHomeClient {
    /// Runs the handshake and the hellos, under one deadline.
    pub(super) fn open(
        &self,
        socket: TcpStream,
        from: IpAddr,
        takes_bundles: bool,
    ) -> anyhow::Result<(NetconfClient<Box<dyn SecureStream>>, Device)> {
        let deadline = Rc::new(Cell::new(Some(Instant::now() + Limits::default().phase())));
        let (stream, device): (Box<dyn SecureStream>, _) = match self {
            Self::Tls { config, device_name } => {
                let name = match device_name {
                    Some(DeviceName(name)) => name.clone(),
                    None => from.to_canonical().into(),
                };
                let mut connection = ClientConnection::new(config.clone(), name)?;
                let mut socket = DeadlineSocket { socket, deadline: deadline.clone() };
                connection.complete_io(&mut socket).map_err(explain_io_error)?;
                let device = Device::with_certificate(
                    connection.peer_certificates(),
                    from,
                    Transport::NetconfTls,
                );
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
struct DeadlineSocket {
    socket: TcpStream,
    deadline: Rc<Cell<Option<Instant>>>,
}

impl Read for DeadlineSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(deadline) = self.deadline.get() else { return self.socket.read(buffer) };
        let left =
            deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::WouldBlock)?;
        self.socket.set_read_timeout(Some(left))?;
        let read = self.socket.read(buffer);
        self.socket.set_read_timeout(None).and(read)
    }
}

impl Write for DeadlineSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! Sockets and their security: dialling, TLS, SSH, local sockets, and the device's interfaces.

pub(crate) mod devices;
pub(crate) mod local;
pub(crate) mod netlink;
#[cfg(feature = "ssh")]
pub(crate) mod ssh;
pub(crate) mod tcp;
pub(crate) mod tls;
mod vrf;

use std::net::IpAddr;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::access::User;
use crate::datastore::model::{Dscp, Transport};

pub(crate) const NO_SSH: &str = "this homeward was built without SSH (the Cargo feature `ssh`)";

pub(crate) trait ByteStream: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> ByteStream for T {}

/// A byte stream to a peer that has proved who it is.
pub(crate) struct Connection {
    pub bytes: Box<dyn ByteStream>,
    pub user: User,
    /// The TCP socket beneath, if there is one.
    pub tcp: Option<tcp::Socket>,
    /// None on the local socket.
    pub protocol: Option<Transport>,
    /// The peer's address.
    pub host: Option<IpAddr>,
    /// The marking, if it is fixed because the agent dialled.
    pub dscp: Option<Dscp>,
}

impl Connection {
    fn over_tcp(
        bytes: Box<dyn ByteStream>,
        name: String,
        socket: tcp::Socket,
        protocol: Transport,
    ) -> Self {
        Self {
            bytes,
            user: User { name, recovery: false },
            protocol: Some(protocol),
            host: socket.peer(),
            dscp: None,
            tcp: Some(socket),
        }
    }
}

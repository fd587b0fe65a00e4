//! Sockets and their security: dialling, TLS, SSH, local sockets, and the device's interfaces.

pub(crate) mod devices;
mod dump;
pub(crate) mod failover;
#[cfg(any(feature = "https", feature = "restconf"))]
pub(crate) mod http;
pub(crate) mod interfaces;
pub(crate) mod liveness;
pub(crate) mod local;
pub(crate) mod netlink;
mod origin;
#[cfg(feature = "ssh")]
pub(crate) mod ssh;
pub(crate) mod tcp;
pub(crate) mod tls;
#[cfg(feature = "https")]
pub(crate) mod tls_client;
#[cfg(feature = "udp")]
pub(crate) mod udp;
mod vrf;

use std::net::IpAddr;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::access::User;
use crate::datastore::model::{Dscp, Transport};
use crate::engine::{Client, Marking};

pub(crate) const NO_SSH: &str = "this homeward was built without SSH (the Cargo feature `ssh`)";

pub(crate) const NO_RESTCONF: &str =
    "this homeward was built without RESTCONF (the Cargo feature `restconf`)";

pub(crate) const NO_UDP: &str =
    "this homeward was built without UDP-notif (the Cargo feature `udp`)";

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
    /// The TLS handshake has chosen HTTP/2.
    #[cfg_attr(not(feature = "restconf"), expect(dead_code))]
    pub is_http2: bool,
}

impl Connection {
    /// The peer, as the engine knows it.
    pub fn client(&self) -> Client {
        let marking = match (self.dscp, self.tcp.clone()) {
            (None, Some(socket)) => Marking::Free(Box::new(move |dscp| socket.mark(dscp))),
            (fixed, _) => Marking::Fixed(fixed.unwrap_or_default()),
        };
        Client { user: self.user.clone(), transport: self.protocol, host: self.host, marking }
    }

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
            is_http2: false,
            tcp: Some(socket),
        }
    }
}

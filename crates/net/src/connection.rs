//! A connection whose peer has proved who it is, whatever is beneath it.

use std::net::IpAddr;

use homeward_proto::access::User;
use homeward_proto::model::{Dscp, Transport};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::tcp;

/// A TLS connection, an SSH channel or a Unix socket.
pub trait ByteStream: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> ByteStream for T {}

/// A byte stream to a peer that has proved who it is. The TLS and SSH servers return one after
/// their handshake, and the session that runs on it owns it.
pub struct AuthenticatedStream {
    pub bytes: Box<dyn ByteStream>,
    pub user: User,
    /// The TCP socket beneath, if there is one.
    pub tcp: Option<tcp::Socket>,
    /// It is `None` on the local socket.
    pub protocol: Option<Transport>,
    /// The peer's address.
    pub host: Option<IpAddr>,
    /// The marking, if it is fixed because the agent dialled.
    pub dscp: Option<Dscp>,
    /// The TLS handshake has chosen HTTP/2.
    pub is_http2: bool,
}

impl AuthenticatedStream {
    pub(crate) fn over_tcp(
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

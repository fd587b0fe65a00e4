//! Sockets and their security: dialling, TLS, local sockets, and the device's interfaces.

pub(crate) mod devices;
pub(crate) mod local;
pub(crate) mod tcp;
pub(crate) mod tls;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::access::User;

pub(crate) trait ByteStream: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> ByteStream for T {}

/// A byte stream to a peer that has proved who it is.
pub(crate) struct Connection {
    pub bytes: Box<dyn ByteStream>,
    pub user: User,
    /// The TCP socket beneath, if there is one.
    pub tcp: Option<tcp::Socket>,
}

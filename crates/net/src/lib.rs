//! What both ends of a connection need: TCP, TLS and SSH, who a peer has proved to be, NETCONF's
//! framing and a client, UDP-notif's datagrams, and received messages as lines of text. It keeps no
//! state about subscriptions.

#![forbid(unsafe_code)]

pub mod cert_to_name;
mod connection;
#[cfg(feature = "http")]
pub mod http;
pub mod lines;
pub mod liveness;
pub mod netconf;
pub mod signature;
#[cfg(feature = "ssh")]
pub mod ssh;
pub mod tcp;
pub mod tls;
pub mod tls_client;
pub mod udp_notif;

pub use connection::{AuthenticatedStream, ByteStream};

//! NETCONF as both ends speak it (RFC 6241, RFC 6242): framing, hellos, and a small client.

pub mod client;
pub mod framing;
pub mod hello;

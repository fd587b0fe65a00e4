//! UDP-notif's datagrams (draft-ietf-netconf-udp-notif-26): their header, and reassembly.

pub mod header;
pub mod reassembly;

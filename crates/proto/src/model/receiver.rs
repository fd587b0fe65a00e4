//! A receiver as it is configured: its address, and how a connection to it is kept up.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use super::encoding::Encoding;

/// The configuration of one receiver of a subscription. Its state is the publisher's.
#[derive(Clone, Debug, PartialEq)]
pub struct Receiver {
    pub name: String,
    pub peer: Peer,
    /// A record counts as delivered only once the receiver has covered it with the `acknowledge`
    /// RPC. Otherwise TCP's acknowledgement is enough.
    pub acknowledged: bool,
    pub retry: Retry,
    pub keepalive: Keepalive,
}

impl Receiver {
    /// The receiver of a dynamic subscription, which is never dialled.
    pub fn subscriber(name: String) -> Self {
        Self {
            name,
            peer: Peer::default(),
            acknowledged: false,
            retry: Retry::default(),
            keepalive: Keepalive::default(),
        }
    }
}

/// The party that is dialled for a receiver, and how it is spoken to.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
    pub host: String,
    pub port: u16,
    /// The user that a NETCONF peer must prove to be, and whose rights any other peer has.
    pub username: Option<String>,
    /// What comes before the names of an HTTPS receiver's resources, with no slash at its end.
    pub path: String,
    /// The one encoding that an HTTPS or UDP-notif receiver is sent, if that is configured.
    pub encoding: Option<Encoding>,
    pub udp: UdpParams,
}

impl Peer {
    /// The address that is dialled, without its zone; `None` for a host name.
    pub fn address(&self) -> Option<IpAddr> {
        let address: IpAddr = self.host.split('%').next()?.parse().ok()?;
        Some(address.to_canonical())
    }

    /// Whether both name the same party. The encoding and the UDP parameters may differ.
    pub fn is_same(&self, other: &Self) -> bool {
        // Every field is named, so that a new one has to be put on one side or the other.
        let Self { host, port, username, path, encoding: _, udp: _ } = self;
        (host, *port, username, path) == (&other.host, other.port, &other.username, &other.path)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(out, "[{}]:{}", self.host, self.port)
        } else {
            write!(out, "{}:{}", self.host, self.port)
        }
    }
}

/// The parameters of UDP-notif.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct UdpParams {
    pub local_address: Option<IpAddr>,
    pub local_port: u16,
    pub segmented: bool,
    pub max_segment: Option<u16>,
}

/// How soon, and how often, a connection that has failed is tried again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retry {
    pub initial_delay: Duration,
    pub max_delay: Duration,
    /// `None` is without limit.
    pub max_attempts: Option<u32>,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            initial_delay: Duration::from_millis(500),
            max_delay: Duration::from_secs(30),
            max_attempts: None,
        }
    }
}

/// When an idle connection is probed, and how many probes may go unanswered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Keepalive {
    pub idle_time: Duration,
    pub probe_interval: Duration,
    pub max_probes: u32,
}

impl Default for Keepalive {
    fn default() -> Self {
        Self {
            idle_time: Duration::from_secs(30),
            probe_interval: Duration::from_secs(10),
            max_probes: 3,
        }
    }
}

impl Keepalive {
    /// How long a peer may stay silent before it counts as gone.
    pub fn patience(self) -> Duration {
        self.idle_time + self.probe_interval * self.max_probes
    }
}

//! How notifications travel: by which protocol, with which marking, from where and to where.

use std::net::IpAddr;

use homeward_yang::schema::module::{HW, SN, UNT};
use homeward_yang::{Name, Node};

use super::receiver::Peer;

/// The protocols that carry notifications, each an identity derived from RFC 8639's `transport`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    NetconfTls,
    NetconfSsh,
    /// For management and dynamic subscriptions only.
    Restconf,
    Https,
    UdpNotif,
}

impl Transport {
    /// Those that a configured subscription can name.
    const CONFIGURABLE: [Self; 4] =
        [Self::NetconfTls, Self::NetconfSsh, Self::Https, Self::UdpNotif];

    /// The transport of a validated `<subscription>`.
    pub fn of(entry: &Node) -> Self {
        let named = entry.child(SN, "transport").and_then(Node::qualified_value);
        let is_named = |transport: &Self| {
            let identity = transport.identity();
            named == Some((&*identity.namespace, &*identity.local))
        };
        Self::CONFIGURABLE.into_iter().find(is_named).unwrap_or(Self::NetconfTls)
    }

    pub fn identity(self) -> Name {
        match self {
            Self::NetconfTls => Name::new(HW, "netconf-tls"),
            Self::NetconfSsh => Name::new(HW, "netconf-ssh"),
            Self::Restconf => Name::new(HW, "restconf"),
            Self::Https => Name::new(HW, "https"),
            Self::UdpNotif => Name::new(UNT, "udp-notif"),
        }
    }

    /// The call-home ports of RFC 8071 section 6, and HTTPS's own. UDP-notif has no default, and
    /// gives 0.
    pub fn default_port(self) -> u16 {
        match self {
            Self::NetconfTls => 4335,
            Self::NetconfSsh => 4334,
            Self::Restconf => 4336,
            Self::Https => 443,
            Self::UdpNotif => 0,
        }
    }
}

/// A Differentiated Services Code Point, 0 to 63.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dscp(u8);

impl Dscp {
    pub fn new(value: u8) -> Option<Self> {
        (value < 64).then_some(Self(value))
    }

    pub fn value(self) -> u8 {
        self.0
    }

    /// The IPv4 type-of-service or IPv6 traffic-class octet (RFC 2474 section 3).
    pub fn traffic_class(self) -> u32 {
        u32::from(self.0) << 2
    }
}

/// The name of a Linux network device, which has at most 15 bytes.
pub type DeviceName = heapless::String<15>;

/// Where a subscription's traffic leaves from.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin {
    /// An interface or a VRF; Linux binds a socket to either in the same way.
    pub device: Option<DeviceName>,
    pub device_is_vrf: bool,
    pub address: Option<IpAddr>,
}

impl Origin {
    /// The address to send to `peer` from. UDP-notif's `local-address` wins over `source-address`
    /// (draft-ietf-netconf-udp-notif-26 7.1).
    pub fn source_for(&self, peer: &Peer) -> Option<IpAddr> {
        peer.udp.local_address.or(self.address)
    }
}

/// All that is fixed for the life of a connection. Receivers with equal destinations can share one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination {
    pub transport: Transport,
    pub peer: Peer,
    pub dscp: Dscp,
    pub origin: Origin,
    /// A socket stays bound to the index, so a device that comes back needs a new connection.
    pub device_index: Option<u32>,
}

//! A subscription as typed values, which is all that the publisher sees of it.

pub(crate) mod leaf;
pub mod push;

use std::fmt;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::filter::Filter;
use homeward_yang::schema::module::{HAS_PUSH, HW, SN, UNT};
use homeward_yang::time::Timestamp;
use homeward_yang::{Name, Node, Path};
use leaf::parsed;

pub use push::{Push, UPDATES};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubscriptionId(pub u32);

impl SubscriptionId {
    /// The key of a validated `<subscription>`.
    pub fn of(entry: &Node) -> Self {
        Self(parsed(Some(entry), SN, "id").unwrap_or_default())
    }

    pub fn path(self) -> Path {
        Path::default()
            .child(&Name::new(SN, "subscriptions"))
            .child(&Name::new(SN, "subscription"))
            .with_key(&Name::new(SN, "id"), &self.to_string())
    }

    pub fn receiver_path(self, name: &str) -> Path {
        (self.path().child(&Name::new(SN, "receivers")))
            .child(&Name::new(SN, "receiver"))
            .with_key(&Name::new(SN, "name"), name)
    }
}

impl fmt::Display for SubscriptionId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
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
    /// The transport of a validated `<subscription>`.
    pub fn of(entry: &Node) -> Self {
        match entry.child(SN, "transport").and_then(Node::qualified_value) {
            Some((HW, "netconf-ssh")) => Self::NetconfSsh,
            Some((HW, "https")) => Self::Https,
            Some((UNT, "udp-notif")) => Self::UdpNotif,
            _ => Self::NetconfTls,
        }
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

    /// RFC 8071 section 6. UDP-notif has none.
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Encoding {
    #[default]
    Xml,
    Json,
}

impl Encoding {
    pub const ALL: [Self; 2] = [Self::Xml, Self::Json];

    /// The encoding that an `<encoding>` leaf names.
    pub fn of(leaf: &Node) -> Option<Self> {
        let (namespace, local) = leaf.qualified_value()?;
        Self::ALL.into_iter().find(|each| each.identity().is(namespace, local))
    }

    pub fn identity(self) -> Name {
        Name::new(SN, ["encode-xml", "encode-json"][self as usize])
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Subscription {
    pub params: Rc<SubscriptionParams>,
    pub origin: Origin,
    pub receivers: Vec<Receiver>,
}

/// What receivers are told about a subscription (RFC 8639 2.7.1).
#[derive(Clone, Debug, PartialEq)]
pub struct SubscriptionParams {
    pub id: SubscriptionId,
    /// With a datastore for its target: [`UPDATES`] if it journals, and else empty.
    pub stream: String,
    /// Set if its target is a datastore.
    pub push: Option<Push>,
    pub style: Style,
    pub filter_name: Option<String>,
    /// Inline, or what the name stands for. `None` passes every record.
    pub filter: Option<Rc<Filter>>,
    /// `configured-replay`.
    pub replay: bool,
    /// A dynamic subscription's `replay-start-time`.
    pub replay_from: Option<Timestamp>,
    pub resume_after_reboot: bool,
    pub stop_time: Option<Timestamp>,
    pub dscp: Dscp,
    pub weighting: Option<u8>,
    pub dependency: Option<SubscriptionId>,
    pub purpose: Option<String>,
    pub encoding: Encoding,
    /// Its messages have the envelope of `ietf-yp-notification`. The publisher sets this.
    pub envelope: bool,
    /// Where a subscriber over RESTCONF fetches it (RFC 8650).
    pub uri: Option<String>,
}

/// How a subscription came to be, which decides what its receiver is told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Configured(Transport),
    /// By `establish-subscription`.
    Dynamic,
    /// By RFC 5277's `create-subscription`.
    Rfc5277,
}

impl SubscriptionParams {
    /// Every record from now on, with nothing else asked for.
    pub fn new(id: SubscriptionId, stream: String, style: Style) -> Self {
        Self {
            id,
            stream,
            push: None,
            style,
            filter_name: None,
            filter: None,
            replay: false,
            replay_from: None,
            resume_after_reboot: false,
            stop_time: None,
            dscp: Dscp::default(),
            weighting: None,
            dependency: None,
            purpose: None,
            encoding: Encoding::Xml,
            envelope: false,
            uri: None,
        }
    }

    /// `None` unless the subscription is configured.
    pub fn transport(&self) -> Option<Transport> {
        match self.style {
            Style::Configured(transport) => Some(transport),
            Style::Dynamic | Style::Rfc5277 => None,
        }
    }

    #[inline(always)]
    pub fn push(&self) -> Option<&Push> {
        self.push.as_ref().filter(|_| HAS_PUSH)
    }

    /// Whether its updates are made for each receiver as it takes them, and are in no journal.
    #[inline(always)]
    pub fn is_live(&self) -> bool {
        self.push().is_some() && self.stream.is_empty()
    }

    pub fn is_configured(&self) -> bool {
        self.transport().is_some()
    }
}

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
        peer.datagrams.local_address.or(self.address)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Receiver {
    pub name: String,
    pub peer: Peer,
    pub acknowledged: bool,
    pub retry: Retry,
    pub keepalive: Keepalive,
}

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
    pub datagrams: Datagrams,
}

/// The parameters of UDP-notif.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Datagrams {
    pub local_address: Option<IpAddr>,
    pub local_port: u16,
    pub segmented: bool,
    pub max_segment: Option<u16>,
}

impl Peer {
    /// The address that is dialled, without its zone; `None` for a host name.
    pub fn address(&self) -> Option<IpAddr> {
        let address: IpAddr = self.host.split('%').next()?.parse().ok()?;
        Some(address.to_canonical())
    }

    /// Whether both are one party, however differently it is spoken to.
    pub fn is_same(&self, other: &Self) -> bool {
        (&self.host, self.port, &self.username, &self.path)
            == (&other.host, other.port, &other.username, &other.path)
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retry {
    pub initial_delay: Duration,
    pub max_delay: Duration,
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

impl Receiver {
    /// The receiver of a dynamic subscription, which is never dialled.
    pub fn subscriber(name: String) -> Self {
        let (peer, retry, keepalive) = Default::default();
        Self { name, peer, acknowledged: false, retry, keepalive }
    }
}

/// All that is fixed for the life of a connection.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination {
    pub transport: Transport,
    pub peer: Peer,
    pub dscp: Dscp,
    pub origin: Origin,
    /// A socket stays bound to the index, so a device that comes back needs a new connection.
    pub device_index: Option<u32>,
}

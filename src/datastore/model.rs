//! A subscription as typed values, which is all that the publisher sees of it.

use std::fmt;
use std::net::IpAddr;
use std::rc::Rc;
use std::str::FromStr;
use std::time::Duration;

use crate::base::time::Timestamp;
use crate::filter::Filter;
use crate::yang::module::{HW, SN};
use crate::yang::{Error, ErrorTag, Name, Node, Path};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SubscriptionId(pub u32);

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
pub(crate) struct Dscp(u8);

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
pub(crate) enum Transport {
    NetconfTls,
    NetconfSsh,
    /// For management and dynamic subscriptions only.
    Restconf,
}

impl Transport {
    /// The transport of a validated `<subscription>`.
    pub fn of(entry: &Node) -> Self {
        match entry.child(SN, "transport").and_then(Node::qualified_value) {
            Some((HW, "netconf-ssh")) => Self::NetconfSsh,
            _ => Self::NetconfTls,
        }
    }

    pub fn identity(self) -> Name {
        match self {
            Self::NetconfTls => Name::new(HW, "netconf-tls"),
            Self::NetconfSsh => Name::new(HW, "netconf-ssh"),
            Self::Restconf => Name::new(HW, "restconf"),
        }
    }

    /// RFC 8071 section 6.
    pub fn default_port(self) -> u16 {
        match self {
            Self::NetconfTls => 4335,
            Self::NetconfSsh => 4334,
            Self::Restconf => 4336,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Encoding {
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
pub(crate) struct Subscription {
    pub terms: Rc<Terms>,
    pub origin: Origin,
    pub receivers: Vec<Receiver>,
}

/// What receivers are told about a subscription (RFC 8639 2.7.1).
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Terms {
    pub id: SubscriptionId,
    pub stream: String,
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
    /// Where a subscriber over RESTCONF fetches it (RFC 8650).
    pub uri: Option<String>,
}

/// How a subscription came to be, which decides what its receiver is told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Style {
    Configured(Transport),
    /// By `establish-subscription`.
    Dynamic,
    /// By RFC 5277's `create-subscription`.
    Rfc5277,
}

impl Terms {
    /// Every record from now on, with nothing else asked for.
    pub fn new(id: SubscriptionId, stream: String, style: Style) -> Self {
        Self {
            id,
            stream,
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

    pub fn is_configured(&self) -> bool {
        self.transport().is_some()
    }
}

pub(crate) type DeviceName = heapless::String<15>;

/// Where a subscription's traffic leaves from.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Origin {
    /// An interface or a VRF; Linux binds a socket to either in the same way.
    pub device: Option<DeviceName>,
    pub device_is_vrf: bool,
    pub address: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Receiver {
    pub name: String,
    pub peer: Peer,
    pub acknowledged: bool,
    pub retry: Retry,
    pub keepalive: Keepalive,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Peer {
    pub host: String,
    pub port: u16,
    /// The user that the peer must prove to be.
    pub username: Option<String>,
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
pub(crate) struct Retry {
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
pub(crate) struct Keepalive {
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

impl Subscription {
    /// Reads an entry that has passed the schema, and checks what the schema cannot say.
    pub(super) fn read(entry: &Node, filter: Option<Rc<Filter>>) -> Result<Self, Error> {
        let transport = Transport::of(entry);
        let terms = Terms {
            id: SubscriptionId::of(entry),
            stream: parsed(Some(entry), SN, "stream").unwrap_or_default(),
            style: Style::Configured(transport),
            filter,
            replay_from: None,
            filter_name: parsed(Some(entry), SN, "stream-filter-name"),
            replay: entry.child(SN, "configured-replay").is_some(),
            resume_after_reboot: entry.child(HW, "resume-after-reboot").is_some(),
            stop_time: entry.value_of(SN, "stop-time").and_then(Timestamp::parse),
            dscp: parsed(Some(entry), SN, "dscp").and_then(Dscp::new).unwrap_or_default(),
            weighting: parsed(Some(entry), SN, "weighting"),
            dependency: parsed(Some(entry), SN, "dependency").map(SubscriptionId),
            purpose: parsed(Some(entry), SN, "purpose"),
            encoding: entry.child(SN, "encoding").and_then(Encoding::of).unwrap_or_default(),
            uri: None,
        };
        let vrf = parsed(Some(entry), SN, "source-vrf");
        let origin = Origin {
            device_is_vrf: vrf.is_some(),
            device: vrf.or_else(|| parsed(Some(entry), SN, "source-interface")),
            address: parsed(Some(entry), SN, "source-address"),
        };
        let entries = entry.all(SN, "receivers").flat_map(|receivers| &receivers.children);
        let receivers: Vec<_> = entries.map(|entry| Receiver::read(entry, transport)).collect();
        if let Some(source) = origin.address {
            let other_family = |peer: IpAddr| peer.is_ipv4() != source.is_ipv4();
            if let Some(found) =
                receivers.iter().find(|each| each.peer.host.parse().is_ok_and(other_family))
            {
                let message = format!(
                    "source-address {source} cannot reach {}: one is IPv4, the other IPv6",
                    found.peer.host
                );
                return Err(Error::data(
                    ErrorTag::InvalidValue,
                    &terms.id.path().child(&Name::new(SN, "source-address")),
                    message,
                ));
            }
        }
        Ok(Self { terms: Rc::new(terms), origin, receivers })
    }
}

impl Receiver {
    /// The receiver of a dynamic subscription, which is never dialled.
    pub fn subscriber(name: String) -> Self {
        let peer = Peer { host: String::new(), port: 0, username: None };
        Self {
            name,
            peer,
            acknowledged: false,
            retry: Retry::default(),
            keepalive: Keepalive::default(),
        }
    }

    pub fn read(entry: &Node, transport: Transport) -> Self {
        let (retry, keepalive) = (entry.child(HW, "retry"), entry.child(HW, "keepalive"));
        let milliseconds = |leaf| parsed(retry, HW, leaf).map(Duration::from_millis);
        let seconds = |leaf| parsed(keepalive, HW, leaf).map(Duration::from_secs);
        Self {
            name: parsed(Some(entry), SN, "name").unwrap_or_default(),
            peer: Peer {
                host: parsed(Some(entry), HW, "address").unwrap_or_default(),
                port: parsed(Some(entry), HW, "port").unwrap_or(transport.default_port()),
                username: parsed(Some(entry), HW, "username"),
            },
            acknowledged: entry.child(HW, "acknowledged").is_some(),
            retry: Retry {
                initial_delay: milliseconds("initial-delay")
                    .unwrap_or(Retry::default().initial_delay),
                max_delay: milliseconds("max-delay").unwrap_or(Retry::default().max_delay),
                max_attempts: parsed(retry, HW, "max-attempts"),
            },
            keepalive: Keepalive {
                idle_time: seconds("idle-time").unwrap_or(Keepalive::default().idle_time),
                probe_interval: seconds("probe-interval")
                    .unwrap_or(Keepalive::default().probe_interval),
                max_probes: parsed(keepalive, HW, "max-probes")
                    .unwrap_or(Keepalive::default().max_probes),
            },
        }
    }
}

fn parsed<T: FromStr>(parent: Option<&Node>, namespace: &str, local: &str) -> Option<T> {
    parent?.child(namespace, local)?.text.parse().ok()
}

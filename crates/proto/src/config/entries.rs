//! From entries that have passed the schema to the model, checking what the schema cannot say.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::filter::Filter;
use homeward_yang::schema::module::{HAS_PUSH, HW, SN, SNR};
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag, Name, Node, Path};

use super::constraints::missing_element;
use super::filter_kind::FilterKind;
use super::instances::{self, check_family};
use crate::model::leaf::parsed;
use crate::model::{
    Dscp, Encoding, Keepalive, Origin, Peer, Push, Receiver, Retry, Subscription, SubscriptionId,
    SubscriptionKind, SubscriptionParams, Transport, UPDATES,
};

impl Subscription {
    /// `root` is the configuration that the entry is in.
    pub(super) fn read(
        entry: &Node,
        filter: Option<Rc<Filter>>,
        root: &Node,
    ) -> Result<Self, Error> {
        let id = SubscriptionId::of(entry);
        let transport = Transport::of(entry);
        let push = if HAS_PUSH { Push::read(entry).map_err(|it| it.at(&id.path()))? } else { None };
        let stream = match entry.child(HW, "journal-updates") {
            Some(Node { name, .. }) if push.is_none() => {
                let message = format!("{name} goes with a datastore; a stream has its journal");
                let error = Error::data(ErrorTag::UnknownElement, &id.path().child(name), message);
                return Err(error.bad_element(&name.local));
            }
            Some(_) => UPDATES.into(),
            None => parsed(Some(entry), SN, "stream").unwrap_or_default(),
        };
        let params = SubscriptionParams {
            filter,
            push,
            filter_name: FilterKind::reference_in(entry).map(|(_, name)| name.into()),
            replay: entry.child(SN, "configured-replay").is_some(),
            resume_after_reboot: entry.child(HW, "resume-after-reboot").is_some(),
            stop_time: entry.value_of(SN, "stop-time").and_then(Timestamp::parse),
            dscp: parsed(Some(entry), SN, "dscp").and_then(Dscp::new).unwrap_or_default(),
            weighting: parsed(Some(entry), SN, "weighting"),
            dependency: parsed(Some(entry), SN, "dependency").map(SubscriptionId),
            purpose: parsed(Some(entry), SN, "purpose"),
            encoding: encoding_of(entry).unwrap_or_default(),
            ..SubscriptionParams::new(id, stream, SubscriptionKind::Configured(transport))
        };
        let vrf = parsed(Some(entry), SN, "source-vrf");
        let origin = Origin {
            device_is_vrf: vrf.is_some(),
            device: vrf.or_else(|| parsed(Some(entry), SN, "source-interface")),
            address: parsed(Some(entry), SN, "source-address"),
        };
        let read = |given: &Rc<Node>| {
            let receiver = Receiver::read(given, entry, root);
            check_parameters(given, transport, &id.receiver_path(&receiver.name), root)?;
            check_source(origin.address, &receiver.peer).map_err(|message| {
                let path = id.path().child(&Name::new(SN, "source-address"));
                Error::data(ErrorTag::InvalidValue, &path, message)
            })?;
            Ok(receiver)
        };
        let entries = entry.all(SN, "receivers").flat_map(|receivers| &receivers.children);
        let receivers = entries.map(read).collect::<Result<_, Error>>()?;
        Ok(Self { params: Rc::new(params), origin, receivers })
    }
}

impl Receiver {
    /// `entry` is in `subscription`, and that in `root`.
    pub fn read(entry: &Node, subscription: &Node, root: &Node) -> Self {
        let retry = entry.child(HW, "retry");
        let keepalive = entry.child(HW, "keepalive");
        let milliseconds = |leaf| parsed(retry, HW, leaf).map(Duration::from_millis);
        let seconds = |leaf| parsed(keepalive, HW, leaf).map(Duration::from_secs);
        let transport = Transport::of(subscription);
        let peer = instances::referred(entry, root).map(instances::peer).unwrap_or_else(|| Peer {
            host: parsed(Some(entry), HW, "address").unwrap_or_default(),
            port: parsed(Some(entry), HW, "port").unwrap_or(transport.default_port()),
            path: entry.value_of(HW, "path").unwrap_or_default().trim_end_matches('/').into(),
            ..Peer::default()
        });
        let has_one_encoding = match transport {
            Transport::Https | Transport::UdpNotif => true,
            Transport::NetconfTls | Transport::NetconfSsh | Transport::Restconf => false,
        };
        Self {
            name: parsed(Some(entry), SN, "name").unwrap_or_default(),
            peer: Peer {
                username: parsed(Some(entry), HW, "username"),
                encoding: encoding_of(subscription).filter(|_| has_one_encoding),
                ..peer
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

/// UDP-notif cannot ask its receiver, and JSON is what collectors of it read.
fn encoding_of(subscription: &Node) -> Option<Encoding> {
    let implied = (Transport::of(subscription) == Transport::UdpNotif).then_some(Encoding::Json);
    subscription.child(SN, "encoding").and_then(Encoding::of).or(implied)
}

/// The `when` statements of a receiver's nodes, and what each transport cannot do without.
fn check_parameters(
    receiver: &Node,
    transport: Transport,
    path: &Path,
    root: &Node,
) -> Result<(), Error> {
    let is_udp = transport == Transport::UdpNotif;
    let applies = |name: &Name| match (&*name.namespace, &*name.local) {
        (HW, "path") => transport == Transport::Https,
        (HW, "address" | "port" | "acknowledged" | "keepalive") => !is_udp,
        (SNR, _) => is_udp,
        _ => true,
    };
    if let Some(Node { name, .. }) =
        receiver.children.iter().find(|child| !applies(&child.name)).map(Rc::as_ref)
    {
        let message =
            format!("{name} does not go with the transport {}", &*transport.identity().local);
        // RFC 7950 8.3.1.
        let error = Error::data(ErrorTag::UnknownElement, &path.child(name), message);
        return Err(error.bad_element(&name.local));
    }
    let needed =
        if is_udp { Name::new(SNR, "receiver-instance-ref") } else { Name::new(HW, "address") };
    match receiver.child(&needed.namespace, &needed.local) {
        None => Err(missing_element(&needed, path)),
        Some(reference) if is_udp && instances::referred(receiver, root).is_none() => {
            Err(instances::dangling(reference, path))
        }
        Some(_) => Ok(()),
    }
}

fn check_source(source: Option<IpAddr>, peer: &Peer) -> Result<(), String> {
    match (source, peer.udp.local_address) {
        (Some(source), None) => check_family("source-address", source, &peer.host),
        // A `local-address` is used instead, and has been checked with its instance.
        _ => Ok(()),
    }
}

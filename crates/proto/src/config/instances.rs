//! `receiver-instances`, in which UDP-notif's receivers are configured.

use std::collections::BTreeMap;
use std::net::IpAddr;

use homeward_yang::schema::module::{SN, SNR, UNT};
use homeward_yang::text::quoted;
use homeward_yang::{Error, ErrorTag, Name, Node, Path};

use super::lookup::{key_of, subscriptions_of};
use crate::model::leaf::parsed;
use crate::model::{Peer, Receiver, SubscriptionId, Transport, UdpParams};

/// The smallest `max-segment-size`, which leaves 48 bytes beside the header.
const MIN_SEGMENT: u16 = 64;

pub(super) fn container(root: &Node) -> Option<&Node> {
    root.child(SN, "subscriptions")?
        .children
        .iter()
        .rev()
        .take(3)
        .map(AsRef::as_ref)
        .find(|child: &&Node| child.name.is(SNR, "receiver-instances"))
}

/// The instance that a subscription's receiver refers to.
pub(super) fn referred<'a>(receiver: &Node, root: &'a Node) -> Option<&'a Node> {
    let name = receiver.value_of(SNR, "receiver-instance-ref")?;
    let all = &container(root)?.children;
    Some(&all[all.binary_search_by(|instance| key_of(instance).cmp(name)).ok()?])
}

/// RFC 7950 15.5.
pub(super) fn dangling(reference: &Node, receiver: &Path) -> Error {
    let message = format!("receiver-instances has no instance {}", quoted(reference.value()));
    Error::data(ErrorTag::DataMissing, &receiver.child(&reference.name), message)
        .app_tag("instance-required")
}

pub(super) fn peer(instance: &Node) -> Peer {
    let udp = instance.child(UNT, "udp-notif-receiver");
    let local_address = parsed::<IpAddr>(udp, UNT, "local-address");
    Peer {
        host: parsed(udp, UNT, "remote-address").unwrap_or_default(),
        port: parsed(udp, UNT, "remote-port").unwrap_or_default(),
        udp: UdpParams {
            local_address: local_address.filter(|address| !address.is_unspecified()),
            local_port: parsed(udp, UNT, "local-port").unwrap_or_default(),
            segmented: parsed(udp, UNT, "enable-segmentation").unwrap_or(true),
            max_segment: parsed(udp, UNT, "max-segment-size"),
        },
        ..Peer::default()
    }
}

/// Refuses values that the types allow, and that cannot work. `path` is the container's.
pub(super) fn check(instance: &Node, path: &Path) -> Result<(), Error> {
    let path = (path.child(&instance.name))
        .with_key(&Name::new(SNR, "name"), key_of(instance))
        .child(&Name::new(UNT, "udp-notif-receiver"));
    let refusal = |leaf, message: String| {
        Error::data(ErrorTag::InvalidValue, &path.child(&Name::new(UNT, leaf)), message)
    };
    let Peer { host, port, udp, .. } = peer(instance);
    if port == 0 {
        return Err(refusal("remote-port", "nothing can be sent to port 0".into()));
    }
    if udp.max_segment.is_some_and(|size| size < MIN_SEGMENT) {
        return Err(refusal(
            "max-segment-size",
            format!("a segment has at least {MIN_SEGMENT} bytes"),
        )
        .app_tag("ietf-udp-notif-transport:unsupported-max-segment-size"));
    }
    let family = |local| check_family("local-address", local, &host);
    udp.local_address.map_or(Ok(()), family).map_err(|why| refusal("local-address", why))
}

/// Refuses a source address whose IP version is not that of `host`.
pub(super) fn check_family(leaf: &str, source: IpAddr, host: &str) -> Result<(), String> {
    match host.parse::<IpAddr>() {
        Ok(peer) if peer.is_ipv4() != source.is_ipv4() => {
            Err(format!("{leaf} {source} cannot reach {host}: one is IPv4, the other IPv6"))
        }
        _ => Ok(()),
    }
}

/// draft-ietf-netconf-udp-notif-26 3.3: a receiver is sent one encoding.
pub(super) fn check_encodings(root: &Node) -> Result<(), Error> {
    let mut first = BTreeMap::new();
    for entry in subscriptions_of(root).filter(|entry| Transport::of(entry) == Transport::UdpNotif)
    {
        let id = SubscriptionId::of(entry);
        for given in entry.all(SN, "receivers").flat_map(|all| &all.children) {
            let peer = Receiver::read(given, entry, root).peer;
            let (other, encoding) = *first.entry(peer.to_string()).or_insert((id, peer.encoding));
            if encoding != peer.encoding {
                let message = format!(
                    "subscriptions {other} and {id} both send to {peer}, so they need the same encoding"
                );
                let path = id.path().child(&Name::new(SN, "encoding"));
                return Err(Error::data(ErrorTag::InvalidValue, &path, message));
            }
        }
    }
    Ok(())
}

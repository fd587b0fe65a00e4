//! RFC 8639's data nodes, with our augmentations.

use super::builder::{In, UINT32, UINT64, enumeration, unsigned};
use super::push;
use crate::schema::module;
use crate::{Definition, Name, Type};

const SN: In = In(module::SN);
const HW: In = In(module::HW);
const SNR: In = In(module::SNR);

const TRANSPORTS: &[Name] = &[
    Name::new(module::HW, "netconf-tls"),
    #[cfg(feature = "ssh")]
    Name::new(module::HW, "netconf-ssh"),
    #[cfg(feature = "https")]
    Name::new(module::HW, "https"),
    #[cfg(feature = "udp")]
    Name::new(module::UNT, "udp-notif"),
];
const ENCODINGS: &[Name] =
    &[Name::new(module::SN, "encode-xml"), Name::new(module::SN, "encode-json")];

pub(super) fn nodes() -> Vec<Definition> {
    let filter = [SN.leaf("name", Type::Name)].into_iter().chain(filter_spec()).collect();
    let filters = [SN.list("stream-filter", 1, filter)].into_iter().chain(push::filters());
    vec![
        SN.container("streams", vec![stream()]).state(),
        SN.container("filters", filters.collect()),
        SN.container("subscriptions", [subscription()].into_iter().chain(udp_notif()).collect()),
    ]
}

pub(super) fn identities() -> impl Iterator<Item = (Name, Vec<Name>)> {
    let [transport, encoding, configurable] =
        ["transport", "encoding", "configurable-encoding"].map(|base| Name::new(module::SN, base));
    let bases = [transport, configurable, Name::new(module::HW, "call-home")];
    let transports = TRANSPORTS.iter().map(move |name| {
        (name.clone(), bases[..if *name.namespace == *module::HW { 3 } else { 2 }].to_vec())
    });
    transports.chain(ENCODINGS.iter().map(move |name| (name.clone(), vec![encoding.clone()])))
}

/// What the drafts of UDP-notif and of its envelope put beside the subscriptions.
fn udp_notif() -> [Definition; 3] {
    let unt = In(module::UNT);
    let envelope = In(module::ENVELOPE);
    let parameters = vec![
        unt.leaf("remote-address", Type::Host).mandatory(),
        unt.leaf("remote-port", unsigned(0, 65_535)).mandatory(),
        unt.leaf("local-address", Type::Address),
        unt.leaf("local-port", unsigned(0, 65_535)).default("0"),
        unt.leaf("enable-segmentation", Type::Boolean).default("true"),
        unt.leaf("max-segment-size", unsigned(0, 65_535)),
    ];
    let instance = vec![
        SNR.leaf("name", Type::Name),
        unt.container("udp-notif-receiver", parameters)
            .required_case("transport-type", "udp-notif"),
    ];
    [
        SNR.container("receiver-instances", vec![SNR.list("receiver-instance", 1, instance)]),
        envelope.leaf("enable-notification-envelope", Type::Boolean).default("false"),
        envelope.container("metadata", Vec::new()),
    ]
}

fn stream() -> Definition {
    let journal = vec![
        HW.leaf("records", UINT64).volatile(),
        HW.leaf("used-bytes", UINT64).volatile(),
        HW.leaf("max-bytes", UINT64),
        HW.text("write-error"),
    ];
    let children = vec![
        SN.text("name"),
        SN.text("description"),
        SN.leaf("replay-support", Type::Empty),
        SN.text("replay-log-creation-time"),
        SN.text("replay-log-aged-time"),
        HW.container("journal", journal),
    ];
    SN.list("stream", 1, children)
}

pub(super) fn filter_spec() -> [Definition; 2] {
    [
        SN.anydata("stream-subtree-filter").case("filter-spec", "stream-subtree-filter"),
        SN.leaf("stream-xpath-filter", Type::XPath).case("filter-spec", "stream-xpath-filter"),
    ]
}

fn subscription() -> Definition {
    const ORIGIN: &str = "notification-message-origin";
    let name_of = |path| Type::reference(path, module::SN, Type::Name);
    let [subtree, xpath] =
        filter_spec().map(|each| each.case("stream-filter", "within-subscription"));
    let stream = [
        SN.leaf("stream-filter-name", name_of("/sn:filters/sn:stream-filter/sn:name"))
            .case("stream-filter", "by-reference"),
        subtree,
        xpath,
        SN.leaf("stream", name_of("/sn:streams/sn:stream/sn:name")).mandatory(),
        SN.text("replay-start-time").state(),
        SN.leaf("configured-replay", Type::Empty),
    ];
    let mut children = vec![SN.leaf("id", UINT32)];
    children.extend(stream.map(|each| each.required_case("target", "stream")));
    children.extend([
        SN.leaf("stop-time", Type::DateAndTime),
        SN.leaf("dscp", unsigned(0, 63)).default("0"),
        SN.leaf("weighting", unsigned(0, 255)),
        SN.leaf("dependency", UINT32),
        // Mandatory by its description in RFC 8639, though not by a statement.
        SN.leaf("transport", Type::Identity(TRANSPORTS)).mandatory(),
        SN.leaf("encoding", Type::Identity(ENCODINGS)),
        SN.text("purpose"),
        SN.leaf("source-interface", Type::Device).case(ORIGIN, "interface-originated"),
        SN.leaf("source-vrf", Type::Device).case(ORIGIN, "address-originated"),
        SN.leaf("source-address", Type::Address).case(ORIGIN, "address-originated"),
        SN.leaf("configured-subscription-state", enumeration(1, "valid invalid concluded")).state(),
        SN.container("receivers", vec![receiver().mandatory()]),
        HW.leaf("resume-after-reboot", Type::Empty),
        HW.text("invalid-reason").state(),
        // RFC 8650 section 9.
        Definition { secret: true, ..In(module::RSN).text("uri").state() },
    ]);
    children.extend(push::parameters());
    SN.list("subscription", 1, children)
}

fn receiver() -> Definition {
    const INSTANCE: &str = "../../../../snr:receiver-instances/snr:receiver-instance/snr:name";
    let retry = vec![
        HW.leaf("initial-delay", unsigned(10, 3_600_000)).default("500"),
        HW.leaf("max-delay", unsigned(10, 3_600_000)).default("30000"),
        HW.leaf("max-attempts", unsigned(1, u32::MAX.into())),
    ];
    let keepalive = vec![
        HW.leaf("idle-time", unsigned(1, 7200)).default("30"),
        HW.leaf("probe-interval", unsigned(1, 7200)).default("10"),
        HW.leaf("max-probes", unsigned(1, 127)).default("3"),
    ];
    let children = vec![
        SN.leaf("name", Type::Name),
        SN.leaf("sent-event-records", UINT64).state().volatile(),
        SN.leaf("excluded-event-records", UINT64).state().volatile(),
        SN.leaf("state", enumeration(1, "active suspended connecting disconnected")).state(),
        HW.leaf("address", Type::Host).mandatory(),
        HW.leaf("port", unsigned(1, 65_535)),
        #[cfg(feature = "https")]
        HW.leaf("path", Type::UriPath),
        HW.leaf("username", Type::Name),
        HW.leaf("acknowledged", Type::Empty),
        HW.container("retry", retry),
        HW.container("keepalive", keepalive),
        SNR.leaf("receiver-instance-ref", Type::reference(INSTANCE, module::SNR, Type::Name)),
        HW.leaf("backlog", UINT64).state().volatile(),
        HW.leaf("skipped-records", UINT64).state().volatile(),
        HW.leaf("withheld-records", UINT64).state().volatile(),
        HW.text("last-error").state(),
        HW.text("last-error-time").state(),
        HW.text("next-attempt").state().volatile(),
    ];
    SN.list("receiver", 1, children)
}

//! The YANG modules that the agent implements or imports, and the XML namespaces around them.

#[derive(Debug)]
pub(crate) struct Module {
    pub name: &'static str,
    pub revision: &'static str,
    pub namespace: &'static str,
    pub prefix: &'static str,
    pub features: &'static [&'static str],
    pub implemented: bool,
    pub deviated_by: Option<&'static Module>,
}

/// RFC 6241.
pub(crate) const NETCONF: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";
/// RFC 5277's `<notification>`.
pub(crate) const NOTIFICATION: &str = "urn:ietf:params:xml:ns:netconf:notification:1.0";
/// RFC 7950's `<action>` and error details.
pub(crate) const YANG: &str = "urn:ietf:params:xml:ns:yang:1";
/// RFC 8639.
pub(crate) const SN: &str = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications";
/// Our augmentation of RFC 8639.
pub(crate) const HW: &str = "urn:homeward:yang:subscriptions";
/// The events that the agent gathers by itself.
pub(crate) const EVENTS: &str = "urn:homeward:yang:events";
/// RFC 8525.
pub(crate) const LIBRARY: &str = "urn:ietf:params:xml:ns:yang:ietf-yang-library";
/// RFC 8342.
pub(crate) const DATASTORES: &str = "urn:ietf:params:xml:ns:yang:ietf-datastores";

macro_rules! ietf {
    ($name:literal, $revision:literal, $prefix:literal) => {
        Module {
            name: $name,
            revision: $revision,
            namespace: concat!("urn:ietf:params:xml:ns:yang:", $name),
            prefix: $prefix,
            features: &[],
            implemented: false,
            deviated_by: None,
        }
    };
}

const DEVIATIONS: Module = Module {
    name: "homeward-deviations",
    revision: "2026-12-21",
    namespace: "urn:homeward:yang:deviations",
    prefix: "hwd",
    features: &[],
    implemented: true,
    deviated_by: None,
};

pub(crate) const MODULES: &[Module] = &[
    Module {
        features: &[
            "configured",
            "dscp",
            "encode-xml",
            "interface-designation",
            "replay",
            "supports-vrf",
        ],
        implemented: true,
        deviated_by: Some(&DEVIATIONS),
        ..ietf!("ietf-subscribed-notifications", "2019-09-09", "sn")
    },
    Module { name: "homeward-subscriptions", namespace: HW, prefix: "hw", ..DEVIATIONS },
    DEVIATIONS,
    Module { name: "homeward-events", namespace: EVENTS, prefix: "hwe", ..DEVIATIONS },
    Module {
        namespace: NETCONF,
        features: &["writable-running", "rollback-on-error", "validate"],
        implemented: true,
        ..ietf!("ietf-netconf", "2011-06-01", "nc")
    },
    Module { implemented: true, ..ietf!("ietf-yang-library", "2019-01-04", "yanglib") },
    Module { implemented: true, ..ietf!("ietf-datastores", "2018-02-14", "ds") },
    ietf!("ietf-inet-types", "2013-07-15", "inet"),
    ietf!("ietf-interfaces", "2018-02-20", "if"),
    ietf!("ietf-ip", "2018-02-22", "ip"),
    ietf!("ietf-netconf-acm", "2018-02-14", "nacm"),
    ietf!("ietf-network-instance", "2019-01-21", "ni"),
    ietf!("ietf-restconf", "2017-01-26", "rc"),
    ietf!("ietf-yang-schema-mount", "2019-01-14", "yangmnt"),
    ietf!("ietf-yang-types", "2013-07-15", "yang"),
];

pub(crate) fn by_namespace(namespace: &str) -> Option<&'static Module> {
    MODULES.iter().find(|module| module.namespace == namespace)
}

/// The prefix that we write for a namespace.
pub(crate) fn prefix(namespace: &str) -> &'static str {
    by_namespace(namespace).map_or("x", |module| module.prefix)
}

//! The YANG modules that the agent implements or imports, and the XML namespaces around them.

/// A module as the YANG library lists it (RFC 8525). Its nodes are in the schema.
#[derive(Clone, Debug)]
pub struct Module {
    pub name: &'static str,
    pub revision: &'static str,
    pub namespace: &'static str,
    pub prefix: &'static str,
    pub features: &'static [&'static str],
    pub conformance: Conformance,
    /// The names of the modules that deviate it.
    pub deviations: &'static [&'static str],
    /// The name and the revision of each submodule.
    pub submodules: &'static [(&'static str, &'static str)],
    /// The schema has every notification of the module, so any other in its namespace is a mistake.
    pub has_all_events: bool,
    /// The YANG text of one of Homeward's own modules, which is compiled into the binary.
    pub text: Option<&'static str>,
}

/// How the library lists a module.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conformance {
    Implement,
    Import,
    /// RFC 5277 has XML schemas and no modules. These are the names that others gave them.
    Unlisted,
}

impl Module {
    pub fn is_implemented(&self) -> bool {
        self.conformance == Conformance::Implement
    }
}

/// What comes before the module's name in the namespace of an IETF or IANA module.
pub(crate) const IETF_PREFIX: &str = "urn:ietf:params:xml:ns:yang:";

/// What comes before the name in the namespace that we make up for a module that JSON names, and
/// that is not loaded.
pub(crate) const UNLOADED_PREFIX: &str = "urn:homeward:module:";

/// RFC 6241.
pub const NETCONF: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";
/// RFC 5277's `<notification>`.
pub const NOTIFICATION: &str = "urn:ietf:params:xml:ns:netconf:notification:1.0";
/// RFC 7950's `<action>` and error details.
pub const YANG: &str = "urn:ietf:params:xml:ns:yang:1";
/// RFC 8639.
pub const SN: &str = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications";
/// Our augmentation of RFC 8639.
pub const HW: &str = "urn:homeward:yang:subscriptions";
/// The events that the agent gathers by itself.
pub const EVENTS: &str = "urn:homeward:yang:events";
/// RFC 8525.
pub const LIBRARY: &str = "urn:ietf:params:xml:ns:yang:ietf-yang-library";
/// RFC 8342.
pub const DATASTORES: &str = "urn:ietf:params:xml:ns:yang:ietf-datastores";

/// RFC 8341.
pub const NACM: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm";
/// RFC 6022.
pub const MONITORING: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring";
/// RFC 6470.
pub const BASE_EVENTS: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-notifications";
/// RFC 8526.
pub const NMDA: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda";
/// RFC 5277's list of streams, and its marks of completion.
pub const NETMOD: &str = "urn:ietf:params:xml:ns:netmod:notification";

/// RFC 8040's wrappers and errors.
pub const RESTCONF: &str = "urn:ietf:params:xml:ns:yang:ietf-restconf";
/// RFC 8040 section 9.
pub const RCMON: &str = "urn:ietf:params:xml:ns:yang:ietf-restconf-monitoring";
/// RFC 8650.
pub const RSN: &str = "urn:ietf:params:xml:ns:yang:ietf-restconf-subscribed-notifications";

/// draft-ietf-netconf-notification-messages-04.
pub const NM: &str = "urn:ietf:params:xml:ns:yang:ietf-notification-messages";
/// That draft's capability (section 6), which a receiver advertises to be sent bundles.
pub const BUNDLES: &str = "urn:ietf:params:xml:ns:yang:ietf-notification-messages:1.0";
/// draft-ietf-netconf-https-notif's `receiver-instances`.
pub const SNR: &str = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notif-receivers";
/// draft-ietf-netconf-udp-notif.
pub const UNT: &str = "urn:ietf:params:xml:ns:yang:ietf-udp-notif-transport";
/// draft-ietf-netconf-notif-envelope.
pub const ENVELOPE: &str = "urn:ietf:params:xml:ns:yang:ietf-yp-notification";

/// RFC 8641.
pub const YP: &str = "urn:ietf:params:xml:ns:yang:ietf-yang-push";
/// RFC 8343.
pub const INTERFACES: &str = "urn:ietf:params:xml:ns:yang:ietf-interfaces";
/// RFC 7224.
pub const IF_TYPES: &str = "urn:ietf:params:xml:ns:yang:iana-if-type";
/// RFC 9196's system capabilities.
pub const SYSC: &str = "urn:ietf:params:xml:ns:yang:ietf-system-capabilities";
/// RFC 9196's notification capabilities.
pub const NOTC: &str = "urn:ietf:params:xml:ns:yang:ietf-notification-capabilities";

/// Whether YANG-Push is built in. Its code is always compiled, but every entry to it tests this
/// constant, so the linker drops it from a build without the feature.
pub const HAS_PUSH: bool = cfg!(feature = "yang-push");

macro_rules! ietf {
    ($conformance:ident $name:literal, $revision:literal, $prefix:literal) => {
        Module {
            name: $name,
            revision: $revision,
            namespace: concat!("urn:ietf:params:xml:ns:yang:", $name),
            prefix: $prefix,
            features: &[],
            conformance: Conformance::$conformance,
            deviations: &[],
            submodules: &[],
            has_all_events: false,
            text: None,
        }
    };
}

macro_rules! ours {
    ($name:literal, $prefix:literal) => {
        Module {
            name: concat!("homeward-", $name),
            namespace: concat!("urn:homeward:yang:", $name),
            text: Some(include_str!(concat!("../../modules/homeward-", $name, ".yang"))),
            ..ietf!(Implement "", "2026-12-21", $prefix)
        }
    };
}

const DEVIATIONS: Module = ours!("deviations", "hwd");

/// The modules that every schema starts with.
pub const MODULES: &[Module] = &[
    Module {
        features: &[
            "configured",
            "dscp",
            "encode-json",
            "encode-xml",
            "interface-designation",
            "qos",
            "replay",
            "subtree",
            "supports-vrf",
            "xpath",
        ],
        deviations: &[DEVIATIONS.name],
        ..ietf!(Implement "ietf-subscribed-notifications", "2019-09-09", "sn")
    },
    Module {
        features: &[
            #[cfg(feature = "https")]
            "https",
            #[cfg(feature = "ssh")]
            "ssh",
            #[cfg(feature = "yang-push")]
            "yang-push",
        ],
        revision: "2026-12-24",
        ..ours!("subscriptions", "hw")
    },
    DEVIATIONS,
    ours!("events", "hwe"),
    Module {
        namespace: NETCONF,
        features: &["writable-running", "candidate", "rollback-on-error", "validate", "xpath"],
        ..ietf!(Implement "ietf-netconf", "2011-06-01", "nc")
    },
    ietf!(Implement "ietf-netconf-acm", "2018-02-14", "nacm"),
    ietf!(Implement "ietf-netconf-monitoring", "2010-10-04", "ncm"),
    ietf!(Implement "ietf-netconf-notifications", "2012-02-06", "ncn"),
    ietf!(Implement "ietf-netconf-nmda", "2019-01-07", "ncds"),
    Module {
        features: &["publisher"],
        ..ietf!(Implement "ietf-notification-messages", "2018-01-31", "nm")
    },
    ietf!(Implement "ietf-restconf-monitoring", "2017-01-26", "rcmon"),
    ietf!(Implement "ietf-restconf-subscribed-notifications", "2019-11-17", "rsn"),
    ietf!(Implement "ietf-yang-library", "2019-01-04", "yanglib"),
    ietf!(Implement "ietf-datastores", "2018-02-14", "ds"),
    #[cfg(feature = "yang-push")]
    Module { features: &["on-change"], ..ietf!(Implement "ietf-yang-push", "2019-09-09", "yp") },
    #[cfg(feature = "yang-push")]
    ietf!(Implement "ietf-system-capabilities", "2022-02-17", "sysc"),
    #[cfg(feature = "yang-push")]
    ietf!(Implement "ietf-notification-capabilities", "2022-02-17", "notc"),
    #[cfg(feature = "yang-push")]
    ietf!(Import "ietf-yang-patch", "2017-02-22", "ypatch"),
    ietf!(Import "ietf-inet-types", "2013-07-15", "inet"),
    ietf!(Import "ietf-interfaces", "2018-02-20", "if"),
    ietf!(Import "ietf-ip", "2018-02-22", "ip"),
    ietf!(Import "ietf-netconf-with-defaults", "2011-06-01", "ncwd"),
    ietf!(Import "ietf-network-instance", "2019-01-21", "ni"),
    ietf!(Import "ietf-origin", "2018-02-14", "or"),
    ietf!(Import "ietf-restconf", "2017-01-26", "rc"),
    ietf!(Import "ietf-yang-metadata", "2016-08-05", "md"),
    ietf!(Import "ietf-yang-schema-mount", "2019-01-14", "yangmnt"),
    ietf!(Import "ietf-yang-types", "2013-07-15", "yang"),
    Module { namespace: NOTIFICATION, ..ietf!(Unlisted "notifications", "", "ncEvent") },
    Module { namespace: NETMOD, ..ietf!(Unlisted "nc-notifications", "", "manageEvent") },
];

/// What UDP-notif brings with it. These are in the library only where the settings allow it.
pub const UDP_MODULES: &[Module] = &[
    ietf!(Implement "ietf-subscribed-notif-receivers", "2026-06-30", "snr"),
    ietf!(Implement "ietf-udp-notif-transport", "2025-06-04", "unt"),
    Module {
        features: &["local-binding"],
        ..ietf!(Implement "ietf-udp-client", "2026-06-15", "udpc")
    },
    Module {
        features: &["hostname-sequence-number"],
        ..ietf!(Implement "ietf-yp-notification", "2026-05-11", "iypn")
    },
    ietf!(Import "iana-tls-cipher-suite-algs", "2024-10-16", "tlscsa"),
    ietf!(Import "ietf-crypto-types", "2024-10-10", "ct"),
    // The envelope's `host-name` is new in this revision.
    ietf!(Import "ietf-inet-types", "2025-12-22", "inet"),
    ietf!(Import "ietf-keystore", "2024-10-10", "ks"),
    ietf!(Import "ietf-notification-capabilities", "2022-02-17", "notc"),
    ietf!(Import "ietf-system-capabilities", "2022-02-17", "sysc"),
    ietf!(Import "ietf-tls-client", "2024-10-10", "tlsc"),
    ietf!(Import "ietf-tls-common", "2024-10-10", "tlscmn"),
    ietf!(Import "ietf-truststore", "2024-10-10", "ts"),
    ietf!(Import "ietf-yang-patch", "2017-02-22", "ypatch"),
    ietf!(Import "ietf-yang-push", "2019-09-09", "yp"),
    ietf!(Import "ietf-yang-structure-ext", "2020-06-17", "sx"),
];

/// What the state of the kernel's interfaces brings with it, unless the device loads its own.
pub(crate) const INTERFACE_MODULES: &[Module] = &[
    Module { features: &["if-mib"], ..ietf!(Implement "ietf-interfaces", "2018-02-20", "if") },
    ietf!(Implement "iana-if-type", "2019-02-08", "ianaift"),
];

pub fn by_namespace(namespace: &str) -> Option<&'static Module> {
    let mut all = MODULES.iter().chain(UDP_MODULES).chain(INTERFACE_MODULES);
    all.find(|module| module.namespace == namespace)
}

/// The prefix that we write for a namespace.
pub fn prefix(namespace: &str) -> &'static str {
    by_namespace(namespace).map_or("x", |module| module.prefix)
}

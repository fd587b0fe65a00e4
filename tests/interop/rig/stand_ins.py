"""Modules with the nodes of those that no package has: RFC 8650's, RFC 9196's, the drafts'."""

import os

from .modules import STAND_INS

IMPORTS = {
    "sn": "ietf-subscribed-notifications",
    "snr": "ietf-subscribed-notif-receivers",
    "udpc": "ietf-udp-client",
    "sysc": "ietf-system-capabilities",
    "nacm": "ietf-netconf-acm",
    "yanglib": "ietf-yang-library",
    "inet": "ietf-inet-types",
    "yang": "ietf-yang-types",
}
# What only the real drafts import.
LEFT_OUT = {
    "iana-tls-cipher-suite-algs",
    *(f"ietf-{name}" for name in ("crypto-types", "keystore", "truststore")),
    *(f"ietf-tls-{name}" for name in ("client", "common")),
    "ietf-yang-structure-ext",
}
# A draft's structure is no data node. Each is a container here, so that yanglint can check one.
STRUCTURES = {"message", "envelope"}


def leaves(keyword="leaf", **types):
    """A type that ends in `!` is mandatory, and one with `=` has a default."""

    def leaf(name, of):
        of, _, default = of.partition("=")
        more = "mandatory true;" if of.endswith("!") else f"default {default};" * bool(default)
        of = of.rstrip("!")
        return f"{keyword} {name.replace('_', '-')} {{ type {of}{';' * ('}' not in of)} {more} }}"

    return " ".join(leaf(*each) for each in types.items())


def identities(base, *names):
    return " ".join(f"identity {name} {{ base {base}; }}" for name in names)


def derived(base):
    return f"identityref {{ base {base}; }}"


def footer(name):
    signature = leaves(signature_algorithm="string!", signature_value="string!")
    return f"container {name}-footer {{ presence signed; {signature} }}"


TIME = "yang:date-and-time!"
KIND = leaves(yang_module="yang:yang-identifier", yang_notification_name="yang:yang-identifier")
OF_MESSAGES = ["id", "generator-id", "signature", "integrity-evidence"]
OF_NOTIFICATIONS = ["time", "id", "signature", "integrity-evidence"]
HEADERS = f"""
    feature publisher; identity optional-header;
    {identities("optional-header", *(f"message-{name}" for name in OF_MESSAGES))}
    {identities("optional-header", "optional-notification-header")}
    {identities("optional-notification-header", *(f"notification-{n}" for n in OF_NOTIFICATIONS))}
    {identities("optional-notification-header", "observation-domain-id")}
    container additional-default-headers {{
        if-feature publisher;
        {leaves("leaf-list", additional_headers=derived("optional-header"))}
        list yang-notification-specific-default {{
            key "yang-module yang-notification-name"; {KIND}
            leaf-list additional-notification-headers {{
                type {derived("optional-notification-header")} }} }} }}
    container message {{
        presence sent; config false;
        container message-header {{
            {leaves(message_time=TIME, message_id="uint32", message_generator_id="string")}
            {leaves(notification_count="uint16")} }}
        list notifications {{
            container notification-header {{
                {leaves(notification_time=TIME)} {KIND}
                {leaves("leaf-list", subscription_id="uint32")}
                {leaves(notification_id="uint32", observation_domain_id="string")} }}
            anydata notification-contents; {footer("notification")} }}
        {footer("message")} }}"""
URI = " ".join(
    f"augment /sn:{place} {{ leaf uri {{ config false; type string; }} }}"
    for place in (
        "establish-subscription/sn:output",
        "subscriptions/sn:subscription",
        "subscription-modified",
    )
)
INSTANCE = "/sn:subscriptions/snr:receiver-instances/snr:receiver-instance"
INSTANCES = f"""
    augment /sn:subscriptions {{ container receiver-instances {{ list receiver-instance {{
        key name; {leaves(name="string")} choice transport-type {{ mandatory true; }} }} }} }}
    augment /sn:subscriptions/sn:subscription/sn:receivers/sn:receiver {{
        leaf receiver-instance-ref {{ type leafref {{ path {INSTANCE}/snr:name; }} }} }}"""
CLIENT = f"""
    feature local-binding;
    grouping client {{
        {leaves(remote_address="inet:host!", remote_port="inet:port-number!")}
        {leaves(local_address="inet:ip-address", local_port="inet:port-number=0")} }}"""
UDP_NOTIF = f"""
    identity udp-notif {{ base sn:transport; base sn:configurable-encoding; }}
    augment {INSTANCE}/snr:transport-type {{ case udp-notif {{ container udp-notif-receiver {{
        uses udpc:client;
        {leaves(enable_segmentation="boolean=true", max_segment_size="uint16")} }} }} }}"""
ENVELOPE = f"""
    feature hostname-sequence-number;
    augment /sn:subscriptions {{
        {leaves(enable_notification_envelope="boolean=false")} container metadata; }}
    container envelope {{
        presence sent; config false;
        {leaves(event_time=TIME, hostname="inet:domain-name", sequence_number="yang:counter32")}
        anydata contents; }}"""
CAPABILITIES = f"""
    container system-capabilities {{ config false; list datastore-capabilities {{
        key datastore;
        leaf datastore {{
            type leafref {{ path /yanglib:yang-library/yanglib:datastore/yanglib:name; }} }}
        list per-node-capabilities {{
            {leaves(node_selector="nacm:node-instance-identifier")} }} }} }}"""
SUPPORT = "bits { bit config-changes; bit state-changes; }"
EXCLUDABLE = "enum none; enum all; enum create; enum delete; enum insert; enum move; enum replace;"
SUBSCRIBABLE = " ".join(
    f"""augment /sysc:system-capabilities{place} {{ container subscription-capabilities {{
        {leaves(periodic_notifications_supported=SUPPORT, minimum_update_period="uint32")}
        {leaves(on_change_supported=SUPPORT, minimum_dampening_period="uint32")}
        leaf-list supported-excluded-change-type {{ type enumeration {{ {EXCLUDABLE} }} }} }} }}"""
    for place in ("", "/sysc:datastore-capabilities/sysc:per-node-capabilities")
)
MODULES = [
    ("ietf-system-capabilities", "2022-02-17", "sysc", CAPABILITIES),
    ("ietf-notification-capabilities", "2022-02-17", "notc", SUBSCRIBABLE),
    ("ietf-restconf-subscribed-notifications", "2019-11-17", "rsn", URI),
    ("ietf-notification-messages", "2018-01-31", "nm", HEADERS),
    ("ietf-subscribed-notif-receivers", "2026-06-30", "snr", INSTANCES),
    ("ietf-udp-client", "2026-06-15", "udpc", CLIENT),
    ("ietf-udp-notif-transport", "2025-06-04", "unt", UDP_NOTIF),
    ("ietf-yp-notification", "2026-05-11", "iypn", ENVELOPE),
]


def write():
    STAND_INS.mkdir(exist_ok=True)
    for name, revision, prefix, body in MODULES:
        imports = " ".join(
            f"import {module} {{ prefix {used}; }}"
            for used, module in IMPORTS.items()
            if used != prefix and f"{used}:" in body
        )
        # Another run may be reading the module.
        draft = STAND_INS / f"{os.getpid()}.new"
        draft.write_text(
            f"""module {name} {{
                yang-version 1.1; namespace "urn:ietf:params:xml:ns:yang:{name}"; prefix {prefix};
                {imports} revision {revision}; {body}
            }}"""
        )
        draft.replace(STAND_INS / f"{name}.yang")

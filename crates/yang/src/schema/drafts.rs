//! The vocabulary of the drafts before RFC 8639, so that a refusal can name today's word.

use super::module::SN;
use crate::data::tree::Name;

const OLD_NAMESPACES: [&str; 3] = [
    "urn:ietf:params:xml:ns:netconf:notification:1.1",
    "urn:ietf:params:xml:ns:yang:ietf-event-notifications",
    "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications:1.0",
];

const RENAMED: [(&str, &str); 9] = [
    ("subscription-config", "<subscriptions>"),
    ("identifier", "<id>"),
    ("subscription-id", "<id>"),
    ("filter-ref", "<stream-filter-name>"),
    ("stream-filter-ref", "<stream-filter-name>"),
    ("filter", "<stream-subtree-filter> or <stream-xpath-filter>"),
    ("startTime", "<replay-start-time>"),
    ("stopTime", "<stop-time>"),
    ("protocol", "the subscription's <transport>"),
];

/// Advice to add to the message that refuses `name`, which stands under `parent`.
pub fn advice(parent: &Name, name: &Name) -> String {
    let is_old = OLD_NAMESPACES.contains(&&*name.namespace);
    let is_ours = is_old || *name.namespace == *SN || *parent.namespace == *SN;
    let today = match RENAMED.iter().find(|(old, _)| is_ours && *name.local == **old) {
        Some((_, today)) => today.to_string(),
        None if is_old => name.to_string(),
        None => return String::new(),
    };
    format!("; that is from a draft, and RFC 8639 has {today} in {SN}")
}

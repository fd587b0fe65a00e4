//! Leaf types: checking a value and bringing it to its canonical form.

use std::net::{IpAddr, Ipv6Addr};

use super::module;
use super::tree::{Name, Node};
use crate::base::text::quoted;
use crate::base::time::Timestamp;

#[derive(Debug)]
pub(crate) enum Type {
    Empty,
    Unsigned {
        min: u64,
        max: u64,
    },
    /// Free text, kept exactly.
    Text,
    /// A `string` that names something, so that padding around it is dropped.
    Name,
    /// The name of a Linux network device.
    Device,
    DateAndTime,
    /// `inet:ip-address-no-zone`.
    Address,
    /// `inet:host`.
    Host,
    Identity(&'static [Name]),
}

impl Type {
    /// The leaf as it is stored, or what is wrong with its value.
    pub fn canonical(&self, name: &Name, given: &Node) -> Result<Node, String> {
        let value = given.value();
        let leaf = Node::named(name.clone());
        let text = match self {
            Self::Empty => value.is_empty().then(String::new),
            Self::Unsigned { min, max } => {
                let number = value.parse::<u64>().ok();
                number.filter(|number| (min..=max).contains(&number)).map(|n| n.to_string())
            }
            Self::Text => Some(given.text.clone()),
            Self::Name => (!value.is_empty()).then(|| value.to_owned()),
            Self::Device => is_device_name(value).then(|| value.to_owned()),
            Self::DateAndTime => Timestamp::parse(value).map(|_| value.to_owned()),
            Self::Address => value.parse::<IpAddr>().ok().map(|address| address.to_string()),
            Self::Host => canonical_host(value),
            Self::Identity(known) => {
                let Some((namespace, local)) = given.qualified_value() else {
                    let expected = self.describe();
                    return Err(format!(
                        "the prefix of {} is not declared; {name} takes {expected}",
                        quoted(value)
                    ));
                };
                if let Some(identity) = known.iter().find(|each| each.is(namespace, local)) {
                    return Ok(leaf.holding(identity));
                }
                None
            }
        };
        let text =
            text.ok_or_else(|| format!("{name} takes {}, not {}", self.describe(), quoted(value)))?;
        Ok(Node { text, ..leaf })
    }

    fn describe(&self) -> String {
        match self {
            Self::Empty => "no value (write it empty, or leave it out)".into(),
            Self::Unsigned { min, max } => format!("a whole number from {min} to {max}"),
            Self::Text | Self::Name => "a name".into(),
            Self::Device => {
                "a device name of 1 to 15 ASCII characters without \"/\", \":\" or spaces".into()
            }
            Self::DateAndTime => {
                "a time such as 2026-03-01T10:00:00Z or 2026-03-01T11:00:00+01:00".into()
            }
            Self::Address => "an IPv4 or IPv6 address".into(),
            Self::Host => "an IPv4 address, an IPv6 address or a host name, with no port".into(),
            Self::Identity(known) => {
                let spell = |identity: &Name| {
                    let (namespace, local) = (&*identity.namespace, &*identity.local);
                    let prefix = module::prefix(namespace);
                    format!("{prefix}:{local} (xmlns:{prefix}=\"{namespace}\")")
                };
                known.iter().map(spell).collect::<Vec<_>>().join(" or ")
            }
        }
    }
}

/// The kernel's own rule (`dev_valid_name`), within ASCII.
pub(crate) fn is_device_name(name: &str) -> bool {
    (1..=15).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'/' | b':'))
}

pub(crate) fn canonical_host(value: &str) -> Option<String> {
    if let Ok(address) = value.parse::<IpAddr>() {
        return Some(address.to_string());
    }
    if let Some((address, zone)) = value.split_once('%') {
        let sound = !zone.is_empty() && zone.chars().all(char::is_alphanumeric);
        return address.parse::<Ipv6Addr>().ok().filter(|_| sound).map(|a| format!("{a}%{zone}"));
    }
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && !label.ends_with(['-', '_'])
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
    };
    let name = value.strip_suffix('.').unwrap_or(value);
    // The resolver would read "10.1" or "192.0.2.010" as some other address than was meant.
    let numeric =
        name.rsplit('.').next().is_some_and(|last| last.bytes().all(|b| b.is_ascii_digit()));
    (value.len() <= 253 && !numeric && name.split('.').all(is_label))
        .then(|| value.to_ascii_lowercase())
}

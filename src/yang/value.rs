//! Leaf types: checking a value and bringing it to its canonical form.

use std::net::{IpAddr, Ipv6Addr};
use std::rc::Rc;

use super::instance::{InstancePath, is_identifier_char};
use super::module;
use super::schema::Schema;
use super::tree::{Atom, Name, Node, Scope};
use crate::base::text::quoted;
use crate::base::time::Timestamp;

/// Well within the declarations that an XML element may have.
const MAX_PREFIXES: usize = 96;
/// RFC 8341's `access-operations-type`.
const ACCESS_OPERATIONS: [&str; 5] = ["create", "read", "update", "delete", "exec"];

#[derive(Clone, Debug)]
pub(crate) enum Type {
    Empty,
    Boolean,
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
    Enumeration(Rc<[(Atom, i32)]>),
    /// A `leafref`: its path, as a leaf's value with its prefixes, and the type that it leads to.
    Reference(Rc<(Node, Type)>),
    InstanceIdentifier,
    /// `yang:xpath1.0`. Whoever uses the expression checks it.
    XPath,
    /// RFC 8341's `node-instance-identifier`.
    NodePath,
    /// RFC 8341's `group-name-type`.
    GroupName,
    /// RFC 8341's `access-operations-type`, or `*`.
    AccessOperations,
}

impl Type {
    /// A `leafref` whose path stays within one of our own modules.
    pub(super) fn reference(path: &str, namespace: &'static str, to: Self) -> Self {
        let scope =
            Scope::default().with(Atom::Static(module::prefix(namespace)), Atom::Static(namespace));
        Self::Reference(Rc::new((Node { scope, ..Node::leaf("", "path", path) }, to)))
    }

    /// The leaf as it is stored, or what is wrong with its value.
    pub fn canonical(&self, name: &Name, given: &Node, schema: &Schema) -> Result<Node, String> {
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
            Self::Boolean => matches!(value, "true" | "false").then(|| value.to_owned()),
            Self::Enumeration(names) => {
                names.iter().any(|(name, _)| **name == *value).then(|| value.to_owned())
            }
            Self::GroupName => value.starts_with(|c| c != '*').then(|| value.to_owned()),
            Self::AccessOperations => canonical_operations(value),
            Self::Reference(reference) => return reference.1.canonical(name, given, schema),
            Self::XPath => return Ok(schema.with_prefixes(name, value, &given.scope)),
            Self::NodePath | Self::InstanceIdentifier => {
                let leaf = schema.with_prefixes(name, value, &given.scope);
                let path = InstancePath::parse(value, &|prefix| {
                    leaf.scope.resolve(prefix).map(Into::into)
                });
                return path.map(|_| leaf).map_err(|why| format!("{name} is not a path: {why}"));
            }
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
            Self::Text | Self::Name | Self::Reference(_) => "a name".into(),
            Self::Boolean => "true or false".into(),
            Self::Enumeration(names) => {
                names.iter().map(|(name, _)| &**name).collect::<Vec<_>>().join(" or ")
            }
            Self::GroupName => "a name that does not start with \"*\"".into(),
            Self::AccessOperations => format!("*, or some of {}", ACCESS_OPERATIONS.join(" ")),
            Self::XPath | Self::NodePath | Self::InstanceIdentifier => "a path".into(),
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

impl Schema {
    /// A leaf that holds `text`, and declares just the prefixes in it: those of `scope`, and else
    /// module names. So it means the same wherever it is stored or sent.
    pub fn with_prefixes(&self, name: &Name, text: &str, scope: &Scope) -> Node {
        let mut own = Scope::default();
        for (at, _) in text.match_indices(':') {
            let before = &text[..at];
            let is_part = |c: char| is_identifier_char(c) || (!c.is_ascii() && c.is_alphanumeric());
            let word = &before[before.trim_end_matches(is_part).len()..];
            // In `1-p:a`, the prefix starts after the minus.
            let prefix = word.trim_start_matches(|c: char| !c.is_alphabetic() && c != '_');
            if prefix.is_empty()
                || own.resolve(prefix).is_some()
                || own.bindings().count() >= MAX_PREFIXES
            {
                continue;
            }
            let namespace = scope.resolve(prefix).map(String::from);
            if let Some(namespace) = namespace.or_else(|| self.namespace_of(prefix)) {
                own = own.with(prefix.into(), namespace.as_str().into());
            }
        }
        Node { text: text.into(), scope: own, ..Node::named(name.clone()) }
    }
}

fn canonical_operations(value: &str) -> Option<String> {
    let given = || value.split_ascii_whitespace();
    let set = ACCESS_OPERATIONS.into_iter().filter(|name| given().any(|each| each == *name));
    let set: Vec<_> = set.collect();
    (value == "*").then(|| value.into()).or((set.len() == given().count()).then(|| set.join(" ")))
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

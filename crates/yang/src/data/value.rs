//! Checking a leaf's value against its type, and bringing it to its canonical form.

use std::net::{IpAddr, Ipv6Addr};

use super::instance::{InstancePath, is_identifier, prefixes_in};
use super::tree::{Atom, Name, Node, Scope};
use crate::schema::definition::Schema;
use crate::schema::types::{ACCESS_OPERATIONS, Type};
use crate::text::quoted;
use crate::time::Timestamp;

/// Well within the declarations that an XML element may have.
const MAX_PREFIXES: usize = 96;

impl Type {
    /// The members of a union that take the leaf's value; or else this type, whatever the value.
    pub(crate) fn members_for<'a>(
        &'a self,
        leaf: &Node,
        schema: &Schema,
    ) -> impl Iterator<Item = &'a Self> {
        let (members, is_union) = match self.referred() {
            Self::Union(members) => (&**members, true),
            other => (std::slice::from_ref(other), false),
        };
        members
            .iter()
            .map(Self::referred)
            .filter(move |of| !is_union || of.read(&leaf.name, leaf, schema).is_some())
    }

    /// The leaf as it is stored, or what is wrong with its value.
    pub fn canonical(&self, name: &Name, given: &Node, schema: &Schema) -> Result<Node, String> {
        self.read(name, given, schema).ok_or_else(|| {
            let value = quoted(given.value());
            let expected = self.describe();
            match (self.referred(), InstancePath::of(given, schema)) {
                (Self::NodePath | Self::InstanceIdentifier, Err(why)) => {
                    format!("{name} is not a path: {why}")
                }
                (Self::Identity(_) | Self::Derived(_), _) if given.qualified_value().is_none() => {
                    format!("the prefix of {value} is not declared; {name} takes {expected}")
                }
                _ => format!("{name} takes {expected}, not {value}"),
            }
        })
    }

    /// Whether `text` is sure to be a value in its canonical form, whatever prefixes are in scope.
    pub(crate) fn is_canonical(&self, text: &str) -> bool {
        match self.referred() {
            Self::Empty => text.is_empty(),
            Self::Boolean => matches!(text, "true" | "false"),
            Self::Text => true,
            Self::Enumeration(names) => names.iter().any(|(name, _)| **name == *text),
            Self::Number(numbers) => numbers.canonical(text).is_some_and(|value| value == text),
            Self::String(strings) => strings.canonical(text).is_some_and(|value| value == text),
            _ => false,
        }
    }

    /// The leaf in canonical form, or `None` if its value is not of this type.
    pub(crate) fn read(&self, name: &Name, given: &Node, schema: &Schema) -> Option<Node> {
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
            Self::Identifier => is_identifier(value).then(|| value.to_owned()),
            Self::UriPath => is_uri_path(value).then(|| value.to_owned()),
            Self::Device => is_device_name(value).then(|| value.to_owned()),
            Self::DateAndTime => Timestamp::parse(value).map(|_| value.to_owned()),
            Self::Address => value.parse::<IpAddr>().ok().map(|address| address.to_string()),
            Self::Host => canonical_host(value),
            Self::Boolean => matches!(value, "true" | "false").then(|| value.to_owned()),
            Self::Enumeration(names) => {
                names.iter().any(|(name, _)| **name == *value).then(|| value.to_owned())
            }
            Self::GroupName => value.starts_with(|c| c != '*').then(|| value.to_owned()),
            Self::AccessOperations if value == "*" => Some(value.into()),
            Self::AccessOperations => canonical_bits(ACCESS_OPERATIONS.into_iter(), value),
            Self::Reference(reference) => return reference.1.read(name, given, schema),
            Self::XPath => return Some(schema.with_prefixes(name, value, &given.scope)),
            Self::NodePath => {
                return InstancePath::of(given, schema)
                    .ok()
                    .map(|_| schema.with_prefixes(name, value, &given.scope));
            }
            Self::InstanceIdentifier => {
                let path =
                    InstancePath::of(given, schema).ok().filter(InstancePath::is_of_one_node)?;
                // XML needs a prefix on every name, where JSON has one only if the module changes.
                return Some(match path.spell(&given.scope, schema, true) {
                    Some(text) => {
                        let modules = given.scope.bindings().filter_map(|(_, namespace)| {
                            Some((schema.module_name(namespace)?, namespace))
                        });
                        let scope = modules.fold(Scope::default(), |scope, (module, namespace)| {
                            scope.with(module.into(), namespace.into())
                        });
                        schema.with_prefixes(name, &text, &scope)
                    }
                    None => schema.with_prefixes(name, value, &given.scope),
                });
            }
            Self::Identity(known) => {
                let (namespace, local) = given.qualified_value()?;
                return known
                    .iter()
                    .find(|each| each.is(namespace, local))
                    .map(|identity| leaf.holding(identity));
            }
            Self::Derived(bases) => {
                let (namespace, local) = given.qualified_value()?;
                let identity = Name::copied(namespace, local);
                let module = schema.module(namespace)?;
                let scope = Scope::default()
                    .with(Atom::Static(module.prefix), Atom::Static(module.namespace));
                let is_derived = bases.iter().all(|base| schema.is_derived(&identity, base));
                return is_derived.then(|| Node {
                    text: [module.prefix, ":", local].concat(),
                    scope,
                    ..leaf
                });
            }
            Self::Number(numbers) => numbers.canonical(value),
            Self::String(strings) => {
                // Padding is part of a string. It is dropped only if the value is invalid with it.
                let unpadded =
                    || strings.canonical(Some(value).filter(|value| *value != given.text)?);
                let text = strings.canonical(&given.text).or_else(unpadded)?;
                return Some(Node { text, scope: given.scope.clone(), ..leaf });
            }
            Self::Bits(bits) => canonical_bits(bits.iter().map(|(name, _)| &**name), value),
            Self::Union(members) => {
                let mut readings = members
                    .iter()
                    .filter_map(|of| Some((of.referred(), of.read(name, given, schema)?)));
                let (of, first) = readings.next()?;
                // "007" may have been given as a JSON string, so a member that keeps the spelling
                // is preferred to one that makes it 7.
                let as_given =
                    || readings.map(|(_, leaf)| leaf).find(|leaf| leaf.text == given.text);
                let is_respelled = first.text != given.text
                    && !matches!(of, Self::InstanceIdentifier | Self::Derived(_));
                return is_respelled.then(as_given).flatten().or(Some(first));
            }
        };
        Some(Node { text: text?, ..leaf })
    }
}

impl Schema {
    /// A leaf that holds `text`, and declares just the prefixes in it: those of `scope`, and else
    /// module names. So it means the same wherever it is stored or sent.
    pub fn with_prefixes(&self, name: &Name, text: &str, scope: &Scope) -> Node {
        let mut own = Scope::default();
        for prefix in prefixes_in(text).map(|place| &text[place]) {
            if own.resolve(prefix).is_some()
                || matches!(prefix, "xml" | "xmlns")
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

/// RFC 7950 9.7.2.
fn canonical_bits<'a>(bits: impl Iterator<Item = &'a str>, value: &str) -> Option<String> {
    let given = || value.split_ascii_whitespace();
    let set: Vec<_> = bits.filter(|name| given().any(|each| each == *name)).collect();
    (set.len() == given().count()).then(|| set.join(" "))
}

/// The kernel's own rule (`dev_valid_name`), within ASCII.
pub fn is_device_name(name: &str) -> bool {
    (1..=15).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'/' | b':'))
}

/// An `inet:host` in canonical form, or `None` if `value` is neither an address nor a host name.
pub fn canonical_host(value: &str) -> Option<String> {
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

fn is_uri_path(text: &str) -> bool {
    let is_plain =
        |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~!$&'()*+,;=:@%".contains(&byte);
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    text.starts_with('/') && text.bytes().all(is_plain) && text.split('%').skip(1).all(is_escape)
}

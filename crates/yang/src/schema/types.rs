//! The types of leaves. `data/value.rs` checks values against them.

use std::rc::Rc;

use super::module;
use super::restrictions::{Numbers, Strings};
use crate::data::tree::{Atom, Name, Node, Scope};

/// RFC 8341's `access-operations-type`.
pub(crate) const ACCESS_OPERATIONS: [&str; 5] = ["create", "read", "update", "delete", "exec"];

/// The type of a leaf or a leaf-list, with its restrictions.
///
/// The variants before `Number` serve the built-in schema, and several stand for a typedef that is
/// checked by hand. The compiler uses some of them too, and adds the rest.
/// [`canonical`](Self::canonical) checks a value. A clone shares the restrictions.
#[derive(Clone, Debug)]
pub enum Type {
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
    /// `yang:yang-identifier`.
    Identifier,
    /// RFC 3986's `path-absolute`.
    UriPath,
    /// The name of a Linux network device.
    Device,
    DateAndTime,
    /// `inet:ip-address-no-zone`.
    Address,
    /// `inet:host`.
    Host,
    /// An `identityref` that takes exactly these identities.
    Identity(&'static [Name]),
    /// Each name with its value.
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
    /// An integer or a `decimal64` of a loaded module.
    Number(Rc<Numbers>),
    /// A `string` or a `binary` of a loaded module.
    String(Rc<Strings>),
    /// The names and positions of the bits, in the order of their positions.
    Bits(Rc<[(Atom, i32)]>),
    /// An `identityref`, with its bases.
    Derived(Rc<[Name]>),
    /// None of the members is a union, or refers to one.
    Union(Rc<[Type]>),
}

impl Type {
    /// A `leafref` whose path stays within RFC 8639's module and that of `namespace`.
    pub(crate) fn reference(path: &str, namespace: &'static str, to: Self) -> Self {
        let scope = [module::SN, namespace].into_iter().fold(Scope::default(), |scope, each| {
            scope.with(Atom::Static(module::prefix(each)), Atom::Static(each))
        });
        Self::Reference(Rc::new((Node { scope, ..Node::leaf("", "path", path) }, to)))
    }

    /// The type at the end of any leafrefs.
    pub fn referred(&self) -> &Self {
        if let Self::Reference(reference) = self { reference.1.referred() } else { self }
    }

    /// What the type takes, in words that complete "the leaf takes ...".
    pub(crate) fn describe(&self) -> String {
        match self {
            Self::Empty => "no value (write it empty, or leave it out)".into(),
            Self::Unsigned { min, max } => format!("a whole number from {min} to {max}"),
            Self::Text | Self::Name => "a name".into(),
            Self::Identifier => "a YANG identifier, with no prefix".into(),
            Self::UriPath => {
                "a path that starts with \"/\", has no query, and is percent-encoded".into()
            }
            Self::Reference(reference) => reference.1.describe(),
            Self::Number(numbers) => numbers.describe(),
            Self::String(strings) => strings.describe(),
            Self::Bits(bits) => format!(
                "some of {}",
                bits.iter().map(|(name, _)| &**name).collect::<Vec<_>>().join(" ")
            ),
            Self::Derived(bases) => {
                let bases: Vec<_> = bases.iter().map(|base| &*base.local).collect();
                format!(
                    "an identity of a loaded module that is derived from {}",
                    bases.join(" and ")
                )
            }
            Self::Union(members) => {
                members.iter().map(Self::describe).collect::<Vec<_>>().join(", or ")
            }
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
                    let namespace = &*identity.namespace;
                    let local = &*identity.local;
                    let prefix = module::prefix(namespace);
                    format!("{prefix}:{local} (xmlns:{prefix}=\"{namespace}\")")
                };
                known.iter().map(spell).collect::<Vec<_>>().join(" or ")
            }
        }
    }
}
